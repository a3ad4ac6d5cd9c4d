"""Americans and Bermudans on one GBM asset, with the proceeds of any exercise so far."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from engine.core.arrays import Array
from engine.instruments.exercisable import Exercisable
from engine.market.factors import IMPLIED_VOLATILITY
from engine.market.state import MarketState
from engine.pricers.exercise.optimal import OptimalHolder, stacked


def values(claims: Sequence[Exercisable], state: MarketState) -> Array:
    asset, now = claims[0].assets[0], state.time
    state.require(now, *IMPLIED_VOLATILITY)
    spot, shocked = state.spot(asset, now), state.shocks_volatility(asset)
    prices = cache(lambda dates: stacked(state, asset, dates))
    rows = []
    for claim in claims:
        holder = claim.holder
        assert isinstance(holder, OptimalHolder)
        volatility = state.implied_volatility(asset, np.full(1, holder.volatility))
        value = holder.value(now, spot, volatility if shocked else None)
        # A shock to volatility moves the exercise region now; `value` has already allowed for that.
        looks = tuple(t for t in holder.looks if t < now or (t == now and not shocked))
        rows.append(holder.settled(prices(looks), value, now) if looks else value)
    return np.array(np.broadcast_arrays(*rows))
