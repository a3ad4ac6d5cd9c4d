"""Holdings that need no inner simulation: those with a closed form, and those that have paid."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from engine.book.book import Holding
from engine.core.arrays import Array, Indices
from engine.core.rounds import batches
from engine.instruments.terminal import Terminal
from engine.market.factors import IMPLIED_VOLATILITY
from engine.market.market import Market
from engine.market.state import MarketState, Today
from engine.pricers.closed_forms import Formula, formula_for

_ELEMENTS, _LEAST_CLAIMS = 2**15, 8
"""A formula is given so many claims times lanes at once, to stay in the cache."""


class _Expired:
    """Many claims on one price that is already known, as one piecewise linear function."""

    def __init__(self, claims: Sequence[Terminal], weights: Array) -> None:
        self.asset, self.date = claims[0].assets[0], claims[0].maturity
        rows = np.array([(c.strike, c.sign, c.hinge, c.step, c.shares, c.cash) for c in claims])
        strike, sign, hinge, step, shares, cash = rows.T
        self.shares, self.cash, self.sides = weights @ shares, weights @ cash, []
        lines = weights * np.array([sign * hinge, step - sign * hinge * strike])
        for side in (1.0, -1.0):
            if len(chosen := np.flatnonzero((sign == side) & lines.any(axis=0))):
                order = chosen[np.argsort(side * strike[chosen])]
                running = np.cumsum(np.insert(lines[:, order], 0, 0.0, axis=1), axis=1)
                self.sides.append((side, side * strike[order], running))

    def value(self, state: MarketState) -> Array:
        spot, accrual = state.spot(self.asset, self.date), state.discount(self.date)
        total: Array = accrual * self.shares * spot + accrual * self.cash
        for side, strikes, running in self.sides:
            paying, (slopes, levels) = np.searchsorted(strikes, side * spot), accrual * running
            total += slopes[paying] * spot + levels[paying]
        return total


class ExactBook:
    """Values holdings in states at one `time`, with the interest on any cash already paid."""

    def __init__(self, market: Market, holdings: Sequence[Holding], time: float) -> None:
        self._time, self._claims = time, [holding.claim for holding in holdings]
        self._weights = np.array([holding.weight for holding in holdings])
        self._live: dict[tuple[Formula, tuple[int, ...]], list[int]] = defaultdict(list)
        self._paid: list[int] = []
        self._expired: dict[tuple[tuple[int, ...], float], dict[int, Terminal]] = defaultdict(dict)
        for row, claim in enumerate(self._claims):
            holdings[row].require(time)
            if claim.maturity > time:
                formula = formula_for(market, claim)
                assert formula is not None
                self._live[formula, claim.assets].append(row)
            elif isinstance(claim, Terminal):
                self._expired[claim.assets, claim.maturity][row] = claim
            else:
                self._paid.append(row)
        self._lines = [_Expired([*c.values()], self._weights[[*c]]) for c in self._expired.values()]
        self.cost_seconds = sum(f.cost_seconds * len(rows) for (f, _), rows in self._live.items())
        paid = sum(self._claims[row].cost_seconds for row in self._paid)
        self.cost_seconds += 1e-8 * len(self._lines) + paid

    def _paid_value(self, row: int, state: MarketState) -> Array:
        return state.present_value(self._claims[row].cashflows(state), self._weights[row])

    def _live_values(self, state: MarketState, lanes: int) -> Iterator[tuple[list[int], Array]]:
        state.require(self._time, *IMPLIED_VOLATILITY)
        for (formula, _), rows in self._live.items():
            for part in batches(len(rows), max(_ELEMENTS // lanes, _LEAST_CLAIMS)):
                yield rows[part], formula.values([self._claims[row] for row in rows[part]], state)

    def total(self, state: MarketState, lanes: int) -> Array:
        """Return the holdings' value together, shape (lanes,)."""
        total = np.zeros(lanes)
        for rows, values in self._live_values(state, lanes):
            total += self._weights[rows] @ values
        for line in self._lines:
            total += line.value(state)
        for row in self._paid:
            total += self._paid_value(row, state)
        return total

    def add_by_part(self, state: MarketState, parts: Indices, out: Array) -> None:
        """Add each holding's value to its row of `out`, shape (parts, lanes)."""
        for rows, values in self._live_values(state, out.shape[1]):
            for row, value in zip(rows, values, strict=True):
                out[parts[row]] += self._weights[row] * value
        for row in (*self._paid, *(row for rows in self._expired.values() for row in rows)):
            out[parts[row]] += self._paid_value(row, state)


def known_today(market: Market, holdings: Sequence[Holding]) -> Array:
    """Return each holding's value today, or NaN where there is no closed form."""
    known = [not h.claim.maturity or formula_for(market, h.claim) is not None for h in holdings]
    rows, values = np.flatnonzero(known), np.where(known, 0.0, np.nan)
    book = ExactBook(market, [holdings[row] for row in rows.tolist()], 0.0)
    book.add_by_part(Today(market), rows, values[:, np.newaxis])
    return values


def unpriced(holdings: Sequence[Holding], today: Array) -> list[Holding]:
    """Return the holdings whose value today only simulation can give, from `known_today`."""
    return [holdings[row] for row in np.flatnonzero(np.isnan(today)).tolist()]
