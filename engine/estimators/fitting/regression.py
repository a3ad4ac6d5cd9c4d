"""Regression (Broadie, Du and Moallemi): fit the loss on a basis, then draw fresh scenarios.

The default basis is a cubic spline for each group, in one of two designs. `scattered` is the
paper's: one inner path for each training scenario, and least squares (equation 5). On a `grid`
the training scenarios are the spline's nodes and all share their inner paths, so that the noise
is smooth, and a path is simulated once for all of them.

The paper's global bases are in `bases`. A spline fit then runs beside them, to give the bounds.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import ClassVar

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels import splines
from engine.core.kernels.elementary import flat
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES, Sobol, power_of_two
from engine.core.rounds import Payload, Rounds
from engine.estimators.fitting import bases
from engine.estimators.fitting.fitter import (
    ELEMENTS,
    FITTERS,
    Fitter,
    Training,
    interpolation_error,
    layered,
    spread_out,
    stretched,
)
from engine.estimators.problem import NestedProblem
from engine.schema.methods import Regression
from engine.valuation.group_sampler import GroupSampler
from engine.valuation.groups import Group, Nodes
from engine.valuation.revaluation import replicate_means
from engine.valuation.tables import capped, resolving_nodes

_SPACING = 0.55
_FIRST_PATHS = 64
_LEAST_PATHS = 16
_MOST_GRID_NODES = {1: 513, 2: 2500, 3: 4000}
_MOST_SCATTERED_NODES = 125
_SPLINE_SHARE = 0.25
"""Of the budget, for the splines that check a global basis."""


def resolvable(group: Group) -> bool:
    """Whether a grid may have as many nodes as the group's shape calls for."""
    return math.prod(resolving_nodes(group, _SPACING)) <= _MOST_GRID_NODES[group.dimensions]


def _grid_sums(
    sampler: GroupSampler, nodes: Sequence[int], key: Key, start: int, count: int
) -> Payload:
    group, sequence = sampler.group, Sobol(sampler.dimension, key)
    states = Nodes(group, [points[..., np.newaxis] for points in group.grid(nodes)])
    each = math.prod(nodes) + sampler.dimension * (nodes[1] if sampler.approximate else 1)
    size = power_of_two(2 * ELEMENTS / (REPLICATES * each))
    sums = np.zeros((1 + sampler.approximate, *nodes, REPLICATES))
    weight = np.zeros(REPLICATES)
    for first in range(start, start + count, size):
        normals = sequence.normals(first, min(size, start + count - first))
        weights = stretched(normals).reshape(REPLICATES, -1)
        weight += weights.sum(axis=1)
        layers = sampler.values(states, normals, Stream(*key, "levels", first))
        for total, values in zip(sums, layers, strict=True):
            total += np.vecdot(values.reshape(*values.shape[:-1], *weights.shape), weights)
    return {"values": sums, "weight": weight}


def _normal_equations(
    sampler: GroupSampler, nodes: Sequence[int], key: Key, start: int, count: int
) -> Payload:
    group, terms = sampler.group, math.prod(n + 2 for n in nodes)
    sequence = Sobol(group.dimensions + sampler.dimension, key)
    size = power_of_two(8 * ELEMENTS / (REPLICATES * (terms + sampler.dimension)))
    gram = np.zeros((REPLICATES, terms, terms))
    moments = np.zeros((REPLICATES, terms, 1 + sampler.approximate))
    for first in range(start, start + count, size):
        normals = sequence.normals(first, min(size, start + count - first))
        points = spread_out(group, normals[: group.dimensions])
        layers = sampler.values(
            Nodes(group, list(points)), normals[group.dimensions :], Stream(*key, "levels", first)
        )
        values = np.column_stack([flat(layer, (normals.shape[1],)) for layer in layers])
        basis = splines.design(nodes, points).reshape(REPLICATES, -1, terms)
        gram += basis.mT @ basis
        moments += basis.mT @ values.reshape(REPLICATES, -1, len(layers))
    return {"gram": gram, "moments": moments}


def _kronecker(factors: Sequence[Array]) -> Array:
    return reduce(lambda left, right: np.asarray(np.kron(left, right), np.float64), factors)


