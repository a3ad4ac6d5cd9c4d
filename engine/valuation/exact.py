"""Holdings that need no inner simulation: those with a closed form, and those that have paid."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from engine.book.book import Holding
from engine.core.arrays import Array, Indices
from engine.instruments.claim import Claim
from engine.instruments.terminal import Terminal
from engine.market.market import Market
from engine.market.paths import MarketState, Today
from engine.pricers.closed_forms import Formula, formula_for

_CHUNK = 2**15


class _Expired:
    """Many claims on one price that is already known, as one piecewise linear function."""

    def __init__(self, claims: Sequence[Terminal], weights: Array) -> None:
        self.asset, self.time = claims[0].assets[0], claims[0].maturity
        rows = np.array([(c.strike, c.sign, c.hinge, c.step, c.shares, c.cash) for c in claims])
        strike, sign, hinge, step, shares, cash = rows.T
        self.base = np.array([weights @ shares, weights @ cash])
        lines = weights * np.array([sign * hinge, step - sign * hinge * strike])
        self.sides = []
        for side in (1.0, -1.0):
            chosen = np.flatnonzero((sign == side) & lines.any(axis=0))
            if len(chosen):
                order = chosen[np.argsort(side * strike[chosen])]
                running = np.cumsum(np.insert(lines[:, order], 0, 0.0, axis=1), axis=1)
                self.sides.append((side, side * strike[order], running))

    def total(self, history: MarketState) -> Array:
        spot = history.spot(self.asset, self.time)
        total: Array = self.base[0] * spot + self.base[1]
        for side, strikes, (slopes, levels) in self.sides:
            paying = np.searchsorted(strikes, side * spot)
            total += slopes[paying] * spot + levels[paying]
        return total


class ExactBook:
    """Values at the end of a history that runs to `now`, with cash already paid accrued."""

    def __init__(self, market: Market, holdings: Sequence[Holding], now: float) -> None:
        self._market, self._now = market, now
        self._claims = [holding.claim for holding in holdings]
        self._weights = np.array([holding.weight for holding in holdings])
        self._live: dict[tuple[Formula, tuple[int, ...]], list[int]] = defaultdict(list)
        self._paid: list[int] = []
        self._expired: dict[tuple[tuple[int, ...], float], dict[int, Terminal]] = defaultdict(dict)
        for row, claim in enumerate(self._claims):
            if claim.maturity > now:
                formula = formula_for(market, claim)
                assert formula is not None
                self._live[formula, claim.assets].append(row)
            elif isinstance(claim, Terminal):
                self._expired[claim.assets, claim.maturity][row] = claim
            else:
                self._paid.append(row)
        self._lines = [
            _Expired(
                list(rows.values()), self._weights[list(rows)] * market.discount.factor(now, time)
            )
            for (_, time), rows in self._expired.items()
        ]
        self.seconds = sum(formula.seconds * len(rows) for (formula, _), rows in self._live.items())
        self.seconds += 1e-8 * len(self._lines) + sum(
            self._claims[row].seconds for row in self._paid
        )
        """Counted work for one scenario."""

    def _payment(self, claim: Claim, history: MarketState) -> Array:
        return self._market.discount.factor(self._now, claim.maturity) * claim.payoff(history)

    def _live_values(self, history: MarketState, lanes: int) -> Iterator[tuple[list[int], Array]]:
        size = max(_CHUNK // lanes, 8)
        for (formula, _), rows in self._live.items():
            for first in range(0, len(rows), size):
                part = rows[first : first + size]
                yield (
                    part,
                    formula.values(self._market, [self._claims[row] for row in part], history),
                )

    def total(self, history: MarketState, lanes: int) -> Array:
        total = np.zeros(lanes)
        for rows, values in self._live_values(history, lanes):
            total += self._weights[rows] @ values
        for line in self._lines:
            total += line.total(history)
        for row in self._paid:
            total += self._weights[row] * self._payment(self._claims[row], history)
        return total

    def by_slot(self, history: MarketState, slots: Indices, out: Array) -> None:
        """Add each holding's value to its row of `out`, shape (slots, lanes)."""
        for rows, values in self._live_values(history, out.shape[1]):
            for row, value in zip(rows, values, strict=True):
                out[slots[row]] += self._weights[row] * value
        for row in (*self._paid, *(row for rows in self._expired.values() for row in rows)):
            out[slots[row]] += self._weights[row] * self._payment(self._claims[row], history)


def known_today(
    market: Market, holdings: Sequence[Holding], today: MarketState | None = None
) -> Array:
    """Each holding's value today, or NaN where there is no closed form."""
    known = [
        row
        for row, holding in enumerate(holdings)
        if holding.claim.maturity == 0 or formula_for(market, holding.claim)
    ]
    values = np.full((len(holdings), 1), np.nan)
    values[known] = 0.0
    book = ExactBook(market, [holdings[row] for row in known], 0.0)
    book.by_slot(today or Today(market), np.array(known, dtype=np.intp), values)
    return values[:, 0]
