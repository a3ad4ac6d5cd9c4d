"""What `regression` and `kernel` have in common: a surface for each group, kept as tables.

A surface is anchored by its risk-neutral mean, which must equal today's value. Taking that mean
off, in place of today's value, cancels the error that all its points share.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from engine.core import rounds
from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import Round, Rounds, batches, gather_items, pack
from engine.estimators.fitting.bases import BasisFit
from engine.estimators.fitting.training import Design, TrainingItem, TrainingSums, training_block
from engine.estimators.levels import Cost
from engine.estimators.problem import Fit, Layer, NestedProblem, Setup
from engine.valuation.groups import Group
from engine.valuation.revaluation import path_seconds
from engine.valuation.tables import likelihood

NODE_GROWTH = 1.5
"""Each bias reduction brings the nodes so many times closer, for a fifth of a cubic's error."""
MOST_GROUPS, _BOOK_NODES = 4096, 2**18
"""The most groups that are fitted, and the nodes that they share, which take about 100 MB."""
_MOST_REDUCTIONS, _DOUBLE_REDUCTION = 8, 8
"""The most bias reductions, and the excess at which two are made at once."""
_RATE = 2.0
"""A fit's variance falls about as this power of the Sobol points behind it."""
_OVERSHOOT, _MOST_GROWTH, _MOST_SAMPLES = 1.5, 8, 2**30
"""A refit aims at a variance so many times under its target, within these limits."""
_LATTICE_GAIN = 4  # In three dimensions the paths that set a level are costly, and on a lattice.
_LEAST_ANCHOR, _MOST_ANCHOR, _CENTRING_SHARE = 64, 2**16, 1 / 4
"""The paths that set a surface's level, and the most that they may be of its training samples."""


@dataclass
class Training:
    """One group's fit so far."""

    group: int
    samples: float
    """The payoffs wanted of each holding in each replicate."""
    trained_on: tuple[Design, int] | None = None
    """The design and the step halvings behind the `sums`."""
    paths: int = 0
    sums: TrainingSums | None = None
    tables: Array = field(default_factory=lambda: np.zeros(0))
    centres: Array = field(default_factory=lambda: np.zeros(0))
    variance: float = 0.0
    cost_seconds: float = 0.0


