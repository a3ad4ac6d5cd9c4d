"""Asks for one figure in two ways, on mixed books, and checks that the two sets of bounds meet.

python -m benchmarks.invariances [FIRST_SEED [SEEDS]]. The tests run each check on a seed or two.
It exits with an error if a pair is apart.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from benchmarks.mixed_books import CLOSED_FORMS, PATH_DEPENDENT, MixedBooks
from benchmarks.tables import show
from engine import estimate, price, what_if
from engine.book.chains import LEAST_IN_A_BOOK

WIDENING = 2
"""Bounds of 95% are made so many times as wide, to over four standard errors."""
_ROUNDING = 1e-7


class Figure(NamedTuple):
    estimate: float
    half_width: float = 0.0

    @classmethod
    def of(cls, found):
        return cls(found.estimate, max(found.upper - found.estimate, found.estimate - found.lower))

    def times(self, factor):
        return Figure(factor * self.estimate, abs(factor) * self.half_width)

    def minus(self, other):
        return Figure(self.estimate - other.estimate, self.half_width + other.half_width)


class Pair(NamedTuple):
    """Two figures that should be equal, and the `size` of the risk that they are part of."""

    name: str
    first: Figure
    second: Figure
    size: float

    @property
    def width(self):
        """The two half-widths together, as a share of the size."""
        return (self.first.half_width + self.second.half_width) / self.size

    @property
    def agrees(self):
        gap = abs(self.first.estimate - self.second.estimate) / self.size
        return gap <= WIDENING * self.width + _ROUNDING


def _equal_risks(name, first, second, factor=1.0):
    """Yield the measures of two results in pairs, where the second is `factor` times the first."""
    size = max(abs(measure.estimate) for measure in second.measures)
    for one, other in zip(first.measures, second.measures, strict=True):
        yield Pair(f"{name}: {one.type}", Figure.of(one).times(factor), Figure.of(other), size)


def _times(book, factor, suffix=""):
    return [p | {"quantity": factor * p["quantity"], "id": p["id"] + suffix} for p in book]


def _in_bulk(book):
    """Return the book in so many equal parts that it is chained and netted as a large one is."""
    parts = math.ceil(2 * LEAST_IN_A_BOOK / len(book))
    return [terms for part in range(parts) for terms in _times(book, 1 / parts, f"/{part}")]


def in_bulk(seed):
    """A book has the same risk in hundreds of parts, in another order and in another unit."""
    books = MixedBooks(seed)
    book = books.book(10)
    parts = _times(_in_bulk(book), 250)
    books.rng.shuffle(parts)
    whole, split = (estimate(books.request(each)) for each in (book, parts))
    yield from _equal_risks("in parts", whole, split, 250)


def offsetting(seed):
    """Positions that are bought in parts and sold whole add nothing to a book."""
    books = MixedBooks(seed)
    book, extra = books.book(4), books.book(6)
    with_extra = book + _in_bulk(extra) + _times(extra, -1, " sold")
    yield from _equal_risks("offset", *(estimate(books.request(b)) for b in (book, with_extra)))


def parities(seed):
    """A call less a put is a forward, and a knock-in with its knock-out is a European."""
    books = MixedBooks(seed)
    call = books.position("european") | {"option": "call", "id": None}
    put = call | {"option": "put", "quantity": -call["quantity"]}
    forward = {name: call[name] for name in ("asset", "strike", "maturity", "quantity")}
    out = books.position("barrier") | {"id": None}
    plain = {name: value for name, value in out.items() if name not in ("kind", "barrier")}
    for name, pair, single in (
        ("put and call", [call, put], forward | {"type": "forward"}),
        ("in and out", [out, out | {"kind": "down_in"}], plain | {"type": "european"}),
    ):
        yield from _equal_risks(name, *(estimate(books.request(b)) for b in (pair, [single])))


def cash_and_carry(seed):
    """A forward on a currency is a bond in that currency, less one at home."""
    books = MixedBooks(seed, always=("rates", "foreign"))
    maturity, strike = books.rng.uniform(0.5, 25), books.rng.uniform(1, 1.3)
    forward = {"type": "forward", "asset": "EUR", "strike": strike, "maturity": maturity}
    bond = {"type": "bond", "coupon": 0, "maturity": maturity}
    bonds = [bond | {"currency": "EUR", "quantity": 1e4}, bond | {"quantity": -1e4 * strike}]
    closely = {"accuracy": {"relative": 0.001}}
    ways = (books.request(book, **closely) for book in ([forward | {"quantity": 1e4}], bonds))
    yield from _equal_risks("forward", *map(estimate, ways))


def accuracies(seed):
    """A tight accuracy, with its finer grids and tables, stays within a rough one's bounds."""
    books = MixedBooks(seed)
    book = books.book(8)
    rough, close = (books.request(book, accuracy={"relative": r}) for r in (0.02, 0.002))
    yield from _equal_risks("accuracy", estimate(rough), estimate(close))


