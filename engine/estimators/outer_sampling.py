"""The blocks that draw scenarios and fill sketches."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES
from engine.core.rounds import batches, block_task
from engine.estimators.fitting.bases import BasisFit
from engine.estimators.importance_sampling import Proposal, ProposalSampler, batch_size
from engine.estimators.levels import ScenarioSums, Sketch
from engine.estimators.nesting.scheme import Entry, InnerMeans, Plan
from engine.estimators.problem import Layer, NestedProblem, Setup
from engine.estimators.quadratic_control import Quadratic
from engine.measures import sketch
from engine.measures.packing import PackedSketches

CHECK_EVERY = 4
"""One batch of scenarios in so many is run again with longer time steps and the fit's variants."""


@record
class Sampling:
    """All that decides what a scenario adds to the sketches."""

    setup: Setup
    proposal: Proposal
    edges: Array
    plan: Plan | None = None
    basis: BasisFit | None = None
    epoch: int = 0
    """Counts the restarts, so that each draws new scenarios."""
    control: Quadratic | None = None


@record
class ScenarioRange:
    """Scenarios `start` to `start + count` of each replicate of one level."""

    level: int
    is_first_level: bool
    start: int
    count: int
    part: int = 0
    parts: int = 1
    """Where even so few scenarios take too long, blocks share their inner samples out in parts."""


class _Recorder:
    """Adds batches of scenarios to one block's sums."""

    def __init__(self, problem: NestedProblem, sampling: Sampling, block: ScenarioRange) -> None:
        self._problem, self._sampling, self._block = problem, sampling, block
        self.model = problem.model(sampling.setup)
        shape = (REPLICATES, sketch.width(sampling.edges))
        self.sketches: dict[Sketch, Array] = defaultdict(lambda: np.zeros(shape))
        self.totals = ScenarioSums()

    def _direct(
        self, scenarios: Any, lanes: int, *, checked: bool
    ) -> tuple[list[Array], dict[Sketch, Array]]:
        """Return the direct losses and, if `checked`, their variants and their errors."""
        if not checked:
            return self.model.direct(scenarios, lanes, [Layer.FIT]), {}
        variants = [Layer.PER_REPLICATE, Layer.WITH_BIAS] if self._sampling.setup.fit else []
        found = self.model.direct_with_errors(scenarios, lanes, [Layer.FIT, *variants])
        errors = {Sketch.TABLE_ERROR: found.table_errors, Sketch.PRICER_ERROR: found.pricer_errors}
        return found.by_layer, {name: each for name, each in errors.items() if each is not None}

    def add(self, normals: Array, weights: Array, key: Key, *, checked: bool) -> None:
        """Record a batch, and if it is `checked` the variants that show its errors."""
        sampling, model, edges = self._sampling, self.model, self._sampling.edges
        lanes, rows, scenarios = len(weights), np.arange(len(weights)), model.scenarios(normals)
        (direct, *variants), errors = self._direct(scenarios, lanes, checked=checked)
        count = lanes // REPLICATES
        replicates, share = rows // count, rows[self._block.part :: self._block.parts]
        if len(share) < lanes:
            scenarios, normals, lanes = (
                scenarios.take(share),
                normals.take(share, axis=1),
                len(share),
            )
            direct, weights, *variants = (each[share] for each in (direct, weights, *variants))
            replicates, errors = replicates[share], {k: each[share] for k, each in errors.items()}
            rows, key, count = (
                rows[:lanes],
                (*key, self._block.part),
                count * (self._block.part == 0),
            )
        plain, entries = direct, list[Entry]()
        if (plan := sampling.plan) and model.inner:
            losses = model.inner.given(scenarios, lanes)
            inner = InnerMeans(model.inner, losses, plan.allocation, Stream(*key))
            plain, entries = plan.entries(inner, direct, self._block.level)
            self.totals += ScenarioSums(
                cost_seconds=inner.cost_seconds,
                draws=inner.draws,
                inner_samples=inner.inner_samples,
            )
        if sampling.basis and self._block.is_first_level:
            fitted = sampling.basis.direct_losses(self._problem, sampling.setup, scenarios, lanes)
            entries.append(Entry(Sketch.BASIS, rows, plain + (fitted - direct), 1.0))
        if sampling.control:
            entries.append(Entry(Sketch.CONTROL, rows, sampling.control.values(normals), 1.0))
        if checked and model.approximate:
            doubled = model.scenarios(normals, doubled_step=True)
            (coarse,) = model.direct(doubled, lanes, [Layer.DOUBLED_STEP])
            coarse = coarse + self._inner_mean(doubled, lanes, key, doubled_step=True)
            fine = direct + self._inner_mean(scenarios, lanes, key, doubled_step=False)
            entries.append(Entry(Sketch.STEP_BIAS, rows, coarse, 1.0))
            entries.append(Entry(Sketch.STEP_BIAS, rows, fine, -1.0))
        in_plain_bins = {Sketch.PLAIN: plain} | errors
        if variants:
            noise, bias = (variant - direct for variant in variants)
            entries.append(Entry(Sketch.PER_REPLICATE, rows, plain + noise, 1.0))
            if sampling.setup.fit and sampling.setup.fit.smoothed:
                entries.append(Entry(Sketch.CORRECTED, rows, plain - bias, 1.0))
            in_plain_bins |= {Sketch.PER_REPLICATE_CHANGE: noise, Sketch.WITH_BIAS_CHANGE: bias}
            in_plain_bins[Sketch.CHECKED] = plain
        bins = sketch.bins_of(edges, plain)
        for name, amounts in in_plain_bins.items():
            sketch.accumulate(bins, replicates, amounts, weights, self.sketches[name])
        for name, chosen, loss, coefficient, instead in entries:
            places, amounts = sketch.bins_of(edges, loss), loss if instead is None else instead
            weighted = weights[chosen] * coefficient
            sketch.accumulate(places, replicates[chosen], amounts, weighted, self.sketches[name])
        by_bin = np.array([np.bincount(bins, w, len(edges) + 1) for w in (weights, weights**2)])
        self.totals += ScenarioSums({}, by_bin, count, count * checked)

    def _inner_mean(self, scenarios: Any, lanes: int, key: Key, *, doubled_step: bool) -> Array:
        """Return the inner part of the loss, from the same normals whichever the step."""
        plan, sampler = self._sampling.plan, self.model.inner
        if not (plan and sampler):
            return np.zeros(lanes)
        losses = sampler.given(scenarios, lanes, doubled_step=doubled_step)
        inner = InnerMeans(sampler, losses, plan.allocation, Stream(*key, "twin"))
        mean = inner.mean(np.arange(lanes), plan.allocation.samples)
        self.totals += ScenarioSums(
            cost_seconds=inner.cost_seconds, inner_samples=inner.inner_samples
        )
        return mean


