"""Tsitsiklis and Van Roy's rule: each date's value, regressed on the state of the date before.

The basis is that of Dickmann and Schweizer, section 4: the monomials up to second order in the
state, and the payoff from exercise now.
"""

import numpy as np

from engine.core.arrays import Array, Mask
from engine.core.rounds import batches
from engine.pricers.exercise.least_squares import BATCH, fit, monomials
from engine.pricers.exercise.stopping_problem import StoppingProblem

_MOST_CROSSED = 12
"""State variables beyond which the products of different ones are left out."""


class TsitsiklisVanRoy:
    def __init__(self, problem: StoppingProblem, count: int, seed: int) -> None:
        self._units = np.where(problem.today > 0, problem.today, 1.0)
        self.seconds = 1e-9 * (8 + len(self._basis(problem.today, np.zeros(1))))
        self._coefficients: dict[int, Array] = {}
        paths = problem.training_paths(count, seed)
        values = problem.paid(paths[-1])
        for date in reversed(range(problem.last)):
            values *= problem.discounts[date + 1] / problem.discounts[date]
            self._learn(date, paths[date], problem.paid(paths[date]), values)

    def _basis(self, states: Array, paid: Array) -> Array:
        moves = states / self._units - 1
        if len(moves) <= _MOST_CROSSED:
            return np.vstack([monomials(moves, 2), paid])
        return np.vstack([monomials(moves, 1), moves * moves, paid])

    def _learn(self, date: int, states: Array, paid: Array, values: Array) -> None:
        """Takes `values` from the next date back to this one, in place."""
        self._coefficients[date] = fit(
            lambda part: self._basis(states[:, part], paid[part]), values
        )
        for part in batches(len(paid), BATCH):
            values[part] = np.maximum(paid[part], self._held(date, states[:, part], paid[part]))

    def _held(self, date: int, states: Array, paid: Array) -> Array:
        return self._coefficients[date] @ self._basis(states, paid)

    def stops(self, date: int, states: Array, paid: Array) -> Mask:
        return paid >= self._held(date, states, paid)
