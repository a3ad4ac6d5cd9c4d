"""An American or Bermudan put with a strike of 1, by finite differences.

In terms of the forward F and the undiscounted value U, the equation is U' = (sigma F)^2 U_FF / 2.
It has no drift term, so the scheme is stable down to zero volatility and exact for what is linear
in the price. Steps are TR-BDF2, which damps the kink that each exercise date leaves. Within a step,
exercise is imposed by Brennan and Schwartz's sweep; under a negative rate the exercise region has
two ends, and a sweep from each side is needed. The grid is doubled until two results agree.
Curves and escrowed dividends change only what exercise pays, as a function of time.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import inline, kernel
from engine.core.kernels.elementary import flat
from engine.market.clock import JUST_BEFORE
from engine.pricers.exercise.carry import Rates

_GAMMA = 2 - math.sqrt(2)  # TR-BDF2's split of a step, at which both stages have one matrix.
# The rest are heuristic. `benchmarks.exercise_prices` checks the Americans' prices that result.
_TOLERANCE = 5e-5  # On the change on doubling, about three times the finer grid's error.
_FULL_DEVIATION, _LEAST_SHARE = 0.2, 0.2  # Below this sigma sqrt(T) it shrinks, down to this share.
_LEAST_SPOT = 0.3  # It also shrinks with the spot, down to this one.
_SPACING, _STEPS, _DOUBLINGS = 0.06, 10, 6  # The first grid's resolution, and its most doublings.
_WIDEST_ZONE, _DRIFT_WIDTHS, _MOST_SCALE = 0.5, 4, 4.0  # Limits on how nodes thin out.
_MARGIN_DEVIATIONS, _MOST_MARGIN, _LOWEST_ZONE = 5.5, 30.0, -20.0  # The extent in log forward.
_MOST_CELLS = 1.5  # How far the exercise boundary may be extrapolated.
_KINKED_DRIFT, _KINKED_FACTOR = 16, 4  # Past a drift of so many deviations, errors are scaled up.
_JUMP = 0.9999 * JUST_BEFORE  # A dividend joins the payoff at a step's end, or BDF2 overshoots.
_ERROR_STRIDE = 16  # The nodes that share one error bound.


_SETTLED_DEVIATIONS = 7
"""Once the price has drifted up by so many deviations, the put has been exercised or never is."""
_SETTLED_SHARE = 1e-3  # Its tolerance, over its variance over its drift, which is about its value.


class Put(NamedTuple):
    """A put with a strike of 1."""

    rates: Rates
    volatility: float
    continuous: bool
    """Whether it may be exercised at any time, or only on `dates` and at maturity."""
    dates: tuple[float, ...]
    """From now, in order, before maturity. The exercise region is found for each."""
    drops: tuple[tuple[float, float], ...] = ()
    """The times and the amounts, in strikes, of cash dividends. The spot is net of them."""
    is_call: bool = False
    """Whether it stands for a call, whose strike is the spot here."""

    @property
    def years(self) -> float:
        return self.rates.maturity

    def escrow(self, times: Array) -> Array:
        """Return the value at each time of the dividends after it."""
        total, side = np.zeros(len(times)), -1 if self.is_call else 1
        for time, amount in self.drops:
            carries = np.subtract(*self.rates.at(np.append(times, time)))
            total += (times < time - _JUMP) * amount * np.exp(side * (carries[:-1] - carries[-1]))
        return total


class Table(NamedTuple):
    """A put's value now, by spot. Exercise on a date that is now is left to the caller."""

    spots: Array
    values: Array
    regions: Array
    """For each date, the least and the greatest spot at which to exercise."""
    errors: Array
    """Bounds on the error from every `_ERROR_STRIDE`th spot upward: the change on last doubling."""

    def error(self, spots: Array) -> Array:
        """Return a bound on the error of the value at each spot."""
        places = np.searchsorted(self.spots[_ERROR_STRIDE::_ERROR_STRIDE], spots)
        return self.errors[np.maximum(places - 1, 0)]

    def at(self, spots: Array) -> Array:
        """Return the interpolated values, in the shape of `spots`."""
        out = np.empty(spots.shape)
        _interpolate(self.spots, self.values, flat(spots), out.reshape(-1))
        return out


