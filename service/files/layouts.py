"""Finds the tables of holdings in a sheet: a plain one, or a broker's with its accounts and cash.

Interactive Brokers' activity statement has a section's name at the start of each line. Its Flex
reports, Schwab's and Fidelity's exports, and plain tables are all headers with rows under them.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from engine.schema.errors import quoted
from service.files import dates
from service.files.columns import HEADINGS
from service.files.options import DateOrder, Reading
from service.files.sheets import Row, Sheet
from service.files.tables import Style, Table, word

_DATE = r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}"
_DATE += r"|[A-Z][a-z]{2,8}[- ]\d\d?,?[- ]\d{4}|\d\d?[- ][A-Z][a-z]{2,8}[- ]\d{4}"
_DATED = re.compile(
    rf"(?:as of|as at|positions (?:at|on)|date downloaded|valuation date)\b.{{0,40}}?({_DATE})",
    re.IGNORECASE,
)
_ACCOUNT = re.compile(r"Positions for (?:account )?(.+?) as of")
_SHORT_TITLE = re.compile(r"shorts?( \w+)?:?", re.IGNORECASE)
_IN_POSITIONS = ("cash", "stock", "option", "fund", "total")
_TICKER = re.compile(r"[-A-Z\d./ ]{1,21}")
_FLEX_RECORDS = {"BOF", "BOA", "BOS", "EOS", "EOA", "EOF"}
_FLEX_WORDS = {"clientaccountid", "currencyprimary", "conid", "ibcommission"}
_ACTIVITY_KINDS = {"Header", "Data", "Total", "SubTotal"}
_CASH_HEADER = ["Currency", "EndingCash"]
_BROKERS = {
    "Fidelity": {"accountnumber", "lastprice", "currentvalue"},
    "Interactive Brokers Flex": {"assetclass", "markprice"},
}


class Section(NamedTuple):
    """A table of holdings, or with `is_cash` of ending cash. Its rows may name other accounts."""

    table: Table
    account: str | None
    is_cash: bool = False
    is_short: bool = False
    """Whether its title says that these are short positions."""


@dataclass
class Statement:
    """What a sheet says about holdings."""

    layout: str = "plain table"
    sections: list[Section] = field(default_factory=list)
    as_of: date | None = None
    currency: str | None = None
    exchange_rates: dict[str, float] = field(default_factory=dict)
    underlyings: dict[str, str] = field(default_factory=dict)
    """By an option's symbol, where a separate table gives them."""


def _activity_section(table: Table, account: str | None, found: Statement) -> Iterator[Section]:
    name, style = table.header.at(0), table.style
    if name == "Cash Report" and (total := table.column("total")):
        rows = [
            r._replace(cells=[r.at(3), r.at(total)]) for r in table.rows if r.at(2) == "Ending Cash"
        ]
        yield Section(Table(style, table.header._replace(cells=_CASH_HEADER), rows), account, True)
    elif name == "Open Positions":
        yield Section(table, account)
    elif name == "Net Asset Value" and (total := table.column("currenttotal")):
        for row in (r for r in table.rows if not any(w in word(r.at(2)) for w in _IN_POSITIONS)):
            if row.at(total).strip("0.-"):
                detail = f"{quoted(row.at(2))} of {row.at(total)} is no position, and was left out."
                style.reading.say(f"{table.place(row)}: {detail}", "row_unused")
    elif name == "Base Currency Exchange Rate":
        found.exchange_rates |= {row.at(2): table.number(row, 3) for row in table.rows}
    elif name == "Forex Balances" and (close := table.column("closeprice")):
        rows, named = [row for row in table.rows if row.at(close)], table.column("description")
        found.exchange_rates |= {row.at(named): table.number(row, close) for row in rows}
    elif name == "Financial Instrument Information" and (column := table.column("underlying")):
        described = table.column("description")
        found.underlyings |= {row.at(described): row.at(column) for row in table.rows}


