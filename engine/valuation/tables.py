"""Tables of a group's value, so that a scenario's cost does not grow with the positions."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter

from engine.book.holdings import Holding
from engine.core.arrays import Array, Indices, Mask
from engine.core.kernels import splines
from engine.core.kernels.elementary import flat
from engine.instruments.terminal import Terminal
from engine.market.market import Market
from engine.market.scenarios.scenario_model import FactorRanges
from engine.market.state import MarketState
from engine.pricers.closed_forms import LINEAR, formula_for
from engine.valuation.exact import ExactBook, formula_of
from engine.valuation.groups import Group, Nodes, grouped

HALVING_GAIN = 8
"""Halving the spacing cuts a cubic spline's error about 16 times; we count on half of that."""
PRECISION_STEP = 30
"""A table within this factor of its tolerance is kept, and the next attempt is so much tighter."""
SPACING, _LEAST_NODES = (
    0.2,
    {"price": 9, "volatility": 9, "volatility_scale": 5, "short_rate": 5, "average": 7},
)
"""A table's first node spacing, over an axis's smoothness, and the fewest nodes on an axis."""
_WIDE_SPACING = 0.3
"""The first spacing in several dimensions."""
_MOST_NODES, _MOST_ON_AN_AXIS, _MOST_FITTED_ON_AN_AXIS = {1: 1025, 2: 16_000, 3: 16_000}, 1025, 513
_BOOK_NODES = 2**22
_WORTH_A_TABLE = 2.5e-8
"""The cost of a group's closed forms in one scenario, above which a look-up is quicker."""
_SLOW = 1e-6
"""A formula that costs more seconds than this cannot do without a table."""
_RESOLVED_SPACING = 0.7
"""Nodes this close, over an axis's smoothness, are where a spline's error is of fourth order."""
_MEAN_TOLERANCE = 20
"""A table that carries its errors as a layer may have so many tolerances of them, as a root mean
square. They are then averaged over a measure's scenarios, and not taken at their worst."""
FULL_WEIGHT = 5.0
"""A table's error counts in full within so many deviations, and beyond by how likely it is."""


class Lookup:
    """A group's tables, shape (layers, coefficients...), at some scenarios."""

    def __init__(self, group: Group, tables: Array, state: MarketState, lanes: int) -> None:
        self._group, self._tables, self._state, self._lanes = group, tables, state, lanes

    @cached_property
    def _place(self) -> tuple[Array, Array]:
        points, alive = self._group.coordinates(self._state, self._lanes)
        return points, self._converted(alive)

    def _converted(self, factors: Array) -> Array:
        market = self._group.market
        return (
            factors
            if market.currency == market.home
            else factors * self._state.fx_growth(market.currency)
        )

    @property
    def outside(self) -> Mask:
        """Which scenarios lie beyond the table's range."""
        return np.asarray((np.abs(self._place[0] - 0.5) > 0.5).any(axis=0))

    def add(self, layers: Indices, out: Array, *, extrapolate: bool = True) -> None:
        """Add the values to `out`, with its lanes split evenly among these layers."""
        group, tables, slope = self._group, self._tables, float(extrapolate)
        if group.dimensions == len(layers) == 1 and not group.axes[0].warp:
            # The commonest case is spared the passes that make coordinates.
            axis, alive = group.axes[0], self._converted(group.alive(self._state, self._lanes))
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
        counts.append(max(wanted, _LEAST_NODES[axis.kind]))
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
    if freedom := group.axes[0].degrees_of_freedom:
        squares = freedom * np.log1p(squares / (freedom - 2))  # As rare as so many normal ones.
    return np.asarray(np.exp(-np.maximum(squares - max(squares.min(), flat_within**2), 0) / 2))


def formula_seconds(group: Group) -> float:
    """Return the cost of a group's closed forms in one scenario."""
    formulas = (formula_for(group.market, holding.claim) for holding in group.holdings)
    return sum(formula.cost_seconds for formula in formulas if formula)


def _brought_forward(market: Market, holding: Holding) -> Holding:
    """Return a linear claim as the shares and cash that it is worth at the horizon."""
    claim, horizon = holding.claim, holding.horizon
    assert isinstance(claim, Terminal)
    shares = claim.shares * math.exp(market.carry(claim.assets[0], horizon, claim.maturity))
    cash = claim.cash - shares * market.escrow(claim.assets[0], horizon, claim.maturity)
    weight = holding.weight * market.in_currency(holding.currency).discount.factor(
        horizon, claim.maturity
    )
    now = Terminal(claim.assets, horizon, None, shares=shares, cash=cash)
    return holding._replace(claim=now, weight=weight)


