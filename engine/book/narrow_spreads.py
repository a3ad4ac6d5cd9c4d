"""Narrow ranges of price in which the loss jumps, and which scenarios may all miss.

A digital or a barrier hedged with another at a level close by pays only between the two. No
sample hints at that until one lands there, so it is read from the terms.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from engine.book.book import Holding
from engine.core.arrays import Array
from engine.market.market import Market


def narrow_spreads(market: Market, holdings: Iterable[Holding], horizon: float) -> Array:
    """Shape (2, narrow_spreads): roughly each one's jump in the loss, and its probability."""
    jumps: dict[tuple[int, float, bool], dict[float, float]] = defaultdict(
        lambda: defaultdict(float)
    )
    for holding in holdings:
        for jump in holding.claim.jumps(horizon):
            asset = holding.claim.assets[0]
            left = max(holding.claim.maturity - jump.time, 0.0)
            time_value = 0.4 * jump.level * math.sqrt(market.total_variance(asset, left))
            size = jump.payment + jump.options * time_value
            jumps[asset, jump.time, jump.touched][jump.level] += holding.weight * size
    found = []
    for (asset, time, touched), sizes in jumps.items():
        deviation = max(math.sqrt(market.total_variance(asset, time)), 1e-100)
        centre = math.log(market.assets[asset].spot) + market.carry(asset, 0, time, real_world=True)
        for (low, first), (high, second) in pairwise(sorted(sizes.items())):
            if first * second < 0:
                ends = ndtr((np.log([low, high]) - centre) / deviation + deviation / 2)
                found.append((min(abs(first), abs(second)), (1 + touched) * (ends[1] - ends[0])))
    return np.array(found).reshape(-1, 2).T
