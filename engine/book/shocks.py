"""The caller's scenarios and stresses, checked against the market and the book."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from engine.book.book import Book
from engine.book.rate_shifts import rate_shocks
from engine.book.scenario_terms import EVERY_ASSET, OwnScenarios, Stress
from engine.book.suspicious_moves import split_warnings
from engine.core.arrays import Array
from engine.market.factors import Factor, FactorKind, Shocks
from engine.market.scenarios.historical import ScenarioList
from engine.schema.errors import FieldError, InvalidRequest, pointer, quoted, refuse
from engine.schema.results import Notice

_KINDS: dict[str, FactorKind] = {
    "returns": "price",
    "log_returns": "price",
    "volatility_returns": "volatility_scale",
    "volatility_shifts": "volatility_shift",
}
_LEAST_GROWTH = 1e-30
"""Stands for a return of -1, whose logarithm is needed."""


class _Given(NamedTuple):
    """One entry of a field, as shocks. Its `asset` is None if it stands for every asset."""

    kind: FactorKind
    asset: int | None
    values: Array
    where: str


def check_no_quanto(book: Book, currency: int, where: str) -> None:
    """Refuse a shock to a currency's volatility if a quanto's drift rests on that."""
    for holding in book.representatives:
        own = {book.market.assets[asset].currency for asset in holding.claim.assets}
        if currency in own | {holding.currency} and own != {holding.currency}:
            whose = f"the quanto at /portfolio/{holding.position}"
            raise refuse(where, f"cannot be shocked, since {whose} depends on this volatility")


def _entries(terms: OwnScenarios | Stress, book: Book, *path: str | int) -> Iterator[_Given]:
    # An asset that is really called "*" keeps its name.
    wild = isinstance(terms, Stress) and not book.market.has_asset(EVERY_ASSET)
    for name in terms.log_returns.keys() & terms.returns.keys():
        raise refuse(pointer(*path, "log_returns", name), "is also in returns; give only one")
    for field, kind in _KINDS.items():
        for name, stated in getattr(terms, field).items():
            where, values = pointer(*path, field, name), np.atleast_1d(np.array(stated))
            if field == "log_returns":
                values = np.exp(values)
            elif kind != "volatility_shift":
                values = np.maximum(1 + values, _LEAST_GROWTH)
            asset = book.market.named_curve(name, where) if kind != "price" else None
            if asset is None and not (wild and name == EVERY_ASSET):
                asset = book.market.place(name, where)
            if asset is not None and kind != "price" and book.market.is_currency(asset):
                check_no_quanto(book, asset, where)
            yield _Given(kind, asset, values, where)
    for factor, values, where in rate_shocks(terms, book.market, *path):
        yield _Given(*factor, values, where)


def _lowest_volatilities(book: Book) -> dict[int, tuple[float, int]]:
    """Return, for each asset with options, their lowest volatility and the position that has it."""
    lowest: dict[int, tuple[float, int]] = {}
    for holding in book.representatives:
        for asset in holding.claim.assets if holding.claim.is_option else ():
            found = book.market.volatility(asset, holding.claim.volatility), holding.position
            lowest[asset] = min(found, lowest.get(asset, found))
    return lowest


def _check_shifts(given: dict[Factor, _Given], lowest: dict[int, tuple[float, int]]) -> None:
    """Refuse a shift that would take a volatility below zero."""
    for (kind, asset), shift in given.items():
        if kind == "volatility_shift" and asset in lowest:
            (volatility, position), scale = (
                lowest[asset],
                given.get(Factor("volatility_scale", asset)),
            )
            shocked = volatility * (scale.values if scale else 1.0) + shift.values
            if shocked.min() < -1e-12:
                row = f"/{shocked.argmin()}" if shift.where.startswith("/scenarios") else ""
                whose = f"that of /portfolio/{position}"
                detail = f"would take a volatility of {volatility:g} below zero, {whose}"
                raise refuse(shift.where + row, detail)


def scenario_list(terms: OwnScenarios, book: Book, warnings: list[Notice]) -> ScenarioList:
    """Return the caller's scenarios, which are bridged at today's variances."""
    market, entries = book.market, _entries(terms, book, "scenarios")
    given = {Factor(each.kind, each.asset or 0): each for each in entries}
    held = sorted({a for claim in book.observed for a in claim.assets if a < market.home})
    if missing := [market.assets[a].id for a in held if Factor("price", a) not in given]:
        details = (
            f"has no returns for {quoted(n)}, which the portfolio depends on" for n in missing
        )
        raise InvalidRequest([FieldError(pointer="/scenarios/returns", detail=d) for d in details])
    lengths = [
        (quoted(market.assets[f.asset].id), g.values.shape[-1], g.where) for f, g in given.items()
    ]
    if not lengths:
        raise refuse("/scenarios/returns", "must not be empty, unless there are rate_shifts")
    first, count, _ = lengths[0]
    weights = np.array(terms.weights or [1.0] * count)
    for name, length, where in [*lengths, ("it", len(weights), "/scenarios/weights")]:
        if length != count:
            raise refuse(where, f"{name} has {length} entries, but {first} has {count} returns")
    if not weights.any():
        raise refuse("/scenarios/weights", "must not all be zero")
    _check_shifts(given, _lowest_volatilities(book))
    for asset in held:
        _, _, growth, where = given[Factor("price", asset)]
        warnings += split_warnings(np.log(growth), market.assets[asset].id, where)
    variances = {asset: market.assets[asset].model.variance_today for asset in held}
    weights /= weights.max()
    shocks = {factor: each.values for factor, each in given.items()}
    return ScenarioList(shocks, weights / weights.sum(), variances)


def stresses(terms: Sequence[Stress], book: Book) -> Shocks:
    """Return shocks in which lane 0 is the market as it is, and lane i + 1 is stress i."""
    lowest, names = _lowest_volatilities(book) if terms else {}, dict[str, int]()
    shocks: dict[Factor, Array] = {}
    for index, stress in enumerate(terms):
        if (first := names.setdefault(stress.name, index)) != index:
            detail = f"{quoted(stress.name)} is already the name of /stress/{first}"
            raise refuse(f"/stress/{index}/name", detail)
        given: dict[Factor, _Given] = {}
        for each in _entries(stress, book, "stress", index):
            if each.asset is None:
                every = range(len(book.market.terms.assets))
                given = {Factor(each.kind, asset): each for asset in every} | given
            else:
                given[Factor(each.kind, each.asset)] = each
        _check_shifts(given, lowest)
        for factor, each in given.items():
            if factor not in shocks:
                unmoved = float(factor.kind not in ("volatility_shift", "rate"))
                shocks[factor] = np.full((*each.values.shape[:-1], len(terms) + 1), unmoved)
            shocks[factor][..., index + 1] = each.values[..., 0]
    return shocks
