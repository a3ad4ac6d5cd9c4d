"""A file as rows of text: unpacked, decoded and split, whichever way it was saved."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from datetime import datetime, time
from itertools import islice
from pathlib import PurePosixPath
from typing import IO, NamedTuple

from engine.schema.errors import InvalidRequest, quoted, refuse
from engine.schema.limits import MAX_BODY_BYTES
from service.files.options import File, Place, Reading

MAX_CELLS, MAX_MEMBERS = 10_000_000, 2_500
"""The limits on the cells of all an import's files together, and on the files in an archive."""
_MOST_LAYERS, _SAMPLE_LINES = 3, 200
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_SPLIT_SHARE = 0.6
"""A separator earlier in that list wins if it splits this share of the rows that the best does,
since commas also stand in titles and in numbers."""
_STATED_SEPARATOR = re.compile(r'"?sep=(.)"?[ \t]*(?=[\r\n])', re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, ValueError)


class Row(NamedTuple):
    line: int
    cells: list[str]

    def at(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


class Sheet(NamedTuple):
    """A table's rows, trimmed and without the blank ones. A worksheet has no `separator`."""

    place: Place
    rows: list[Row]
    separator: str | None


class WorksheetNumber(str):
    """The text of a worksheet's number, which has a decimal point whatever other cells have."""

    __slots__ = ()


def _unpack(stream: IO[bytes] | gzip.GzipFile, place: Place, reading: Reading) -> bytes:
    data = stream.read(MAX_BODY_BYTES - reading.unpacked_bytes + 1)
    reading.unpacked_bytes += len(data)
    if reading.unpacked_bytes > MAX_BODY_BYTES:
        raise place.fault(f"the files unpack to more than the limit of {MAX_BODY_BYTES:,} bytes")
    return data


def _count(cells: int, place: Place, reading: Reading) -> None:
    reading.cells += cells
    if reading.cells > MAX_CELLS:
        raise place.fault(f"the files have more cells than the limit of {MAX_CELLS:,}")


def _encoding(data: bytes, place: Place, reading: Reading) -> str:
    """Return the encoding that the bytes show, or else the one given, or else Windows's."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if (start := data[:400]).count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        if reading.options.encoding:
            return reading.options.encoding
        reading.say(f"{place} is not UTF-8, and was read as Windows-1252; --encoding sets another.")
        return "cp1252"
    return "utf-8"


def _decoded(data: bytes, place: Place, reading: Reading) -> str:
    encoding = _encoding(data, place, reading)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise refuse("/encoding", f"{quoted(encoding)} is not a known encoding") from None
    except ValueError:
        raise place.fault(f"is not text in {encoding}; name its encoding with --encoding") from None
    if "\0" in text.rstrip("\0"):
        raise place.fault("is not a table: it has binary data. Save it as CSV or XLSX")
    text = text.rstrip("\0\x1a")
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE))


def _records(text: str, separator: str, place: Place) -> Iterator[Row]:
    padded = separator != "\t"
    lines = io.StringIO(text, newline="")
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=padded), 1
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise place._replace(line=line).fault("has a quotation mark that never closes") from None


def _separator(text: str, place: Place) -> str:
    sample = "".join(islice(io.StringIO(text[: csv.field_size_limit()], newline=""), _SAMPLE_LINES))
    split = {
        separator: sum(len(row.cells) > 1 for row in _records(sample, separator, place))
        for separator in _SEPARATORS
    }
    return next(each for each in split if split[each] >= _SPLIT_SHARE * max(split.values()))


def _of_text(data: bytes, place: Place, reading: Reading) -> Sheet:
    text = _decoded(data, place, reading)
    if stated := _STATED_SEPARATOR.match(text):
        separator, text = stated[1], text[stated.end() :]
    else:
        separator = _separator(text, place)
    # A row takes as much memory as several cells do.
    _count(text.count(separator) + 3 * max(map(text.count, "\r\n")), place, reading)
    rows = list(_records(text, separator, place))
    for row in rows if '"' in text else ():
        # Left alone, a stray quotation mark would hide the rows after it inside one cell.
        lines = (line for cell in row.cells for line in cell.splitlines()[1:])
        if any(line.count(separator) >= max(len(rows[0].cells) - 1, 2) for line in lines):
            raise place._replace(line=row.line).fault("has a quotation mark that does not close")
    return Sheet(place, rows, separator)


def _cell_text(value: object) -> str:
    if isinstance(value, datetime):
        return (value.date() if value.time() == time() else value).isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return WorksheetNumber(repr(value).removesuffix(".0"))
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()


def _worksheet_rows(values: Iterable[Iterable[object]], at: Place, reading: Reading) -> list[Row]:
    rows = []
    for line, row in enumerate(values, 1):
        cells = [*map(_cell_text, row)]
        _count(len(cells) + 1, at, reading)
        if any(cells):
            rows.append(Row(line, cells))
    return rows


def _of_workbook(data: bytes, place: Place, reading: Reading) -> list[Sheet]:
    import openpyxl  # It takes a third of a second to import.

    found = []
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                at = place._replace(file=f"{place.file} [{sheet.title}]")
                at = at if len(book.worksheets) > 1 else place
                sheet.reset_dimensions()  # Some programs state too few rows.
                rows = _worksheet_rows(sheet.iter_rows(values_only=True), at, reading)
                found.append(Sheet(at, rows, None))
    except InvalidRequest:
        raise
    except Exception:  # A damaged workbook fails in whichever part of the library meets it.
        raise place.fault("is a damaged workbook; save it again as XLSX or CSV") from None
    return found


def _members(data: bytes, place: Place, reading: Reading) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if len(entries := archive.infolist()) > MAX_MEMBERS:
            raise place.fault(f"holds more files than the limit of {MAX_MEMBERS:,}")
        return {e.filename: _unpack(archive.open(e), place, reading) for e in entries}


def _sheets(data: bytes, place: Place, reading: Reading, layers: int) -> list[Sheet]:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise place.fault("is an old or an encrypted Excel file; save it as XLSX or CSV")
    if not data.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        return [_of_text(data, place, reading)]
    if layers >= _MOST_LAYERS:
        raise place.fault(f"is packed more than {_MOST_LAYERS} times over")
    try:
        if data.startswith(b"PK"):
            members = _members(data, place, reading)
        else:
            members = {place.file: _unpack(gzip.GzipFile(fileobj=io.BytesIO(data)), place, reading)}
    except InvalidRequest:
        raise
    except _DAMAGE:
        raise place.fault("is a damaged or an encrypted archive") from None
    if "[Content_Types].xml" in members:
        return _of_workbook(data, place, reading)
    return [
        sheet
        for name, content in members.items()
        if not PurePosixPath(name).name.startswith(".") and not name.endswith("/")
        for sheet in _sheets(content, place._replace(file=name), reading, layers + 1)
    ]


def read_sheets(file: File, role: str, reading: Reading) -> list[Sheet]:
    """Return the tables in a file: one, or one for each worksheet or file in an archive."""
    place = Place(role, file.name.encode(errors="replace").decode())
    if len(file.data) > MAX_BODY_BYTES:
        raise place.fault(f"is over the limit of {MAX_BODY_BYTES:,} bytes")
    if not (sheets := [each for each in _sheets(file.data, place, reading, 0) if each.rows]):
        raise place.fault("is empty")
    return sheets
