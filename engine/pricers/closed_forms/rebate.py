"""Rebates under GBM with a constant carry, from the law of the time of the first touch."""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr

from engine.core.arrays import Array
from engine.instruments.rebate import Rebate
from engine.market.state import MarketState, column
from engine.pricers.closed_forms.black_scholes import discounts, volatilities


def _touch(distance: Array, drift: Array, variance: Array, interest: Array, share: Array) -> Array:
    """Return the value of 1 paid at a touch within this `share` of the time left.

    The log price's `drift` toward the barrier, its variance and the interest are for all that time.
    """
    # A negative rate can make the root imaginary, and the two terms each other's conjugates.
    root = np.emath.sqrt(drift**2 + 2 * interest * variance)
    deviation = np.sqrt(np.maximum(variance * share, 1e-200))
    logs = (
        distance * (drift + side * root) / variance
        + log_ndtr((-distance - side * root * share) / deviation)
        for side in (-1, 1)
    )
    return np.where(distance > 0, np.real(sum(map(np.exp, logs))), 1.0)


def values(claims: Sequence[Rebate], state: MarketState) -> Array:
    asset, now = claims[0].assets[0], state.time
    years, side = (
        column(c.maturity - now for c in claims),
        column(2.0 * c.window.up - 1 for c in claims),
    )
    distance = np.maximum(
        side * np.log(column(c.window.level for c in claims) / state.spot(asset, now)), 0
    )
    variance, discount = (
        np.maximum(volatilities(claims, state), 1e-6) ** 2 * years,
        discounts(claims, state),
    )
    drift = side * (state.carries(asset, [claim.maturity for claim in claims]) - variance / 2)
    at_touch, terms = column(c.at_touch for c in claims), (distance, drift, variance)
    interest, later = (
        -np.log(discount) * at_touch,
        column(max((c.since or 0) - now, 0) for c in claims),
    )
    found = _touch(*terms, interest, np.ones(1))
    if later.any():
        found = found - _touch(*terms, interest, later / years) * (later > 0)
    found = column(c.amount for c in claims) * np.where(at_touch, found, discount * (1 - found))
    for row, claim in enumerate(claims if now else ()):
        found[row] *= state.survival(claim.window.between(0.0, now))
    return found
