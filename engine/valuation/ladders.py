"""Knock-outs on one side of one price, tabulated together.

A path that touches a barrier has touched every nearer one. So the options that are left are those
from some rung of a ladder on, and a scenario takes one look-up, in the table of that rung.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels import splines
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import flat
from engine.core.rounds import batches
from engine.market.state import MarketState
from engine.valuation.exact import ExactBook, formula_of
from engine.valuation.groups import Group, Nodes
from engine.valuation.tables import (
    FULL_WEIGHT,
    HALVING_GAIN,
    PRECISION_STEP,
    SPACING,
    Table,
    resolving_nodes,
)

_LEAST_RUNGS, _MOST_RUNGS, _MOST_NODES = 3, 16, 513
"""The work for its tables grows as the square of a ladder's rungs."""


@kernel
def _to_cells(
    touched: Indices, lows: Array, lengths: Array, size: int, logs: Array, factors: Array
) -> None:
    """Turn log prices into places among the tables, and zero the `factors` past the last rung."""
    for i in range(len(logs)):
        rung = min(touched[i], len(lows) - 1)
        place = min(max((logs[i] - lows[rung]) / lengths[rung], 0.0), 1.0)
        logs[i], factors[i] = (
            rung * size + place * (size - 3),
            factors[i] * (touched[i] < len(lows)),
        )


class _RungNodes(Nodes):
    """Every rung's nodes, end to end."""

    def __init__(self, group: Group, logs: Array) -> None:
        super().__init__(group, [np.zeros(1)])
        self._logs = logs

    def log_spot(self, asset: int) -> Array:
        return self._logs


class Ladder:
    """One-dimensional `groups` with a knock-out each, from the nearest barrier to the furthest."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self._groups, self.market = groups, groups[0].market
        self.holdings = [holding for group in groups for holding in group.holdings]
        self._windows = [group.state.knock_out for group in groups if group.state.knock_out]
        self._lows = np.array([group.axes[0].low for group in groups])
        self._lengths = np.array([group.axes[0].length for group in groups])

    def _values(self, book: ExactBook, logs: Array) -> Array:
        """Return what is left on each rung, at its row of log prices."""
        rungs, first = len(self._groups), self._groups[0]
        owners = np.repeat(np.arange(rungs), [len(group.holdings) for group in self._groups])
        values = book.by_part(_RungNodes(first, logs.ravel()), logs.size, owners, rungs).values
        return np.asarray(
            np.einsum("grn,rg->rn", values.reshape(rungs, *logs.shape), np.tri(rungs).T)
        )

    def tabulate(self, tolerance: float) -> Table | None:
        """Return the tables end to end, as `tables.tabulate` does."""
        book, axis = (
            ExactBook(self.market, self.holdings, self._groups[0].horizon),
            self._groups[0].axes[0],
        )
        sharpest = min(group.axes[0].smoothness for group in self._groups)
        nodes = max(2 * math.ceil(self._lengths.max() / (SPACING * sharpest) / 2) + 1, 9)
        best = None
        while nodes <= _MOST_NODES:
            logs = self._lows[:, np.newaxis] + np.outer(self._lengths, splines.even(nodes))
            values, squares = self._values(book, logs), ((logs - axis.centre) / axis.deviation) ** 2
            likely, near = (
                np.exp(-squares[0] / 2) + 1e-300,
                np.exp(-np.maximum(squares - FULL_WEIGHT**2, 0) / 2),
            )
            move = math.sqrt(np.cov(values[0], aweights=likely, ddof=0))
            allowed = tolerance * move + 1e-13 * float(np.abs(near * values).max())
            misses = np.abs(splines.from_alternate_nodes(values, 1) - values) / HALVING_GAIN
            if (error := float((near * misses).max())) <= PRECISION_STEP * allowed:
                best = Table(splines.through(values, 1).reshape(1, -1), error)
            if error <= allowed:
                break
            nodes = 2 * nodes - 1
        return best

    def add(self, table: Array, state: MarketState, out: Array) -> None:
        """Add its value in each lane to `out`."""
        state.require_simulated(self._groups[0].horizon)
        logs, factors = (
            state.log_spot(self._windows[0].asset),
            state.fx_growth(self.market.currency),
        )
        cells, factors = flat(logs, out.shape).copy(), flat(factors, out.shape).copy()
        touched = np.broadcast_to(state.touched(self._windows), out.shape).copy()
        _to_cells(
            touched, self._lows, self._lengths, table.size // len(self._groups), cells, factors
        )
        splines.add_curve(table[0], (0.0, table.size - 3.0), cells, factors, 0.0, out)


def _is_a_rung(group: Group) -> bool:
    window, formulas = group.state.knock_out, (formula_of(group.market, h) for h in group.holdings)
    watched = window and window.dates is None and not (window.start or group.state.regime)
    plain = watched and group.dimensions == 1 and group.axes[0].warp is None
    # One that alone needs so many nodes would hold up the others.
    smooth = plain and 4 * resolving_nodes(group, SPACING)[0] <= _MOST_NODES
    return bool(
        smooth and window and window.end == group.horizon and all(f and f.exact for f in formulas)
    )


def with_ladders(groups: Sequence[Group]) -> list[Group | Ladder]:
    """Return the groups, with those that can be gathered into ladders."""
    sides, found = (
        defaultdict[tuple[int, bool, int], list[tuple[float, Group]]](list),
        list[Group | Ladder](),
    )
    for group in groups:
        if (window := group.state.knock_out) and _is_a_rung(group):
            distance = window.level if window.up else -window.level
            sides[window.asset, window.up, group.market.currency].append((distance, group))
        else:
            found.append(group)
    for side in sides.values():
        ordered = [group for _, group in sorted(side, key=lambda pair: pair[0])]
        for rungs in (ordered[part] for part in batches(len(ordered), _MOST_RUNGS)):
            found += [Ladder(rungs)] if len(rungs) >= _LEAST_RUNGS else rungs
    return found
