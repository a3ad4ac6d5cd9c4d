"""Americans and Bermudans on one asset: their value if held, and what exercise on the way adds."""

import math
from collections.abc import Sequence
from functools import cache
from typing import cast

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import flat
from engine.instruments.exercisable import Exercisable
from engine.market.factors import EVERY_SHOCK
from engine.market.state import ONE, MarketState
from engine.pricers.closed_forms.black_scholes import volatilities
from engine.pricers.exercise.boundary import option_values
from engine.pricers.exercise.optimal import OptimalHolder
from engine.pricers.priced import Precision, Priced


def _holders(claims: Sequence[Exercisable], state: MarketState) -> list[OptimalHolder]:
    state.require(state.time, *EVERY_SHOCK)
    return [cast(OptimalHolder, claim.holder) for claim in claims]


def _lanes(state: MarketState, asset: int) -> int:
    """Return how many lanes the asset's price, its volatilities and the curves have."""
    volatility = state.implied_volatility(asset, ONE)
    inputs = state.spot(asset, state.time), state.variance(asset, state.time), volatility
    return max(*map(len, inputs), state.curve_lanes)


def held_values(claims: Sequence[Exercisable], state: MarketState, precision: Precision) -> Priced:
    """Return the values if none was exercised before. Those with a boundary take one kernel."""
    asset, now, holders = claims[0].assets[0], state.time, _holders(claims, state)
    volatility, lanes = volatilities(claims, state), _lanes(state, asset)
    found, left = Priced.zeros(len(claims), lanes), np.ones(len(claims), np.bool_)
    if "rate" not in state.shocked and precision.refinements <= 0:
        live = ((row, each) for row, each in enumerate(holders) if each.right.maturity > now)
        boundaries = {row: each.boundary for row, each in live if each.boundary}
        if rows := [*boundaries]:
            spots = flat(state.spot(asset, now), (lanes,))
            by_lane = flat(volatility[rows], (len(rows), lanes)).reshape(-1, lanes)
            values, errors = option_values([*boundaries.values()], now, spots, by_lane)
            found.values[rows], found.bounds[rows] = values, errors
            left[rows] = np.isnan(errors[:, 0])
    for row in np.flatnonzero(left).tolist():
        found.put(row, holders[row].value(state, volatility[row], precision))
    return found


@kernel
def _exercise_change(proceeds: tuple[Array, Array], held: Array, out: Array) -> None:
    """Fill `out` with the proceeds less the value `held`. Both have the rows of a `Priced`.

    The proceeds are by the fine solution and by the coarse one, and NaN where there is no exercise.
    Exercise takes away the held value's errors with it. Where the two solutions decide differently,
    the region's error is in the value.
    """
    for i in range(out.shape[1]):
        fine, coarse = proceeds[0][i] - held[0, i], proceeds[1][i] - held[0, i]
        exercised = not math.isnan(fine)
        fine = fine if exercised else 0.0
        gap = fine - (0.0 if math.isnan(coarse) else coarse)
        out[0, i] = fine
        out[1, i] = -held[1, i] if exercised else 0.0
        out[2, i] = gap - exercised * held[2, i]
        out[3, i] = abs(gap)


def _where_exercised(
    holder: OptimalHolder, state: MarketState, proceeds: tuple[Array, Array], precision: Precision
) -> Priced:
    """Return what exercise adds, in a state of only those lanes where it may."""
    volatility = state.implied_volatility(holder.asset, np.full(1, holder.volatility))
    held, out = np.empty((2, len(Priced._fields), len(proceeds[0])))
    Priced(*held).put(slice(None), holder.value(state, volatility, precision))
    _exercise_change(proceeds, held, out)
    return Priced(*out)


def exercise_values(
    claims: Sequence[Exercisable], state: MarketState, precision: Precision
) -> Priced:
    """Return what exercise up to the state's time adds. Only lanes where it does are valued."""
    asset, now, holders = claims[0].assets[0], state.time, _holders(claims, state)
    found = Priced(np.zeros((len(claims), 1)))
    if not now:
        return found
    # A shock moves the exercise region at the horizon, which the values already allow for.
    shocked = state.shocks_volatility(asset) or "rate" in state.shocked
    decisions = [holder.decisions(precision.refinements) for holder in holders]
    dates = [
        each.dates[:-1] if shocked and now in each.dates and now < claim.maturity else each.dates
        for claim, each in zip(claims, decisions, strict=True)
    ]
    if not (times := sorted({time for each in dates for time in each})):
        return found
    seen = state.spots(asset, times)
    lanes = max(_lanes(state, asset), seen.shape[-1])
    seen, last = flat(seen, (len(times), lanes)), flat(state.spot(asset, now), (lanes,))
    least, most, seen = seen.min(), seen.max(), seen.reshape(-1, lanes)
    prices_on = cache(lambda some: seen[np.searchsorted(times, some)])
    for row, (holder, each) in enumerate(zip(holders, decisions, strict=True)):
        if not dates[row] or most < each.lowest or each.highest < least:
            continue
        fine, coarse = holder.proceeds(state, prices_on(dates[row]), last, precision.refinements)
        if len(chosen := np.flatnonzero(~(np.isnan(fine) & np.isnan(coarse)))):
            found = found if found.has_errors else Priced.zeros(len(claims), lanes)
            proceeds = fine[chosen], coarse[chosen]
            found.put(
                (row, chosen), _where_exercised(holder, state.take(chosen), proceeds, precision)
            )
    return found


def values(claims: Sequence[Exercisable], state: MarketState, precision: Precision) -> Priced:
    """Return the values with the proceeds of any exercise so far, shape (claims, lanes or 1)."""
    held = held_values(claims, state, precision)
    return held.plus(exercise_values(claims, state, precision)) if state.time else held
