"""One invented book and its history, written in each layout that the importer knows."""

from pathlib import Path

import engine
from service.files.importer import import_files
from service.files.options import File, Files, Options

BOOK = [
    ("stock", "KLM", None, None, None, 1200, 1, None),
    ("american", "KLM", "call", 82.5, "2027-03-19", -4, 100, 3.1),
    ("american", "KLM", "put", 70, "2027-01-15", 7, 100, 0.45),
]
VALUE = 1200 * 78.4 - 400 * 3.1 + 700 * 0.45
_FOLDER = Path(__file__).parent / "fixtures" / "positions"
LAYOUTS = {path.stem: path.read_text(encoding="utf-8") for path in sorted(_FOLDER.iterdir())}
PLAIN = LAYOUTS["occ"]
DAYS, CLOSES = ["2026-12-14", "2026-12-15", "2026-12-16", "2026-12-17"], [77.5, 79.25, 76, 78.4]
PRICES = "Date,KLM\n" + "".join(f"{day},{close}\n" for day, close in zip(DAYS, CLOSES, strict=True))


def file(content, name="file.csv", label=None):
    if isinstance(content, File):
        return content
    return File(name, content if isinstance(content, bytes) else content.encode(), label)


def imported(positions=PLAIN, *, history=(), volatilities=(), curves=(), **options):
    files = Files(
        file(positions), *(tuple(map(file, each)) for each in (history, volatilities, curves))
    )
    return import_files(files, Options(**{"date": "2026-12-18", "rate": ["4%"]} | options))


def rows(request):
    names = ("type", "asset", "option", "strike", "maturity", "quantity")
    return [
        (*map(terms.get, names), terms.get("multiplier", 1), terms.get("price"))
        for terms in request["portfolio"]
        if terms["type"] != "cash"
    ]


def value(request):
    return engine.price({name: request[name] for name in ("market", "portfolio")}).portfolio_value
