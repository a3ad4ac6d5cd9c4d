"""The blocks that train a group's surface, and what the designs of training scenarios share."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels import splines
from engine.core.kernels.elementary import normal_cdf_of
from engine.core.kernels.random import Key
from engine.core.kernels.sobol import REPLICATES, Sobol, balanced, power_of_two
from engine.core.rounds import item_task
from engine.estimators.problem import NestedProblem
from engine.valuation.group_sampler import GroupSampler
from engine.valuation.groups import Group
from engine.valuation.revaluation import stretch_first

ELEMENTS = 2**17
"""The size of the arrays that a training block works on at once, to stay near the cache."""
STRETCH = 1.5
"""Training paths have their first normal widened by this. Otherwise a replicate's error is mostly
that of its one outermost point, which is so skewed that the replicates' spread understates it."""
_LOGISTIC_SCALES = 16
"""The most logistic scales that an axis spans, so that its ends still get training scenarios."""


@record
class TrainingSums:
    """The two sides of a fit's normal equations, which add up over ranges of paths."""

    responses: Array
    weights: Array

    def __add__(self, other: "TrainingSums") -> "TrainingSums":
        return TrainingSums(self.responses + other.responses, self.weights + other.weights)


@record
class Design(ABC):
    """Where a group is trained. Sums are pooled only while it is equal, so it holds no arrays."""

    nodes: tuple[int, ...]
    """The nodes along each axis of the table."""
    payoffs: int
    """How many payoffs of each holding one path gives."""
    evolutions: int
    """How many times one path is simulated, as the cost model counts it."""

    def paths(self, samples: float) -> int:
        """Return the paths in each replicate that give about so many payoffs."""
        return balanced(samples / self.payoffs)

    @abstractmethod
    def sums(self, sampler: GroupSampler, key: Key, start: int, count: int) -> TrainingSums:
        """Return the sums over paths `start` to `start + count` of each replicate."""


@record
class TrainingItem:
    """A range of one group's training paths, control paths, or paths that value it today."""

    group: int
    design: Design
    start: int
    count: int
    purpose: Literal["training", "anchor", "today"] = "training"


def logistic_design(group: Group, normals: Array) -> Array:
    """Return training coordinates from normals (dimensions, lanes), wider than real scenarios."""
    points = np.empty(normals.shape)
    for point, axis, uniform in zip(points, group.axes, normal_cdf_of(normals), strict=True):
        ends = axis.deviations(np.array([0.0, 1.0]))
        centre = np.clip(0.0, *ends)
        scale = max(1.0, axis.length / axis.deviation / _LOGISTIC_SCALES)
        low, high = 1 / (1 + np.exp((centre - ends) / scale))
        share = low + uniform * (high - low)
        deviations = centre + scale * np.log(share / (1 - share))
        point[:] = axis.coordinates(axis.centre + axis.deviation * deviations)
    return points


def _risk_neutral_sums(sampler: GroupSampler, item: TrainingItem, key: Key) -> TrainingSums:
    """Return each replicate's sums of the basis functions over mirrored paths from today."""
    sequence = Sobol(sampler.control_path.dimension, (*key, "anchor"))
    size = min(power_of_two(ELEMENTS / (REPLICATES * sequence.dimension)), item.count)
    total, weight, nodes = np.zeros(1), np.zeros(REPLICATES), item.design.nodes
    for start in range(0, item.count, size):
        normals, replicates = sequence.normals(start, size), np.arange(REPLICATES).repeat(size)
        weights = stretch_first(normals, STRETCH)
        weight += 2 * np.bincount(replicates, weights)
        for side in (normals, -normals):
            points, alive = sampler.group.coordinates(sampler.from_today(side), len(replicates))
            total = total + splines.basis_sums(nodes, replicates, points, alive * weights)
    return TrainingSums(total, weight)


@item_task
def training_block(problem: NestedProblem, step_halvings: int, item: TrainingItem) -> TrainingSums:
    sampler = problem.group_sampler(item.group, step_halvings)
    key = (problem.goal.seed, "training", item.group)
    if item.purpose == "today":
        return TrainingSums(sampler.value_today((*key, "today"), item.count), np.ones(REPLICATES))
    if item.purpose == "anchor":
        return _risk_neutral_sums(sampler, item, key)
    return item.design.sums(sampler, key, item.start, item.count)


def layered(fit: Array, with_bias: Array, doubled_step: Array, per_replicate: Array) -> Array:
    """Return the variants of a surface, stacked in the order of `Layer`."""
    return np.concatenate([[fit, with_bias, doubled_step], per_replicate])