def contributions(seed):
    """A position's contribution to ES does not depend on how the rest of the book is cut up."""
    books = MixedBooks(seed)
    held, rest = books.book(3), books.book(5)
    fields = {"measures": [{"type": "es", "level": 0.975}], "contributions": "position"}
    whole, split = (
        estimate(books.request(held + others, **fields)).measures[0]
        for others in (rest, _in_bulk(rest))
    )
    for terms in held:
        first, second = (
            next(Figure.of(part) for part in es.contributions if part.key == terms["id"])
            for es in (whole, split)
        )
        yield Pair(terms["id"], first, second, abs(whole.estimate))


def repricing(seed):
    """A stress loses what the book does when it is priced again in the shocked market."""
    books = MixedBooks(seed)
    book, market = books.book(8), books.market
    move, scale = books.rng.uniform(-0.25, 0.15), books.rng.uniform(0.7, 1.6)

    def shocked(asset):
        model = asset["model"] | {"volatility": scale * asset["model"]["volatility"]}
        return asset | {"spot": (1 + move) * asset["spot"], "model": model}

    def value(assets):
        found = price({"market": market | {"assets": assets}, "portfolio": book, "seed": seed})
        return Figure(found.portfolio_value, found.portfolio_value_upper - found.portfolio_value)

    stress = {
        "name": "shock",
        "returns": dict.fromkeys("AB", move),
        "volatility_returns": dict.fromkeys("AB", scale - 1),
    }
    result = estimate(books.request(book, stress=[stress], accuracy={"relative": 0.05}))
    loss = value(market["assets"]).minus(value([*map(shocked, market["assets"])]))
    size = max(abs(loss.estimate), abs(result.measures[0].estimate))
    yield Pair("stress", Figure.of(result.stress[0]), loss, size)


def trading(seed):
    """A what-if's two sides are the risks of the book before the trade and after it."""
    books = MixedBooks(seed)
    book, trade = books.book(7), books.book(2, CLOSED_FORMS + PATH_DEPENDENT)
    tried = what_if(books.request(book), add=trade, remove=[book[0]["id"]])
    before, after = (estimate(books.request(each)) for each in (book, book[1:] + trade))
    for change, old, new in zip(tried.measures, before.measures, after.measures, strict=True):
        first, second = Figure.of(old), Figure.of(new)
        size = max(abs(old.estimate), abs(new.estimate))
        yield Pair(f"before: {old.type}", Figure.of(change.before), first, size)
        yield Pair(f"after: {old.type}", Figure.of(change.after), second, size)
        yield Pair(f"change: {old.type}", Figure.of(change.change), second.minus(first), size)


def methods(seed):
    """Inner paths under a named method give what the closed forms do."""
    books = MixedBooks(seed, never=("history", "rates"))
    book = books.book(3, ("european", "digital", "forward"))
    method = {"type": ("regression", "nested", "kernel", "mlmc")[seed % 4]}
    fields = {"valuation": "simulation", "method": method, "accuracy": {"relative": 0.04}}
    simulated = estimate(books.request(book, **fields))
    yield from _equal_risks(method["type"], simulated, estimate(books.request(book)))


def fair_game(seed):
    """In scenarios from the pricing model, a position's discounted mean loss is zero."""
    books = MixedBooks(seed, never=("calendar", "dividends", "volatility", "tails", "history"))
    # Shares drift at today's forward rates, whatever the short rate does.
    kinds = ("swap", "bond") if "rates" in books.switched_on else CLOSED_FORMS + PATH_DEPENDENT
    for terms in books.book(2, kinds):
        roughly = books.request([terms], measures=[{"type": "second_moment"}])
        size = estimate(roughly | {"accuracy": {"relative": 0.2}}).measures[0].estimate ** 0.5
        measures = [{"type": "mean", "tolerance": size / 200}]
        (mean,) = estimate(books.request([terms], measures=measures, discount_loss=True)).measures
        yield Pair(terms["id"], Figure.of(mean), Figure(0.0), size)


CHECKS = (
    in_bulk,
    offsetting,
    parities,
    cash_and_carry,
    accuracies,
    contributions,
    repricing,
    trading,
    methods,
    fair_game,
)


def main(first=100, count=40):
    apart = []

    def row(check):
        pairs = [(seed, pair) for seed in range(first, first + count) for pair in check(seed)]
        misses = [(check.__name__, seed, pair) for seed, pair in pairs if not pair.agrees]
        apart.extend(misses)
        return check.__name__, len(pairs), len(misses), np.median([p.width for _, p in pairs])

    header = ("check", "pairs", "apart", "median width, as a share of the risk")
    show(f"Invariances on {count} seeds", header, map(row, CHECKS))
    if apart:
        sys.exit("\n".join(map(str, apart)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
