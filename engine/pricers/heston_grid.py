"""An option on one Heston asset, by finite differences in its price and its variance.

It serves Americans, Bermudans and continuous knock-outs. Grids that are twice as fine each time are
extrapolated in pairs, and the change from one pair to the next bounds the error. One solution gives
the values today and at the horizon, in every state, and the exercise regions on the way.
"""

import math
import threading
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels import splines
from engine.core.kernels.elementary import flat, log_of
from engine.instruments.claim import BarrierWindow
from engine.market.clock import JUST_BEFORE, snap
from engine.market.market import Market
from engine.market.models.heston import Heston
from engine.market.shifted_markets import on_each_curve
from engine.market.state import MarketState
from engine.pricers import heston_scheme as scheme
from engine.pricers.priced import Priced

# These sizes are heuristic. The tests hold the bounds that result against QuantLib.
_SPOT_CELLS, _VARIANCE_CELLS, _STEPS = 32, 8, 8  # Of the coarsest grid.
_LEAST_DOUBLINGS, _USUAL_DOUBLINGS, _MOST_DOUBLINGS, _NODE_SECONDS = 2, 3, 4, 2.2e-8
_MOST_SECONDS = 0.6  # No refinement makes a solution that costs more.
_TOLERANCE = 1e-5  # On the error near today's state, over the spot.
_ROUGH = 1e-3  # The last doubling is only for an error that is also over this share of the value.
_REACH, _LEAST_REACH, _MOST_REACH = 6.0, 0.7, 12.0  # In deviations, and its limits in log price.
_DENSE_SHARE, _LEAST_VOLATILITY, _MAP_POINTS = 0.5, 0.02, 4000
_BEYOND_ERROR = 0.4  # An option gains at most this times the spot for a unit of deviation.


class Terms(NamedTuple):
    """A call or a put that dies at any `barrier`, and may be exercised early."""

    asset: int
    sign: float
    strike: float
    maturity: float
    barrier: BarrierWindow | None = None
    exercises: tuple[float, ...] = ()
    continuous: bool = False
    looks: tuple[float, ...] = ()
    """The dates, up to the horizon, whose exercise regions are wanted."""


@record
class HestonSolution:
    tables: dict[float, Array]
    """By time, the spline coefficients of the value, of its last change and of that one's size."""
    regions: tuple[Array, Array]
    """By the last grid and by the one before, the least and greatest price to exercise at. Each
    has shape (looks, variance nodes, 2)."""
    doublings: int


def has_heston_grid(market: Market, asset: int) -> bool:
    """Return whether a grid can serve: it has no term for a quanto, or for moving curves."""
    is_heston = isinstance(market.assets[asset].model, Heston)
    return is_heston and not (market.scenarios_move_curves or market.quanto_drift(asset))


def _refined(values: Array) -> Array:
    """Return a grid's values, by spline, at the nodes of one twice as fine."""
    for axis in (-2, -1):
        count = values.shape[axis]
        matrix = splines.resampling(count, 2 * count - 1) @ splines.interpolation(count)
        values = splines.along(matrix, values, axis)
    return values


