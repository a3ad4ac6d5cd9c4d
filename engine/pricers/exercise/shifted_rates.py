"""Americans and Bermudans in scenarios that shift the curves.

A few distinct curves are each solved for. With many, the European on the same terms is exact, and
the premium over it is interpolated between parallel shifts. What that leaves out is in the error.
"""

import math

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import flat
from engine.market.state import MarketState
from engine.pricers.black import black
from engine.pricers.exercise.carry import Rates
from engine.pricers.exercise.one_asset import OneAssetOption, Valued

FEW_CURVES = 16
_LEAST_STEP = 5e-4
"""Parallel shifts are this times a power of two, so that blocks of scenarios can share them."""


def _shifts(
    option: OneAssetOption, asset: int, state: MarketState, lanes: int
) -> tuple[Array, Array]:
    """Return times from now on, and what shocks add to both integrals there: (2, times, lanes)."""
    bends = [state.time + time for time in state.market.shift_times[:-1]]
    times = np.unique(np.clip([*option.rates.times, *bends], state.time, option.rates.maturity))
    shifts = np.zeros((2, len(times), lanes))
    if (logs := state.rate_shift(state.market.currency, times)) is not None:
        shifts -= logs
    if (carries := state.carry_shift(asset, times)) is not None:
        shifts[1] -= carries
    return times, shifts


def _each_curve(
    option: OneAssetOption, times: Array, shifts: Array, spots: Array, volatilities: Array
) -> Valued:
    curves, owners = np.unique(shifts, axis=2, return_inverse=True)
    values, errors, now = np.empty(len(spots)), np.empty(len(spots)), float(times[0])
    whole = np.unique([0.0, *times])
    for place, curve in enumerate(np.moveaxis(curves, 2, 0)):
        lanes, shifted = np.flatnonzero(owners == place), option
        if curve.any():
            added = np.pad(curve, ((0, 0), (len(whole) - len(times), 0)))
            shifted = option._replace(
                rates=Rates.of_arrays(whole, *(option.rates.at(whole) + added))
            )
        values[lanes], errors[lanes] = shifted.held(now, spots[lanes], volatilities[lanes])
    return values, errors


def _european(option: OneAssetOption, asset: int, state: MarketState, volatilities: Array) -> Array:
    maturity, years = option.rates.maturity, option.rates.maturity - state.time
    forwards = state.forwards(asset, [maturity]) * np.exp(
        option.quanto_drift * volatilities * years
    )
    terms = np.array([[option.strike, option.sign, 1.0, 0.0]])
    deviations = volatilities[np.newaxis] * math.sqrt(years)
    return np.asarray(state.discount(maturity) * black(forwards, deviations, terms)[0])


def held_under_shifts(
    option: OneAssetOption, asset: int, state: MarketState, volatilities: Array
) -> Valued:
    """Return what `option.held` does, on each lane's own curves."""
    now, spots = state.time, state.spot(asset, state.time)
    lanes = max(len(spots), len(volatilities), state.curve_lanes)
    spots, volatilities = flat(spots, (lanes,)), flat(volatilities, (lanes,))
    times, shifts = _shifts(option, asset, state, lanes)
    # One number stands for each lane's curves, so that they are quick to count.
    if len(np.unique(shifts[:, 1:].sum(axis=(0, 1)) + math.pi * shifts[0, -1])) <= FEW_CURVES:
        return _each_curve(option, times, shifts, spots, volatilities)

    def premium(rate: float, dividend_yield: float) -> Valued:
        # The past is shifted too, which changes nothing from now on and keeps a flat curve flat.
        shifted = option._replace(rates=option.rates.raised(rate, dividend_yield))
        values, errors = shifted.held(now, spots, volatilities)
        return values - shifted.european(now, spots, volatilities), errors

    middle, errors = premium(0.0, 0.0)
    changes, forwards = (
        np.zeros((2, lanes)),
        np.diff(shifts, axis=1) / np.diff(times)[:, np.newaxis],
    )
    for which in np.flatnonzero(shifts.any(axis=(1, 2))):
        parallel = shifts[which, -1] / (times[-1] - now)
        step = _LEAST_STEP * 2 ** math.ceil(
            math.log2(max(np.abs(forwards[which]).max() / _LEAST_STEP, 1))
        )
        (down, down_error), (up, up_error) = (
            premium(*(side * step * np.eye(2)[which])) for side in (-1, 1)
        )
        share, steepest = parallel / step, np.maximum(np.abs(up - middle), np.abs(middle - down))
        bend = (up - 2 * middle + down) / 2
        changes[which] = share * (up - down) / 2 + share**2 * bend
        twist = np.abs(forwards[which] - parallel).max(axis=0) / step
        errors = errors + twist * steepest + np.abs(share) * (np.abs(bend) + down_error + up_error)
    errors = errors + np.abs(changes).min(axis=0)  # What two shifts do together is left out.
    return _european(option, asset, state, volatilities) + middle + changes.sum(axis=0), errors
