"""Regression (Broadie, Du and Moallemi): fit the loss on a basis, then draw fresh scenarios.

The default basis is a cubic spline for each group, in one of two designs. `ScatteredDesign` is the
paper's: one inner path for each training scenario, and least squares (equation 5). In `GridDesign`
the training scenarios are the spline's nodes and all share their inner paths, so that the noise
is smooth, and a path is simulated once for all of them.

The paper's global bases are in `bases`. A spline fit then runs beside them, to give the bounds.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, ClassVar

import numpy as np

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels import splines
from engine.core.kernels.elementary import flat
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES, Sobol, power_of_two
from engine.core.rounds import Rounds, batches
from engine.estimators.fitting import bases, training
from engine.estimators.fitting.fitter import NODE_GROWTH, Fitter
from engine.estimators.fitting.training import ELEMENTS, Design, TrainingSums, layered
from engine.estimators.problem import Fit, NestedProblem, Setup
from engine.measures.replicates import weighted_replicates
from engine.schema.methods import Regression
from engine.valuation.group_sampler import GroupSampler
from engine.valuation.groups import Group, Nodes
from engine.valuation.revaluation import stretch_first
from engine.valuation.tables import capped, interpolation_errors, resolving_nodes

_SPACING, _SPACING_EXPONENT = 0.55, 1 / 7
"""The nodes' first spacing, over an axis's smoothness. A budget that is to be spent allows one fit
only, so the spacing shrinks as this power of the samples, which keeps the bias under the noise."""
_ROUGH_SPACING = 1.2
"""Nodes so far apart still follow a shape, and the bias bound allows for their being few."""
_FIRST_PATHS, _LEAST_PATHS = 64, 16
"""A grid's paths in each replicate: at first, and the fewest that beat a scattered design."""
_MANY_GROUPS, _ROUGH_ACCURACY = 16, 0.005
_MOST_GRID_NODES = {1: 513, 2: 2500, 3: 4000}
_MOST_SCATTERED_NODES, _SAMPLES_A_NODE = 125, 50
_COMPILED_ROOM = 8  # A compiled payoff's prices are read a run at a time, so may outgrow the cache.
_KNOTS, _KNOT_EXPONENT = 1.2, 0.2
"""A scattered design in one dimension has at least 1.2 k^0.2 nodes for k samples."""
_BENDING_PENALTY = 3e-3
"""A slight cost on bending carries the spline straight across cells that have no samples."""
_SCATTERED_HALVING_GAIN = 3
"""The bias of a least-squares spline is taken as the change from halving its nodes, over this."""
_SPLINE_SHARE = 0.25
"""The share of the budget for the splines that check a global basis."""


def is_rough(problem: NestedProblem) -> bool:
    """Return whether there are so many groups that one's rough fit does little harm."""
    return len(problem.groups) >= _MANY_GROUPS and problem.goal.relative >= _ROUGH_ACCURACY


def resolvable(group: Group, *, roughly: bool = False) -> bool:
    """Return whether a grid may have as many nodes as the group's shape calls for."""
    nodes = resolving_nodes(group, _ROUGH_SPACING if roughly else _SPACING)
    return math.prod(nodes) <= _MOST_GRID_NODES[group.dimensions]


def _kronecker(factors: Sequence[Array]) -> Array:
    return reduce(lambda left, right: np.asarray(np.kron(left, right), np.float64), factors)


