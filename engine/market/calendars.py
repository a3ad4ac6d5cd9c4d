"""Exchanges' trading days, hours and time zones, by ISO 10383 code."""

from collections.abc import Iterator
from datetime import date, time, timedelta
from functools import cache, cached_property
from typing import Any
from zoneinfo import ZoneInfo

from engine.market.sessions import Sessions, sessions_around
from engine.schema.errors import nearest, quoted, refuse

_WHERE = "/market/calendar"
_DAY = timedelta(days=1)
_SATURDAY = 5
_USUAL_YEAR = 2026
_ALL_YEARS = range(1902, 2189)
"""QuantLib's dates, less the longest horizon."""

_BY_RULE = """
    ASEX BVMF CMES IEPA XAMS XASX XBDA XBEL XBOG XBRA XBRU XBSE XBUD XBUE XCBF XCSE XCYS XDUB XDUS
    XEEE XETR XEUR XFRA XHAM XHEL XICE XJSE XLIM XLIS XLIT XLJU XLON XLUX XMAD XMEX XMIL XMOS XNYS
    XOSL XPAR XPRA XRIS XSGO XSTO XSTU XSWX XTAE XTAL XTSE XWAR XWBO XZAG
"""
"""The exchanges whose holidays follow rules, and so are known for any year."""
_BY_LIST = {
    "AIXK": (2017, 2049),
    "XBKK": (1981, 2029),
    "XBOM": (1997, 2026),
    "XDFM": (2023, 2026),
    "XHKG": (1960, 2049),
    "XIDX": (2003, 2026),
    "XIST": (1981, 2049),
    "XKAR": (2002, 2025),
    "XKLS": (2003, 2029),
    "XKRX": (1956, 2050),
    "XNZE": (1902, 2049),
    "XPHS": (2011, 2027),
    "XSAU": (2021, 2029),
    "XSES": (1986, 2026),
    "XSHG": (1991, 2026),
    "XTAI": (1960, 2049),
    "XTKS": (1997, 2040),
}
"""The first and last years for which the library lists an exchange's lunar or solar holidays.

For some of these it would go on past the end of its lists, as if there were no such holidays.
"""
_LIBRARY_YEARS = dict.fromkeys(_BY_RULE.split(), _ALL_YEARS) | {
    code: range(first, last + 1) for code, (first, last) in _BY_LIST.items()
}
_SAME_SESSIONS = {
    **dict.fromkeys(["ARCX", "BATS", "OOTC", "XASE", "XCBO", "XNAS"], "XNYS"),
    **dict.fromkeys(["XCBT", "XCEC", "XCME", "XNYM"], "CMES"),
    "IFUS": "IEPA",
    "XTSX": "XTSE",
}
_QUANTLIB_NAMES = {"TARGET": "TARGET", "XTKS": "Japan"}
"""QuantLib's rules give these calendars' holidays in the years that the library lacks."""
CODES = (*sorted([*_LIBRARY_YEARS, *_SAME_SESSIONS]), "TARGET", "WEEKDAYS")


@cache
def _quantlib_calendar(name: str) -> Any:
    import QuantLib  # It is slow to import, and most jobs can do without it.

    return getattr(QuantLib, name)()


def _is_open_in_quantlib(name: str, day: date) -> bool:
    import QuantLib

    return bool(_quantlib_calendar(name).isBusinessDay(QuantLib.Date.from_date(day)))


def is_weekday(day: date) -> bool:
    return day.weekday() < _SATURDAY


class Calendar:
    """The trading days and hours of an exchange. `TARGET` and `WEEKDAYS` have days alone.

    Times are the exchange's local ones. A day in a year whose holidays are unknown is refused.
    """

    def __init__(self, code: str) -> None:
        self.code = code.strip().upper()
        if self.code not in CODES:
            hint = nearest(code, CODES, likeness=0.7) or f"; we know {', '.join(CODES)}"
            raise refuse(_WHERE, f"{quoted(code)} is not a known exchange's code{hint}")
        self._library_code = _SAME_SESSIONS.get(self.code, self.code)
        self._library_years = _LIBRARY_YEARS.get(self._library_code, range(0))
        self.has_hours = bool(self._library_years)
        listed_only = self.has_hours and self.code not in _QUANTLIB_NAMES
        self.years = self._library_years if listed_only else _ALL_YEARS
        """The years whose holidays are known."""

    def _sessions(self, year: int) -> Sessions:
        return sessions_around(self._library_code, year, self._library_years)

    @cached_property
    def zone(self) -> ZoneInfo | None:
        if not self.has_hours:
            return None
        return ZoneInfo(self._sessions(min(_USUAL_YEAR, self._library_years[-1])).zone)

    def is_open(self, day: date) -> bool:
        if day.year not in self.years:
            known = f"{self.code}'s holidays are known for {self.years[0]} to {self.years[-1]}"
            raise refuse(_WHERE, f'{known}, and not {day.year}; use "WEEKDAYS" to do without them')
        if day.year in self._library_years:
            return self._sessions(day.year).is_open(day)
        if self.code in _QUANTLIB_NAMES:
            return _is_open_in_quantlib(_QUANTLIB_NAMES[self.code], day)
        return is_weekday(day)

    def open_time(self, day: date) -> time | None:
        """Return when the day's session opens, which for CMES and IEPA is the evening before."""
        if not (self.is_open(day) and day.year in self._library_years):
            return None
        return self._sessions(day.year).open_time(day)

    def close_time(self, day: date) -> time | None:
        """Return when the day's session closes, or None if there is none or it has no hours."""
        return self.end_of_day(day) if self.has_hours and self.is_open(day) else None

    def regular_close(self, day: date) -> time:
        """Return the close of a full session at that date, for a calendar that has hours."""
        first, last = self._library_years[0], self._library_years[-1]
        nearest_known = min(max(day, date(first, 1, 1)), date(last, 12, 31))
        return self._sessions(nearest_known.year).regular_close(nearest_known)

    def end_of_day(self, day: date) -> time:
        """Return the day's close, or the regular one if it is closed or its year is unknown."""
        if day.year in self._library_years:
            return self._sessions(day.year).close_time(day)
        return self.regular_close(day)

    def _trading_days(self, start: date, step: timedelta) -> Iterator[date]:
        """Yield the trading days beyond `start`, going forwards or backwards."""
        self.is_open(start)  # It refuses a year so remote that a step would overflow.
        day = start
        while True:
            day += step
            if self.is_open(day):
                yield day

    def after(self, day: date, trading_days: int) -> date:
        """Return the date so many trading days after this one, or before it if that is negative."""
        days = self._trading_days(day, _DAY if trading_days > 0 else -_DAY)
        for _ in range(abs(trading_days)):
            day = next(days)
        return day
