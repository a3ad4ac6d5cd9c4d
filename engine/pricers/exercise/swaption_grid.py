"""A Bermudan swaption under Hull-White, by backward induction from one exercise date to the next.

Values are in bonds that pay at the swap's end, under whose measure the model's state is a Gaussian
martingale. On each date the value is piecewise linear in that state, with one more knot where
exercise begins, so its mean is a sum of Bachelier calls. Nodes are lowered by a twelfth of their
second differences, which takes out the leading error of linear interpolation.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import exp, exp_of, flat, normal_cdf
from engine.core.rounds import batches
from engine.instruments.rates.claims import SwapRight
from engine.market.market import Market
from engine.market.state import MarketState, Today
from engine.pricers.priced import Priced

_USUAL, _FINE = ((193, 7.5), (97, 6.5)), ((321, 7.5), (161, 6.5))
"""The nodes, and the deviations that they cover each way: for the value, and for its error. Today's
curve is solved only once, so it has the fine pair."""
_ERROR_SHARE, _LEAST_ERROR = 1 / 2, {_USUAL: 4e-6, _FINE: 3e-7}
"""The error is this share of the two grids' gap, and this share of the swap's largest typical move.
Over 150 random swaptions, a grid four times as fine always stayed within that."""
_MOST_REFINEMENTS, _LANES = 2, 2**10
_REACH = 7.5  # So many deviations from its strike, a call is worth what it would pay.
_Grid = tuple[int, float]


@kernel
def _fill_calls(starts: Array, strikes: Array, deviation: float, out: Array) -> None:
    """Fill `out` with Bachelier's call from each start at each of the increasing strikes."""
    for row, start in enumerate(starts):
        first = np.searchsorted(strikes, start - _REACH * deviation)
        last = np.searchsorted(strikes, start + _REACH * deviation)
        for i in range(len(strikes)):
            out[row, i] = max(start - strikes[i], 0.0)
        near, calls = strikes[first:last], out[row, first:last]
        for i in range(len(near)):
            calls[i] = (start - near[i]) * normal_cdf((start - near[i]) * (1 / deviation))
        for i in range(len(near)):
            distance = (start - near[i]) * (1 / deviation)
            calls[i] += deviation / math.sqrt(2 * math.pi) * exp(-distance * distance / 2)


@kernel
def _take_off_tents(starts: Array, tents: Array, deviation: float, out: Array) -> None:
    """Subtract each tent's mean, which is a butterfly of calls, from its curve's column of
    `out`."""
    rows, near = np.empty(len(starts), np.intp), np.empty(len(starts))
    total, distance = np.empty(len(starts)), np.empty(len(starts))
    for tent in range(tents.shape[1]):
        curve, left, peak, right, height = tents[:, tent]
        count = 0
        for row in range(len(starts)):
            rows[count], near[count], total[count] = row, starts[row], 0.0
            count += left - _REACH * deviation < starts[row] < right + _REACH * deviation
        rising, falling = height / (peak - left), height / (right - peak)
        for strike, amount in ((left, rising), (peak, -rising - falling), (right, falling)):
            for i in range(count):
                distance[i] = min(max((near[i] - strike) * (1 / deviation), -40.0), 40.0)
            for i in range(count):
                total[i] += amount * (near[i] - strike) * normal_cdf(distance[i])
            for i in range(count):
                total[i] += (
                    amount * deviation / math.sqrt(2 * math.pi) * exp(-(distance[i] ** 2) / 2)
                )
        for i in range(count):
            out[rows[i], int(curve)] -= total[i]


class _Layer(NamedTuple):
    """The value on one date: through `values` (nodes, curves), less a tent at each crossing.

    A tent is the triangle by which a straight line overshoots the kink where exercise begins.
    """

    nodes: Array
    variance: float
    values: Array
    tents: Array
    """A row each of: the curve, the tent's left end, its peak's place, its right end, its
    height."""

    def mean(self, starts: Array, variance: float) -> Array:
        """Return the mean from these states, which have that variance: (starts, curves)."""
        nodes, values, starts = self.nodes, self.values, flat(starts)
        deviation = max(math.sqrt(self.variance - variance), 1e-100)
        slopes, calls = (
            np.diff(values, axis=0) / (nodes[1] - nodes[0]),
            np.empty((len(starts), len(nodes) - 2)),
        )
        _fill_calls(starts, nodes[1:-1], deviation, calls)
        found = values[0] + np.outer(starts - nodes[0], slopes[0]) + calls @ np.diff(slopes, axis=0)
        _take_off_tents(starts, self.tents, deviation, found)
        return np.asarray(found)


def _lowered(values: Array) -> Array:
    bends = np.diff(values, 2, axis=0)
    return np.asarray(values - np.concatenate([bends[:1], bends, bends[-1:]]) / 12)