@record
class GridDesign(Design):
    """Every node is valued along the same paths, and the spline goes through the means."""

    def sums(self, sampler: GroupSampler, key: Key, start: int, count: int) -> TrainingSums:
        group, nodes, sequence = sampler.group, self.nodes, Sobol(sampler.dimension, key)
        states = Nodes(group, [points[..., np.newaxis] for points in group.grid(nodes)])
        held = (
            sum(nodes) * sampler.dimension / _COMPILED_ROOM if sampler.is_compiled else self.payoffs
        )
        each = held + sampler.dimension * self.evolutions
        sums, weight = np.zeros((1 + sampler.approximate, *nodes, REPLICATES)), np.zeros(REPLICATES)
        for part in batches(count, power_of_two(2 * ELEMENTS / (REPLICATES * each)), start):
            normals = sequence.normals(part.start, part.stop - part.start)
            weights = stretch_first(normals, training.STRETCH).reshape(REPLICATES, -1)
            weight += weights.sum(axis=1)
            by_step = sampler.sums(states, normals, weights, Stream(*key, "levels", part.start))
            for total, found in zip(sums, by_step, strict=True):
                total += found
        return TrainingSums(sums, weight)

    def tables(self, group: Group, sums: TrainingSums) -> Array:
        values = np.moveaxis(weighted_replicates(sums.responses, sums.weights), -1, 1)
        fit = values[0].mean(axis=0)
        with_bias = fit + sum(interpolation_errors(group, fit))
        layers = layered(fit, with_bias, values[-1].mean(axis=0), values[0])
        return splines.through(layers, group.dimensions)


