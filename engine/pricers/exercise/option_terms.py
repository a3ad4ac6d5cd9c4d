"""An option on one GBM asset, restated as a put with a strike of 1.

A call is the put with spot and strike, and rate and yield, exchanged (McDonald and Schröder). Cash
dividends are escrowed: the put is on the price less their value.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.instruments.exercisable import Right
from engine.market.clock import JUST_BEFORE, snap
from engine.market.market import Market
from engine.market.state import LEAST_SHARE
from engine.market.underlyings import CashDividend
from engine.pricers.exercise.carry import Rates
from engine.pricers.exercise.grid import Put
from engine.pricers.exercise.grid_scheme import Markets


class CurveShifts(NamedTuple):
    """What scenarios add to the integrals of the interest rate and the yield from `times[0]` on."""

    times: Array
    interest: Array
    yields: Array
    """Both have shape (times, lanes), and are linear between the times."""

    def take(self, lanes: np.ndarray | slice) -> "CurveShifts":
        return CurveShifts(self.times, self.interest[:, lanes], self.yields[:, lanes])


class Outlook(NamedTuple):
    """An option's escrow, discount factor and growth to maturity: one of each, or one a lane."""

    escrow: Array | float
    """The part of the price that dividends will pay out."""
    discount: Array | float
    growth: Array | float
    """The put's discount factor, and its forward over its spot."""

    def take(self, lanes: np.ndarray) -> "Outlook":
        return Outlook(*(each[lanes] if np.ndim(each) else each for each in map(np.asarray, self)))


def _values_today(dividends: tuple[CashDividend, ...], rates: Rates) -> tuple[float, ...]:
    return tuple(amount * math.exp(-rates.carry(time)) for time, amount in dividends)


class OptionTerms(NamedTuple):
    """One unit of the option, under the `rates` that a put would have. Times are from today."""

    sign: float
    strike: float
    rates: Rates
    exercises: tuple[float, ...] | None
    """A Bermudan's dates before its maturity, or None for an American."""
    dividends: tuple[CashDividend, ...]
    dividend_values: tuple[float, ...]
    """What each is worth today, as a part of the price."""
    quanto_drift: float

    @classmethod
    def of(cls, market: Market, right: Right) -> "OptionTerms":
        asset = right.underlying.assets[0]
        rates = market.once(Rates.of, asset, right.maturity)
        dividends = tuple(market.dividends(asset, 0, right.maturity))
        return cls(
            sign=right.sign,
            strike=max(right.strike, 1e-9 * market.assets[asset].spot),
            rates=rates,
            exercises=None if right.continuous else right.exercises[:-1],
            dividends=dividends,
            dividend_values=_values_today(dividends, rates),
            quanto_drift=market.quanto_drift(asset),
        )

    @property
    def maturity(self) -> float:
        return self.rates.maturity

    @property
    def put_rates(self) -> Rates:
        """The put's rates, with no quanto drift."""
        return self.rates if self.sign < 0 else self.rates.exchanged()

    def shifted(self, shifts: CurveShifts) -> "OptionTerms":
        """Return them on the curves of the first lane."""
        times = np.union1d(self.rates.times, shifts.times)
        interest, yields = self.rates.at(times)
        interest = interest + np.interp(times, shifts.times, shifts.interest[:, 0])
        yields = yields + np.interp(times, shifts.times, shifts.yields[:, 0])
        rates = Rates.of_arrays(times, interest, yields)
        return self._replace(rates=rates, dividend_values=_values_today(self.dividends, rates))

    def escrow(self, now: float) -> float:
        """Return the part of the price at that time that dividends to maturity will pay out."""
        paid = (
            value
            for each, value in zip(self.dividends, self.dividend_values, strict=True)
            if each.time > now
        )
        return sum(paid) * math.exp(self.rates.carry(now))

    def outlook(self, now: float, volatilities: Array) -> Outlook:
        """Return the `Outlook` on its own curves. Only a quanto's depends on the volatilities."""
        interest, yields = self.rates.between(now, self.maturity)
        paid, escrow = math.exp(-interest), self.escrow(now)
        received: Array | float = math.exp(-yields)
        if self.quanto_drift:
            received *= np.exp(self.quanto_drift * (self.maturity - now) * volatilities)
        if self.sign > 0:
            return Outlook(escrow, received, paid / received)
        return Outlook(escrow, paid, received / paid)

    def outlook_in(self, markets: Markets) -> Outlook:
        """Return the `Outlook` in each lane of the put's markets, at their start."""
        escrow = np.zeros(len(markets.variances))
        for time, amount in markets.drops.tolist():
            carries = [np.interp(time, markets.knots, lane) for lane in markets.carries.T]
            escrow += self.strike * amount * np.exp(np.negative(carries))
        interest, yields = markets.interest[-1], markets.yields[-1]
        return Outlook(escrow, np.exp(-interest), np.exp(interest - yields))

    def as_put(self, spots: Array, escrow: Array | float) -> tuple[Array, Array | float]:
        """Return the spots of the put with a strike of 1, and how many such puts one option is."""
        if self.dividends:
            spots = np.maximum(spots - escrow, LEAST_SHARE * spots)
        if self.sign < 0:
            return spots * (1 / self.strike), self.strike
        return self.strike / np.maximum(spots, 1e-200), spots

    def markets(
        self, now: float, volatilities: Array, shifts: CurveShifts | None = None
    ) -> Markets:
        """Return the put's markets from `now` on, for these volatilities and any `shifts`."""
        later = [time for time in self.rates.times if time > now]
        times = np.array([now, *later]) if shifts is None else shifts.times
        waits = times - now
        lanes = np.zeros(len(volatilities))
        interest, yields = (np.add.outer(each - each[0], lanes) for each in self.rates.at(times))
        if shifts is not None:
            interest += shifts.interest
            yields += shifts.yields
        carries = interest - yields
        if self.quanto_drift:
            yields -= self.quanto_drift * np.outer(waits, volatilities)
        if self.sign > 0:
            interest, yields = yields, interest
        paid = [(time - now, amount / self.strike) for time, amount in self.dividends if time > now]
        drops = np.array(paid).reshape(-1, 2)
        return Markets(volatilities**2, waits, interest, yields, carries, drops, self.sign > 0)

    def put(
        self,
        now: float,
        markets: Markets,
        targets: Array,
        looks: tuple[float, ...] = (),
        kept: tuple[float, ...] = (0.0,),
    ) -> Put:
        """Return the problem for a grid from `now` on, whose dates hold an American's `looks`."""
        continuous = self.exercises is None
        if self.exercises is None:
            drops = [time for time, _ in self.dividends if time > now]
            kinks = [snap(time - JUST_BEFORE) for time in drops]
            # A step that spanned a drop would smear the exercise just before it.
            dates = [*looks, *kinks, *(time for time in drops if time < self.maturity)]
            # Unless interest can make it pay, a call is exercised only just before a drop.
            continuous = not (drops and self.sign > 0 and _never_pays(markets))
        else:
            kinks = dates = list(self.exercises)

        def waits(times: list[float]) -> tuple[float, ...]:
            return tuple(sorted({time - now for time in times if time > now or time == now == 0}))

        return Put(markets, continuous, waits(dates), waits(kinks), kept, targets)


def _never_pays(markets: Markets) -> bool:
    """Return whether the put's rate is never above zero, nor above its yield, in any lane."""
    rates = markets.interest[1:] - markets.interest[:-1]
    yields = markets.yields[1:] - markets.yields[:-1]
    return bool((rates <= np.minimum(yields, 0.0) + 1e-14).all())
