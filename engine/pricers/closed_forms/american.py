"""Americans and Bermudans on one asset, with the proceeds of any exercise so far."""

from collections.abc import Sequence
from functools import cache
from typing import cast

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import flat
from engine.instruments.exercisable import Exercisable
from engine.market.factors import EVERY_SHOCK
from engine.market.state import MarketState
from engine.pricers.closed_forms.black_scholes import volatilities
from engine.pricers.exercise.boundary import option_values
from engine.pricers.exercise.one_asset import Valued
from engine.pricers.exercise.optimal import OptimalHolder


def _held(holders: Sequence[OptimalHolder], state: MarketState, volatility: Array) -> Valued:
    """Return the values if none was exercised before. Most come from one call of a kernel."""
    asset, shifted = holders[0].asset, "rate" in state.shocked
    spots = state.spot(asset, state.time)
    boundaries = {row: h.boundary for row, h in enumerate(holders) if not shifted and h.boundary}
    lanes, rows = (
        max(
            len(spots),
            volatility.shape[1],
            len(state.variance(asset, state.time)),
            state.curve_lanes,
        ),
        list(boundaries),
    )
    values, errors = np.full((2, len(holders), lanes if len(rows) < len(holders) else 1), np.nan)
    if rows:
        by_lane = flat(volatility[rows], (len(rows), lanes)).reshape(-1, lanes)
        found = option_values([*boundaries.values()], state.time, flat(spots, (lanes,)), by_lane)
        if len(rows) == len(holders):
            values, errors = found
        else:
            values[rows], errors[rows] = found
    for row in np.flatnonzero(np.isnan(errors[:, 0])).tolist():
        values[row], errors[row] = holders[row].value(state, volatility[row])
    return values, errors


def values(claims: Sequence[Exercisable], state: MarketState) -> Valued:
    """Return the values and bounds on their errors, each of shape (claims, lanes or 1)."""
    asset, now = claims[0].assets[0], state.time
    state.require(now, *EVERY_SHOCK)
    holders = [cast(OptimalHolder, claim.holder) for claim in claims]
    found, errors = _held(holders, state, volatilities(claims, state))
    # A shock moves the exercise region at the horizon, which the values already allow for.
    shocked = state.shocks_volatility(asset) or "rate" in state.shocked
    prices, spots = cache(lambda dates: state.spots(asset, dates)), state.spot(asset, now)
    for row, holder in enumerate(holders if now else ()):
        if shocked and holder.looks == (0.0, now) and not holder.exercised_today:
            continue
        dates = holder.decisions
        if dates := dates[:-1] if shocked and now in dates else dates:
            settled = holder.settled(holder.watched(state, dates, prices(dates)), spots, found[row])
            errors[row] *= settled == found[row]
            found[row] = settled
    return found, errors
