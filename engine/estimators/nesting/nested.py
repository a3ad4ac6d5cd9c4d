"""Nested simulation (Gordy and Juneja): in each scenario, the mean of N inner samples.

That mean is the loss plus noise, which biases every measure by about theta / N. Each step of the
paper is a function here. Sketches are linear, so the jackknife of the distribution function serves
VaR and ES as it does the loss probability.

We differ from the paper in these ways:

- Theta takes the loss's density to bend as a normal one does, and the jackknife's bias is a guess.
- Equation 4's error is minimised by a search, and only for a budget that is to be spent. Given an
  accuracy, N is the least whose bias is a small share of it and whose noise is small beside the
  loss's spread, but at most twice equation 4's for the time cap.
- Section 2.4's variances are averaged over wide scenarios, not taken at the threshold.
- Section 5's delta is 1/4 or 1/8 and its epsilon 2.5 standard errors, and some stopped scenarios
  are finished anyway, which removes the bias of stopping.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any, ClassVar

import numpy as np

from engine.core.arrays import Array, Indices, Mask
from engine.core.codec import record
from engine.core.kernels.random import Stream
from engine.core.rounds import BLOCK_SECONDS, Rounds, surely_within
from engine.estimators.levels import Cost, LevelStatistics, Sketch
from engine.estimators.nesting import diagnostics
from engine.estimators.nesting.diagnostics import Terms
from engine.estimators.nesting.scheme import Allocation, Entry, InnerMeans, Plan, Scheme
from engine.estimators.nesting.variance_pilot import variance_pilot
from engine.estimators.pilot import Pilot
from engine.estimators.problem import InnerSampler, NestedProblem, Setup
from engine.measures import figures
from engine.measures.goal import Goal
from engine.measures.loss_sketches import BiasRatio
from engine.measures.replicates import leave_one_out
from engine.schema.measures import Mean, SecondMoment
from engine.schema.methods import Nested
from engine.valuation.fused_gbm import FROM_TODAY, MIRRORED

_PILOT_SAMPLES, _MOST_SAMPLES = 16, 2**20
_LEAST_SCENARIOS = 512
"""A first round has about so many and cannot be cut short, so it may take half the time cap."""
_SIGNAL_TO_NOISE = 16
"""The least ratio of the loss's variance to the noise's at which the sections show the bias."""
_JACKKNIFE_REMAINDER = 3
"""The jackknife is taken to leave this many times the noise's relative variance, of theta / N."""
_BIAS_SHARE, _SECOND_ORDER_SHARE = 1 / 3, 1 / 5
"""The bias's share of the half-width that costs least, for biases of order 1 / N and 1 / N^2."""
_EVEN_SHARE = 0.1
"""The share of samples spread evenly, since a unit that looked quiet may not be so in the tail."""
_EPSILON = 2.5
"""Section 5's margin, in standard errors of the first samples' mean."""
_DELTA, _SMALL_DELTA, _MANY_SAMPLES = 1 / 4, 1 / 8, 64
"""Section 5's share of the samples that comes first, and a smaller one from so many samples on."""
_WIDER_TAIL = 1.5
"""A pilot's quantile is rough, so scenarios stop only below that of a tail so many times wider."""
_AUDIT = 16
"""One stopped scenario in so many is finished anyway, to see what stopping changes."""
_PLAIN_RATIO, _JACKKNIFE_RATIO = BiasRatio(1.0, 2.5, 2.5, 4.0), BiasRatio(0.0, 2.5, 1.5, 4.0)
"""Halving N adds all of a bias theta / N, and 0.41 of one of order N^(-1/2), hence at most 2.5.
The jackknife removes the first, and 1 of the second. Two halves differ by 4 times theta / N."""


def bias_constant(pilot: Pilot, influence: Array) -> tuple[float, float]:
    """Return a bound on Proposition 1's |theta|, and an inner sample's variance over the loss's.

    `influence` is each pilot scenario's term in the measure, less their mean; theta has its units.
    """
    interest = pilot.probabilities * np.abs(influence) + 1e-300
    noise = float(np.average(pilot.noise, weights=interest)) / pilot.signal
    standardised = (pilot.losses - pilot.sample.mean) / max(pilot.sample.deviation, 1e-300)
    return noise / 2 * float(interest @ np.abs(standardised**2 - 1)), noise


