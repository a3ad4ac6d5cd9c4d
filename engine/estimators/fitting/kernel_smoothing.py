"""Kernel smoothing (Hong, Juneja and Liu), group by group as in their section 5.

Each group has l training scenarios with n / l inner samples each (equation 8), so memory stays
flat. Their means are smoothed by Nadaraya-Watson in one dimension and by k nearest neighbours
above that (section 4), with the amount of smoothing chosen by leave-one-out cross-validation.

We differ from the paper in these ways:

- Its kernel is uniform. Ours is Epanechnikov's, which its footnote 2 allows, and it widens to hold
  five points.
- The default form is local-linear, which removes the bias where scenarios thin out, as in tails.
- We train on a wide logistic design, not on real scenarios, and read the fit from a spline.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels import splines
from engine.core.kernels.elementary import flat
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES, Sobol, balanced, power_of_two
from engine.core.rounds import batches
from engine.estimators.fitting import training
from engine.estimators.fitting.fitter import NODE_GROWTH, Fitter
from engine.estimators.fitting.smoothers import Neighbours, epanechnikov
from engine.estimators.fitting.training import ELEMENTS, Design, TrainingSums
from engine.estimators.problem import NestedProblem
from engine.schema.methods import Kernel
from engine.valuation.group_sampler import GroupSampler
from engine.valuation.groups import Group, Nodes
from engine.valuation.tables import capped, interpolation_errors, resolving_nodes

_FIRST_SAMPLES = {1: 1024.0, 2: 2048.0, 3: 2048.0}
_LEAST_SCENARIOS, _MOST_SCENARIOS = 8, {1: 512, 2: 4096, 3: 8192}
_SPACING, _LEAST_NODES, _MOST_NODES = 0.4, {1: 129, 2: 17, 3: 9}, {1: 513, 2: 2500, 3: 2500}
"""The table that the fit is read from, by the group's dimensions."""
_BANDWIDTHS, _NEIGHBOURS, _LEAST_NEIGHBOURS = np.geomspace(0.1, 2.5, 6), (12, 24, 48, 96), 8
_LEAST_SHARE = 0.1
_VALIDATED = 256
"""The training scenarios that cross-validation leaves out in turn, in several dimensions."""
_UNDERSMOOTH = 0.6
"""Cross-validation suits the value at a point. A measure averages over many, which cuts the
noise but not the bias, so it wants less smoothing."""
_LINEAR_CAUTION, _CONSTANT_CAUTION = 1.5, 3.0
"""The bias over what its asymptotic rate gives. A constant's is of first order in the tails."""
_OVERSMOOTH_CAUTION = 1.5
"""Smoothing more says little of a fit that is already too smooth. So where the caller asks for
more than cross-validation would, the bias includes this many times the gap between the two."""


def _standardised(group: Group, points: Sequence[Array]) -> Array:
    """Return the points in deviations, shape (points, dimensions).

    Values change slowly with an implied volatility, so neighbours may be further apart in that.
    """
    columns, sharpest = [], max(axis.deviation / axis.smoothness for axis in group.axes)
    for axis, coordinates in zip(group.axes, points, strict=True):
        share = axis.deviation / axis.smoothness / sharpest if axis.is_gentle else 1
        columns.append(max(share, _LEAST_SHARE) * axis.deviations(coordinates))
    return np.column_stack(columns)


@record
class KernelDesign(Design):
    """Equation 8's design. A path here is a training scenario, with its `payoffs` inner samples."""

    scenarios: int
    bias_reductions: int

    def paths(self, samples: float) -> int:
        return self.scenarios

    def points(self, group: Group) -> Array:
        """Return the scenarios' coordinates, shape (dimensions, scenarios), in order if in one."""
        count = self.scenarios
        normals = ndtri((np.arange(count) + 0.5) / count)[np.newaxis]
        if group.dimensions > 1:
            normals = Sobol(group.dimensions, (0, "design")).normals(0, count)[:, :count]
        return training.logistic_design(group, normals)

    def sums(self, sampler: GroupSampler, key: Key, start: int, count: int) -> TrainingSums:
        group, each, points = sampler.group, self.payoffs, self.points(sampler.group)
        # A scenario takes the next run of Sobol points, so that its neighbours' samples fill the
        # gaps in its own. Scenarios that are Sobol points themselves keep the first dimensions.
        taken = group.dimensions if group.dimensions > 1 else 0
        sequence = Sobol(taken + sampler.dimension, key)
        size = power_of_two(ELEMENTS / (REPLICATES * (sampler.dimension + 7)))
        sums = np.zeros((1 + sampler.approximate, self.scenarios, REPLICATES))
        for part in batches(count * each, size, start * each):
            owners = np.arange(part.start, part.stop) // each
            normals = sequence.normals(part.start, len(owners))[taken:]
            states = Nodes(group, list(np.tile(points[:, owners], REPLICATES)))
            starts = np.flatnonzero(np.diff(owners, prepend=-1))
            by_step = sampler.values(states, normals, Stream(*key, "levels", part.start))
            for total, values in zip(sums, by_step, strict=True):
                by_replicate = flat(values, (normals.shape[1],)).reshape(REPLICATES, -1)
                total[owners[starts]] += np.add.reduceat(by_replicate, starts, axis=1).T
        return TrainingSums(sums / each, np.zeros(0))


