"""Americans and Bermudans in scenarios that shift the curves.

A few distinct curves are each solved for. With many, the European on the same terms is exact, and
the premium over it is interpolated between shifts of one shape: a rate model's own, or else a
parallel one. What that leaves out is in the error.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import flat
from engine.market.state import MarketState
from engine.pricers.black import black
from engine.pricers.exercise import on_grids
from engine.pricers.exercise.one_asset import FEW_MARKETS, OneAssetOption
from engine.pricers.exercise.option_terms import CurveShifts
from engine.pricers.priced import Precision, Priced

_LEAST_STEP, _STEP_RATIO = 0.002, 4
"""The shifts that are solved for are this step times a power of this ratio, up and down. Each
refinement halves the step, and the first also halves the ratio."""
_MODEL_SPANS = 4
"""A rate model's shift is taken as linear over so many parts of the life, or twice as many at each
refinement."""
_INTEREST, _YIELD = range(2)


class _Change(NamedTuple):
    """What a shift adds to the premium, and the most of that which is not in proportion to it."""

    premium: Priced
    bend: Array


class UnderShifts:
    """An option on `asset`, with the copies of it on shifted curves that have been needed."""

    def __init__(self, option: OneAssetOption, asset: int) -> None:
        self._option, self._asset = option, asset
        self._copies: dict[tuple[float, int, int, float], OneAssetOption] = {}

    def _times(self, state: MarketState, refinements: int) -> Array:
        """Return the times from now on between which every curve is taken as linear."""
        now, maturity = state.time, self._option.terms.maturity
        if now and state.market.moving_curves:
            bends = np.linspace(now, maturity, _MODEL_SPANS * 2 ** max(refinements, 0) + 1).tolist()
        else:
            bends = [now + time for time in state.market.shift_times[:-1]]
        inner = (t for t in (*self._option.terms.rates.times, *bends) if now < t < maturity - 1e-9)
        return np.array([now, *sorted(set(inner)), maturity])

    def _shifts(self, state: MarketState, times: Array, lanes: int) -> CurveShifts:
        shifts = np.zeros((2, len(times), lanes))
        if (logs := state.rate_shift(state.market.currency, times)) is not None:
            shifts -= logs
        if (carries := state.carry_shift(self._asset, times)) is not None:
            shifts[_YIELD] -= carries
        return CurveShifts(times, shifts[_INTEREST], shifts[_YIELD])

    def _on_each_curve(
        self, shifts: CurveShifts, spots: Array, volatilities: Array, precision: Precision
    ) -> Priced:
        option, now = self._option, float(shifts.times[0])
        if now or precision.refinements > 0 or not option.has_boundary:
            terms, refinements = option.terms, option.grid_refinements(precision.refinements)
            return on_grids.in_each_market(terms, now, spots, volatilities, shifts, refinements)
        found = Priced.zeros(len(spots))
        firsts, places = on_grids.distinct_markets(0 * volatilities, shifts)
        for place, first in enumerate(firsts.tolist()):
            curves, lanes = shifts.take(slice(first, first + 1)), np.flatnonzero(places == place)
            shifted = option.shifted(curves) if np.any(curves[1:]) else option
            found.put(lanes, shifted.held(now, spots[lanes], volatilities[lanes], precision))
        return found

    def _shape(self, state: MarketState, times: Array, which: int) -> Array:
        """Return the integral of a unit shift in the interest rate or in the yield."""
        market, waits = state.market, times - state.time
        foreign = which == _YIELD and market.is_currency(self._asset)
        curve = market.curve_of(self._asset if foreign else market.currency)
        if state.time and curve in market.moving_curves:
            return market.rate_model(curve).loading(0.0, waits)
        return waits

    def _moved(self, state: MarketState, times: Array, which: int, size: float) -> OneAssetOption:
        """Return the option with its interest rate or its yield shifted by so much."""
        if (key := (state.time, len(times), which, size)) not in self._copies:
            integrals = np.zeros((2, len(times), 1))
            integrals[which, :, 0] = size * self._shape(state, times, which)
            self._copies[key] = self._option.shifted(CurveShifts(times, *integrals))
        return self._copies[key]

    def _european(self, state: MarketState, volatilities: Array) -> Array:
        terms = self._option.terms
        years = terms.maturity - state.time
        forwards = state.forwards(self._asset, [terms.maturity])
        forwards = forwards * np.exp(terms.quanto_drift * volatilities * years)
        payoff = np.array([[terms.strike, terms.sign, 1.0, 0.0]])
        deviations = volatilities[np.newaxis] * math.sqrt(years)
        return np.asarray(state.discount(terms.maturity) * black(forwards, deviations, payoff)[0])

    def _change(
        self,
        state: MarketState,
        shifts: CurveShifts,
        which: int,
        unshifted: Priced,
        volatilities: Array,
        precision: Precision,
    ) -> _Change:
        """Return what the shifts in the interest rate or in the yield add to the premium."""
        times, integrals = shifts.times, shifts[1 + which]
        shape = self._shape(state, times, which)
        sizes = integrals[-1] / shape[-1]
        twists = np.abs(np.diff(integrals, axis=0) / np.diff(shape)[:, np.newaxis] - sizes).max(
            axis=0
        )
        if state.time and state.market.moving_curves:
            twists += np.abs(sizes) * _unfollowed_share(times, shape)
        refinements = max(precision.refinements, 0)
        least, ratio = _LEAST_STEP / 2**refinements, _STEP_RATIO / (2 if refinements else 1)
        reach = np.maximum((np.abs(sizes) + twists) / least, 1.0)
        powers = np.ceil(np.log(reach) / math.log(ratio))
        spots = flat(state.spot(self._asset, state.time), sizes.shape)
        found = _Change(Priced.zeros(len(sizes)), np.zeros(len(sizes)))
        for power in np.unique(powers).tolist():
            lanes, step = np.flatnonzero(powers == power), least * ratio**power
            down, up = (
                _premium(
                    self._moved(state, times, which, size),
                    state.time,
                    spots[lanes],
                    volatilities[lanes],
                    precision,
                )
                for size in (-step, step)
            )
            middle = Priced(*(flat(each, sizes.shape)[lanes] for each in unshifted))
            change = _parabola(down, middle, up, sizes[lanes] / step, twists[lanes] / step)
            found.premium.put(lanes, change.premium)
            found.bend[lanes] = change.bend
        return found

    def held(self, state: MarketState, volatilities: Array, precision: Precision) -> Priced:
        """Return what the option's `held` does, on each lane's own curves."""
        now, spots = state.time, state.spot(self._asset, state.time)
        lanes = max(len(spots), len(volatilities), state.curve_lanes)
        spots, volatilities = flat(spots, (lanes,)), flat(volatilities, (lanes,))
        shifts = self._shifts(state, self._times(state, precision.refinements), lanes)
        moving = [which for which in (_INTEREST, _YIELD) if shifts[1 + which].any()]
        if not moving:
            return self._option.held(now, spots, volatilities, precision)
        few = not now and len(on_grids.distinct_markets(volatilities, shifts)[0]) <= FEW_MARKETS
        if few or precision.in_each_scenario:
            return self._on_each_curve(shifts, spots, volatilities, precision)
        unshifted = _premium(self._option, now, spots, volatilities, precision)
        found = unshifted.plus(Priced(self._european(state, volatilities)))
        changes = [
            self._change(state, shifts, which, unshifted, volatilities, precision)
            for which in moving
        ]
        for change in changes:
            found = found.plus(change.premium)
        if len(changes) > 1:
            # What the two shifts do together is left out. Convexity limits it by their own bends.
            together = 2 * np.sqrt(changes[0].bend * changes[1].bend)
            found = found.plus(Priced(np.zeros(1), together))
        return found


def _premium(
    option: OneAssetOption, now: float, spots: Array, volatilities: Array, precision: Precision
) -> Priced:
    """Return what the option is worth over the European."""
    found = option.held(now, spots, volatilities, precision)
    european = on_grids.european(option.terms, now, spots, volatilities)
    return found._replace(values=found.values - european)


def _unfollowed_share(times: Array, shape: Array) -> float:
    """Return about how far a curved shift's integral strays from its chords, over its whole.

    That is an eighth of a span times the change in the slope from one span to the next.
    """
    spans = np.diff(times)
    bends = np.abs(np.diff(np.diff(shape) / spans)) / (spans[1:] + spans[:-1]) * 2
    return float(bends.max(initial=0.0) * spans.max() ** 2 / 8 / shape[-1])


def _parabola(down: Priced, middle: Priced, up: Priced, share: Array, twist: Array) -> _Change:
    """Return the change from the `middle` premium at so large a share of the step to the others.

    A straight line to the nearer one would differ by about the most that the parabola is off. The
    part of a shift that has another shape, its `twist`, may do as much as the steeper side does.
    """
    change = up.times(share * (share + 1) / 2).plus(down.times(share * (share - 1) / 2))
    change = change.plus(middle.times(-(share**2)))
    rise, fall = up.values - middle.values, middle.values - down.values
    bend = np.abs(share * (rise - fall)) / 2
    twisted = twist * np.maximum(np.abs(rise), np.abs(fall))
    bounds = change.bounds + (1 - np.abs(share)) * bend + twisted
    return _Change(change._replace(bounds=bounds), bend)