def optimal_inner_samples(sizes: Array, bias: Array, variance: float, scenarios: Array) -> float:
    """Return equation 4's N: the one of `sizes` that has the least mean squared error.

    Each size has its `bias`, and the `scenarios` that the budget then affords.
    """
    return float(sizes[np.argmin(bias**2 + variance / scenarios)])


def allocate(variances: Array, costs: Array) -> Array:
    """Return section 2.4's samples of each unit, at the total cost of one sample of every unit."""
    shares = np.sqrt(variances / costs)
    return np.asarray(_EVEN_SHARE + (1 - _EVEN_SHARE) * shares * costs.sum() / (shares @ costs))


def jackknife(section_means: Array) -> Terms:
    """Return equation 15 as (losses, coefficient) terms, which cancel the bias of order 1 / N.

    `section_means` has shape (sections, scenarios). The first term is the plain estimate.
    """
    sections = len(section_means)
    left_out = [(loss, -(sections - 1) / sections) for loss in leave_one_out(section_means)]
    return [(section_means.mean(axis=0), sections), *left_out]


def stop_early(preliminary: Array, stop_below: float, stream: Stream) -> tuple[Mask, Indices]:
    """Return which scenarios section 5 stops, and the rows that go on: the others, and an audit."""
    stopped = preliminary < stop_below
    return stopped, np.flatnonzero(~stopped | (stream.uniforms(len(stopped)) < 1 / _AUDIT))


@record
class EarlyStop:
    """Section 5's dynamic allocation."""

    first_samples: int
    stop_below: float
    corrected: bool
    """Whether the audit removes the bias of stopping. If not, it only bounds that bias."""


@record
class NestedPlan(Plan):
    """How to draw and combine a scenario's `allocation.samples` inner samples."""

    part_edges: tuple[int, ...]
    """Where the samples are cut into parts: halves, sections, or the halves of two sections."""
    sections: int
    """Those of the jackknife, or 1 if there is none."""
    early_stop: EarlyStop | None

    @property
    def _cuts(self) -> list[int]:
        return sorted({*self.part_edges, self.early_stop.first_samples if self.early_stop else 0})

    def cost(self, inner: InnerSampler, level: int) -> Cost:
        costs = [self.allocation.cost(inner, end - start) for start, end in pairwise(self._cuts)]
        return Cost(*np.sum(costs, axis=0))

    def calls(self, level: int) -> int:
        sizes = groupby(np.diff(self._cuts).tolist())
        return max(len(list(sizes)), 2 if self.early_stop else 1)

    def _draw(self, inner: InnerMeans, rows: Indices, cuts: list[int], sums: Array) -> None:
        """Add the samples between these cuts to `sums`, shape (parts, scenarios)."""
        # Runs of one size are drawn together, since a call has a cost of its own.
        for size, runs in groupby(pairwise(cuts), lambda run: run[1] - run[0]):
            starts = [start for start, _ in runs]
            means = inner.mean(np.tile(rows, len(starts)), size).reshape(len(starts), len(rows))
            for start, mean in zip(starts, means, strict=True):
                sums[np.searchsorted(self.part_edges, start, "right") - 1, rows] += size * mean

    def _estimators(self, means: Array) -> tuple[Terms, dict[Sketch, Terms]]:
        """Return the estimator and its diagnostics, from the parts' mean losses."""
        if self.sections > 1:
            estimate = jackknife(np.mean(np.split(means, self.sections), axis=1))
            found = {Sketch.FEWER: diagnostics.jackknife_correction(estimate)}
            if len(means) > self.sections:
                found[Sketch.JACKKNIFE_BIAS] = diagnostics.jackknife_bias(means)
            return estimate, found
        whole = np.diff(self.part_edges) @ means / self.part_edges[-1]
        if self.allocation.samples == 1:
            # The second sample is drawn only to see the bias, which it would halve.
            return [(means[0], 1.0)], {Sketch.FEWER: diagnostics.halving(means, whole, 2.0)}
        return [(whole, 1.0)], {Sketch.FEWER: diagnostics.halving(means, whole)}

    def entries(self, inner: InnerMeans, direct: Array, level: int) -> tuple[Array, list[Entry]]:
        stop, rows, cuts = self.early_stop, np.arange(len(direct)), self._cuts
        sums = np.zeros((len(self.part_edges) - 1, len(direct)))
        early, stopped = direct, np.zeros(len(direct), dtype=np.bool_)
        if stop:
            split = cuts.index(stop.first_samples)
            self._draw(inner, rows, cuts[: split + 1], sums)
            early, cuts = direct + sums.sum(axis=0) / stop.first_samples, cuts[split:]
            stopped, rows = stop_early(early, stop.stop_below, inner.stream)
        self._draw(inner, rows, cuts, sums)
        means = direct[rows] + sums[:, rows] / np.diff(self.part_edges)[:, np.newaxis]
        audited, (estimate, variants) = stopped[rows], self._estimators(means)
        kept, counted = np.where(audited, 0.0, 1.0), np.where(audited, float(_AUDIT), 1.0)
        entries = [Entry(Sketch.ESTIMATE, rows, loss, sign * kept) for loss, sign in estimate]
        for sketch, terms in variants.items():
            entries += [Entry(sketch, rows, loss, sign * counted) for loss, sign in terms]
        halves = np.array([part.mean(axis=0) for part in np.array_split(means, 2)])
        entries += diagnostics.crossed(rows, halves, counted)
        if stop:
            entries.append(Entry(Sketch.ESTIMATE, np.flatnonzero(stopped), early[stopped], 1.0))
            sketch = Sketch.ESTIMATE if stop.corrected else Sketch.EARLY_STOP_BIAS
            for loss, sign in [*estimate, (early[rows], -1.0)]:
                entries.append(Entry(sketch, rows[audited], loss[audited], _AUDIT * sign))
            if not stop.corrected:
                # Here the audit serves only the bounds, and is no part of the estimator's cost.
                inner.draws -= int(audited.sum()) * (cuts[-1] - cuts[0])
        plain = early.copy()
        plain[rows[~audited]] = estimate[0][0][~audited]
        return plain, entries