class KernelFitter(Fitter):
    """Smooths each group's training scenarios on to the nodes of a table."""

    name: ClassVar[str] = "kernel"
    smoothed: ClassVar[bool] = True
    window: ClassVar[float] = 1.03  # Its error changes within one bandwidth, unlike a spline's.

    def __init__(self, problem: NestedProblem, groups: Sequence[int], options: Kernel) -> None:
        self._options, self._linear = options, options.form == "local_linear"
        self._caution = _LINEAR_CAUTION if self._linear else _CONSTANT_CAUTION
        self._smoothing: dict[Group, float] = {}
        """Each group's bandwidth, or in several dimensions its number of neighbours."""
        super().__init__(problem, groups, anchor=options.anchor)

    def first_samples(self, group: Group) -> float:
        return _FIRST_SAMPLES[group.dimensions]

    def design(self, group: Group, samples: float) -> KernelDesign:
        dimensions, reductions = group.dimensions, self.bias_reductions
        # A smooth axis needs few scenarios, and Sobol points do best where each has many samples.
        sharp = sum(not axis.is_gentle for axis in group.axes)
        most = _MOST_SCENARIOS[sharp] * 2 ** min(reductions, 2 if sharp == dimensions else 4)
        most = min(most, int(2 * self.most_nodes))
        if dimensions > 1:
            most = min(most, REPLICATES * samples**0.5)
        each = power_of_two(samples / max(balanced(min(samples, most)), _LEAST_SCENARIOS))
        scenarios = max(balanced(samples / each), _LEAST_SCENARIOS)
        wanted = resolving_nodes(group, _SPACING / NODE_GROWTH**reductions)
        nodes = capped(
            [max(n, _LEAST_NODES[dimensions]) for n in wanted],
            min(_MOST_NODES[dimensions], self.most_nodes),
        )
        return KernelDesign(nodes, each, each, scenarios, reductions)

    def tables(self, group: Group, design: KernelDesign, sums: TrainingSums) -> Array:
        nodes, means = design.nodes, sums.responses
        x = _standardised(group, list(design.points(group)))
        at = _standardised(group, [flat(points, nodes) for points in group.grid(nodes)])
        y = np.column_stack([means[0].mean(axis=1), means[-1].mean(axis=1), means[0]])
        smooth = self.nadaraya_watson if group.dimensions == 1 else self.nearest_neighbours
        fitted, bias, self._smoothing[group] = smooth(x, y, at)
        fit, doubled_step, *per_replicate = fitted.T.reshape(-1, *nodes)
        with_bias = fit + bias.reshape(nodes) + sum(interpolation_errors(group, fit))
        layers = training.layered(fit, with_bias, doubled_step, np.array(per_replicate))
        return splines.through(layers, group.dimensions)

    def nadaraya_watson(self, x: Array, y: Array, at: Array) -> tuple[Array, Array, float]:
        """Return `y`'s columns smoothed `at` these points, the first's bias, and the bandwidth."""
        x, at, pooled, linear = x[:, 0], at[:, 0], y[:, :1], self._linear
        left_out = (
            epanechnikov(x, pooled, x, h, linear=linear, leave_out=True) for h in _BANDWIDTHS
        )
        best = np.argmin([np.square(predicted - pooled).sum() for predicted in left_out])
        suited = float(_BANDWIDTHS[best]) * _UNDERSMOOTH ** (1 + self.bias_reductions)
        bandwidth = self._options.bandwidth or suited
        fitted = epanechnikov(x, y, at, bandwidth, linear=linear)
        narrow, fine = min(bandwidth, suited), fitted[:, 0]
        if narrow < bandwidth:
            fine = epanechnikov(x, pooled, at, narrow, linear=linear)[:, 0]
        wider = epanechnikov(x, pooled, at, narrow, linear=linear, stretch=2.0)[:, 0]
        # Twice the bandwidth has four times the bias, so the change is three times ours.
        bias = (wider - fine) / (3 / self._caution)
        return fitted, bias + _OVERSMOOTH_CAUTION * (fitted[:, 0] - fine), bandwidth

    def nearest_neighbours(self, x: Array, y: Array, at: Array) -> tuple[Array, Array, float]:
        """Return each column of `y` smoothed `at` these points, the first's bias, and k."""
        pooled, linear = y[:, :1], self._linear
        others = Neighbours(x, x[:_VALIDATED], max(_NEIGHBOURS), leave_out=True)
        left_out = (others.smooth(pooled, k, linear=linear) for k in _NEIGHBOURS)
        best = np.argmin([np.square(each - pooled[:_VALIDATED]).sum() for each in left_out])
        undersmoothed = _NEIGHBOURS[best] * _UNDERSMOOTH**self.bias_reductions
        suited = max(round(undersmoothed), _LEAST_NEIGHBOURS)
        count = max(min(self._options.neighbours or suited, len(x) // 3), 2)
        few = min(count, suited)
        near = Neighbours(x, at, max(count, 3 * few))
        fitted = near.smooth(y, count, linear=linear)
        fine = fitted[:, 0] if few == count else near.smooth(pooled, few, linear=linear)[:, 0]
        # The bias grows as k^(2 / dimensions).
        change = near.smooth(pooled, 3 * few, linear=linear)[:, 0] - fine
        bias = change * self._caution / (3 ** (2 / x.shape[1]) - 1)
        return fitted, bias + _OVERSMOOTH_CAUTION * (fitted[:, 0] - fine), count

    def report(self) -> dict[str, Any]:
        found: dict[str, Any] = {"form": self._options.form, "groups": len(self.trainings)}
        for name, several in (("bandwidth", False), ("neighbours", True)):
            if sizes := [s for g, s in self._smoothing.items() if (g.dimensions > 1) == several]:
                median = float(np.median(sizes))
                found[name] = {"least": min(sizes), "median": median, "most": max(sizes)}
        return found | {"effective_dimension": max(group.dimensions for group in self._smoothing)}
