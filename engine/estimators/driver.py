"""The loop that every method runs: sample, bound each error, and cut those over their share.

A method is a choice of two parts: a `Fitter` for the groups that it fits, and a `Scheme` for the
inner samples that remain. Full revaluation has neither.
"""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES
from engine.core.rounds import (
    BLOCK_SECONDS,
    Round,
    Rounds,
    T,
    amended,
    attempt,
    block_seconds,
    essential_seconds,
)
from engine.estimators import round_sizes
from engine.estimators.assessment import Assessment
from engine.estimators.fitting.fitter import Fitter
from engine.estimators.importance_sampling import QUARTERS, batch_size
from engine.estimators.levels import Cost, LevelSamples, level_statistics, merged
from engine.estimators.nesting.scheme import Scheme
from engine.estimators.outer_sampling import (
    PackedSums,
    Sampling,
    ScenarioRange,
    packed_scenario_block,
    scenario_block,
)
from engine.estimators.pilot import Pilot, run_pilot
from engine.estimators.problem import LossModel, ModelChoice, NestedProblem, Precomputed, Setup
from engine.measures import figures, sketch
from engine.schema.results import Checkpoint, Interim
from engine.valuation.revaluation import MOST_STEP_HALVINGS

_VARIANCE_PILOT_SHARE, _PILOT_SHARE = 1 / 25, 1 / 12
"""The shares of the unspent inner samples that the two pilots may take."""
_PILOT_TRIES, _PILOT_GROWTH, _SWAMPED = 3, 8, 0.6
"""A pilot is run again with more inner samples while this share of its variance is their noise."""
_LONG_ROUND = BLOCK_SECONDS / 4
"""A longer round's sketches are packed, since moving them is what limits the number of workers."""
_MOST_TABLE_LEVEL, _MOST_LEVEL_WITH_MISSES, _MOST_REGRIDS = 6, 2, 8
_RESTART_ROOM = 4
"""Starting again is worth it only if so many times the inner samples spent are left."""
_AMPLE_COUNT, _MINOR_NOISE = 2048, 0.3
"""Through a fit that has spent the budget, scenarios are drawn until their noise is this share of
the fit's, or they have cost as much as it did and each replicate has this many."""


