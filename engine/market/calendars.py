"""Exchanges' trading days, from QuantLib."""

from datetime import date
from typing import Any

from engine.schema.errors import nearest, quoted, refuse

_EXCHANGES = {
    ("UnitedStates", "NYSE"): "XNYS XNAS XASE ARCX XCBO BATS",
    ("Canada", "TSX"): "XTSE",
    ("Brazil", "Exchange"): "BVMF",
    ("Mexico", "BMV"): "XMEX",
    ("UnitedKingdom", "Exchange"): "XLON",
    ("Germany", "Xetra"): "XETR",
    ("Germany", "FrankfurtStockExchange"): "XFRA",
    ("Germany", "Eurex"): "XEUR",
    ("TARGET", ""): "XPAR XAMS XBRU XLIS XMAD TARGET",
    ("Italy", "Exchange"): "XMIL",
    ("Austria", "Exchange"): "XWBO",
    ("Switzerland", ""): "XSWX",
    ("Sweden", ""): "XSTO",
    ("Norway", ""): "XOSL",
    ("Denmark", ""): "XCSE",
    ("Finland", ""): "XHEL",
    ("Poland", "WSE"): "XWAR",
    ("SouthAfrica", ""): "XJSE",
    ("Japan", ""): "XTKS",
    ("Australia", "ASX"): "XASX",
    ("WeekendsOnly", ""): "WEEKDAYS",
}
"""Only those whose holidays follow rules. QuantLib lists lunar ones for past years alone."""
_CALENDARS = {code: names for names, codes in _EXCHANGES.items() for code in codes.split()}
_WHERE = "/market/calendar"
_YEARS = range(1902, 2189)
"""QuantLib's dates, less the longest horizon."""


class Calendar:
    """The trading days of the exchange with that ISO 10383 code."""

    def __init__(self, code: str) -> None:
        if (names := _CALENDARS.get(code.strip().upper())) is None:
            hint = nearest(code, _CALENDARS, likeness=0.7) or f"; we know {', '.join(_CALENDARS)}"
            raise refuse(_WHERE, f"{quoted(code)} is not a known exchange's code{hint}")
        # It takes a fifth of a second to import, which most jobs can do without.
        import QuantLib

        kind = getattr(QuantLib, names[0])
        self._calendar, self._quantlib = (
            kind(getattr(kind, names[1])) if names[1] else kind(),
            QuantLib,
        )

    def _date(self, day: date) -> Any:
        if day.year not in _YEARS:
            raise refuse(_WHERE, f"knows the years {_YEARS[0]} to {_YEARS[-1]}, and not {day.year}")
        return self._quantlib.Date(day.day, day.month, day.year)

    def is_open(self, day: date) -> bool:
        return bool(self._calendar.isBusinessDay(self._date(day)))

    def after(self, day: date, trading_days: int) -> date:
        """Return the date so many trading days after this one."""
        end = self._calendar.advance(self._date(day), trading_days, self._quantlib.Days)
        return date(end.year(), end.month(), end.dayOfMonth())

    def between(self, start: date, end: date) -> int:
        """Return the number of trading days after `start`, up to and with `end`."""
        return int(
            self._calendar.businessDaysBetween(self._date(start), self._date(end), False, True)
        )