def _layer(nodes: Array, variance: float, held: Array, entered: Array) -> _Layer:
    held, entered = np.broadcast_arrays(_lowered(held), _lowered(entered))
    gains = entered - held
    cells, curves = np.nonzero(np.sign(gains[:-1]) * np.sign(gains[1:]) < 0)
    before, after = np.abs(gains[cells, curves]), np.abs(gains[cells + 1, curves])
    share, left, right = (
        np.clip(before / (before + after), 1e-6, 1 - 1e-6),
        nodes[cells],
        nodes[cells + 1],
    )
    tents = np.array([curves, left, left + share * (right - left), right, share * after])
    return _Layer(nodes, variance, np.maximum(held, entered), tents)


def _layers(
    claim: SwapRight, state: MarketState, origin: float, grid: _Grid, extra_variance: float = 0.0
) -> dict[float, _Layer]:
    """Return the layer of each exercise date after `origin`, from the curves that hold then.

    The nodes are states over the volatility, which may then differ from one curve to the next.
    `extra_variance` is what a scenario's trading days have added to that of calendar time.
    """
    curve, (count, reach), end = claim.assets[0], grid, claim.end
    model = state.market.rate_model(curve)
    volatility = state.fitted.implied_volatility(curve, np.full(1, model.volatility))
    layers, later = dict[float, _Layer](), None
    for time, swap in zip(claim.exercises[::-1], claim.swaps[::-1], strict=True):
        if time <= origin:
            break
        variance = float(model.unit_variance(origin, time))
        nodes = np.linspace(-reach, reach, count) * variance**0.5
        logs = state.log_bonds(curve, origin, np.append(swap.times, end))
        amounts = swap.amounts[0][:, np.newaxis] * exp_of(logs[:-1] - logs[-1])
        loadings = model.loading(time, end) - model.loading(time, swap.times)
        moves = np.multiply.outer(loadings, volatility)
        convexity = moves * (variance + extra_variance) / 2
        growth = exp_of(moves * (nodes[:, np.newaxis, np.newaxis] - convexity))
        entered = (
            growth[:, :, 0] @ amounts if len(volatility) == 1 else (growth * amounts).sum(axis=1)
        )
        held = later.mean(nodes, variance) if later else np.zeros((count, 1))
        later = layers[time] = _layer(nodes, variance, held, entered)
    return layers


def _on_todays_curve(
    market: Market, claim: SwapRight, grid: _Grid, extra_variance: float
) -> dict[float, _Layer]:
    return _layers(claim, Today(market), 0.0, grid, extra_variance)


def _extra_variance(state: MarketState, curve: int, time: float) -> float:
    """Return the state's variance up to `time` less that of calendar time, at a volatility of 1."""
    by_calendar = state.rate_variance(curve, state.fitted.time, time)
    extra = (state.state_variance(curve, time) - by_calendar)[0]
    return float(extra) / state.market.rate_model(curve).variance_today


def grid_density(refinements: int) -> float:
    """Return the factor on a grid's nodes."""
    return float(2 ** min(refinements, _MOST_REFINEMENTS))


def holding_value(claim: SwapRight, state: MarketState, time: float, refinements: int) -> Priced:
    """Return the value then of the exercise dates after that time."""
    curve, market, fitted = claim.assets[0], state.market, state.fitted
    model, origin = market.rate_model(curve), min(time, fitted.time)
    following, variance = (
        next(t for t in claim.exercises if t > time),
        float(model.unit_variance(origin, time)),
    )
    starts, extra_variance = np.zeros(1), 0.0
    if variance and model.volatility:
        extra_variance = _extra_variance(state, curve, time)
        loading = model.loading(market.horizon.years, claim.end)
        drift = loading * (variance + extra_variance) * model.volatility
        starts = state.short_rate(curve, time) / model.volatility + drift
    values, grids = [], _USUAL if origin or fitted.shocked else _FINE
    density = grid_density(refinements)
    for count, reach in grids:
        grid = round((count - 1) * density) + 1, reach
        if grids is _USUAL:
            layer = _layers(claim, state, origin, grid, extra_variance)[following]
        else:
            layer = market.once(_on_todays_curve, claim, grid, extra_variance)[following]
        parts = (
            layer.mean(starts[part], variance).ravel() for part in batches(len(starts), _LANES)
        )
        values.append(np.concatenate([*parts]))
    bond = np.exp(state.log_bonds(curve, time, np.array([claim.end]))[0])
    times = np.array([each for each in claim.exercises if each > time])
    loadings = model.loading(0.0, claim.end) - model.loading(0.0, times)
    move = model.volatility * (loadings * np.sqrt(model.unit_variance(origin, times))).max()
    changes = _ERROR_SHARE * (values[0] - values[1])
    # A finer grid cuts the least error as its square, and a coarser one adds its fourth power.
    scatter = np.abs(changes) + _LEAST_ERROR[grids] * move / density ** (2 if density > 1 else 4)
    return Priced(np.maximum(values[0], 0.0), changes=changes, scatter=scatter).times(bond)
