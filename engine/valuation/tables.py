"""Tables of closed-form values, so that a scenario's cost does not grow with the positions."""

import math
from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels import splines
from engine.core.kernels.elementary import flat
from engine.pricers.closed_forms import formula_for
from engine.valuation.exact import ExactBook
from engine.valuation.groups import Group, Nodes

_MOST_NODES = {1: 1025, 2: 16_000, 3: 16_000}
_SLOW = 1e-6
_CAUTION = 8
"""Halving the spacing cuts a cubic spline's error about 16 times; we count on half of that."""


def resolving_nodes(group: Group, spacing: float) -> list[int]:
    """For each axis, an odd count of nodes that are `spacing` of its smoothness apart."""
    counts = (axis.length / (spacing * axis.smoothness) for axis in group.axes)
    least = (7 if axis.kind == "average" else 9 for axis in group.axes)
    return [
        max(2 * math.ceil(min(n, 1e6) / 2) + 1, floor)
        for n, floor in zip(counts, least, strict=True)
    ]


def capped(nodes: Sequence[int], most: float, most_each: int = 513) -> list[int]:
    """Odd node counts, with the largest cut until their product is at most `most`."""
    counts = [min(count, most_each) for count in nodes]
    while math.prod(counts) > most and max(counts) > 5:
        largest = counts.index(max(counts))
        counts[largest] -= 2 * max(counts[largest] // 20, 1)
    return counts


def likelihood(group: Group, nodes: Sequence[int], *, flat_within: float = 0.0) -> Array:
    """Roughly how likely each node is, beside the centre."""
    grid = zip(group.axes, group.grid(nodes), strict=True)
    squares = sum((axis.deviations(points) ** 2 for axis, points in grid), np.zeros(1))
    weights: Array = np.exp(-np.maximum(squares - max(squares.min(), flat_within**2), 0) / 2)
    return weights


def tabulation_seconds(group: Group) -> float:
    formulas = (formula_for(group.market, holding.claim) for holding in group.holdings)
    each = sum(formula.seconds for formula in formulas if formula)
    return 1e-3 + 1e-5 * len(group.holdings) + each * 40.0**group.dimensions


def tabulate(group: Group, tolerance: float) -> tuple[Array | None, float]:
    """A table, or None if none is good enough; and a bound on its error.

    `tolerance` is a share of the group's typical move. The error is measured off the grid: at
    the nodes that a spline through every other node leaves out. Where the formula is too slow to
    do without a table, a poor one is kept. Its error is then a second layer rather than a bound,
    so that a measure is charged only for the error in the scenarios that it depends on.
    """
    book = ExactBook(group.market, group.holdings, group.horizon)
    needed = book.seconds >= _SLOW * len(group.holdings)
    wanted, most = resolving_nodes(group, 0.2), _MOST_NODES[group.dimensions]
    best: tuple[Array | None, float] = None, 0.0
    while (nodes := capped(wanted, most, 1025)) == wanted or needed:
        states = Nodes(group, [flat(points, tuple(nodes)) for points in group.grid(nodes)])
        values = book.total(states, math.prod(nodes)).reshape(nodes)
        weights = likelihood(group, nodes)
        centre = np.average(values, weights=weights)
        move = math.sqrt(np.average((values - centre) ** 2, weights=weights))
        misses = [splines.from_alternate_nodes(values, axis) - values for axis in range(len(nodes))]
        weights = likelihood(group, nodes, flat_within=5.0)
        errors = [float((weights * np.abs(miss)).max()) / _CAUTION for miss in misses]
        allowed = tolerance * move + 1e-13 * float((weights * np.abs(values)).max())
        if sum(errors) <= 30 * allowed:
            best = splines.through(values[np.newaxis], group.dimensions), sum(errors)
        elif needed:
            best = splines.through(np.array([values, values + sum(misses)]), group.dimensions), 0.0
        if sum(errors) <= allowed or nodes != wanted:
            break
        pairs = zip(nodes, errors, strict=True)
        wanted = [
            2 * count - 1 if error > allowed / len(nodes) else count for count, error in pairs
        ]
    return best
