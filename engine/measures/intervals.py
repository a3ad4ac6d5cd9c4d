"""Bounds that cover every source of error in a measure.

Noise comes from the spread between independent replicates, and adds in quadrature. Each bias
comes from a variant of the loss computed on the same scenarios, and adds in full.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from engine.arrays import Array
from engine.kernels.sobol import REPLICATES
from engine.measures import figures
from engine.measures.perturbation import as_change, mean_changes
from engine.measures.sketch import Distribution
from engine.schema.measures import (
    AnyMeasure,
    ExpectedExcess,
    ExpectedShortfall,
    LossProbability,
    Mean,
    Tranche,
    ValueAtRisk,
)

_STOPPING_ALLOWANCE = 0.6
"""A run stops when its interval looks narrow, which favours intervals that are too narrow. So
they are built to miss only this share as often as the confidence allows."""
_UNSEEN = 1.5
"""Squared scenario weights added to a probability's variance: replicates that all agree do not
prove that there is no error."""


def critical_value(confidence: float, replicates: int = REPLICATES) -> float:
    return float(stdtrit(replicates - 1, 1 - _STOPPING_ALLOWANCE * (1 - confidence) / 2))


def spread(values: Array) -> Array:
    """The standard deviation along the first axis, without overflow in the squares."""
    centred = values - values.mean(axis=0)
    size = np.maximum(np.abs(centred).max(axis=0), 1e-300)
    return np.asarray(size * np.sqrt(((centred / size) ** 2).sum(axis=0) / (len(values) - 1)))


def leave_one_out(replicates: Array) -> Array:
    others: Array = (replicates.sum(axis=0) - replicates) / (len(replicates) - 1)
    return others


def jackknife_error(left_out: Array) -> Array:
    return spread(left_out) * ((len(left_out) - 1) / math.sqrt(len(left_out)))


def score_margins(noise: Array | float, size: Array | float) -> tuple[Array, Array]:
    """Margins below and above an amount whose variance grows with it, as in Wilson's interval."""
    lean = np.asarray(noise) * (noise / np.maximum(size, noise / 8 + 1e-300)) / 2
    reach = np.hypot(noise, lean)
    return reach - lean, reach + lean


class Decay(NamedTuple):
    """The inner bias, in units of the change that fewer inner samples make.

    Theory gives that ratio only once the noise is small beside the loss distribution's local
    shape. Near an atom or the largest loss it may never be, and the bias then falls only as one
    over the root of the samples. The sign of this is that fewer samples change the tail
    probability by a large factor, so the ratio grows with the logarithm of that factor.
    """

    settled: float
    slope: float
    unsettled: float


class Coarsening(NamedTuple):
    plain: Array
    change: Array
    """Sketches: of the finest plain estimate, and of what fewer inner samples add to it."""
    decay: Decay


class FitEvidence(NamedTuple):
    plain: Array
    own: Array
    """Sketches of the same scenarios through the pooled fit, and through each replicate's own."""
    own_change: Array
    rough_change: Array
    """Sketches of what two other layers of the fit add to the loss, in the bins of `plain`."""


@dataclass
class Evidence:
    """What the scenarios showed. Each sketch has shape (replicates, width), per scenario."""

    edges: Array
    main: Array
    grain: Array
    """For each edge, the probability that one scenario beyond it stands for."""
    fit: FitEvidence | None = None
    differences: dict[str, Array] = field(default_factory=dict)
    """Signed sketches, each about as large as one of the biases in `main`."""
    coarsening: Coarsening | None = None
    reported: Array | None = None
    """A cruder estimator's losses, whose figures are to be reported inside these bounds."""
    loss_bias: float = 0.0
    loss_step_bias: float = 0.0
    loss_noise: float = 0.0
    """Bounds on, and the standard error of, errors that every scenario's loss shares."""

    @cached_property
    def pooled(self) -> Distribution:
        return Distribution(self.edges, self.main.mean(axis=0))

    @cached_property
    def left_out(self) -> Distribution:
        return Distribution(self.edges, leave_one_out(self.main))

    @cached_property
    def tail_error(self) -> Array:
        return np.hypot(jackknife_error(self.left_out.tail), math.sqrt(_UNSEEN) * self.grain)

    def effect(
        self, measure: AnyMeasure, difference: Array, on: Array | None = None
    ) -> tuple[float, float]:
        """What adding a signed sketch does to a measure, and the standard error of that."""
        changes = np.vstack([0 * difference[0], difference.mean(axis=0), leave_one_out(difference)])
        start = (self.main if on is None else on).mean(axis=0)
        moved = figures.of_sketch(measure, Distribution(self.edges, start + changes))
        return float(moved[1] - moved[0]), float(jackknife_error(moved[2:]))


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


