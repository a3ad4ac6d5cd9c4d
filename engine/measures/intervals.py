"""Bounds that cover every source of error in a measure.

Noise comes from the spread between independent replicates, and adds in quadrature. Each bias
comes from a variant of the loss computed on the same scenarios, and adds in full.
"""

import math
from dataclasses import dataclass

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES
from engine.measures import figures
from engine.measures.biases import fit_errors, grid_error, inner_bias
from engine.measures.figures import AtLevel
from engine.measures.loss_sketches import UNSEEN, LossSketches
from engine.measures.replicates import (
    critical_value,
    jackknife_error,
    score_margins,
)
from engine.schema.measures import (
    AnyMeasure,
    ExpectedExcess,
    ExpectedShortfall,
    LossProbability,
    Mean,
    SecondMoment,
    Tranche,
    ValueAtRisk,
)


@dataclass(frozen=True)
class Interval:
    estimate: float
    lower: float
    upper: float
    noise: dict[str, float]
    """Standard errors by source: `scenarios`, `fit`, `today`."""
    bias: dict[str, float]
    """Bounds by source: `inner`, `fit`, `steps`, `tables`, `grid`, `basis`."""
    clear: dict[str, float]
    """The part of each bias that is not just noise in its own estimate."""

    @property
    def half_width(self) -> float:
        return max(self.upper - self.estimate, self.estimate - self.lower)

    @property
    def standard_error(self) -> float:
        return math.hypot(*self.noise.values())


def _tail_band(sketches: LossSketches, critical: float) -> tuple[Array, Array]:
    tail = sketches.pooled.tail
    nearer = np.maximum(np.minimum(tail, 1 - tail), 0.0) + sketches.scenario_weight
    short, long = score_margins(critical * sketches.tail_error, nearer)
    return tail - np.where(tail < 0.5, short, long), tail + np.where(tail < 0.5, long, short)


def _scenario_margins(
    measure: AnyMeasure, sketches: LossSketches, estimate: float, critical: float
) -> tuple[float, float, float]:
    """The standard error from the scenarios, and the margins below and above the estimate."""
    pooled = sketches.pooled
    if isinstance(measure, ValueAtRisk):
        # Inverting the band around the distribution function stays right at an atom.
        least, most = _tail_band(sketches, critical)
        bands = least, np.minimum.accumulate(most)
        low, high = (float(pooled.crossing(band, 1 - measure.level)[1]) for band in bands)
        return (high - low) / (2 * critical), max(estimate - low, 0.0), max(high - estimate, 0.0)
    if isinstance(measure, LossProbability):
        place = pooled.place(measure.threshold)
        low, high = (float(band[place]) for band in _tail_band(sketches, critical))
        return float(sketches.tail_error[place]), estimate - low, high - estimate
    error = float(jackknife_error(figures.of_sketch(measure, sketches.left_out)))
    error = math.hypot(error, _sliver_error(measure, sketches))
    size = estimate
    if isinstance(measure, Mean):
        return error, critical * error, critical * error
    if isinstance(measure, ExpectedShortfall):
        size = max(estimate - float(pooled.quantile(1 - measure.level)), error)
    if isinstance(measure, ExpectedExcess | Tranche):
        unseen = _unseen_excess(measure, sketches)
        error, size = math.hypot(error, math.sqrt(UNSEEN) * unseen), max(size, 0.0) + unseen
    below, above = map(float, score_margins(critical * error, size))
    if isinstance(measure, ExpectedShortfall):
        below = max(below, estimate - _least_shortfall(sketches, 1 - measure.level, critical))
    return error, below, above


def _least_shortfall(sketches: LossSketches, tail: float, critical: float) -> float:
    """The minimisation formula on lower bounds of the excess. A jump can move its minimum far."""
    excess = np.maximum(sketches.pooled.excess, 0.0)
    below, _ = score_margins(critical * jackknife_error(sketches.left_out.excess), excess)
    return float((sketches.edges + np.maximum(excess - below, 0.0) / tail).min())


