"""An American or Bermudan put with a strike of 1, on grids that are doubled until two agree.

`grid_scheme` takes the time steps. This module places them and the nodes, and keeps the last two
grids, whose difference measures the error.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.compile import kernel
from engine.market.clock import JUST_BEFORE
from engine.pricers.exercise.grid_scheme import LANES_AT_ONCE, Markets, Steps, roll_back

# These are heuristic. `benchmarks.exercise_prices` checks the prices and the bounds that result.
_SPACING, _STEPS = 0.12, 5  # The coarsest grid: in deviations, and for a life with no kink.
_WIDEST_ZONE, _DRIFT_WIDTHS, _MOST_SCALE = 0.5, 4, 4.0  # Limits on how nodes thin out.
_MARGIN_DEVIATIONS, _MOST_MARGIN, _LOWEST_ZONE = 5.5, 30.0, -20.0  # The extent in log forward.
_SHORT_WAIT = 1 / 16  # Nodes crowd about today's price if a kink is within this share of the life.
_KINKED_DRIFT, _KINKED_FACTOR = 16, 4  # Past a drift of so many deviations, errors are scaled up.
_SCATTER_STRIDE, _LEAST_SCATTER = 4, 1e-9  # The coarsest grid's cells that share one `scatter`.
_MOST_WORK, _MOST_REFINED_WORK = 1e6, 4e6
"""Nodes times steps, past which a grid is not doubled again: that would take tenths of a second."""


class Put(NamedTuple):
    """A put with a strike of 1. Times are from now, in order, and before the maturity."""

    markets: Markets
    continuous: bool
    """Whether it may be exercised at any time, or only on `dates` and at maturity."""
    dates: tuple[float, ...]
    """The first lane's exercise region is found for each."""
    kinks: tuple[float, ...]
    """Those of the dates on which exercise leaves a kink in the value."""
    kept: tuple[float, ...]
    """The times at which its values are wanted."""
    targets: Array
    """In each lane, the forward at which the error matters most, or NaN if none does."""

    @property
    def years(self) -> float:
        return float(self.markets.knots[-1])


class Grid(NamedTuple):
    """One solution. Exercise on a date that is a `kept` time is left to the caller."""

    forwards: Array
    values: Array
    """Undiscounted, with shape (kept times, forwards, lanes)."""
    regions: Array
    """For each date, the least and the greatest forward at which to exercise."""


class Solution(NamedTuple):
    """A grid, and the one that has every other node of it and half its steps."""

    fine: Grid
    coarse: Grid
    scatter: Array
    """The largest gap between the two from just below each of some evenly spaced nodes upward."""


@kernel
def _march(zones: Array, end: float) -> Array:
    """Return log forwards from 0 to `end`, densest in each zone (low, high, width)."""
    points, at = [0.0], 0.0
    while abs(at) < abs(end):
        scale = _MOST_SCALE
        for zone in range(len(zones)):
            distance = max(zones[zone, 0] - at, at - zones[zone, 1], 0.0)
            scale = min(scale, math.hypot(distance, zones[zone, 2]))
        at += math.copysign(_SPACING * scale, end)
        points.append(at)
    return np.array(points)


@kernel
def _with_midpoints(logs: Array) -> Array:
    """Return the nodes and one more in each cell, placed by a cubic for smooth spacing."""
    out = np.empty(2 * len(logs) - 1)
    out[::2] = logs
    for i in range(len(logs) - 1):
        out[2 * i + 1] = (logs[i] + logs[i + 1]) / 2
        if 0 < i < len(logs) - 2:
            out[2 * i + 1] += (logs[i] + logs[i + 1] - logs[i - 1] - logs[i + 2]) / 16
    return out


