"""Holdings that need no inner simulation: those with a closed form, and those that have paid."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from engine.book.holdings import Holding
from engine.core.arrays import Array, Indices
from engine.core.rounds import batches
from engine.instruments.chain import AmericanChain
from engine.instruments.exercisable import Exercisable
from engine.instruments.rates.claims import SwapRight
from engine.instruments.terminal import Terminal
from engine.market.factors import EVERY_SHOCK
from engine.market.market import Market
from engine.market.state import MarketState, Today
from engine.pricers.closed_forms import Formula, formula_for
from engine.pricers.exercise.swaption_rule import SimulatedBermudan

_MOST_GRIDS = 16  # With more shocks than this, grids are interpolated.
_ELEMENTS, _LEAST_CLAIMS = 2**15, 8
"""A formula is given so many claims times lanes at once, to stay in the cache."""


def _converted(values: Array, state: MarketState, currency: int) -> Array:
    return values if currency == state.market.home else values * state.fx_growth(currency)


class _Expired:
    """Many claims on one price that is already known, as one piecewise linear function."""

    def __init__(self, claims: Sequence[Terminal], weights: Array, currency: int) -> None:
        self.currency = currency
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
        spot = state.spot(self.asset, self.date)
        accrual = state.market.in_currency(self.currency).discount.factor(state.time, self.date)
        total: Array = accrual * self.shares * spot + accrual * self.cash
        for side, strikes, running in self.sides:
            paying, (slopes, levels) = np.searchsorted(strikes, side * spot), accrual * running
            total += slopes[paying] * spot + levels[paying]
        return _converted(total, state, self.currency)


class ExactBook:
    """Values holdings in states at one `time`, with the interest on any cash already paid.

    Where a method takes `errors`, it adds to them a bound on the pricers' own error.
    """

    def __init__(self, market: Market, holdings: Sequence[Holding], time: float) -> None:
        self._time, self._holdings, self._claims = time, holdings, [h.claim for h in holdings]
        self._weights = np.array([holding.weight for holding in holdings])
        self._live: dict[tuple[Formula, tuple[int, ...], int], list[int]] = defaultdict(list)
        self._paid: list[int] = []
        self._expired: dict[tuple[int, float, int], dict[int, Terminal]] = defaultdict(dict)
        for row, (holding, claim) in enumerate(zip(holdings, self._claims, strict=True)):
            holding.require(time)
            if claim.maturity > time:
                formula = formula_of(market, holding)
                assert formula is not None
                self._live[formula, claim.assets, holding.currency].append(row)
            elif isinstance(claim, Terminal):
                self._expired[claim.assets[0], claim.maturity, holding.currency][row] = claim
            else:
                self._paid.append(row)
        self._lines = [
            _Expired([*claims.values()], self._weights[[*claims]], currency)
            for (_, _, currency), claims in self._expired.items()
        ]
        self.exact = all(formula.exact for formula, _, _ in self._live)
        self.cost_seconds = sum(key[0].cost_seconds * len(rows) for key, rows in self._live.items())
        paid = sum(self._claims[row].cost_seconds for row in self._paid)
        self.cost_seconds += 1e-8 * len(self._lines) + paid

    def _paid_value(self, row: int, state: MarketState) -> Array:
        local = state.in_currency(currency := self._holdings[row].currency)
        value = local.present_value(self._claims[row].cashflows(local), self._weights[row])
        return _converted(value, state, currency)

    def _live_values(
        self, state: MarketState, lanes: int
    ) -> Iterator[tuple[list[int], Array, Array | None]]:
        """Yield rows with their claims' values, and any bounds on the errors of those."""
        state.require(self._time, *EVERY_SHOCK)
        for (formula, _, currency), rows in self._live.items():
            local = state.in_currency(currency)
            for part in batches(len(rows), max(_ELEMENTS // lanes, _LEAST_CLAIMS)):
                found = formula.values([self._claims[row] for row in rows[part]], local)
                if isinstance(found, tuple):
                    values, errors = (_converted(each, state, currency) for each in found)
                    yield rows[part], values, errors
                else:
                    yield rows[part], _converted(found, state, currency), None

    def total(self, state: MarketState, lanes: int, errors: Array | None = None) -> Array:
        """Return the holdings' value together, shape (lanes,)."""
        total = np.zeros(lanes)
        for rows, values, bounds in self._live_values(state, lanes):
            total += self._weights[rows] @ values
            if errors is not None and bounds is not None:
                errors += np.abs(self._weights[rows]) @ bounds
        for line in self._lines:
            total += line.value(state)
        for row in self._paid:
            total += self._paid_value(row, state)
        return total

    def add_by_part(
        self, state: MarketState, parts: Indices, out: Array, errors: Array | None = None
    ) -> None:
        """Add each holding's value to its row of `out`, shape (parts, lanes)."""
        for rows, values, bounds in self._live_values(state, out.shape[1]):
            if out.shape[1] == 1:
                np.add.at(out, parts[rows], self._weights[rows, np.newaxis] * values)
            for row, value in zip(rows, values, strict=True) if out.shape[1] > 1 else ():
                out[parts[row]] += self._weights[row] * value
            if errors is not None and bounds is not None:
                np.add.at(errors, parts[rows], np.abs(self._weights[rows, np.newaxis]) * bounds)
        for row in (*self._paid, *(row for rows in self._expired.values() for row in rows)):
            out[parts[row]] += self._paid_value(row, state)


def formula_of(market: Market, holding: Holding) -> Formula | None:
    return formula_for(market.in_currency(holding.currency), holding.claim)


def shocked_seconds(market: Market, holding: Holding, lanes: int) -> float:
    """Return the cost of its closed form, if it has one, under so many different shocks."""
    claim, formula = holding.claim, formula_of(market, holding)
    solving = (
        claim.holder.solving_seconds * min(lanes, _MOST_GRIDS)
        if isinstance(claim, Exercisable)
        else 0
    )
    solving += 1e-4 * claim.count * isinstance(claim, AmericanChain)
    if isinstance(claim, SwapRight | SimulatedBermudan):
        solving = 6e-4 * len(claim.dates)
    return 3e-6 + (lanes * formula.cost_seconds + solving if formula else 0.0)


def known_today(market: Market, holdings: Sequence[Holding], errors: Array | None = None) -> Array:
    """Return each holding's value today, or NaN where there is no closed form."""
    known = [not h.claim.maturity or formula_of(market, h) is not None for h in holdings]
    rows, values = np.flatnonzero(known), np.where(known, 0.0, np.nan)
    book = ExactBook(market, [holdings[row] for row in rows.tolist()], 0.0)
    by_row = None if errors is None else errors[:, np.newaxis]
    book.add_by_part(Today(market), rows, values[:, np.newaxis], by_row)
    return values


def unpriced(holdings: Sequence[Holding], today: Array) -> list[Holding]:
    """Return the holdings whose value today only simulation can give, from `known_today`."""
    return [holdings[row] for row in np.flatnonzero(np.isnan(today)).tolist()]
