"""Claims on one final price: linear ones under any model, and options under GBM."""

from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.instruments.claim import Claim
from engine.instruments.terminal import Terminal
from engine.market.state import MarketState, column
from engine.pricers.black import black


def option_terms(claims: Sequence[Terminal]) -> Array:
    return np.array([(c.strike, c.sign, c.hinge, c.step) for c in claims], dtype=np.float64)


def discounts(claims: Sequence[Claim], state: MarketState) -> Array:
    """Return the discount factor to each claim's maturity, shape (claims, lanes or 1)."""
    return state.discounts([claim.maturity for claim in claims])


def forwards(claims: Sequence[Claim], state: MarketState) -> Array:
    """Return the forward price for each claim's maturity, shape (claims, lanes or 1)."""
    return state.forwards(claims[0].assets[0], [claim.maturity for claim in claims])


def volatilities(claims: Sequence[Claim], state: MarketState) -> Array:
    """Return each claim's implied volatility, shape (claims, lanes or 1)."""
    asset = claims[0].assets[0]
    stated = column(state.market.volatility(asset, claim.volatility) for claim in claims)
    return state.implied_volatility(asset, stated)


def linear_part(claims: Sequence[Terminal], forward: Array) -> Array:
    return column([c.shares for c in claims]) * forward + column([c.cash for c in claims])


def linear_values(claims: Sequence[Terminal], state: MarketState) -> Array:
    return discounts(claims, state) * linear_part(claims, forwards(claims, state))


def values(claims: Sequence[Terminal], state: MarketState) -> Array:
    forward = forwards(claims, state)
    years = column([claim.maturity - state.time for claim in claims])
    deviation = volatilities(claims, state) * np.sqrt(years)
    if quanto := state.market.quanto_drift(claims[0].assets[0]):
        forward = forward * np.exp(quanto * deviation * np.sqrt(years))
    value = black(forward, deviation, option_terms(claims))
    if any(claim.shares or claim.cash for claim in claims):
        value = value + linear_part(claims, forward)
    return discounts(claims, state) * value
