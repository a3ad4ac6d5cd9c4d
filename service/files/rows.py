"""Turns each row of holdings into a position, and collects what the rows say about the market."""

import math
import re
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

from engine.instruments.rates.product import RateProduct
from engine.schema.errors import FieldError, InvalidRequest, nearest, quoted
from engine.schema.limits import MAX_ERRORS, MAX_POSITIONS
from service.files import dates, symbols
from service.files.columns import HEADINGS, MODELS, TERMS, Shape, shapes
from service.files.layouts import Section, Statement
from service.files.numbers import is_blank, is_number
from service.files.options import Place
from service.files.sheets import Row
from service.files.tables import is_total, listed, word

CONTRACT_SIZE = 100.0
_KINDS = {
    "stock": "stocks stk equity equities share shares etf etfs etfs&closedendfunds fund mutualfund "
    "mutualfunds commonstock adr reit",
    "option": "option options opt equityandindexoptions equityoption indexoption call put c p",
    "cash": "cashandmoneymarket moneymarket",
}
_KIND_OF = {word(each): kind for kind, words in _KINDS.items() for each in words.split()}
_CASH_ROW = re.compile(r"cash ?(&|and) .*|pending activity|[A-Z]+\*\*", re.IGNORECASE)
_SHORT, _LONG = {"short", "sell", "s"}, {"long", "buy", "b", "l"}
_FLAGS = {"yes": True, "y": True, "1": True, "no": False, "n": False, "0": False}
_OF_THE_ASSET = {"asset", "price", "currency", "volatility", "side", "type"}
"""The terms whose columns mean something for any row, even if its type has no such field."""
_VALUE_TOLERANCE, _HALF_CENT = 0.01, 0.005


class Entry(NamedTuple):
    """A position as a request has it, with where it came from."""

    terms: dict[str, Any]
    section: "SectionReader"
    row: Row
    label: str

    def place(self, term: str | None = None) -> Place:
        columns = self.section.columns
        column = columns.get(term or "", columns.get("symbol"))
        return self.section.table.place(self.row, column if term else None)


@dataclass
class Holdings:
    """The positions, and what their file says of each underlying and of the whole."""

    entries: list[Entry] = field(default_factory=list)
    assets: dict[str, dict[str, Any]] = field(default_factory=dict)
    exchange_rates: dict[str, float] = field(default_factory=dict)
    as_of: date | None = None
    currency: str | None = None


