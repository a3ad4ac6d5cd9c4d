"""Narrow ranges of price in which the loss jumps, and which scenarios may all miss.

A digital or a barrier hedged with another at a level close by pays only between the two. No
sample hints at that until one lands there, so it is read from the terms.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from engine.book.holdings import Holding
from engine.core.arrays import Array
from engine.market.scenarios.scenario_model import ScenarioModel

_AT_THE_MONEY = 0.4
"""An option at the money is worth this times the price's deviation: 1 / sqrt(2 pi)."""


def narrow_spreads(scenarios: ScenarioModel, holdings: Iterable[Holding]) -> Array:
    """Return roughly each spread's jump in the loss and its probability, shape (2, spreads)."""
    jumps: dict[tuple[int, float, bool], dict[float, float]] = defaultdict(dict)
    for holding in holdings:
        for jump in holding.claim.jumps(scenarios.end):
            asset, left = holding.claim.assets[0], max(holding.claim.maturity - jump.time, 0.0)
            deviation = jump.level * math.sqrt(scenarios.market.total_variance(asset, left))
            size = holding.weight * (jump.payment + jump.options * _AT_THE_MONEY * deviation)
            sizes = jumps[asset, jump.time, jump.touched]
            sizes[jump.level] = sizes.get(jump.level, 0.0) + size
    # By reflection, an extreme lies between two levels twice as often as the last price does.
    found = [
        (min(abs(first), abs(second)), (1 + touched) * scenarios.probability(asset, time, low, up))
        for (asset, time, touched), sizes in jumps.items()
        for (low, first), (up, second) in pairwise(sorted(sizes.items()))
        if first * second < 0
    ]
    return np.array(found).reshape(-1, 2).T
