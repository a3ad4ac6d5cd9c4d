"""A holder who exercises an option on one GBM asset optimally, up to the horizon and after it.

Today's solution gives the exercise region on each date up to the horizon. A scenario then costs a
comparison a date, and one valuation at the horizon.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import flat
from engine.instruments.claim import Cashflow, Claim, Path, Shares
from engine.instruments.exercisable import Exercisable, Right
from engine.market.clock import JUST_BEFORE, snap
from engine.market.market import Market
from engine.market.state import MarketState
from engine.pricers.exercise.boundary import Boundary
from engine.pricers.exercise.one_asset import OneAssetOption, Valued
from engine.pricers.exercise.shifted_rates import held_under_shifts

_LATENESS = 0.589
"""The mean time that a Brownian motion has spent past a level when first seen there, in monitoring
intervals: 1/4 + zeta(1/2)^2 / (2 pi)."""


@kernel
def _settle(spots: Array, last: Array, terms: Array, out: Array) -> None:
    """Put in `out` the proceeds of the first exercise, given `_settlements` as `terms`."""
    for date in range(len(terms) - 1, -1, -1):
        low, high, cash, sold, kept = terms[date]
        spot = spots[date]
        for i in range(len(out)):
            proceeds = cash + sold * spot[i] + kept * last[i]
            out[i] = proceeds if (spot[i] >= low) & (spot[i] <= high) else out[i]


def daily_looks(market: Market) -> tuple[float, ...]:
    return market.horizon.daily_times()


class OptimalHolder:
    """A holder who exercises wherever that is best. Values are for one unit.

    `looks` are the dates up to the horizon on which it may be exercised early. An American has one
    each trading day, and one just before each cash dividend.
    """

    def __init__(self, market: Market, right: Right, horizon: float) -> None:
        self.right, self.asset = right, right.underlying.assets[0]
        self._market, self._horizon = market, horizon
        self.volatility = market.volatility(self.asset, right.volatility)
        times = right.exercises
        if right.continuous and horizon:
            times = market.once(daily_looks)
            if paid := market.dividends(self.asset, JUST_BEFORE, horizon):
                times = tuple(sorted({*times, *(snap(time - JUST_BEFORE) for time, _ in paid)}))
        self.looks = tuple(t for t in times if t <= horizon and t < right.maturity)
        upcoming = right.exercises[bisect_right(right.exercises, horizon) :][:1]
        self.dates = tuple(sorted({*self.looks, *upcoming, right.maturity}))
        self.cost_seconds = 1e-9 * (10 + len(self.looks))

    @cached_property
    def option(self) -> OneAssetOption:
        return OneAssetOption.of(self._market, self.right)

    @cached_property
    def boundary(self) -> tuple[Boundary, float, float] | None:
        """The boundary at its own volatility, with its sign and strike, unless it takes a grid."""
        found = self.option.boundary(self.volatility)
        return (found, self.option.sign, self.option.strike) if found else None

    @property
    def solving_seconds(self) -> float:
        has_boundary = self.right.continuous and not self._market.assets[self.asset].dividends
        return 2e-5 if has_boundary else 2e-3 + 3e-5 * len(self.right.exercises)

    def _early_regions(self) -> list[tuple[float, float]]:
        return self.option.regions(self.looks, self.volatility)

    def watched(self, path: Path, dates: tuple[float, ...], prices: Array) -> Array:
        """Return the `prices` on these dates, with NaN where the variance rules exercise out."""
        return prices

    @cached_property
    def _regions(self) -> dict[float, tuple[float, float]]:
        """The prices at which to exercise on each look, and at any maturity by the horizon."""
        found = self._early_regions() if self.looks else []
        regions, (_, strike, sign, *_) = dict(zip(self.looks, found, strict=True)), self.right
        if self.right.maturity <= self._horizon:
            paying = (
                (math.nextafter(strike, math.inf), math.inf)
                if sign > 0
                else (0.0, math.nextafter(strike, 0))
            )
            regions[self.right.maturity] = paying
        if 0.0 in regions:
            # Today's price is known, so this look needs no scenario to decide it.
            (low, high), spot = regions[0.0], self._market.assets[self.asset].spot
            if not (low <= spot <= high and sign * (spot - strike) > 0):
                del regions[0.0]
        return regions

    @cached_property
    def exercised_today(self) -> bool:
        """Whether that is best, which takes no solving if it is out of the money."""
        spot = self._market.assets[self.asset].spot
        return self.right.sign * (spot - self.right.strike) > 0 and 0.0 in self.decisions

    @cached_property
    def decisions(self) -> tuple[float, ...]:
        """The dates up to the horizon on which it may turn out to be exercised."""
        return tuple(self._regions)

    @property
    def boundary_today(self) -> list[float]:
        """The prices at which an American's exercise begins today."""
        return [end for end in self._early_regions()[0] if 0 < end < math.inf]

    def earning_since(self, time: float) -> float:
        """Return when an exercise that is seen then took place: an American's is between looks."""
        place = bisect_right(self.looks, time) - 1
        drops = self._market.dividends(self.asset, time, time + 2 * JUST_BEFORE)
        between = self.right.continuous and place > 0 and time != self.right.maturity and not drops
        if not between:
            return time
        clock = self._market.horizon
        before, seen = clock.variance_years(np.array([self.looks[place - 1], time]))
        return float(clock.times_at(seen - _LATENESS * (seen - before)))

    def delivered_unit(self, time: float) -> tuple[float, float]:
        """Return what one unit, delivered on that look, has come to by the horizon.

        That is so many times the price on the look, and so many times the price at the horizon.
        A share's yield is reinvested. A future is worth the price at which it was entered, paid
        in cash and with its interest, and the change in price since.
        """
        underlying = self._market.assets[self.asset]
        growth = underlying.yields.factor(self._horizon, self.earning_since(time))
        return (growth - 1, 1.0) if underlying.futures else (0.0, growth)

    @cached_property
    def _settlements(self) -> Array:
        """Return a row (least price, greatest, cash, shares sold, shares kept) for each decision.

        Cash, and what shares sold on that date fetch, include their interest up to the horizon.
        """
        (_, strike, sign, *_), market, horizon = self.right, self._market, self._horizon
        discount, yields, rows = market.discount, market.assets[self.asset].yields, []
        for time, ends in self._regions.items():
            since = self.earning_since(time)
            cash, shares = (
                -sign * strike * discount.factor(horizon, since),
                sign * yields.factor(time, since),
            )
            if not self.right.physical:
                rows.append((*ends, cash, shares * discount.factor(horizon, time), 0.0))
                continue
            for paid, amount in market.dividends(self.asset, time, horizon):
                cash += shares * amount * yields.factor(paid, time) * discount.factor(horizon, paid)
            sold, kept = self.delivered_unit(time)
            rows.append((*ends, cash, sign * sold, sign * kept))
        return np.array(rows)

    def settled(self, spots: Array, last: Array, held: Array) -> Array:
        """Return `held`, or where the option was exercised what that has come to by the horizon.

        `spots`, (dates, lanes), are the prices on the first few `decisions`, and `last` those then.
        """
        shape = np.broadcast_shapes(spots.shape[1:], last.shape, held.shape)
        if spots.shape[1:] != shape:
            spots = np.array([np.broadcast_to(row, shape) for row in spots])
        out = flat(held, shape).copy()
        _settle(
            spots.reshape(len(spots), -1), flat(last, shape), self._settlements[: len(spots)], out
        )
        return out.reshape(shape)

    def intrinsic(self, spot: Array) -> Array:
        return np.maximum(self.right.sign * (spot - self.right.strike), 0.0)

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        """Yield what the proceeds have come to at the horizon, by which it must have matured."""
        spots, last = (
            path.spots(self.asset, self.decisions),
            path.spot(self.asset, self._horizon),
        )
        yield Cashflow(
            self._horizon,
            self.settled(self.watched(path, self.decisions, spots), last, np.zeros(1)),
        )

    def deliveries(self, path: Path, before: float) -> Iterator[Shares]:
        raise NotImplementedError("its value already holds any shares that it delivers")

    def value(self, state: MarketState, volatilities: Array) -> Valued:
        """Return the value today or at the horizon, if it was not exercised before."""
        now, spots = state.time, state.spot(self.asset, state.time)
        if "rate" in state.shocked:
            values, errors = held_under_shifts(self.option, self.asset, state, volatilities)
        else:
            values, errors = self.option.held(now, spots, volatilities)
        return np.maximum(values, self.intrinsic(spots) if now in self.looks else 0.0), errors

    def within_reach(self, deviations: float) -> bool:
        """Return whether so large a move would bring exercise on a look after today."""
        spot = self._market.assets[self.asset].spot
        for time, (low, high) in self._regions.items():
            move = math.exp(
                deviations * self._market.volatility(self.asset, None) * math.sqrt(time)
            )
            if 0 < time < self.right.maturity and low <= spot * move and spot / move <= high:
                return True
        return False


def is_exercised_today(claim: Claim) -> bool:
    """Return whether it is an option under optimal exercise, for which that is best."""
    holder = claim.holder if isinstance(claim, Exercisable) else None
    return isinstance(holder, OptimalHolder) and holder.exercised_today
