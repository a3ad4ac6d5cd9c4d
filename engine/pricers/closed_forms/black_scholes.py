"""Claims on one final price: linear ones under any model, and options under GBM."""

import math
from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import flat, log, normal_cdf
from engine.instruments.claim import Claim
from engine.instruments.terminal import Terminal
from engine.market.state import MarketState, column


@kernel
def _black(forward: Array, deviation: Array, terms: Array, out: Array) -> None:
    lanes = len(out) // len(terms)
    distance, cash = np.empty(lanes), np.empty(lanes)
    for row in range(len(terms)):
        strike, sign, hinge, step = terms[row]
        part = slice(row * lanes, (row + 1) * lanes)
        level, spread, value = forward[part], deviation[part], out[part]
        inverse = 1 / max(strike, 1e-100)
        for i in range(lanes):
            distance[i] = log(max(level[i] * inverse, 1e-300)) / max(spread[i], 1e-100)
        for i in range(lanes):
            cash[i] = normal_cdf(sign * (distance[i] - spread[i] / 2))
        for i in range(lanes):
            value[i] = normal_cdf(sign * (distance[i] + spread[i] / 2))
        for i in range(lanes):
            paying = cash[i] if spread[i] > 0 or level[i] != strike else 0.0
            value[i] = hinge * sign * (level[i] * value[i] - strike * cash[i]) + step * paying


def black(forward: Array, deviation: Array, terms: Array) -> Array:
    """Return undiscounted values of options on a lognormal price, shape (claims, lanes).

    `terms` has a row (strike, sign, hinge, step) for each claim.
    """
    shape = np.broadcast_shapes(forward.shape, deviation.shape)
    out = np.empty(shape)
    _black(flat(forward, shape), flat(deviation, shape), terms, out.reshape(-1))
    return out


def option_terms(claims: Sequence[Terminal]) -> Array:
    return np.array([(c.strike, c.sign, c.hinge, c.step) for c in claims], dtype=np.float64)


def discounts(claims: Sequence[Claim], state: MarketState) -> Array:
    """Return the discount factor to each claim's maturity, shape (claims, 1)."""
    return column(state.discount(claim.maturity) for claim in claims)


def forwards(claims: Sequence[Claim], state: MarketState) -> Array:
    """Return the forward price for each claim's maturity, shape (claims, lanes or 1)."""
    return state.forwards(claims[0].assets[0], [claim.maturity for claim in claims])


def volatilities(claims: Sequence[Claim], state: MarketState) -> Array:
    """Return each claim's implied volatility, shape (claims, lanes or 1)."""
    asset = claims[0].assets[0]
    usual = math.sqrt(state.market.assets[asset].model.variance_today)
    stated = column(usual if claim.volatility is None else claim.volatility for claim in claims)
    return state.implied_volatility(asset, stated)


def linear_part(claims: Sequence[Terminal], forward: Array) -> Array:
    return column([c.shares for c in claims]) * forward + column([c.cash for c in claims])


def linear_values(claims: Sequence[Terminal], state: MarketState) -> Array:
    return discounts(claims, state) * linear_part(claims, forwards(claims, state))


def values(claims: Sequence[Terminal], state: MarketState) -> Array:
    forward = forwards(claims, state)
    years = column([claim.maturity - state.time for claim in claims])
    deviation = volatilities(claims, state) * np.sqrt(years)
    value = black(forward, deviation, option_terms(claims))
    if any(claim.shares or claim.cash for claim in claims):
        value += linear_part(claims, forward)
    return discounts(claims, state) * value
