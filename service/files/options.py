"""What an import is given, and how it says what it inferred or could not read."""

from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from engine.schema.errors import InvalidRequest, refuse
from engine.schema.fields import AssetId, AsWord, Date, Terms
from engine.schema.results import Notice

DecimalMark = Literal["point", "comma"]
DateOrder = Literal["ymd", "dmy", "mdy"]

NOTES = ("read", "inferred")
"""The codes of the notices that only say how a file was read. Others are worth acting on."""


class File(NamedTuple):
    """A file's content. `label` is the NAME of a NAME=FILE, which says what its one series is."""

    name: str
    data: bytes
    label: str | None = None


class Files(NamedTuple):
    positions: File
    history: tuple[File, ...] = ()
    volatility_history: tuple[File, ...] = ()
    curve: tuple[File, ...] = ()


class Options(Terms):
    """All of an import but its files. Each is an option of the command, and a field of the form."""

    rate: list[str] = Field([], description="R, or CURRENCY=R, as a decimal or with a % sign.")
    rate_model: list[str] = Field([], description="[CURRENCY=]A,SIGMA: Hull-White's parameters.")
    spot: list[str] = Field([], description="NAME=PRICE, for an underlying or a currency.")
    volatility: list[str] = Field([], description="NAME=VOLATILITY, for an underlying.")
    date: Date | None = Field(None, description="The valuation date.")
    horizon: str = "1d"
    currency: AssetId | None = Field(None, description="That of every figure.")
    decimal: Annotated[DecimalMark, AsWord] | None = None
    date_order: Annotated[DateOrder, AsWord] | None = None
    encoding: str | None = None


@dataclass
class Reading:
    """One import in progress: its options, what it has inferred, and what it may still unpack."""

    options: Options
    notices: list[Notice] = field(default_factory=list)
    unpacked_bytes: int = 0
    cells: int = 0

    def say(self, detail: str, code: str = "inferred", pointer: str | None = None) -> None:
        if (notice := Notice(code=code, detail=detail, pointer=pointer)) not in self.notices[-20:]:
            self.notices.append(notice)


class Place(NamedTuple):
    """Somewhere in a file. Its `role` is the option that gave the file."""

    role: str
    file: str
    line: int | None = None
    column: str | None = None

    def __str__(self) -> str:
        line = f", line {self.line}" if self.line else ""
        return f"{self.file}{line}" + (f", column {self.column}" if self.column else "")

    def fault(self, detail: str) -> InvalidRequest:
        return refuse(f"/{self.role}", f"{self}: {detail}".encode(errors="replace").decode())
