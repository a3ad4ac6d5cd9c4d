"""Longstaff and Schwartz's rule: the cash that paths in the money go on to earn, regressed on
their state.

The basis is a polynomial in a few bounded coordinates, however many assets there are: the payoff,
how near other assets are to setting a `max` or `min`, and the index's variance and yield. Training
paths start from scattered states, so that the rule holds in scenarios far from today's market, and
their cash is taken net of a hedge, which leaves its conditional mean as it is.
"""

from typing import Any

import numpy as np

from engine.core.arrays import Array, Mask
from engine.core.rounds import batches
from engine.pricers.exercise.hedge import Hedge
from engine.pricers.exercise.least_squares import BATCH, fit, monomials, squashed
from engine.pricers.exercise.stopping_problem import StoppingProblem

# These are heuristic choices. `benchmarks.exercise_prices` checks the max-call bounds that result.
_DEGREES = {1: 7, 2: 5, 3: 5, 4: 4, 5: 3}  # By the number of coordinates.
_LEAST_PATHS = 24  # In the money, for each coefficient.


class LongstaffSchwartz:
    """The `Rule` from backward induction on `count` paths, and the `hedge` fitted with it."""

    def __init__(
        self, problem: StoppingProblem, count: int, seed: int, learned: Any = None
    ) -> None:
        self._problem, self.hedge = problem, Hedge(problem)
        yields = [-problem.market.carry(asset, 0, 1.0) for asset in problem.assets]
        spread = np.ptp(yields)
        self._yields = (
            (np.array(yields) - np.mean(yields)) / spread if spread else np.zeros(len(yields))
        )
        basket = problem.size > 1 and problem.summed
        self._variance_matters = bool(problem.stochastic or basket or np.ptp(problem.variances))
        self._coefficients: dict[int, Array] = {}
        self._scales = [problem.deviation(time) for time in problem.times]  # Of the payoff.
        self.cost_seconds = 1e-9 * (15 + 6 * problem.rows + len(self._basis(0, problem.today)))

        self.learned = learned or (self._coefficients, self._scales, self.hedge.coefficients)
        self._coefficients, self._scales, self.hedge.coefficients = self.learned
        if learned:
            return
        starts = problem.scattered(count, seed)
        paths = problem.training_paths(count, seed, starts)
        cash_flows = problem.discounts[-1] * problem.payoff(paths[-1])
        for date in reversed(range(problem.last)):
            self.hedge.train(date + 1, paths[date], paths[date + 1], cash_flows)
            self._regress(date, paths[date], cash_flows)
        self.hedge.train(0, starts, paths[0], cash_flows)

    def _basis(self, date: int, states: Array) -> Array:
        problem = self._problem
        payoff = problem.payoff(states)
        coordinates = [(payoff - self._scales[date]) / (payoff + self._scales[date])]
        if problem.summed:
            amounts = problem.weights * states[: problem.size]
            shares = amounts / np.maximum(np.abs(amounts).sum(axis=0), 1e-300)
        else:
            softmax = problem.softmax(states, problem.times[date])
            near, nearest = softmax.sum(axis=0), (softmax * softmax * softmax).sum(axis=0)
            coordinates += [1 - 2 / near, 1 - 2 / nearest]
            shares = softmax / near
        if self._variance_matters:
            variances = problem.variances.repeat(len(payoff), axis=1)
            variances[problem.stochastic] = states[problem.size :]
            if problem.summed:
                moves = shares * np.sqrt(variances)
                variance = np.abs((moves * (problem.correlation @ moves)).sum(axis=0))
            else:
                variance = (shares * variances).sum(axis=0)
            coordinates.append(squashed(np.sqrt(variance / (problem.variances.mean() or 1.0)) - 1))
        if self._yields.any():
            coordinates.append(self._yields @ shares)
        return monomials(coordinates, _DEGREES[len(coordinates)])

    def _regress(self, date: int, states: Array, cash_flows: Array) -> None:
        """Fit the continuation value less the payoff, and update `cash_flows` where paths stop."""
        payoff, discount = self._problem.payoff(states), self._problem.discounts[date]
        lanes = np.flatnonzero(payoff)
        states, payoff = states[:, lanes], payoff[lanes]
        terms = len(lanes) // _LEAST_PATHS
        if not terms:
            return
        self._scales[date] = max(self._scales[date], float(np.median(payoff)))
        gains = (cash_flows[lanes] / discount - payoff) / (payoff + self._scales[date])
        self._coefficients[date] = fit(lambda at: self._basis(date, states[:, at])[:terms], gains)
        for part in batches(len(lanes), BATCH):
            stopped = self.stops(date, states[:, part], payoff[part])
            cash_flows[lanes[part][stopped]] = discount * payoff[part][stopped]

    def stops(self, date: int, states: Array, payoff: Array) -> Mask:
        if date not in self._coefficients:
            return np.zeros(len(payoff), dtype=np.bool_)
        coefficients = self._coefficients[date]
        return coefficients @ self._basis(date, states)[: len(coefficients)] <= 0