class Driver:
    """Estimates a problem's measures: `prepare`, and then `converge`."""

    def __init__(
        self, problem: NestedProblem, fitter: Fitter | None, scheme: Scheme | None, *, tilt: bool
    ) -> None:
        self.problem, self.goal, self.fitter, self._tilt = problem, problem.goal, fitter, tilt
        self.setup = Setup(ModelChoice(fitted=fitter.groups if fitter else ()), Precomputed())
        self.use(scheme)
        self.scenarios, self.inner_samples = 0, 0.0
        self.checkpoints: list[Checkpoint] = []
        self.pilot: Pilot
        self._edges: Array
        self.sampling: Sampling
        self._table_level = self._refinements = self._regrids = self._epoch = 0
        self._levels: list[LevelSamples] = []
        self._best: Assessment | None = None

    def _choose(self, **changes: Any) -> None:
        self.setup = replace(self.setup, choice=replace(self.setup.choice, **changes))

    def use(self, scheme: Scheme | None) -> None:
        """Spend whatever inner samples the fit leaves in this way. A pilot must follow."""
        self._choose(independent=scheme.independent if scheme else True)
        self.scheme = scheme if self.problem.inner_sampler(self.setup.choice) else None

    @property
    def _unspent(self) -> float:
        return self.goal.inner_samples - self.inner_samples

    def prepare(self) -> Rounds[None]:
        """Run the rounds up to and with the pilot, which are all essential."""
        yield from self._precompute()
        yield from self._fit()
        yield from self.run_pilot()

    def converge(self) -> Rounds[Assessment]:
        """Sample until the targets are met or out of reach, and return the best assessment."""
        last = None
        while True:
            finished = yield from self._sample(self._wanted_counts(last))
            found = self._assess()
            if not (finished and found) or self._enough(found):
                break
            if (step := (yield from self._improve(found))) == "stop":
                break
            last = found if step == "continue" else None
        assert self._best is not None
        return found if found and (found.converged or self.goal.spends_budget) else self._best

    def _enough(self, found: Assessment) -> bool:
        if self.scheme:
            return found.converged and not (self.scheme.fixed_scenarios or self.goal.spends_budget)
        if not (self.goal.spends_budget and self.fitter):
            return found.converged
        count, each = self._levels[0].sums.count, self._levels[0].cost_seconds
        if count >= _AMPLE_COUNT and REPLICATES * count * each >= self.fitter.cost_seconds:
            return True
        return all(i.noise.scenarios <= _MINOR_NOISE * i.noise.fit for i in found.intervals)

    def _showing_progress(self, rounds: Rounds[T]) -> Rounds[T]:
        if self._best is None:
            return rounds
        spent = self.inner_samples / self.goal.inner_samples
        reached = 0.0 if self.goal.spends_budget else max(self._best.distance, 1) ** -2
        interim = Interim(measures=self._best.results)
        return amended(rounds, progress=min(max(spent, reached), 0.99), interim=interim)

    def _precompute(self) -> Rounds[bool]:
        """Work out today's value and the closed-form tables, and return whether there was time."""
        halvings = self.setup.choice.step_halvings
        rounds = self.problem.precompute(self._table_level, halvings, self._refinements)
        if found := (yield from self._showing_progress(rounds)):
            self.inner_samples += found.inner_samples
            self.setup = replace(self.setup, precomputed=found)
        return found is not None

    def _fit(self) -> Rounds[bool]:
        """Bring any fit up to date, and return whether there were time and samples to do so."""
        if self.fitter is None:
            return True
        before, allowance = self.fitter.inner_samples, self._unspent / (2 if self.scheme else 1)
        rounds = self.fitter.fit(self.setup, allowance, essential=self._best is None)
        if fit := (yield from self._showing_progress(rounds)):
            self.setup = replace(self.setup, fit=fit)
        self.inner_samples += self.fitter.inner_samples - before
        return fit is not None

    def run_pilot(self) -> Rounds[None]:
        """Choose the proposal, the sketches' edges and the scheme's plan."""
        problem, setup, scheme, measures = self.problem, self.setup, self.scheme, self.goal.measures
        inner, allocation = problem.inner_sampler(setup.choice), None
        if scheme and inner:
            allowance = self._unspent * _VARIANCE_PILOT_SHARE
            self.inner_samples += yield from scheme.prepare(problem, inner, setup, allowance)
            allocation = scheme.allocation
        for _ in range(_PILOT_TRIES):
            allowance = self._unspent * _PILOT_SHARE
            pilot = yield from run_pilot(problem, setup, allocation, allowance, self._tilt)
            self.scenarios += pilot.scenarios
            self.inner_samples += pilot.inner_samples
            swamped = pilot.noise_share >= _SWAMPED and not self.goal.spends_budget
            if not (allocation and swamped and pilot.samples >= allocation.samples):
                break
            allocation = replace(allocation, samples=_PILOT_GROWTH * allocation.samples)
        self.pilot, tails, thresholds = pilot, figures.tails(measures), figures.thresholds(measures)
        self._edges = sketch.choose_edges(pilot.sample, tails, thresholds, problem.rounding)
        if scheme and inner:
            scheme.calibrate(self.goal, inner, pilot, self._unspent)
        self._restart()

    def _restart(self, *, keep: bool = False) -> None:
        """Begin new levels. With `keep`, those stay that the scheme's new plan can still use."""
        model, scheme = self.problem.model(self.setup), self.scheme
        kept = {each.level: each for each in self._levels if keep and scheme and scheme.additive}
        self._epoch += not kept
        plan, basis = scheme.plan if scheme else None, self.fitter.basis if self.fitter else None
        proposal, edges = self.pilot.proposal, self._edges
        control = None if scheme or basis else self.pilot.control
        self.sampling = Sampling(self.setup, proposal, edges, plan, basis, self._epoch, control)
        levels = scheme.levels if scheme else [0]
        self._levels = [
            kept.get(level) or self._new_level(model, level, first=level == levels[0])
            for level in levels
        ]

    def _new_level(self, model: LossModel, level: int, *, first: bool) -> LevelSamples:
        if not (self.scheme and model.inner):
            return LevelSamples(level, model.cost_seconds, Cost())
        plan = self.scheme.plan
        cost, calls = plan.cost(model.inner, level), plan.calls(level)
        if first and model.approximate:
            # Its first scenarios are all checked, by one more mean with each length of step.
            check = plan.allocation.cost(model.inner, plan.allocation.samples)
            cost, calls = Cost(*np.add(cost, np.multiply(2, check))), calls + 2
        setup = calls * plan.allocation.call_seconds(model.inner)
        return LevelSamples(level, model.cost_seconds, cost, setup)

    def _wanted_counts(self, found: Assessment | None) -> Array:
        """Return the scenarios that each replicate of each level should have after this round."""
        levels, growth = self._levels, round_sizes.MOST_GROWTH
        first = round_sizes.first_counts(levels, self.goal.seconds)
        if self.scheme and (fixed := self.scheme.fixed_scenarios):
            whole = np.full(len(levels), QUARTERS * math.ceil(fixed / (QUARTERS * REPLICATES)))
            quick = fixed * levels[0].cost_seconds <= essential_seconds(self.goal.seconds)
            return whole if found or quick else np.minimum(whole, first)
        if found is None:
            return first
        if len(levels) > 1 and found.unbounded():
            # Only the first level can show that nothing lies beyond the losses seen.
            return np.append(2 * levels[0].sums.count, np.zeros(len(levels) - 1))
        if self.goal.spends_budget and self.scheme:
            return round_sizes.optimal_counts(found.statistics, growth)
        return round_sizes.optimal_counts(found.statistics, min(found.scenario_growth(), growth))

    def _sample(self, wanted: Array) -> Rounds[bool]:
        """Draw scenarios, and return False if there were none, or no time for them all."""
        levels, batch = self._levels, batch_size(self.problem.model(self.setup))
        further = round_sizes.further_counts(levels, wanted, self._unspent)
        counts = list(zip(levels, further, strict=True))
        total = sum(REPLICATES * count * level.cost_seconds for level, count in counts)
        blocks: list[ScenarioRange] = []
        for level, count in counts:
            aim, first = block_seconds(total), level is levels[0]
            blocks += round_sizes.cut_into_blocks(level, count, aim, batch, first=first)
            level.requested += count
        if not blocks:
            return False
        total += sum(levels[block.level - levels[0].level].setup_seconds for block in blocks)
        task: Any = packed_scenario_block if total > _LONG_ROUND else scenario_block
        rounds = attempt(Round(task, blocks, self.sampling, total, self._best is None))
        summaries = yield from self._showing_progress(rounds)
        pairs = list(zip(blocks, summaries, strict=True))
        unfinished = {(block.level, block.start) for block, sums in pairs if sums is None}
        for block, summary in pairs:
            if summary is not None and (block.level, block.start) not in unfinished:
                sums = summary.unpacked() if isinstance(summary, PackedSums) else summary
                levels[block.level - levels[0].level].sums += sums
                self.scenarios += REPLICATES * sums.count
                self.inner_samples += sums.inner_samples
        return all(summaries)

    def _assess(self) -> Assessment | None:
        """Return the intervals so far, or None if time ran out before every level had scenarios."""
        levels, scheme, sampling = self._levels, self.scheme, self.sampling
        if not all(level.sums.count for level in levels):
            return None
        ratio, window = scheme.bias_ratio if scheme else None, (self.fitter or Fitter).window
        weight, common = sampling.proposal.largest_weight, self.setup.precomputed.errors
        exact = sampling.control.sketch(self._edges) if sampling.control else None
        sketches = merged(
            levels, self._edges, weight, self.goal.confidence, common, ratio, window, exact
        )
        found = Assessment(self.goal, sketches, sampling, self.problem.rounding)
        found.statistics = level_statistics(levels, sketches, self.goal.measures[found.worst])
        found.details["importance_sampling"] = sampling.proposal.quarters[0] < QUARTERS
        found.details |= {"quadratic_control": True} if sampling.control else {}
        if self.problem.model(self.setup).approximate:
            found.details["step_halvings"] = self.setup.choice.step_halvings
        if self.fitter:
            found.details |= self.fitter.report()
        if scheme:
            report = scheme.report(found.statistics)
            found.details |= {scheme.name: report} if self.fitter else report
        if self._best is None or found.supersedes(self._best):
            self._best = found
        checkpoint = Checkpoint.of(self.scenarios, self.inner_samples, found.results)
        if checkpoint not in self.checkpoints[-1:]:
            self.checkpoints.append(checkpoint)
        return found

    def _improve(self, found: Assessment) -> Rounds[Literal["continue", "restart", "stop"]]:
        """Cut whichever errors more scenarios will not, and return what the sampling should do."""
        scheme, fitter = self.scheme, self.fitter
        can_restart = self._unspent > _RESTART_ROOM * self.inner_samples
        if scheme and scheme.fixed_scenarios:
            return "continue"
        # Without room, the fewest scenarios of a costlier plan would leave too few for the cap.
        room = REPLICATES * QUARTERS * self._levels[-1].cost_seconds < 2 * BLOCK_SECONDS
        if scheme and can_restart and room and scheme.reconsider(found.statistics):
            self._restart()
            return "restart"
        if self.goal.spends_budget and (scheme or fitter):
            return "continue"
        if not scheme and found.unbounded() and self._levels[0].sums.count < _AMPLE_COUNT:
            return "continue"  # Starting again would leave VaR with no upper bound once more.
        excess, halvings = found.excesses(), self.setup.choice.step_halvings
        precompute = refit = regrid = replan = False
        if excess.steps > 1 and halvings < MOST_STEP_HALVINGS:
            self._choose(step_halvings=halvings + 1)
            precompute, refit = True, fitter is not None
        finest_tables = (
            _MOST_LEVEL_WITH_MISSES if self.setup.precomputed.has_misses else _MOST_TABLE_LEVEL
        )
        finer_tables = excess.tables > 1 and self._table_level < finest_tables
        if finer_tables or (excess.today > 1 and self._table_level < _MOST_TABLE_LEVEL):
            self._table_level, precompute = self._table_level + 1, True
        if excess.pricers > 1 and self.problem.can_refine(self._refinements + 1):
            self._refinements, precompute = self._refinements + 1, True
        if fitter:
            refit |= excess.fit > 1 and fitter.reduce_bias(excess.fit)
            refit |= excess.fit_noise > 1 and fitter.reduce_variance(excess.fit_noise)
            refit |= excess.basis > 1 and fitter.reduce_basis_variance(self.pilot.sample.deviation)
        if excess.grid > 1 and self._regrids < _MOST_REGRIDS:
            self._regrids, self._edges, regrid = self._regrids + 1, found.finer_edges(), True
        if scheme and excess.inner > 1 and can_restart and room:
            replan = scheme.reduce_bias(excess.inner)
        if not (precompute or refit or regrid or replan):
            return "stop" if found.stuck() else "continue"
        if precompute and not (yield from self._precompute()):
            return "stop"
        if refit and not (yield from self._fit()):
            return "stop"
        self._restart(keep=not (precompute or refit or regrid))
        least = sum(level.planned.inner_samples for level in self._levels if not level.sums.count)
        return "restart" if REPLICATES * QUARTERS * least <= max(self._unspent, 0) else "stop"
