"""Tickers and option symbols, as the OCC and brokers write them."""

import re
from datetime import date
from typing import NamedTuple

from engine.schema.errors import quoted
from service.files import dates

_ROOT, _STRIKE = r"(?P<root>[A-Z][A-Z0-9./]{0,6}?)", r"(?P<strike>\d{1,6}(?:[.,]\d{1,4})?)"
_DAY, _SIDE = r"(?P<day>\d{6})", r"(?P<side>[CP])"
_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"(?:O:)?[$.]?{_ROOT} *{_DAY}{_SIDE}(?P<thousandths>\d{{8}})",  # The OCC's
        rf"[-.]?{_ROOT}{_DAY}{_SIDE}{_STRIKE}",  # Fidelity's
        rf"{_ROOT}(?: [A-C])? +(?P<day>\d\d[A-Z]{{3}}\d\d) +{_STRIKE} +{_SIDE}",  # IBKR's
        rf"\$?{_ROOT} +(?P<day>\d\d?/\d\d?/\d{{2,4}}) +{_STRIKE} +{_SIDE}",  # Schwab's
    )
]
_LIKE_AN_OPTION = re.compile(r".*(\d{5,}[CP]\d|\d [CP]$|\b(CALL|PUT)\b.*\d|\d.*\b(CALL|PUT)\b)")
_INDEX_ROOTS = {
    "SPX": "SPX SPXW SPXPM SPXQ",
    "NDX": "NDX NDXP",
    "RUT": "RUT RUTW RUTQ",
    "OEX": "OEX XEO",
    "VIX": "VIX VIXW",
    **{root: root for root in ("XSP", "XND", "MRUT", "DJX", "RUI", "MXEA", "MXEF")},
}
INDICES = {root: index for index, roots in _INDEX_ROOTS.items() for root in roots.split()}
"""The index behind each root. All their options settle in cash, and all but OEX's are European."""
_OTHER_NAMES = {"GSPC": "SPX", "SP500": "SPX", "S&P500": "SPX", "NASDAQ100": "NDX", "VIXCLS": "VIX"}


class Listed(NamedTuple):
    """What an option's symbol says."""

    root: str
    expiry: date
    option: str
    strike: float


def key(ticker: str) -> str:
    """Return what the spellings of one ticker share, such as `BRK.B`, `BRK B` and `BRKB`."""
    letters = re.sub(r"[-./ ^$_]", "", ticker.upper())
    return _OTHER_NAMES.get(letters, letters)


def listed_option(symbol: str) -> Listed | None:
    """Return the option, or None for a ticker. Raise `ValueError` for a damaged option symbol."""
    text = " ".join(symbol[:60].upper().lstrip("'").split())
    if not (match := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)):
        if _LIKE_AN_OPTION.match(text):
            raise ValueError(f"{quoted(symbol)} is no known form of option symbol")
        return None
    day = f"20{match['day']}" if match["day"].isdigit() else match["day"]
    if (expiry := dates.meanings(day).get("mdy")) is None:
        raise ValueError(f"{quoted(symbol)} has no valid expiry date")
    parts = match.groupdict()
    whole = int(parts["thousandths"]) / 1000 if "thousandths" in parts else None
    strike = float(parts["strike"].replace(",", ".")) if whole is None else whole
    return Listed(match["root"], expiry, "call" if match["side"] == "C" else "put", strike)
