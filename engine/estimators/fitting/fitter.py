"""What `regression` and `kernel` have in common: a surface for each group, kept as tables.

A group has one table for each layer: `main` is the fit; `rough` differs from it by about its
bias; `coarse` is the fit to samples with longer time steps; and from `own` on comes one for each
replicate, as noisy as a fit to that replicate alone.

A surface's level is set by its risk-neutral mean, which must equal today's value. Taking that
mean off, in place of today's value, cancels the error that all its points share.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels import splines
from engine.core.kernels.elementary import exp_of, normal_cdf_of
from engine.core.kernels.sobol import REPLICATES, Sobol, balanced, power_of_two
from engine.core.rounds import (
    BLOCK_SECONDS,
    Payload,
    Round,
    Rounds,
    block_task,
    essential_seconds,
    gather,
    pack,
)
from engine.estimators.problem import NestedProblem
from engine.valuation.group_sampler import GroupSampler
from engine.valuation.groups import Group
from engine.valuation.tables import likelihood

LAYERS = {"main": 0, "rough": 1, "coarse": 2, "own": 3}
ELEMENTS = 2**17
"""Of the arrays that a training block works on at once."""

_STRETCH = 1.5
_RATE = 2.0
"""A fit's variance falls about as this power of the Sobol points behind it."""
_MOST_GROWTH = 8
_MOST_SAMPLES = 2**30
_MOST_HASTE = 4
"""By how much a first fit may be cut for lack of time, and still show its own error."""


@dataclass
class Training:
    """One group's fit."""

    index: int
    samples: float
    """The payoffs wanted of each holding in each replicate."""
    design: Payload = field(default_factory=dict)
    """The `nodes` of its table, and whatever else decides what a path is."""
    paths: int = 0
    sums: dict[str, Array] = field(default_factory=dict)
    tables: Array = field(default_factory=lambda: np.zeros(0))
    centres: Array = field(default_factory=lambda: np.zeros(0))
    variance: float = 0.0
    seconds: float = 0.0
    found: Payload = field(default_factory=dict)


def spread_out(group: Group, normals: Array) -> Array:
    """Training states from normals (dimensions, lanes): logistic, wider than real scenarios."""
    points = np.empty(normals.shape)
    for point, axis, uniform in zip(points, group.axes, normal_cdf_of(normals), strict=True):
        ends = axis.deviations(np.array([0.0, 1.0]))
        centre = np.clip(0.0, *ends)
        scale = max(1.0, axis.length / axis.deviation / 16)
        low, high = 1 / (1 + np.exp((centre - ends) / scale))
        share = low + uniform * (high - low)
        deviations = centre + scale * np.log(share / (1 - share))
        point[:] = axis.coordinates(axis.centre + axis.deviation * deviations)
    return points


def stretched(normals: Array) -> Array:
    """Widen the first normal in place, and return the weights that undo it.

    Otherwise a replicate's error is mostly that of its one outermost point, which is so skewed
    that the spread of the replicates understates it.
    """
    weights = exp_of(normals[0] ** 2 * ((1 - _STRETCH**2) / 2))
    normals[0] *= _STRETCH
    return weights


def _risk_neutral_sums(
    sampler: GroupSampler, nodes: Sequence[int], sequence: Sobol, count: int
) -> Array:
    """Each replicate's mean of every basis function, times the gate, over paths from today."""
    size = min(power_of_two(ELEMENTS / (REPLICATES * sequence.dimension)), count)
    total, weight = np.zeros(1), np.zeros(REPLICATES)
    for start in range(0, count, size):
        normals = sequence.normals(start, size)
        replicates, weights = np.arange(REPLICATES).repeat(size), stretched(normals)
        weight += 2 * np.bincount(replicates, weights)
        for sign in (1.0, -1.0):
            points, gate = sampler.group.coordinates(
                sampler.from_today(sign * normals), len(replicates)
            )
            total = total + splines.basis_sums(nodes, replicates, points, gate * weights)
    return total / weight[:, np.newaxis]


@block_task
def training_block(problem: NestedProblem, shared: Payload, block: Payload) -> Payload:
    """Each item is a range of one group's training paths, or of its paths from today."""
    done = []
    for item in block["items"]:
        sampler = problem.group_sampler(item["group"], shared["refinement"])
        key = (problem.goal.seed, "training", item["group"])
        if "anchor" in item:
            sequence = Sobol(sampler.control_path.dimension, (*key, "anchor"))
            done.append(
                {
                    "anchor": _risk_neutral_sums(
                        sampler, item["design"]["nodes"], sequence, item["anchor"]
                    )
                }
            )
        else:
            done.append(
                FITTERS[shared["fitter"]].statistics(
                    sampler, item["design"], key, item["start"], item["count"]
                )
            )
    return {"items": done}


