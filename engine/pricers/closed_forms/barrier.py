"""Barrier options under GBM with a constant carry, by the reflection principle.

A knock-out is the payoff on the live side of the barrier, less the same from the spot mirrored
in the barrier. If monitoring starts later, that value is integrated over the price at the start.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr

from engine.core.arrays import Array
from engine.instruments.barrier import BarrierClaim
from engine.market.state import MarketState, column
from engine.pricers.closed_forms import black_scholes, rebate
from engine.pricers.closed_forms.black_scholes import discounts, volatilities

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
_REACH = 8.5
"""The quadrature covers so many deviations, beyond which lies a probability of 1e-17."""


def _between(log_weight: Array, upper: Array, lower: Array) -> Array:
    """Return exp(log_weight) (N(upper) - N(lower)), though the first factor may overflow."""
    flip = lower > 0
    upper, lower = np.where(flip, -lower, upper), np.where(flip, -upper, lower)
    top, bottom = log_ndtr(upper), log_ndtr(lower)
    share: Array = -np.expm1(np.minimum(bottom - top, 0))
    return share * np.exp(np.minimum(log_weight + top, 0.0))


def _knock_out(position: Array, carry: Array, deviation: Array, terms: Array) -> Array:
    """Return the undiscounted value in barriers, at a `position` of log(spot / barrier).

    `terms` has shape (3, ...): the strike in those units, the option's sign, and 1 for up or -1.
    """
    strike, sign, side = terms
    log_strike, endless = np.log(np.maximum(strike, 1e-100)), 1e4
    # The final log prices that are both in the money and on the live side.
    low = np.maximum(np.where(sign > 0, log_strike, -endless), np.where(side > 0, -endless, 0.0))
    high = np.minimum(np.where(sign > 0, endless, log_strike), np.where(side > 0, 0.0, endless))
    high = np.maximum(low, high)
    variance = deviation**2

    def paid(drift: Array) -> Array:
        direct, mirrored = position + drift, drift - position
        weight = -2 * drift * position / variance
        reflected = _between(weight, (high - mirrored) / deviation, (low - mirrored) / deviation)
        plain = _between(np.zeros(1), (high - direct) / deviation, (low - direct) / deviation)
        return plain - reflected

    shares = np.exp(position + carry) * paid(carry + variance / 2)
    value = sign * (shares - strike * paid(carry - variance / 2))
    return np.where(side * position < 0, value, 0.0)


def _starting_later(
    claim: BarrierClaim, state: MarketState, position: Array, volatility: Array, terms: Array
) -> Array:
    """Return `_knock_out` for a barrier that is not yet monitored, by Gauss-Legendre quadrature."""
    now, start = state.time, claim.window.start
    before, whole = state.carries(claim.assets[0], [start, claim.maturity])
    spread = volatility * np.sqrt(start - now)
    centre = position + before - spread**2 / 2
    deviation = volatility * np.sqrt(max(claim.maturity - start, 1e-20))
    # Panels that end at the barrier and the strike, where the integrand bends.
    bends = [-centre / spread, (np.log(max(terms[0], 1e-100)) - centre) / spread]
    ends = np.broadcast_arrays(-_REACH, _REACH + spread, *bends)
    edges = np.sort(np.clip(ends, ends[0], ends[1]), axis=0)
    half = np.diff(edges, axis=0) / 2
    total = np.zeros(edges.shape[1:])
    for middle, width in zip(edges[:-1] + half, half, strict=True):
        z = middle + width * _NODES[:, np.newaxis]
        later = _knock_out(centre + spread * z, whole - before, deviation, terms)
        total += width * (_WEIGHTS @ (np.exp(-z * z / 2) * later))
    result: Array = total / np.sqrt(2 * np.pi)
    return result


def values(claims: Sequence[BarrierClaim], state: MarketState) -> Array:
    asset, now = claims[0].assets[0], state.time
    level = column([claim.window.level for claim in claims])
    position = np.log(state.spot(asset, now) / level)
    volatility = np.maximum(volatilities(claims, state), 1e-8)
    rows = [
        (c.vanilla.strike / c.window.level, c.vanilla.sign, 2.0 * c.window.up - 1) for c in claims
    ]
    terms = np.array(rows).T[:, :, np.newaxis]
    carry = state.carries(asset, [claim.maturity for claim in claims])
    deviation = volatility * np.sqrt(column([claim.maturity - now for claim in claims]))
    out = _knock_out(position, carry, deviation, terms)
    for row, claim in enumerate(claims):
        if claim.window.start > now:
            out[row] = _starting_later(
                claim, state, position[row], volatility[row], terms[:, row, 0]
            )
        else:
            out[row] *= state.survival(claim.window._replace(end=now))
    out *= level * discounts(claims, state)
    knock_ins = [row for row, claim in enumerate(claims) if claim.knocks_in]
    if knock_ins:
        vanillas = black_scholes.values([claims[row].vanilla for row in knock_ins], state)
        out[knock_ins] = vanillas - out[knock_ins]
    if rebates := {row: claim.rebate for row, claim in enumerate(claims) if claim.rebate}:
        out[[*rebates]] += rebate.values([*rebates.values()], state)
    return out
