"""Kernel smoothing (Hong, Juneja and Liu), group by group as in their section 5.

Each group has l training scenarios with n / l inner samples each (equation 8), so memory stays
flat. Their means are smoothed by Nadaraya-Watson in one dimension and by k nearest neighbours
above that (section 4), with the amount of smoothing chosen by leave-one-out cross-validation.
The local-linear form removes the plain one's bias where scenarios thin out, as they do in tails.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from engine.core.arrays import Array
from engine.core.kernels import splines
from engine.core.kernels.elementary import flat
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES, Sobol, balanced, power_of_two
from engine.core.rounds import Payload
from engine.estimators.fitting.fitter import (
    ELEMENTS,
    FITTERS,
    Fitter,
    Training,
    interpolation_error,
    layered,
    spread_out,
)
from engine.estimators.fitting.smoothers import Neighbours, epanechnikov
from engine.estimators.problem import NestedProblem
from engine.schema.methods import Kernel
from engine.valuation.group_sampler import GroupSampler
from engine.valuation.groups import Group, Nodes
from engine.valuation.tables import capped, resolving_nodes

_MOST_SCENARIOS = {1: 512, 2: 4096, 3: 8192}
_BANDWIDTHS = np.geomspace(0.1, 2.5, 6)
_NEIGHBOURS = (12, 24, 48, 96)
_VALIDATED = 256
_UNDERSMOOTH = 0.6
"""Cross-validation suits the value at a point. A measure averages over many, which cuts the
noise but not the bias, so it wants less smoothing."""
_CAUTION = 1.5
"""Smoothing more says little of a fit that is already too smooth. So where the caller asks for
more than cross-validation would, the bias includes this many times the gap between the two."""


def _scenarios(group: Group, count: int) -> Array:
    """Shape (dimensions, count); in order if there is one dimension."""
    if group.dimensions == 1:
        return spread_out(group, ndtri((np.arange(count) + 0.5) / count)[np.newaxis])
    return spread_out(group, Sobol(group.dimensions, (0, "design")).normals(0, count)[:, :count])


def _standardised(group: Group, points: Sequence[Array]) -> Array:
    return np.column_stack([a.deviations(p) for a, p in zip(group.axes, points, strict=True)])


class Smoother(Fitter):
    name: ClassVar[str] = "kernel"
    window: ClassVar[float] = 1.03

    def __init__(self, problem: NestedProblem, groups: Sequence[int], options: Kernel) -> None:
        self._options, self._linear = options, options.form == "local_linear"
        super().__init__(problem, groups, anchor=options.anchor)

    def first_samples(self, group: Group) -> float:
        return 1024.0 if group.dimensions == 1 else 2048.0

    def design(self, group: Group, samples: float) -> Payload:
        most = _MOST_SCENARIOS[group.dimensions] * 2 ** min(self.sharpness, 2)
        scenarios = max(
            balanced(min(samples, most if group.dimensions == 1 else min(most, 32 * samples**0.5))),
            8,
        )
        each = power_of_two(samples / scenarios)
        scenarios = max(balanced(samples / each), 8)
        least = 129 if group.dimensions == 1 else 17 if group.dimensions == 2 else 9
        wanted = [max(n, least) for n in resolving_nodes(group, 0.4 / 1.5**self.sharpness)]
        nodes = capped(wanted, 513 if group.dimensions == 1 else 2500)
        # Here a "path" is a training scenario, with all its inner samples.
        return {
            "nodes": nodes,
            "paths": scenarios,
            "payoffs": each,
            "variances": each,
            "sharpness": self.sharpness,
        }

    @staticmethod
    def statistics(
        sampler: GroupSampler, design: Payload, key: Key, start: int, count: int
    ) -> Payload:
        group, each = sampler.group, design["payoffs"]
        points = _scenarios(group, design["paths"])
        # A scenario takes the next run of Sobol points, so that its neighbours' samples fill the
        # gaps in its own. Scenarios that are Sobol points themselves keep the first dimensions.
        taken = group.dimensions if group.dimensions > 1 else 0
        sequence = Sobol(taken + sampler.dimension, key)
        size = power_of_two(ELEMENTS / (REPLICATES * (sampler.dimension + 7)))
        sums = np.zeros((1 + sampler.approximate, design["paths"], REPLICATES))
        for first in range(start * each, (start + count) * each, size):
            owners = np.arange(first, min(first + size, (start + count) * each)) // each
            normals = sequence.normals(first, len(owners))[taken:]
            states = Nodes(group, list(np.tile(points[:, owners], REPLICATES)))
            starts = np.flatnonzero(np.diff(owners, prepend=-1))
            for total, values in zip(
                sums, sampler.values(states, normals, Stream(*key, "levels", first)), strict=True
            ):
                by_replicate = flat(values, (normals.shape[1],)).reshape(REPLICATES, -1)
                total[owners[starts]] += np.add.reduceat(by_replicate, starts, axis=1).T
        return {"values": sums / each}

    def tables(self, group: Group, training: Training) -> Array:
        nodes, means = training.design["nodes"], training.sums["values"]
        x = _standardised(group, list(_scenarios(group, training.paths)))
        at = _standardised(group, [flat(points, tuple(nodes)) for points in group.grid(nodes)])
        y = np.column_stack([means[0].mean(axis=1), means[-1].mean(axis=1), means[0]])
        smooth = self._by_bandwidth if group.dimensions == 1 else self._by_neighbours
        fitted, bias = smooth(x, y, at, training.found)
        main, coarse, *own = fitted.T.reshape(-1, *nodes)
        rough = main + bias.reshape(nodes) + interpolation_error(group, main)
        return splines.through(layered(main, rough, coarse, np.array(own)), group.dimensions)

    def _by_bandwidth(self, x: Array, y: Array, at: Array, found: Payload) -> tuple[Array, Array]:
        x, at, pooled, linear = x[:, 0], at[:, 0], y[:, :1], self._linear
        errors = [
            np.square(epanechnikov(x, pooled, x, h, linear=linear, leave_out=True) - pooled).sum()
            for h in _BANDWIDTHS
        ]
        suited = float(_BANDWIDTHS[np.argmin(errors)]) * _UNDERSMOOTH ** (1 + self.sharpness)
        found["bandwidth"] = bandwidth = self._options.bandwidth or suited
        fitted = epanechnikov(x, y, at, bandwidth, linear=linear)
        narrow, fine = min(bandwidth, suited), fitted[:, 0]
        if narrow < bandwidth:
            fine = epanechnikov(x, pooled, at, narrow, linear=linear)[:, 0]
        wider = epanechnikov(x, pooled, at, narrow, linear=linear, stretch=2.0)[:, 0]
        # Twice the bandwidth has four times the bias, so the change is three times ours.
        return fitted, (wider - fine) / (2 if linear else 1) + _CAUTION * (fitted[:, 0] - fine)

    def _by_neighbours(self, x: Array, y: Array, at: Array, found: Payload) -> tuple[Array, Array]:
        pooled, linear = y[:, :1], self._linear
        others = Neighbours(x, x[:_VALIDATED], max(_NEIGHBOURS), leave_out=True)
        errors = [
            np.square(others.smooth(pooled, k, linear=linear) - pooled[:_VALIDATED]).sum()
            for k in _NEIGHBOURS
        ]
        suited = max(round(_NEIGHBOURS[int(np.argmin(errors))] * _UNDERSMOOTH**self.sharpness), 8)
        found["neighbours"] = count = max(min(self._options.neighbours or suited, len(x) // 3), 2)
        few = min(count, suited)
        near = Neighbours(x, at, max(count, 3 * few))
        fitted = near.smooth(y, count, linear=linear)
        fine = fitted[:, 0] if few == count else near.smooth(pooled, few, linear=linear)[:, 0]
        # The bias grows as k^(2 / dimensions).
        change = near.smooth(pooled, 3 * few, linear=linear)[:, 0] - fine
        bias = change * (1.5 if linear else 3) / (3 ** (2 / x.shape[1]) - 1)
        return fitted, bias + _CAUTION * (fitted[:, 0] - fine)

    def report(self) -> Payload:
        found: Payload = {"form": self._options.form, "groups": len(self.trainings)}
        for name in ("bandwidth", "neighbours"):
            if chosen := [t.found[name] for t in self.trainings if name in t.found]:
                found[name] = {
                    "least": min(chosen),
                    "median": float(np.median(chosen)),
                    "most": max(chosen),
                }
        found["effective_dimension"] = max(t.tables.ndim - 1 for t in self.trainings)
        return found


FITTERS[Smoother.name] = Smoother
