"""The request for what a trade does to a book's risk, and its result."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import ClassVar

from pydantic import Field

from engine.book.requests import Request
from engine.instruments import AnyPosition
from engine.market.terms import Asset, FactorCorrelation, MarketTerms
from engine.schema import limits
from engine.schema.errors import FieldError, InvalidRequest, nearest, quoted, refuse
from engine.schema.fields import Name, Terms
from engine.schema.results import Bounded, Figures, Outcome


class Change(Terms):
    """Positions to add to a book, and the ids of those to take out of it."""

    add: list[AnyPosition] = Field([], max_length=limits.MAX_POSITIONS)
    remove: list[Name] = Field([], max_length=limits.MAX_POSITIONS)

    def check_ids(self, holds: Callable[[str], bool], ids: Iterable[str]) -> None:
        """Refuse to remove what the book does not hold, or to add an id that it keeps."""
        errors, removed, added = list[FieldError](), set[str](), set[str]()
        for place, name in enumerate(self.remove):
            if name in removed or not holds(name):
                hint = "" if errors or name in removed else nearest(name, ids)
                fault = "is listed twice" if name in removed else f"is the id of no position{hint}"
                errors.append(
                    FieldError(pointer=f"/remove/{place}", detail=f"{quoted(name)} {fault}")
                )
            removed.add(name)
        for place, terms in enumerate(self.add):
            if terms.id and (terms.id in added or (holds(terms.id) and terms.id not in removed)):
                detail = f"{quoted(terms.id)} is already the id of a position"
                errors.append(FieldError(pointer=f"/add/{place}/id", detail=detail))
            added.add(terms.id or "")
        if errors:
            raise InvalidRequest(errors)


class Trade(Change):
    """A change to try, with any assets that the book's market lacks."""

    assets: list[Asset] = Field([], max_length=limits.MAX_ASSETS)
    correlations: list[FactorCorrelation] = Field(
        [], max_length=limits.MAX_FACTOR_PAIRS, description="Of those assets with others."
    )

    def extended(self, market: MarketTerms) -> MarketTerms:
        """Return the market with these assets, which a matrix of correlations leaves
        independent."""
        new_ids = {asset.id for asset in self.assets}
        for place, pair in enumerate(self.correlations):
            if not new_ids & {
                part for name in pair.between for part in (name, name.rpartition(":")[0])
            }:
                detail = (
                    "must name one of the trade's own assets; to change others, change the book"
                )
                raise refuse(f"/correlations/{place}/between", detail)
        changes: dict[str, object] = {"assets": market.assets + self.assets}
        changes["correlations"] = market.correlations + self.correlations
        if isinstance(rows := market.correlation, list):
            size = len(rows) + len(self.assets)
            new = [
                [float(row == column) for column in range(size)] for row in range(len(rows), size)
            ]
            changes["correlation"] = [row + [0.0] * len(self.assets) for row in rows] + new
        return market.model_copy(update=changes) if self.assets or self.correlations else market

    def own_pointer(self, where: str | None, market: MarketTerms, first: int = 0) -> str | None:
        """Return a pointer into the trade, from one into a request that has its positions from
        `first` on."""
        starts = {"/portfolio/": ("add", first, len(self.add))}
        starts["/market/assets/"] = "assets", len(market.assets), len(self.assets)
        starts["/market/correlations/"] = (
            "correlations",
            len(market.correlations),
            len(self.correlations),
        )
        for prefix, (field, start, count) in starts.items():
            place, slash, rest = (where or "").removeprefix(prefix).partition("/")
            if place.isdigit() and 0 <= int(place) - start < count:
                return f"/{field}/{int(place) - start}{slash}{rest}"
        return where

    @contextmanager
    def own_pointers(self, market: MarketTerms, first: int = 0) -> Iterator[None]:
        """Within this, a refusal of such a request points into the trade."""
        try:
            yield
        except InvalidRequest as refusal:
            errors = refusal.errors
            moved = [
                FieldError(pointer=self.own_pointer(e.pointer, market, first), detail=e.detail)
                for e in errors
            ]
            raise InvalidRequest(moved) from None


class WhatIfRequest(Trade, Request):
    """A trade as a job. Its accuracy, budget and seed are those of the book that it is tried on."""

    kind: ClassVar[str] = "what_if"


class MeasureChange(Figures):
    type: str
    level: float | None = None
    threshold: float | None = None
    attachment: float | None = None
    detachment: float | None = None
    before: Bounded
    after: Bounded
    change: Bounded
    converged: bool = Field(description="Whether `before` and `after` have the book's accuracy.")


class WhatIfResult(Outcome):
    measures: list[MeasureChange]
    value_change: float = Field(description="Today's value of what is added, less what is removed.")