class NestedScheme(Scheme):
    """Sizes a `NestedPlan` from the pilots, and adds inner samples while the bias is too large."""

    name: ClassVar[str] = "nested"
    plan: NestedPlan

    def __init__(self, options: Nested, *, signal_to_noise: float = _SIGNAL_TO_NOISE) -> None:
        self._options, self._signal_to_noise = options, signal_to_noise
        self.independent, self.fixed_scenarios = options.independent_repricing, options.scenarios
        self.bias_ratio = _JACKKNIFE_RATIO if options.jackknife else _PLAIN_RATIO
        self._threshold: tuple[float, float] | None = None
        """The lowest loss that a measure depends on, and an inner sample's variance there."""

    def prepare(
        self, problem: NestedProblem, inner: InnerSampler, setup: Setup, allowance: float
    ) -> Rounds[float]:
        options, units = self._options, np.arange(len(inner.sizes))
        controls, shares, spent = inner.controls(0), np.ones(len(units)), 0.0
        allocating = options.allocation and len(units) > 1
        if options.controls or allocating:
            wanted = [0, MIRRORED, FROM_TODAY] if options.controls else [0]
            found = yield from variance_pilot(problem, inner, setup, units, wanted, allowance)
            if found:
                controls, spent = found.controls, found.inner_samples
                if allocating and found.variance.any():
                    shares = allocate(found.variance, found.cost)
        self.allocation = Allocation(controls, shares, _PILOT_SAMPLES, stratified=options.controls)
        return spent

    def calibrate(self, goal: Goal, inner: InnerSampler, pilot: Pilot, budget: float) -> None:
        options = self._options
        losses = [pilot.true_quantile(_WIDER_TAIL * tail) for tail in figures.tails(goal.measures)]
        losses += figures.thresholds(goal.measures)
        whole_range = any(isinstance(measure, Mean | SecondMoment) for measure in goal.measures)
        # Stopping early takes a second call on every unit, which a block may have no time for.
        in_time = self.allocation.call_seconds(inner) <= BLOCK_SECONDS / 2
        stops = options.dynamic_allocation and (in_time or options.first_samples or options.margin)
        if stops and losses and (options.margin or not whole_range):
            self._threshold = min(losses), pilot.noise_near(min(losses))
        self._set_samples(options.inner_samples or self._best_samples(goal, inner, pilot, budget))

    def _affordable_sizes(
        self, goal: Goal, inner: InnerSampler, pilot: Pilot, budget: float
    ) -> tuple[Array, Array]:
        """Return the values of N to choose from, and the scenarios that each leaves room for."""
        options, each = self._options, self.allocation.marginal_cost(inner)
        step = (4 if options.sections == 2 else options.sections) if options.jackknife else 2
        sizes = step * np.unique(np.rint(2 ** np.arange(0, np.log2(_MOST_SAMPLES / step), 0.25)))
        in_time = goal.seconds / (sizes * each.seconds + pilot.outer_seconds)
        scenarios = np.minimum(budget / (sizes * each.inner_samples), in_time)
        scenarios = np.minimum(scenarios, options.scenarios or np.inf)
        usable = scenarios >= min(_LEAST_SCENARIOS, scenarios[0])
        first_round = _LEAST_SCENARIOS * (sizes - step) * each.seconds
        usable &= first_round <= surely_within(goal.seconds / 2)
        return sizes[usable], scenarios[usable]

    def _best_samples(self, goal: Goal, inner: InnerSampler, pilot: Pilot, budget: float) -> int:
        """Return the N that suits the most demanding measure."""
        sizes, scenarios = self._affordable_sizes(goal, inner, pilot, budget)
        chosen, weights = sizes[0], pilot.probabilities
        for measure in goal.measures:
            values = figures.integrand(measure, pilot.losses, pilot.sample)
            estimate = float(weights @ values)
            scale = max(float(np.abs(values - estimate).max()), 1e-300)
            influence = (values - estimate) / scale
            theta, noise = (0, 0) if isinstance(measure, Mean) else bias_constant(pilot, influence)
            bias, share = theta / sizes, _BIAS_SHARE
            if self._options.jackknife:
                bias *= np.minimum(_JACKKNIFE_REMAINDER * noise / sizes, 1)
                share = _SECOND_ORDER_SHARE
            variance = len(weights) * float(weights**2 @ influence**2)
            best = optimal_inner_samples(sizes, bias, variance, scenarios)
            if not goal.spends_budget:
                enough = bias <= share * goal.target(measure, estimate) / scale
                enough &= sizes >= self._signal_to_noise * noise * (theta > 0)
                best = min(sizes[np.argmax(enough)], 2 * best) if enough.any() else best
            chosen = max(chosen, min(best, sizes[-1]))
        return int(chosen)

    def _set_samples(self, samples: int) -> None:
        options, stop = self._options, None
        sections = options.sections if options.jackknife else 1
        edges: tuple[int, ...] = (0, max(samples // 2, 1), max(samples, 2))
        if options.jackknife:
            parts = 4 if sections == 2 and samples % 4 == 0 else sections
            edges = tuple(range(0, samples + 1, samples // parts))
        delta = _SMALL_DELTA if samples >= _MANY_SAMPLES else _DELTA
        first = min(options.first_samples or int(delta * samples), samples - 1)
        if self._threshold and first:
            threshold, variance = self._threshold
            margin = options.margin or _EPSILON * np.sqrt(variance / first)
            # A margin from the caller gives the paper's estimator, whose extra bias we only bound.
            stop = EarlyStop(first, float(threshold - margin), corrected=options.margin is None)
        self.plan = NestedPlan(replace(self.allocation, samples=samples), edges, sections, stop)

    def reduce_bias(self, excess: float) -> bool:
        samples, cut_by_doubling = self.plan.allocation.samples, 4 if self.plan.sections > 1 else 2
        if self._options.inner_samples or samples >= _MOST_SAMPLES:
            return False
        self._set_samples(samples * (4 if excess > cut_by_doubling else 2))
        return True

    def report(self, statistics: Sequence[LevelStatistics]) -> dict[str, Any]:
        found = {
            "scenarios": statistics[0].scenarios,
            "inner_samples": self.plan.allocation.samples,
            "mean_inner_samples": statistics[0].draws,
            "sections": self.plan.sections,
            "independent_repricing": self.independent,
            "controlled_share": float(np.mean(self.allocation.controls > 0)),
        }
        if stop := self.plan.early_stop:
            found.update(first_samples=stop.first_samples, stop_below=stop.stop_below)
        return found