def _sliver_error(measure: AnyMeasure, sketches: LossSketches) -> float:
    """The noise from jumps too rare for the replicates to show it, up to all that they add."""
    sizes, probabilities = sketches.narrow_spreads
    if isinstance(measure, SecondMoment):
        sizes = sizes**2
    if isinstance(measure, ExpectedShortfall):
        sizes = sizes / (1 - measure.level)
    sizes, scenario_weight = (
        np.minimum(sizes, figures.limits(measure)[1]),
        sketches.scenario_weight[0],
    )
    unseen = probabilities * np.exp(-((probabilities / (REPLICATES * scenario_weight)) ** 2))
    return min(math.hypot(*(sizes * np.sqrt(unseen * scenario_weight))), float(sizes @ unseen) / 2)


def _unseen_excess(measure: ExpectedExcess | Tranche, sketches: LossSketches) -> float:
    """What one more scenario past the threshold might add, as long as few have passed it."""
    pooled, start = sketches.pooled, figures.thresholds([measure])[0]
    place, mean = pooled.place(start), float(pooled.mean)
    scenario_weight, seen = (
        float(sketches.scenario_weight[place]),
        max(float(pooled.tail[place]), 0.0),
    )
    deviation = math.sqrt(max(float(pooled.second_moment) - mean * mean, 0.0))
    typical = min(max(deviation, abs(start - mean)), figures.limits(measure)[1])
    return typical * scenario_weight * scenario_weight / (scenario_weight + seen)


def assess(measure: AnyMeasure, sketches: LossSketches, confidence: float) -> Interval:
    critical, pooled = critical_value(confidence), sketches.pooled
    estimate = float(figures.of_sketch(measure, pooled))
    error, below, above = _scenario_margins(measure, sketches, estimate, critical)
    noise = {"today": figures.sensitivity(measure, pooled, sketches.loss_noise), "fit": 0.0}
    bias = {"tables": figures.sensitivity(measure, pooled, sketches.loss_bias)}
    clear = dict(bias)
    if isinstance(measure, AtLevel):
        bias["grid"] = grid_error(measure, pooled, sketches.scenario_weight)
        clear["grid"] = max(bias["grid"] - error * isinstance(measure, ValueAtRisk), 0.0)
    for source, difference in sketches.differences.items():
        size, doubt = sketches.effect(measure, difference)
        clear[source] = max(abs(size) - 2.5 * doubt, 0.0)
        # Inner bias is left about as large as the noise, so its whole estimate counts. The others
        # are kept far smaller, and counting their estimates' noise would only widen the bounds.
        share = (
            1.0
            if source == "inner"
            else math.sqrt(1 - min(1.5 * doubt / max(abs(size), 1e-300), 1) ** 2)
        )
        bias[source] = abs(size) * share
    if stepped := figures.sensitivity(measure, pooled, sketches.loss_step_bias):
        bias["steps"] = bias.get("steps", 0.0) + stepped
        clear["steps"] = clear.get("steps", 0.0) + max(stepped - 2 * noise["today"], 0.0)
    if sketches.coarsening:
        bound, certain = inner_bias(measure, sketches, sketches.coarsening)
        bias["inner"] = max(bias.get("inner", 0.0), bound)
        clear["inner"] = max(clear.get("inner", 0.0), certain)
    if sketches.fit:
        noise["fit"], bias["fit"], clear["fit"] = fit_errors(
            measure, sketches, sketches.fit, critical
        )
    shared, slack = critical * math.hypot(*noise.values()), sum(bias.values())
    lower = estimate - math.hypot(below, shared) - slack
    upper = estimate + math.hypot(above, shared) + slack
    if sketches.reported is not None:
        gap = sketches.effect(measure, sketches.reported)[0]
        estimate += gap
        bias["basis"] = clear["basis"] = abs(gap)
        lower, upper = min(lower, estimate), max(upper, estimate)
    lower, estimate, upper = np.clip([lower, estimate, upper], *figures.limits(measure)).tolist()
    return Interval(estimate, lower, upper, {**noise, "scenarios": error}, bias, clear)
