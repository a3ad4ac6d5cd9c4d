"""A chain of Europeans, by Black's formula in one pass."""

import math
from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import flat, log, normal_cdf
from engine.core.rounds import batches
from engine.instruments.chain import Chain
from engine.market.factors import IMPLIED_VOLATILITY, Factor
from engine.market.state import MarketState

_ELEMENTS = 2**17
"""So many forwards are made at once."""


def volatility_shocks(state: MarketState, asset: int) -> tuple[Array, Array]:
    """Return the factor on an asset's implied volatilities, and what is then added to them."""
    scale, shift = (state.shock(Factor(kind, asset)) for kind in IMPLIED_VOLATILITY)
    return np.ones(1) if scale is None else scale, np.zeros(1) if shift is None else shift


@kernel
def _add_options(
    starts: Indices,
    options: tuple[Array, Array, Array, Array, Array],
    market: tuple[Array, Array],
    shocks: tuple[Array, Array],
    out: Array,
) -> None:
    """Add the options between each two `starts`, given that maturity's row of the `market`."""
    (years, strikes, signs, volatilities, weights), (scale, shift) = options, shocks
    lanes = len(out)
    logs, shares, cash = np.empty(lanes), np.empty(lanes), np.empty(lanes)
    upper, lower = np.empty(lanes), np.empty(lanes)
    for expiry in range(len(starts) - 1):
        forward, discount = market[0][expiry], market[1][expiry]
        for i in range(lanes):
            logs[i], shares[i], cash[i] = log(max(forward[i], 1e-300)), 0.0, 0.0
        for row in range(starts[expiry], starts[expiry + 1]):
            root, sign, volatility = math.sqrt(years[row]), signs[row], volatilities[row]
            log_strike, units = log(strikes[row]), sign * weights[row]
            paid = units * strikes[row]
            for i in range(lanes):
                deviation = max((volatility * scale[i] + shift[i]) * root, 1e-100)
                centre = (logs[i] - log_strike) / deviation
                upper[i], lower[i] = (
                    sign * (centre + deviation / 2),
                    sign * (centre - deviation / 2),
                )
            for i in range(lanes):
                shares[i] += units * normal_cdf(upper[i])
            for i in range(lanes):
                cash[i] += paid * normal_cdf(lower[i])
        for i in range(lanes):
            out[i] += discount[i] * (forward[i] * shares[i] - cash[i])


def _value(chain: Chain, state: MarketState) -> Array:
    options, asset = chain.options, chain.assets[0]
    (dates, starts), (scale, shift) = options.expiries, volatility_shocks(state, asset)
    lanes = max(len(state.spot(asset, state.time)), len(scale), len(shift), state.curve_lanes)
    years, out = options.maturities - state.time, np.zeros(lanes)
    columns = years, options.strikes, options.signs, options.volatilities, options.weights
    shocks = flat(scale, (lanes,)), flat(shift, (lanes,))
    for part in batches(len(dates), max(_ELEMENTS // lanes, 1)):
        shape = (part.stop - part.start, lanes)
        forwards = flat(state.forwards(asset, dates[part]), shape).reshape(shape)
        discounts = flat(state.discounts(dates[part]), shape).reshape(shape)
        _add_options(
            starts[part.start : part.stop + 1], columns, (forwards, discounts), shocks, out
        )
    return out


def values(claims: Sequence[Chain], state: MarketState) -> Array:
    return np.array([_value(claim, state) for claim in claims])
