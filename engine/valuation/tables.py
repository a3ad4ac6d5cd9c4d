"""Tables of a group's value, so that a scenario's cost does not grow with the positions."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels import splines
from engine.core.kernels.elementary import flat
from engine.market.state import MarketState
from engine.pricers.closed_forms import formula_for
from engine.valuation.exact import ExactBook
from engine.valuation.groups import Group, Nodes

HALVING_GAIN = 8
"""Halving the spacing cuts a cubic spline's error about 16 times; we count on half of that."""
PRECISION_STEP = 30
"""A table within this factor of its tolerance is kept, and the next attempt is so much tighter."""
_SPACING, _LEAST_NODES, _LEAST_AVERAGE_NODES = 0.2, 9, 7
"""A table's first node spacing, over an axis's smoothness, and the fewest nodes on an axis."""
_MOST_NODES, _MOST_ON_AN_AXIS, _MOST_FITTED_ON_AN_AXIS = {1: 1025, 2: 16_000, 3: 16_000}, 1025, 513
_SLOW = 1e-6
"""A formula that costs more seconds than this cannot do without a table."""
_FULL_WEIGHT = 5.0
"""A table's error counts in full within so many deviations, and beyond by how likely it is."""


class Lookup:
    """A group's tables, shape (layers, coefficients...), at some scenarios."""

    def __init__(self, group: Group, tables: Array, state: MarketState, lanes: int) -> None:
        self._group, self._tables, self._state, self._lanes = group, tables, state, lanes

    @cached_property
    def _place(self) -> tuple[Array, Array]:
        return self._group.coordinates(self._state, self._lanes)

    def add(self, layers: Indices, out: Array, *, extrapolate: bool = True) -> None:
        """Add the values to `out`, with its lanes split evenly among these layers."""
        group, tables, slope = self._group, self._tables, float(extrapolate)
        if group.dimensions == len(layers) == 1 and not group.axes[0].warp:
            # The commonest case is spared the passes that make coordinates.
            axis, alive = group.axes[0], group.alive(self._state, self._lanes)
            points = flat(self._state.log_spot(axis.asset), out.shape)
            splines.add_curve(tables[layers[0]], (axis.low, axis.high), points, alive, slope, out)
        else:
            sizes = np.array(tables.shape[1:], dtype=np.intp)
            splines.add_lookups(tables.reshape(-1), sizes, layers, *self._place, slope, out)


def resolving_nodes(group: Group, spacing: float) -> list[int]:
    """Return, for each axis, an odd count of nodes that are `spacing` of its smoothness apart."""
    counts = []
    for axis in group.axes:
        wanted = 2 * math.ceil(min(axis.length / (spacing * axis.smoothness), 1e6) / 2) + 1
        counts.append(max(wanted, _LEAST_AVERAGE_NODES if axis.kind == "average" else _LEAST_NODES))
    return counts


def capped(
    nodes: Sequence[int], most: float, each: int = _MOST_FITTED_ON_AN_AXIS
) -> tuple[int, ...]:
    """Return odd node counts, the largest cut by tenths until their product is within `most`."""
    counts = [min(count, each) for count in nodes]
    while math.prod(counts) > most and max(counts) > 5:
        largest = counts.index(max(counts))
        counts[largest] -= 2 * max(counts[largest] // 20, 1)
    return tuple(counts)


def likelihood(group: Group, nodes: Sequence[int], *, flat_within: float = 0.0) -> Array:
    """Return roughly how likely each node is, beside the centre."""
    grid = zip(group.axes, group.grid(nodes), strict=True)
    squares = sum((axis.deviations(points) ** 2 for axis, points in grid), np.zeros(1))
    return np.asarray(np.exp(-np.maximum(squares - max(squares.min(), flat_within**2), 0) / 2))


def formula_seconds(group: Group) -> float:
    """Return the cost of a group's closed forms in one scenario."""
    formulas = (formula_for(group.market, holding.claim) for holding in group.holdings)
    return sum(formula.cost_seconds for formula in formulas if formula)


def tabulation_seconds(group: Group) -> float:
    return 1e-3 + 1e-5 * len(group.holdings) + formula_seconds(group) * 40.0**group.dimensions


def tabulate(group: Group, tolerance: float) -> tuple[Array | None, float]:
    """Return a table of closed forms, or None if none is good enough; and a bound on its error.

    `tolerance` is a share of the group's typical move. The error is measured off the grid: at
    the nodes that a spline through every other node leaves out. Where the formula is too slow to
    do without a table, a poor one is kept. Its error is then a second layer rather than a bound,
    so that a measure is charged only for the error in the scenarios that it depends on.
    """
    book = ExactBook(group.market, group.holdings, group.horizon)
    needed = book.cost_seconds >= _SLOW * len(group.holdings)
    wanted, most = tuple(resolving_nodes(group, _SPACING)), _MOST_NODES[group.dimensions]
    best: tuple[Array | None, float] = None, 0.0
    while (nodes := capped(wanted, most, _MOST_ON_AN_AXIS)) == wanted or needed:
        states = Nodes(group, [flat(points, nodes) for points in group.grid(nodes)])
        values = book.total(states, math.prod(nodes)).reshape(nodes)
        weights = likelihood(group, nodes)
        centre = np.average(values, weights=weights)
        move = math.sqrt(np.average((values - centre) ** 2, weights=weights))
        misses = [splines.from_alternate_nodes(values, axis) - values for axis in range(len(nodes))]
        weights = likelihood(group, nodes, flat_within=_FULL_WEIGHT)
        errors = [float((weights * np.abs(miss)).max()) / HALVING_GAIN for miss in misses]
        allowed = tolerance * move + 1e-13 * float((weights * np.abs(values)).max())
        if sum(errors) <= PRECISION_STEP * allowed:
            best = splines.through(values[np.newaxis], group.dimensions), sum(errors)
        elif needed:
            best = splines.through(np.array([values, values + sum(misses)]), group.dimensions), 0.0
        if sum(errors) <= allowed or nodes != wanted:
            break
        pairs = zip(nodes, errors, strict=True)
        wanted = tuple(2 * n - 1 if error > allowed / len(nodes) else n for n, error in pairs)
    return best
