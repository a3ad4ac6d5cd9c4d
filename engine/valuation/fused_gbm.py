"""Inner simulation of claims on one final price under GBM, in kernels fused for speed.

A holding is a row of terms. The kernels run over rows and, innermost, over a cache-sized run of
lanes. A controlled sample is equation 12 of Giles and Haji-Ali: the payoff from the scenario,
less the payoffs along the same future from paths that start today, less the pathwise delta term.
A scenario's `scale` multiplies the volatility of the first of these, but not of the others.
"""

import math
from collections.abc import Sequence

import numpy as np

from engine.book.holdings import Holding
from engine.core.arrays import Array, Indices, Words
from engine.core.kernels.compile import inline, kernel
from engine.core.kernels.elementary import exp, flat, normal_cdf_of, quick_exp, to_bits
from engine.core.kernels.milstein import LIMIT_LEVEL, REFINEMENT, THINNING, compiled_step
from engine.core.kernels.payoffs import add_hinge_sums
from engine.core.kernels.random import LANES, draw_normals, draw_uniforms, next_word, to_uniform
from engine.instruments.terminal import Terminal
from engine.market.market import Market

SHARED_PATH, ANTITHETIC_PAIR, DELTA, MIRRORED = 1, 2, 4, 8
"""The variance reductions, as bit flags. The last averages over a future and its mirror image."""
FROM_TODAY = SHARED_PATH | ANTITHETIC_PAIR | DELTA

_STRIKE, _SIGN, _HINGE, _STEP, _SHARES, _CASH = range(6)
_DRIFT, _DEVIATION, _STEPPED, _ASSET = range(6, 10)
_SPOT, _CONTROL_DRIFT, _CONTROL_DEVIATION, _TODAY, _DELTA, _COLUMNS = range(10, 16)
_PRICE, _CONTROLS, _WEIGHT, _SHOCK, _CONTROL_SHOCK = range(_COLUMNS, _COLUMNS + 5)
_SCALE, _SCALED_GROWTH, _GROWTH, _UP, _DOWN, _GAIN = range(_COLUMNS + 5, _COLUMNS + 11)
"""The further columns that a sub-sampled lane has."""
_RUN = 2 * LANES
_STRIDE = _RUN + 8
"""It is padded, so that a lane's columns do not all compete for one set of the cache."""
_ANY_LEVEL = 1 / (THINNING - 1)
"""A bound on the probability that a discretised sample gets a correction."""
_WIDEST_STEP = 2.0
"""Past this deviation a scaled volatility is simulated exactly, as Milstein's steps overflow."""
_Payoff = tuple[float, float, float, float, float, float]


def is_fused(market: Market, holding: Holding) -> bool:
    """Return whether these kernels can simulate it."""
    claim, home = holding.claim, market.in_currency(market.home)
    if (
        not (isinstance(claim, Terminal) and holding.currency == market.home)
        or market.moving_curves
    ):
        return False
    return market.is_lognormal(claim.assets) and home.grows_in_proportion(
        claim.assets, claim.maturity
    )


def is_exactly_fused(market: Market, holding: Holding) -> bool:
    """Return whether they can, and with no time steps."""
    return holding.route == "simulation" and is_fused(market, holding)


def terms_of(market: Market, holdings: Sequence[Holding], now: float) -> Array:
    """Return one row for each holding, with its weight and discounting to `now` in the payoff."""
    rows = []
    for holding in holdings:
        claim = holding.claim
        assert isinstance(claim, Terminal)
        holding.require(now)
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
    terms[:, _TODAY], terms[:, _DELTA] = _moments_today(terms, terms[:, _CONTROL_DEVIATION])
    return terms


def _moments_today(terms: Array, control_deviation: Array) -> tuple[Array, Array]:
    """Return the mean payoff from today, and the mean of its pathwise delta."""
    strike, sign, hinge, step, shares, cash, drift, deviation = terms.T[:_STEPPED]
    carry = (
        drift + terms[:, _CONTROL_DRIFT] + (deviation**2 + terms[:, _CONTROL_DEVIATION] ** 2) / 2
    )
    growth, spread = np.exp(carry), np.maximum(np.hypot(deviation, control_deviation), 1e-100)
    forward = terms[:, _SPOT] * growth
    distance = np.log(forward / np.maximum(strike, 1e-100)) / spread
    slope = hinge * sign * normal_cdf_of(sign * (distance + spread / 2)) + shares
    paying = normal_cdf_of(sign * (distance - spread / 2))
    return slope * forward + (step - hinge * sign * strike) * paying + cash, slope * growth


