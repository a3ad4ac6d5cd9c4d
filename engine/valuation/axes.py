"""The coordinates of a group's table."""

from typing import Literal, NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import log_of


class Axis(NamedTuple):
    """A variable of one asset, mapped to coordinates from 0 at `low` to 1 at `high`."""

    kind: Literal["price", "volatility", "average"]
    asset: int
    low: float
    high: float
    centre: float
    deviation: float
    """Roughly the variable's standard deviation in real-world scenarios."""
    smoothness: float
    """The shortest distance over which the value can change its shape."""
    warp: float | None = None
    """For a fat-tailed variable, nodes are even within this of the centre, and thin out beyond."""

    def _straightened(self, values: Array) -> Array:
        if self.warp is None:
            return values
        ratio = (values - self.centre) / self.warp
        return self.warp * np.copysign(log_of(np.abs(ratio) + np.sqrt(ratio * ratio + 1)), ratio)

    @property
    def _ends(self) -> list[float]:
        return list(self._straightened(np.array([self.low, self.high])).tolist())

    @property
    def length(self) -> float:
        """Its length, were the nodes spaced everywhere as they are at the centre."""
        first, last = self._ends
        return last - first

    def coordinates(self, values: Array) -> Array:
        first, last = self._ends
        shifted = self._straightened(values) - first
        shifted *= 1 / (last - first)
        return shifted

    def values(self, coordinates: Array) -> Array:
        straight = self._ends[0] + coordinates * self.length
        return self.centre + self.warp * np.sinh(straight / self.warp) if self.warp else straight

    def deviations(self, coordinates: Array) -> Array:
        """Return how many deviations from the centre these coordinates are."""
        return (self.values(coordinates) - self.centre) / self.deviation
