"""Multilevel Monte Carlo with adaptive inner sampling (Giles and Haji-Ali).

Level l takes between N0 2^l and N0 4^l inner samples, more the closer a scenario is to a
threshold (Algorithm 1). Each level above the first records the antithetic difference from the
level below (section 4), and among many positions an inner sample evaluates a random one (section
2). The levels' sketches add up to the whole distribution function. VaR is its root, and ES comes
from the minimisation formula of section 6.

We differ from the paper in these ways:

- An N0 that the request leaves out is halved, down to 2, while the budget is too small for it.
- Algorithm 1 takes its variance from batch means. A sixteenth of the pilot's replaces a zero one.
- The pilot sets the starting level. Criterion 19 only raises it, one level at a time.
- Equation 4's probabilities have a floor, which takes 2% of the draws.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.codec import record
from engine.core.kernels.sobol import REPLICATES
from engine.core.rounds import Rounds
from engine.estimators.levels import Cost, LevelStatistics, Sketch
from engine.estimators.nesting.diagnostics import level_difference
from engine.estimators.nesting.scheme import Allocation, Entry, InnerMeans, Plan, Scheme
from engine.estimators.nesting.variance_pilot import variance_pilot
from engine.estimators.pilot import Pilot
from engine.estimators.problem import InnerSampler, NestedProblem, Setup
from engine.measures import figures
from engine.measures.goal import Goal
from engine.measures.loss_sketches import BiasRatio
from engine.schema.measures import SecondMoment
from engine.schema.methods import Multilevel
from engine.valuation.alias_table import alias_table
from engine.valuation.fused_gbm import ANTITHETIC_PAIR, DELTA, MIRRORED, SHARED_PATH

_EXPONENT, _DISCRETISED_EXPONENT = 1.5, 1.1
"""The paper's r. Randomised Milstein levels have few finite moments, and need a lower one (17)."""
_START_FACTOR, _FEW_SCENARIOS = 1.5, 2**14
"""The paper's factor in criterion 19, and the scenarios after which a restart would not pay."""
_MANY_UNITS = 64
"""From so many units on, sub-sampling can save more work than its extra variance costs."""
_EVEN_SHARE = 0.02
"""The share of draws spread evenly, for units that only seem to be unimportant."""
_SUBSAMPLED_PILOT = 8
"""A pilot's draws in units of N0, since one position a draw is noisy."""
_HIGHEST_START, _HIGHEST_LEVEL = 6, 10
_LEAST_SCENARIOS, _AMPLE_SCENARIOS = 16 * REPLICATES, 256 * REPLICATES
"""What the budget must afford of a level that is needed, and of one that is not."""
_BATCHES = 32
"""The inner variance is estimated from the means of so many batches."""
_DECIDING = 0.625
"""The most that Algorithm 1 spends on deciding, over N0 4^l: 1/2 for l and 1/8 for l - 1."""
_SAFE_CONSTANT = 3.0
"""The least C at which a scenario with few samples hardly ever crosses a threshold."""
_NEAR_RATIO, _FAR_RATIO = BiasRatio(0.5, 1.0, 1.25, 4 / 3), BiasRatio(1.2, 1.0, 1.25, 4 / 3)
"""The bias falls 4 times a level, and so is 1/3 of the last difference; far from every threshold
it falls only twice, and equals it. Both have a margin."""


def subsampling_probabilities(sizes: Array, costs: Array) -> Array:
    """Return equation 4: the probability of drawing each unit, from its size and its cost."""
    odds = sizes / np.sqrt(costs) + 1e-200
    return np.asarray((1 - _EVEN_SHARE) * odds / odds.sum() + _EVEN_SHARE / len(odds))


def should_start_higher(first: LevelStatistics, second: LevelStatistics) -> bool:
    """Return criterion 19: whether starting at the second level would cost less."""
    now = math.sqrt(first.plain_variance * first.cost_seconds)
    now += math.sqrt(second.variance * second.cost_seconds)
    return 0 < _START_FACTOR * math.sqrt(second.plain_variance * second.cost_seconds) < now


def _batch_means(inner: InnerMeans, rows: Indices, batches: int, each: int) -> Array:
    return inner.mean(rows.repeat(batches), each).reshape(len(rows), batches)


