"""Rebates under GBM with a constant carry, from the law of the time of the first touch."""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr

from engine.core.arrays import Array
from engine.instruments.rebate import Rebate
from engine.market.market import Market
from engine.market.state import MarketState, column
from engine.pricers.closed_forms.black_scholes import discounts, volatilities

_DISTANCES = np.geomspace(1e-3, 5, 60)[:, np.newaxis]
"""The Gauss rule's error is measured with the barrier so many typical moves away."""
_MARGIN = 2
"""The factor on that error, for what a curve, a dividend or a shock to volatility would change."""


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


def simulation_error(market: Market, claim: Rebate) -> float:
    """Return a bound on what its Gauss rule gets wrong in a simulated value, wherever the price is.

    That is the rule's error under GBM with the same mean carry, interest and variance.
    """
    if not claim.at_touch or claim.window.dates is not None or not claim.maturity:
        return 0.0
    asset, years, side = claim.assets[0], claim.maturity, 1 if claim.window.up else -1
    variance = np.full(1, max(market.total_variance(asset, years, claim.volatility), 1e-12))
    drift = side * (market.carry(asset, 0.0, years) - variance / 2)
    interest = np.full(1, -market.discount.log_factor(0.0, years))
    terms = _DISTANCES * (np.sqrt(variance) + np.abs(drift)), drift, variance
    looks, late = np.append(claim.rule[0], 1.0), np.array(claim.rule[1])
    touched = np.diff(_touch(*terms, np.zeros(1), looks[1:]), prepend=0.0)
    factors = np.exp(-interest * looks)
    by_rule = touched @ ((1 - late) * factors[:-1] + late * factors[1:])
    exact = _touch(*terms, interest, np.ones(1))[:, 0]
    return _MARGIN * abs(claim.amount) * float(np.abs(by_rule - exact).max())
