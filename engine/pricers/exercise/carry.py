"""The rates that an exercise decision weighs against each other, as functions of time."""

import operator
from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.market.market import Market


class Rates(NamedTuple):
    """The integrals of a put's interest rate and dividend yield, which are linear between `times`.

    The times run from 0 to the maturity. A call is a put with the two exchanged.
    """

    times: tuple[float, ...]
    interest: tuple[float, ...]
    yields: tuple[float, ...]

    @classmethod
    def of(cls, market: Market, asset: int, maturity: float) -> "Rates":
        """Return those of a put on the asset. A yield is what the carry falls short of the rate."""
        times = (0.0, *sorted(time for time in market.knots(asset) if time < maturity), maturity)
        interest = tuple(-market.discount.log_factor(0, time) for time in times)
        if market.assets[asset].currency == market.currency:
            return cls(
                times, interest, tuple(-market.assets[asset].yields.log_factor(0, t) for t in times)
            )
        carries = (market.carry(asset, 0, time) for time in times)
        return cls(times, interest, tuple(map(operator.sub, interest, carries)))

    @property
    def maturity(self) -> float:
        return self.times[-1]

    def exchanged(self) -> "Rates":
        return Rates(self.times, self.yields, self.interest)

    def at(self, times: Array | float) -> tuple[Array, Array]:
        """Return both integrals up to these times."""
        interest, yields = (np.asarray(np.interp(times, self.times, each)) for each in self[1:])
        return interest, yields

    def _up_to(self, time: float) -> tuple[float, float]:
        after = min(max(bisect_left(self.times, time), 1), len(self.times) - 1)
        share = (time - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        interest = (1 - share) * self.interest[after - 1] + share * self.interest[after]
        return interest, (1 - share) * self.yields[after - 1] + share * self.yields[after]

    def between(self, start: float, end: float) -> tuple[float, float]:
        """Return both integrals from one time to another."""
        first, last = self._up_to(start), self._up_to(end)
        return last[0] - first[0], last[1] - first[1]

    def carry(self, time: float) -> float:
        """Return the integral of the interest rate less the yield, up to that time."""
        interest, yields = self._up_to(time)
        return interest - yields

    def after(self, now: float) -> "Rates":
        """Return the rest of them, with time counted from `now`."""
        times = np.array([now, *(time for time in self.times if time > now)])
        return Rates.of_arrays(*(each - each[0] for each in (times, *self.at(times))))

    @classmethod
    def of_arrays(cls, times: Array, interest: Array, yields: Array) -> "Rates":
        return cls(tuple(times.tolist()), tuple(interest.tolist()), tuple(yields.tolist()))

    def forwards(self) -> list[tuple[float, float]]:
        """Return the interest rate and the yield between each two times."""
        spans = pairwise(zip(*self, strict=True))
        return [((b[1] - a[1]) / (b[0] - a[0]), (b[2] - a[2]) / (b[0] - a[0])) for a, b in spans]

    @property
    def never_pay(self) -> bool:
        """Whether what exercise gives up always earns at least what it gets, at every price."""
        return all(
            rate <= min(dividend_yield, 0.0) + 1e-12 for rate, dividend_yield in self.forwards()
        )
