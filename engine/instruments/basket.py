"""A European option on several assets."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from engine.core.arrays import Array, Indices
from engine.core.kernels.compile import inline, kernel
from engine.core.kernels.payoffs import CompiledPayoff
from engine.instruments.claim import Cashflow, Claim, Path, Shares
from engine.instruments.position import Option, Resolver
from engine.schema.errors import quoted
from engine.schema.fields import Amount, AssetId, AsWord, faults
from engine.schema.limits import MAX_BASKET_ASSETS

Combination = Annotated[Literal["sum", "max", "min"], AsWord]
Members = Annotated[list[AssetId], Field(min_length=1, max_length=MAX_BASKET_ASSETS)]
Weights = Annotated[
    list[Amount],
    Field(max_length=MAX_BASKET_ASSETS, description="Units of each asset. Default: 1 of each."),
]


class Index(NamedTuple):
    """The sum, largest or least of weighted prices."""

    assets: tuple[int, ...]
    weights: tuple[float, ...]
    combination: str

    @classmethod
    def resolve(
        cls, market: Resolver, names: list[str], weights: list[float] | None, combination: str
    ) -> "Index":
        assets = tuple(market.asset(name, f"assets/{i}") for i, name in enumerate(names))
        for place, asset in enumerate(assets):
            if asset in assets[:place]:
                raise market.fault(f"assets/{place}", f"{quoted(names[place])} is listed twice")
        if weights is not None and len(weights) != len(assets):
            raise market.fault("weights", f"has {len(weights)} entries for {len(assets)} assets")
        members = sorted(zip(assets, weights or [1.0] * len(assets), strict=True))
        return cls(tuple(a for a, _ in members), tuple(w for _, w in members), combination)

    @property
    def combine(self) -> np.ufunc:
        """The operation that reduces the weighted prices to the index."""
        return {"sum": np.add, "max": np.maximum, "min": np.minimum}[self.combination]

    def level(self, path: Path, time: float) -> Array:
        members = zip(self.assets, self.weights, strict=True)
        prices = (weight * path.spot(asset, time) for asset, weight in members)
        return reduce(self.combine, prices)

    def delivered(self, path: Path, time: float, units: Array) -> Iterator[Shares]:
        """Yield the shares in so many units: the whole basket, or the one that sets its level."""
        level, left = self.level(path, time), units
        for asset, weight in zip(self.assets, self.weights, strict=True):
            chosen = left
            if self.combination != "sum":
                chosen = left * (weight * path.spot(asset, time) == level)
                left = left - chosen
            yield Shares(time, asset, weight * chosen)


@inline
def _combined(way: float, first: float, second: float) -> float:
    return min(first, second) if way < 0 else max(first, second) if way > 0 else first + second


@kernel
def _payoffs(terms: Array, values: Array, places: Indices, out: Array) -> None:
    """Fill `out`. The `terms` are the way of combining (-1, 0 or 1), sign, strike and 0."""
    way, sign, strike, zero = terms[0], terms[1], terms[2], terms[3]
    last, others = (
        places.shape[1] - 1,
        np.full(out.shape[1], -way * np.inf if way else 0, out.dtype),
    )
    for row in range(len(places)):
        # On a grid, only the last asset changes from most rows to the next.
        changed = row == 0
        for asset in range(last):
            changed |= places[row, asset] != places[row - 1, asset]
        if last and changed:
            amount = values[0, places[row, 0]]
            for i in range(len(others)):
                others[i] = amount[i]
            for asset in range(1, last):
                amount = values[0, places[row, asset]]
                for i in range(len(others)):
                    others[i] = _combined(way, others[i], amount[i])
        amount, paid = values[0, places[row, last]], out[row]
        for i in range(len(paid)):
            paid[i] = max(sign * (_combined(way, others[i], amount[i]) - strike), zero)


@dataclass(frozen=True, slots=True)
class BasketClaim(Claim):
    """A European option on an index."""

    strike: float
    sign: float
    index: Index
    is_compiled: ClassVar[bool] = True

    @property
    def unbounded(self) -> bool:
        return any(self.sign * weight > 0 for weight in self.index.weights)

    def typical_payment(self, moves: Sequence[float]) -> float:
        return math.hypot(*(w * move for w, move in zip(self.index.weights, moves, strict=True)))

    def deliveries(self, path: Path, before: float) -> Iterator[Shares]:
        exercised = self.sign * (self.index.level(path, self.maturity) - self.strike) > 0
        return self.index.delivered(path, self.maturity, np.where(exercised, self.sign, 0.0))

    def compiled(self, path: Path) -> CompiledPayoff:
        members = zip(self.assets, self.index.weights, strict=True)
        way = {"min": -1, "sum": 0, "max": 1}[self.index.combination]
        terms = np.array([way, self.sign, self.strike, 0.0])
        return CompiledPayoff.of(
            lambda values, places, out: _payoffs(terms.astype(out.dtype), values, places, out),
            [[weight * path.spots(asset, [self.maturity])] for asset, weight in members],
        )

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        level = self.index.level(path, self.maturity)
        yield Cashflow(self.maturity, np.maximum(self.sign * (level - self.strike), 0.0))


class OnIndex(Option):
    """An option on weighted prices, whose strike may be negative if a weight is."""

    strike: Amount
    underlying: Combination = "sum"
    weights: Weights | None = None

    @model_validator(mode="after")
    def _reachable_strike(self) -> Self:
        if self.strike < 0 <= min(self.weights or [0]):
            raise faults({"strike": "must be greater than or equal to 0, as no weight is negative"})
        return self


class Basket(OnIndex):
    """A call or put on the sum, the largest or the least of weighted prices."""

    type: Literal["basket"]
    assets: Members

    def resolve(self, market: Resolver) -> BasketClaim:
        index = Index.resolve(market, self.assets, self.weights, self.underlying)
        basics = self.basics(market, *index.assets, weight=index.weights[0])
        return BasketClaim(*basics, self.strike, self.sign, index)
