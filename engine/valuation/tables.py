"""Tables of a group's value, so that a scenario's cost does not grow with the positions."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter

from engine.book.holdings import Holding
from engine.core.arrays import Array, Indices, Mask
from engine.core.codec import record
from engine.core.kernels import splines
from engine.core.kernels.elementary import flat
from engine.core.rounds import BLOCK_SECONDS, pack
from engine.instruments.exercisable import Unexercised
from engine.instruments.terminal import Terminal
from engine.market.market import Market
from engine.market.scenarios.scenario_model import FactorRanges
from engine.market.state import MarketState
from engine.pricers.closed_forms import LINEAR, formula_for
from engine.pricers.priced import USUAL_PRECISION, BookErrors, Precision
from engine.valuation.costs import Moves, closed_form_cost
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
_LEAST_UNEXERCISED = 4
"""Fewer Americans than this are not tabulated, so that exercise cancels their value exactly."""
_SLOW = 1e-6
"""A formula that costs more seconds than this cannot do without a table."""
_RESOLVED_SPACING = 0.7
"""Nodes this close, over an axis's smoothness, are where a spline's error is of fourth order."""
_MEAN_TOLERANCE = 20
"""A table that records its `misses` may have so many tolerances of them, as a root mean
square. They are then averaged over a measure's scenarios, and not taken at their worst."""
_PRICER_SHARE = 0.1 / _MEAN_TOLERANCE
"""A table may be off by this share of its pricers' own errors, beside its tolerance."""
_FAT_TAILED_NODE = 6
"""Fat tails reach so far that a node shares so many times less of its work with the others."""
_LONGEST_TABLE = 2 * BLOCK_SECONDS
"""A group whose table would cost more is cut into several."""
FULL_WEIGHT = 5.0
"""A table's error counts in full within so many deviations, and beyond by how likely it is."""


@record
class Table:
    """A group's closed forms as a spline. Each array has shape (layers, coefficients...)."""

    values: Array
    error: float = 0.0
    """A bound on the spline's error, unless there are `misses`."""
    misses: Array | None = None
    """A bound on that error place by place, where it would be costly to meet one everywhere. A
    measure is then charged only for the error in the scenarios that it depends on."""
    pricer_errors: Array | None = None
    """The three layers of `BookErrors`, on every other node, unless the formulas are exact."""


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

    def pricer_errors(self) -> BookErrors:
        """Return the errors, if the tables are a `Table`'s `pricer_errors`."""
        bounds, changes, squares = np.zeros((3, self._lanes))
        for layer, out in enumerate((bounds, changes, squares)):
            self.add(np.array([layer]), out, extrapolate=False)
        return BookErrors(bounds, changes, squares * self._converted(np.ones(1)))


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
    ranges: FactorRanges, exact: Sequence[Holding], reach: float, precision: Precision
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
        few = len(group.holdings) < _LEAST_UNEXERCISED
        if few and all(isinstance(holding.claim, Unexercised) for holding in group.holdings):
            rest += group.holdings
        elif formula_seconds(group) > _WORTH_A_TABLE:
            worthwhile += _in_pieces(ranges, group, precision)
        else:
            rest += group.holdings
    return worthwhile, rest + stateless


def _first_nodes(group: Group) -> tuple[int, ...]:
    return tuple(resolving_nodes(group, _WIDE_SPACING if group.dimensions > 1 else SPACING))


def _holdings_seconds(group: Group, precision: Precision) -> list[float]:
    """Return each holding's cost in a table, whose nodes are usually doubled about once."""
    nodes = math.prod(_first_nodes(group))
    nodes = min(nodes * (1 + 2**group.dimensions) / 2, 1.5 * _MOST_NODES[group.dimensions])
    sharing = _FAT_TAILED_NODE if group.axes[0].degrees_of_freedom else 1
    kinds = {axis.kind for axis in group.axes}
    moves = Moves(True, "volatility_scale" in kinds, "short_rate" in kinds)
    costs = (closed_form_cost(group.market, each, moves, precision) for each in group.holdings)
    formulas = (formula_of(group.market, each) for each in group.holdings)
    shares = (min(sharing * formula.table_share, 1.0) if formula else 1.0 for formula in formulas)
    return [
        cost.seconds(nodes * share) + cost.call for cost, share in zip(costs, shares, strict=True)
    ]


