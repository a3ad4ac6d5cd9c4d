"""Optimal exercise of an option on one GBM asset, from the grid.

It is solved once for today, which also gives the exercise region on each date up to the horizon,
and once for the horizon. A scenario then costs a comparison a date and one look-up. A call is the
put with spot and strike, and rate and yield, exchanged (McDonald and Schröder).
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import flat
from engine.instruments.claim import Cashflow, Path
from engine.instruments.exercisable import Right
from engine.market.market import Market, snap
from engine.pricers.exercise.grid import Put, Table, solve
from engine.schema.fields import TRADING_DAYS

_LATENESS = 0.589
"""The mean time that a Brownian motion has spent past a level when first seen there, in monitoring
intervals: 1/4 + zeta(1/2)^2 / (2 pi)."""
_VOLATILITIES = 0.02 * (1.07 ** np.arange(100) - 1)
"""Where the grid is solved if scenarios shift the volatility by many amounts: a heuristic."""
_STENCIL = 4  # The nodes of a cubic, which interpolates between those volatilities.


@kernel
def _settle(spots: Array, terms: Array, out: Array) -> None:
    """Put in `out` the proceeds of the first exercise, given `_settlements` as `terms`."""
    for date in range(len(terms) - 1, -1, -1):
        low, high, cash, shares = terms[date]
        spot = spots[date]
        for i in range(len(out)):
            out[i] = cash + shares * spot[i] if (spot[i] >= low) & (spot[i] <= high) else out[i]


def stacked(path: Path, asset: int, dates: tuple[float, ...]) -> Array:
    """Return an asset's prices, with shape (dates, ..., lanes)."""
    return np.array(np.broadcast_arrays(*(path.spot(asset, time) for time in dates)))


