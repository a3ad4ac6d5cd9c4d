"""The tuned path: inner simulation of claims on one final price under GBM, in fused kernels.

A holding is a row of terms. The kernels run over rows and, innermost, over a cache-sized run of
lanes. A controlled sample is equation 12 of Giles and Haji-Ali: the payoff from the scenario,
less the payoffs along the same future from paths that start today, less the pathwise delta term.
"""

import math
from collections.abc import Sequence

import numpy as np

from engine.book.book import Holding
from engine.core.arrays import Array, Indices, Words
from engine.core.kernels.compile import inline, kernel
from engine.core.kernels.elementary import exp, flat, normal_cdf_of, quick_exp, to_bits
from engine.core.kernels.random import LANES, draw_normals, draw_uniforms, next_word, to_uniform
from engine.instruments.terminal import Terminal
from engine.market.market import Market

SHARED_PATH, ANTITHETIC_PAIR, DELTA, MIRRORED = 1, 2, 4, 8
"""The controls, as bits of a mode. The last averages over a future and its mirror image."""
FROM_TODAY = SHARED_PATH | ANTITHETIC_PAIR | DELTA

_STRIKE, _SIGN, _HINGE, _STEP, _SHARES, _CASH = range(6)
_DRIFT, _DEVIATION, _STEPPED, _ASSET = range(6, 10)
_SPOT, _LEAD_DRIFT, _LEAD_DEVIATION, _TODAY, _DELTA, _COLUMNS = range(10, 16)
_PRICE, _MODE, _WEIGHT, _SHOCK, _LEAD, _GROWTH, _UP, _DOWN, _GAIN = range(_COLUMNS, _COLUMNS + 9)
"""The further columns that a sub-sampled lane has."""
_RUN = 2 * LANES
_STRIDE = _RUN + 8
"""Padded, so that a lane's columns do not all compete for one set of the cache."""
_ANY_LEVEL = 1 / 7
"""The sum of 8^-l: above this, a discretised sample gets no correction."""
_Payoff = tuple[float, float, float, float, float, float]


def is_vanilla(market: Market, holding: Holding) -> bool:
    claim = holding.claim
    return (
        isinstance(claim, Terminal) and not market.assets[claim.assets[0]].model.stochastic_variance
    )


def terms_of(market: Market, holdings: Sequence[Holding], now: float) -> Array:
    """One row for each holding, with its weight and its discounting to `now` in the payoff."""
    rows = []
    for holding in holdings:
        claim = holding.claim
        assert isinstance(claim, Terminal)
        asset, years = claim.assets[0], claim.maturity - now
        weight = holding.weight * market.discount.factor(now, claim.maturity)
        variance = market.total_variance(asset, 1.0, claim.volatility)
        rows.append((
            claim.strike, claim.sign,
            weight * claim.hinge, weight * claim.step, weight * claim.shares, weight * claim.cash,
            market.carry(asset, now, claim.maturity) - variance * years / 2,
            math.sqrt(variance * years), holding.route == "discretised", asset,
            market.assets[asset].spot, market.carry(asset, 0, now) - variance * now / 2,
            math.sqrt(variance * now), 0.0, 0.0,
        ))  # fmt: skip
    terms = np.array(rows, dtype=np.float64).reshape(-1, _COLUMNS)
    terms[:, _TODAY], terms[:, _DELTA] = _moments_today(terms, terms[:, _LEAD_DEVIATION])
    return terms


def _moments_today(terms: Array, lead_deviation: Array) -> tuple[Array, Array]:
    """The mean payoff from today, and the mean of its pathwise delta."""
    strike, sign, hinge, step, shares, cash, drift, deviation = terms.T[:_STEPPED]
    carry = drift + terms[:, _LEAD_DRIFT] + (deviation**2 + terms[:, _LEAD_DEVIATION] ** 2) / 2
    growth, spread = np.exp(carry), np.maximum(np.hypot(deviation, lead_deviation), 1e-100)
    forward = terms[:, _SPOT] * growth
    distance = np.log(forward / np.maximum(strike, 1e-100)) / spread
    slope = hinge * sign * normal_cdf_of(sign * (distance + spread / 2)) + shares
    paying = normal_cdf_of(sign * (distance - spread / 2))
    return slope * forward + (step - hinge * sign * strike) * paying + cash, slope * growth


def own_volatility_gap(terms: Array, lead_deviation: float) -> float:
    """The rows' mean payoff if the asset's own volatility leads to `now`, less their value."""
    led = _moments_today(terms, np.full(len(terms), lead_deviation))[0]
    return float((led - terms[:, _TODAY]).sum())


