"""Risk factors: the things that scenarios and stresses move."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from engine.core.arrays import Array

FactorKind = Literal[
    "price", "volatility", "volatility_scale", "volatility_shift", "rate", "short_rate"
]
IMPLIED_VOLATILITY: tuple[FactorKind, ...] = ("volatility_scale", "volatility_shift")
"""The volatility that a claim is valued at is multiplied by the first, and the second is added."""


class Factor(NamedTuple):
    """An asset's price, its model's volatility or its implied ones; or a currency's curve."""

    kind: FactorKind
    asset: int


Shocks = Mapping[Factor, Array]
"""How factors differ from today's, lane by lane: a shift by its amount, and prices and scales by a
ratio. A curve has a row for each of the market's `shift_times`: the change in the log of its
discount factor for so long ahead. A curve that its model moves has instead the model's state, as
`short_rate`, from which the change to any date follows exactly."""
EVERY_SHOCK: tuple[FactorKind, ...] = (*IMPLIED_VOLATILITY, "rate")