def own_volatility_gap(terms: Array, control_deviation: float) -> float:
    """Return the rows' mean payoff after control paths of that deviation, less their value."""
    led = _moments_today(terms, np.full(len(terms), control_deviation))[0]
    return float((led - terms[:, _TODAY]).sum())


def renumber_assets(terms: Array) -> tuple[Indices, Indices]:
    """Point the rows at places among their distinct assets; return those assets, and the places."""
    assets, places = np.unique(terms[:, _ASSET].astype(np.intp), return_inverse=True)
    terms[:, _ASSET] = places
    return assets, places


def jumps(terms: Array) -> Array:
    """Return the size of each row's jump at its strike."""
    return np.abs(terms[:, _STEP])


def sizes(terms: Array) -> Array:
    """Return a rough scale of each row's move up to the horizon, which needs no sampling."""
    slope = np.abs(terms[:, _HINGE]) + np.abs(terms[:, _SHARES])
    return (slope * terms[:, _SPOT] + np.abs(terms[:, _STEP])) * terms[:, _CONTROL_DEVIATION]


def delta_exposure(terms: Array, controls: Indices, spots: Array) -> Array:
    """Return what the delta control takes out of these rows, to add back: shape (lanes,)."""
    delta = np.where(controls & DELTA, terms[:, _DELTA], 0.0)
    by_asset = np.bincount(terms[:, _ASSET].astype(np.intp), delta, len(spots))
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
    """Return the price times the payoff's slope."""
    strike, sign, hinge, _, shares, _ = payoff
    return price * (sign * hinge * (sign * (price - strike) > 0) + shares)


@inline
def _growth(drift: float, deviation: float, scale: float, normal: float) -> float:
    """Return the growth at a scaled volatility, given its log's drift and deviation without."""
    return quick_exp(drift + deviation * (deviation * (1 - scale * scale) / 2 + scale * normal))


@inline
def _is_too_wide(deviation: float, scale: float) -> bool:
    return scale > 1 and scale * deviation > _WIDEST_STEP


@inline
def _milstein(drift: float, deviation: float, scale: float, normal: float) -> float:
    """Return one step's approximation to `_growth`."""
    if _is_too_wide(deviation, scale):
        return _growth(drift, deviation, scale, normal)
    scaled = scale * deviation
    return exp(drift + deviation * deviation / 2) * compiled_step(scaled * normal, scaled * scaled)


@inline
def _gain(
    payoff: _Payoff, starts: tuple[float, float, float], shared: float, scaled: float, growth: float
) -> float:
    """Return the payoff from the scenario less, if `shared` is 1, the mean of two from today."""
    spot, up, down = starts
    from_today = (_paid(payoff, up * growth) + _paid(payoff, down * growth)) / 2
    return _paid(payoff, spot * scaled) - shared * from_today


@inline
def _delta_term(
    payoff: _Payoff, starts: tuple[float, float, float], growth: float, today: float
) -> float:
    spot, up, down = starts
    slope = (_exposure(payoff, up * growth) + _exposure(payoff, down * growth)) / 2
    return (spot / today - 1) * slope