def assets_of(terms: Array) -> Indices:
    return terms[:, _ASSET].astype(np.intp)


def with_assets(terms: Array, places: Indices) -> Array:
    """The rows, pointing at these rows of the kernels' `spots`."""
    terms[:, _ASSET] = places
    return terms


def sizes(terms: Array) -> Array:
    """A rough scale of each row's move up to `now`, that needs no sampling."""
    slope = np.abs(terms[:, _HINGE]) + np.abs(terms[:, _SHARES])
    return (slope * terms[:, _SPOT] + np.abs(terms[:, _STEP])) * terms[:, _LEAD_DEVIATION]


def delta_exposure(terms: Array, controls: Indices, spots: Array) -> Array:
    """What the delta control takes out of these rows, to be added back: shape (lanes,)."""
    delta = np.where(controls & DELTA, terms[:, _DELTA], 0.0)
    by_asset = np.bincount(assets_of(terms), delta, len(spots))
    exposure: Array = by_asset @ spots - delta @ terms[:, _SPOT]
    return exposure


@inline
def _payoff_of(row: Array) -> _Payoff:
    return row[_STRIKE], row[_SIGN], row[_HINGE], row[_STEP], row[_SHARES], row[_CASH]


@inline
def _paid(payoff: _Payoff, price: float) -> float:
    strike, sign, hinge, step, shares, cash = payoff
    moneyness = sign * (price - strike)
    return (hinge * moneyness + step) * (moneyness > 0) + shares * price + cash


@inline
def _exposure(payoff: _Payoff, price: float) -> float:
    """The price times the payoff's slope."""
    strike, sign, hinge, _, shares, _ = payoff
    return price * (sign * hinge * (sign * (price - strike) > 0) + shares)


@inline
def _milstein(drift: float, deviation: float, normal: float) -> float:
    """The growth over one step."""
    half, shock = deviation * deviation / 2, deviation * normal
    return exp(drift + half) * (1 + shock + shock * shock / 2 - half)


@inline
def _gain(
    payoff: _Payoff, starts: tuple[float, float, float], shared: float, growth: float
) -> float:
    """The payoff from the scenario less, if `shared` is 1, the mean of the two from today."""
    spot, up, down = starts
    from_today = (_paid(payoff, up * growth) + _paid(payoff, down * growth)) / 2
    return _paid(payoff, spot * growth) - shared * from_today


@inline
def _delta_term(
    payoff: _Payoff, starts: tuple[float, float, float], growth: float, today: float
) -> float:
    spot, up, down = starts
    slope = (_exposure(payoff, up * growth) + _exposure(payoff, down * growth)) / 2
    return (spot / today - 1) * slope


