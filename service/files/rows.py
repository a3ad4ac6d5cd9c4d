"""Turns each row of holdings into a position, and collects what the rows say about the market."""

import math
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

from engine.instruments.rates.product import RateProduct
from engine.schema.errors import FieldError, InvalidRequest, nearest, quoted
from engine.schema.limits import MAX_ERRORS, MAX_POSITIONS
from service.files import symbols
from service.files.cells import SectionCells
from service.files.columns import MODELS, TERMS, Shape, shapes
from service.files.layouts import Section, Statement
from service.files.numbers import currency_of, is_blank
from service.files.options import Place
from service.files.sheets import Row
from service.files.tables import word

CONTRACT_SIZE = 100.0
_KINDS = {
    "stock": "stocks stk equity equities share shares etf etfs etfs&closedendfunds fund mutualfund "
    "mutualfunds commonstock adr reit",
    "option": "option options opt equityandindexoptions equityoption indexoption call put c p",
    "cash": "cashandmoneymarket moneymarket",
}
_KIND_OF = {word(each): kind for kind, words in _KINDS.items() for each in words.split()}
_SHORT, _LONG = {"short", "sell", "s"}, {"long", "buy", "b", "l"}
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


class SectionReader(SectionCells):
    """Reads the rows of one table."""

    def __init__(self, section: Section, statement: Statement, found: Holdings) -> None:
        super().__init__(section, statement)
        self._found = found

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
            value = self._number(row, "value")
            quantity = quantity if value is None else value or quantity or 0.0
            quantity = (
                self._cash_amount(row) if quantity is None and self._is_cash(row) else quantity
            )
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
        cell = self._text(row, "quantity")
        in_money = self._heading("quantity") == "notional" or "$" in cell or currency_of(cell)
        if kind == "stock" and in_money:
            raise self._fault(row, "quantity", "is money, where a stock needs its number of shares")
        if side and side not in _SHORT | _LONG and "side" not in shapes(kind):
            raise self._fault(row, "side", f"{quoted(side)} is neither long nor short")
        if side in _LONG and quantity < 0:
            raise self._fault(row, "side", f"is {quoted(side)}, but the quantity is negative")
        return -abs(quantity) if side in _SHORT or self._section.is_short else quantity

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
        # The maturity may differ: an old contract's symbol has the Saturday after its last day.
        for name in ("option", "strike"):
            if name in known and terms.get(name, known[name]) != known[name]:
                raise self._fault(row, name, f"differs from the {known[name]} of the symbol")
        if currency := self._text(row, "quanto_currency"):
            terms["quanto"] = {"currency": currency, "rate": self._number(row, "quanto_rate") or 1}
        return terms

    def _note_market(self, row: Row, terms: dict[str, Any]) -> None:
        currency = self._text(row, "currency") or currency_of(self._text(row, "price"))
        if currency and (rate := self._number(row, "exchange_rate")):
            self._found.exchange_rates[currency] = rate
        # A column called just Date may be that of the purchase.
        if self._text(row, "date") and self._heading("date") != "date":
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
        is_plain = kind in ("american", "european")
        in_contracts = is_listed or (is_plain and self._heading("quantity") == "contracts")
        if in_contracts or kind == "stock":
            usual = CONTRACT_SIZE if in_contracts else 1.0
            terms["multiplier"] = self._multiplier(row, terms["quantity"], usual)
        elif is_plain and "multiplier" not in terms:
            detail = "An option of type american or european with no symbol is on one share"
            self._say(f"{detail}. For contracts, give a multiplier or head the quantity Contracts.")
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
        held = [] if self._section.is_cash else [*filter(self._is_holding, self.table.rows)]
        for row in self._on_the_last_date(held):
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
