"""The blocks that train a group's surface, and what the designs of training scenarios share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import lru_cache
from typing import Literal

import numpy as np

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels import splines
from engine.core.kernels.elementary import exp_of, normal_cdf_of
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES, Sobol, balanced, power_of_two
from engine.core.rounds import batches, item_task
from engine.estimators.problem import NestedProblem
from engine.valuation.group_sampler import GroupSampler
from engine.valuation.groups import Group
from engine.valuation.revaluation import stretch_first

ELEMENTS = 2**17
"""The size of the arrays that a training block works on at once, to stay near the cache."""
STRETCH = 1.5
"""Training paths have their first normal widened by this. Otherwise a replicate's error is mostly
that of its one outermost point, which is so skewed that the replicates' spread understates it."""
_RADIUS, _WIDEST_SPACING = 5.5, 1.45
"""In deviations. The first leaves out 1e-6, and the second misses a smooth mean by 1e-4."""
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


@lru_cache(maxsize=16)
def _lattice(dimension: int, count: int) -> tuple[Array, float]:
    """Return about so many points of a cubic lattice within `_RADIUS`, and their spacing."""
    volume = math.pi * _RADIUS**2 * (1 if dimension == 2 else 4 / 3 * _RADIUS)
    spacing = min((volume / count) ** (1 / dimension), _WIDEST_SPACING)
    side = spacing * np.arange(-math.ceil(_RADIUS / spacing), math.ceil(_RADIUS / spacing) + 1)
    points = np.reshape(np.meshgrid(*[side] * dimension), (dimension, -1))
    return points[:, np.linalg.norm(points, axis=0) <= _RADIUS], spacing


def _weighted_normals(
    dimension: int, count: int, key: Key, *, smooth: bool
) -> Iterator[tuple[Array, Array]]:
    """Yield batches of normals with their weights, about twice `count` for each replicate.

    For a `smooth` function of two or three, the trapezoidal rule with a random shift is far
    better than Sobol points. Otherwise they are mirrored Sobol points.
    """
    if smooth and dimension in (2, 3):
        points, spacing = _lattice(dimension, 2 * count)
        shifts = spacing * (Stream(*key).uniforms(dimension, REPLICATES, 1) - 0.5)
        for part in batches(points.shape[1], ELEMENTS // (REPLICATES * dimension)):
            normals = (points[:, np.newaxis, part] + shifts).reshape(dimension, -1)
            yield normals, exp_of(-np.einsum("ij,ij->j", normals, normals) / 2)
        return
    sequence, size = (
        Sobol(dimension, key),
        min(power_of_two(ELEMENTS / (REPLICATES * dimension)), count),
    )
    for start in range(0, count, size):
        weights = stretch_first(normals := sequence.normals(start, size), STRETCH)
        yield from ((normals, weights), (-normals, weights))


def _risk_neutral_sums(sampler: GroupSampler, item: TrainingItem, key: Key) -> TrainingSums:
    """Return each replicate's sums of the basis functions over paths from today."""
    total, weight, nodes, state = (
        np.zeros(1),
        np.zeros(REPLICATES),
        item.design.nodes,
        sampler.group.state,
    )
    dimension, smooth = sampler.control_path.dimension, not (state.knock_out or state.regime)
    for normals, weights in _weighted_normals(
        dimension, item.count, (*key, "anchor"), smooth=smooth
    ):
        replicates = np.arange(REPLICATES).repeat(len(weights) // REPLICATES)
        weight += np.bincount(replicates, weights)
        points, alive = sampler.group.coordinates(sampler.from_today(normals), len(weights))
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
