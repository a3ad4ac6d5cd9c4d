"""Americans and Bermudans on one GBM asset, with the proceeds of any exercise so far."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from engine.core.arrays import Array
from engine.instruments.exercisable import Exercisable
from engine.market.factors import EVERY_SHOCK
from engine.market.state import MarketState
from engine.pricers.closed_forms.black_scholes import volatilities
from engine.pricers.exercise.optimal import OptimalHolder, stacked


def values(claims: Sequence[Exercisable], state: MarketState) -> tuple[Array, Array]:
    """Return the values and bounds on their errors, each of shape (claims, lanes or 1)."""
    asset, now = claims[0].assets[0], state.time
    state.require(now, *EVERY_SHOCK)
    # A shock moves the exercise region at the horizon, which `value` has already allowed for.
    shocked = state.shocks_volatility(asset) or "rate" in state.shocked
    prices, spots, rows = (
        cache(lambda dates: stacked(state, asset, dates)),
        state.spot(asset, now),
        [],
    )
    for claim, volatility in zip(claims, volatilities(claims, state), strict=True):
        holder = claim.holder
        assert isinstance(holder, OptimalHolder)
        value, error = holder.value(state, volatility)
        dates = holder.decisions if now else ()
        dates = dates[:-1] if shocked and now in dates else dates
        rows.append((holder.settled(prices(dates), spots, value) if dates else value, error))
    found = np.empty((2, len(rows), max(len(value) for value, _ in rows)))
    for place, (value, error) in enumerate(rows):
        found[0, place], found[1, place] = value, error
    return found[0], found[1]