def _activity_statement(style: Style) -> Statement:
    found, tables, account = (
        Statement("Interactive Brokers activity statement"),
        list[Table](),
        None,
    )
    for row in style.sheet.rows:
        if row.at(1) == "Header":
            tables.append(Table(style, row, []))
        elif row.at(1) == "Data" and tables:
            tables[-1].rows.append(row)
    for table in tables:
        facts = {row.at(2): ", ".join(row.filled[3:]) for row in table.rows[:50]}
        if table.header.at(0) == "Statement":
            last = facts.get("Period", "").rpartition(" - ")[2]
            found.as_of = dates.meanings(last).get("mdy", found.as_of)
        elif table.header.at(0) == "Account Information":
            account = facts.get("Account", "").partition(" (")[0] or None
            found.currency = found.currency or facts.get("Base Currency")
        found.sections += _activity_section(table, account, found)
    if not any(table.header.at(0) in ("Open Positions", "Cash Report") for table in tables):
        detail = "has no section Open Positions; export the statement in English, with that section"
        raise style.sheet.place.fault(detail)
    return found


def _is_header(words: set[str]) -> bool:
    names = any(
        words & {*HEADINGS[each]} for each in ("symbol", "asset", "underlying", "assets", "type")
    )
    return "endingcash" in words or (names and bool(words & {*HEADINGS["quantity"]}))


def _lists_trades(words: set[str]) -> bool:
    """Return whether these head a Flex report's trades, and not its positions."""
    return (
        bool(words & {"tradedate", "tradeprice"} and words & _FLEX_WORDS)
        and "markprice" not in words
    )


def _is_remark(row: Row, table: Table | None) -> bool:
    """Return whether it is a title or a footnote, and not a holding with only its symbol."""
    if table is None or row.at(0).startswith("#") or _DATED.search(row.at(0)[:200]):
        return True
    symbol = row.at(table.column(*HEADINGS["symbol"], *HEADINGS["asset"]))
    return len(row.filled) == 1 and not _TICKER.fullmatch(symbol)


def _tables_in_turn(style: Style) -> Statement:
    found, account, remarks = Statement(), None, list[str]()
    table: Table | None = None
    rows = [row for row in style.sheet.rows if row.at(0) not in _FLEX_RECORDS or len(row.cells) < 2]
    headers = [_is_header({*map(word, row.cells)}) if _has_words(row) else False for row in rows]
    for row, is_header, before_one in zip(rows, headers, [*headers[1:], False], strict=True):
        if is_header:
            table = Table(style, row, [])
            if _lists_trades({*table.words}):
                style.reading.say(
                    f"{table.place(row)} starts a list of trades, which was left out."
                )
            else:
                short = bool(remarks and _SHORT_TITLE.fullmatch(remarks[-1]))
                found.sections.append(Section(table, account, "endingcash" in table.words, short))
            found.layout = next(
                (n for n, w in _BROKERS.items() if w <= {*table.words}), found.layout
            )
        elif row.at(0) == "HEADER" or word(row.at(0)) == "clientaccountid":
            table = None  # Another section of a Flex report begins.
        elif before_one and found.layout == "Schwab" and len(row.filled) == 1:
            account = row.filled[0]
        elif table and not _is_remark(row, table):
            table.rows.append(row)
        elif len(remarks) < 100:
            remarks.append(text := ", ".join(row.filled)[:300])
            if title := _ACCOUNT.match(text):
                found.layout, account = "Schwab", title[1]
    for match in filter(None, map(_DATED.search, remarks)):
        readings = dates.meanings(match[1])
        usual: DateOrder | None = (
            "dmy" if "." in match[1] else "mdy" if found.layout != "plain table" else None
        )
        days, order = {*readings.values()}, style.reading.options.date_order or usual
        found.as_of = days.pop() if len(days) == 1 else readings.get(order) if order else None
        if readings and not (found.as_of or style.reading.options.date):
            detail = f"has the date {match[1]}, which is ambiguous. Give --date or --date-order."
            style.reading.say(f"{style.sheet.place} {detail}", "date_unused")
    return found


def _has_words(row: Row) -> bool:
    """Return whether no cell starts as a number does, which rules most rows out as headers."""
    return not any(cell[0] in "0123456789-+" for cell in row.filled)


def statement_in(sheet: Sheet, reading: Reading) -> Statement:
    """Return the sheet's tables of holdings, of which there may be none."""
    style = Style(sheet, reading)
    sectioned = sum(row.at(1) in _ACTIVITY_KINDS for row in sheet.rows) > len(sheet.rows) / 2
    found = _activity_statement(style) if sectioned else _tables_in_turn(style)
    if found.layout != "plain table":
        style.usual_mark, style.usual_order = "point", "mdy"
    return found
