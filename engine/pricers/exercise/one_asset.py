"""The value of an American or a Bermudan on one GBM asset, and where to exercise it.

A call is the put with spot and strike, and rate and yield, exchanged (McDonald and Schröder). An
American comes from its `Boundary` where that is accurate. All else comes from the grid: Bermudans,
cash dividends, quantos, rates that are not positive, and extreme volatilities.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import flat, normal_cdf_of
from engine.instruments.exercisable import Right
from engine.market.clock import JUST_BEFORE, snap
from engine.market.market import Market
from engine.market.state import LEAST_SHARE
from engine.market.underlyings import CashDividend
from engine.pricers.exercise.boundary import VOLATILITY_RATIO, Boundary, option_values
from engine.pricers.exercise.carry import Rates
from engine.pricers.exercise.grid import Put, Table, solve

Valued = tuple[Array, Array]
"""Values, and bounds on their errors."""

_LOWEST_SHARE, _LEAST_USUAL = 0.32, 0.02
"""The first boundary serves from this share of the asset's volatility, which is at least so much,
to 2.56 times it. That holds nearly every option in nearly every scenario."""
_LEAST_BY_BOUNDARY, _MOST_BY_BOUNDARY, _MOST_BOUNDARY_ERROR = 1e-3, 20.0, 1e-4
_GRID_RATIO, _STENCIL, _LEAST_BY_GRID, _MOST_BY_GRID = 1.15, 4, 0.01, 8.0
"""At many volatilities, the premium over the European is interpolated by a cubic between grids so
far apart, within these limits."""
_UNSHARED_RATIO, _UNSHARED_SLACK = 1.4, 4.0
"""With cash dividends no two strikes share a grid, so those grids are fewer and coarser."""


@lru_cache(maxsize=2**14)
def _boundary(rates: Rates, lowest: float) -> Boundary | None:
    """Return the boundary from that volatility up, or None if the grid must be used."""
    in_range = lowest >= _LEAST_BY_BOUNDARY and lowest * VOLATILITY_RATIO <= _MOST_BY_BOUNDARY
    if not in_range or min(rates.forwards())[0] <= 1e-9:
        return None
    boundary = Boundary(rates, lowest)
    return boundary if boundary.errors[-1] <= _MOST_BOUNDARY_ERROR else None


class OneAssetOption(NamedTuple):
    """One unit of the option, under given `rates` of a put. Times are from today."""

    sign: float
    strike: float
    rates: Rates
    exercises: tuple[float, ...] | None
    """A Bermudan's dates before its maturity, or None for an American."""
    dividends: tuple[CashDividend, ...]
    quanto_drift: float
    usual_volatility: float

    @classmethod
    def of(cls, market: Market, right: Right) -> "OneAssetOption":
        asset, exercises = (
            right.underlying.assets[0],
            None if right.continuous else right.exercises[:-1],
        )
        rates, underlying = market.once(Rates.of, asset, right.maturity), market.assets[asset]
        dividends = tuple(market.dividends(asset, 0, right.maturity))
        strike = max(right.strike, 1e-9 * underlying.spot)
        usual = max(math.sqrt(underlying.model.variance_today), _LEAST_USUAL)
        return cls(
            right.sign, strike, rates, exercises, dividends, market.quanto_drift(asset), usual
        )

    def _put_rates(self, volatility: float = 0.0) -> Rates:
        rates = (
            self.rates.raised(0.0, -self.quanto_drift * volatility)
            if self.quanto_drift
            else self.rates
        )
        return rates if self.sign < 0 else rates.exchanged()

    def escrow(self, now: float) -> float:
        """Return the part of the price at that time that dividends to maturity will pay out."""
        paid = [each for each in self.dividends if each.time > now]
        if not paid:
            return 0.0
        carries = np.subtract(*self.rates.at(np.array([now, *(time for time, _ in paid)])))
        return float(np.exp(carries[0] - carries[1:]) @ [amount for _, amount in paid])

    def _as_put(self, now: float, spots: Array) -> tuple[Array, Array | float]:
        """Return the spots of the put with a strike of 1, and how many such puts one option is."""
        if self.dividends:
            spots = np.maximum(spots - self.escrow(now), LEAST_SHARE * spots)
        if self.sign < 0:
            return spots * (1 / self.strike), self.strike
        return self.strike / np.maximum(spots, 1e-200), spots

    def _table(
        self, now: float, volatility: float, looks: tuple[float, ...] = (), slack: float = 1.0
    ) -> tuple[Table, list[float]]:
        """Return the grid's table at `now`, and the dates of its regions, which hold `looks`."""
        paid = [each for each in self.dividends if each.time > now]
        dates = self.exercises
        if dates is None:
            # A step that spanned a drop would smear the exercise just before it.
            sides = (snap(time - wait) for time, _ in paid for wait in (JUST_BEFORE, 0))
            dates = (*looks, *(time for time in sides if time < self.rates.maturity))
        later = sorted({time for time in dates if time > now or time == now == 0})
        drops = tuple((time - now, amount / self.strike) for time, amount in paid)
        rates, waits = self._put_rates(volatility).after(now), tuple(time - now for time in later)
        # Unless interest can make it pay, a call is exercised only just before a drop.
        continuous = self.exercises is None and not (drops and self.sign > 0 and rates.never_pay)
        return solve(Put(rates, volatility, continuous, waits, drops, self.sign > 0), slack), later

    def _on_grids(self, now: float, spots: Array, volatilities: Array) -> Valued:
        values, errors = np.zeros((2, len(spots)))
        if len(distinct := np.unique(volatilities).tolist()) <= _STENCIL:
            for volatility in distinct:
                table, lanes = self._table(now, volatility)[0], volatilities == volatility
                values[lanes], errors[lanes] = table.at(spots[lanes]), table.error(spots[lanes])
            return values, errors
        inside = np.clip(volatilities, _LEAST_BY_GRID, _MOST_BY_GRID)
        ratio, slack = (_UNSHARED_RATIO, _UNSHARED_SLACK) if self.dividends else (_GRID_RATIO, 1.0)
        places = np.log(inside / self.usual_volatility) / math.log(ratio)
        for cell in np.unique(cells := np.floor(places)).tolist():
            lanes = np.flatnonzero(cells == cell)
            at, t = spots[lanes], places[lanes] - cell
            nodes = self.usual_volatility * ratio ** (cell + np.arange(-1, 3))
            tables = [self._table(now, node, slack=slack)[0] for node in nodes.tolist()]
            europeans = self._european(now, at, nodes[:, np.newaxis])
            a, b, c, d = [table.at(at) for table in tables] - europeans
            # Newton's form, whose last term is the error of the quadratic, and bounds the cubic's.
            cubic = (t + 1) * t * (t - 1) / 6 * (d - 3 * c + 3 * b - a)
            values[lanes] = b + t * (c - b) + t * (t - 1) / 2 * (c - 2 * b + a) + cubic
            errors[lanes] = np.abs(cubic) + np.maximum(tables[1].error(at), tables[2].error(at))
        european = self._european(now, spots, volatilities)
        if len(beyond := np.flatnonzero(inside != volatilities)):
            # The European's change stands in for the option's, and counts as its error too.
            change = european[beyond] - self._european(now, spots[beyond], inside[beyond])
            errors[beyond] += np.abs(change) + 0.4 * _LEAST_BY_GRID * math.sqrt(self.rates.maturity)
        return values + european, errors

    def _european(self, now: float, spots: Array, volatilities: Array) -> Array:
        """Return the value of the European put with a strike of 1."""
        ends = np.array([now, self.rates.maturity])
        interest, yields = (float(np.diff(each)[0]) for each in self.rates.at(ends))
        years = self.rates.maturity - now
        paid, received = (
            np.exp(-interest),
            np.exp(self.quanto_drift * volatilities * years - yields),
        )
        cash, shares = (paid, received * spots) if self.sign < 0 else (received, paid * spots)
        deviations = np.maximum(volatilities * math.sqrt(years), 1e-100)
        centre = np.log(np.maximum(shares / cash, 1e-300)) / deviations
        return np.asarray(
            cash * normal_cdf_of(deviations / 2 - centre)
            - shares * normal_cdf_of(-deviations / 2 - centre)
        )

    def european(self, now: float, spots: Array, volatilities: Array) -> Array:
        """Return the value of the European on the same terms."""
        put_spots, count = self._as_put(now, spots)
        return count * self._european(now, put_spots, volatilities)

    @property
    def _has_boundary(self) -> bool:
        return self.exercises is None and not (self.dividends or self.quanto_drift)

    def _lowest(self, volatility: float) -> float:
        """Return the lowest volatility of the boundary that serves this one."""
        first = _LOWEST_SHARE * self.usual_volatility
        step = math.floor(math.log(max(volatility, 1e-9) / first, VOLATILITY_RATIO))
        return first * VOLATILITY_RATIO**step

    def boundary(self, volatility: float) -> Boundary | None:
        """Return the put's boundary for volatilities near this one, or None if it takes a grid."""
        return (
            _boundary(self._put_rates(), self._lowest(volatility)) if self._has_boundary else None
        )

    def _by_boundary(self, now: float, spots: Array, volatilities: Array) -> Valued | None:
        """Return the put's values, or None unless one boundary serves all these volatilities."""
        if not (boundary := self.boundary(volatilities[0])):
            return None
        values, errors = option_values(
            [(boundary, -1.0, 1.0)], now, spots, volatilities[np.newaxis]
        )
        return None if math.isnan(errors[0, 0]) else (values[0], errors[0])

    def _bracketed(self, now: float, spots: Array, volatilities: Array) -> Valued:
        """Return the middle of what the put can be worth, at volatilities far from its asset's.

        Exercise adds at most the interest on the strike, less any yield that is negative.
        """
        lower = np.maximum(european := self._european(now, spots, volatilities), 1 - spots)
        _, interest, yields = np.diff(self._put_rates().after(now))
        gain = np.maximum(interest, 0).sum() + spots * np.expm1(np.maximum(-yields, 0).sum())
        upper = np.maximum(european + gain, lower)
        return (upper + lower) / 2, (upper - lower) / 2

    def _put_values(self, now: float, spots: Array, volatilities: Array) -> Valued:
        if not self._has_boundary:
            return self._on_grids(now, spots, volatilities)
        if found := self._by_boundary(now, spots, volatilities):
            return found
        if self._put_rates().never_pay:
            return self._european(now, spots, volatilities), np.zeros(1)
        values, errors = np.empty((2, len(spots)))
        ratios = np.maximum(volatilities, 1e-9) / (_LOWEST_SHARE * self.usual_volatility)
        steps = np.floor(np.log(ratios) / math.log(VOLATILITY_RATIO))
        for step in np.unique(steps).tolist():
            lanes = np.flatnonzero(steps == step)
            some = now, spots[lanes], volatilities[lanes]
            rare = abs(step) > 1 and len(lanes) < len(spots) and np.ptp(some[2]) > 0
            otherwise = self._bracketed if rare else self._on_grids
            values[lanes], errors[lanes] = self._by_boundary(*some) or otherwise(*some)
        return values, errors

    def held(self, now: float, spots: Array, volatilities: Array) -> Valued:
        """Return the values at `now` of holding on, or for an American of the better choice."""
        put_spots, count = self._as_put(now, spots)
        if put_spots.shape != volatilities.shape:
            put_spots, volatilities = (
                flat(each, (max(len(spots), len(volatilities)),))
                for each in (put_spots, volatilities)
            )
        values, errors = self._put_values(now, put_spots, volatilities)
        return count * values, count * errors

    def regions(self, looks: tuple[float, ...], volatility: float) -> list[tuple[float, float]]:
        """Return the least and the greatest price at which to exercise on each of these dates."""
        rates = self._put_rates(volatility)
        if boundary := self.boundary(volatility):
            ends = [(0.0, high) for high in boundary.spots(np.array(looks), volatility).tolist()]
        elif rates.never_pay and not self.dividends:
            ends = [(1.0, -1.0)] * len(looks)
        else:
            table, dates = self._table(0.0, volatility, looks)
            ends = table.regions[np.searchsorted(dates, looks)].tolist()
        regions = []
        for time, (low, high) in zip(looks, ends, strict=True):
            if low > high:
                regions.append((math.inf, 0.0))
            elif self.sign < 0:
                regions.append(
                    (
                        self.strike * low + self.escrow(time) * bool(low),
                        self.strike * high + self.escrow(time),
                    )
                )
            else:
                top = self.strike / low if low else math.inf
                regions.append((self.strike / high + self.escrow(time), top + self.escrow(time)))
        return regions