@kernel
def _coarsest_nodes(markets: Markets, targets: Array, wait: float) -> Array:
    """Return log forwards that are dense at the strike, and wherever the boundary will pass.

    They are dense at the target too, if the `wait` for the first kink is short.
    """
    years = markets.knots[-1]
    deviations = np.maximum(np.sqrt(markets.variances * years), 1e-7)
    lane = np.argmin(np.where(np.isnan(targets), np.inf, deviations))
    interest, yields = markets.interest[-1, lane], markets.yields[-1, lane]
    starts = [0.0]
    if interest * yields > 0 and abs(interest) < abs(yields):
        starts.append(max(math.log(interest / yields), _LOWEST_ZONE))
    if len(markets.drops):
        net = math.log(max(1 - markets.drops[:, 1].sum(), 0.1)) * (-1 if markets.is_call else 1)
        starts.extend([net / 2, net])
    drift, width, widest = interest - yields, min(deviations[lane], _WIDEST_ZONE), deviations.max()
    swept = max(width, abs(drift) / _DRIFT_WIDTHS)
    zones = [(at + min(drift, 0.0), at + max(drift, 0.0), swept) for at in starts]
    zones.append((0.0, 0.0, width))
    margin = min(widest * (_MARGIN_DEVIATIONS + widest / 2), _MOST_MARGIN) + swept
    low, high = min(starts) + min(drift, 0.0) - margin, max(starts) + max(drift, 0.0) + margin
    if wait < _SHORT_WAIT * years:
        today = math.log(targets[lane])
        zones.append((today, today, max(2 * width * math.sqrt(wait / years), 1e-7)))
    every = np.array(zones)
    return np.concatenate((_march(every, low)[:0:-1], _march(every, high)))


@kernel
def _has_two_ends(markets: Markets) -> bool:
    """Return whether the region of continuous exercise may stop short of a price of zero."""
    falling_rate = (markets.interest[1:] < markets.interest[:-1]).any()
    falling_yield = (markets.yields[1:] < markets.yields[:-1]).any()
    return bool(falling_rate or (len(markets.drops) > 0 and (markets.is_call or falling_yield)))