def _least_squares(nodes: Sequence[int], gram: Array, moments: Array) -> Array:
    """Tables from each replicate's normal equations."""
    sizes = [n + 2 for n in nodes]
    # A slight cost on bending carries the spline straight across cells that have no samples.
    penalty = 1e-10 * np.eye(math.prod(sizes))
    for place in range(len(sizes)):
        parts = [np.diff(np.eye(n), 2 * (axis == place), axis=0) for axis, n in enumerate(sizes)]
        bend = _kronecker(parts)
        penalty += 3e-3 * bend.T @ bend
    total, response = gram.sum(axis=0) + penalty, moments.sum(axis=0)
    fits = np.linalg.solve(total, response)
    without = np.linalg.solve(total - gram, response[:, :1] - moments[:, :, :1])[:, :, 0]
    own = fits[:, 0] + (REPLICATES - 1) * (without.mean(axis=0) - without)
    halving = _kronecker(
        [splines.interpolation(n) @ splines.resampling((n + 1) // 2, n) for n in nodes]
    )
    halved = halving @ np.linalg.solve(halving.T @ total @ halving, halving.T @ response[:, 0])
    rough = fits[:, 0] + (halved - fits[:, 0]) / 3
    return layered(fits[:, 0], rough, fits[:, -1], own).reshape(-1, *sizes)


class Splines(Fitter):
    name: ClassVar[str] = "regression"

    def __init__(self, problem: NestedProblem, groups: Sequence[int], options: Regression) -> None:
        self._options = options
        super().__init__(problem, groups, anchor=options.anchor)
        self._basis = bases.GlobalFit(problem, options) if bases.kind(options) else None

    def _grid_nodes(self, group: Group, spacing: float) -> list[int]:
        nodes = resolving_nodes(group, spacing / 1.5**self.sharpness)
        if len(group.state.assets) == 1 and group.dimensions < 3:
            # Prices share their paths, so nodes cost little, and enough make the bias negligible.
            nodes[0] = 2 * nodes[0] - 1
        return capped(nodes, _MOST_GRID_NODES[group.dimensions])

    def first_samples(self, group: Group) -> float:
        return _FIRST_PATHS * math.prod(self._grid_nodes(group, _SPACING))

    def starved(self) -> bool:
        """Whether the budget is too small for a grid in some group of several dimensions."""
        problem = self.problem
        each = sum(problem.group_sampler(index, 0).inner_samples for index in self.groups)
        samples = problem.goal.inner_samples / (REPLICATES * each)
        groups = (problem.groups[index] for index in self.groups)
        return any(
            g.dimensions > 1 and samples < _LEAST_PATHS * math.prod(self._grid_nodes(g, _SPACING))
            for g in groups
        )

    def design(self, group: Group, samples: float) -> Payload:
        spacing = _SPACING
        if self.problem.goal.spends_budget:
            # With one fit only, the spacing must shrink ahead of the noise.
            spacing *= min(self.first_samples(group) / samples, 1) ** (1 / 7)
        nodes = self._grid_nodes(group, spacing)
        affordable = samples >= _LEAST_PATHS * math.prod(nodes)
        if self._options.design == "grid" or (self._options.design is None and affordable):
            nodes = capped(nodes, samples)
            variances = math.prod(
                n for n, axis in zip(nodes, group.axes, strict=True) if axis.kind == "volatility"
            )
            return {
                "grid": True,
                "nodes": nodes,
                "payoffs": math.prod(nodes),
                "variances": variances,
            }
        knots = 2 * math.ceil(0.6 * (REPLICATES * samples) ** 0.2) + 1
        nodes = [max(nodes[0], knots), *nodes[1:]] if group.dimensions == 1 else nodes
        most = min(REPLICATES * samples / 50, _MOST_SCATTERED_NODES)
        return {"grid": False, "nodes": capped(nodes, most), "payoffs": 1, "variances": 4}

    @staticmethod
    def statistics(
        sampler: GroupSampler, design: Payload, key: Key, start: int, count: int
    ) -> Payload:
        sums = _grid_sums if design["grid"] else _normal_equations
        return sums(sampler, design["nodes"], key, start, count)

    def tables(self, group: Group, training: Training) -> Array:
        if not training.design["grid"]:
            return _least_squares(
                training.design["nodes"], training.sums["gram"], training.sums["moments"]
            )
        values = np.moveaxis(
            replicate_means(training.sums["values"], training.sums["weight"]), -1, 1
        )
        main = values[0].mean(axis=0)
        rough = main + interpolation_error(group, main)
        return splines.through(
            layered(main, rough, values[-1].mean(axis=0), values[0]), group.dimensions
        )

    def fit(self, setup: Payload, allowance: float, *, essential: bool) -> Rounds[Payload | None]:
        if self._basis is None:
            return (yield from super().fit(setup, allowance, essential=essential))
        before = self.inner_samples
        fit = yield from super().fit(setup, allowance * _SPLINE_SHARE, essential=essential)
        if fit is None:
            return None
        left, before = allowance - (self.inner_samples - before), self._basis.inner_samples
        basis = yield from self._basis.fit({**setup, **fit}, left, essential=essential)
        self.inner_samples += self._basis.inner_samples - before
        return None if basis is None else {**fit, "basis": basis}

    def steady_basis(self, deviation: float) -> bool:
        return self._basis is not None and self._basis.steady(deviation)

    def report(self) -> Payload:
        designs = {
            "grid" if training.design["grid"] else "scattered" for training in self.trainings
        }
        found = {
            "basis": "spline",
            "design": designs.pop() if len(designs) == 1 else "mixed",
            "groups": len(self.trainings),
            "basis_functions": sum(math.prod(t.tables.shape[1:]) for t in self.trainings),
        }
        return {**found, **self._basis.report()} if self._basis else found


FITTERS[Splines.name] = Splines