@kernel
def _level_correction(
    row: Array, starts: tuple[float, float, float], shared: float, state: Words, chance: float
) -> float:
    """One random term of the series in `engine.valuation.milstein`, or 0."""
    level, probability = 1, 1 / 8
    while chance > probability:
        chance, level, probability = chance - probability, level + 1, probability / 8
        if level > 5:
            return 0.0
    steps = 4 ** min(level, 4)
    deviation = row[_DEVIATION] / math.sqrt(steps)
    half = deviation * deviation / 2
    fine, coarse, total = 1.0, 1.0, 0.0
    for _ in range(steps // 4):
        joined = 0.0
        for _ in range(2):
            radius = deviation * math.sqrt(-2 * math.log(to_uniform(next_word(state, 0))))
            angle = 2 * math.pi * to_uniform(next_word(state, 0))
            for shock in (radius * math.cos(angle), radius * math.sin(angle)):
                fine *= 1 + shock + shock * shock / 2 - half
                joined += shock
        coarse *= 1 + joined + joined * joined / 2 - 4 * half
        total += joined
    if level == 5:
        fine, coarse = math.exp(total - half * steps), fine
    carry, payoff = math.exp(row[_DRIFT] + half * steps), _payoff_of(row)
    difference = _gain(payoff, starts, shared, carry * fine) - _gain(
        payoff, starts, shared, carry * coarse
    )
    return difference / probability


@kernel
def _add_payoffs(terms: Array, spots: Array, normals: Array, out: Array) -> None:
    growth = np.empty(_RUN)
    for first in range(0, len(normals), _RUN):
        shock = normals[first : first + _RUN]
        for row in terms:
            payoff, drift, deviation = _payoff_of(row), row[_DRIFT], row[_DEVIATION]
            for i in range(len(shock)):
                growth[i] = quick_exp(drift + deviation * shock[i])
            for node in range(len(spots)):
                spot, total = spots[node, first : first + _RUN], out[node, first : first + _RUN]
                for i in range(len(shock)):
                    total[i] += _paid(payoff, spot[i] * growth[i])


def shared_payoffs(terms: Array, spots: Array, normals: Array) -> Array:
    """The rows' total payoff from `spots` (..., lanes or 1), all driven by `normals` (lanes,)."""
    shape = np.broadcast_shapes(spots.shape, normals.shape)
    out = np.zeros(shape)
    lanes = len(normals)
    _add_payoffs(
        terms, flat(spots, shape).reshape(-1, lanes), flat(normals), out.reshape(-1, lanes)
    )
    return out


@kernel
def _add_sample(
    row: Array, mode: int, weight: float, spot: Array, work: Array, state: Words, total: Array
) -> None:
    """Add one sample a lane. The first two rows of `work` hold normals; the rest are scratch."""
    payoff, drift, deviation = _payoff_of(row), row[_DRIFT], row[_DEVIATION]
    shock, lead, growth, up, down = work[0], work[1], work[2], work[3], work[4]
    today, shared = row[_SPOT], float(mode & SHARED_PATH)
    centre = 0.0 if shared else row[_TODAY]
    lanes = len(total)
    for i in range(lanes):
        growth[i] = quick_exp(drift + deviation * shock[i])
    if mode:
        middle, spread = today * math.exp(row[_LEAD_DRIFT]), row[_LEAD_DEVIATION]
        for i in range(lanes):
            up[i] = middle * quick_exp(spread * lead[i])
        for i in range(lanes):
            down[i] = middle * middle / up[i] if mode & ANTITHETIC_PAIR else up[i]
    if mode & DELTA:
        delta = row[_DELTA]
        for i in range(lanes):
            sampled = _delta_term(payoff, (spot[i], up[i], down[i]), growth[i], today)
            total[i] += weight * (delta * (spot[i] - today) - sampled)
    if row[_STEPPED]:
        for i in range(lanes):
            growth[i] = _milstein(drift, deviation, shock[i])
        for i in range(lanes):
            starts = (spot[i], up[i], down[i]) if mode else (spot[i], today, today)
            chance = to_uniform(next_word(state, i % LANES))
            if chance < _ANY_LEVEL:
                total[i] += weight * _level_correction(row, starts, shared, state, chance)
    if shared:
        for i in range(lanes):
            total[i] += weight * _gain(payoff, (spot[i], up[i], down[i]), 1.0, growth[i])
    else:
        for i in range(lanes):
            total[i] += weight * (_paid(payoff, spot[i] * growth[i]) - centre)


@kernel
def add_mean_gains(terms: Array, units: Indices, spots: Array, state: Words, out: Array) -> None:
    """Add each unit's mean gain over today's value to its slot of `out`, shape (slots, lanes).

    A row of `units` is (first row, end row, samples, mode, slot): those rows share their normals.
    `spots` has shape (assets, lanes).
    """
    work = np.empty((5, _RUN))
    for first in range(0, out.shape[1], _RUN):
        for unit in units:
            samples, mode, sides = unit[2], unit[3] & FROM_TODAY, 1 + unit[3] // MIRRORED
            total = out[unit[4], first : first + _RUN]
            for _ in range(samples):
                draw_normals(state, work[0])
                if mode:
                    draw_normals(state, work[1])
                for side in range(sides):
                    if side:
                        work[0] *= -1
                    for row in terms[unit[0] : unit[1]]:
                        spot = spots[int(row[_ASSET]), first : first + _RUN]
                        _add_sample(row, mode, 1 / (sides * samples), spot, work, state, total)


@kernel
def _draw_units(
    cutoffs: Array, choices: Indices, state: Words, chance: Array, picks: Indices
) -> None:
    draw_uniforms(state, chance[:LANES])
    draw_uniforms(state, chance[LANES:])
    for i in range(len(picks)):
        place = chance[i] * len(cutoffs)
        cell = min(int(place), len(cutoffs) - 1)
        # The choice is an index, since a branch here would be mispredicted half the time.
        kept = to_bits(place - cell - cutoffs[np.uint64(cell)]) >> np.uint64(63)
        picks[i] = choices[np.uint64(cell), kept]


@inline
def _at(column: int, lane: int) -> int:
    """A place in the flat scratch. Fixed strides show LLVM that columns do not overlap."""
    return column * _STRIDE + lane


@inline
def _lane_payoff(work: Array, i: int) -> _Payoff:
    strike, sign, hinge = work[_at(_STRIKE, i)], work[_at(_SIGN, i)], work[_at(_HINGE, i)]
    return strike, sign, hinge, work[_at(_STEP, i)], work[_at(_SHARES, i)], work[_at(_CASH, i)]


@inline
def _lane_starts(work: Array, i: int) -> tuple[float, float, float]:
    return work[_at(_PRICE, i)], work[_at(_UP, i)], work[_at(_DOWN, i)]


@kernel
def _lane_gains(work: Array, state: Words) -> None:
    """Fill the gain of one sample a lane, where each lane has terms of its own."""
    for i in range(_RUN):
        work[_at(_GROWTH, i)] = quick_exp(
            work[_at(_DRIFT, i)] + work[_at(_DEVIATION, i)] * work[_at(_SHOCK, i)]
        )
    for i in range(_RUN):
        move = work[_at(_LEAD_DEVIATION, i)] * work[_at(_LEAD, i)]
        mirrored = -move if np.int32(work[_at(_MODE, i)]) & ANTITHETIC_PAIR else move
        work[_at(_UP, i)] = work[_at(_SPOT, i)] * quick_exp(work[_at(_LEAD_DRIFT, i)] + move)
        work[_at(_DOWN, i)] = work[_at(_SPOT, i)] * quick_exp(work[_at(_LEAD_DRIFT, i)] + mirrored)
    for i in range(_RUN):
        term = _delta_term(
            _lane_payoff(work, i), _lane_starts(work, i), work[_at(_GROWTH, i)], work[_at(_SPOT, i)]
        )
        mode = work[_at(_MODE, i)]
        work[_at(_GAIN, i)] = (min(mode, 1.0) - 1) * work[_at(_TODAY, i)] - (mode >= DELTA) * term
    for i in range(_RUN):
        if work[_at(_STEPPED, i)]:
            work[_at(_GROWTH, i)] = _milstein(
                work[_at(_DRIFT, i)], work[_at(_DEVIATION, i)], work[_at(_SHOCK, i)]
            )
            chance = to_uniform(next_word(state, i % LANES))
            if chance < _ANY_LEVEL:
                row, shared = work[i::_STRIDE].copy(), min(work[_at(_MODE, i)], 1.0)
                work[_at(_GAIN, i)] += _level_correction(
                    row, _lane_starts(work, i), shared, state, chance
                )
    for i in range(_RUN):
        shared = min(work[_at(_MODE, i)], 1.0)
        work[_at(_GAIN, i)] += _gain(
            _lane_payoff(work, i), _lane_starts(work, i), shared, work[_at(_GROWTH, i)]
        )


@kernel
def add_subsampled_gains(
    terms: Array,
    controls: Indices,
    alias: tuple[Array, Indices, Array],
    spots: Array,
    scenarios: Indices,
    state: Words,
    out: Array,
    picks: Indices,
) -> None:
    """Add to each lane one random row's gain, less its `delta_exposure`, over its probability.

    `alias` is Walker's table (cut-offs, choices, one over probabilities). `picks` records the
    draws; one past the last row is left to the caller. Each lane's scenario is a row of `spots`,
    shape (scenarios, assets).
    """
    cutoffs, choices, weights = alias
    work = np.ones(_at(_GAIN + 1, 0))
    shock, lead = work[_at(_SHOCK, 0) : _at(_SHOCK, _RUN)], work[_at(_LEAD, 0) : _at(_LEAD, _RUN)]
    work[_at(_STEPPED, 0) : _at(_STEPPED, _RUN)] = 0
    for first in range(0, len(out), _RUN):
        drawn, owners = picks[first : first + _RUN], scenarios[first : first + _RUN]
        _draw_units(cutoffs, choices, state, shock, drawn)
        if not len(terms):
            continue
        # Gathering the terms first leaves the arithmetic free to vectorise.
        for i in range(len(drawn)):
            pick = np.uint64(min(drawn[i], len(terms) - 1))
            for column in range(_DELTA):
                work[_at(column, i)] = terms[pick, column]
            work[_at(_PRICE, i)] = spots[
                np.uint64(owners[i]), np.uint64(np.intp(terms[pick, _ASSET]))
            ]
            work[_at(_MODE, i)] = controls[pick]
            work[_at(_WEIGHT, i)] = weights[pick] * (drawn[i] < len(terms))
        draw_normals(state, shock)
        draw_normals(state, lead)
        _lane_gains(work, state)
        total = out[first : first + _RUN]
        for i in range(len(total)):
            total[i] += work[_at(_WEIGHT, i)] * work[_at(_GAIN, i)]