class Fitter(ABC):
    """Lives with the algorithm. Blocks call `statistics` on its class."""

    name: ClassVar[str]
    window: ClassVar[float] = 1.25
    """See `FitSketches`."""

    def __init__(self, problem: NestedProblem, groups: Sequence[int], *, anchor: bool) -> None:
        self.problem, self.groups, self._anchor = problem, list(groups), anchor
        self.inner_samples = self.seconds = 0.0
        self.sharpness = 0
        """How often the bias has been found too large."""
        self.trainings = [
            Training(index, self.first_samples(problem.groups[index])) for index in groups
        ]

    @abstractmethod
    def first_samples(self, group: Group) -> float:
        """The payoffs of each holding in each replicate that a first fit should have."""

    @abstractmethod
    def design(self, group: Group, samples: float) -> Payload:
        """With the table's `nodes`, and a path's `payoffs` and starting `variances`."""

    @staticmethod
    @abstractmethod
    def statistics(
        sampler: GroupSampler, design: Payload, key: tuple[int | str, ...], start: int, count: int
    ) -> Payload:
        """Arrays that add up over ranges of paths."""

    @abstractmethod
    def tables(self, group: Group, training: Training) -> Array:
        """Shape (layers, coefficients...)."""

    @abstractmethod
    def report(self) -> Payload: ...

    def sharpen(self, excess: float) -> bool:
        """Aim at a bias so many times smaller. False if nothing can be done."""
        if self.sharpness >= 8:
            return False
        self.sharpness += 1 + (excess > 8)
        for training in self.trainings:
            training.samples *= 2
        return True

    def steady(self, excess: float) -> bool:
        """Aim at a standard error so many times smaller, by training where that buys the most."""
        variances, seconds, samples = np.array(
            [(t.variance, t.seconds, t.samples) for t in self.trainings]
        ).T
        if not variances.any():
            return False
        variances /= variances.sum()
        growth = (variances / seconds) ** (1 / (1 + _RATE))
        noisy = variances > 0
        growth *= (1.5 * excess**2 * (variances[noisy] * growth[noisy] ** -_RATE).sum()) ** (
            1 / _RATE
        )
        growth = np.clip(growth, 1, _MOST_GROWTH)
        # A fit that the cap interrupts is lost, so near the cap the steps are smaller.
        room = max(self.problem.goal.seconds / 4, self.seconds / 2) / max(
            (growth - 1) @ seconds, 1e-9
        )
        # Doubling keeps each replicate a whole Sobol net.
        growth = 2 ** np.rint(np.log2(1 + (growth - 1) * min(room, 1)))
        growth[np.argmax(variances)] = max(growth[np.argmax(variances)], 2)
        for training, wanted in zip(self.trainings, samples * growth, strict=True):
            training.samples = min(wanted, _MOST_SAMPLES)
        return bool((samples < _MOST_SAMPLES).all())

    def steady_basis(self, deviation: float) -> bool:
        """Train a global basis further, if it has one whose noise still matters."""
        return False

    def _plan(
        self, step_halvings: int, allowance: float, *, first: bool
    ) -> list[tuple[Payload, int]]:
        """Each group's design and paths, within the allowance."""
        samplers = [self.problem.group_sampler(t.index, step_halvings) for t in self.trainings]
        wanted = REPLICATES * sum(
            t.samples * s.inner_samples for t, s in zip(self.trainings, samplers, strict=True)
        )
        if first and (self.problem.goal.spends_budget or wanted > allowance):
            for training in self.trainings:
                training.samples = min(training.samples * allowance / wanted, _MOST_SAMPLES)
        plans = []
        for training, sampler in zip(self.trainings, samplers, strict=True):
            design = {**self.design(sampler.group, training.samples), "refinement": step_halvings}
            plans.append(
                (design, design.get("paths") or balanced(training.samples / design["payoffs"]))
            )
        return plans

    def _items(
        self, training: Training, design: Payload, paths: int
    ) -> Iterator[tuple[Payload, float, float]]:
        """The work that a group still needs, with its counted seconds and inner samples."""
        sampler = self.problem.group_sampler(training.index, design["refinement"])
        done = training.paths if design == training.design else 0
        if paths <= done:
            return
        item = {"group": training.index, "design": design}
        seconds = REPLICATES * (
            design["variances"] * sampler.path_seconds + design["payoffs"] * sampler.payoff_seconds
        )
        training.seconds, step = seconds * paths, power_of_two(BLOCK_SECONDS / seconds)
        for start in range(done, paths, step):
            count = min(step, paths - start)
            spent = REPLICATES * count * design["payoffs"] * sampler.inner_samples
            yield {**item, "start": start, "count": count}, count * seconds + 3e-4, spent
        # The mean from today should be no noisier than the surface.
        lead = 2 * REPLICATES * (sampler.control_path.seconds + 2e-8)
        count = power_of_two(
            np.clip(min(training.samples / 4, training.seconds / lead / 2), 64, 2**16)
        )
        yield {**item, "anchor": count}, count * lead + 3e-4, 0.0

    def _shrink_to_time_cap(self, step_halvings: int) -> None:
        """Make a first fit smaller if the cap is short."""
        plans = zip(self.trainings, self._plan(step_halvings, math.inf, first=False), strict=True)
        seconds = sum(item[1] for training, plan in plans for item in self._items(training, *plan))
        haste = power_of_two(2 * seconds / essential_seconds(self.problem.goal.seconds))
        for training in self.trainings:
            training.samples /= min(haste, _MOST_HASTE)

    def fit(self, setup: Payload, allowance: float, *, essential: bool) -> Rounds[Payload | None]:
        """What to add to the setup; None if the time or the allowance does not suffice."""
        if essential and not self.problem.goal.spends_budget:
            self._shrink_to_time_cap(setup["refinement"])
        plans = self._plan(setup["refinement"], allowance, first=essential)
        work = [
            (training, *item)
            for training, plan in zip(self.trainings, plans, strict=True)
            for item in self._items(training, *plan)
        ]
        inner_samples, costs = sum(row[3] for row in work), [row[2] for row in work]
        if inner_samples > allowance and not essential:
            return None
        summaries: list[Payload] | None = []
        if work:
            blocks = [
                {"items": [work[index][1] for index in block]}
                for block in pack(range(len(costs)), costs)
            ]
            shared = {"fitter": self.name, "refinement": setup["refinement"]}
            summaries = yield from gather(
                Round(training_block, blocks, shared, sum(costs), essential)
            )
        if summaries is None:
            return None
        self.inner_samples += inner_samples
        self.seconds += sum(costs)
        for training, (design, paths) in zip(self.trainings, plans, strict=True):
            if design != training.design:
                training.design, training.sums, training.paths = design, {}, 0
            training.paths = max(paths, training.paths)
        for (training, *_), sums in zip(
            work, (i for s in summaries for i in s["items"]), strict=True
        ):
            for name, values in sums.items():
                training.sums[name] = values + (
                    0.0 if name == "anchor" else training.sums.get(name, 0.0)
                )
            if "anchor" in sums:
                self._finish(training, setup["refinement"])
        return {
            "tables": [t.tables for t in self.trainings],
            "centres": np.sum([t.centres for t in self.trainings], axis=0),
        }

    def _finish(self, training: Training, step_halvings: int) -> None:
        sampler = self.problem.group_sampler(training.index, step_halvings)
        tables = training.tables = np.ascontiguousarray(self.tables(sampler.group, training))
        anchor, own = training.sums["anchor"], LAYERS["own"]
        coefficients = tables.reshape(len(tables), -1)
        means = np.append(
            coefficients[:own] @ anchor.mean(axis=0), (coefficients[own:] * anchor).sum(axis=1)
        )
        today = math.nan if self._anchor else sampler.value_today()
        training.centres = (
            means - sampler.mean_above_today if math.isnan(today) else np.full(len(means), today)
        )
        weights = likelihood(sampler.group, tables.shape[1:]).reshape(-1)
        errors = coefficients[own:] - training.centres[own:, np.newaxis]
        training.variance = float(np.average(errors.var(axis=0), weights=weights))


FITTERS: dict[str, type[Fitter]] = {}


def layered(main: Array, rough: Array, coarse: Array, own: Array) -> Array:
    return np.concatenate([[main, rough, coarse], own])


def interpolation_error(group: Group, values: Array) -> Array:
    """At the nodes, about what a spline through `values` gets wrong between them."""
    error = np.zeros(values.shape)
    for place, (axis, nodes) in enumerate(zip(group.axes, values.shape, strict=True)):
        # With twice the spacing the error is 16 times as large, once the nodes resolve the shape.
        resolved = axis.length / (nodes - 1) <= 0.7 * axis.smoothness
        error += (splines.from_alternate_nodes(values, place) - values) / (8 if resolved else 1)
    return error
