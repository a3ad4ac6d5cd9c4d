"""Broadie and Glasserman's stochastic mesh, with a control variate.

The value of holding on is the mean of the next date's values over all training paths, each
weighted by the density of a step to it over the mesh's average density there. The control is the
next date's payoff, whose conditional mean is a European price over one step. That is integrated
on Sobol points, more of them for a larger mesh, as in Dickmann and Schweizer, section 4.3.
"""

import math
from typing import Any

import numpy as np

from engine.core.arrays import Array, Mask
from engine.core.codec import record
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import exp_of, log_of
from engine.core.kernels.sobol import Sobol, power_of_two
from engine.core.rounds import batches
from engine.pricers.exercise.stopping_problem import StoppingProblem

_SIDES = {"sum": 0.0, "max": 1.0, "min": -1.0}
# The rest are heuristic choices.
_PAIRS, _LEAST_BATCH, _CONTROL_BATCH = 2**15, 4, 256  # Batch sizes that stay in the cache.
_LEAST_POINTS, _MOST_POINTS = 64, 2048  # Sobol points for the control's mean.
_PRIOR_DEVIATIONS, _MOST_SLOPE = 0.1, 1.5  # The control's slope is shrunk towards 1, and capped.


@kernel
def _european(states: Array, growth: Array, terms: tuple[float, float, float], out: Array) -> None:
    """Fill `out` with the mean payoff over `growth`: shape (points, assets), weights included."""
    side, sign, strike = terms
    level = np.empty(len(out))
    out[:] = 0.0
    for point in range(len(growth)):
        level[:] = -np.inf if side else 0.0
        for asset in range(len(states)):
            price, factor = states[asset], growth[point, asset]
            if side:
                for i in range(len(out)):
                    level[i] = max(level[i], side * factor * price[i])
            else:
                for i in range(len(out)):
                    level[i] += factor * price[i]
        turned = sign * (side or 1.0)
        for i in range(len(out)):
            out[i] += max(turned * level[i] - sign * strike, 0.0)
    out /= len(growth)


def _points(count: int) -> int:
    return min(max(power_of_two(count), _LEAST_POINTS), _MOST_POINTS)


def mesh_cost_seconds(problem: StoppingProblem, count: int) -> float:
    """Return the cost of one decision by a mesh of `count` paths."""
    return 1e-9 * (60 + count * (2.2 + 0.05 * problem.size) + 0.2 * _points(count) * problem.size)


@record
class MeshLayer:
    """The nodes on one date, as the date before sees them."""

    whitening: Array
    """The matrix that takes log prices to units in which a step is a standard normal."""
    nodes: Array
    """Shape (assets + 1, nodes): so transformed, and then the fixed part of a log weight."""
    columns: Array
    """Shape (nodes, 5): 1, value, control, value times control, control squared."""
    growth: Array


class Mesh:
    """The `Rule` from a mesh of `count` paths. It needs a step's density, so GBM assets only."""

    def __init__(
        self, problem: StoppingProblem, count: int, seed: int, learned: Any = None
    ) -> None:
        self._problem, self.cost_seconds = problem, mesh_cost_seconds(problem, count)
        self._layers: dict[int, MeshLayer] = learned or {}
        self.learned = self._layers
        if learned:
            return
        normals = Sobol(problem.size, (seed, "mesh control")).normals(0, _points(count))
        normals = problem.mix(normals[:, : _points(count)])
        paths = problem.training_paths(count, seed)
        values = problem.payoff(paths[-1])
        for date in reversed(range(problem.last)):
            self._layers[date] = self._layer(date, paths, values, normals)
            if date:
                continuation = self._continuation(date, paths[date])
                values = np.maximum(problem.payoff(paths[date]), continuation)

    def _logs(self, states: Array) -> Array:
        return log_of(states / self._problem.today)

    def _layer(self, date: int, paths: Array, values: Array, normals: Array) -> MeshLayer:
        problem = self._problem
        deviations = np.sqrt(problem.variances * problem.gaps[date + 1])
        variances, axes = np.linalg.eigh(deviations * problem.correlation * deviations.T)
        # Paths do not differ in a direction with no variance, so it is left out of the density.
        moving = variances > 1e-12 * max(variances[-1], 1e-12)
        whitening = (axes * np.where(moving, np.abs(variances), np.inf) ** -0.5).T
        drift = problem.log_growth(date + 1, np.zeros((problem.size, 1)))
        parents = whitening @ self._logs(paths[date])
        nodes = whitening @ (self._logs(paths[date + 1]) - drift)
        fixed, starts = -(nodes * nodes).sum(axis=0) / 2, -(parents * parents).sum(axis=0) / 2
        for part in batches(len(values), max(_PAIRS // len(values), _LEAST_BATCH)):
            exponents = nodes[:, part].T @ parents + starts + fixed[part, np.newaxis]
            fixed[part] -= log_of(exp_of(exponents).sum(axis=1))
        control = problem.payoff(paths[date + 1])
        columns = [np.ones(len(values)), values, control, values * control, control * control]
        growth = exp_of(problem.log_growth(date + 1, normals))
        growth *= np.exp(problem.carries[date + 1]) / growth.mean(axis=1, keepdims=True)
        weighted = np.ascontiguousarray((problem.weights * growth).T)
        return MeshLayer(whitening, np.vstack([nodes, fixed]), np.array(columns).T, weighted)

    def _continuation(self, date: int, states: Array) -> Array:
        """Return the value of holding on in each state, in money of that date."""
        problem, layer, lanes = self._problem, self._layers[date], states.shape[1]
        places = np.vstack([layer.whitening @ self._logs(states), np.ones(lanes)]).T
        sums, european = np.empty((lanes, 5)), np.empty(lanes)
        for part in batches(lanes, max(_PAIRS // len(layer.columns), _LEAST_BATCH)):
            exponents = places[part] @ layer.nodes
            exponents -= exponents.max(axis=1, keepdims=True)
            sums[part] = exp_of(exponents) @ layer.columns
        right = problem.right
        terms = (_SIDES[right.underlying.combination], right.sign, float(right.strike))
        for part in batches(lanes, _CONTROL_BATCH):
            _european(states[:, part].copy(), layer.growth, terms, european[part])
        value, control, product, square = sums[:, 1:].T / sums[:, 0]
        # Where few nodes carry the weight, they cannot fix the slope without a prior.
        root_years = math.sqrt(problem.gaps[date + 1])
        prior = (_PRIOR_DEVIATIONS * problem.normal_volatility * root_years) ** 2
        slope = (product - value * control + prior) / (np.abs(square - control**2) + prior)
        held: Array = value - np.clip(slope, 0.0, _MOST_SLOPE) * (control - european)
        return held * (problem.discounts[date + 1] / problem.discounts[date])

    def stops(self, date: int, states: Array, payoff: Array) -> Mask:
        return payoff >= self._continuation(date, states)
