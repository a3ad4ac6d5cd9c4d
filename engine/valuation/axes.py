"""The coordinates of a group's table."""

import math
from typing import Literal, NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import flat, log
from engine.market.factors import Factor
from engine.market.ranges import Range

_EVEN_DEVIATIONS, _EVEN_STUDENT_DEVIATIONS = 2, 4
"""A fat-tailed axis has even nodes within so many deviations. Both are heuristic."""


_EVEN_IN_A_CUBE = 3


@kernel
def _straighten(values: Array, terms: tuple[float, float, float, float], out: Array) -> None:
    """Fill `out` with coordinates that go as the inverse hyperbolic sine of the values."""
    centre, warp, first, last = terms
    for i in range(len(out)):
        ratio = (values[i] - centre) * (1 / warp)
        straight = math.copysign(warp * log(abs(ratio) + math.sqrt(ratio * ratio + 1)), ratio)
        out[i] = (straight - first) * (1 / (last - first))


class Axis(NamedTuple):
    """A variable of one asset, mapped to coordinates from 0 at `low` to 1 at `high`."""

    kind: Literal["price", "volatility", "volatility_scale", "short_rate", "average"]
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

    @property
    def is_gentle(self) -> bool:
        """Whether values change so slowly along it that a few nodes will do."""
        return self.kind in ("volatility_scale", "short_rate")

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

    def thinned(self) -> "Axis":
        """Return it with fewer nodes far from the centre, where a cube has most of its volume."""
        return self._replace(warp=self.warp or _EVEN_IN_A_CUBE * self.deviation)

    @property
    def _ends(self) -> list[float]:
        if (warp := self.warp) is None:
            return [self.low, self.high]
        return [warp * math.asinh((end - self.centre) / warp) for end in (self.low, self.high)]

    @property
    def length(self) -> float:
        """Its length, were the nodes spaced everywhere as they are at the centre."""
        first, last = self._ends
        return last - first

    def coordinates(self, values: Array) -> Array:
        first, last = self._ends
        if self.warp is None:
            return (values - first) * (1 / (last - first))
        out = np.empty(values.shape)
        _straighten(flat(values), (self.centre, self.warp, first, last), out.reshape(-1))
        return out

    def values(self, coordinates: Array) -> Array:
        straight = self._ends[0] + coordinates * self.length
        return self.centre + self.warp * np.sinh(straight / self.warp) if self.warp else straight

    def deviations(self, coordinates: Array) -> Array:
        """Return how many deviations from the centre these coordinates are."""
        return (self.values(coordinates) - self.centre) / self.deviation
