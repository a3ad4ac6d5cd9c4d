"""A martingale control: the gains of a fitted hedge in the assets and their variances.

Whatever the hedge, its gains up to a stopping time have mean zero. A good one takes most of the
noise out of training, out of a rule's value and out of the inner paths of the dual bound.
"""

import math

import numpy as np

from engine.core.arrays import Array
from engine.core.rounds import batches
from engine.market.models.heston import Heston
from engine.pricers.exercise.least_squares import BATCH, fit, monomials, squashed
from engine.pricers.exercise.stopping_problem import StoppingProblem

# These are heuristic choices.
_DEGREE = 5  # Of the hedge ratio, as a polynomial in the moneyness.
_MOST_RATIO = 50.0  # With no volatility, a fit would blow rounding errors up into a drift.
_LEAST_PATHS = 200  # For each degree. With fewer, the hedge would add more noise than it removed.


class Hedge:
    """Hedge ratios by date. `cost_seconds` is for one path from one date to the next."""

    def __init__(self, problem: StoppingProblem) -> None:
        self._problem = problem
        self.coefficients: dict[int, Array] = {}
        self.cost_seconds = 1e-9 * (15 + (4 if problem.summed else 9) * problem.rows)

    def _parts(self, date: int, before: Array, after: Array) -> tuple[Array, Array]:
        """Return powers of the moneyness before a step, and the mean-zero moves over it."""
        problem, size = self._problem, self._problem.size
        time = problem.times[date - 1] if date else 0.0
        moneyness = (problem.level(before) - problem.right.strike) / problem.deviation(time)
        units = problem.weights
        if not problem.summed:
            softmax = problem.softmax(before, time)
            units = units * softmax / softmax.sum(axis=0)
        moves = [(units * problem.innovations(date, before, after)).sum(axis=0)]
        before, after = problem.net(date - 1, before), problem.net(date, after)
        if problem.stochastic:
            moves.append(np.zeros(before.shape[1]))
        for row, place in enumerate(problem.stochastic, size):
            model = problem.market.assets[problem.assets[place]].model
            if isinstance(model, Heston):
                decay = math.exp(-model.kappa * problem.gaps[date])
                innovation = after[row] - model.theta - (before[row] - model.theta) * decay
                moves[1] += np.abs(units[place]) * before[place] * innovation
        return monomials([squashed(moneyness)], _DEGREE), np.array(moves)

    def gains(self, date: int, before: Array, after: Array) -> Array:
        """Return each lane's gain over the step into `date`, discounted to today."""
        if date not in self.coefficients:
            return np.zeros(before.shape[1])
        powers, moves = self._parts(date, before, after)
        ratios = np.clip(self.coefficients[date] @ powers, -_MOST_RATIO, _MOST_RATIO)
        gains: Array = (ratios * moves).sum(axis=0)
        return gains

    def train(self, date: int, before: Array, after: Array, values: Array) -> None:
        """Fit the step into `date` to the discounted `values` there, and deduct its gains."""
        if not self._problem.gaps[date] or len(values) < _LEAST_PATHS * _DEGREE:
            return
        # Errors grow with the payoff; unweighted, a few far paths would decide the fit.
        payoff = self._problem.payoff(before)
        weights = 1 / (payoff + self._problem.deviation())

        def basis(part: slice) -> Array:
            powers, moves = self._parts(date, before[:, part], after[:, part])
            rows = np.vstack([payoff[part], powers, *(powers * move for move in moves)])
            return rows * weights[part]

        ratios = fit(basis, values * weights)[_DEGREE + 2 :]
        self.coefficients[date] = ratios.reshape(-1, _DEGREE + 1)
        for part in batches(len(values), BATCH):
            values[part] -= self.gains(date, before[:, part], after[:, part])
