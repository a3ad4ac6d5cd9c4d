"""Daily series, from tables that are wide, long, or of one series as Yahoo and Cboe write them."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import date
from functools import partial
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np

from engine.schema.errors import quoted
from service.files import dates
from service.files.numbers import is_number
from service.files.options import File, Place, Reading
from service.files.sheets import Row, Sheet, read_sheets
from service.files.symbols import key
from service.files.tables import Style, Table, is_total, word

Levels = dict[date, float]
_DATES = [
    "date",
    "observationdate",
    "timeperiod",
    "tradedate",
    "datum",
    "datetime",
    "timestamp",
    "time",
    "day",
    "asof",
]
_NAMES = ["symbol", "ticker", "asset", "name", "series", "id", "security", "underlying"]
_ADJUSTED = ["adjclose", "adjustedclose", "adjcloseprice", "adjprice"]
_CLOSES = [
    *_ADJUSTED,
    *["close", "closelast", "closeprice", "price", "pxlast", "last", "settle", "value", "obsvalue"],
]
_CLOSES += ["volatility", "impliedvolatility", "iv", "vol", "rate", "level"]
_OTHER_FIELDS = {"open", "high", "low", "volume"}
_MOST_TITLES, _LEAST_CURRENCIES = 60, 3
_PER_EURO = {"USD", "JPY", "GBP", "CHF", "SEK", "NOK", "DKK", "PLN", "CZK", "HUF", "AUD", "CAD"}
_FRED_PAIRS = {"DEXUSEU": "EURUSD", "DEXUSUK": "GBPUSD", "DEXUSAL": "AUDUSD", "DEXUSNZ": "NZDUSD"}
_FRED_PAIRS |= {"DEXJPUS": "USDJPY", "DEXSZUS": "USDCHF", "DEXCAUS": "USDCAD", "DEXMXUS": "USDMXN"}


class Series(NamedTuple):
    """A series that is read only if it is needed. It is `unnamed` if its name is its file's."""

    name: str
    place: Place
    read: Callable[[], Levels]
    unnamed: bool = False


class DatedTable(NamedTuple):
    """A table with a date in each row, and any rows between its header and the first of those."""

    table: Table
    column: int
    days: list[date]
    subheadings: list[Row]

    @property
    def others(self) -> list[int]:
        return [c for c, name in enumerate(self.table.header.cells) if name and c != self.column]


def _first_dated(sheet: Sheet) -> tuple[int, int] | None:
    """Return the first row that has a date and a number, and the date's column."""
    headed: int | None = None
    for place, row in enumerate(sheet.rows[:_MOST_TITLES]):
        candidates = range(min(len(row.cells), 3)) if headed is None else [headed]
        column = next((c for c in candidates if dates.meanings(row.at(c))), None)
        if column is not None and (
            headed is not None or any(map(is_number, row.cells[column + 1 :]))
        ):
            return place, column
        words = [*map(word, row.cells[:10])] if len(row.cells) > 1 else []
        headed = next((words.index(name) for name in _DATES if name in words), headed)
    return None


def dated_table(sheet: Sheet, reading: Reading) -> DatedTable | None:
    """Return the sheet's table, or None if it has no dates."""
    if (first := _first_dated(sheet)) is None:
        return None
    (start, column), rows = first, list[Row]()
    width = max(len(row.filled) for row in sheet.rows[start : start + 20])
    headers = [
        p for p, row in enumerate(sheet.rows[:start]) if len(row.filled) >= max(width - 1, 2)
    ]
    if not (headers or width == 2):
        raise sheet.place.fault("has no header row that names its columns")
    # Yahoo's library writes a row of fields and then one of tickers.
    stacked = len(headers) > 1 and word(sheet.rows[headers[-1]].at(0)) in _NAMES
    above = sheet.rows[headers[-2]].at(column) if len(headers) > 1 else ""
    if (
        word(above) in _DATES
        and not stacked
        and word(sheet.rows[headers[-1]].at(column)) not in _DATES
    ):
        headers.pop()  # It is a row of units.
    header = sheet.rows[headers[-1 - stacked]] if headers else Row(0, ["Date", "Value"])
    table = Table(Style(sheet, reading), header, rows)
    for row in sheet.rows[start:]:
        is_remark = not any(map(is_number, row.cells)) or is_total(row.filled[0])
        if dates.meanings(row.at(column)) or not is_remark:
            table.check_width(row)
            rows.append(row)
        elif row.cells != header.cells:
            reading.say(f"{table.place(row)} is no day's row, and was left out.")
    days = [table.date(row, column) for row in rows]
    return DatedTable(table, column, days, [sheet.rows[headers[-1]]] if stacked else [])


def _levels(dated: DatedTable, column: int, rows: list[int] | None = None) -> Levels:
    """Return a column's levels by date, in all rows or in these."""
    table, days, found = dated.table, dated.days, Levels()
    if rows is not None:
        table = Table(table.style, table.header, [table.rows[row] for row in rows])
        days = [days[row] for row in rows]
    levels = table.numbers(column)
    for row in np.flatnonzero(~np.isnan(levels)).tolist():
        if (level := float(levels[row])) <= 0:
            detail = f"{level:g} is not a price or a volatility; leave a day with none blank"
            raise table.place(table.rows[row], column).fault(detail)
        if found.setdefault(days[row], level) != level:
            detail = f"{days[row]} is there twice, with {found[days[row]]:g} and {level:g}"
            raise table.place(table.rows[row], column).fault(detail)
    return found


