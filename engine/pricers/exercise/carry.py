"""The rates that an exercise decision weighs against each other, as functions of time."""

import operator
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

    def after(self, now: float) -> "Rates":
        """Return the rest of them, with time counted from `now`."""
        times = np.array([now, *(time for time in self.times if time > now)])
        return Rates.of_arrays(*(each - each[0] for each in (times, *self.at(times))))

    def raised(self, rate: float, dividend_yield: float) -> "Rates":
        """Return them with both rates higher by these amounts."""
        times, interest, yields = np.array(self)
        return Rates.of_arrays(times, interest + rate * times, yields + dividend_yield * times)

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
