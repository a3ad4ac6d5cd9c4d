"""The cells of a table of holdings, by the names of their columns, and which rows are holdings."""

import re
from functools import cached_property
from typing import Any

from engine.schema.errors import InvalidRequest
from service.files import dates
from service.files.columns import HEADINGS, Shape
from service.files.layouts import Section, Statement
from service.files.numbers import is_blank, is_number
from service.files.sheets import Row
from service.files.tables import is_total, split_list, word

_CASH_ROW = re.compile(r"cash ?(&|and) .*|pending activity|[A-Z]+\*\*", re.IGNORECASE)
_FLAGS = {"yes": True, "y": True, "1": True, "no": False, "n": False, "0": False}
_SUM_TICKER = "SUM"


class SectionCells:
    def __init__(self, section: Section, statement: Statement) -> None:
        self.table, self._section, self._statement = section.table, section, statement
        self._say = section.table.style.reading.say
        places = {name: self.table.column(*words) for name, words in HEADINGS.items()}
        self.columns = {name: place for name, place in places.items() if place is not None}
        if statement.layout == "Fidelity":
            self.columns.pop("type", None)  # It is the type of account.
        if (under := self.columns.get("underlying")) is not None and "assets" not in self.columns:
            self.columns.setdefault("asset", under)
            del self.columns["underlying"]
        for name, place in self.columns.items():
            if self.table.words.count(self.table.words[place]) > 1:
                raise self.table.place(self.table.header, place).fault(f"gives {name} twice")

    def _text(self, row: Row, name: str) -> str:
        cell = row.at(self.columns.get(name))
        # NA is a ticker, and anything can be a name.
        named = name in ("symbol", "asset", "book", "id") and cell.isalpha()
        return "" if is_blank(cell) and not named else cell

    def _number(self, row: Row, name: str) -> float | None:
        return self.table.number(row, self.columns[name]) if self._text(row, name) else None

    def _fault(self, row: Row, name: str, detail: str) -> InvalidRequest:
        return self.table.place(row, self.columns.get(name)).fault(detail)

    def _entry_of(self, row: Row, name: str, piece: str, shape: Shape) -> Any:
        column = self.columns[name]
        if shape.date and dates.meanings(piece):
            timed = re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d.*", piece)
            return piece if timed else self.table.date(row, column, piece).isoformat()
        if shape.number and (is_number(piece) or not piece.isalpha()):
            number = self.table.number(row, column, piece)
            return (
                number / 100 if "%" in self.table.header.at(column) and "%" not in piece else number
            )
        return _FLAGS.get(piece.lower(), piece) if shape.flag else piece

    def _term(self, row: Row, name: str, shape: Shape) -> Any:
        cell = self._text(row, name)
        pieces = split_list(cell) if shape.listed and not dates.meanings(cell) else [cell]
        entries = [self._entry_of(row, name, piece, shape) for piece in pieces]
        is_count = shape.single and len(entries) == 1 and isinstance(entries[0], float)
        one = is_count and (not shape.date or entries[0].is_integer())
        return entries[0] if one or not shape.listed else entries

    def _heading(self, name: str) -> str:
        return self.table.words[self.columns[name]] if name in self.columns else ""

    def _is_lot(self, row: Row) -> bool:
        return self._text(row, "detail").lower() == "lot"

    def _holding_of(self, row: Row) -> tuple[str, str]:
        return self._text(row, "book"), self._text(row, "symbol")

    @cached_property
    def _summarised(self) -> set[tuple[str, str]]:
        return {self._holding_of(row) for row in self.table.rows if not self._is_lot(row)}

    def _on_the_last_date(self, rows: list[Row]) -> list[Row]:
        """Return those of the latest day, if the table reports several."""
        dated = [row for row in rows if self._text(row, "date")]
        if len({self._text(row, "date") for row in dated}) < 2:
            return rows
        place = self.table.place(self.table.header, self.columns["date"])
        if self._heading("date") == "date":
            if len({*map(self._holding_of, dated)}) < len(dated):
                detail = "rows of several dates were all added up, as purchases would be"
                advice = "To keep only the latest, head that column As Of."
                self._say(f"{place}: {detail}. {advice}", "several_dates")
            return rows
        days = {row.line: self.table.date(row, self.columns["date"]) for row in dated}
        last = max(days.values())
        self._say(f"{place}: only the rows of {last}, the latest date, were used.", "several_dates")
        return [row for row in rows if days.get(row.line, last) == last]

    def _is_holding(self, row: Row) -> bool:
        if self._is_lot(row) and self._holding_of(row) in self._summarised:
            return False
        names = [*filter(None, (self._text(row, n) for n in ("symbol", "asset", "assets", "type")))]
        has_terms = self._text(row, "maturity") or (names and self._text(row, "price"))
        named = any(not is_total(name) or name == _SUM_TICKER for name in names)
        if any(map(is_total, row.filled[:2])) and not (named or has_terms):
            self._say(f"{self.table.place(row)} is a total, and not a position.")
        elif names or self._text(row, "quantity") or self._is_cash(row):
            return True
        else:
            code = "row_unused" if self._text(row, "value") else "inferred"
            self._say(
                f"{self.table.place(row)} has no symbol or quantity, so it is no position.", code
            )
        return False

    def _is_cash(self, row: Row) -> bool:
        symbol, described = self._text(row, "symbol"), self._text(row, "description")
        return bool(_CASH_ROW.fullmatch(symbol or described)) or (
            not symbol and word(described) == "cash"
        )

    def _cash_amount(self, row: Row) -> float:
        """Return the row's one number, since Fidelity puts a pending amount in another column."""
        first = self.columns.get("symbol", self.columns.get("description", 0))
        places = [
            c
            for c, cell in enumerate(row.cells)
            if c > first and is_number(cell) and "%" not in cell
        ]
        if len(places) > 1:
            raise self._fault(row, "value", "the cash has no amount")
        return self.table.number(row, places[0]) if places else 0.0
