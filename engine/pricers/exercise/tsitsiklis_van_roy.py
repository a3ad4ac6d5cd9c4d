"""Tsitsiklis and Van Roy's rule: each date's value, regressed on the state of the date before.

The basis is that of Dickmann and Schweizer, section 4: the monomials up to second order in the
state, and the payoff from exercise now.
"""

from typing import Any

import numpy as np

from engine.core.arrays import Array, Mask
from engine.core.rounds import batches
from engine.pricers.exercise.least_squares import BATCH, fit, monomials
from engine.pricers.exercise.stopping_problem import StoppingProblem

_MOST_CROSSED = 12  # Heuristic: with more state variables, their cross products are left out.


class TsitsiklisVanRoy:
    """The `Rule` from approximate value iteration on `count` paths from today."""

    def __init__(
        self, problem: StoppingProblem, count: int, seed: int, learned: Any = None
    ) -> None:
        self._units = np.where(problem.today > 0, problem.today, 1.0)
        self.cost_seconds = 1e-9 * (8 + len(self._basis(problem.today, np.zeros(1))))
        self._coefficients: dict[int, Array] = learned or {}
        self.learned = self._coefficients
        if learned:
            return
        paths = problem.training_paths(count, seed)
        values = problem.payoff(paths[-1])
        for date in reversed(range(problem.last)):
            values *= problem.discounts[date + 1] / problem.discounts[date]
            self._regress(date, paths[date], problem.payoff(paths[date]), values)

    def _basis(self, states: Array, payoff: Array) -> Array:
        moves = states / self._units - 1
        if len(moves) <= _MOST_CROSSED:
            return np.vstack([monomials(moves, 2), payoff])
        return np.vstack([monomials(moves, 1), moves * moves, payoff])

    def _regress(self, date: int, states: Array, payoff: Array, values: Array) -> None:
        """Take `values` from the next date back to this one, in place."""
        self._coefficients[date] = fit(lambda at: self._basis(states[:, at], payoff[at]), values)
        for at in batches(len(payoff), BATCH):
            values[at] = np.maximum(payoff[at], self._continuation(date, states[:, at], payoff[at]))

    def _continuation(self, date: int, states: Array, payoff: Array) -> Array:
        return self._coefficients[date] @ self._basis(states, payoff)

    def stops(self, date: int, states: Array, payoff: Array) -> Mask:
        return payoff >= self._continuation(date, states, payoff)
