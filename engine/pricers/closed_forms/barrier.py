"""Barrier options under GBM with a constant carry, by the reflection principle.

A knock-out is the payoff on the live side of the barrier, less the same from the spot mirrored
in the barrier. If monitoring starts later, that value is integrated over the price at the start.
"""

import math
from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import exp, flat, weighted_tail
from engine.instruments.barrier import BarrierClaim
from engine.market.state import MarketState, column
from engine.pricers.closed_forms import black_scholes, rebate
from engine.pricers.closed_forms.black_scholes import discounts, volatilities

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
_ENDLESS = 1e4
_REACH = 8.5
"""The quadrature covers so many deviations, beyond which lies a probability of 1e-17."""


@kernel
def _add_between(
    weights: Array,
    means: Array,
    deviation: Array,
    ends: tuple[float, float],
    sign: float,
    out: Array,
) -> None:
    """Add `sign` exp(weights) times the chance that a normal variable lies between the `ends`."""
    for end, side in ((ends[1], sign), (ends[0], -sign)):
        for i in range(len(out) if abs(end) < _ENDLESS else 0):
            tail = weighted_tail(weights[i], (end - means[i]) / deviation[i])
            out[i] += -side * tail if end > means[i] else side * tail
    for i in range(len(out)):
        out[i] += sign * exp(min(weights[i], 0.0)) if ends[0] <= means[i] < ends[1] else 0.0


@kernel
def _fill_knock_outs(
    positions: Array, carries: Array, deviations: Array, terms: Array, out: Array
) -> None:
    work = np.empty((4, out.shape[1]))
    means, weights = work[0], work[1]
    for row in range(len(out)):
        position, carry, deviation, (strike, sign, side) = (
            positions[row],
            carries[row],
            deviations[row],
            terms[row],
        )
        # The final log prices that are both in the money and on the live side.
        log_strike = math.log(max(strike, 1e-100))
        low = max(log_strike if sign > 0 else -_ENDLESS, -_ENDLESS if side > 0 else 0.0)
        high = max(min(_ENDLESS if sign > 0 else log_strike, 0.0 if side > 0 else _ENDLESS), low)
        work[2:] = 0.0
        for leg in range(2 if high > low else 0):
            for image in range(2):
                for i in range(len(means)):
                    variance = deviation[i] * deviation[i]
                    drift = carry[i] + (0.5 - leg) * variance
                    means[i] = drift + (1 - 2 * image) * position[i]
                    # Beyond the barrier the value is not used, and must only stay finite.
                    live = side * position[i] < 0
                    weights[i] = -2 * image * drift * position[i] / variance if live else 0.0
                _add_between(weights, means, deviation, (low, high), 1.0 - 2 * image, work[2 + leg])
        for i in range(len(means)):
            value = sign * (exp(position[i] + carry[i]) * work[2, i] - strike * work[3, i])
            out[row, i] = value if side * position[i] < 0 else 0.0


def _knock_out(position: Array, carry: Array, deviation: Array, terms: Array) -> Array:
    """Return the undiscounted value in barriers, at a `position` of log(spot / barrier).

    The result has shape (rows, lanes). `terms` has a row for each, or one for all: the strike in
    those units, the option's sign, and 1 for up or -1.
    """
    shape = np.broadcast_shapes(position.shape, carry.shape, deviation.shape)
    inputs, out = (
        (flat(each, shape).reshape(shape) for each in (position, carry, deviation)),
        np.empty(shape),
    )
    by_row = flat(terms, (len(out), 3)).reshape(-1, 3)
    _fill_knock_outs(next(inputs), next(inputs), next(inputs), by_row, out)
    return out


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
    terms = np.array(rows)
    carry = state.carries(asset, [claim.maturity for claim in claims])
    deviation = volatility * np.sqrt(column([claim.maturity - now for claim in claims]))
    out = _knock_out(position, carry, deviation, terms)
    for row, claim in enumerate(claims):
        if claim.window.start > now:
            out[row] = _starting_later(claim, state, position[row], volatility[row], terms[row])
        else:
            out[row] *= state.survival(claim.window._replace(end=now))
    # On a futures price, a shifted curve changes only the discount, and so adds lanes here.
    out = out * (level * discounts(claims, state))
    knock_ins = [row for row, claim in enumerate(claims) if claim.knocks_in]
    if knock_ins:
        vanillas = black_scholes.values([claims[row].vanilla for row in knock_ins], state)
        out[knock_ins] = vanillas - out[knock_ins]
    if rebates := {row: claim.rebate for row, claim in enumerate(claims) if claim.rebate}:
        out[[*rebates]] += rebate.values([*rebates.values()], state)
    return out
