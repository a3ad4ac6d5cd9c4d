"""The positions in a file: all its tables together, with tickers matched and names given."""

import re
from collections import Counter
from typing import Any

from engine.schema.errors import FieldError, InvalidRequest
from service.files import symbols
from service.files.layouts import statement_in
from service.files.options import File, Reading
from service.files.rows import Entry, Holdings, SectionReader
from service.files.sheets import read_sheets


def _merge_cash(entries: list[Entry]) -> list[Entry]:
    """Return the entries with cash, money funds and pending amounts as one for each account."""
    kept, first = [], dict[tuple[str | None, ...], Entry]()
    for entry in entries:
        terms = entry.terms
        if terms["type"] == "cash" and "id" not in terms:
            same = first.setdefault((terms.get("book"), terms.get("currency")), entry)
            if same is not entry:
                same.terms["quantity"] = round(same.terms["quantity"] + terms["quantity"], 8)
                continue
        kept.append(entry)
    return kept


def _match_roots(found: Holdings, reading: Reading) -> None:
    """Give each option the ticker of the shares that it is on, as their own row spells it."""
    held = {
        symbols.key(e.terms["asset"]): e.terms["asset"]
        for e in found.entries
        if e.terms["type"] == "stock"
    }
    for entry in found.entries:
        root = entry.terms.get("asset")
        if entry.terms["type"] == "stock" or not root or root in held.values():
            continue
        adjusted = (
            re.fullmatch(r"([A-Z.]+)\d", root) if symbols.listed_option(entry.label) else None
        )
        if adjusted and symbols.key(root) not in held:
            detail = f"{root} was taken as an option on {adjusted[1]}, but may deliver other things"
            reading.say(f"{entry.place()}: {detail}.", "adjusted_option")
        name = held.get(symbols.key(root)) or (adjusted[1] if adjusted else root)
        entry.terms["asset"] = name = held.get(symbols.key(name), name)
        found.assets[name] = found.assets.pop(root, {}) | found.assets.get(name, {})


def _name_positions(entries: list[Entry]) -> None:
    def name(terms: dict[str, Any]) -> str:
        parts = [terms.get("asset") or "+".join(terms.get("assets", [])) or terms.get("currency")]
        if terms["type"] != "stock":
            strike, plain = terms.get("strike"), terms["type"] in ("american", "european")
            parts += [terms.get("maturity"), f"{strike:g}" if isinstance(strike, float) else strike]
            parts += [None if plain else terms["type"], terms.get("option")]
        return " ".join(str(part) for part in parts if part)[:200]

    names = [entry.terms.get("id") or name(entry.terms) for entry in entries]
    counts, seen = Counter(names), Counter[str]()
    for entry, each in zip(entries, names, strict=True):
        seen[each] += 1
        entry.terms.setdefault("id", each if counts[each] == 1 else f"{each} #{seen[each]}")


def read_positions(file: File, reading: Reading) -> Holdings:
    """Return the holdings in every table of the file, or refuse each that cannot be read."""
    found, errors = Holdings(), list[FieldError]()
    sheets = read_sheets(file, "positions", reading)
    for sheet in sheets:
        statement, before = statement_in(sheet, reading), len(found.entries)
        found.as_of, found.currency = statement.as_of or found.as_of, statement.currency
        found.exchange_rates |= statement.exchange_rates
        for section in statement.sections:
            SectionReader(section, statement, found).read(errors)
        count = len(found.entries) - before
        if count:
            reading.say(
                f"{sheet.place}: {statement.layout}, with {count:,} rows of holdings.", "read"
            )
        elif sheet.rows:
            reading.say(
                f"{sheet.place} has no table of holdings that could be read.", "sheet_unused"
            )
    if errors:
        raise InvalidRequest(errors)
    if not found.entries:
        raise sheets[0].place.fault(
            "has no positions. It needs a header with a column such as Symbol or Ticker and one "
            "such as Quantity or Qty, and rows under that"
        )
    found.entries = _merge_cash(found.entries)
    _match_roots(found, reading)
    _name_positions(found.entries)
    return found
