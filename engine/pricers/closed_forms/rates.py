"""Claims on a curve: payments, and options under Hull-White or at a normal volatility."""

import math
from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import exp_of, normal_cdf_of
from engine.instruments.rates.claims import Caplets, Payments, RateClaim, SwapRight, deposited
from engine.market.state import MarketState
from engine.pricers.black import bachelier
from engine.pricers.exercise.swaption_grid import holding_value
from engine.pricers.exercise.swaption_rule import SimulatedBermudan
from engine.pricers.priced import Precision, Priced

_NEWTON_STEPS, _FURTHEST = 60, 40.0
"""Jamshidian's critical state is looked for within so many deviations."""


def _normal_deviation(claim: RateClaim, state: MarketState, expiries: Array) -> Array:
    volatility = state.implied_volatility(claim.assets[0], np.full(1, claim.volatility))
    return np.multiply.outer(np.sqrt(expiries - state.time), volatility)


def _caplets(claim: Caplets, state: MarketState) -> Array:
    curve, now, sign = claim.assets[0], state.time, claim.sign
    total = claim.known.value(state, now) if claim.known else np.zeros(1)
    is_fixed = claim.periods[0] <= now
    for start, end, accrual in claim.periods[:, is_fixed].T.tolist():
        growth = np.exp(-state.log_bonds(curve, start, np.array([end]))[0])
        paid = np.maximum(sign * (growth - 1 - claim.strike * accrual), 0.0)
        total = total + paid / growth * deposited(state, curve, start, end, now)
    starts, ends, accruals = claim.periods[:, ~is_fixed]
    if not len(starts):
        return total
    first, last = (exp_of(state.log_bonds(curve, now, dates)) for dates in (starts, ends))
    strikes = (1 + claim.strike * accruals)[:, np.newaxis]
    if claim.volatility is not None:
        deviations = accruals[:, np.newaxis] * _normal_deviation(claim, state, starts)
        values = last * bachelier(sign * (first / last - strikes), deviations)
    else:
        model = state.market.rate_model(curve)
        loadings = model.loading(0.0, ends - starts) * np.exp(-model.mean_reversion * starts)
        deviations = loadings[:, np.newaxis] * np.sqrt(state.rate_variance(curve, now, starts))
        ratios = np.log(first / (np.maximum(strikes, 1e-300) * last)) / np.maximum(
            deviations, 1e-100
        )
        above, below = (normal_cdf_of(sign * (ratios + side * deviations / 2)) for side in (1, -1))
        values = sign * (first * above - strikes * last * below)
    return np.asarray(total + values.sum(axis=0))


def _jamshidian(claim: SwapRight, state: MarketState) -> Array:
    """Return a European's value, as a sum of options on bonds with one critical state."""
    curve, (swap,), (expiry,) = claim.assets[0], claim.swaps, claim.exercises
    values = swap.amounts[0][:, np.newaxis] * exp_of(state.log_bonds(curve, state.time, swap.times))
    loadings = state.market.rate_model(curve).loading(expiry, swap.times)[:, np.newaxis]
    deviations = loadings * np.sqrt(state.rate_variance(curve, state.time, expiry))
    # Newton's method is on the log of what is received over what is paid, which is nearly straight.
    received, critical = values > 0, np.zeros(1)
    for _ in range(_NEWTON_STEPS):
        each = values * exp_of(-deviations * (critical + deviations / 2))
        sides = [np.where(received == side, np.abs(each), 0.0) + 1e-300 for side in (True, False)]
        gains, costs = (side.sum(axis=0) for side in sides)
        slope = (deviations * (sides[1] / costs - sides[0] / gains)).sum(axis=0)
        slope = np.where(slope < 0, np.minimum(slope, -1e-100), np.maximum(slope, 1e-100))
        before, critical = (
            critical,
            np.clip(critical - np.log(gains / costs) / slope, -_FURTHEST, _FURTHEST),
        )
        if np.abs(critical - before).max() < 1e-9:
            break
    return np.asarray(
        (values * normal_cdf_of(-np.sign(slope) * (critical + deviations))).sum(axis=0)
    )


def _held(claim: SwapRight, state: MarketState, time: float, refinements: int) -> Priced:
    """Return the value then of the exercise dates after that time."""
    if claim.exercises[-1] <= time:
        return Priced(np.zeros(1))
    if len(claim.exercises) > 1:
        return holding_value(claim, state, time, refinements)
    if claim.volatility is None:
        return Priced(_jamshidian(claim, state))
    deviation = _normal_deviation(claim, state, np.array(claim.exercises))[0]
    swap, annuity = (each.value(state, time) for each in (claim.swaps[0], claim.annuity))
    return Priced(bachelier(swap, annuity * deviation))


def _swaption(claim: SwapRight, state: MarketState, refinements: int = 0) -> Priced:
    found = _held(claim, state, state.time, refinements)
    early = [place for place, time in enumerate(claim.exercises) if time <= state.time]
    for place in reversed(early):
        held = _held(claim, state, claim.exercises[place], refinements)
        gain = claim.intrinsic(state, place) - held.values
        entered = claim.exercised(state, place, state.time)
        # Within the grid's error of the boundary, the holder may have decided the other way.
        undecided = np.abs(entered - found.values) * (np.abs(gain) < held.errors)
        found = found.times(np.where(gain > 0, 0.0, 1.0)).plus(
            Priced(entered * (gain > 0), undecided)
        )
    return found


def _stacked(rows: Sequence[Array | float]) -> Array:
    return np.array(np.broadcast_arrays(np.zeros(1), *rows)[1:])


def payment_values(claims: Sequence[Payments], state: MarketState) -> Array:
    return _stacked([claim.value(state, state.time) for claim in claims])


def caplet_values(claims: Sequence[Caplets], state: MarketState) -> Array:
    return _stacked([_caplets(claim, state) for claim in claims])


def european_values(claims: Sequence[SwapRight], state: MarketState) -> Array:
    return _stacked([_swaption(claim, state).values for claim in claims])


def bermudan_values(
    claims: Sequence[SwapRight], state: MarketState, precision: Precision
) -> Priced:
    return Priced.stacked([_swaption(claim, state, precision.refinements) for claim in claims])


def ruled_values(
    claims: Sequence[SimulatedBermudan], state: MarketState, precision: Precision
) -> Priced:
    """Return the values under optimal exercise, which serve today and in stresses."""
    return bermudan_values([claim.swaption for claim in claims], state, precision)


def cost_seconds(claim: RateClaim) -> float:
    """Return about the cost in one scenario, as a power of two so that claims share a formula."""
    return 1e-8 * 2.0 ** math.ceil(math.log2(claim.size + 1))
