"""The periods of a bond's or a swap's leg, rolled back from its maturity. Dates are QuantLib's."""

import math
from datetime import date, timedelta
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from engine.core.arrays import Array, Indices
from engine.instruments.rates.periods import DAYS_A_YEAR, DayCount, Periods
from engine.market.clock import Clock
from engine.schema.errors import refuse
from engine.schema.fields import day_of

_FIRST_SERIAL = date(1899, 12, 30).toordinal()
_YEARS = range(1903, 2199)
_CYCLE_YEARS, _IN_EVERY_MONTH = 32, 28  # Multiples of 32 are leap years, so any day exists.
_DAYS_COUNTED = {"ACT/360": 360, "ACT/365F": 365}


@cache
def _quantlib() -> Any:
    import QuantLib  # It takes a fifth of a second to import, which most jobs can do without.

    return QuantLib


@cache
def _day_counter(name: DayCount) -> Any:
    thirty, actual = _quantlib().Thirty360, _quantlib().ActualActual
    conventions = {"30/360": thirty.BondBasis, "30/360 US": thirty.USA, "30E/360": thirty.European}
    return thirty(conventions[name]) if name in conventions else actual(actual.ISDA)


def _accruals(name: DayCount, days: Array, regular: float, months: int) -> Array:
    """Return the year fractions between serial `days`, of which the first may start a stub."""
    if name in _DAYS_COUNTED:
        return np.diff(days) / _DAYS_COUNTED[name]
    if name == "ACT/ACT ICMA":
        return months / 12 * np.diff(days) / np.diff([regular, *days[1:]])
    dates, counter = map(_quantlib().Date, days.astype(int).tolist()), _day_counter(name)
    return np.array([counter.yearFraction(start, end) for start, end in pairwise(dates)])


