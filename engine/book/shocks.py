"""The caller's scenarios and stresses, checked against the market and the book."""

import math
from collections.abc import Sequence

import numpy as np

from engine.book.book import Book
from engine.book.requests import OwnScenarios, Stress
from engine.core.arrays import Array
from engine.market.scenarios.historical import ScenarioList
from engine.market.state import Factor, FactorKind, Shocks
from engine.schema.errors import FieldError, InvalidRequest, pointer, quoted, refuse

_KINDS: dict[str, FactorKind] = {"returns": "price", "volatility_shifts": "volatility_shift"}
_LEAST_GROWTH = 1e-30
"""Stands for a return of -1, whose logarithm is needed."""


def _lowest_volatilities(book: Book) -> list[float]:
    lowest = [math.sqrt(asset.model.variance_today) for asset in book.market.assets]
    for holding in book.positions:
        if holding.claim.volatility is not None:
            for asset in holding.claim.assets:
                lowest[asset] = min(lowest[asset], holding.claim.volatility)
    return lowest


def _shock(factor: Factor, values: Array, lowest: Sequence[float], where: str) -> Array:
    """Return a factor's stated changes as its shocks, or refuse the one at `where`."""
    if factor.kind == "price":
        return np.maximum(1 + values, _LEAST_GROWTH)
    if lowest[factor.asset] + values.min() < -1e-12:
        raise refuse(where, f"would take a volatility of {lowest[factor.asset]:g} below zero")
    return values


def scenario_list(terms: OwnScenarios, book: Book) -> ScenarioList:
    """Return the caller's scenarios, which are bridged at today's variances."""
    market, lowest = book.market, _lowest_volatilities(book)
    given = [
        (Factor(kind, market.place(name, where)), where, quoted(name), np.array(values))
        for field, kind in _KINDS.items()
        for name, values in getattr(terms, field).items()
        for where in [pointer("scenarios", field, name)]
    ]
    held = sorted({asset for holding in book.positions for asset in holding.claim.assets})
    detail = "has no returns for {}, which the portfolio depends on"
    if missing := [
        quoted(name) for a in held if (name := market.assets[a].id) not in terms.returns
    ]:
        errors = [
            FieldError(pointer="/scenarios/returns", detail=detail.format(n)) for n in missing
        ]
        raise InvalidRequest(errors)
    first, count = given[0][2], len(given[0][3])
    weights = np.array(terms.weights or [1.0] * count)
    for _, where, name, values in [*given, (None, "/scenarios/weights", "it", weights)]:
        if len(values) != count:
            raise refuse(
                where, f"{name} has {len(values)} entries, but {first} has {count} returns"
            )
    if not weights.any():
        raise refuse("/scenarios/weights", "must not all be zero")
    shocks = {f: _shock(f, row, lowest, f"{where}/{row.argmin()}") for f, where, _, row in given}
    variances = {asset: market.assets[asset].model.variance_today for asset in held}
    weights /= weights.max()
    return ScenarioList(shocks, weights / weights.sum(), variances)


def stresses(terms: Sequence[Stress], book: Book) -> Shocks:
    """Return shocks in which lane 0 is the market as it is, and lane i + 1 is stress i."""
    lowest, names = _lowest_volatilities(book), dict[str, int]()
    shocks: dict[Factor, Array] = {}
    for index, stress in enumerate(terms):
        if (first := names.setdefault(stress.name, index)) != index:
            detail = f"{quoted(stress.name)} is already the name of /stress/{first}"
            raise refuse(f"/stress/{index}/name", detail)
        for field, kind in _KINDS.items():
            for name, value in getattr(stress, field).items():
                where = pointer("stress", index, field, name)
                factor = Factor(kind, book.market.place(name, where))
                if factor not in shocks:
                    shocks[factor] = _shock(factor, np.zeros(len(terms) + 1), lowest, where)
                shocks[factor][index + 1] = _shock(factor, np.array(value), lowest, where)
    return shocks
