"""The scenarios drawn so far, merged: one stratum, or one for each multilevel level."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES
from engine.core.rounds import Payload
from engine.estimators.nesting.scheme import Cost, LevelStatistics
from engine.estimators.problem import Precomputed
from engine.market.simulator import STEP_CAUTION
from engine.measures import figures
from engine.measures.loss_sketches import Coarsening, Decay, FitSketches, LossSketches
from engine.measures.replicates import jackknife_error, leave_one_out
from engine.measures.sketch import Distribution
from engine.schema.measures import AnyMeasure, LossProbability, ValueAtRisk

_FIT_SKETCHES = ("unvaried", "own", "own_change", "rough_change")
_COUNTS = {"steps": "twin_count", **dict.fromkeys(_FIT_SKETCHES, "varied_count")}
"""The sketches that only some scenarios go into."""


class LevelSamples:
    def __init__(self, name: int, outer_seconds: float, inner: Cost) -> None:
        self.name, self.outer_seconds, self.planned = name, outer_seconds, inner
        self.drawn = 0
        """Scenarios of each replicate that blocks were sent for."""
        self.totals: dict[str, float] = defaultdict(float)
        self._sums: dict[str, Array] = {}

    def merge(self, summary: Payload) -> None:
        for name, sums in {**summary["sketches"], "grain": summary["grain"]}.items():
            self._sums[name] = self._sums.get(name, 0.0) + sums
        for name, amount in summary["totals"].items():
            self.totals[name] += amount

    @property
    def count(self) -> int:
        """Scenarios of each replicate that came back."""
        return int(self.totals["count"])

    @property
    def seconds(self) -> float:
        """The counted work of one scenario."""
        if not self.count:
            return self.outer_seconds + self.planned.seconds
        return self.outer_seconds + self.totals["seconds"] / (REPLICATES * self.count)

    @property
    def inner_samples(self) -> float:
        """That one scenario takes: on average if enough have been seen, or else at most."""
        if self.count < 32:
            return self.planned.inner_samples
        return self.totals["inner_samples"] / (REPLICATES * self.count)

    def has(self, name: str) -> bool:
        return name in self._sums

    def sketch(self, name: str) -> Array:
        if name == "main" and not self.has(name):
            name = "base"
        return self._sums[name] / self.totals[_COUNTS.get(name, "count")]

    def grain(self, largest_weight: float) -> Array:
        """For each edge, the probability that one scenario beyond it stands for."""
        mass, squares = np.cumsum(self._sums["grain"][:, :0:-1], axis=1)[:, ::-1]
        typical = np.where(mass > 0, squares / np.maximum(mass, 1e-300), largest_weight)
        return typical / (REPLICATES * self.count)


def evidence_of(
    strata: Sequence[LevelSamples],
    edges: Array,
    largest_weight: float,
    baseline: Precomputed,
    decay: Decay | None,
    window: float,
) -> LossSketches:
    first, last = strata[0], strata[-1]
    main, base = (
        np.sum([stratum.sketch("main") for stratum in strata], axis=0),
        first.sketch("base"),
    )
    differences = {
        name: first.sketch(name) for name in ("steps", "inner", "dropped") if first.has(name)
    }
    if "steps" in differences:
        differences["steps"] *= STEP_CAUTION
    coarsening = None
    if decay:
        plain = base if last is first else main
        coarsening = Coarsening(plain, last.sketch("fewer"), last.sketch("crossed"), decay)
    fit = None
    if first.has("own"):
        unvaried, own, own_change, rough_change = map(first.sketch, _FIT_SKETCHES)
        fit = FitSketches(unvaried, own, own_change, rough_change, window)
    grains = np.array([stratum.grain(largest_weight) for stratum in strata])
    # Finer levels have thinner tails, so what they have not seen is no more than the first's tail.
    grains = np.minimum(grains, grains[0] + Distribution(edges, base.mean(axis=0)).tail)
    return LossSketches(
        edges,
        main=main,
        scenario_weight=np.linalg.norm(grains, axis=0),
        fit=fit,
        differences=differences,
        coarsening=coarsening,
        reported=first.sketch("reported") - base if first.has("reported") else None,
        loss_bias=baseline.bias,
        loss_step_bias=baseline.step_bias,
        loss_noise=baseline.noise,
        narrow_spreads=baseline.narrow_spreads,
    )


def tallies_of(
    strata: Sequence[LevelSamples], evidence: LossSketches, measure: AnyMeasure
) -> list[LevelStatistics]:
    """Each stratum's part in a measure. VaR is not a mean, so its tail probability stands in."""
    edges, pooled = evidence.edges, evidence.main.mean(axis=0)
    if isinstance(measure, ValueAtRisk):
        above = int(evidence.pooled.crossing(evidence.pooled.tail, 1 - measure.level)[0])
        measure = LossProbability.model_construct(
            type="loss_probability", threshold=float(edges[above])
        )

    def variance(sketches: Array, scenarios: int) -> float:
        moved = Distribution(edges, pooled + leave_one_out(sketches) - sketches.mean(axis=0))
        return (
            min(float(jackknife_error(figures.of_sketch(measure, moved))), 1e150) ** 2 * scenarios
        )

    tallies, running, reached = [], np.zeros_like(pooled), 0.0
    for stratum in strata:
        scenarios, running = (
            REPLICATES * stratum.count,
            running + stratum.sketch("main").mean(axis=0),
        )
        before, reached = reached, float(figures.of_sketch(measure, Distribution(edges, running)))
        spreads = (variance(stratum.sketch(name), scenarios) for name in ("main", "base"))
        draws = stratum.totals["draws"] / scenarios
        tallies.append(
            LevelStatistics(
                scenarios, reached - before, next(spreads), next(spreads), stratum.seconds, draws
            )
        )
    return tallies
