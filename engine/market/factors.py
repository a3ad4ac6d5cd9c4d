"""Risk factors: the things that scenarios and stresses move."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from engine.core.arrays import Array

FactorKind = Literal["price", "volatility", "volatility_scale", "volatility_shift"]
IMPLIED_VOLATILITY: tuple[FactorKind, ...] = ("volatility_scale", "volatility_shift")
"""The volatility that a claim is valued at is multiplied by the first, and the second is added."""


class Factor(NamedTuple):
    """An asset's price, its model's stochastic volatility, or a move in its implied ones."""

    kind: FactorKind
    asset: int


Shocks = Mapping[Factor, Array]
"""How factors differ from today's, lane by lane: a shift by its amount, all else by a ratio."""
