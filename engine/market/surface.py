"""An implied volatility surface. Total variance is linear in strike and in maturity, and beyond
the ends the volatility is flat.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator

import numpy as np

from engine.market.clock import Clock
from engine.market.terms import SurfaceTerms
from engine.schema.errors import refuse
from engine.schema.results import Notice

_BUMP = 1e-6
"""Of the strike, for the slope. At a listed strike that gives the mean of the two sides."""


def _cell(ends: list[float], at: float) -> tuple[int, int, float]:
    """Return the places on each side, and the share of the way between. `at` is within the ends."""
    after = min(bisect_left(ends, at), len(ends) - 1)
    before = max(after - 1, 0)
    return before, after, (at - ends[before]) / (ends[after] - ends[before]) if after else 0.0


class Surface:
    def __init__(self, terms: SurfaceTerms, clock: Clock, where: str) -> None:
        self._maturities = clock.times(terms.maturities, f"{where}/maturities")
        self._strikes, self._where = terms.strikes, where
        for place in np.flatnonzero(np.diff(terms.strikes) <= 0)[:1]:
            raise refuse(f"{where}/strikes/{place + 1}", "must be above the one before")
        if (rows := len(terms.volatilities)) != len(self._maturities):
            detail = f"has {rows} rows for {len(self._maturities)} maturities"
            raise refuse(f"{where}/volatilities", detail)
        for place, row in enumerate(terms.volatilities):
            if len(row) != len(terms.strikes):
                detail = f"has {len(row)} entries for {len(terms.strikes)} strikes"
                raise refuse(f"{where}/volatilities/{place}", detail)
        self._totals = np.square(terms.volatilities) * np.array(self._maturities)[:, np.newaxis]

    def volatility(self, strike: float, maturity: float) -> float:
        years = min(max(maturity, self._maturities[0]), self._maturities[-1])
        early, late, later = _cell(self._maturities, years)
        low, high, higher = _cell(
            self._strikes, min(max(strike, self._strikes[0]), self._strikes[-1])
        )
        ends = [
            (1 - higher) * self._totals[row, low] + higher * self._totals[row, high]
            for row in (early, late)
        ]
        return math.sqrt(((1 - later) * ends[0] + later * ends[1]) / years)

    def slope(self, strike: float, maturity: float) -> float:
        """Return the derivative of the volatility in the strike."""
        below, above = (self.volatility(strike * (1 + k * _BUMP), maturity) for k in (-1, 1))
        return (above - below) / (2 * _BUMP * strike) if strike else 0.0

    def calendar_arbitrage(self, forward: Callable[[float], float]) -> Iterator[Notice]:
        """Yield a warning for each two maturities whose total variance falls at equal moneyness."""
        strikes = np.array(self._strikes)
        for place, (early, late) in enumerate(
            zip(self._maturities, self._maturities[1:], strict=False)
        ):
            moved = strikes * forward(late) / forward(early)
            before, after = self._totals[place], np.interp(moved, strikes, self._totals[place + 1])
            if (falls := before - after).max() > 1e-12:
                worst = int(falls.argmax())
                detail = (
                    f"Total variance falls from {before[worst]:.4g} at {early:.4g} years to "
                    f"{after[worst]:.4g} at {late:.4g}, at the moneyness of strike "
                    f"{strikes[worst]:g}. That is an arbitrage; the surface was used as given."
                )
                where = f"{self._where}/volatilities/{place + 1}"
                yield Notice(code="calendar_arbitrage", detail=detail, pointer=where)
