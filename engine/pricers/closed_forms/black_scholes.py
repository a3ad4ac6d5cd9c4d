"""Claims on one final price: linear ones under any model, and options under GBM."""

import math
from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import flat, log, normal_cdf
from engine.instruments.claim import Claim
from engine.instruments.terminal import Terminal
from engine.market.market import Market
from engine.market.paths import MarketState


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
    """Undiscounted values of options on a lognormal price, shape (claims, lanes).

    `terms` has a row (strike, sign, hinge, step) for each claim.
    """
    shape = np.broadcast_shapes(forward.shape, deviation.shape)
    out = np.empty(shape)
    _black(flat(forward, shape), flat(deviation, shape), terms, out.reshape(-1))
    return out


def option_terms(claims: Sequence[Terminal]) -> Array:
    return np.array([(c.strike, c.sign, c.hinge, c.step) for c in claims], dtype=np.float64)


def column(values: Sequence[float]) -> Array:
    return np.array(values, dtype=np.float64)[:, np.newaxis]


def discounts(market: Market, claims: Sequence[Claim], now: float) -> Array:
    return column([market.discount.factor(now, claim.maturity) for claim in claims])


def forwards(market: Market, claims: Sequence[Claim], state: MarketState) -> Array:
    asset, now = claims[0].assets[0], state.time
    growth = column([math.exp(market.carry(asset, now, claim.maturity)) for claim in claims])
    return growth * state.spot(asset, now)


def volatilities(market: Market, claims: Sequence[Claim], state: MarketState) -> Array:
    """Each GBM claim's implied volatility, shape (claims, lanes or 1)."""
    asset = claims[0].assets[0]
    usual = math.sqrt(market.assets[asset].model.variance_today)
    stated = column([usual if claim.volatility is None else claim.volatility for claim in claims])
    shift = state.volatility_shift(asset)
    return stated if shift is None else np.maximum(stated + shift, 0.0)


def linear_part(claims: Sequence[Terminal], forward: Array) -> Array:
    return column([c.shares for c in claims]) * forward + column([c.cash for c in claims])


def linear_values(market: Market, claims: Sequence[Terminal], state: MarketState) -> Array:
    forward = forwards(market, claims, state)
    return discounts(market, claims, state.time) * linear_part(claims, forward)


def values(market: Market, claims: Sequence[Terminal], state: MarketState) -> Array:
    forward = forwards(market, claims, state)
    years = column([claim.maturity - state.time for claim in claims])
    deviation = volatilities(market, claims, state) * np.sqrt(years)
    value = black(forward, deviation, option_terms(claims))
    if any(claim.shares or claim.cash for claim in claims):
        value += linear_part(claims, forward)
    return discounts(market, claims, state.time) * value