@kernel
def _level_correction(
    row: Array,
    starts: tuple[float, float, float],
    shared: float,
    scale: float,
    state: Words,
    chance: float,
) -> float:
    """Return the difference of the level that `chance` picks, over its probability, or 0."""
    level, probability = 1, 1 / THINNING
    while chance > probability:
        chance, level, probability = chance - probability, level + 1, probability / THINNING
        if level > LIMIT_LEVEL:
            return 0.0
    steps = REFINEMENT ** min(level, LIMIT_LEVEL - 1)
    deviation, whole = row[_DEVIATION] / math.sqrt(steps), row[_DEVIATION] ** 2
    fine, coarse, scaled_fine, scaled_coarse, total, square = 1.0, 1.0, 1.0, 1.0, 0.0, scale * scale
    for _ in range(steps // REFINEMENT):
        joined = 0.0
        for _ in range(REFINEMENT // 2):
            radius = deviation * math.sqrt(-2 * math.log(to_uniform(next_word(state, 0))))
            angle = 2 * math.pi * to_uniform(next_word(state, 0))
            for shock in (radius * math.cos(angle), radius * math.sin(angle)):
                fine *= compiled_step(shock, whole / steps)
                scaled_fine *= compiled_step(scale * shock, square * whole / steps)
                joined += shock
        coarse *= compiled_step(joined, REFINEMENT * whole / steps)
        scaled_coarse *= compiled_step(scale * joined, square * REFINEMENT * whole / steps)
        total += joined
    if level == LIMIT_LEVEL:
        fine, coarse = math.exp(total - whole / 2), fine
        scaled_fine, scaled_coarse = math.exp(scale * total - square * whole / 2), scaled_fine
    if _is_too_wide(row[_DEVIATION], scale):
        scaled_fine = scaled_coarse = 1.0
    carry, payoff = math.exp(row[_DRIFT] + whole / 2), _payoff_of(row)
    before = _gain(payoff, starts, shared, carry * scaled_coarse, carry * coarse)
    return (_gain(payoff, starts, shared, carry * scaled_fine, carry * fine) - before) / probability


@kernel
def _add_payoffs(terms: Array, spots: Array, scales: Array, normals: Array, out: Array) -> None:
    growth = np.empty(_RUN)
    for first in range(0, len(normals), _RUN):
        shock, scale = normals[first : first + _RUN], scales[first : first + _RUN]
        for row in terms:
            payoff, drift, deviation = _payoff_of(row), row[_DRIFT], row[_DEVIATION]
            for i in range(len(shock)):
                growth[i] = _growth(drift, deviation, scale[i], shock[i])
            for node in range(len(spots)):
                spot, total = spots[node, first : first + _RUN], out[node, first : first + _RUN]
                for i in range(len(shock)):
                    total[i] += _paid(payoff, spot[i] * growth[i])


def shared_payoffs(terms: Array, spots: Array, scales: Array, normals: Array) -> Array:
    """Return the rows' total payoff from `spots` (..., lanes or 1), along `normals` (lanes,)."""
    shape = np.broadcast_shapes(spots.shape, normals.shape)
    out, starts = np.zeros(shape), flat(spots, shape).reshape(-1, len(normals))
    _add_payoffs(
        terms, starts, flat(scales, normals.shape), flat(normals), out.reshape(starts.shape)
    )
    return out


@kernel
def _add_payoff_sums(
    terms: Array, spots: Array, scale: float, normals: Array, weights: Array, out: Array
) -> None:
    growth, offsets, sums = np.empty(len(normals)), np.empty(len(spots)), np.empty(out.shape)
    for row in terms:
        strike, sign, hinge, _, _, _ = _payoff_of(row)
        for i in range(len(normals)):
            growth[i] = _growth(row[_DRIFT], row[_DEVIATION], scale, normals[i])
        offsets[:], sums[:] = -sign * strike, 0.0
        add_hinge_sums(offsets, sign * spots, growth, weights, sums)
        for node in range(len(spots)):
            for replicate in range(len(weights)):
                out[node, replicate] += hinge * sums[node, replicate]


def shared_sums(terms: Array, spots: Array, scales: Array, normals: Array, weights: Array) -> Array:
    """Return `shared_payoffs` summed by `weights`, on a grid whose `scales` are (1, nodes, 1)."""
    if scales.ndim > 1:
        return np.concatenate(
            [shared_sums(terms, spots, s, normals, weights) for s in scales[0]], axis=1
        )
    plain, out = ~terms[:, _STEP:_DRIFT].any(axis=1), np.zeros((spots.size, len(weights)))
    _add_payoff_sums(terms[plain], flat(spots), float(scales[0]), flat(normals), weights, out)
    if not plain.all():
        others = shared_payoffs(terms[~plain], spots, scales, normals)
        out += np.vecdot(others.reshape(spots.size, *weights.shape), weights)
    return out.reshape(*spots.shape[:-1], -1)


@kernel
def _add_sample(
    row: Array,
    controls: int,
    weight: float,
    spot: Array,
    scale: Array,
    work: Array,
    state: Words,
    total: Array,
) -> None:
    """Add one sample a lane. `work` has two rows of normals, then scratch. `scale` may be empty."""
    payoff, drift, deviation = _payoff_of(row), row[_DRIFT], row[_DEVIATION]
    shock, control, growth, up, down = work[0], work[1], work[2], work[3], work[4]
    today, shared = row[_SPOT], float(controls & SHARED_PATH)
    centre = 0.0 if shared else row[_TODAY]
    lanes, scaled = len(total), work[5] if len(scale) else growth
    for i in range(len(scale)):
        scaled[i] = _growth(drift, deviation, scale[i], shock[i])
    for i in range(lanes if controls or not len(scale) else 0):
        growth[i] = quick_exp(drift + deviation * shock[i])
    if controls:
        middle, spread = today * math.exp(row[_CONTROL_DRIFT]), row[_CONTROL_DEVIATION]
        for i in range(lanes):
            up[i] = middle * quick_exp(spread * control[i])
        for i in range(lanes):
            down[i] = middle * middle / up[i] if controls & ANTITHETIC_PAIR else up[i]
    if controls & DELTA:
        delta = row[_DELTA]
        for i in range(lanes):
            sampled = _delta_term(payoff, (spot[i], up[i], down[i]), growth[i], today)
            total[i] += weight * (delta * (spot[i] - today) - sampled)
    if row[_STEPPED]:
        for i in range(lanes):
            growth[i] = _milstein(drift, deviation, 1.0, shock[i])
        for i in range(len(scale)):
            scaled[i] = _milstein(drift, deviation, scale[i], shock[i])
        for i in range(lanes):
            starts = (spot[i], up[i], down[i]) if controls else (spot[i], today, today)
            chance = to_uniform(next_word(state, i % LANES))
            if chance < _ANY_LEVEL:
                by = scale[i] if len(scale) else 1.0
                total[i] += weight * _level_correction(row, starts, shared, by, state, chance)
    if shared:
        for i in range(lanes):
            total[i] += weight * _gain(payoff, (spot[i], up[i], down[i]), 1.0, scaled[i], growth[i])
    else:
        for i in range(lanes):
            total[i] += weight * (_paid(payoff, spot[i] * scaled[i]) - centre)


@kernel
def add_mean_gains(
    terms: Array, units: Indices, spots: Array, scales: Array, state: Words, out: Array
) -> None:
    """Add each unit's mean gain over today's value to its slot of `out`, shape (slots, lanes).

    A row of `units` is (first row, end row, samples, controls, slot), and shares its normals.
    `spots` has shape (assets, lanes), and `scales` that or (assets, 0).
    """
    work = np.empty((6, _RUN))
    for first in range(0, out.shape[1], _RUN):
        for unit in units:
            samples, controls, sides = unit[2], unit[3] & FROM_TODAY, 1 + unit[3] // MIRRORED
            total = out[unit[4], first : first + _RUN]
            for _ in range(samples):
                draw_normals(state, work[0])
                if controls:
                    draw_normals(state, work[1])
                for side in range(sides):
                    if side:
                        work[0] *= -1
                    for row in terms[unit[0] : unit[1]]:
                        asset, run = int(row[_ASSET]), slice(first, first + _RUN)
                        spot, scale, share = (
                            spots[asset, run],
                            scales[asset, run],
                            1 / (sides * samples),
                        )
                        _add_sample(row, controls, share, spot, scale, work, state, total)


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
    """Return a place in the flat scratch. Fixed strides show LLVM that columns are apart."""
    return column * _STRIDE + lane


@inline
def _lane_payoff(work: Array, i: int) -> _Payoff:
    strike, sign, hinge = work[_at(_STRIKE, i)], work[_at(_SIGN, i)], work[_at(_HINGE, i)]
    return strike, sign, hinge, work[_at(_STEP, i)], work[_at(_SHARES, i)], work[_at(_CASH, i)]


@inline
def _lane_starts(work: Array, i: int) -> tuple[float, float, float]:
    return work[_at(_PRICE, i)], work[_at(_UP, i)], work[_at(_DOWN, i)]


@kernel
def _lane_gains(work: Array, is_scaled: bool, state: Words) -> None:
    """Fill the gain of one sample a lane, where each lane has terms of its own."""
    for i in range(_RUN):
        move = work[_at(_DEVIATION, i)] * work[_at(_SHOCK, i)]
        work[_at(_GROWTH, i)] = work[_at(_SCALED_GROWTH, i)] = quick_exp(
            work[_at(_DRIFT, i)] + move
        )
    for i in range(_RUN if is_scaled else 0):
        drift, deviation, scale = (
            work[_at(_DRIFT, i)],
            work[_at(_DEVIATION, i)],
            work[_at(_SCALE, i)],
        )
        work[_at(_SCALED_GROWTH, i)] = _growth(drift, deviation, scale, work[_at(_SHOCK, i)])
    for i in range(_RUN):
        today, drift = work[_at(_SPOT, i)], work[_at(_CONTROL_DRIFT, i)]
        move = work[_at(_CONTROL_DEVIATION, i)] * work[_at(_CONTROL_SHOCK, i)]
        mirrored = -move if np.int32(work[_at(_CONTROLS, i)]) & ANTITHETIC_PAIR else move
        work[_at(_UP, i)] = today * quick_exp(drift + move)
        work[_at(_DOWN, i)] = today * quick_exp(drift + mirrored)
    for i in range(_RUN):
        growth, today, flags = work[_at(_GROWTH, i)], work[_at(_SPOT, i)], work[_at(_CONTROLS, i)]
        term = _delta_term(_lane_payoff(work, i), _lane_starts(work, i), growth, today)
        work[_at(_GAIN, i)] = (min(flags, 1.0) - 1) * work[_at(_TODAY, i)] - (flags >= DELTA) * term
    for i in range(_RUN):
        if work[_at(_STEPPED, i)]:
            drift, deviation = work[_at(_DRIFT, i)], work[_at(_DEVIATION, i)]
            scale, shock = work[_at(_SCALE, i)], work[_at(_SHOCK, i)]
            work[_at(_GROWTH, i)] = _milstein(drift, deviation, 1.0, shock)
            work[_at(_SCALED_GROWTH, i)] = _milstein(drift, deviation, scale, shock)
            chance = to_uniform(next_word(state, i % LANES))
            if chance < _ANY_LEVEL:
                row, shared = work[i::_STRIDE].copy(), min(work[_at(_CONTROLS, i)], 1.0)
                starts = _lane_starts(work, i)
                work[_at(_GAIN, i)] += _level_correction(row, starts, shared, scale, state, chance)
    for i in range(_RUN):
        shared, growth = min(work[_at(_CONTROLS, i)], 1.0), work[_at(_GROWTH, i)]
        starts, scaled = _lane_starts(work, i), work[_at(_SCALED_GROWTH, i)]
        work[_at(_GAIN, i)] += _gain(_lane_payoff(work, i), starts, shared, scaled, growth)


@kernel
def add_subsampled_gains(
    terms: Array,
    controls: Indices,
    alias: tuple[Array, Indices, Array],
    spots: Array,
    scales: Array,
    scenarios: Indices,
    state: Words,
    out: Array,
    picks: Indices,
) -> None:
    """Add to each lane one random row's gain, less its `delta_exposure`, over its probability.

    `alias` is Walker's table (cut-offs, choices, one over probabilities). `picks` records the
    draws; one past the last row is left to the caller. Each lane's scenario is a row of `spots`,
    shape (scenarios, assets), and of `scales` unless that is empty.
    """
    cutoffs, choices, weights = alias
    work = np.ones(_at(_GAIN + 1, 0))
    shock = work[_at(_SHOCK, 0) : _at(_SHOCK, _RUN)]
    control = work[_at(_CONTROL_SHOCK, 0) : _at(_CONTROL_SHOCK, _RUN)]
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
            asset = np.uint64(np.intp(terms[pick, _ASSET]))
            work[_at(_PRICE, i)] = spots[np.uint64(owners[i]), asset]
            if len(scales):
                work[_at(_SCALE, i)] = scales[np.uint64(owners[i]), asset]
            work[_at(_CONTROLS, i)] = controls[pick]
            work[_at(_WEIGHT, i)] = weights[pick] * (drawn[i] < len(terms))
        draw_normals(state, shock)
        draw_normals(state, control)
        _lane_gains(work, len(scales) > 0, state)
        total = out[first : first + _RUN]
        for i in range(len(total)):
            total[i] += work[_at(_WEIGHT, i)] * work[_at(_GAIN, i)]
