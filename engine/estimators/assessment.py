"""Where a study stands after a round: its intervals, against their targets."""

import math
from functools import cached_property

import numpy as np

from engine.core.arrays import Array
from engine.core.rounds import Payload
from engine.estimators.nesting.scheme import LevelStatistics
from engine.measures.figures import AtLevel
from engine.measures.goal import Goal
from engine.measures.intervals import Interval
from engine.measures.loss_sketches import LossSketches
from engine.schema.measures import AnyMeasure, ValueAtRisk
from engine.schema.results import MeasureResult

_SHARES = {"steps": 0.2, "tables": 0.1, "fit": 0.15, "grid": 0.2, "inner": 0.35, "basis": 0.5}
"""Of the target half-width, that each bias may take."""
_FIT_NOISE_SHARE = 0.6
_TODAY_NOISE_SHARE = 0.3


def result_of(measure: AnyMeasure, interval: Interval, *, converged: bool) -> MeasureResult:
    return MeasureResult(
        **measure.model_dump(exclude={"tolerance"}),
        estimate=interval.estimate,
        lower=interval.lower,
        upper=interval.upper,
        standard_error=interval.standard_error,
        bias_bound=sum(interval.bias.values()),
        converged=converged,
    )


class Assessment:
    def __init__(
        self,
        goal: Goal,
        evidence: LossSketches,
        intervals: list[Interval],
        rounding: float,
        setup: Payload,
    ) -> None:
        self.goal, self.evidence, self.intervals, self.setup = goal, evidence, intervals, setup
        self.tallies: list[LevelStatistics] = []
        self.details: Payload = {}
        self._targets = [
            goal.target(measure, interval.estimate, rounding)
            for measure, interval in zip(goal.measures, intervals, strict=True)
        ]
        self._ratios = [
            min(interval.half_width / target, 1e12)
            for interval, target in zip(intervals, self._targets, strict=True)
        ]
        self.worst = int(np.argmax(self._ratios))
        self.distance = self._ratios[self.worst]
        """The largest half-width, in targets."""
        self.converged = self.distance <= 1

    @property
    def score(self) -> float:
        """Lower is better. Unlike `distance`, it is not ruled by one target out of reach."""
        return sum(
            math.log(min(max(ratio, 0.5), 1 / self.goal.relative)) for ratio in self._ratios
        ) - 1e-3 * math.log(1 / self.evidence.scenario_weight.max())

    def supersedes(self, earlier: "Assessment") -> bool:
        """Whether it is tighter, or shows that the earlier bounds were wrong."""
        pairs = zip(self.intervals, earlier.intervals, strict=True)
        return self.score <= earlier.score or any(
            new.lower > old.upper or new.upper < old.lower for new, old in pairs
        )

    @cached_property
    def results(self) -> list[MeasureResult]:
        rows = zip(self.goal.measures, self.intervals, self._ratios, strict=True)
        return [
            result_of(measure, interval, converged=ratio <= 1) for measure, interval, ratio in rows
        ]

    def _aims(self) -> list[tuple[Interval, float]]:
        """Each unconverged interval, with its target or a step toward one that is far off."""
        rows = zip(self.intervals, self._targets, self._ratios, strict=True)
        return [(i, max(target, i.half_width / 12)) for i, target, ratio in rows if ratio > 1]

    def excesses(self, critical: float) -> dict[str, float]:
        """For each error that more scenarios will not cut, how many times too large it is."""
        aims = self._aims()
        excess = {
            source: max(interval.clear.get(source, 0.0) / (share * aim) for interval, aim in aims)
            for source, share in _SHARES.items()
        }
        for name, source, share in (
            ("fit_noise", "fit", _FIT_NOISE_SHARE),
            ("today", "today", _TODAY_NOISE_SHARE),
        ):
            excess[name] = max(
                critical * interval.noise[source] / (share * aim) for interval, aim in aims
            )
        return excess

    def stuck(self, critical: float) -> bool:
        """Whether every missed target is out of reach of any number of scenarios."""
        return all(
            sum(interval.clear.values())
            - interval.clear.get("grid", 0.0)
            + critical * interval.noise["fit"]
            > aim
            and critical * interval.noise["scenarios"] < 0.2 * interval.half_width
            for interval, aim in self._aims()
        )

    def unbounded(self) -> bool:
        """Whether there are too few scenarios to put any loss above a VaR."""
        pairs = zip(self.goal.measures, self.intervals, strict=True)
        last = self.evidence.edges[-2]
        return any(isinstance(measure, ValueAtRisk) and i.upper >= last for measure, i in pairs)

    def scenario_growth(self) -> float:
        """By how much to multiply the scenarios to meet the targets."""
        growth = 1.3 if self._aims() else 4.0
        for interval, aim in self._aims():
            lasting = sum(interval.clear.values())
            reducible = max(interval.half_width - lasting, 0.0) / aim
            share = interval.noise["scenarios"] / max(interval.standard_error, 1e-300)
            room = max(1 - lasting / aim, 0.0) ** 2 - reducible**2 * (1 - share**2)
            # Sobol points beat the square-root law, and a later round can make up any shortfall.
            growth = max(growth, ((reducible * share) ** 2 / max(room, 0.1)) ** 0.85)
        return growth

    def finer_edges(self) -> Array:
        edges, pooled = self.evidence.edges, self.evidence.pooled
        added = [edges]
        for measure, interval in zip(self.goal.measures, self.intervals, strict=True):
            if not isinstance(measure, AtLevel):
                continue
            tail, ends = 1 - measure.level, np.array([interval.lower, interval.upper])
            if not isinstance(measure, ValueAtRisk):
                ends = np.array([pooled.quantile(tail * 1.1), pooled.quantile(tail / 1.1)])
            first, last = np.searchsorted(edges, ends)
            low, high = edges[max(first - 2, 0)], edges[min(last + 1, len(edges) - 1)]
            added.append(np.linspace(low, high, 65))
            if pooled.tail[-1] > tail / 2:
                added.append(edges[-1] + pooled.excess[-1] / tail * np.geomspace(1e-4, 4, 65))
        return np.unique(np.concatenate(added))
