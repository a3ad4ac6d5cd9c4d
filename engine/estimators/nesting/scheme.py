"""What `nested` and `mlmc` have in common: a way to spend inner samples in given scenarios."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.codec import record
from engine.core.kernels.random import Stream
from engine.core.rounds import Rounds
from engine.estimators.levels import Cost, LevelStatistics, Sketch
from engine.estimators.problem import InnerLosses, InnerSampler, NestedProblem, Setup
from engine.measures.goal import Goal
from engine.measures.loss_sketches import BiasRatio
from engine.valuation.alias_table import AliasTable

if TYPE_CHECKING:
    from engine.estimators.pilot import Pilot

_MANY_SAMPLES = 1024
"""Enough that rounding each unit's share of them hardly changes the cost of one."""


class Entry(NamedTuple):
    """Losses to record in a sketch, each with its scenario's weight times `coefficient`."""

    sketch: Sketch
    rows: Indices
    losses: Array
    coefficient: Array | float
    amounts: Array | None = None
    """What to add to the losses' bins, if not the losses themselves."""


@record
class Allocation:
    """How a scenario's inner samples are shared among the units."""

    controls: Indices
    shares: Array
    """How often each unit is evaluated for one sample; with an `alias`, its probability."""
    samples: int
    """Enough for a usable plain mean."""
    stratified: bool = False
    alias: AliasTable | None = None

    def unit_samples(self, samples: int) -> Array:
        """Return how often each unit is evaluated, on average, in a mean of so many samples."""
        counts = self.shares * samples
        return counts if self.alias else np.maximum(np.rint(counts), 1)

    def cost(self, inner: InnerSampler, samples: int) -> Cost:
        """Return the cost of a mean of so many samples in one scenario."""
        counts, drawing = self.unit_samples(samples), 1.5e-8 * samples * bool(self.alias)
        seconds = float(inner.cost_seconds(self.controls) @ counts) + drawing
        return Cost(seconds, float(inner.inner_samples(self.controls) @ counts))

    def call_seconds(self, inner: InnerSampler) -> float:
        """Return what a mean costs at all, however few its scenarios and samples."""
        return float(inner.call_seconds(self.controls).sum())

    def marginal_cost(self, inner: InnerSampler) -> Cost:
        """Return the cost of one sample among many."""
        return Cost(*(total / _MANY_SAMPLES for total in self.cost(inner, _MANY_SAMPLES)))


class InnerMeans:
    """Draws means of inner samples in one batch of scenarios, and counts what they cost."""

    def __init__(
        self, inner: InnerSampler, losses: InnerLosses, allocation: Allocation, stream: Stream
    ) -> None:
        self.stream, self._losses, self._allocation = stream, losses, allocation
        self.inner_samples = self.cost_seconds = self.draws = 0.0
        controls = allocation.controls
        self._costs = np.array([inner.inner_samples(controls), inner.cost_seconds(controls)])

    def mean(self, rows: Indices, samples: int) -> Array:
        """Return the mean of so many fresh inner samples in each of these scenarios."""
        allocation, controls = self._allocation, self._allocation.controls
        counts = allocation.unit_samples(samples)
        inner_samples, seconds = (len(rows) * self._costs @ counts).tolist()
        self.inner_samples += inner_samples
        self.cost_seconds += seconds
        self.draws += float(len(rows) * samples)
        if allocation.alias:
            return self._losses.subsampled(rows, samples, controls, allocation.alias, self.stream)
        whole, stratified = counts.astype(np.intp), allocation.stratified
        return self._losses.mean(rows, whole, controls, self.stream, stratified=stratified)


@record
class Plan(ABC):
    """What a scheme tells its blocks."""

    allocation: Allocation

    @abstractmethod
    def entries(self, inner: InnerMeans, direct: Array, level: int) -> tuple[Array, list[Entry]]:
        """Return each scenario's plain loss, and what to record, given their `direct` losses.

        Every level records `Sketch.ESTIMATE`, and the last also `FEWER` and `CROSSED`.
        """

    @abstractmethod
    def cost(self, inner: InnerSampler, level: int) -> Cost:
        """Return the cost of one scenario's inner samples on that level."""

    @abstractmethod
    def calls(self, level: int) -> int:
        """Return about how many times a batch of scenarios on that level asks for means."""


class Scheme(ABC):
    """Chooses a `Plan`, and changes it between rounds."""

    name: ClassVar[str]
    additive: ClassVar[bool] = False
    """Whether it reduces bias by adding a level, so that the others stay of use."""
    allocation: Allocation
    plan: Plan
    bias_ratio: BiasRatio
    levels = range(1)
    """The independent sets of scenarios whose sketches add up to the estimate."""
    independent = True
    fixed_scenarios: int | None = None

    @abstractmethod
    def prepare(
        self, problem: NestedProblem, inner: InnerSampler, setup: Setup, allowance: float
    ) -> Rounds[float]:
        """Set an `allocation` good enough for a pilot, and return the inner samples that took."""

    @abstractmethod
    def calibrate(self, goal: Goal, inner: InnerSampler, pilot: "Pilot", budget: float) -> None:
        """Set the `plan` from the pilot, for a budget of so many inner samples."""

    @abstractmethod
    def reduce_bias(self, excess: float) -> bool:
        """Aim at a bias so many times smaller, or return False if nothing can be done."""

    def reconsider(self, statistics: Sequence[LevelStatistics]) -> bool:
        """Change the plan after a round if another would cost less, and return whether it did."""
        return False

    @abstractmethod
    def report(self, statistics: Sequence[LevelStatistics]) -> dict[str, Any]:
        """Return the fields that it adds to a result's `method`."""
