"""Reads a put's value off its grids: in the markets that were solved, or between volatilities."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.core.arrays import Array, Indices
from engine.core.kernels.compile import inline, kernel
from engine.core.kernels.elementary import flat, log, normal_cdf
from engine.pricers.exercise.grid import Solution
from engine.pricers.exercise.grid_scheme import LANES_AT_ONCE
from engine.pricers.priced import Priced

_LANES_BELOW, _LANE_STEP, _EVEN_WITHIN = 7, 0.18, 0.8
"""The logs of the volatilities that are solved for go as the hyperbolic sine of the lane. At the
centre they are 16% apart."""
LOWEST_SHARE, HIGHEST_SHARE = 1 / 3.65, 4.9
"""The volatilities that one `PremiumTable` serves, as shares of its centre."""
_KINK_FACTOR = 2  # Next to the exercise boundary, a cubic may be off by twice its last term.
_Weights = tuple[float, float, float, float]


@kernel
def _cells(nodes: Array, points: Array) -> NDArray[np.uint32]:
    """Return each point's cell, by a bisection in which no point waits on its last comparison."""
    found, span = np.zeros(len(points), np.uint32), len(nodes) - 1
    while span > 1:
        half = np.uint32(span // 2)
        for i in range(len(points)):
            found[i] += half * np.uint32(nodes[found[i] + half] <= points[i])
        span -= span // 2
    return found


@inline
def _stencil(nodes: Array, cell: int, point: float) -> tuple[int, _Weights]:
    """Return the first of four nodes and their weights.

    That is a cubic between inner nodes, a line below them and a constant above.
    """
    x = min(point, nodes[-1])
    if cell == 0:
        share = (x - nodes[0]) / (nodes[1] - nodes[0])
        return 0, (1 - share, share, 0.0, 0.0)
    first = min(cell - 1, len(nodes) - 4)
    a, b, c, d = x - nodes[first], x - nodes[first + 1], x - nodes[first + 2], x - nodes[first + 3]
    ab, ac = nodes[first + 1] - nodes[first], nodes[first + 2] - nodes[first]
    ad, bc = nodes[first + 3] - nodes[first], nodes[first + 2] - nodes[first + 1]
    bd, cd = nodes[first + 3] - nodes[first + 1], nodes[first + 3] - nodes[first + 2]
    lowest = -b * c * d / (ab * ac * ad)
    second = a * c * d / (ab * bc * bd)
    highest = a * b * c / (ad * bd * cd)
    return first, (lowest, second, 1 - lowest - second - highest, highest)


@inline
def _in_lane(values: NDArray[Any], first: int, weights: _Weights, lane: int) -> float:
    total: float = weights[0] * values[first, lane] + weights[1] * values[first + 1, lane]
    total += weights[2] * values[first + 2, lane] + weights[3] * values[first + 3, lane]
    return total


@kernel
def _read_lanes(
    nodes: Array, tables: tuple[Array, Array, Array], points: Array, lanes: Indices
) -> Array:
    """Return the values, changes and scatter at the points, each in its own lane of the tables."""
    (fine, coarse, scatter), coarse_nodes = tables, nodes[::2].copy()
    out = np.empty((3, len(points)))
    for i, cell in enumerate(_cells(nodes, points)):
        first, weights = _stencil(nodes, int(cell), points[i])
        out[0, i] = _in_lane(fine, first, weights, lanes[i])
        first, weights = _stencil(coarse_nodes, int(cell) // 2, points[i])
        out[1, i] = out[0, i] - _in_lane(coarse, first, weights, lanes[i])
        out[2, i] = scatter[int(cell) * len(scatter) // len(nodes), lanes[i]]
    return out


def read_lanes(solution: Solution, kept: int, forwards: Array, lanes: Indices) -> Priced:
    """Return the undiscounted values at one of the kept times, each forward in its own lane."""
    tables = solution.fine.values[kept], solution.coarse.values[kept], solution.scatter[kept]
    values, changes, scatter = _read_lanes(solution.fine.forwards, tables, flat(forwards), lanes)
    return Priced(values, changes=changes, scatter=scatter)


@inline
def _black_put(forward: float, log_forward: float, deviation: float) -> float:
    centre = log_forward / deviation
    return normal_cdf(deviation / 2 - centre) - forward * normal_cdf(-deviation / 2 - centre)


@kernel
def black_puts(forwards: Array, deviations: Array) -> Array:
    """Return the undiscounted values of European puts with a strike of 1."""
    out = np.empty(len(forwards))
    for i in range(len(out)):
        out[i] = log(max(forwards[i], 1e-300))
    for i in range(len(out)):
        out[i] = _black_put(forwards[i], out[i], max(deviations[i], 1e-100))
    return out


@kernel
def _premiums(forwards: Array, values: Array, deviations: Array) -> NDArray[np.float32]:
    """Return a grid's values less the European's, which are so small that singles serve."""
    out = np.empty(values.shape, np.float32)
    for i in range(len(forwards)):
        forward, log_forward = forwards[i], math.log(forwards[i])
        for lane in range(len(deviations)):
            out[i, lane] = values[i, lane] - _black_put(forward, log_forward, deviations[lane])
    return out


@kernel
def _read_between_lanes(
    nodes: Array,
    tables: tuple[NDArray[np.float32], NDArray[np.float32], Array],
    points: Array,
    places: Array,
) -> Array:
    """Return what `_read_lanes` does, by a cubic through the four lanes nearest to each place."""
    (fine, coarse, scatter), coarse_nodes = tables, nodes[::2].copy()
    out = np.empty((3, len(points)))
    for i, cell in enumerate(_cells(nodes, points)):
        lane = min(max(int(places[i]) - 1, 0), fine.shape[1] - 4)
        t = places[i] - lane
        first, weights = _stencil(nodes, int(cell), points[i])
        value, last_term = _across_lanes(fine, first, weights, lane, t)
        first, weights = _stencil(coarse_nodes, int(cell) // 2, points[i])
        out[0, i] = value
        # The interpolation errs alike in similar options, so its last term must add up with sign.
        out[1, i] = value - _across_lanes(coarse, first, weights, lane, t)[0] + last_term
        nearby, below = scatter[int(cell) * len(scatter) // len(nodes)], lane + min(int(t), 2)
        out[2, i] = _KINK_FACTOR * abs(last_term) + max(nearby[below], nearby[below + 1])
    return out


@inline
def _across_lanes(
    values: NDArray[Any], first: int, weights: _Weights, lane: int, t: float
) -> tuple[float, float]:
    """Return the cubic through four lanes, `t` lanes past the first, and its last term.

    In Newton's form that term is the error of a quadratic, which is usually far above the cubic's.
    """
    a, b = _in_lane(values, first, weights, lane), _in_lane(values, first, weights, lane + 1)
    c, d = _in_lane(values, first, weights, lane + 2), _in_lane(values, first, weights, lane + 3)
    last_term = t * (t - 1) * (t - 2) / 6 * (d - 3 * c + 3 * b - a)
    return a + t * (b - a) + t * (t - 1) / 2 * (c - 2 * b + a) + last_term, last_term


class VolatilityLanes:
    """The volatilities to solve at, about a `centre`. Each refinement doubles their number."""

    def __init__(self, centre: float, refinements: int) -> None:
        density = 2 ** max(refinements, 0)
        self._centre, self._step = centre, _LANE_STEP / density
        self.central_lane = _LANES_BELOW * density
        steps = np.arange(LANES_AT_ONCE * density) - self.central_lane
        self.volatilities: Array = centre * np.exp(_EVEN_WITHIN * np.sinh(self._step * steps))

    def places(self, volatilities: Array) -> Array:
        """Return where volatilities within their range lie among them, counting from 0."""
        logs = np.log(volatilities * (1 / self._centre)) * (1 / _EVEN_WITHIN)
        return np.asarray(np.arcsinh(logs) * (1 / self._step) + self.central_lane)


class PremiumTable:
    """A put's undiscounted premium over the European, by forward and by volatility."""

    def __init__(self, solution: Solution, lanes: VolatilityLanes, years: float) -> None:
        self.lanes, self._nodes = lanes, solution.fine.forwards
        deviations = lanes.volatilities * math.sqrt(years)
        fine, coarse = (
            _premiums(grid.forwards, grid.values[0], deviations)
            for grid in (solution.fine, solution.coarse)
        )
        self._tables = fine, coarse, solution.scatter[0]

    def at(self, forwards: Array, volatilities: Array) -> Priced:
        """Return the premiums at volatilities within the range of its lanes."""
        places = self.lanes.places(volatilities)
        values, changes, scatter = _read_between_lanes(self._nodes, self._tables, forwards, places)
        return Priced(values, changes=changes, scatter=scatter)
