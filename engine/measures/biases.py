"""The errors that more scenarios do not cut: those of the bins, of inner samples, and of a fit.

The constants here are heuristic unless they say otherwise; `benchmarks.coverage` checks them.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.measures import figures
from engine.measures.figures import AtLevel
from engine.measures.loss_sketches import FitSketches, InnerBiasSketches, LossSketches
from engine.measures.perturbation import as_change, mean_changes
from engine.measures.replicates import jackknife_error, leave_one_out, standard_error
from engine.measures.sketch import Distribution
from engine.measures.unseen import unseen_bound
from engine.schema.measures import AnyMeasure, ExpectedShortfall, SecondMoment, ValueAtRisk

SIGNIFICANT = 2
"""The standard errors that an estimated bias must exceed before work is spent on cutting it."""
_PREDICTION_SLACK, _UNPREDICTED_WEIGHT = 1.15, 2.5
"""A fall that is this much above the predicted one counts, with this weight on the excess."""
_NEAR_TAILS = (1 / 5, 2)
"""The tail probabilities that are next to a measure's own, as multiples of it."""
_ERROR_WINDOW = 1.25
"""The factor in tail probability over which a closed form's error stays about the same."""
_CHANCE_SKEWNESS = 0.5
"""The skewness that 32 normal replicates show by chance, which is about sqrt(6 / 32)."""


class Bias(NamedTuple):
    """A bound on one bias in a measure."""

    bound: float = 0.0
    significant: float = 0.0
    """The part of it that is not just noise in its own estimate."""


def grid_error(measure: AtLevel, losses: Distribution, scenario_weight: Array) -> float:
    """Return a bound on the error of interpolating in the quantile's bin, given its mean loss."""
    tail = 1 - measure.level
    if losses.tail[-1] > tail:
        # The quantile is past the last edge: by Markov's inequality, by no more than this.
        return abs(float(losses.excess[-1])) / tail
    upper = int(losses.crossing(losses.tail, tail)[0])
    low, high, mass = losses.edges[upper - 1], losses.edges[upper], losses.masses[upper]
    if mass <= 0:
        return float(high - low) / 2
    mean = np.clip(losses.sums[upper] / mass, low, high)
    if isinstance(measure, ValueAtRisk):
        # A bin with few scenarios is off centre by chance, and that is in the noise already.
        chance = (high - low) * math.sqrt(min(scenario_weight[upper] / mass, 1) / 12)
        return float(min(2 * max(abs(mean - (low + high) / 2) - chance, 0.0), high - low))
    # ES takes the top of the bin, whose mean must lie between these, however the bin is filled.
    share = np.clip((tail - losses.tail[upper]) / mass, 1e-12, 1)
    ends = np.array([mean, min(low + (mean - low) / share, high)])
    assumed = high - share * (high - low) / 2
    return float(np.abs(ends - assumed).max() * min(share * mass / tail, 1))


def _selection_bias(
    measure: AtLevel, sketches: LossSketches, inner: InnerBiasSketches, fine: Distribution
) -> Bias:
    """Return the inner bias that fewer samples do not show, as when hardly any sample pays.

    The scenarios that one half of the samples puts in the tail lose less by the other half. That
    fall bounds the bias in ES whatever the noise, but is several times too large once the noise is
    small. So it counts as far as the noise is not: where the fall is large beside the tail's own
    width, or beside what the change from fewer samples predicts.
    """
    tail = min((1 - measure.level) * (2 if isinstance(measure, ValueAtRisk) else 1), 0.5)
    shortfall = ExpectedShortfall.model_construct(type="es", level=1 - tail)
    falls = mean_changes(shortfall, fine, inner.crossed)
    size, error = sketches.effect(shortfall, inner.change, inner.plain)
    fall = abs(float(falls.mean()))
    predicted = _PREDICTION_SLACK * inner.ratio.crossing * abs(size)
    noise = math.hypot(float(standard_error(falls)), inner.ratio.crossing * error)
    width = max(float(fine.shortfall(tail) - fine.quantile(tail)), fall / 2, 1e-300)

    def counted(fall: float) -> float:
        unpredicted = _UNPREDICTED_WEIGHT * (fall - predicted)
        return min(max(unpredicted, fall * (fall / (2 * width)) ** 2), fall)

    # The fall may be made of a few paying samples, or of none yet.
    typical = math.sqrt(max(float(inner.crossed[:, -1].mean()), 0.0))
    weight = float(sketches.scenario_weight[fine.crossing(fine.tail, tail)[0]]) / tail
    unseen = unseen_bound(typical, weight, sketches.confidence)
    bound = counted(fall) * (1 + min(noise / max(fall, 1e-300), 1)) + unseen
    return Bias(bound, counted(max(fall - SIGNIFICANT * noise, 0.0)))