class OptimalHolder:
    """A holder who exercises wherever the grid says. Values are for one unit.

    `looks` are the dates up to the horizon on which it may be exercised early. An American has one
    each trading day, and at most `TRADING_DAYS` after today.
    """

    def __init__(self, market: Market, right: Right, horizon: float) -> None:
        self.right, self.asset = right, right.underlying.assets[0]
        self._discount, self._horizon = market.discount, horizon
        underlying = market.assets[self.asset]
        self._rate, self._yield = market.discount.constant_rate(), underlying.dividend_yield
        self._model_volatility = math.sqrt(underlying.model.variance_today)
        self.volatility = self._model_volatility if right.volatility is None else right.volatility
        times = right.exercises
        if right.continuous and horizon:
            count = min(max(math.ceil(horizon * TRADING_DAYS - 1e-6), 1), TRADING_DAYS)
            times = (*(snap(horizon * look / count) for look in range(count)), horizon)
        self.looks = tuple(t for t in times if t <= horizon and t < right.maturity)
        upcoming = right.exercises[bisect_right(right.exercises, horizon) :][:1]
        self.dates = tuple(sorted({*self.looks, *upcoming, right.maturity}))
        self.cost_seconds = 1e-9 * (10 + len(self.looks))
        self._tables: dict[tuple[float, float], Table] = {}

    def _solve(self, now: float, volatility: float) -> Table:
        right = self.right
        times = self.looks if right.continuous else right.exercises[:-1]
        dates = tuple(time - now for time in times if time > now or not now)
        rate, other = (self._rate, self._yield) if right.sign < 0 else (self._yield, self._rate)
        return solve(Put(rate, other, volatility, right.maturity - now, right.continuous, dates))

    def table(self, now: float, volatility: float | None = None) -> Table:
        """Return the equivalent put's table at `now`, by default at the option's volatility."""
        key = (now, self.volatility if volatility is None else volatility)
        if key not in self._tables:
            self._tables[key] = self._solve(*key)
        return self._tables[key]

    @cached_property
    def _settlements(self) -> Array:
        """Return a row (least spot, greatest spot, cash, shares) for each look, valued today."""
        strike, sign = self.right.strike, self.right.sign
        rows = []
        regions = self.table(0.0).regions.tolist()
        for place, (time, (low, high)) in enumerate(zip(self.looks, regions, strict=False)):
            if low > high:
                ends = (math.inf, 0.0)
            elif sign < 0:
                ends = (strike * low, strike * high)
            else:
                ends = (strike / high, strike / low if low else math.inf)
            # An American is exercised between looks, so its proceeds have begun to earn by now.
            late = _LATENESS * (time - self.looks[max(place - 1, 0)]) * self.right.continuous
            factor = sign * self._discount.factor(0, time)
            cash, shares = -strike * math.exp(self._rate * late), math.exp(self._yield * late)
            rows.append((*ends, factor * cash, factor * shares))
        return np.array(rows)

    def settled(self, spots: Array, held: Array, now: float) -> Array:
        """Return `held`, or where the option was exercised the proceeds accrued to `now`.

        `spots` are the prices on the first few `looks`, with shape (dates, ..., lanes).
        """
        shape = np.broadcast_shapes(spots.shape[1:], held.shape)
        if spots.shape[1:] != shape:
            spots = np.array([np.broadcast_to(row, shape) for row in spots])
        accrual = self._discount.factor(now, 0)
        terms = self._settlements[: len(spots)] * (1.0, 1.0, accrual, accrual)
        out = flat(held, shape).copy()
        _settle(spots.reshape(len(spots), -1), terms, out)
        return out.reshape(shape)

    def intrinsic(self, spot: Array) -> Array:
        return np.maximum(self.right.sign * (spot - self.right.strike), 0.0)

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        """Yield the proceeds, with interest to maturity, if that is no later than the horizon."""
        end = self.right.maturity
        payoff = self.intrinsic(path.spot(self.asset, end))
        yield Cashflow(end, self.settled(stacked(path, self.asset, self.looks), payoff, end))

    def _look_up(self, table: Table, spot: Array) -> Array:
        strike = self.right.strike
        if self.right.sign < 0:
            return strike * table.at(spot * (1 / strike))
        return spot * table.at(strike / np.maximum(spot, 1e-200))

    def _at_volatilities(self, now: float, spot: Array, volatility: Array) -> Array:
        """Return the values at these volatilities, interpolated if there are many of them."""
        spot, volatility = np.broadcast_arrays(spot, volatility)
        value = np.zeros(spot.shape)
        distinct = np.unique(volatility).tolist()
        if len(distinct) <= _STENCIL:
            for level in distinct:
                table = self.table(now) if level == self.volatility else self._solve(now, level)
                value[volatility == level] = self._look_up(table, spot[volatility == level])
            return value
        nodes = _VOLATILITIES.copy()
        nodes[np.abs(nodes - self.volatility).argmin()] = self.volatility
        first = np.clip(np.searchsorted(nodes, volatility) - 2, 0, len(nodes) - _STENCIL)
        for start in np.unique(first):
            lanes, stencil = first == start, nodes[start : start + _STENCIL].tolist()
            for node in stencil:
                ratios = [(volatility[lanes] - o) / (node - o) for o in stencil if o != node]
                at_node = self._look_up(self.table(now, node), spot[lanes])
                value[lanes] += math.prod(ratios) * at_node
        return value

    def value(self, now: float, spot: Array, volatility: Array | None = None) -> Array:
        """Return the value at `now`, today or the horizon, if it was not exercised before."""
        if volatility is None:
            held = self._look_up(self.table(now), spot)
        else:
            held = self._at_volatilities(now, spot, volatility)
        return np.maximum(held, self.intrinsic(spot) if now in self.looks else 0.0)

    def error(self, spot: float) -> float:
        """Return a bound on the grid's error in today's value."""
        strike, table = self.right.strike, self.table(0.0)
        if self.right.sign < 0:
            return float(strike * table.error(spot / strike))
        return float(spot * table.error(strike / spot))

    def within_reach(self, spot: float, deviations: float) -> bool:
        """Return whether so large a move would bring exercise on a look after today."""
        for time, (low, high, _, _) in zip(self.looks, self._settlements.tolist(), strict=False):
            move = math.exp(deviations * self._model_volatility * math.sqrt(time))
            if time and low <= spot * move and spot / move <= high:
                return True
        return False

    def exercises_today(self, spot: float) -> bool:
        pays = 0.0 in self.looks and self.right.sign * (spot - self.right.strike) > 0
        return bool(pays and self._settlements[0, 0] <= spot <= self._settlements[0, 1])
