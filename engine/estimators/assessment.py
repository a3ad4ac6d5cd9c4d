"""Where an estimate stands after a round: its intervals, against their targets."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.estimators.levels import LevelStatistics
from engine.estimators.outer_sampling import Sampling
from engine.measures.figures import AtLevel
from engine.measures.goal import Goal
from engine.measures.intervals import Interval, interval
from engine.measures.loss_sketches import LossSketches
from engine.measures.replicates import critical_value
from engine.schema.measures import ValueAtRisk
from engine.schema.results import MeasureResult


class BySource(NamedTuple):
    """A figure for each error that more scenarios will not cut."""

    pricers: float
    tables: float
    grid: float
    steps: float
    inner: float
    fit: float
    basis: float
    fit_noise: float
    today: float


_SHARES = BySource(
    pricers=0.4,
    tables=0.15,
    grid=0.2,
    steps=0.2,
    inner=0.35,
    fit=0.15,
    basis=0.5,
    fit_noise=0.6,
    today=0.3,
)
"""The share of the target half-width that each may take: more for those that are costly to cut."""
_LONGEST_STEP = 12
"""A far target is approached in steps that narrow the interval at most so many times."""
_MINOR_NOISE = 0.2
"""The share of the half-width under which more scenarios would make no difference."""
_LEAST_GROWTH, _SPARE_GROWTH = 1.3, 4.0
"""The least factor on the scenarios while a target is missed, and the factor once all are met."""
_LEAST_ROOM = 0.1
"""The share of the squared target that is left to the scenarios, however large the other errors."""
_SOBOL_EXPONENT = 0.85
"""Sobol points beat the square-root law, and a later round can make up any shortfall."""
_ADDED_EDGES, _NEAR_TAIL = 65, 1.1
"""A regrid adds so many edges within VaR's bounds, or within this factor of ES's tail."""


class Assessment:
    """Every measure's interval, from the scenarios drawn so far under one `sampling`."""

    def __init__(self, goal: Goal, sketches: LossSketches, sampling: Sampling, rounding: float):
        self.goal, self.sketches, self.sampling = goal, sketches, sampling
        self.intervals = [interval(measure, sketches) for measure in goal.measures]
        self.statistics: list[LevelStatistics] = []
        self.details: dict[str, Any] = {}
        """The open fields of the result's `method`."""
        self._critical = critical_value(goal.confidence)
        self._pairs = list(zip(goal.measures, self.intervals, strict=True))
        targets = [(i, goal.target(measure, i.estimate, rounding)) for measure, i in self._pairs]
        self._ratios = [min(i.half_width / target, 1e12) for i, target in targets]
        self._aims = [
            (i, max(t, i.half_width / _LONGEST_STEP)) for i, t in targets if i.half_width > t
        ]
        """Each unconverged interval, with its target or a step toward it."""
        self.worst = int(np.argmax(self._ratios))
        self.distance = self._ratios[self.worst]
        """The largest half-width, in targets."""
        self.converged = self.distance <= 1

    @property
    def _score(self) -> float:
        """Lower is better. No one target out of reach rules it, and more scenarios break a tie."""
        ratios = np.clip(self._ratios, 1 / 2, 1 / self.goal.relative)
        return float(np.log(ratios).sum()) + 1e-3 * math.log(self.sketches.scenario_weight.max())

    def supersedes(self, earlier: "Assessment") -> bool:
        """Return whether it is tighter, or shows that the earlier bounds were wrong."""
        pairs = zip(self.intervals, earlier.intervals, strict=True)
        apart = any(new.lower > old.upper or new.upper < old.lower for new, old in pairs)
        return apart or self._score <= earlier._score

    @cached_property
    def results(self) -> list[MeasureResult]:
        return [
            MeasureResult(
                **measure.model_dump(exclude={"tolerance"}),
                estimate=found.estimate,
                lower=found.lower,
                upper=found.upper,
                standard_error=math.hypot(*found.noise),
                bias_bound=sum(bias.bound for bias in found.biases),
                converged=ratio <= 1,
            )
            for (measure, found), ratio in zip(self._pairs, self._ratios, strict=True)
        ]

    def excesses(self) -> BySource:
        """Return how many times too large each error is, in the measure where it is worst."""

        def sizes(found: Interval) -> BySource:
            pricers, tables, grid, steps, inner, _, fit, basis = (
                bias.significant for bias in found.biases
            )
            noise = self._critical * found.noise.fit, self._critical * found.noise.today
            return BySource(pricers, tables, grid, steps, inner, fit, basis, *noise)

        ratios = [np.divide(sizes(found), np.multiply(_SHARES, aim)) for found, aim in self._aims]
        return BySource(*np.max(ratios, axis=0).tolist())

    def stuck(self) -> bool:
        """Return whether every missed target is out of reach of any number of scenarios."""
        return all(
            i.significant_bias - i.biases.grid.significant + self._critical * i.noise.fit > aim
            and self._critical * i.noise.scenarios < _MINOR_NOISE * i.half_width
            for i, aim in self._aims
        )

    def unbounded(self) -> bool:
        """Return whether there are too few scenarios to put any loss above a VaR."""
        last = self.sketches.edges[-2]
        return any(isinstance(m, ValueAtRisk) and found.upper >= last for m, found in self._pairs)

    def scenario_growth(self) -> float:
        """Return the factor on the number of scenarios that should meet the targets."""
        growth = _LEAST_GROWTH if self._aims else _SPARE_GROWTH
        for found, aim in self._aims:
            margin = max(found.half_width - found.significant_bias, 0.0) / aim
            share = found.noise.scenarios / max(math.hypot(*found.noise), 1e-300)
            room = max(1 - found.significant_bias / aim, 0.0) ** 2 - margin**2 * (1 - share**2)
            by_square_root_law = (margin * share) ** 2 / max(room, _LEAST_ROOM)
            growth = max(growth, by_square_root_law**_SOBOL_EXPONENT)
        return growth

    def finer_edges(self) -> Array:
        """Return the sketches' edges, with more around each quantile, even one past the last."""
        edges, pooled = self.sketches.edges, self.sketches.pooled
        added = [edges]
        for measure, found in self._pairs:
            if not isinstance(measure, AtLevel):
                continue
            tail, ends = 1 - measure.level, np.array([found.lower, found.upper])
            if not isinstance(measure, ValueAtRisk):
                ends = np.array([*map(pooled.quantile, (tail * _NEAR_TAIL, tail / _NEAR_TAIL))])
            first, last = np.searchsorted(edges, ends)
            low, high = edges[max(first - 2, 0)], edges[min(last + 1, len(edges) - 1)]
            added.append(np.linspace(low, high, _ADDED_EDGES))
            if pooled.tail[-1] > tail / 2:
                # By Markov's inequality, the quantile is within one step of the last edge.
                step = pooled.excess[-1] / tail
                added.append(edges[-1] + step * np.geomspace(1e-4, 4, _ADDED_EDGES))
        return np.unique(np.concatenate(added))
