"""All that an estimator may know of what it estimates: a nested problem.

The loss in a scenario is the sum of a direct part, which costs no inner samples, and the mean of
inner samples. Some of the second can be moved into the first by fitting it, group by group.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.random import Stream
from engine.core.rounds import Payload, Rounds
from engine.market.directions import Directions
from engine.measures.goal import Goal
from engine.valuation.alias_table import Alias
from engine.valuation.group_sampler import GroupSampler
from engine.valuation.groups import Group


@dataclass(frozen=True)
class Precomputed:
    """What a problem works out once, before any scenario."""

    payload: Payload = field(default_factory=dict)
    bias: float = 0.0
    noise: float = 0.0
    """A bound on, and the standard error of, what it adds to every loss."""
    step_bias: float = 0.0
    """A further bound, that only shorter time steps reduce."""
    inner_samples: float = 0.0
    narrow_spreads: Array = field(default_factory=lambda: np.zeros((2, 0)))
    """The sizes and probabilities of jumps in the loss that scenarios may have missed."""


class InnerLosses(Protocol):
    """Inner samples in given scenarios, for the lanes `rows`, which may repeat."""

    def mean(
        self,
        rows: Indices,
        counts: Indices,
        controls: Indices,
        stream: Stream,
        *,
        even: bool = False,
    ) -> Array:
        """With `counts[i]` samples of unit i, under the controls `controls[i]`.

        If `even`, a scenario's samples may be stratified rather than independent.
        """

    def by_unit(self, units: Indices, controls: Indices, stream: Stream, count: int = 1) -> Array:
        """The mean of `count` samples of each of `units`: shape (units, scenarios)."""

    def subsampled(
        self, rows: Indices, count: int, controls: Indices, alias: Alias, stream: Stream
    ) -> Array:
        """With `count` draws of one random unit each."""


class InnerSampler(Protocol):
    """The part of the loss that is neither direct nor fitted, in units sampled independently."""

    @property
    def approximate(self) -> bool:
        """Whether its samples carry time-step error."""

    @property
    def sizes(self) -> Array:
        """A guess at each unit's noise that needs no sampling, or NaN."""

    def controls(self, wanted: int) -> Indices:
        """For each unit, the wanted controls that it allows, and those it cannot do without."""

    def seconds(self, controls: Indices) -> Array:
        """The counted work of one sample of each unit."""

    def inner_samples(self, controls: Indices) -> Array:
        """What one sample of each unit counts for in the budget."""

    def given(self, scenarios: Any, lanes: int, *, coarse: bool = False) -> InnerLosses: ...


class LossModel(Protocol):
    """A problem with its step size chosen and its fitted groups set apart."""

    @property
    def dimension(self) -> int: ...

    @property
    def factors(self) -> int:
        """How many leading normals decide most of a scenario."""

    @property
    def directions(self) -> Directions: ...

    @property
    def approximate(self) -> bool:
        """Whether anything in it carries time-step error."""

    @property
    def inner(self) -> InnerSampler | None: ...

    def seconds(self, setup: Payload) -> float:
        """The counted work of one scenario and its direct losses."""

    def scenarios(self, normals: Array, *, coarse: bool = False) -> Any: ...

    def direct(
        self, setup: Payload, scenarios: Any, lanes: int, layers: Sequence[str]
    ) -> list[Array]:
        """The direct losses through each named layer of the fit; `unfitted` leaves it out."""


class NestedProblem(Protocol):
    @property
    def goal(self) -> Goal: ...

    @property
    def rounding(self) -> float:
        """Losses closer than this are the same loss."""

    @property
    def groups(self) -> Sequence[Group]:
        """The parts of the loss that need inner samples and can be fitted."""

    def group_sampler(self, group: int, step_halvings: int) -> GroupSampler: ...

    def fitted_sampler(self, setup: Payload) -> InnerSampler:
        """Inner samples of the fitted groups together."""

    def baseline(self, precision: int, step_halvings: int) -> Rounds[Precomputed | None]:
        """More accurate with each step of `precision`. At 0 and 0 it is essential."""

    def model(self, setup: Payload) -> LossModel:
        """`setup` holds `step_halvings`, the `fitted` groups, and whether units are `independent`."""