@record
class ScatteredDesign(Design):
    """Equation 5: least squares on one inner sample in each training scenario."""

    def sums(self, sampler: GroupSampler, key: Key, start: int, count: int) -> TrainingSums:
        group, terms = sampler.group, math.prod(n + 2 for n in self.nodes)
        sequence = Sobol(group.dimensions + sampler.dimension, key)
        size = power_of_two(8 * ELEMENTS / (REPLICATES * (terms + sampler.dimension)))
        gram = np.zeros((REPLICATES, terms, terms))
        moments = np.zeros((REPLICATES, terms, 1 + sampler.approximate))
        for part in batches(count, size, start):
            normals = sequence.normals(part.start, part.stop - part.start)
            outer, inner = np.split(normals, [group.dimensions])
            points = training.logistic_design(group, outer)
            stream = Stream(*key, "levels", part.start)
            by_step = sampler.values(Nodes(group, list(points)), inner, stream)
            values = np.column_stack([flat(each, (normals.shape[1],)) for each in by_step])
            basis = splines.design(self.nodes, points).reshape(REPLICATES, -1, terms)
            gram += basis.mT @ basis
            moments += basis.mT @ values.reshape(REPLICATES, -1, len(by_step))
        return TrainingSums(moments, gram)

    def tables(self, group: Group, sums: TrainingSums) -> Array:
        sizes, moments, gram = [n + 2 for n in self.nodes], sums.responses, sums.weights
        penalty = 1e-10 * np.eye(math.prod(sizes))
        for place in range(len(sizes)):
            parts = [np.diff(np.eye(n), 2 * (at == place), axis=0) for at, n in enumerate(sizes)]
            bend = _kronecker(parts)
            penalty += _BENDING_PENALTY * bend.T @ bend
        total, response = gram.sum(axis=0) + penalty, moments.sum(axis=0)
        fit, doubled_step = np.linalg.solve(total, response).T[[0, -1]]
        # Jackknife pseudo-values are as noisy as fits to one replicate, which may be singular.
        without = np.linalg.solve(total - gram, response[:, :1] - moments[:, :, :1])[:, :, 0]
        per_replicate = fit + (REPLICATES - 1) * (without.mean(axis=0) - without)
        parts = [splines.interpolation(n) @ splines.resampling((n + 1) // 2, n) for n in self.nodes]
        halving = _kronecker(parts)
        halved = halving @ np.linalg.solve(halving.T @ total @ halving, halving.T @ response[:, 0])
        with_bias = fit + (halved - fit) / _SCATTERED_HALVING_GAIN
        return layered(fit, with_bias, doubled_step, per_replicate).reshape(-1, *sizes)


class SplineFitter(Fitter):
    """Fits a cubic spline to each group, and beside them any global basis that is asked for."""

    name: ClassVar[str] = "regression"

    def __init__(self, problem: NestedProblem, groups: Sequence[int], options: Regression) -> None:
        self._options = options
        self._first_paths = (
            _LEAST_PATHS if is_rough(problem) and not problem.goal.spends_budget else _FIRST_PATHS
        )
        self.most_shrinkage = self._first_paths // _LEAST_PATHS
        super().__init__(problem, groups, anchor=options.anchor)
        self._global = bases.GlobalRegression(problem, options) if bases.kind(options) else None

    def _grid_nodes(self, group: Group, spacing: float = _SPACING) -> tuple[int, ...]:
        nodes = resolving_nodes(group, spacing / NODE_GROWTH**self.bias_reductions)
        scaled = any(axis.is_gentle for axis in group.axes)
        if len(group.state.assets) == 1 and group.dimensions < 3 and not scaled:
            # Prices share their paths, so nodes cost little, and enough make the bias negligible.
            nodes[0] = 2 * nodes[0] - 1
        return capped(nodes, min(_MOST_GRID_NODES[group.dimensions], self.most_nodes))

    def first_samples(self, group: Group) -> float:
        return self._first_paths * math.prod(self._grid_nodes(group))

    def reduce_bias(self, excess: float) -> bool:
        reduced = super().reduce_bias(excess)
        # A finer grid must keep its paths, or the far slower scattered design would take over.
        for each in self.trainings if self.problem.goal.inner_samples == math.inf else ():
            nodes = self._grid_nodes(self.problem.groups[each.group])
            each.samples = max(each.samples, _LEAST_PATHS * math.prod(nodes))
        return reduced

    def affords_grids(self) -> bool:
        """Return whether the budget is enough for a grid in every group of several dimensions."""
        problem = self.problem
        each = sum(problem.group_sampler(index, 0).inner_samples for index in self.groups)
        wide = (problem.groups[i] for i in self.groups if problem.groups[i].dimensions > 1)
        nodes = max((math.prod(self._grid_nodes(group)) for group in wide), default=0)
        return problem.goal.inner_samples / (REPLICATES * each) >= _LEAST_PATHS * nodes

    def design(self, group: Group, samples: float) -> Design:
        spacing, asked = _SPACING, self._options.design
        if self.problem.goal.spends_budget:
            spacing *= min(self.first_samples(group) / samples, 1) ** _SPACING_EXPONENT
        nodes = self._grid_nodes(group, spacing)
        if asked == "grid" or (asked is None and samples >= _LEAST_PATHS * math.prod(nodes)):
            nodes = capped(nodes, samples)
            pairs = zip(nodes, group.axes, strict=True)
            volatilities = math.prod(
                n for n, axis in pairs if axis.kind not in ("price", "average")
            )
            maturity = group.holdings[0].claim.maturity
            escrowed = any(
                group.market.dividends(a, group.horizon, maturity) for a in group.state.assets
            )
            return GridDesign(
                nodes, math.prod(nodes), math.prod(nodes) if escrowed else volatilities
            )
        if group.dimensions == 1:
            knots = 2 * math.ceil(_KNOTS / 2 * (REPLICATES * samples) ** _KNOT_EXPONENT) + 1
            nodes = (max(nodes[0], knots),)
        most = min(REPLICATES * samples / _SAMPLES_A_NODE, _MOST_SCATTERED_NODES)
        return ScatteredDesign(capped(nodes, most), payoffs=1, evolutions=4)

    def tables(
        self, group: Group, design: GridDesign | ScatteredDesign, sums: TrainingSums
    ) -> Array:
        return design.tables(group, sums)

    def fit(self, setup: Setup, allowance: float, *, essential: bool) -> Rounds[Fit | None]:
        before, share = self.inner_samples, _SPLINE_SHARE if self._global else 1
        fit = yield from super().fit(setup, allowance * share, essential=essential)
        if not (fit and self._global):
            return fit
        left, before = allowance - (self.inner_samples - before), self._global.inner_samples
        self.basis = yield from self._global.fit(replace(setup, fit=fit), left, essential=essential)
        self.inner_samples += self._global.inner_samples - before
        return fit if self.basis else None

    def reduce_basis_variance(self, deviation: float) -> bool:
        return self._global is not None and self._global.reduce_variance(deviation)

    def report(self) -> dict[str, Any]:
        grids = {isinstance(t.trained_on[0], GridDesign) for t in self.trainings if t.trained_on}
        found = {
            "basis": "spline",
            "design": "mixed" if len(grids) > 1 else "grid" if True in grids else "scattered",
            "groups": len(self.trainings),
            "basis_functions": sum(math.prod(t.tables.shape[1:]) for t in self.trainings),
        }
        return found | self.basis.report() if self.basis else found
