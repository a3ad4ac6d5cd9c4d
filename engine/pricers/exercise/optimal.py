"""A holder who exercises an option on one GBM asset optimally, up to the horizon and after it.

Today's solution gives the exercise region on each date up to the horizon. A scenario then costs a
comparison a date, and one valuation at the horizon.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.instruments.claim import Cashflow, Claim, Path, Shares
from engine.instruments.exercisable import Exercisable, Right
from engine.market.clock import JUST_BEFORE, snap
from engine.market.market import Market
from engine.market.state import MarketState
from engine.pricers.exercise.boundary import Boundary
from engine.pricers.exercise.on_grids import NOWHERE, Regions
from engine.pricers.exercise.one_asset import OneAssetOption
from engine.pricers.exercise.shifted_rates import UnderShifts
from engine.pricers.priced import Precision, Priced

_LATENESS = 0.589
"""The mean time that a Brownian motion has spent past a level when first seen there, in monitoring
intervals: 1/4 + zeta(1/2)^2 / (2 pi)."""


class Decisions(NamedTuple):
    """The dates up to the horizon on which an option may be exercised, and where."""

    dates: tuple[float, ...]
    regions: Array
    """The least and the greatest price on each date, shape (fine and coarse solution, dates, 2)."""
    lowest: float
    highest: float
    """No price outside these two is in any region."""


class Proceeds(NamedTuple):
    """What exercise on one date has come to by the horizon, for each unit of strike and asset."""

    strike: float
    """The strike's growth at interest."""
    dividends: float
    """The cash that a delivered share has been paid, with its interest."""
    sold: float
    kept: float
    """So many times the price on that date, and so many times the price at the horizon."""


@kernel
def _proceeds(prices: Array, last: Array, regions: Array, terms: Array) -> Array:
    """Return the proceeds of the first exercise, or NaN, given a `_settlement` as `terms`."""
    out = np.full(len(last), np.nan)
    for date in range(len(prices) - 1, -1, -1):
        (low, high), (cash, sold, kept), price = regions[date], terms[date], prices[date]
        for i in range(len(out)):
            proceeds = cash + sold * price[i] + kept * last[i]
            out[i] = proceeds if (price[i] >= low) & (price[i] <= high) else out[i]
    return out


def daily_looks(market: Market) -> tuple[float, ...]:
    return market.horizon.daily_times()


def _american_looks(market: Market, asset: int) -> tuple[float, ...]:
    paid = market.dividends(asset, JUST_BEFORE, market.horizon.years)
    before_drops = (snap(time - JUST_BEFORE) for time, _ in paid)
    return tuple(sorted({*market.once(daily_looks), *before_drops}))


def _earning_since(market: Market, asset: int, time: float) -> float:
    """Return when an American that is found exercised on that look was exercised, on average."""
    looks = market.once(_american_looks, asset)
    place = bisect_right(looks, time) - 1
    if place <= 0 or market.dividends(asset, time, time + 2 * JUST_BEFORE):
        return time
    before, seen = market.horizon.variance_years(np.array([looks[place - 1], time]))
    return float(market.horizon.times_at(seen - _LATENESS * (seen - before)))