def tabulation_seconds(group: Group, precision: Precision) -> float:
    return 5e-4 * group.dimensions**2 + sum(_holdings_seconds(group, precision))


def _in_pieces(ranges: FactorRanges, group: Group, precision: Precision) -> list[Group]:
    """Return the group, or several in its place if its table would be too long for one block."""
    if sum(_holdings_seconds(group, precision)) <= _LONGEST_TABLE:
        return [group]
    # The short options, which need the most nodes, then share one table.
    ordered = sorted(group.holdings, key=lambda holding: holding.claim.maturity)
    costs = _holdings_seconds(Group(ranges, group.state, ordered, group.reach), precision)
    pieces = pack(ordered, costs, _LONGEST_TABLE)
    return [Group(ranges, group.state, piece, group.reach) for piece in pieces]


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


def _as_bound(errors: Array) -> Array:
    """Return the coefficients of a spline that bounds these errors, as B-splines are positive."""
    return np.pad(maximum_filter(errors, 3), 1, mode="edge")


def _thinned(errors: BookErrors, nodes: tuple[int, ...]) -> Array:
    """Return the errors as a `Table`'s `pricer_errors`."""
    alternate = (slice(None, None, 2),) * len(nodes)
    bounds, squares = (
        maximum_filter(each.reshape(nodes), 3) for each in (errors.bounds, errors.squared_scatter)
    )
    layers = bounds, errors.changes.reshape(nodes), squares
    return np.array([np.pad(layer[alternate], 1, mode="edge") for layer in layers])


def tabulate(
    group: Group, tolerance: float, groups: int = 1, precision: Precision = USUAL_PRECISION
) -> Table | None:
    """Return a table of closed forms, or None if none is good enough.

    `tolerance` is a share of the group's typical move. The book's `groups` share a limit on nodes.
    """
    book = ExactBook(group.market, group.holdings, group.horizon, precision)
    needed = formula_seconds(group) >= _SLOW * sum(
        holding.claim.count for holding in group.holdings
    )
    with_misses = needed or group.dimensions > 1 or group.axes[0].warp is not None or not book.exact
    wanted, best = _first_nodes(group), None
    most = min(_MOST_NODES[group.dimensions], _BOOK_NODES / groups)
    while (nodes := capped(wanted, most, _MOST_ON_AN_AXIS)) == wanted or needed:
        states = Nodes(group, [flat(points, nodes) for points in group.grid(nodes)])
        found = book.total_with_errors(states, math.prod(nodes))
        values = found.values.reshape(nodes)
        likely, near = likelihood(group, nodes), likelihood(group, nodes, flat_within=FULL_WEIGHT)
        move = _root_mean_square(values - np.vdot(values, likely) / likely.sum(), likely)
        allowed = tolerance * move + 1e-13 * float((near * np.abs(values)).max())
        # No table need be much better than the values that it goes through.
        allowed += _PRICER_SHARE * _root_mean_square(found.errors.bound.reshape(nodes), likely)
        misses = np.abs(interpolation_errors(group, values))
        if with_misses:
            errors = [_root_mean_square(miss, likely) / _MEAN_TOLERANCE for miss in misses]
        else:
            errors = [float((near * miss).max()) for miss in misses]
        if needed or sum(errors) <= PRECISION_STEP * allowed:
            table = splines.through(values, group.dimensions)[np.newaxis]
            if with_misses:
                own_errors = None if book.exact else _thinned(found.errors, nodes)
                best = Table(table, 0.0, _as_bound(misses.sum(axis=0))[np.newaxis], own_errors)
            else:
                best = Table(table, sum(errors))
        if sum(errors) <= allowed or nodes != wanted:
            break
        pairs = zip(nodes, errors, strict=True)
        wanted = tuple(2 * n - 1 if error > allowed / len(nodes) else n for n, error in pairs)
    return best


def _root_mean_square(values: Array, weights: Array) -> float:
    return math.sqrt(np.vdot(values * values, weights) / weights.sum())