@kernel
def _times(stops: Array, kinked: Array, doublings: int) -> tuple[Array, Indices]:
    """Return the times from the maturity back, and the place among them of each of the `stops`.

    The `stops` run from the maturity back to now. Steps are even in the root of the time since the
    last kink.
    """
    times, places = [stops[0]], np.zeros(len(stops), np.intp)
    last_kink, density = 0, 0.0
    for stop in range(1, len(stops)):
        if kinked[stop - 1]:
            last_kink, next_kink = stop - 1, stop
            while next_kink < len(stops) - 1 and not kinked[next_kink]:
                next_kink += 1
            span = stops[last_kink] - stops[next_kink]
            count = math.ceil(_STEPS * math.sqrt(span / stops[0]) - 1e-9) * 2**doublings
            density = count / math.sqrt(span)
        first = math.sqrt(stops[last_kink] - stops[stop - 1])
        last = math.sqrt(stops[last_kink] - stops[stop])
        count = max(math.ceil(density * (last - first) - 1e-9), 2**doublings // 2, 1)
        if stops[stop - 1] - stops[stop] < 2 * JUST_BEFORE:
            count = 1
        roots = np.linspace(first, last, count + 1)[1:-1]
        times.extend(list(stops[last_kink] - roots**2))
        times.append(stops[stop])
        places[stop] = len(times) - 1
    return np.array(times), places


@kernel
def _scatter(fine: Array, coarse: Array, stride: int, markets: Markets) -> Array:
    """Return `Solution.scatter`, for every so many coarse nodes."""
    # With too little volatility to smooth the kinks, the error no longer falls regularly.
    drifts = (markets.interest[-1] - markets.yields[-1]) ** 2 / markets.knots[-1]
    factors = np.where(drifts > _KINKED_DRIFT**2 * markets.variances, _KINKED_FACTOR, 1.0)
    times, nodes, lanes = coarse.shape
    out = np.empty((times, (nodes - 1) // stride + 1, lanes))
    for time in range(times):
        largest = np.zeros(lanes)
        for i in range(nodes - 1, -1, -1):
            for lane in range(lanes):
                gap = abs(fine[time, 2 * i, lane] - coarse[time, i, lane])
                largest[lane] = max(largest[lane], gap)
            if i % stride == 0:
                for place in range(i // stride, min(i // stride + 2, out.shape[1])):
                    out[time, place] = largest * factors + _LEAST_SCATTER
    return out


class _Solver:
    """Solves one put on grids of any fineness, each of which has the nodes of the one before."""

    def __init__(self, put: Put) -> None:
        self._put, markets = put, put.markets
        wait = next((time for time in put.kinks if time > 0), put.years)
        self._logs = [_coarsest_nodes(markets, put.targets, wait)]
        self._stops = np.array(sorted({put.years, *put.dates, *put.kept, 0.0}, reverse=True))
        places = {time: place for place, time in enumerate(self._stops.tolist())}
        self._dates = np.array([places[time] for time in put.dates], np.intp)
        self._kept = np.array([places[time] for time in put.kept], np.intp)
        self._kinked = np.zeros(len(places))
        self._kinked[[0, *(places[time] for time in put.kinks)]] = 1.0
        self._two_ended = put.continuous and _has_two_ends(markets)
        self.work = 0
        """The nodes times the steps of the last grid, for each `LANES_AT_ONCE` of its lanes."""

    def grid(self, doublings: int) -> Grid:
        while len(self._logs) <= doublings:
            self._logs.append(_with_midpoints(self._logs[-1]))
        forwards = np.exp(self._logs[doublings])
        times, places = _times(self._stops, self._kinked, doublings)
        exercisable = np.zeros(len(times), np.bool_)
        exercisable[places[self._dates]] = True
        steps = Steps(times, exercisable, places[self._kept], self._put.continuous, self._two_ended)
        values, regions = roll_back(self._put.markets, steps, forwards)
        self.work = len(times) * len(forwards) * math.ceil(values.shape[-1] / LANES_AT_ONCE)
        return Grid(forwards, values, regions[places[self._dates]])

    def doubled(self, coarse: Grid, doublings: int) -> Solution:
        """Return the solution whose fine grid has so many doublings, given the grid before it."""
        fine = self.grid(doublings)
        stride = _SCATTER_STRIDE * 2 ** (doublings - 1)
        return Solution(
            fine, coarse, _scatter(fine.values, coarse.values, stride, self._put.markets)
        )


@kernel
def _largest_error(markets: Markets, targets: Array, forwards: Array, scatter: Array) -> float:
    """Return the largest discounted `scatter` at any lane's target."""
    largest = 0.0
    for lane in np.flatnonzero(~np.isnan(targets)):
        place = np.searchsorted(forwards, targets[lane]) * len(scatter) // (len(forwards) + 1)
        largest = max(largest, scatter[place, lane] * math.exp(-markets.interest[-1, lane]))
    return largest


def _meets(put: Put, solution: Solution, tolerance: float) -> bool:
    forwards, scatter = solution.fine.forwards, solution.scatter[0]
    return _largest_error(put.markets, put.targets, forwards, scatter) <= tolerance


def solve(put: Put, tolerance: float, refinements: int) -> Solution:
    """Return the first grid that meets the tolerance, doubled so many more times.

    With refinements of -1, it is the coarsest that shows its own error.
    """
    solver = _Solver(put)
    doublings = 1 if refinements < 0 else 2
    solution = solver.doubled(solver.grid(doublings - 1), doublings)
    while refinements >= 0 and solver.work < _MOST_WORK and not _meets(put, solution, tolerance):
        doublings += 1
        solution = solver.doubled(solution.fine, doublings)
    for _ in range(refinements):
        if solver.work < _MOST_REFINED_WORK:
            doublings += 1
            solution = solver.doubled(solution.fine, doublings)
    return solution
