"""The caller's returns and volatility shifts, checked against the market and the book."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from engine.book.book import Book
from engine.book.requests import OwnScenarios, Stress
from engine.core.arrays import Array, Indices
from engine.schema.errors import FieldError, InvalidRequest, pointer, quoted, refuse

_LEAST_GROWTH = 1e-30
"""Stands for a return of -1, whose logarithm is needed."""


class Shocks(NamedTuple):
    """By asset, with one entry for each scenario or stress."""

    growth: dict[int, Array]
    shifts: dict[int, Array]

    def part(self, lanes: Indices) -> "Shocks":
        return Shocks(*({asset: row[lanes] for asset, row in series.items()} for series in self))


def _lowest_volatilities(book: Book) -> list[float]:
    lowest = [math.sqrt(asset.model.variance_today) for asset in book.market.assets]
    for holding in book.positions:
        if holding.claim.volatility is not None:
            for asset in holding.claim.assets:
                lowest[asset] = min(lowest[asset], holding.claim.volatility)
    return lowest


def _check_shift(shift: float, lowest: float, where: str) -> None:
    if lowest + shift < -1e-12:
        raise refuse(where, f"would take a volatility of {lowest:g} below zero")


def own_scenarios(terms: OwnScenarios, book: Book) -> tuple[Shocks, Array]:
    """Also returns the scenarios' probabilities."""
    market, lowest = book.market, _lowest_volatilities(book)
    held = sorted({asset for holding in book.positions for asset in holding.claim.assets})
    shocks = Shocks({}, {})
    named: list[tuple[str, str, list[float]]] = []
    for field, series, given in zip(
        ("returns", "volatility_shifts"),
        shocks,
        (terms.returns, terms.volatility_shifts),
        strict=True,
    ):
        for name, values in given.items():
            where = pointer("scenarios", field, name)
            series[market.place(name, where)] = np.array(values)
            named.append((where, quoted(name), values))
    if missing := [market.assets[asset].id for asset in held if asset not in shocks.growth]:
        detail = "has no returns for {}, which the portfolio depends on"
        raise InvalidRequest(
            [
                FieldError(pointer="/scenarios/returns", detail=detail.format(quoted(name)))
                for name in missing
            ]
        )
    _, first, reference = named[0]
    weights = terms.weights or [1.0] * len(reference)
    for where, name, values in [*named, ("/scenarios/weights", "it", weights)]:
        if len(values) != len(reference):
            raise refuse(
                where,
                f"{name} has {len(values)} entries, but {first} has {len(reference)} returns",
            )
    if max(weights) <= 0:
        raise refuse("/scenarios/weights", "must not all be zero")
    for asset, shifts in shocks.shifts.items():
        where = pointer(
            "scenarios", "volatility_shifts", market.assets[asset].id, int(shifts.argmin())
        )
        _check_shift(float(shifts.min()), lowest[asset], where)
    growth = {asset: np.maximum(1 + row, _LEAST_GROWTH) for asset, row in shocks.growth.items()}
    scaled = np.array(weights) / max(weights)
    return Shocks(growth, shocks.shifts), scaled / scaled.sum()


def stresses(terms: Sequence[Stress], book: Book) -> Shocks:
    """Lane 0 is the market as it is, and lane i + 1 is stress i."""
    lowest, shocks = _lowest_volatilities(book), Shocks({}, {})
    names: dict[str, int] = {}

    def placed(values: Mapping[str, float], *steps: str | int) -> list[tuple[int, float, str]]:
        wheres = [pointer("stress", *steps, name) for name in values]
        return [
            (book.market.place(name, where), values[name], where)
            for name, where in zip(values, wheres, strict=True)
        ]

    for index, stress in enumerate(terms):
        if (first := names.setdefault(stress.name, index)) != index:
            raise refuse(
                f"/stress/{index}/name",
                f"{quoted(stress.name)} is already the name of /stress/{first}",
            )
        for asset, value, _ in placed(stress.returns, index, "returns"):
            shocks.growth.setdefault(asset, np.ones(len(terms) + 1))[index + 1] = max(
                1 + value, _LEAST_GROWTH
            )
        for asset, value, where in placed(stress.volatility_shifts, index, "volatility_shifts"):
            _check_shift(value, lowest[asset], where)
            shocks.shifts.setdefault(asset, np.zeros(len(terms) + 1))[index + 1] = value
    return shocks
