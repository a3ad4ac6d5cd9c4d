"""Geometric Asian options under GBM: the average is itself lognormal."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from engine.core.arrays import Array
from engine.instruments.asian import AsianClaim
from engine.instruments.claim import Fixings
from engine.market.state import MarketState
from engine.pricers.black import black
from engine.pricers.closed_forms.black_scholes import discounts, volatilities


def geometric_values(claims: Sequence[AsianClaim], state: MarketState) -> Array:
    asset, now = claims[0].assets[0], state.time
    log_spot = state.log_spot(asset)

    @lru_cache(maxsize=64)
    def log_total(fixings: Fixings) -> tuple[Array, float, float]:
        """Return the sum of logs' mean at no volatility, and its drag and variance at 100%."""
        seen = tuple(time for time in fixings.times if time <= now)
        rest = fixings.times[len(seen) :]
        mean = len(rest) * log_spot + state.carries(asset, rest).sum(axis=0)
        if seen:
            mean = mean + state.total(fixings._replace(times=seen))
        years = np.array(rest) - now
        return mean, years.sum() / 2, float(years @ (2 * np.arange(len(rest))[::-1] + 1))

    forwards, deviations = [], []
    for claim, volatility in zip(claims, volatilities(claims, state), strict=True):
        mean, drag, spread = log_total(claim.fixings)
        deviations.append(volatility * np.sqrt(spread) / claim.count)
        centre = (claim.past_total + mean - volatility**2 * drag) / claim.count
        forwards.append(np.exp(centre + deviations[-1] ** 2 / 2))
    terms = np.array([(claim.strike, claim.sign, 1.0, 0.0) for claim in claims])
    value = black(np.array(np.broadcast_arrays(*forwards)), np.array(deviations), terms)
    return discounts(claims, state) * value
