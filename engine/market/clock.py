"""Dates, times of day and trading days, as years from the valuation date.

Calendars end here, and legs' day counts in `schedules`. All else works in years of 365 days.
"""

import math
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.market.calendars import Calendar
from engine.market.terms import MarketTerms
from engine.schema.errors import refuse
from engine.schema.fields import TRADING_DAYS, TradingDays, day_of
from engine.schema.limits import MAX_HORIZON_YEARS

_YEAR = timedelta(days=365)
_CLOSED = 1e-4  # A closed day's share of variance. It is not 0, so that no step is empty.
_TICKS = 1e13  # In a year.
JUST_BEFORE = 1e-8
"""The years, a third of a second, by which a time comes before an ex-dividend date."""


def snap(years: float) -> float:
    """Round off the last few bits, so that times which differ only by arithmetic are equal."""
    return round(years * _TICKS) / _TICKS


def evenly_spaced(count: int, end: float) -> tuple[float, ...]:
    """Return so many times in (0, end], each as `snap` would leave it."""
    before = np.rint(end * np.arange(1, count) / count * _TICKS) / _TICKS
    return (*before.tolist(), end) if count else ()


class Horizon(NamedTuple):
    years: float
    """By which positions age."""
    date: date | None
    trading_days: float
    variance_clock: tuple[Array, Array] | None = None
    """Times up to it, and the years of variance by which prices have moved, if the two differ."""

    def variance_years(self, times: Array | float) -> Array:
        return np.asarray(np.interp(times, *self.variance_clock) if self.variance_clock else times)

    def times_at(self, variance_years: Array) -> Array:
        clock = self.variance_clock
        return np.interp(variance_years, clock[1], clock[0]) if clock else variance_years


class Clock:
    def __init__(self, terms: MarketTerms) -> None:
        self.today, self._close = terms.valuation_date, terms.close
        self._calendar = Calendar(terms.calendar) if terms.calendar else None

    @cached_property
    def close(self) -> float:
        """The years from now to today's close, or 0 if there is no valuation date."""
        return self.years(day_of(self.today), "") if self.today else 0.0

    def _moment(self, time: date) -> datetime:
        return time if isinstance(time, datetime) else datetime.combine(time, self._close)

    def years(self, time: float | date, where: str) -> float:
        """Return the years from now by ACT/365F. A plain date is at the market's close."""
        if not isinstance(time, date):
            return snap(time)
        if self.today is None:
            raise refuse(where, "is a date, so market.valuation_date is needed")
        now, then = self._moment(self.today), self._moment(time)
        if then.tzinfo and not now.tzinfo:
            detail = "has a time zone, so market.valuation_date needs a time of day with one too"
            raise refuse(where, detail)
        return snap((then.replace(tzinfo=then.tzinfo or now.tzinfo) - now) / _YEAR)

    def ex_date(self, time: float | date, where: str) -> float:
        """Return the years to a dividend's drop. On a plain date that has happened by the open."""
        years = self.years(time, where)
        if self.today and isinstance(time, date) and not isinstance(time, datetime):
            return min(years, snap((time - day_of(self.today)) / _YEAR))
        return years

    def times(self, times: list[float | date], where: str, start: str = "today") -> list[float]:
        """Return the years to each, or refuse unless they are in the future and increase."""
        years = [self.years(time, f"{where}/{place}") for place, time in enumerate(times)]
        for place, (before, after) in enumerate(zip([0.0, *years], years, strict=False)):
            if after <= before:
                raise refuse(
                    f"{where}/{place}", f"must be after {'the one before' if place else start}"
                )
        return years

    def _on_calendar(self, calendar: Calendar, days: float) -> Horizon:
        if self.today is None:
            raise refuse("/market/valuation_date", "is required, to count days on the calendar")
        if not days.is_integer():
            raise refuse("/horizon", "must be a whole number of days, to count on the calendar")
        end = calendar.after(day_of(self.today), int(days))
        years = snap((end - day_of(self.today)) / _YEAR)
        # Variance accrues evenly over the hours of trading days, and hardly at all on the others.
        now, first = self._moment(self.today), day_of(self.today)
        dates = [first + timedelta(days=day) for day in range((end - first).days + 1)]
        midnights = (
            datetime.combine(day, datetime.min.time(), now.tzinfo) - now for day in dates[1:]
        )
        times = np.array([0.0, *(wait / _YEAR for wait in midnights), years])
        accrued = np.diff(times) * [1.0 if calendar.is_open(day) else _CLOSED for day in dates]
        variances = np.append(0.0, np.cumsum(accrued)) * (days / TRADING_DAYS / accrued.sum())
        return Horizon(years, end, days, (times, variances))

    def horizon(self, time: float | date) -> Horizon:
        """Return a request's horizon, or refuse it."""
        years = self.years(time, "/horizon")
        if not 1e-9 <= years <= MAX_HORIZON_YEARS:
            limit = f"up to the limit of {MAX_HORIZON_YEARS} years"
            raise refuse("/horizon", f'must be after today, {limit}; for trading days write "10d"')
        if isinstance(time, TradingDays) and self._calendar:
            return self._on_calendar(self._calendar, time.days)
        if self.today is None or self.today.year > date.max.year - MAX_HORIZON_YEARS - 2:
            return Horizon(years, None, years * TRADING_DAYS)
        if not isinstance(time, date):
            end = day_of(self.today) + timedelta(days=math.floor(years * _YEAR.days + 0.5))
            return Horizon(years, end, years * TRADING_DAYS)
        ends = day_of(self.today), day_of(time)
        if self._calendar:
            return Horizon(years, ends[1], self._calendar.between(*ends))
        return Horizon(
            years, ends[1], float(np.busday_count(*(np.array(ends, "datetime64[D]") + 1)))
        )