def worth_tabulating(
    ranges: FactorRanges, exact: Sequence[Holding], reach: float
) -> tuple[list[Group], list[Holding]]:
    """Return the groups that a table would value more quickly, and the other holdings."""
    live, rest, worthwhile = [], [], []
    for holding in exact:
        if holding.claim.maturity <= ranges.end:
            rest.append(holding)
        elif formula_of(ranges.market, holding) is LINEAR:
            still = not ranges.market.moving_curves
            rest.append(_brought_forward(ranges.market, holding) if still else holding)
        else:
            live.append(holding)
    groups, stateless = grouped(ranges, live, reach)
    for group in groups:
        if formula_seconds(group) > _WORTH_A_TABLE:
            worthwhile.append(group)
        else:
            rest += group.holdings
    return worthwhile, rest + stateless


def tabulation_seconds(group: Group) -> float:
    return 4e-4 + 1e-5 * len(group.holdings) + formula_seconds(group) * 40.0**group.dimensions


def interpolation_errors(group: Group, values: Array) -> list[Array]:
    """Return, for each axis, about what a spline through `values` gets wrong near each node.

    It is measured off the grid: at the nodes that a spline through every other node leaves out.
    """
    errors = []
    for place, (axis, nodes) in enumerate(zip(group.axes, values.shape, strict=True)):
        even = np.array([axis.length / (nodes - 1)])
        spacing = np.gradient(axis.values(splines.even(nodes))) if axis.warp else even
        gain = np.where(spacing <= _RESOLVED_SPACING * axis.smoothness, HALVING_GAIN, 1)
        change = splines.from_alternate_nodes(values, place) - values
        errors.append(change / gain.reshape(-1, *[1] * (values.ndim - place - 1)))
    return errors


def tabulate(group: Group, tolerance: float, groups: int = 1) -> tuple[Array | None, float]:
    """Return a table of closed forms, or None if none is good enough; and a bound on its error.

    `tolerance` is a share of the group's typical move. Where it would be costly to meet that
    everywhere, the table has a second layer, which bounds its error place by place. A measure is
    then charged only for the error in the scenarios that it depends on. The book's
    `groups` share a limit on nodes.
    """
    book = ExactBook(group.market, group.holdings, group.horizon)
    needed = book.cost_seconds >= _SLOW * sum(holding.claim.count for holding in group.holdings)
    layered = needed or group.dimensions > 1 or group.axes[0].warp is not None
    spacing = _WIDE_SPACING if group.dimensions > 1 else SPACING
    wanted, most = (
        tuple(resolving_nodes(group, spacing)),
        min(_MOST_NODES[group.dimensions], _BOOK_NODES / groups),
    )
    best: tuple[Array | None, float] = None, 0.0
    while (nodes := capped(wanted, most, _MOST_ON_AN_AXIS)) == wanted or needed:
        states = Nodes(group, [flat(points, nodes) for points in group.grid(nodes)])
        own_errors = np.zeros(nodes)
        values = book.total(states, own_errors.size, own_errors.reshape(-1)).reshape(nodes)
        likely, near = likelihood(group, nodes), likelihood(group, nodes, flat_within=FULL_WEIGHT)
        move = _root_mean_square(values - np.vdot(values, likely) / likely.sum(), likely)
        allowed = tolerance * move + 1e-13 * float((near * np.abs(values)).max())
        misses = np.abs(interpolation_errors(group, values))
        if layered:
            errors = [_root_mean_square(miss, likely) / _MEAN_TOLERANCE for miss in misses]
        else:
            errors = [float((near * miss).max()) for miss in misses]
        if needed or sum(errors) <= PRECISION_STEP * allowed:
            table = splines.through(values, group.dimensions)
            if layered:
                # B-splines are positive, so coefficients that bound the misses give a bound.
                envelope = np.pad(
                    maximum_filter(misses.sum(axis=0) + own_errors, 3), 1, mode="edge"
                )
                best = np.array([table, envelope]), 0.0
            else:
                best = table[np.newaxis], sum(errors) + float((near * own_errors).max())
        if sum(errors) <= allowed or nodes != wanted:
            break
        pairs = zip(nodes, errors, strict=True)
        wanted = tuple(2 * n - 1 if error > allowed / len(nodes) else n for n, error in pairs)
    return best


def _root_mean_square(values: Array, weights: Array) -> float:
    return math.sqrt(np.vdot(values * values, weights) / weights.sum())
