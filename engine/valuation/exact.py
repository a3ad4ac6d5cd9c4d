"""Holdings that need no inner simulation: those with a closed form, and those that have paid."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from engine.book.holdings import Holding
from engine.core.arrays import Array, Indices, Mask, add_rows
from engine.core.codec import record
from engine.core.rounds import batches
from engine.instruments.terminal import Terminal
from engine.market.factors import EVERY_SHOCK
from engine.market.market import Market
from engine.market.state import MarketState, Today
from engine.pricers.closed_forms import Formula, formula_for
from engine.pricers.exercise.optimal import optimal_holder
from engine.pricers.priced import USUAL_PRECISION, BookErrors, Precision, Priced

_ELEMENTS, _LEAST_CLAIMS = 2**15, 8
"""A formula is given so many claims times lanes at once, to stay in the cache."""


@record
class Valued:
    """Values of holdings, or of their sum, with the pricers' errors in them."""

    values: Array
    errors: BookErrors


def takes_a_formula(holding: Holding, time: float) -> bool:
    """Return whether its value then takes a pricer. Optimal exercise does so after maturity too."""
    return holding.claim.maturity > time or optimal_holder(holding.claim) is not None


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
    """Values holdings in states at one `time`, with the interest on any cash already paid."""

    def __init__(
        self,
        market: Market,
        holdings: Sequence[Holding],
        time: float,
        precision: Precision = USUAL_PRECISION,
    ) -> None:
        self._precision = precision
        self._time, self._holdings, self._claims = time, holdings, [h.claim for h in holdings]
        self._weights = np.array([holding.weight for holding in holdings])
        self._live: dict[tuple[Formula, tuple[int, ...], int], list[int]] = defaultdict(list)
        self._paid: list[int] = []
        self._expired: dict[tuple[int, float, int], dict[int, Terminal]] = defaultdict(dict)
        for row, (holding, claim) in enumerate(zip(holdings, self._claims, strict=True)):
            holding.require(time)
            if takes_a_formula(holding, time):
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
        paid = sum(self._claims[row].cost_seconds for row in self._paid)
        self.paid_seconds = 1e-8 * len(self._lines) + paid
        """The cost, in one lane, of the holdings that have matured."""

    def _paid_value(self, row: int, state: MarketState) -> Array:
        local = state.in_currency(currency := self._holdings[row].currency)
        value = local.present_value(self._claims[row].cashflows(local), self._weights[row])
        return _converted(value, state, currency)

    def _live_values(self, state: MarketState, lanes: int) -> Iterator[tuple[list[int], Priced]]:
        """Yield rows with their claims' values, in the market's own currency."""
        state.require(self._time, *EVERY_SHOCK)
        for (formula, _, currency), rows in self._live.items():
            local = state.in_currency(currency)
            for part in batches(len(rows), max(_ELEMENTS // lanes, _LEAST_CLAIMS)):
                claims = [self._claims[row] for row in rows[part]]
                found = formula.priced(claims, local, self._precision)
                if formula.exact:
                    found = Priced(_converted(found.values, state, currency))
                elif currency != state.market.home:
                    found = found.times(state.fx_growth(currency))
                yield rows[part], found

    def _total(self, state: MarketState, lanes: int, *, with_errors: bool) -> Valued:
        total, errors = np.zeros(lanes), BookErrors.zeros(lanes if with_errors else 1)
        for rows, found in self._live_values(state, lanes):
            total += self._weights[rows] @ found.values
            if with_errors and found.has_errors:
                errors = errors.plus(BookErrors.of(self._weights[rows], found))
        for line in self._lines:
            total += line.value(state)
        for row in self._paid:
            total += self._paid_value(row, state)
        return Valued(total, errors)

    def total(self, state: MarketState, lanes: int) -> Array:
        """Return the holdings' value together, shape (lanes,)."""
        return self._total(state, lanes, with_errors=False).values

    def total_with_errors(self, state: MarketState, lanes: int) -> Valued:
        return self._total(state, lanes, with_errors=True)

    def by_part(self, state: MarketState, lanes: int, parts: Indices, count: int) -> Valued:
        """Return the values of `count` parts, shape (count, lanes), given each holding's part.

        If every formula is exact, the errors have one lane.
        """
        values = np.zeros((count, lanes))
        errors = BookErrors.zeros(count, 1 if self.exact else lanes)
        for rows, found in self._live_values(state, lanes):
            add_rows(values, parts[rows], self._weights[rows, np.newaxis] * found.values)
            if found.has_errors:
                errors.add_by_part(parts[rows], self._weights[rows], found)
        for row in (*self._paid, *(row for rows in self._expired.values() for row in rows)):
            values[parts[row]] += self._paid_value(row, state)
        return Valued(values, errors)

    def by_holding(self, state: MarketState, lanes: int) -> Valued:
        count = len(self._holdings)
        return self.by_part(state, lanes, np.arange(count), count)


def formula_of(market: Market, holding: Holding) -> Formula | None:
    return formula_for(market.in_currency(holding.currency), holding.claim)


def priced_today(market: Market, holdings: Sequence[Holding]) -> Mask:
    """Return which holdings' values today need no simulation."""
    known = [not h.claim.maturity or formula_of(market, h) is not None for h in holdings]
    return np.array(known, np.bool_)


def known_today(
    market: Market, holdings: Sequence[Holding], precision: Precision = USUAL_PRECISION
) -> Valued:
    """Return each holding's value today, or NaN where there is no closed form."""
    known = priced_today(market, holdings)
    rows = np.flatnonzero(known)
    book = ExactBook(market, [holdings[row] for row in rows.tolist()], 0.0, precision)
    found = book.by_part(Today(market), 1, rows, len(holdings))
    return Valued(np.where(known, found.values[:, 0], np.nan), found.errors.at(0))


def unpriced(market: Market, holdings: Sequence[Holding]) -> list[Holding]:
    """Return the holdings whose value today only simulation can give."""
    return [holdings[row] for row in np.flatnonzero(~priced_today(market, holdings)).tolist()]