def _tail_band(evidence: Evidence, critical: float) -> tuple[Array, Array]:
    tail = evidence.pooled.tail
    nearer = np.maximum(np.minimum(tail, 1 - tail), 0.0) + evidence.grain
    short, long = score_margins(critical * evidence.tail_error, nearer)
    return tail - np.where(tail < 0.5, short, long), tail + np.where(tail < 0.5, long, short)


def _scenario_margins(
    measure: AnyMeasure, evidence: Evidence, estimate: float, critical: float
) -> tuple[float, float, float]:
    """The standard error from the scenarios, and the margins below and above the estimate."""
    pooled = evidence.pooled
    if isinstance(measure, ValueAtRisk):
        # Inverting the band around the distribution function stays right at an atom.
        least, most = _tail_band(evidence, critical)
        bands = least, np.minimum.accumulate(most)
        low, high = (float(pooled.crossing(band, 1 - measure.level)[1]) for band in bands)
        return (high - low) / (2 * critical), max(estimate - low, 0.0), max(high - estimate, 0.0)
    if isinstance(measure, LossProbability):
        place = pooled.place(measure.threshold)
        low, high = (float(band[place]) for band in _tail_band(evidence, critical))
        return float(evidence.tail_error[place]), estimate - low, high - estimate
    error = float(jackknife_error(figures.of_sketch(measure, evidence.left_out)))
    size = estimate
    if isinstance(measure, Mean):
        return error, critical * error, critical * error
    if isinstance(measure, ExpectedShortfall):
        size = max(estimate - float(pooled.quantile(1 - measure.level)), error)
    if isinstance(measure, ExpectedExcess | Tranche):
        unseen = _unseen_excess(measure, evidence)
        error, size = math.hypot(error, math.sqrt(_UNSEEN) * unseen), max(size, 0.0) + unseen
    below, above = score_margins(critical * error, size)
    return error, float(below), float(above)


def _unseen_excess(measure: ExpectedExcess | Tranche, evidence: Evidence) -> float:
    """What one more scenario past the threshold might add, as long as few have passed it."""
    pooled, start = evidence.pooled, figures.thresholds([measure])[0]
    place, mean = pooled.place(start), float(pooled.mean)
    grain, seen = float(evidence.grain[place]), max(float(pooled.tail[place]), 0.0)
    deviation = math.sqrt(max(float(pooled.second_moment) - mean * mean, 0.0))
    typical = min(max(deviation, abs(start - mean)), figures.limits(measure)[1])
    return typical * grain * grain / (grain + seen)


def _grid_error(measure: ValueAtRisk, losses: Distribution, grain: Array) -> float:
    """Of interpolating in a bin, from how far its mean loss is from its middle."""
    upper = int(losses.crossing(losses.tail, 1 - measure.level)[0])
    low, high = losses.edges[upper - 1], losses.edges[upper]
    if losses.masses[upper] <= 0:
        return float(high - low) / 2
    offset = abs(losses.sums[upper] / losses.masses[upper] - (low + high) / 2)
    # A bin with few scenarios is off centre by chance, and that is in the noise already.
    chance = (high - low) * math.sqrt(min(grain[upper] / losses.masses[upper], 1) / 12)
    return float(min(1.5 * max(offset - chance, 0.0), (high - low) / 2))


def _inner_bias(
    measure: AnyMeasure, evidence: Evidence, coarsening: Coarsening
) -> tuple[float, float]:
    """A bound, and the part of it that is not just noise in its own estimate."""
    plain, change, decay = coarsening
    size, doubt = evidence.effect(measure, change, plain)
    fine, coarse = (Distribution(evidence.edges, (plain + k * change).mean(axis=0)) for k in (0, 1))
    places = [fine.place(threshold) for threshold in figures.thresholds([measure])]
    places += [int(fine.crossing(fine.tail, tail)[0]) - 1 for tail in figures.tails([measure])]
    tails = np.maximum([fine.tail[places], coarse.tail[places]], 0.0) + evidence.grain[places]
    factor = float(np.abs(np.log(tails[1] / tails[0])).max(initial=0.0))
    certain = max(1 - 2 * doubt / max(abs(size), 1e-300), 0.0)
    bound, clear = (
        abs(size) * share * min(decay.settled + decay.slope * factor * share, decay.unsettled)
        for share in (1.0, certain)
    )
    # The change is zero where its sign turns, though the bias is not, so look on both sides too.
    tail = np.maximum(fine.tail, 0.0) + evidence.grain
    near = np.array([(tail[at] / 5 <= tail) & (tail <= 2 * tail[at]) for at in places]).any(axis=0)
    noise = jackknife_error(
        Distribution(evidence.edges, plain.mean(axis=0) + leave_one_out(change)).tail
    )
    shown = np.maximum(np.abs(coarse.tail - fine.tail) - 2 * noise, 0.0) / tail
    factor = float(np.log1p(shown.max(where=near, initial=0.0)))
    nearby = figures.thinning(measure, fine, factor * min(decay.slope * factor / 2, 1))
    return max(bound, nearby), max(clear, nearby)