class SectionReader:
    """Reads the rows of one table."""

    def __init__(self, section: Section, statement: Statement, found: Holdings) -> None:
        self.table, self._section, self._statement = section.table, section, statement
        self._found, self._say = found, section.table.style.reading.say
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
        pieces = listed(cell) if shape.listed and not dates.meanings(cell) else [cell]
        entries = [self._entry_of(row, name, piece, shape) for piece in pieces]
        is_count = shape.single and len(entries) == 1 and isinstance(entries[0], float)
        one = is_count and (not shape.date or entries[0].is_integer())
        return entries[0] if one or not shape.listed else entries

    def _is_holding(self, row: Row) -> bool:
        if self._text(row, "detail").lower() == "lot":
            return False
        says_what = any(self._text(row, name) for name in ("symbol", "asset", "assets", "type"))
        total = any(map(is_total, row.filled[:2])) and not self._text(row, "price")
        if total and not self._text(row, "maturity"):
            self._say(f"{self.table.place(row)} is a total, and not a position.")
        elif says_what or self._text(row, "quantity") or self._is_cash(row):
            return True
        else:
            self._say(f"{self.table.place(row)} has no symbol or quantity, so it is no position.")
        return False

    def _is_cash(self, row: Row) -> bool:
        return any(
            _CASH_ROW.fullmatch(self._text(row, name))
            for name in ("symbol", "description")[: 1 + (not self._text(row, "symbol"))]
        )

    def _kind(self, row: Row, contract: symbols.Listed | None) -> str:
        """Return one of our types, or "option" for a listed one."""
        stated = word(self._text(row, "type")).removesuffix("option") or word(
            self._text(row, "type")
        )
        if self._is_cash(row):
            return "cash"
        if not stated:
            described = any(self._text(row, name) for name in ("option", "strike", "maturity"))
            return "option" if contract or described else "stock"
        if (kind := stated if stated in MODELS else _KIND_OF.get(stated)) is None or (
            kind == "bond" and self._statement.layout != "plain table"
        ):
            detail = f"{quoted(self._text(row, 'type'))} is no type that can be read from this row"
            raise self._fault(row, "type", detail + (nearest(stated, MODELS) if not kind else ""))
        return "option" if kind == "stock" and contract else kind

    def _quantity(self, row: Row, kind: str) -> float:
        quantity, side = self._number(row, "quantity"), self._text(row, "side").lower()
        if kind == "cash" and (self._is_cash(row) or self._text(row, "price") or quantity is None):
            quantity = self._number(row, "value") or (0.0 if self._is_cash(row) else quantity)
        if quantity is None:
            raise self._fault(row, "quantity", "the holding has no quantity")
        notional = self.table.column("notional", "facevalue", "face")
        on_notional = kind == "autocallable" or issubclass(MODELS.get(kind, object), RateProduct)
        stated = on_notional and not is_blank(row.at(notional) or "-")
        if (
            stated
            and notional is not None
            and abs(self.table.number(row, notional)) != abs(quantity)
        ):
            detail = f"differs from the quantity, which for a {kind} is its notional; give one"
            raise self.table.place(row, notional).fault(detail)
        if side and side not in _SHORT | _LONG and "side" not in shapes(kind):
            raise self._fault(row, "side", f"{quoted(side)} is neither long nor short")
        if side in _LONG and quantity < 0:
            raise self._fault(row, "side", f"is {quoted(side)}, but the quantity is negative")
        return -abs(quantity) if side in _SHORT else quantity

    def _multiplier(self, row: Row, quantity: float, usual: float) -> float:
        """Return the stated one or else the usual, unless the row's value shows another."""
        stated, price = self._number(row, "multiplier"), self._number(row, "price")
        multiplier, value = stated or usual, self._number(row, "value")
        if not (price and value and quantity):
            return multiplier
        shown = value / (quantity * price)
        slack = _VALUE_TOLERANCE + _HALF_CENT / abs(price) + _HALF_CENT / abs(value)
        if math.isclose(shown, multiplier, rel_tol=slack):
            return multiplier
        if usual == CONTRACT_SIZE and not stated and shown >= 1 - slack:
            self._say(f"{self.table.place(row)}: its value gives a multiplier of {round(shown)}.")
            return round(shown)
        detail = f"is {shown:.4g} times quantity times price, where {multiplier:g} was expected"
        raise self._fault(row, "value", detail)

    def _listed_terms(self, row: Row, contract: symbols.Listed | None) -> dict[str, Any]:
        """Return what a listed option's symbol and the exchanges' conventions say."""
        root = contract.root if contract else self._text(row, "symbol") or self._text(row, "asset")
        asset = self._text(row, "asset") or self._statement.underlyings.get(
            self._text(row, "symbol")
        )
        index = symbols.INDICES.get(root.lstrip("^$."))
        if index == "VIX":
            detail = "options on the VIX follow its futures, which are not modelled"
            raise self._fault(row, "symbol", detail)
        style = self._text(row, "style").lower() or ("e" if index and root != "OEX" else "a")
        if not (kinds := [kind for kind in ("american", "european") if kind.startswith(style)]):
            raise self._fault(row, "style", f"{quoted(style)} is neither american nor european")
        terms: dict[str, Any] = {"type": kinds[0], "asset": index or asset or root}
        terms["settlement"] = "cash" if index or kinds[0] == "european" else "physical"
        if (side := word(self._text(row, "type"))) in ("call", "put", "c", "p"):
            terms["option"] = side
        if contract:
            terms |= {"option": contract.option, "strike": contract.strike}
            terms["maturity"] = contract.expiry.isoformat()
        return terms

    def _stated_terms(self, row: Row, kind: str, known: dict[str, Any]) -> dict[str, Any]:
        """Return the terms in the row's cells, which must agree with those that are `known`."""
        terms = {}
        for name in (name for name in self.columns if name in TERMS and self._text(row, name)):
            is_side = name == "side" and self._text(row, name).lower() in _SHORT | _LONG
            if name in shapes(kind) and name not in ("type", "quantity", "asset") and not is_side:
                terms[name] = self._term(row, name, shapes(kind)[name])
            elif name not in {*shapes(kind), *_OF_THE_ASSET} and self._text(row, name).strip("0.,"):
                raise self._fault(row, name, f"a position of type {kind} has no {name}")
        if isinstance(side := terms.get("option"), str):
            terms["option"] = {"c": "call", "p": "put"}.get(side.lower(), side.lower())
        for name in ("option", "strike", "maturity"):
            # The symbol of an old contract has the Saturday after its last trading day.
            if name in known and name != "maturity" and terms.get(name, known[name]) != known[name]:
                raise self._fault(row, name, f"differs from the {known[name]} of the symbol")
        if currency := self._text(row, "quanto_currency"):
            terms["quanto"] = {"currency": currency, "rate": self._number(row, "quanto_rate") or 1}
        return terms

    def _note_market(self, row: Row, terms: dict[str, Any]) -> None:
        currency = self._text(row, "currency")
        if currency and (rate := self._number(row, "exchange_rate")):
            self._found.exchange_rates[currency] = rate
        if self._text(row, "date") and (self.table.words[self.columns["date"]] != "date"):
            self._found.as_of = self.table.date(row, self.columns["date"])
        names = ["spot", "dividend_yield", *["volatility"] * (terms["type"] == "stock")]
        facts = {
            n: self._entry_of(row, n, t, Shape(True)) for n in names if (t := self._text(row, n))
        }
        if terms["type"] == "stock" and (price := self._number(row, "price")) is not None:
            facts["spot"] = price
        elif self._text(row, "price") and "price" not in terms and terms["type"] != "cash":
            detail = f"The price of a position of type {terms['type']} is not used: it is valued."
            self._say(detail, "price_unused")
        facts |= {"currency": currency} if currency and "currency" not in terms else {}
        if "asset" in terms:
            known = self._found.assets.setdefault(terms["asset"], {})
            for name, value in facts.items():
                if (earlier := known.setdefault(name, value)) != value:
                    detail = f"the {name} of {quoted(terms['asset'])} is {value}"
                    where = self.table.place(row)
                    self._say(
                        f"{where}: {detail}, but the earlier {earlier} stands.", "rows_differ"
                    )

    def _position(self, row: Row) -> dict[str, Any]:
        self.table.check_width(row)
        try:
            contract = symbols.listed_option(symbol := self._text(row, "symbol"))
        except ValueError as error:
            raise self._fault(row, "symbol", str(error)) from None
        kind = self._kind(row, contract)
        is_listed = kind == "option" or (contract and kind in ("american", "european"))
        terms: dict[str, Any] = self._listed_terms(row, contract) if is_listed else {"type": kind}
        kind = terms["type"] = terms["type"] if kind == "option" else kind
        if "asset" in shapes(kind) and not (is_listed or self._text(row, "assets")):
            names = [symbol, self._text(row, "asset")]
            terms["asset"] = next(filter(None, names if kind == "stock" else names[::-1]), "")
        if terms.get("asset") == "":
            raise self._fault(row, "symbol", "the holding has no symbol")
        terms |= {"quantity": self._quantity(row, kind)} | self._stated_terms(row, kind, terms)
        if is_listed or kind == "stock":
            usual = CONTRACT_SIZE if is_listed else 1.0
            terms["multiplier"] = self._multiplier(row, terms["quantity"], usual)
        if "price" in terms and "volatility" in terms and kind != "stock":
            self._say("Where an option has both, its price is used and not its volatility.")
            del terms["volatility"]
        self._note_market(row, terms)
        return terms

    def _ending_cash(self) -> list[tuple[Row, dict[str, Any]]]:
        """Return the cash in each currency or, if there is only that, its sum in the base one."""
        column, rows = self.table.words.index("endingcash"), self.table.rows
        apart = [row for row in rows if not word(self._text(row, "currency")).startswith("base")]
        accounts = {self._text(row, "book") for row in apart}
        return [
            (
                row,
                {"type": "cash", "quantity": self.table.number(row, column)}
                | ({"currency": self._text(row, "currency")} if row in apart else {})
                | ({"book": self._text(row, "book")} if self._text(row, "book") else {}),
            )
            for row in rows
            if row in apart or self._text(row, "book") not in accounts
        ]

    def read(self, errors: list[FieldError]) -> None:
        """Add the table's positions, and an error for each holding that cannot be read."""
        rows = self._ending_cash() if self._section.is_cash else []
        for row in [] if self._section.is_cash else filter(self._is_holding, self.table.rows):
            try:
                rows.append((row, self._position(row)))
            except InvalidRequest as fault:
                errors += [error for error in fault.errors if error not in errors]
            if len(errors) >= MAX_ERRORS or len(rows) > MAX_POSITIONS:
                break
        for row, terms in rows:
            account = {"book": self._section.account} if self._section.account else {}
            self._found.entries.append(Entry(account | terms, self, row, self._text(row, "symbol")))
        used = {*self.columns.values()}
        unused = [
            quoted(c) for place, c in enumerate(self.table.header.cells) if c and place not in used
        ]
        if unused and self._statement.layout == "plain table":
            self._say(f"These columns were not used: {', '.join(unused[:30])}.")
