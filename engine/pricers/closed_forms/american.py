"""Americans and Bermudans on one GBM asset, with the proceeds of any exercise so far."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from engine.core.arrays import Array
from engine.instruments.exercisable import Exercisable
from engine.market.market import Market
from engine.market.paths import MarketState
from engine.pricers.exercise.optimal import OptimalHolder, stacked


def values(market: Market, claims: Sequence[Exercisable], state: MarketState) -> Array:
    asset, now = claims[0].assets[0], state.time
    spot, shift = state.spot(asset, now), state.volatility_shift(asset)
    prices = cache(lambda dates: stacked(state, asset, dates))
    rows = []
    for claim in claims:
        holder = claim.holder
        assert isinstance(holder, OptimalHolder)
        value = holder.value(now, spot, shift)
        # A shift moves the exercise region now; `value` has already allowed for that.
        looks = tuple(t for t in holder.looks if t < now or (t == now and shift is None))
        rows.append(holder.settled(prices(looks), value, now) if looks else value)
    return np.array(np.broadcast_arrays(*rows))
