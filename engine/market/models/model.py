"""What every model provides."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from engine.core.arrays import Array
from engine.schema.fields import Terms


class Track(NamedTuple):
    """One asset along many paths. Dates come first; the other axes broadcast."""

    log_growth: Array
    """Of the price since the start, at each date."""
    variance: Array
    """The instantaneous variance at each date."""
    step_variance: Array
    """The variance accumulated over each step."""
    step_leverage: Array
    """For each step, how much more it would be for each unit that the log price ran higher."""


class Model(Terms):
    stochastic_variance: ClassVar[bool]
    """If so, the variance is part of the state and has a Brownian motion of its own."""

    @property
    @abstractmethod
    def variance_today(self) -> float: ...

    @property
    @abstractmethod
    def longest_step(self) -> float:
        """In years; infinite if steps of any length are exact."""

    @abstractmethod
    def total_variance(self, years: float) -> float:
        """The expected variance of the log price over that time."""

    @abstractmethod
    def volatility_range(self, years: float, deviations: float) -> tuple[float, float]:
        """Where the volatility may be after that time, to so many standard deviations."""

    @abstractmethod
    def evolve(
        self, times: Array, carry: Array, motions: Sequence[Array], variance: Array
    ) -> Track:
        """Simulate from `variance` at the first of `times`.

        `carry` is the log of the expected growth up to each time. `motions` holds the price's
        Brownian motion and then any of the model's own, each of shape (times, ..., lanes), with
        as many axes after the first as `variance` has.
        """
