"""The coordinates of a group's table."""

from typing import Literal, NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import log_of
from engine.market.factors import Factor
from engine.market.ranges import Range

_EVEN_DEVIATIONS, _EVEN_STUDENT_DEVIATIONS = 2, 4
"""A fat-tailed axis has even nodes within so many deviations. Both are heuristic."""


class Axis(NamedTuple):
    """A variable of one asset, mapped to coordinates from 0 at `low` to 1 at `high`."""

    kind: Literal["price", "volatility", "volatility_scale", "average"]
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
    degrees_of_freedom: float | None = None

    @classmethod
    def of(cls, factor: Factor, found: Range, smoothness: float) -> "Axis":
        """Return the axis that covers a factor's range."""
        assert factor.kind != "volatility_shift"
        assert factor.kind != "rate"
        even = _EVEN_STUDENT_DEVIATIONS if found.degrees_of_freedom else _EVEN_DEVIATIONS
        warp = even * found.deviation if found.fat_tailed else None
        return cls(
            factor.kind, factor.asset, *found[:4], smoothness, warp, found.degrees_of_freedom
        )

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