def _cycle_end(last: int, months: int) -> int:
    """Return a later serial date that rolls back onto `last`, and so serves many maturities."""
    end = date.fromordinal(last + _FIRST_SERIAL)
    year = _CYCLE_YEARS * (end.year // _CYCLE_YEARS + 1)
    month = (end.month - 1) % months + 1 if end.day <= _IN_EVERY_MONTH else end.month
    return date(year, month, end.day).toordinal() - _FIRST_SERIAL if year in _YEARS else last


@lru_cache(maxsize=2**12)
def _rolled_back(first: int, last: int, months: int, day_count: DayCount) -> tuple[Array, Array]:
    """Return the serial dates of whole periods from `first` or before to `last`, and accruals."""
    ql = _quantlib()
    step, end = ql.Period(months, ql.Months), ql.Date(last)
    rules = ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False
    # It starts two periods early, so that QuantLib's short first period is cut off.
    schedule = ql.Schedule(ql.Date(first - 62 * months), end, step, *rules)
    days = np.array([*map(ql.Date.serialNumber, schedule.dates())], dtype=np.float64)
    days = days[np.searchsorted(days, first, "right") - 1 :]
    return days, _accruals(day_count, days, days[0], months)


def dated_periods(
    clock: Clock,
    start: float | date | None,
    end: date,
    frequency: int,
    day_count: DayCount,
    where: str,
) -> Periods:
    """Return the periods that end after today. With no `start`, the first is a whole one."""
    assert clock.today
    today = day_of(clock.today)
    if isinstance(start, float):
        start = today + timedelta(round(start * DAYS_A_YEAR))
    if not (today.year in _YEARS and end.year in _YEARS):
        raise refuse(f"{where}/maturity", f"schedules know the years {_YEARS[0]} to {_YEARS[-1]}")
    now, last, months = (
        today.toordinal() - _FIRST_SERIAL,
        end.toordinal() - _FIRST_SERIAL,
        12 // frequency,
    )
    # A payment at today's close is still to come if the valuation is earlier in the day.
    offset = clock.close
    days, accruals = _rolled_back(now - (offset > 0), _cycle_end(last, months), months, day_count)
    count = int(days.searchsorted(last))
    days, accruals = days[: count + 1], accruals[:count]
    if start and (first := start.toordinal() - _FIRST_SERIAL) > days[0]:
        skipped = int(np.searchsorted(days, first, "right")) - 1
        regular, days, accruals = days[skipped], days[skipped:].copy(), accruals[skipped:]
        if first > regular:
            days[0] = first
            accruals = np.append(_accruals(day_count, days[:2], regular, months), accruals[1:])
    return Periods(np.rint(((days - now) / DAYS_A_YEAR + offset) * 1e13) / 1e13, accruals, today)


def even_periods(start: float | None, end: float, frequency: int) -> Periods:
    """Return what `dated_periods` does for times in years, where a period accrues its length."""
    count = math.ceil((end - max(start or 0.0, 0.0)) * frequency - 1e-9)
    times = np.rint((end - np.arange(count, -1, -1) / frequency) * 1e13) / 1e13
    if start is not None and times[0] < start + 1e-9:
        times[0] = start
    return Periods(times, np.diff(times))


class Legs(NamedTuple):
    """The periods of many legs, end to end. `owners` says which leg each belongs to."""

    owners: Indices
    starts: Array
    ends: Array
    accruals: Array


def _numbered(counts: Indices) -> tuple[Indices, Indices]:
    """Return each period's leg, and its place in that leg."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]


def even_legs(starts: Array, ends: Array, frequency: int) -> Legs:
    """Return what `even_periods` does for each."""
    counts = np.ceil((ends - np.maximum(starts, 0.0)) * frequency - 1e-9).astype(np.intp)
    owners, places = _numbered(counts)
    left = counts[owners] - places
    opens, closes = (
        np.rint((ends[owners] - k / frequency) * 1e13) / 1e13 for k in (left, left - 1)
    )
    first = places == 0
    opens[first] = np.where(opens[first] < starts + 1e-9, starts, opens[first])
    return Legs(owners, opens, closes, closes - opens)


def dated_legs(
    clock: Clock, starts: Array, ends: Array, frequency: int, day_count: DayCount
) -> Legs | None:
    """Return what `dated_periods` does for each, given days from a valuation at the close."""
    assert clock.today
    if not {clock.today.year, clock.today.year + int(ends.max()) // DAYS_A_YEAR + 1} <= {*_YEARS}:
        return None
    now, months = clock.today.toordinal() - _FIRST_SERIAL, 12 // frequency
    lasts, which = np.unique(now + ends.astype(np.intp), return_inverse=True)
    cycles, cycle = np.unique(
        [_cycle_end(last, months) for last in lasts.tolist()], return_inverse=True
    )
    rolled = [_rolled_back(now, end, months, day_count) for end in cycles.tolist()]
    days = np.concatenate([each for each, _ in rolled])
    # Each cycle's dates are moved beyond the last one's, so that one search serves them all.
    keys = days + np.repeat(cycles[-1] * np.arange(len(cycles)), [len(each) for each, _ in rolled])
    origins = now + cycles[-1] * cycle[which]
    firsts = keys.searchsorted(origins + np.maximum(starts, 0), "right") - 1
    owners, places = _numbered(keys.searchsorted(origins + ends) - firsts)
    rows, first = firsts[owners] + places, np.flatnonzero(places == 0)
    opens, closes = days[rows], days[rows + 1]
    accruals = np.concatenate([np.append(each, 0.0) for _, each in rolled])[rows]
    for row in first[now + starts > opens[first]].tolist():
        regular, opens[row] = opens[row], now + starts[owners[row]]
        accruals[row] = _accruals(day_count, np.array([opens[row], closes[row]]), regular, months)[
            0
        ]
    opens, closes = (np.rint((each - now) / DAYS_A_YEAR * 1e13) / 1e13 for each in (opens, closes))
    return Legs(owners, opens, closes, accruals)


def accrued(periods: Periods, day_count: DayCount, close: float) -> float:
    """Return the year fraction from the first period's start to today."""
    start, end = periods.times[:2] - close
    if periods.today is None or day_count == "ACT/ACT ICMA" or start >= 0:
        return float(periods.accruals[0] * max(-start, 0.0) / (end - start))
    now = periods.today.toordinal() - _FIRST_SERIAL
    return float(_accruals(day_count, np.array([now + round(start * DAYS_A_YEAR), now]), now, 0)[0])
