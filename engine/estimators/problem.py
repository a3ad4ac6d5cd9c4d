"""All that an estimator may know of what it estimates: a nested problem.

The loss in a scenario is the sum of a direct part, which costs no inner samples, and the mean of
inner samples. Some of the second can be moved into the first by fitting it, group by group.
"""

from collections.abc import Sequence
from dataclasses import field
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.codec import record
from engine.core.kernels.random import Stream
from engine.core.rounds import Rounds
from engine.market.directions import Directions
from engine.measures.goal import Goal
from engine.measures.loss_sketches import CommonErrors
from engine.valuation.alias_table import AliasTable
from engine.valuation.group_sampler import GroupSampler
from engine.valuation.groups import Group
from engine.valuation.tables import Table


class Layer(IntEnum):
    """The variants of a fitted surface, by their place along the first axis of its tables."""

    FIT = 0
    WITH_BIAS = 1
    """The fit plus its estimated bias, held flat outside its range."""
    DOUBLED_STEP = 2
    """The fit to the same paths with time steps twice as long."""
    PER_REPLICATE = 3
    """The first of the replicates' separate fits, each as noisy as a fit to its samples alone."""


@record
class ModelChoice:
    """The choices that decide which objects value a scenario. They are cached under it."""

    step_halvings: int = 0
    fitted: tuple[int, ...] = ()
    """The groups that are fitted, and so take no inner samples."""
    independent: bool = True
    """Whether each position's inner samples have paths of their own."""


@record
class Precomputed:
    """What a problem works out once, before any scenario."""

    tables: Sequence[Table | None] = ()
    """For each closed-form group, its table, or None if it is to be valued directly."""
    offset: float = 0.0
    """What today's value adds to every loss."""
    value: float = 0.0
    value_error: float = 0.0
    errors: CommonErrors = field(default_factory=CommonErrors)
    inner_samples: float = 0.0
    foreign_values: dict[int, float] = field(default_factory=dict)
    """By currency, the value today of the holdings that are sampled as gains in it."""
    refinements: int = 0
    """How many times more than at first the pricers were refined."""
    errors_today: Array = field(default_factory=lambda: np.zeros((3, 1)))
    """The pricers' errors in the `offset`: the three parts of their `BookErrors`."""

    @property
    def has_misses(self) -> bool:
        """Whether some table's error is known place by place."""
        return any(table and table.misses is not None for table in self.tables)


@record
class Fit:
    """The surfaces of the fitted groups."""

    tables: list[Array]
    """For each group, spline coefficients of shape (layers, coefficients...)."""
    centres: dict[int, Array]
    """By currency and layer, the groups' value today, accrued to the horizon."""
    smoothed: bool
    """Whether the surfaces are local averages, whose bias may be too large for first order."""


@record
class Setup:
    """All that a block needs, beside the request, to turn a scenario into a direct loss."""

    choice: ModelChoice
    precomputed: Precomputed
    fit: Fit | None = None


class DirectLosses(NamedTuple):
    """Scenarios' direct losses, with bounds on what the closed forms get wrong in each."""

    by_layer: list[Array]
    table_errors: Array | None = None
    pricer_errors: Array | None = None


class InnerLosses(Protocol):
    """Inner samples of the loss in given scenarios. `rows` index them, and may repeat."""

    def mean(
        self, rows: Indices, counts: Indices, controls: Indices, stream: Stream, *, stratified: bool
    ) -> Array:
        """Return each row's mean loss, from `counts[i]` samples of unit i under `controls[i]`."""

    def by_unit(self, units: Indices, controls: Indices, stream: Stream, count: int = 1) -> Array:
        """Return the mean of `count` samples of each of `units`, shape (units, scenarios)."""

    def subsampled(
        self, rows: Indices, count: int, controls: Indices, alias: AliasTable, stream: Stream
    ) -> Array:
        """Return each row's mean loss, from `count` draws of one random unit each."""


class InnerSampler(Protocol):
    """The part of the loss that is neither direct nor fitted.

    It is a sum of units, which are sampled independently. A unit is one position or, where paths
    are shared, all the positions that follow the same paths.
    """

    sizes: Array
    """A guess at each unit's noise that needs no sampling, or NaN."""

    def controls(self, wanted: int) -> Indices:
        """Return the wanted variance reductions that each unit allows, and any that it needs."""

    def cost_seconds(self, controls: Indices) -> Array:
        """Return the cost of one sample of each unit."""

    def call_seconds(self, controls: Indices) -> Array:
        """Return what it costs to sample each unit at all, however few the samples."""

    def inner_samples(self, controls: Indices) -> Array:
        """Return what one sample of each unit counts for in the budget."""

    def given(self, scenarios: Any, lanes: int, *, doubled_step: bool = False) -> InnerLosses: ...


class LossModel(Protocol):
    """A problem under one `Setup`: from normals to scenarios, and from those to losses."""

    dimension: int
    factors: int
    """How many leading normals decide most of a scenario."""
    approximate: bool
    """Whether anything in it carries time-step error."""

    @property
    def directions(self) -> Directions: ...

    @property
    def inner(self) -> InnerSampler | None: ...

    @property
    def cost_seconds(self) -> float:
        """The cost of one scenario and its direct loss."""

    @property
    def call_seconds(self) -> float:
        """What the direct losses of a batch cost, however few its scenarios."""

    def scenarios(self, normals: Array, *, doubled_step: bool = False) -> Any:
        """Return one scenario for each lane of `normals`, shape (dimension, lanes)."""

    def direct(self, scenarios: Any, lanes: int, layers: Sequence[Layer]) -> list[Array]:
        """Return the scenarios' direct losses through each of these layers of the fit."""

    def direct_with_errors(
        self, scenarios: Any, lanes: int, layers: Sequence[Layer]
    ) -> DirectLosses: ...


class NestedProblem(Protocol):
    """A loss whose measures are to be estimated."""

    @property
    def goal(self) -> Goal: ...

    @property
    def rounding(self) -> float:
        """Losses closer than this are the same loss."""

    @property
    def groups(self) -> Sequence[Group]:
        """The parts of the loss that need inner samples and can be fitted."""

    def group_sampler(self, group: int, step_halvings: int) -> GroupSampler: ...

    def inner_sampler(self, choice: ModelChoice) -> InnerSampler | None:
        """Return the sampler of whatever is simulated and not fitted, if anything is."""

    def fitted_sampler(self, choice: ModelChoice) -> InnerSampler:
        """Return a sampler of the fitted groups together."""

    def can_refine(self, refinements: int) -> bool:
        """Return whether its pricers can be made so many steps more accurate than at first."""

    def precompute(
        self, level: int, step_halvings: int, refinements: int
    ) -> Rounds[Precomputed | None]:
        """Work out today's value and tables, better at each `precision`; None if time ran out."""

    def model(self, setup: Setup) -> LossModel: ...
