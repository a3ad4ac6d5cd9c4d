"""The scenarios drawn so far, merged: one level, or several under multilevel Monte Carlo."""

from collections.abc import Sequence
from dataclasses import field
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.sobol import REPLICATES
from engine.measures import figures, loss_sketches
from engine.measures.loss_sketches import BiasRatio, CommonErrors, FitSketches, LossSketches
from engine.measures.replicates import STEP_CAUTION, jackknife_error, leave_one_out
from engine.measures.sketch import Distribution
from engine.schema.measures import AnyMeasure, LossProbability, ValueAtRisk

_ENOUGH_SCENARIOS = 32
"""From so many in each replicate on, a level's mean cost is trusted over its planned one."""


class Sketch(StrEnum):
    """The sketches that a block may fill. `LossSketches` says what each is for."""

    PLAIN = auto()
    ESTIMATE = auto()
    FEWER = auto()
    CROSSED = auto()
    JACKKNIFE_BIAS = auto()
    EARLY_STOP_BIAS = auto()
    BASIS = auto()
    STEP_BIAS = auto()
    CHECKED = auto()
    PER_REPLICATE = auto()
    PER_REPLICATE_CHANGE = auto()
    WITH_BIAS_CHANGE = auto()
    CORRECTED = auto()
    CONTROL = auto()
    TABLE_ERROR = auto()
    PRICER_ERROR = auto()


_OF_FIT = Sketch.CHECKED, Sketch.PER_REPLICATE, Sketch.PER_REPLICATE_CHANGE, Sketch.WITH_BIAS_CHANGE
_OF_CLOSED_FORMS = Sketch.TABLE_ERROR, Sketch.PRICER_ERROR


class Cost(NamedTuple):
    """Some work, as modelled seconds and as the most inner samples that it can take."""

    seconds: float = 0.0
    inner_samples: float = 0.0


class LevelStatistics(NamedTuple):
    """What one level has shown about a measure. Variances and costs are for one scenario."""

    level: int
    scenarios: int
    mean: float
    variance: float
    plain_variance: float
    """That of the level's fine estimate by itself."""
    cost_seconds: float
    draws: float


@record
class ScenarioSums:
    """Sums over the scenarios of a block or a level."""

    sketches: dict[Sketch, Array] = field(default_factory=dict)
    weights: Array = field(default_factory=lambda: np.zeros(1))
    """The scenarios' weights and squared weights in each bin, shape (2, bins)."""
    count: int = 0
    checked: int = 0
    """The scenarios in each replicate, and those that also show the fit's and the steps' errors."""
    cost_seconds: float = 0.0
    draws: float = 0.0
    inner_samples: float = 0.0

    def __add__(self, other: "ScenarioSums") -> "ScenarioSums":
        added = {name: self.sketches.get(name, 0.0) + sums for name, sums in other.sketches.items()}
        totals = (getattr(self, name) + getattr(other, name) for name in list(vars(self))[1:])
        return ScenarioSums(self.sketches | added, *totals)


class LevelSamples:
    """The scenarios drawn for one level."""

    def __init__(
        self, level: int, outer_seconds: float, planned: Cost, setup_seconds: float = 0.0
    ) -> None:
        self.level, self.outer_seconds, self.planned = level, outer_seconds, planned
        self.setup_seconds = setup_seconds
        """What a batch of its scenarios costs, however few they are."""
        self.sums = ScenarioSums()
        self.requested = 0
        """The scenarios in each replicate that blocks were sent for, some of which may not run."""

    @property
    def cost_seconds(self) -> float:
        """The cost of one scenario."""
        if not self.sums.count:
            return self.outer_seconds + self.planned.seconds
        return self.outer_seconds + self.sums.cost_seconds / (REPLICATES * self.sums.count)

    @property
    def inner_samples(self) -> float:
        """What one scenario takes: on average if enough have been seen, or else at most."""
        if self.sums.count < _ENOUGH_SCENARIOS:
            return self.planned.inner_samples
        return self.sums.inner_samples / (REPLICATES * self.sums.count)

    def sketch(self, name: Sketch) -> Array:
        """Return a sketch as a mean over scenarios. With no inner samples, it is `PLAIN`."""
        sums = self.sums
        if name == Sketch.ESTIMATE and name not in sums.sketches:
            name = Sketch.PLAIN
        checked = name in (Sketch.STEP_BIAS, Sketch.CORRECTED, *_OF_FIT, *_OF_CLOSED_FORMS)
        return sums.sketches[name] / (sums.checked if checked else sums.count)

    def scenario_weight(self, largest_weight: float) -> Array:
        """Return, for each edge, the probability that one scenario beyond it stands for."""
        mass, squares = np.cumsum(self.sums.weights[:, :0:-1], axis=1)[:, ::-1]
        typical = np.where(mass > 0, squares / np.maximum(mass, 1e-300), largest_weight)
        return typical / (REPLICATES * self.sums.count)