def inner_bias(measure: AnyMeasure, sketches: LossSketches, inner: InnerBiasSketches) -> Bias:
    """Return the bias that inner noise leaves in a measure: the largest of three estimates."""
    plain, change, _, ratio = inner
    size, error = sketches.effect(measure, change, plain)
    fine, coarse = (Distribution(sketches.edges, (plain + k * change).mean(axis=0)) for k in (0, 1))
    places = [fine.place(threshold) for threshold in figures.thresholds([measure])]
    places += [int(fine.crossing(fine.tail, tail)[0]) - 1 for tail in figures.tails([measure])]
    tail, coarse_tail = np.maximum([fine.tail, coarse.tail], 0.0) + sketches.scenario_weight
    log_factor = float(np.abs(np.log(coarse_tail[places] / tail[places])).max(initial=0.0))

    def scaled(share: float) -> float:
        multiple = min(ratio.asymptotic + ratio.slope * log_factor * share, ratio.largest)
        return abs(size) * share * multiple

    found = [Bias(scaled(1.0), scaled(max(1 - SIGNIFICANT * error / max(abs(size), 1e-300), 0.0)))]
    # The change is zero where its sign turns, though the bias is not, so look on both sides too.
    least, most = _NEAR_TAILS
    near = np.any([(least * tail[at] <= tail) & (tail <= most * tail[at]) for at in places], axis=0)
    left_out = Distribution(sketches.edges, plain.mean(axis=0) + leave_one_out(change))
    shown = np.abs(coarse.tail - fine.tail) - SIGNIFICANT * jackknife_error(left_out.tail)
    log_nearby = float(np.log1p((shown / tail).max(where=near, initial=0.0)))
    nearby = figures.thinning(measure, fine, log_nearby * min(ratio.slope * log_nearby / 2, 1))
    found.append(Bias(nearby, nearby))
    if isinstance(measure, AtLevel):
        found.append(_selection_bias(measure, sketches, inner, fine))
    return Bias(*map(max, *found))


def closed_form_bias(measure: AnyMeasure, sketches: LossSketches, errors: Array | None) -> float:
    """Return what the scenarios' errors may do to a measure, given a sketch of bounds on them."""
    if errors is None:
        return 0.0
    losses = sketches.pooled
    if isinstance(measure, SecondMoment):
        # A bound on an error has no sign, so losses and gains must not offset each other.
        size = len(losses.edges) + 1
        centres = np.divide(losses.sums, losses.masses, out=np.zeros(size), where=losses.masses > 0)
        weights, sums = errors[:, :size].mean(axis=0), errors[:, size:-1].mean(axis=0)
        return float(2 * np.abs(centres) @ sums / weights.sum())
    changes = mean_changes(measure, losses, errors, _ERROR_WINDOW)
    return as_change(measure, losses, abs(float(changes.mean())))


def fit_errors(
    measure: AnyMeasure, sketches: LossSketches, fit: FitSketches, critical: float
) -> tuple[float, Bias]:
    """Return a fit's standard error and its bias, of which finer nodes cut the significant part."""
    plain = Distribution(sketches.edges, fit.plain.mean(axis=0))
    changes = mean_changes(measure, plain, fit.per_replicate_change, fit.window)
    error, root = float(standard_error(changes)), math.sqrt(len(changes))
    # Skewed replicates make Student's interval too short on one side, by this Cornish-Fisher term.
    skewness = abs(float(np.mean(((changes - changes.mean()) / max(error * root, 1e-300)) ** 3)))
    widening = max(skewness - _CHANCE_SKEWNESS, 0.0) * (2 * critical**2 + 1) / (6 * root)
    margin = as_change(measure, sketches.pooled, (critical + widening) * error)
    shifts = mean_changes(measure, plain, fit.with_bias_change, fit.window)
    bias = as_change(measure, sketches.pooled, abs(float(shifts.mean())))
    if fit.corrected is not None:
        # First order falls short of a bias so large that it moves other scenarios into the tail.
        whole, whole_error = sketches.effect(measure, fit.corrected - fit.plain, fit.plain)
        bias = max(bias, abs(whole) - SIGNIFICANT * whole_error)
    # Noise in a fit also biases a figure, in proportion to its variance.
    noise_bias = abs(sketches.shift(measure, fit.plain, fit.per_replicate))
    return margin / critical, Bias(bias + noise_bias / (len(changes) - 1), bias)
