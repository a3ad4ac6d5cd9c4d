"""Bounds on what a trade does to a measure of a finite list of scenarios.

The book's valuation errors are the same before and after, so they matter only through which
scenarios make up the tail. The change in VaR lies between the trade's losses in the scenarios that
could set it, and that in ES between the trade's mean losses over the tail before and over the tail
after.
"""

import numpy as np

from engine.core.arrays import Array
from engine.measures import figures
from engine.measures.replicates import critical_value, standard_error
from engine.measures.scenario_losses import ScenarioLosses
from engine.measures.sketch import Sample
from engine.schema import measures
from engine.schema.measures import AnyMeasure
from engine.schema.results import Bounded, MeasureResult


def _most_in_tail(gains: Array, losses: ScenarioLosses, tail: float) -> float:
    """Return the greatest mean of `gains` over any tail that the losses' errors allow."""
    least, most, weights = (
        losses.losses - losses.margins,
        losses.losses + losses.margins,
        losses.weights,
    )
    low, high = (Sample(each.ravel(), weights.ravel()).quantile(tail) for each in (least, most))
    sure = least > high
    open_ = (most >= low) & ~sure
    order, left = np.argsort(-gains[open_]), tail - weights[sure].sum()
    shares = np.diff(np.minimum(np.cumsum(weights[open_][order]), max(left, 0.0)), prepend=0.0)
    return float(weights[sure] @ gains[sure] + shares @ gains[open_][order]) / tail


def _bridge_margin(measure: AnyMeasure, pair: tuple[ScenarioLosses, ScenarioLosses]) -> float:
    first, second = (figures.integrand(measure, each.losses, each.sample) for each in pair)
    means = len(first) * ((second - first) * pair[0].weights).sum(axis=1)
    return critical_value(pair[0].confidence, max(len(first), 2)) * float(standard_error(means))


def listed_change(
    measure: AnyMeasure,
    results: tuple[MeasureResult, MeasureResult],
    losses: tuple[ScenarioLosses, ScenarioLosses],
    trade: ScenarioLosses,
) -> Bounded:
    """Return the change, from the results and the losses before and after, all in one shape."""
    (before, after), (old, new) = results, losses
    estimate = after.estimate - before.estimate
    margins = trade.margins + trade.bridge_step_biases
    least, most = trade.losses - margins, trade.losses + margins
    lower, upper = after.lower - before.upper, after.upper - before.lower
    if lower < upper and isinstance(measure, measures.ValueAtRisk):
        rising = (old.losses - old.margins <= before.upper) & (
            new.losses + new.margins >= after.lower
        )
        falling = (old.losses + old.margins >= before.lower) & (
            new.losses - new.margins <= after.upper
        )
        lower = max(lower, least[falling].min()) if falling.any() else lower
        upper = min(upper, most[rising].max()) if rising.any() else upper
    elif lower < upper and isinstance(measure, measures.ExpectedShortfall | measures.Mean):
        tail, noise = 1 - getattr(measure, "level", 0.0), _bridge_margin(measure, losses)
        lower = max(lower, -_most_in_tail(-least, old, tail) - noise)
        upper = min(upper, _most_in_tail(most, new, tail) + noise)
    return Bounded(estimate=estimate, lower=min(lower, estimate), upper=max(upper, estimate))
