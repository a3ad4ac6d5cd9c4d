"""The periods of a bond's or a swap's leg, rolled back from its maturity. Dates are QuantLib's."""

import math
from datetime import date, timedelta
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from engine.core.arrays import Array
from engine.instruments.rates.periods import DAYS_A_YEAR, DayCount, Periods
from engine.market.clock import Clock
from engine.schema.errors import refuse
from engine.schema.fields import day_of

_FIRST_SERIAL = date(1899, 12, 30).toordinal()
_YEARS = range(1903, 2199)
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


@lru_cache(maxsize=2**15)
def _rolled_back(first: int, last: int, months: int, day_count: DayCount) -> tuple[Array, Array]:
    """Return the serial dates of whole periods from `first` or before to `last`, and accruals."""
    ql = _quantlib()
    step, end = ql.Period(months, ql.Months), ql.Date(last)
    rules = ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False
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
    days, accruals = _rolled_back(now - (offset > 0), last, months, day_count)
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


def accrued(periods: Periods, day_count: DayCount, close: float) -> float:
    """Return the year fraction from the first period's start to today."""
    start, end = periods.times[:2] - close
    if periods.today is None or day_count == "ACT/ACT ICMA" or start >= 0:
        return float(periods.accruals[0] * max(-start, 0.0) / (end - start))
    now = periods.today.toordinal() - _FIRST_SERIAL
    return float(_accruals(day_count, np.array([now + round(start * DAYS_A_YEAR), now]), now, 0)[0])