def exercised_unit(market: Market, asset: int, time: float, late: bool, physical: bool) -> Proceeds:
    """Return the proceeds of exercise that is seen at that time.

    If it is seen `late`, it took place between that look and the one before.
    A delivered share's yield is reinvested. A delivered future is worth the price at which it was
    entered, paid in cash and with its interest, and the change in price since.
    """
    underlying, discount, horizon = market.assets[asset], market.discount, market.horizon.years
    since = _earning_since(market, asset, time) if late else time
    interest, yields = discount.factor(horizon, since), underlying.yields
    if not physical:
        return Proceeds(
            interest, 0.0, yields.factor(time, since) * discount.factor(horizon, time), 0.0
        )
    dividends = sum(
        amount * yields.factor(paid, since) * discount.factor(horizon, paid)
        for paid, amount in market.dividends(asset, time, horizon)
    )
    growth = yields.factor(horizon, since)
    if underlying.futures:
        return Proceeds(interest, dividends, growth - 1, 1.0)
    return Proceeds(interest, dividends, 0.0, growth)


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
            times = market.once(_american_looks, self.asset)
        self.looks = tuple(t for t in times if t <= horizon and t < right.maturity)
        upcoming = right.exercises[bisect_right(right.exercises, horizon) :][:1]
        self.dates = tuple(sorted({*self.looks, *upcoming, right.maturity}))
        self.cost_seconds = 1e-9 * (10 + len(self.looks))
        self._decisions: dict[int, Decisions] = {}
        self._settlements: dict[tuple[float, ...], Array] = {}

    @cached_property
    def option(self) -> OneAssetOption:
        return OneAssetOption.of(self._market, self.right, self.looks)

    @cached_property
    def _under_shifts(self) -> UnderShifts:
        return UnderShifts(self.option, self.asset)

    @cached_property
    def boundary(self) -> tuple[Boundary, float, float] | None:
        """The boundary at its own volatility, with its sign and strike, unless it takes a grid."""
        found = self.option.boundary(self.volatility)
        return (found, self.option.terms.sign, self.option.terms.strike) if found else None

    def _regions(self, refinements: int) -> tuple[Regions, Regions]:
        """Return where to exercise on each look, by the fine solution and by the coarse one."""
        return self.option.regions(refinements)

    def _watched(
        self, state: MarketState, dates: tuple[float, ...], prices: Array, refinements: int
    ) -> tuple[Array, Array]:
        """Return the `prices` for each solution, with NaN where the variance rules exercise out."""
        return prices, prices

    def _decide(self, refinements: int) -> Decisions:
        right, spot = self.right, self._market.assets[self.asset].spot
        fine, coarse = self._regions(refinements) if self.looks else ([], [])
        found = dict(zip(self.looks, zip(fine, coarse, strict=True), strict=True))
        if right.maturity <= self._horizon:
            edge = math.nextafter(right.strike, math.inf if right.sign > 0 else 0.0)
            paying = (edge, math.inf) if right.sign > 0 else (0.0, edge)
            found[right.maturity] = paying, paying
        if 0.0 in found:
            # Today's price is known, so this look needs no scenario to decide it.
            in_the_money = right.sign * (spot - right.strike) > 0
            first, second = (
                (0.0, math.inf) if in_the_money and low <= spot <= high else NOWHERE
                for low, high in found[0.0]
            )
            found[0.0] = first, second
        found = {time: ends for time, ends in found.items() if ends != (NOWHERE, NOWHERE)}
        regions = np.array([*found.values()]).reshape(-1, 2, 2).swapaxes(0, 1).copy()
        lowest, highest = regions[..., 0].min(initial=math.inf), regions[..., 1].max(initial=0.0)
        return Decisions(tuple(found), regions, float(lowest), float(highest))

    def decisions(self, refinements: int = 0) -> Decisions:
        if refinements not in self._decisions:
            self._decisions[refinements] = self._decide(refinements)
        return self._decisions[refinements]

    def is_exercised_today(self, refinements: int = 0) -> bool:
        """Return whether that is best, which takes no solving if it is out of the money."""
        spot = self._market.assets[self.asset].spot
        if self.right.sign * (spot - self.right.strike) <= 0 or 0.0 not in self.looks:
            return False
        found = self.decisions(refinements)
        return 0.0 in found.dates and bool(found.regions[0, 0, 0] < math.inf)

    def boundary_today(self, refinements: int) -> list[float]:
        """Return the prices at which an American's exercise begins today."""
        return [end for end in self._regions(refinements)[0][0] if 0 < end < math.inf]

    def _settlement(self, dates: tuple[float, ...]) -> Array:
        """Return a row (cash, shares sold, shares kept) for exercise on each of these dates."""
        if dates not in self._settlements:
            right, rows = self.right, []
            for time in dates:
                late = right.continuous and time != right.maturity
                unit = self._market.once(exercised_unit, self.asset, time, late, right.physical)
                rows.append((unit.dividends - right.strike * unit.strike, unit.sold, unit.kept))
            self._settlements[dates] = right.sign * np.array(rows)
        return self._settlements[dates]

    def proceeds(
        self, state: MarketState, prices: Array, last: Array, refinements: int
    ) -> tuple[Array, Array]:
        """Return what exercise has come to by the horizon, or NaN: by each of the two solutions.

        `prices`, (dates, lanes), are those on the first few `decisions`, and `last` those then.
        """
        found = self.decisions(refinements)
        terms = self._settlement(found.dates)
        fine, coarse = self._watched(state, found.dates[: len(prices)], prices, refinements)
        return (
            _proceeds(fine, last, found.regions[0], terms),
            _proceeds(coarse, last, found.regions[1], terms),
        )

    def intrinsic(self, spot: Array) -> Array:
        return np.maximum(self.right.sign * (spot - self.right.strike), 0.0)

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        raise NotImplementedError("it is never simulated")

    def deliveries(self, path: Path, before: float) -> Iterator[Shares]:
        raise NotImplementedError("its value already holds any shares that it delivers")

    def _held(self, state: MarketState, volatilities: Array, precision: Precision) -> Priced:
        if "rate" in state.shocked:
            return self._under_shifts.held(state, volatilities, precision)
        spots = state.spot(self.asset, state.time)
        return self.option.held(state.time, spots, volatilities, precision)

    def value(self, state: MarketState, volatilities: Array, precision: Precision) -> Priced:
        """Return the value today or at the horizon, if it was not exercised before."""
        if self.right.maturity <= state.time:
            return Priced(np.zeros(1))
        found = self._held(state, volatilities, precision)
        least: Array | float = 0.0
        if self.right.continuous or state.time in self.looks:
            least = self.intrinsic(state.spot(self.asset, state.time))
        return found._replace(values=np.maximum(found.values, least))

    def within_reach(self, deviations: float, refinements: int) -> bool:
        """Return whether so large a move would bring exercise on a look after today."""
        spot, found = self._market.assets[self.asset].spot, self.decisions(refinements)
        volatility = self._market.volatility(self.asset, None)
        for time, (low, high) in zip(found.dates, found.regions[0].tolist(), strict=True):
            move = math.exp(deviations * volatility * math.sqrt(time))
            if 0 < time < self.right.maturity and low <= spot * move and spot / move <= high:
                return True
        return False


def optimal_holder(claim: Claim) -> OptimalHolder | None:
    """Return the claim's holder, if it is an option under optimal exercise."""
    holder = claim.holder if isinstance(claim, Exercisable) else None
    return holder if isinstance(holder, OptimalHolder) else None
