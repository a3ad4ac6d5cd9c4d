"""Dates, times of day and trading days, as years from the valuation date.

Calendars end here, and legs' day counts in `schedules`. All else works in years of 365 days.
An exchange's times are read off its own wall clock, so a change to summer time adds no hour.
"""

import math
from datetime import date, datetime, timedelta
from datetime import time as time_of_day
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.market.calendars import Calendar, is_weekday
from engine.market.terms import MarketTerms
from engine.schema.errors import refuse
from engine.schema.fields import TRADING_DAYS, TradingDays, day_of
from engine.schema.limits import MAX_HORIZON_YEARS

_YEAR = timedelta(days=365)
_CLOSED = 1e-7  # A closed day's share of variance. It is not 0, so that no step is empty.
_NEW_YORK_OPEN, _NEW_YORK_CLOSE = time_of_day(9, 30), time_of_day(16)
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
    day_ends: tuple[float, ...] | None = None
    """The years to each trading day between today and the horizon's date, if dates are known."""

    def daily_times(self) -> tuple[float, ...]:
        """Return today, one time in each trading day after it, and the horizon.

        Beyond a year's worth of trading days, `TRADING_DAYS` of them are taken evenly.
        """
        if self.day_ends is None:
            count = min(max(math.ceil(self.trading_days - 1e-6), 1), TRADING_DAYS)
            return (0.0, *evenly_spaced(count, self.years))
        times = (0.0, *self.day_ends, self.years)
        count = min(len(times) - 1, TRADING_DAYS)
        return tuple(times[day * (len(times) - 1) // count] for day in range(count + 1))

    def variance_years(self, times: Array | float) -> Array:
        return np.asarray(np.interp(times, *self.variance_clock) if self.variance_clock else times)

    def times_at(self, variance_years: Array) -> Array:
        clock = self.variance_clock
        return np.interp(variance_years, clock[1], clock[0]) if clock else variance_years


def _is_plain_date(time: float | date) -> bool:
    return isinstance(time, date) and not isinstance(time, datetime)


class Clock:
    """Converts times to years from now.

    A plain date is at the close. If the market has an exchange's `calendar` and states no `close`,
    that is the exchange's close on that day, and all times are the exchange's local ones. Otherwise
    it is the market's `close`, and times are in the zone of the valuation date.
    """

    def __init__(self, terms: MarketTerms) -> None:
        self.calendar = Calendar(terms.calendar) if terms.calendar else None
        self._exchange: Calendar | None = None
        """The calendar, if its hours and zone are in use."""
        if self.calendar and self.calendar.has_hours and "close" not in terms.model_fields_set:
            self._exchange = self.calendar
        self._stated_close = terms.close
        self._stated_today = terms.valuation_date
        self.today = terms.valuation_date
        if isinstance(self.today, datetime):
            self.today = self._moment(self.today, "/market/valuation_date")

    @cached_property
    def _now(self) -> datetime:
        assert self.today
        return self._moment(self.today, "/market/valuation_date")

    @cached_property
    def close(self) -> float:
        """The years from now to today's close, or 0 if there is no valuation date."""
        return self.years(day_of(self.today), "") if self.today else 0.0

    def _at_close(self, day: date) -> datetime:
        """Return a plain date's close.

        A plain valuation date is a whole day even if the exchange closed early, so that the days
        which follow it are whole too.
        """
        if not self._exchange:
            return datetime.combine(day, self._stated_close)
        if day == self._stated_today:
            return datetime.combine(day, self._exchange.regular_close(day))
        return datetime.combine(day, self._exchange.end_of_day(day))

    def _moment(self, time: date, where: str) -> datetime:
        """Return a time with its time of day. An exchange's is local, and carries no zone."""
        if not isinstance(time, datetime):
            return self._at_close(time)
        if not (self._exchange and time.tzinfo):
            return time
        try:
            return time.astimezone(self._exchange.zone).replace(tzinfo=None)
        except OverflowError:
            raise refuse(where, "is outside the years 1 to 9999 in the exchange's zone") from None

    def years(self, time: float | date, where: str) -> float:
        """Return the years from now by ACT/365F. A plain date is at its own day's close."""
        if not isinstance(time, date):
            return snap(time)
        if self.today is None:
            raise refuse(where, "is a date, so market.valuation_date is needed")
        now, then = self._now, self._moment(time, where)
        if then.tzinfo and not now.tzinfo:
            detail = "has a time zone, so market.valuation_date needs a time of day with one too"
            raise refuse(where, detail)
        return snap((then.replace(tzinfo=then.tzinfo or now.tzinfo) - now) / _YEAR)

    def payment_years(self, time: float | date, where: str) -> float:
        """Return the years to a rate product's date, where plain dates are whole days apart.

        Interest accrues by the day, however early an exchange closes.
        """
        if self.today and isinstance(time, date) and not isinstance(time, datetime):
            time = datetime.combine(time, self._at_close(day_of(self.today)).time())
        return self.years(time, where)

    def local_day(self, time: date, where: str) -> date:
        """Return the date of a time, which is the exchange's if the time is converted."""
        return self._moment(time, where).date() if isinstance(time, datetime) else time

    def why_past(self, time: float | date) -> str | None:
        """Return why a past time is past, if that is only because of the close or the zone."""
        today = self._stated_today
        if not (isinstance(time, date) and today):
            return None
        if day_of(time) < min(day_of(today), self._now.date()):
            return None
        zoned = [isinstance(each, datetime) and each.tzinfo is not None for each in (time, today)]
        if not (_is_plain_date(time) or _is_plain_date(today) or any(zoned)):
            return None
        then = self._moment(time, "")
        if then.tzinfo:
            then = then.astimezone(self._now.tzinfo)
        if self._exchange:
            close = f"the close of {self._exchange.code} on that day"
            zone = f" in {self._exchange.zone}"
        else:
            close = "market.close"
            zone = f" in {self._now.tzinfo}, the zone of market.valuation_date" if zoned[1] else ""
        cause = f"it is {then:%Y-%m-%d %H:%M} and the valuation is {self._now:%Y-%m-%d %H:%M}{zone}"
        if _is_plain_date(time) or _is_plain_date(today):
            cause += f", as a date with no time of day is at {close}"
        return cause

    def ex_date(self, time: float | date, where: str) -> float:
        """Return the years to a dividend's drop. On a plain date that has happened by the open."""
        if not (self.today and isinstance(time, date)) or isinstance(time, datetime):
            return self.years(time, where)
        if time <= day_of(self.today):
            return min(self.years(time, where), 0.0)
        return self.years(datetime.combine(time, self._open(time)), where)

    def _open(self, day: date) -> time_of_day:
        """Return when trading begins on a day, or midnight if that is earlier or is not known."""
        midnight = time_of_day()
        if not self._exchange:
            return _NEW_YORK_OPEN if self._stated_close == _NEW_YORK_CLOSE else midnight
        opens = self._exchange.open_time(day) if day.year in self._exchange.years else None
        return opens if opens and opens < self._exchange.end_of_day(day) else midnight

    def times(self, times: list[float | date], where: str, start: str = "today") -> list[float]:
        """Return the years to each, or refuse unless they are in the future and increase."""
        years = [self.years(time, f"{where}/{place}") for place, time in enumerate(times)]
        for place, (before, after) in enumerate(zip([0.0, *years], years, strict=False)):
            if after <= before:
                raise refuse(
                    f"{where}/{place}", f"must be after {'the one before' if place else start}"
                )
        return years

    def _years_to_day(self, day: date) -> float:
        """Return the years from close to close, or from a time of day to the same time of day."""
        same_time = datetime.combine(day, self._now.time())
        plain = self.today is not None and _is_plain_date(self.today)
        return self.years(day if plain else same_time, "/horizon")

    def _trading_days(self, end: date) -> list[date]:
        """Return the trading days after today, up to and with `end`: weekdays, with no calendar."""
        today = self._now.date()
        days = (today + timedelta(days=count + 1) for count in range((end - today).days))
        return [*filter(self.calendar.is_open if self.calendar else is_weekday, days)]

    def _day_ends(self, end: date) -> tuple[float, ...]:
        """Return the years to each trading day after today and before `end`."""
        return tuple(self._years_to_day(day) for day in self._trading_days(end) if day < end)

    def _on_calendar(self, calendar: Calendar, days: float) -> Horizon:
        if self.today is None:
            raise refuse("/market/valuation_date", "is required, to count days on the calendar")
        if not days.is_integer():
            raise refuse("/horizon", "must be a whole number of days, to count on the calendar")
        end = calendar.after(day_of(self.today), int(days))
        years = self._years_to_day(end)
        # Variance accrues evenly over the hours of trading days, and hardly at all on the others.
        now, first = self._now, day_of(self.today)
        dates = [first + timedelta(days=day) for day in range((end - first).days + 1)]
        midnights = (
            datetime.combine(day, datetime.min.time(), now.tzinfo) - now for day in dates[1:]
        )
        times = np.array([0.0, *(wait / _YEAR for wait in midnights), years])
        accrued = np.diff(times) * [1.0 if calendar.is_open(day) else _CLOSED for day in dates]
        variances = np.append(0.0, np.cumsum(accrued)) * (days / TRADING_DAYS / accrued.sum())
        return Horizon(years, end, days, (times, variances), self._day_ends(end))

    def horizon(self, time: float | date) -> Horizon:
        """Return a request's horizon, or refuse it."""
        years = self.years(time, "/horizon")
        if not 1e-9 <= years <= MAX_HORIZON_YEARS:
            limit = f"up to the limit of {MAX_HORIZON_YEARS} years"
            raise refuse("/horizon", f'must be after today, {limit}; for trading days write "10d"')
        if isinstance(time, TradingDays) and self.calendar:
            return self._on_calendar(self.calendar, time.days)
        if self.today is None or self.today.year > date.max.year - MAX_HORIZON_YEARS - 2:
            return Horizon(years, None, years * TRADING_DAYS)
        if not isinstance(time, date):
            end = day_of(self.today) + timedelta(days=math.floor(years * _YEAR.days + 0.5))
            return Horizon(years, end, years * TRADING_DAYS)
        end = self.local_day(time, "/horizon")
        return Horizon(years, end, len(self._trading_days(end)), day_ends=self._day_ends(end))