def _fit_errors(
    measure: AnyMeasure, evidence: Evidence, fit: FitEvidence, critical: float
) -> tuple[float, float, float]:
    """Its standard error, a bound on its bias, and the part of that which finer nodes would cut."""
    plain = Distribution(evidence.edges, fit.plain.mean(axis=0))
    own, rough = (mean_changes(measure, plain, changes) for changes in fit[2:])
    deviation, root = float(spread(own)), math.sqrt(len(own))
    # Skewed replicates make Student's interval too short on one side, by this Cornish-Fisher term.
    skewness = abs(float(np.mean(((own - own.mean()) / max(deviation, 1e-300)) ** 3)))
    reach = critical + max(skewness - 0.5, 0.0) * (2 * critical**2 + 1) / (6 * root)
    margin = as_change(measure, evidence.pooled, reach * deviation / root)
    rough_bias = as_change(measure, evidence.pooled, abs(float(rough.mean())))
    # Noise in a fit also biases a figure, in proportion to its variance.
    spread_bias = abs(evidence.effect(measure, fit.own - fit.plain, fit.plain)[0]) / (len(own) - 1)
    return margin / critical, rough_bias + spread_bias, rough_bias


def assess(measure: AnyMeasure, evidence: Evidence, confidence: float) -> Interval:
    critical, pooled = critical_value(confidence), evidence.pooled
    estimate = float(figures.of_sketch(measure, pooled))
    error, below, above = _scenario_margins(measure, evidence, estimate, critical)
    noise = {"today": figures.sensitivity(measure, pooled, evidence.loss_noise), "fit": 0.0}
    bias = {"tables": figures.sensitivity(measure, pooled, evidence.loss_bias)}
    clear = dict(bias)
    if isinstance(measure, ValueAtRisk):
        bias["grid"] = _grid_error(measure, pooled, evidence.grain)
        clear["grid"] = max(bias["grid"] - error, 0.0)
    for source, difference in evidence.differences.items():
        size, doubt = evidence.effect(measure, difference)
        clear[source] = max(abs(size) - 2.5 * doubt, 0.0)
        # Inner bias is left about as large as the noise, so its whole estimate counts. The others
        # are kept far smaller, and counting their estimates' noise would only widen the bounds.
        share = (
            1.0
            if source == "inner"
            else math.sqrt(1 - min(1.5 * doubt / max(abs(size), 1e-300), 1) ** 2)
        )
        bias[source] = abs(size) * share
    if stepped := figures.sensitivity(measure, pooled, evidence.loss_step_bias):
        bias["steps"] = bias.get("steps", 0.0) + stepped
        clear["steps"] = clear.get("steps", 0.0) + max(stepped - 2 * noise["today"], 0.0)
    if evidence.coarsening:
        bound, certain = _inner_bias(measure, evidence, evidence.coarsening)
        bias["inner"] = max(bias.get("inner", 0.0), bound)
        clear["inner"] = max(clear.get("inner", 0.0), certain)
    if evidence.fit:
        noise["fit"], bias["fit"], clear["fit"] = _fit_errors(
            measure, evidence, evidence.fit, critical
        )
    shared, slack = critical * math.hypot(*noise.values()), sum(bias.values())
    lower = estimate - math.hypot(below, shared) - slack
    upper = estimate + math.hypot(above, shared) + slack
    if evidence.reported is not None:
        gap = evidence.effect(measure, evidence.reported)[0]
        estimate += gap
        bias["basis"] = clear["basis"] = abs(gap)
        lower, upper = min(lower, estimate), max(upper, estimate)
    lower, estimate, upper = np.clip([lower, estimate, upper], *figures.limits(measure)).tolist()
    return Interval(estimate, lower, upper, {**noise, "scenarios": error}, bias, clear)