@record
class MultilevelPlan(Plan):
    """How to draw each level's inner samples."""

    base_samples: int
    starting_level: int
    thresholds: Array
    typical_deviation: float
    """Stands in for the deviation of inner samples that all agree, and may just not have paid."""
    adaptive: bool
    antithetic: bool
    exponent: float
    confidence_constant: float
    far_bias_matters: bool
    """Whether to look for bias far from the thresholds, where two levels may take equal samples."""

    def adaptive_samples(self, inner: InnerMeans, direct: Array, level: int) -> Indices:
        """Return Algorithm 1's N_l for each scenario."""
        most, samples = self.base_samples * 4**level, self.base_samples * 2**level
        counts, rows = np.full(len(direct), most), np.arange(len(direct))
        while self.adaptive and 2 * samples < most and len(rows):
            batches = max(math.gcd(samples, _BATCHES), 2)
            means = _batch_means(inner, rows, batches, samples // batches)
            deviation = means.std(axis=1, ddof=1) * np.sqrt(samples // batches)
            deviation[deviation < 1e-6 * self.typical_deviation] = self.typical_deviation
            loss = direct[rows] + means.mean(axis=1)
            distance = np.abs(loss[:, np.newaxis] - self.thresholds).min(axis=1, initial=np.inf)
            # Inequality 16, solved for the distance.
            needed = (most / samples) ** (1 / self.exponent) * self.confidence_constant
            enough = distance >= needed / math.sqrt(most) * deviation
            counts[rows[enough]] = samples
            rows, samples = rows[~enough], 2 * samples
        return counts

    def cost(self, inner: InnerSampler, level: int) -> Cost:
        most = self.allocation.cost(inner, self.base_samples * 4**level)
        work = 1 + _DECIDING * (self.adaptive and level > 1)
        # Near the starting level the noise hides which scenarios are far from a threshold.
        typical = 2.0 ** -max(level - self.starting_level - 2, 0) if self.adaptive else 1.0
        coarse_apart = 0.0 if self.antithetic else 1 / 4
        return Cost(most.seconds * typical * work, most.inner_samples * (work + coarse_apart))

    def calls(self, level: int) -> int:
        return 1 + 2 * self.adaptive * max(level - 1, 0)

    def entries(self, inner: InnerMeans, direct: Array, level: int) -> tuple[Array, list[Entry]]:
        first = level == self.starting_level
        fine = self.adaptive_samples(inner, direct, level)
        coarse = fine if first else self.adaptive_samples(inner, direct, level - 1)
        plain, entries = np.empty(len(direct)), []
        for fine_count, coarse_count in np.unique(np.column_stack([fine, coarse]), axis=0).tolist():
            rows = np.flatnonzero((fine == fine_count) & (coarse == coarse_count))
            counts = fine_count, None if first else coarse_count
            found = self.antithetic_difference(inner, rows, direct[rows, np.newaxis], *counts)
            plain[rows] = found[0].losses.reshape(len(rows), -1)[:, 0]
            entries += found
        return plain, entries

    def antithetic_difference(
        self, inner: InnerMeans, rows: Indices, known: Array, fine: int, coarse: int | None
    ) -> list[Entry]:
        """Return section 4's estimate from `fine` samples, less that from any `coarse` ones.

        Both are made of the same batches of samples. The fine estimate is the first entry.
        """
        # Kernels want 512 lanes, so a few scenarios with many samples are cut into more batches.
        largest = fine if coarse is None else math.gcd(coarse, fine // 4)
        batch = largest // math.gcd(largest, 2 ** max(9 - len(rows).bit_length(), 0))
        means = _batch_means(inner, rows, max(fine, coarse or 0) // batch, batch)
        entries = [self._term(rows, known, means, fine // batch, 1.0)]
        if coarse is None:
            return entries
        parts = int(np.clip(fine // coarse, 1 + self.far_bias_matters, 4))
        entries += level_difference(rows, known + means[:, : fine // batch], parts)
        if not self.antithetic:
            means = _batch_means(inner, rows, coarse // batch, batch)
        return [*entries, self._term(rows, known, means, coarse // batch, -1.0)]

    def _term(self, rows: Indices, known: Array, means: Array, batches: int, sign: float) -> Entry:
        """Return one side of section 4's difference, with so many batches in each estimate."""
        losses = known + means.reshape(len(rows), -1, batches).mean(axis=2)
        copies = losses.shape[1] if self.antithetic else 1
        kept = losses[:, :copies].ravel()
        return Entry(Sketch.ESTIMATE, rows.repeat(copies), kept, sign / copies)


class MultilevelScheme(Scheme):
    """Chooses a `MultilevelPlan` from the pilots, and adds levels while the bias is too large."""

    name: ClassVar[str] = "mlmc"
    additive: ClassVar[bool] = True
    plan: MultilevelPlan

    def __init__(self, options: Multilevel, *, discretised: bool = False) -> None:
        self._options = options
        self._exponent = options.exponent or (_DISCRETISED_EXPONENT if discretised else _EXPONENT)

    def prepare(
        self, problem: NestedProblem, inner: InnerSampler, setup: Setup, allowance: float
    ) -> Rounds[float]:
        options, sizes, base = self._options, inner.sizes.copy(), self._options.base_samples
        wanted = SHARED_PATH * options.shared_path + ANTITHETIC_PAIR * options.antithetic_pair
        wanted += DELTA * options.delta_control
        controls, choices, many = inner.controls(wanted), [wanted], len(sizes) >= _MANY_UNITS
        subsampling = many if options.subsampling is None else options.subsampling
        if not options.model_fields_set & {"shared_path", "antithetic_pair", "delta_control"}:
            choices += [0] if subsampling else [0, MIRRORED]
        # Among many units, a pilot of those with a known size would make the work grow with them.
        units = np.flatnonzero(np.isnan(sizes) | (not many))
        if found := (yield from variance_pilot(problem, inner, setup, units, choices, allowance)):
            controls[units], sizes[units] = found.controls, np.sqrt(found.second_moment)
        elif len(units) and len(choices) > 1 and allowance < _BATCHES * base:
            # Too small a budget to try the controls is too small to pay for them.
            controls = inner.controls(0)
        self.allocation = Allocation(controls, np.ones(len(sizes)), base)
        if subsampling and len(sizes) > 1:
            sizes = np.nan_to_num(sizes, nan=np.nanmax([*sizes, 0.0]))
            shares = subsampling_probabilities(sizes, inner.cost_seconds(controls))
            alias = alias_table(shares)
            self.allocation = Allocation(controls, shares, _SUBSAMPLED_PILOT * base, alias=alias)
        return found.inner_samples if found else 0.0

    def _choose_levels(self, goal: Goal, noise: float, draws: float) -> int:
        """Set the levels for so many draws with this relative variance each, and return N0."""
        options, base = self._options, self._options.base_samples
        start, count = options.starting_level, options.levels or 2

        def affordable(level: int, scenarios: int = _LEAST_SCENARIOS) -> bool:
            # Deciding, and the levels below, about treble a level's own samples.
            return bool(scenarios * 3 * base * 4**level <= draws)

        while "base_samples" not in options.model_fields_set and base > 2 and not affordable(1):
            base //= 2
        if start is None:
            # Below this the noise swamps the loss, and criterion 19 would only move us here.
            start = min(math.ceil(math.log(max(2 * noise / base, 1)) / math.log(4)), _HIGHEST_START)
            while start and not affordable(start + count - 1):
                start -= 1
        if goal.spends_budget and not options.levels and affordable(start + 2, _AMPLE_SCENARIOS):
            count = 3
        self.levels = range(start, start + count)
        return base

    def calibrate(self, goal: Goal, inner: InnerSampler, pilot: Pilot, budget: float) -> None:
        options, each = self._options, self.allocation.marginal_cost(inner)
        thresholds = [*map(pilot.true_quantile, figures.tails(goal.measures))]
        thresholds += figures.thresholds(goal.measures)
        noise = max(map(pilot.noise_near, thresholds or [pilot.sample.mean])) / pilot.signal
        draws = min(budget / each.inner_samples, 2 * goal.seconds / each.seconds)
        base = self._choose_levels(goal, noise, draws)
        whole_range = options.adaptive and any(isinstance(m, SecondMoment) for m in goal.measures)
        self.bias_ratio = _FAR_RATIO if whole_range else _NEAR_RATIO
        self.plan = MultilevelPlan(
            replace(self.allocation, samples=base * 4**self.levels.start),
            base_samples=base,
            starting_level=self.levels.start,
            thresholds=np.array(thresholds),
            typical_deviation=math.sqrt(pilot.mean_noise) / 4,
            adaptive=options.adaptive,
            antithetic=options.antithetic_levels,
            exponent=self._exponent,
            confidence_constant=options.confidence_constant,
            far_bias_matters=whole_range or options.confidence_constant < _SAFE_CONSTANT,
        )

    def reduce_bias(self, excess: float) -> bool:
        if self._options.levels or self.levels[-1] >= _HIGHEST_LEVEL:
            return False
        self.levels = range(self.levels.start, self.levels.stop + 1)
        return True

    def reconsider(self, statistics: Sequence[LevelStatistics]) -> bool:
        first, second = statistics[:2]
        free = self._options.starting_level is None and self.levels[-1] < _HIGHEST_LEVEL
        telling = second.scenarios > _LEAST_SCENARIOS and first.scenarios <= _FEW_SCENARIOS
        if not (free and telling and should_start_higher(first, second)):
            return False
        start = self.levels.start + 1
        self.levels = range(start, max(self.levels.stop + bool(self._options.levels), start + 2))
        allocation = replace(self.allocation, samples=self.plan.base_samples * 4**start)
        self.plan = replace(self.plan, allocation=allocation, starting_level=start)
        return True

    def report(self, statistics: Sequence[LevelStatistics]) -> dict[str, Any]:
        names = ("level", "mean", "variance", "cost", "samples")
        rows = [(s.level, s.mean, s.variance, s.draws, s.scenarios) for s in statistics]
        return {
            "starting_level": self.plan.starting_level,
            "base_samples": self.plan.base_samples,
            "exponent": self._exponent,
            "subsampling": bool(self.allocation.alias),
            "levels": [dict(zip(names, row, strict=True)) for row in rows],
        }