class HestonGrid:
    """A `Learner`. Prices here are net of the cash dividends up to the maturity."""

    def __init__(self, market: Market, terms: Terms) -> None:
        model, years = market.assets[terms.asset].model, terms.maturity
        assert isinstance(model, Heston)
        self._market, self._terms, self._model = market, terms, model
        self._spot = market.assets[terms.asset].spot - market.escrow(terms.asset, 0, years)
        self._usual = max(
            math.sqrt(max(model.v0, model.total_variance(years) / years)), _LEAST_VOLATILITY
        )
        self._highest = max(model.volatility_range(years, _REACH)[1], 3 * self._usual)
        deviation, strike = self._usual * math.sqrt(years), max(terms.strike, 1e-3 * self._spot)
        reach = _REACH * deviation * math.sqrt(self._highest / self._usual) + abs(
            market.carry(terms.asset, 0, years)
        )
        reach, self._width = min(max(reach, _LEAST_REACH), _MOST_REACH), _DENSE_SHARE * deviation
        self._centres = [math.log(strike), math.log(self._spot)]
        self._ends = [min(self._centres) - reach, max(self._centres) + reach]
        if terms.barrier and self._ends[0] < math.log(terms.barrier.level) < self._ends[1]:
            self._centres[1] = self._ends[terms.barrier.up] = math.log(terms.barrier.level)
        self._times = market.valuation_times(years)
        self._doublings, self._lock = _MOST_DOUBLINGS, threading.Lock()
        self._solution: HestonSolution | None = None
        self._refined: dict[int, HestonSolution] = {}

    def _spot_coordinates(self, logs: Array) -> Array:
        """Return places from 0 to 1, in which the nodes are even: they crowd about two centres."""
        places = np.arcsinh(
            np.subtract.outer(self._centres, np.append(logs, self._ends)) / self._width
        ).sum(axis=0)
        return np.asarray((places[:-2] - places[-2]) / (places[-1] - places[-2]))

    def _volatility_coordinates(self, volatilities: Array) -> Array:
        return np.asarray(
            np.arcsinh(volatilities / self._usual) / math.asinh(self._highest / self._usual)
        )

    def volatilities(self, count: int) -> Array:
        reach = math.asinh(self._highest / self._usual)
        return np.asarray(self._usual * np.sinh(np.arange(count) * (reach / (count - 1))))

    def _spots(self, count: int) -> Array:
        logs = np.linspace(self._ends[0], self._ends[1], _MAP_POINTS)
        for _ in range(2):  # The second pass makes a narrow crowd of nodes smooth too.
            logs = np.interp(np.linspace(0, 1, _MAP_POINTS), self._spot_coordinates(logs), logs)
        return np.exp(np.interp(np.linspace(0, 1, count), self._spot_coordinates(logs), logs))

    def _operators(self, variances: Array, spots: Array) -> scheme.Operators:
        model, barrier = self._model, self._terms.barrier
        (slope, bend), (rising, spreading) = map(scheme.differences, (spots, variances))
        edge = -1 if barrier and barrier.up else 0
        if barrier and math.isclose(spots[edge], barrier.level):
            slope[:, edge] = 0.0
        whole = (
            model.kappa * (model.theta - variances) * rising
            + model.xi**2 * variances * spreading / 2
        )
        return scheme.Operators(
            spots * slope, spots**2 * bend / 2, model.rho * model.xi * variances * rising, whole
        )

    def _steps(self, density: int) -> tuple[Array, Array]:
        """Return the times, from the maturity back, and the steps between them."""
        terms, market, years = self._terms, self._market, self._terms.maturity
        paid = [time for time, _ in market.dividends(terms.asset, JUST_BEFORE, years)]
        kinks = {*terms.exercises, *(snap(time - JUST_BEFORE) for time in paid if terms.continuous)}
        kinks = {time for time in kinks if time < years}
        bends = (time for time in (*market.knots(terms.asset), *paid) if time < years)
        times, damped, last_kink = [years], [], years
        for later, earlier in pairwise(sorted({years, *kinks, *self._times, *bends}, reverse=True)):
            # Steps are even in the root of the time since the last kink.
            roots = np.sqrt([last_kink - later, last_kink - earlier])
            count = density * max(math.ceil(_STEPS * (roots[1] - roots[0]) / math.sqrt(years)), 1)
            times += [*(last_kink - np.linspace(roots[0], roots[1], count + 1)[1:-1] ** 2), earlier]
            damped += [later == last_kink and step < 2 and count > 2 for step in range(count)]
            last_kink = earlier if earlier in kinks else last_kink
        steps = np.full((len(damped), scheme.LOOK + 1), -1.0)  # The scheme names the columns.
        for step, (later, earlier), is_damped in zip(steps, pairwise(times), damped, strict=True):
            span, escrow = max(later - earlier, 1e-15), market.escrow(terms.asset, earlier, years)
            rates = (
                -market.discount.log_factor(earlier, later),
                market.carry(terms.asset, earlier, later),
            )
            # A dividend joins the payoff only at the end of the step that passes it.
            escrow = (
                escrow
                if earlier in kinks or not paid
                else market.escrow(terms.asset, min(earlier + JUST_BEFORE, years), years)
            )
            step[:-1] = (
                span,
                *np.divide(rates, span),
                terms.strike - escrow,
                is_damped,
                earlier in kinks,
            )
        return np.array(times), steps

    def _solve_once(self, density: int) -> tuple[Array, Array]:
        """Return the values at each of the times, and the regions."""
        terms, (times, steps) = self._terms, self._steps(density)
        variances, spots = (
            self.volatilities(_VARIANCE_CELLS * density + 1) ** 2,
            self._spots(_SPOT_CELLS * density + 1),
        )
        # Averaging the payoff over a cell keeps the error regular wherever the strike falls.
        half, excess = np.gradient(spots) / 2, terms.sign * (spots - terms.strike)
        payoff = np.where(
            np.abs(excess) < half, (excess + half) ** 2 / (4 * half), np.maximum(excess, 0)
        )
        if terms.barrier and math.isclose(spots[-terms.barrier.up], terms.barrier.level):
            payoff[-terms.barrier.up] = 0.0
        nearest = np.abs(times[1:, np.newaxis] - terms.looks).argmin(axis=0)
        looked_at, owners = np.unique(nearest, return_inverse=True)
        steps[looked_at, scheme.LOOK] = np.arange(len(looked_at))
        values, regions = (
            np.tile(payoff, (len(variances), 1)),
            np.zeros((len(looked_at), len(variances), 2)),
        )
        operators, found, done = self._operators(variances, spots), list[Array](), 0
        for stop in (int(np.flatnonzero(times == time)[0]) for time in self._times[::-1]):
            exercise = float(terms.sign), terms.continuous
            scheme.roll_back(
                operators, (variances, spots), exercise, steps[done:stop], values, regions
            )
            found, done = [values.copy(), *found], stop
        return np.array(found), regions[owners]

    def _solve(self, least: int, most: int) -> HestonSolution:
        """Return the first solution, with so many doublings, whose error today is small."""
        (values, regions), best = self._solve_once(2 ** (least - 2)), np.zeros(0)
        today = np.array([self._spot]), np.array([math.sqrt(self._model.v0)])
        for doubling in range(least - 1, most + 1):
            coarse, coarse_regions, before = values, regions, best
            values, regions = self._solve_once(2**doubling)
            # The tables keep every other node, which is as fine as the extrapolation is.
            best = values[:, ::2, ::2] + (values[:, ::2, ::2] - coarse) / 3
            if doubling < least:
                continue
            changes = best - _refined(before)
            nearby = maximum_filter(np.abs(changes), (1, 3, 5), mode="nearest")
            scatter = np.pad(nearby, ((0, 0), (1, 1), (1, 1)), mode="edge")
            tables = np.stack([splines.through(best, 2), splines.through(changes, 2), scatter], 1)
            value, _, error = self._lookup(tables[0], *today)[:, 0]
            if error <= max(
                _TOLERANCE * self._spot, _ROUGH * value * (doubling >= _USUAL_DOUBLINGS)
            ):
                break
        by_time = dict(zip(self._times, tables, strict=True))
        return HestonSolution(by_time, (regions, coarse_regions), doubling)

    def _seconds(self, doublings: int) -> float:
        steps = _STEPS + len(self._terms.exercises) + 1
        return _NODE_SECONDS * _SPOT_CELLS * _VARIANCE_CELLS * steps * 8.0**doublings + 5e-3

    def _refined_doublings(self, doublings: int, refinements: int) -> int:
        """Return so many more doublings, or as many as one block has the time for."""
        wanted = doublings + max(refinements, 0)
        while wanted > doublings and self._seconds(wanted) > _MOST_SECONDS:
            wanted -= 1
        return wanted

    def can_refine(self, refinements: int) -> bool:
        """Return whether that refinement may give a finer grid than the one before it."""
        steps = max(refinements, 1)
        return self._refined_doublings(_LEAST_DOUBLINGS, steps) == _LEAST_DOUBLINGS + steps

    def refining_seconds(self, refinements: int) -> float:
        """Return the most that it costs to solve again with these refinements."""
        if refinements <= 0:
            return 0.0
        return self._seconds(self._refined_doublings(_LEAST_DOUBLINGS, refinements + 1))

    def solution(self, refinements: int) -> HestonSolution:
        first = self.learn()
        if (doublings := self._refined_doublings(first.doublings, refinements)) == first.doublings:
            return first
        with self._lock:
            if doublings not in self._refined:
                self._refined[doublings] = self._solve(doublings, doublings)
        return self._refined[doublings]

    @property
    def learning_seconds(self) -> float:
        return self._seconds(min(self._doublings, _USUAL_DOUBLINGS))

    def hurry(self, seconds: float) -> None:
        if self._doublings != _LEAST_DOUBLINGS:
            slow = self.learning_seconds > seconds
            self._doublings = _LEAST_DOUBLINGS if slow else _USUAL_DOUBLINGS

    def learn(self) -> HestonSolution:
        with self._lock:
            self._solution = self._solution or self._solve(_LEAST_DOUBLINGS, self._doublings)
        return self._solution

    def adopt(self, learned: Any) -> None:
        self._solution = learned

    def _lookup(self, table: Array, spots: Array, volatilities: Array) -> Array:
        points = np.array(
            [self._volatility_coordinates(volatilities), self._spot_coordinates(log_of(spots))]
        )
        found, sizes = np.zeros((len(table), len(spots))), np.array(table.shape[1:])
        for layer, out in enumerate(found):
            splines.add_lookups(
                table.reshape(-1), sizes, np.array([layer]), points, np.ones(len(out)), 0.0, out
            )
        return found

    def _on_shifted_curves(self, state: MarketState, refinements: int) -> Priced:
        """Return the values today, from a grid for each of the state's curves."""
        asset = self._terms.asset
        sizes = state.spot(asset, 0.0).size, state.pricing_variance(asset).size, state.curve_lanes
        found = Priced.zeros(max(sizes))
        for lanes, shifted in on_each_curve(state, asset, max(sizes)):
            grid = self
            if shifted.market is not state.market:
                grid = HestonGrid(shifted.market, self._terms._replace(looks=()))
                grid._doublings = self._doublings
            found.put(lanes, grid.values(shifted, refinements))
        return found

    def values(self, state: MarketState, refinements: int) -> Priced:
        """Return the values today or at the horizon."""
        if "rate" in state.shocked:
            return self._on_shifted_curves(state, refinements)
        terms, now = self._terms, state.time
        state.require(now, "volatility_scale", "volatility_shift")
        net = state.spot(terms.asset, now) - self._market.escrow(terms.asset, now, terms.maturity)
        volatilities = np.sqrt(state.pricing_variance(terms.asset))
        shape = np.broadcast_shapes(net.shape, volatilities.shape)
        spots, volatilities = flat(net, shape), flat(volatilities, shape)
        inside = np.clip(spots, *np.exp(self._ends))
        table = self.solution(refinements).tables[now]
        values, changes, scatter = self._lookup(table, inside, volatilities)
        # Beyond the grid the option moves as its payoff does, or as fast as any option can.
        beyond = np.diff(
            np.maximum(terms.sign * (np.array([inside, spots]) - terms.strike), 0), axis=0
        )[0]
        deviation = np.maximum(volatilities - self._highest, 0) * math.sqrt(terms.maturity - now)
        bounds = np.abs(beyond) + _BEYOND_ERROR * deviation * spots
        return Priced(values + beyond, bounds, changes, scatter)