def _quotient(above: Callable[[], Levels] | None, below: Callable[[], Levels] | None) -> Levels:
    """Return one series over another, on the days of both. None stands for 1."""
    top, bottom = above() if above else None, below() if below else None
    days = [day for day in top or bottom or {} if top is None or bottom is None or day in bottom]
    return {day: (top[day] if top else 1) / (bottom[day] if bottom else 1) for day in days}


def _from_per_euro(series: list[Series], home: str, reading: Reading) -> list[Series]:
    """Return the ECB's units for one euro as units of the `home` currency for one of each."""
    place, reads = series[0].place, {each.name: each.read for each in series}
    if home != "EUR" and home not in reads:
        raise place.fault(f"has rates for one euro, but none for the book's currency, {home}")
    reading.say(f"{place} quotes units for one euro; they were turned into {home} for one unit.")
    names = [name for name in ("EUR", *reads) if name != home]
    return [Series(n, place, partial(_quotient, reads.get(home), reads.get(n))) for n in names]


def as_exchange_rate(series: Series, currency: str, home: str) -> Series | None:
    """Return a series such as EURUSD or USDJPY as the `home` units for one of the currency."""
    name = key(series.name).removesuffix("=X")
    pair = _FRED_PAIRS.get(name, f"USD{name}" if len(name) == 3 else name)
    if pair == home + currency:
        return series._replace(read=partial(_quotient, None, series.read))
    return series if pair == currency + home else None


def _stem(file: str) -> str:
    name = PurePosixPath(file.replace("\\", "/")).name
    worksheet = re.search(r"\[(.+)\]$", name)
    return (
        worksheet[1]
        if worksheet
        else re.sub(r"(\.(csv|tsv|txt|xlsx|gz|zip))+$", "", name, flags=re.IGNORECASE)
    )


def series_in(dated: DatedTable, home: str, reading: Reading) -> list[Series]:
    table, place = dated.table, dated.table.style.sheet.place
    close, names = table.column(*_CLOSES), table.column(*_NAMES)
    if close is not None and table.words[close] in _ADJUSTED:
        reading.say("Adjusted closes were used where a history has them.")
    if dated.subheadings and close is not None:
        columns = [c for c in dated.others if table.words[c] == table.words[close]]
        return [
            Series(dated.subheadings[0].at(c), place, partial(_levels, dated, c)) for c in columns
        ]
    if names is not None and names != dated.column:
        if close is None and len(rest := [c for c in dated.others if c != names]) != 1:
            raise place.fault("has a column of names, but none such as Close or Price")
        rows, column = defaultdict(list), rest[0] if close is None else close
        for row, name in enumerate(table.cells(names)):
            rows[name].append(row)
        return [Series(n, place, partial(_levels, dated, column, at)) for n, at in rows.items()]
    fields = sum(table.words[c] in _OTHER_FIELDS or table.words[c] in _CLOSES for c in dated.others)
    if close is not None and (fields > 2 or fields == len(dated.others)):
        return [Series(_stem(place.file), place, partial(_levels, dated, close), unnamed=True)]
    found = [Series(table.header.at(c), place, partial(_levels, dated, c)) for c in dated.others]
    codes = {each.name for each in found}
    per_euro = "EUR" not in codes and all(re.fullmatch("[A-Z]{3}", code) for code in codes)
    if per_euro and (len(codes & _PER_EURO) >= _LEAST_CURRENCIES or "eurofxref" in place.file):
        return _from_per_euro(found, home, reading)
    return found


def _side_by_side(sheet: Sheet) -> list[Sheet]:
    """Return the sheet cut before each of its columns of dates, if several have the same
    heading."""
    for row in sheet.rows[:_MOST_TITLES]:
        words = [*map(word, row.cells)]
        if name := next((name for name in _DATES if words.count(name) > 1), None):
            starts = [column for column, each in enumerate(words) if each == name]
            cuts = [*map(slice, [0, *starts[1:]], [*starts[1:], None])]
            parts = ([r._replace(cells=r.cells[cut]) for r in sheet.rows] for cut in cuts)
            return [sheet._replace(rows=[r for r in part if r.filled]) for part in parts]
        if any(map(is_number, row.cells[:3])):
            break
    return [sheet]


def dated_tables(file: File, role: str, reading: Reading) -> Iterator[DatedTable]:
    """Yield each table of the file that has dates, and refuse the file if none has."""
    sheets = [part for sheet in read_sheets(file, role, reading) for part in _side_by_side(sheet)]
    tables = [dated_table(sheet, reading) for sheet in sheets]
    if not any(tables):
        raise sheets[0].place.fault("is not a history: it needs a column of dates, beside numbers")
    for sheet, table in zip(sheets, tables, strict=True):
        if table:
            yield table
        else:
            reading.say(f"{sheet.place} has no dates, and was left out.")


def labelled(series: list[Series], label: str | None) -> list[Series]:
    """Return a file's series or, for NAME=FILE, the one that is meant under that name."""
    if label is None or not series:
        return series
    meant = series if len(series) == 1 else [s for s in series if key(s.name) == key(label)]
    if len(meant) != 1:
        raise series[0].place.fault(f"has {len(series)} series, and none is called {quoted(label)}")
    return [meant[0]._replace(name=label, unnamed=False)]
