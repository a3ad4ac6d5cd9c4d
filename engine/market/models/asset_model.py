"""What every model of one asset's price provides."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.schema.fields import Terms


class Track(NamedTuple):
    """One asset along many paths. Dates come first; the other axes broadcast."""

    log_growth: Array
    """The log of the price over that at the start, at each date."""
    variance: Array
    """The instantaneous variance at each date."""
    step_variance: Array
    """The variance accumulated over each step."""
    step_leverage: Array
    """How much more each step's variance would be, for each unit that the log price ran higher."""

    @classmethod
    def of_constant_variance(cls, times: Array, log_growth: Array, variance: Array) -> "Track":
        steps = times[1:] - times[:-1]
        by_date = np.broadcast_to(variance, (len(times), *variance.shape))
        return cls(log_growth, by_date, np.multiply.outer(steps, variance), 0 * steps)


class AssetModel(Terms):
    """The dynamics of a price. It never sees the price's level, so growth cannot depend on that."""

    lognormal: ClassVar[bool] = False
    """Whether the volatility is constant. Only then may a claim have its own volatility, or be
    valued by the fused kernels, Milstein's scheme, the grid or the mesh."""
    exact_steps: ClassVar[bool] = False
    """Whether a time step of any length has no error."""
    stochastic_variance: ClassVar[bool] = False
    """Whether the variance is part of the state, with a Brownian motion of its own."""

    @property
    @abstractmethod
    def variance_today(self) -> float: ...

    @property
    @abstractmethod
    def longest_step(self) -> float:
        """The longest time step in years, which is infinite if steps of any length are exact."""

    @abstractmethod
    def total_variance(self, years: float) -> float:
        """Return the expected variance of the log price over that time from today."""

    @abstractmethod
    def volatility_range(self, years: float, deviations: float) -> tuple[float, float]:
        """Return where the volatility may be after that time, to so many standard deviations."""

    @abstractmethod
    def evolve(
        self,
        times: Array,
        carry: Array,
        motions: Sequence[Array],
        variance: Array,
        scale: Array | None = None,
    ) -> Track:
        """Return the track that starts from `variance` at the first of `times`.

        `carry` is the log of the expected growth up to each time. `motions` holds the price's
        Brownian motion and then any of the model's own, each of shape (times, ..., lanes), with
        as many axes after the first as `variance` has. Any `scale`, (lanes,), multiplies those
        motions and leaves the drifts as they are.
        """