def merged(
    levels: Sequence[LevelSamples],
    edges: Array,
    largest_weight: float,
    confidence: float,
    common: CommonErrors,
    ratio: BiasRatio | None,
    window: float,
    control: Array | None = None,
) -> LossSketches:
    """Return the levels' sketches as one. `ratio` is None if there are no inner samples.

    `control` is the exact sketch of any control variate.
    """
    first, last, plain = levels[0], levels[-1], levels[0].sketch(Sketch.PLAIN)
    estimate = np.sum([level.sketch(Sketch.ESTIMATE) for level in levels], axis=0)
    if control is not None:
        estimate += control - first.sketch(Sketch.CONTROL)
    weights = np.array([level.scenario_weight(largest_weight) for level in levels])
    # Finer levels have thinner tails, so what they have not seen is no more than the first's tail.
    weights = np.minimum(weights, weights[0] + Distribution(edges, plain.mean(axis=0)).tail)
    found = LossSketches(edges, estimate, np.linalg.norm(weights, axis=0), confidence, common)
    shown = {name: first.sketch(name) for name in first.sums.sketches}
    found.jackknife_bias = shown.get(Sketch.JACKKNIFE_BIAS)
    found.early_stop_bias = shown.get(Sketch.EARLY_STOP_BIAS)
    found.table_errors = shown.get(Sketch.TABLE_ERROR)
    found.pricer_errors = shown.get(Sketch.PRICER_ERROR)
    if Sketch.STEP_BIAS in shown:
        found.step_bias = STEP_CAUTION * shown[Sketch.STEP_BIAS]
    if Sketch.BASIS in shown:
        found.basis_change = shown[Sketch.BASIS] - plain
    if Sketch.CHECKED in shown:
        checked, per_replicate, noise, bias = (shown[name] for name in _OF_FIT)
        corrected = shown.get(Sketch.CORRECTED)
        found.fit = FitSketches(checked, per_replicate, noise, bias, corrected, window)
    if ratio:
        fewer, crossed = last.sketch(Sketch.FEWER), last.sketch(Sketch.CROSSED)
        finest = plain if last is first else estimate
        found.inner = loss_sketches.InnerBiasSketches(finest, fewer, crossed, ratio)
    return found


def level_statistics(
    levels: Sequence[LevelSamples], sketches: LossSketches, measure: AnyMeasure
) -> list[LevelStatistics]:
    """Return each level's part in a measure. VaR is no mean, so its tail probability stands in."""
    edges, pooled = sketches.edges, sketches.estimate.mean(axis=0)
    if isinstance(measure, ValueAtRisk):
        above = float(edges[sketches.pooled.crossing(sketches.pooled.tail, 1 - measure.level)[0]])
        measure = LossProbability.model_construct(type="loss_probability", threshold=above)

    def squared_error(sketch: Array) -> float:
        moved = Distribution(edges, pooled + leave_one_out(sketch) - sketch.mean(axis=0))
        return min(float(jackknife_error(figures.of_sketch(measure, moved))), 1e150) ** 2

    found, running, reached = [], np.zeros_like(pooled), 0.0
    for level in levels:
        count, estimate = REPLICATES * level.sums.count, level.sketch(Sketch.ESTIMATE)
        running = running + estimate.mean(axis=0)
        before, reached = reached, float(figures.of_sketch(measure, Distribution(edges, running)))
        variance, plain = (count * squared_error(s) for s in (estimate, level.sketch(Sketch.PLAIN)))
        costs = level.cost_seconds, level.sums.draws / count
        found.append(LevelStatistics(level.level, count, reached - before, variance, plain, *costs))
    return found