@kernel
def _interpolate(nodes: Array, values: Array, points: Array, out: Array) -> None:
    """Fill `out` from local cubics between the nodes, a line below them and a constant above."""
    cells = len(nodes) - 1
    slope, bend, twist = np.empty(cells), np.zeros(cells), np.zeros(cells)
    for i in range(cells):
        slope[i] = (values[i + 1] - values[i]) / (nodes[i + 1] - nodes[i])
    for i in range(1, cells - 1):
        bend[i] = (slope[i + 1] - slope[i]) / (nodes[i + 2] - nodes[i])
        before = (slope[i] - slope[i - 1]) / (nodes[i + 1] - nodes[i - 1])
        twist[i] = (bend[i] - before) / (nodes[i + 2] - nodes[i - 1])
    # Bisection for all points at once, so that no point waits on its own last comparison.
    found, span = np.zeros(len(points), np.uint32), cells
    while span > 1:
        half = np.uint32(span // 2)
        for i in range(len(points)):
            found[i] += half * np.uint32(nodes[found[i] + half] <= points[i])
        span -= span // 2
    for i in range(len(points)):
        cell, x = found[i], min(points[i], nodes[cells])
        curve = bend[cell] + twist[cell] * (x - nodes[min(cell + 2, cells)])
        out[i] = values[cell] + (x - nodes[cell]) * (slope[cell] + (x - nodes[cell + 1]) * curve)


@kernel
def _march(zones: Array, end: float, spacing: float) -> Array:
    """Return log forwards from 0 to `end`, densest in each zone (low, high, width)."""
    points, at = [0.0], 0.0
    while abs(at) < abs(end):
        scale = _MOST_SCALE
        for zone in range(len(zones)):
            distance = max(zones[zone, 0] - at, at - zones[zone, 1], 0.0)
            scale = min(scale, math.hypot(distance, zones[zone, 2]))
        at += math.copysign(spacing * scale, end)
        points.append(at)
    return np.array(points)


@kernel
def _sweep(below: Array, above: Array, step: float, known: Array, floor: Array, out: Array) -> None:
    """Fill `out` with Brennan and Schwartz's implicit step, which keeps above `floor`."""
    carried, ratio, value = np.empty(len(out)), 0.0, 0.0
    for i in range(len(out) - 1, -1, -1):
        pivot = 1 / (1 + step * (below[i] + above[i]) - step * above[i] * ratio)
        ratio, value = step * below[i] * pivot, (known[i] + step * above[i] * value) * pivot
        carried[i], out[i] = ratio, value
    for i in range(len(out)):
        value = max(out[i] + carried[i] * value, floor[i])
        out[i] = value


@inline
def _boundary(nodes: Array, premium: Array, inside: int, way: int, power: float) -> float:
    """Return the forward, on side `way` of node `inside`, where `premium ** power` meets 0."""
    near, far = inside + way, inside + 2 * way
    if not 0 <= far < len(nodes):
        return 0.0 if way < 0 else float(nodes[inside])
    small, large = max(premium[near], 0.0) ** power, max(premium[far], 0.0) ** power
    cells = min(small / max(large - small, 1e-300), _MOST_CELLS)
    return float(nodes[near] - cells * (nodes[far] - nodes[near]))


@kernel
def _roll_back(
    terms: tuple[float, bool, bool], payoffs: Array, nodes: Array, taus: Array, regions: Array
) -> Array:
    """Return U now, stepping through times to maturity `taus`, and fill in the NaN `regions`.

    At each stage of each step, exercise pays cash less shares times F: `payoffs` is (steps, 2, 2).
    """
    variance, continuous, two_ended = terms
    size = len(nodes)
    below, above, values = np.zeros(size), np.zeros(size), np.maximum(1 - nodes, 0.0)
    for i in range(1, size - 1):
        spread = variance * nodes[i] * nodes[i] / (nodes[i + 1] - nodes[i - 1])
        below[i], above[i] = spread / (nodes[i] - nodes[i - 1]), spread / (nodes[i + 1] - nodes[i])
    known, payoff, floor = np.empty(size), np.empty(size), np.full(size, -np.inf)
    stage, mirrored = np.empty(size), np.empty(size)
    for k in range(1, len(taus)):
        years = taus[k] - taus[k - 1]
        step = _GAMMA / 2 * years
        for second in range(2):
            cash, shares = payoffs[k - 1, second]
            for i in range(size):
                payoff[i] = cash - shares * nodes[i]
            if second:
                for i in range(size):
                    known[i] = (stage[i] - (1 - _GAMMA) ** 2 * values[i]) / (_GAMMA * (2 - _GAMMA))
            else:
                known[0], known[-1] = values[0], values[-1]
                for i in range(1, size - 1):
                    pull = below[i] * (values[i - 1] - values[i])
                    known[i] = values[i] + step * (pull + above[i] * (values[i + 1] - values[i]))
            out, least = values if second else stage, payoff if continuous else floor
            _sweep(below, above, step, known, least, out)
            if continuous and two_ended:
                down, up = above[::-1].copy(), below[::-1].copy()
                _sweep(down, up, step, known[::-1].copy(), least[::-1].copy(), mirrored)
                for i in range(size):
                    out[i] = max(out[i], mirrored[size - 1 - i])
        if math.isnan(regions[k, 0]):
            first, last = size, -1
            for i in range(size):
                if payoff[i] > 0 and payoff[i] >= values[i]:
                    first, last = min(first, i), i
            regions[k, 0], regions[k, 1] = 1.0, -1.0
            if last >= 0:
                power = 0.5 if continuous else 1.0  # Smooth pasting makes the premium quadratic.
                premium = values - payoff
                regions[k, 0] = _boundary(nodes, premium, first, -1, power)
                highest = _boundary(nodes, premium, last, 1, power)
                regions[k, 1] = min(highest, cash / shares) if shares > 0 else np.inf
            if k < len(taus) - 1:
                for i in range(size):
                    values[i] = max(values[i], payoff[i])
    return values


def _forwards(put: Put, density: int) -> Array:
    """Return nodes that are dense at the strike, and wherever the exercise boundary will pass."""
    deviation = max(put.volatility * math.sqrt(put.years), 1e-7)
    interest, yields, starts = put.rates.interest[-1], put.rates.yields[-1], [0.0]
    drift = interest - yields
    if interest * yields > 0 and abs(interest) < abs(yields):
        starts.append(max(math.log(interest / yields), _LOWEST_ZONE))
    if put.drops:
        net = math.log(max(1 - sum(amount for _, amount in put.drops), 0.1))
        starts += [side * net * (-1 if put.is_call else 1) for side in (0.5, 1.0)]
    width = min(deviation, _WIDEST_ZONE)
    swept = max(width, abs(drift) / _DRIFT_WIDTHS)
    boundaries = [(at + min(drift, 0), at + max(drift, 0), swept) for at in starts]
    zones = np.array([(0.0, 0.0, width), *boundaries])
    margin = min(deviation * (_MARGIN_DEVIATIONS + deviation / 2), _MOST_MARGIN) + swept
    down = _march(zones, zones[:, 0].min() - margin, _SPACING / density)
    up = _march(zones, zones[:, 1].max() + margin, _SPACING / density)
    forwards: Array = np.exp(np.concatenate([down[:0:-1], up]))
    return forwards


def _times_to_maturity(put: Put, density: int) -> tuple[Array, Array]:
    """Return the steps' ends in years, closest after a kink, and the place of each date."""
    stops = put.years - np.array([put.years, *put.dates[::-1], *(0.0,) * (0.0 not in put.dates)])
    smooth = put.continuous and not put.drops
    if smooth:
        counts = np.ceil(_STEPS * density * np.diff(np.sqrt(stops / put.years)))
    else:
        counts = density * np.ceil(_STEPS / 2 * np.sqrt(np.diff(stops) / put.years))
    places = np.concatenate([[0.0], np.cumsum(np.maximum(counts, 1))])
    steps = np.arange(places[-1] + 1)
    if smooth:
        taus = np.interp(steps, places, np.sqrt(stops)) ** 2
    else:
        whole = np.arange(len(stops))
        part, interval = np.modf(np.interp(steps, places, whole))
        taus = np.interp(interval + part**2, whole, stops)
    return taus, places[len(put.dates) : 0 : -1]


def _solve_once(put: Put, density: int) -> Table:
    forwards = _forwards(put, density)
    taus, places = _times_to_maturity(put, density)
    regions, rows = np.zeros((len(taus), 2)), places.astype(np.intp)
    regions[rows] = np.nan
    stages = np.column_stack([taus[:-1] + _GAMMA * np.diff(taus), taus[1:]]).ravel()
    ends, times = put.rates.at(put.years), put.years - stages
    accruals = np.exp(np.column_stack(ends) - np.column_stack(put.rates.at(times)))
    payoffs = accruals.copy()
    payoffs[:, int(put.is_call)] *= 1 - put.escrow(times)
    least = np.min([*put.rates.forwards()], axis=0)
    two_ended = bool(least[0] < 0 or (put.drops and (put.is_call or least[1] < 0)))
    terms = (float(put.volatility) ** 2, put.continuous, two_ended)
    values = _roll_back(terms, payoffs.reshape(-1, 2, 2), forwards, taus, regions)
    cash, shares = accruals[2 * rows - 1].T
    spots, regions = (
        forwards * np.exp(ends[1] - ends[0]),
        regions[rows] * (shares / cash)[:, np.newaxis],
    )
    return Table(spots, values * np.exp(-ends[0]), regions, np.zeros(0))


def _settled(put: Put) -> Table | None:
    """Return the table of an American whose price drifts away so fast that its life is short.

    A grid for its whole life could not resolve the little that it is worth near the strike.
    """
    least = min(rate - dividend_yield for rate, dividend_yield in put.rates.forwards())
    drift = least - put.volatility**2 / 2
    if not put.continuous or put.drops or drift <= 0 or min(put.rates.forwards())[0] <= 0:
        return None
    life = max((_SETTLED_DEVIATIONS * put.volatility / drift) ** 2, 1e-9)
    if 2 * life > put.years:
        return None
    times = np.array([*(time for time in put.rates.times if time < life), life])
    short = Put(Rates.of_arrays(times, *put.rates.at(times)), put.volatility, True, (0.0,))
    tolerance = min(_SETTLED_SHARE * put.volatility**2 / drift, _LEAST_SHARE * _TOLERANCE)
    table = _converged(short, tolerance, _DOUBLINGS + 1)
    return table._replace(regions=table.regions.repeat(len(put.dates), axis=0))


@lru_cache(maxsize=2**14)  # Options that differ only in their strikes share a table.
def solve(put: Put, slack: float = 1.0) -> Table:
    """Return its table. An option with little time value is held to a tolerance in proportion."""
    share = put.volatility * math.sqrt(put.years) / _FULL_DEVIATION
    return _settled(put) or _converged(put, slack * _TOLERANCE * min(max(share, _LEAST_SHARE), 1.0))


def _converged(put: Put, tolerance: float, doublings: int = _DOUBLINGS) -> Table:
    """Return the first table that agrees with one half as dense, or else the densest."""
    table = _solve_once(put, 1)
    for doubling in range(1, doublings + 1):
        coarse, table = table, _solve_once(put, 2**doubling)
        change = np.abs(table.at(coarse.spots) - coarse.values)
        sizes = np.maximum(np.clip(coarse.spots, _LEAST_SPOT, 1.0), coarse.values)
        if (change <= tolerance * sizes).all():
            break
    # With too little volatility to smooth the kinks, the error no longer falls regularly.
    drift = abs(put.rates.interest[-1] - put.rates.yields[-1]) / math.sqrt(put.years)
    factor = _KINKED_FACTOR if drift > _KINKED_DRIFT * put.volatility else 1
    above = np.maximum.accumulate(change[::-1])[::-1] * factor + 1e-9
    errors = np.interp(table.spots[::_ERROR_STRIDE], coarse.spots, above)
    return table._replace(errors=np.append(errors, errors[-1]))
