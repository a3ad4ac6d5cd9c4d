"""How a request is refused."""

import difflib
from collections.abc import Iterable, Sequence

from pydantic import BaseModel

from engine.schema.limits import MAX_ERRORS


class FieldError(BaseModel):
    pointer: str
    detail: str


class InvalidRequest(ValueError):
    """The request cannot be run. `errors` points at each field at fault."""

    def __init__(self, errors: Sequence[FieldError]) -> None:
        self.errors = list(errors[:MAX_ERRORS])
        super().__init__(self.errors)

    def __str__(self) -> str:
        return "\n".join(f"{error.pointer or '(request)'}: {error.detail}" for error in self.errors)


def refuse(where: str, detail: str) -> InvalidRequest:
    return InvalidRequest([FieldError(pointer=where, detail=detail)])


def pointer(*steps: str | int) -> str:
    """An RFC 6901 JSON pointer."""
    text = "".join("/" + str(step).replace("~", "~0").replace("/", "~1") for step in steps)
    return text.encode(errors="replace").decode()


def quoted(value: object) -> str:
    """A caller's value, short and printable enough to put in a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


_MEANT = {
    "cvar": "es",
    "expected_shortfall": "es",
    "confidence": "level",
    "call": "european",
    "put": "european",
    "future": "forward",
    "expiry": "maturity",
    "expiration": "maturity",
    "qty": "quantity",
    "vol": "volatility",
    "sigma": "volatility",
}
"""Other systems' words, whose spelling would point to the wrong one of ours."""


def nearest(name: str, valid: Iterable[str], *, likeness: float = 0.6) -> str:
    """The end of a message, suggesting the valid name closest to a wrong one, if one is close."""
    by_folded = {candidate.casefold(): candidate for candidate in valid}
    name = name[:100].strip().casefold()
    close = difflib.get_close_matches(_MEANT.get(name, name), by_folded, 1, cutoff=likeness)
    return f"; the nearest valid name is {quoted(by_folded[close[0]])}" if close else ""