class Fitter(ABC):
    """Plans each group's training, and turns the sums that come back into a `Fit`."""

    name: ClassVar[str]
    smoothed: ClassVar[bool] = False
    window: ClassVar[float] = 1.1
    """The factor in tail probability over which the fit's error stays about the same."""
    most_shrinkage = 4
    """How many times smaller a first fit may be for lack of time, and still show its own error."""
    basis: BasisFit | None = None
    """A global fit, whose figures are reported within the bounds that the surfaces give."""

    def __init__(self, problem: NestedProblem, groups: Sequence[int], *, anchor: bool) -> None:
        self.problem, self.groups = problem, tuple(groups)
        self._anchor = anchor and all(problem.groups[i].is_martingale for i in groups)
        self.inner_samples = self.cost_seconds = 0.0
        self.bias_reductions, self.most_nodes = 0, _BOOK_NODES / len(groups)
        self.trainings = [Training(i, self.first_samples(problem.groups[i])) for i in groups]

    @abstractmethod
    def first_samples(self, group: Group) -> float:
        """Return the payoffs of each holding in each replicate that a first fit should have."""

    @abstractmethod
    def design(self, group: Group, samples: float) -> Design: ...

    @abstractmethod
    def tables(self, group: Group, design: Any, sums: TrainingSums) -> Array:
        """Return spline coefficients, shape (layers, coefficients...), from one of its designs."""

    @abstractmethod
    def report(self) -> dict[str, Any]:
        """Return the fields that it adds to a result's `method`."""

    def reduce_bias(self, excess: float) -> bool:
        """Aim at a bias so many times smaller, or return False if nothing can be done."""
        if self.bias_reductions >= _MOST_REDUCTIONS:
            return False
        self.bias_reductions += 1 + (excess > _DOUBLE_REDUCTION)
        for training in self.trainings:
            training.samples *= 2
        return True

    def reduce_variance(self, excess: float) -> bool:
        """Aim at a standard error so many times smaller, by training where that buys the most."""
        rows = [(t.variance, t.cost_seconds, t.samples) for t in self.trainings]
        variances, seconds, samples = np.array(rows).T
        if not variances.any():
            return False
        variances /= variances.sum()
        growth, noisy = (variances / seconds) ** (1 / (1 + _RATE)), variances > 0
        left = (variances[noisy] * growth[noisy] ** -_RATE).sum()
        growth = np.clip(growth * (_OVERSHOOT * excess**2 * left) ** (1 / _RATE), 1, _MOST_GROWTH)
        # A fit that the cap interrupts is lost, so near the cap the steps are smaller.
        room = max(self.problem.goal.seconds / 4, self.cost_seconds / 2)
        share = min(room / max((growth - 1) @ seconds, 1e-9), 1)
        # Doubling keeps each replicate a whole Sobol net.
        growth = 2 ** np.rint(np.log2(1 + (growth - 1) * share))
        growth[np.argmax(variances)] = max(growth[np.argmax(variances)], 2)
        for training, wanted in zip(self.trainings, samples * growth, strict=True):
            training.samples = min(wanted, _MOST_SAMPLES)
        return bool((samples < _MOST_SAMPLES).all())

    def reduce_basis_variance(self, deviation: float) -> bool:
        """Train a global basis further if its noise still matters beside the loss's `deviation`."""
        return False

    def _items(self, training: Training, halvings: int) -> Iterator[tuple[TrainingItem, Cost]]:
        """Yield the work that a group still needs. What sets its level comes last."""
        sampler = self.problem.group_sampler(training.group, halvings)
        design = self.design(sampler.group, training.samples)
        paths = design.paths(training.samples)
        done = training.paths if (design, halvings) == training.trained_on else 0
        if paths <= done:
            return
        each = design.evolutions * sampler.path_seconds + design.payoffs * sampler.payoff_seconds
        seconds, samples = REPLICATES * each, REPLICATES * design.payoffs * sampler.inner_samples
        training.cost_seconds = seconds * paths
        for part in batches(paths - done, power_of_two(rounds.BLOCK_SECONDS / seconds), done):
            count = part.stop - part.start
            item = TrainingItem(training.group, design, part.start, count)
            yield item, Cost(count * seconds + 3e-4, count * samples)
        if not self._anchor:
            # Four times the surface's paths leave today's value with half its noise.
            count = power_of_two(max(min(4 * paths, _CENTRING_SHARE * training.samples), 2))
            seconds = sum(map(path_seconds, sampler.unpriced_bundles))
            samples = REPLICATES * count * sampler.inner_samples * bool(seconds)
            item = TrainingItem(training.group, design, 0, count, "today")
            yield item, Cost(count * seconds, samples)
            return
        # The mean from today should be no noisier than the surface, for at most half its cost.
        seconds = (
            2
            * REPLICATES
            * (sampler.control_path.cost_seconds + 2e-8 * sampler.group.dimensions**2)
        )
        wanted = min(_CENTRING_SHARE * training.samples, training.cost_seconds / seconds / 2)
        wanted /= _LATTICE_GAIN if sampler.control_path.dimension == 3 else 1
        count = power_of_two(np.clip(wanted, _LEAST_ANCHOR, _MOST_ANCHOR))
        yield TrainingItem(training.group, design, 0, count, "anchor"), Cost(count * seconds + 3e-4)

    def _work(self, halvings: int) -> list[tuple[Training, TrainingItem, Cost]]:
        return [(t, *work) for t in self.trainings for work in self._items(t, halvings)]

    @property
    def least_seconds(self) -> float:
        """The cost of the smallest first fit."""
        return sum(cost.seconds for _, _, cost in self._work(0)) / self.most_shrinkage

    def _shrink_to_time_cap(self, halvings: int) -> None:
        seconds = sum(cost.seconds for _, _, cost in self._work(halvings))
        excess = power_of_two(2 * seconds / rounds.essential_seconds(self.problem.goal.seconds))
        for training in self.trainings:
            training.samples /= min(excess, self.most_shrinkage)

    def _scale_to_budget(self, halvings: int, allowance: float) -> None:
        wanted = 0.0
        for training in self.trainings:
            sampler = self.problem.group_sampler(training.group, halvings)
            centring = _CENTRING_SHARE if not self._anchor and sampler.unpriced_bundles else 0
            wanted += REPLICATES * training.samples * sampler.inner_samples * (1 + centring)
        if self.problem.goal.spends_budget or wanted > allowance:
            for training in self.trainings:
                training.samples = min(training.samples * allowance / wanted, _MOST_SAMPLES)

    def fit(self, setup: Setup, allowance: float, *, essential: bool) -> Rounds[Fit | None]:
        """Train further and return the fit, or None if the time or the inner samples ran out."""
        halvings = setup.choice.step_halvings
        if essential:
            if not self.problem.goal.spends_budget:
                self._shrink_to_time_cap(halvings)
            self._scale_to_budget(halvings, allowance)
        work = self._work(halvings)
        costs = [cost.seconds for _, _, cost in work]
        inner_samples = sum(cost.inner_samples for _, _, cost in work)
        if inner_samples > allowance and not essential:
            return None
        blocks = pack([item for _, item, _ in work], costs)
        training_round = Round(training_block, blocks, halvings, sum(costs), essential)
        if (done := (yield from gather_items(training_round))) is None:
            return None
        self.inner_samples += inner_samples
        self.cost_seconds += sum(costs)
        for (training, item, _), sums in zip(work, done, strict=True):
            if item.purpose != "training":
                self._finish(training, sums)
            else:
                training.sums = training.sums + sums if item.start and training.sums else sums
                training.trained_on = item.design, halvings
                training.paths = item.start + item.count
        centres: dict[int, Array] = {}
        for training in self.trainings:
            currency = self.problem.groups[training.group].market.currency
            centres[currency] = centres.get(currency, 0.0) + training.centres
        return Fit([training.tables for training in self.trainings], centres, self.smoothed)

    def _finish(self, training: Training, centring: TrainingSums) -> None:
        """Make a group's tables, given the sums that set their level."""
        assert training.trained_on
        assert training.sums
        (design, halvings), first = training.trained_on, Layer.PER_REPLICATE
        sampler = self.problem.group_sampler(training.group, halvings)
        tables = np.ascontiguousarray(self.tables(sampler.group, design, training.sums))
        pooled, separate = np.split(tables.reshape(len(tables), -1), [first])
        if self._anchor:
            means = centring.responses / centring.weights[:, np.newaxis]
            centres = np.append(pooled @ means.mean(axis=0), np.vecdot(separate, means))
            centres -= sampler.mean_above_today
        else:
            usual, doubled_step = centring.responses
            centres = np.append([usual.mean(), usual.mean(), doubled_step.mean()], usual)
        gaps = separate - pooled[Layer.FIT] - (centres[first:, np.newaxis] - centres[Layer.FIT])
        variances = np.einsum("ij,ij->j", gaps, gaps) / len(gaps)
        weights = likelihood(sampler.group, tables.shape[1:]).reshape(-1)
        training.tables, training.centres = tables, centres
        training.variance = float(np.average(variances, weights=weights))