@block_task
def scenario_block(
    problem: NestedProblem, sampling: Sampling, block: ScenarioRange
) -> ScenarioSums:
    """Return the sketches of a range of scenarios."""
    seed, level, recorder = problem.goal.seed, block.level, _Recorder(problem, sampling, block)
    model, epoch, size = recorder.model, sampling.epoch, batch_size(recorder.model)
    source = ProposalSampler(sampling.proposal, model, (seed, "scenarios", epoch, level))
    for batch in batches(block.count, size, block.start):
        normals, weights = source.draw(batch.start, batch.stop - batch.start)
        checked = block.is_first_level and batch.start // size % CHECK_EVERY == 0
        recorder.add(normals, weights, (seed, "inner", epoch, level, batch.start), checked=checked)
    return recorder.totals + ScenarioSums(recorder.sketches)


@record
class PackedSums:
    totals: ScenarioSums
    sketches: dict[Sketch, PackedSketches]

    def unpacked(self) -> ScenarioSums:
        return self.totals + ScenarioSums({k: each.unpacked() for k, each in self.sketches.items()})


@block_task
def packed_scenario_block(
    problem: NestedProblem, sampling: Sampling, block: ScenarioRange
) -> PackedSums:
    """Return what `scenario_block` does, in fewer bytes."""
    sums = scenario_block(problem, sampling, block)
    packed = {name: PackedSketches.of(each) for name, each in sums.sketches.items()}
    return PackedSums(replace(sums, sketches={}), packed)
