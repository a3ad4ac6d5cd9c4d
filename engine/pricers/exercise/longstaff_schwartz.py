"""Longstaff and Schwartz's rule: the cash that paths in the money go on to earn, regressed on
their state.

The basis is a polynomial in a few bounded coordinates, however many assets there are: the payoff,
how near other assets are to setting a `max` or `min`, and the index's variance and yield. Training
paths start from scattered states, so that the rule holds in scenarios far from today's market, and
their cash is taken net of a hedge, which leaves its conditional mean as it is.
"""

import math

import numpy as np

from engine.core.arrays import Array, Mask
from engine.core.kernels.random import Stream
from engine.core.rounds import batches
from engine.pricers.exercise.hedge import Hedge
from engine.pricers.exercise.least_squares import BATCH, fit, monomials, squashed
from engine.pricers.exercise.stopping_problem import StoppingProblem

_DEGREES = {1: 7, 2: 5, 3: 5, 4: 4, 5: 3}
"""By the number of coordinates."""
_LEAST_PATHS = 24
"""For each coefficient."""


def _scattered(problem: StoppingProblem, count: int, seed: int) -> Array:
    """States around today's, some of them moved towards the strike, and a few far off."""
    stream, size = Stream(seed, "training starts"), problem.size
    deviation = np.minimum(np.sqrt(problem.variances * problem.times[-1]), 1.0)
    towards, far = stream.uniforms(2, count)
    logs = deviation * (0.3 * stream.normals(count) + 0.2 * stream.normals(size, count))
    logs += math.log(problem.strike_ratio) * np.clip(3 * towards - 1.5, 0, 1)
    logs += 0.3 * (far < 0.1) * stream.normals(count)
    states = problem.start(count)
    states[:size] *= np.exp(logs)
    variances = states[size:] + 0.1 * problem.variances[problem.stochastic]
    states[size:] = variances * np.exp(0.7 * stream.normals(len(variances), count))
    return states


class LongstaffSchwartz:
    def __init__(self, problem: StoppingProblem, count: int, seed: int) -> None:
        self._problem, self.hedge = problem, Hedge(problem)
        yields = [problem.market.assets[asset].dividend_yield for asset in problem.assets]
        self._yields = (np.array(yields) - np.mean(yields)) / (np.ptp(yields) or 1.0)
        self._variance_matters = bool(
            problem.stochastic or (problem.size > 1 and problem.summed) or np.ptp(problem.variances)
        )
        self._coefficients: dict[int, Array] = {}
        self._scales = [problem.spread(time) for time in problem.times]
        """Of the payoff on each date."""
        self.seconds = 1e-9 * (15 + 6 * problem.rows + len(self._basis(0, problem.today)))

        starts = _scattered(problem, count, seed)
        paths = problem.training_paths(count, seed, starts)
        values = problem.discounts[-1] * problem.paid(paths[-1])
        for date in reversed(range(problem.last)):
            self.hedge.learn(date + 1, paths[date], paths[date + 1], values)
            self._learn(date, paths[date], values)
        self.hedge.learn(0, starts, paths[0], values)

    def _basis(self, date: int, states: Array) -> Array:
        problem = self._problem
        paid = problem.paid(states)
        coordinates = [(paid - self._scales[date]) / (paid + self._scales[date])]
        if problem.summed:
            amounts = problem.weights * states[: problem.size]
            shares = amounts / np.maximum(np.abs(amounts).sum(axis=0), 1e-300)
        else:
            nearness = problem.nearness(states, problem.times[date])
            crowd, close = nearness.sum(axis=0), (nearness * nearness * nearness).sum(axis=0)
            coordinates += [1 - 2 / crowd, 1 - 2 / close]
            shares = nearness / crowd
        if self._variance_matters:
            variances = problem.variances.repeat(len(paid), axis=1)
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

    def _learn(self, date: int, states: Array, values: Array) -> None:
        """Fit the gain from holding on, and put the payoff in `values` where there is none."""
        paid, discount = self._problem.paid(states), self._problem.discounts[date]
        lanes = np.flatnonzero(paid)
        states, paid = states[:, lanes], paid[lanes]
        terms = len(lanes) // _LEAST_PATHS
        if not terms:
            return
        self._scales[date] = max(self._scales[date], float(np.median(paid)))
        gains = (values[lanes] / discount - paid) / (paid + self._scales[date])
        self._coefficients[date] = fit(
            lambda part: self._basis(date, states[:, part])[:terms], gains
        )
        for part in batches(len(lanes), BATCH):
            stopped = self.stops(date, states[:, part], paid[part])
            values[lanes[part][stopped]] = discount * paid[part][stopped]

    def stops(self, date: int, states: Array, paid: Array) -> Mask:
        if date not in self._coefficients:
            return np.zeros(len(paid), dtype=np.bool_)
        coefficients = self._coefficients[date]
        return coefficients @ self._basis(date, states)[: len(coefficients)] <= 0
