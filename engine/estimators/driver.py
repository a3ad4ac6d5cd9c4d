"""The loop that every method runs: sample, bound each error, and work on the largest.

A method is a choice of two parts: a `Fitter` for the groups that it fits, and a `Scheme` for the
inner samples that remain. Full revaluation has neither.
"""

import math
from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import (
    BLOCK_SECONDS,
    Payload,
    Round,
    Rounds,
    T,
    amended,
    attempt,
    block_seconds,
)
from engine.estimators.assessment import Assessment
from engine.estimators.fitting.fitter import Fitter
from engine.estimators.importance_sampling import QUARTERS, Proposal
from engine.estimators.levels import LevelSamples, evidence_of, tallies_of
from engine.estimators.nesting.scheme import Cost, LevelStatistics, Pilot, Scheme, cost_of
from engine.estimators.outer_sampling import TWIN_EVERY, batch_size, scenario_block
from engine.estimators.pilot import run_pilot
from engine.estimators.problem import LossModel, NestedProblem, Precomputed
from engine.measures import figures, sketch
from engine.measures.intervals import assess
from engine.measures.replicates import critical_value
from engine.schema.results import Checkpoint, Interim

_GROWTH = 8
"""The most that one round multiplies the scenarios by."""
_ROUND_SECONDS = 20.0
"""Caps the counted work of a round, and so the summaries that wait to be merged."""
_FIRST_SECONDS = 0.02
_MOST_POINTS = 2**31
_MOST_REFINEMENT = 4


class Driver:
    def __init__(
        self,
        problem: NestedProblem,
        fitter: Fitter | None,
        scheme: Scheme | None,
        *,
        tilt: bool = True,
    ) -> None:
        self.problem, self.goal, self.fitter = problem, problem.goal, fitter
        self.setup: Payload = {
            "refinement": 0,
            "epoch": 0,
            "fitted": fitter.groups if fitter else [],
        }
        self.use(scheme)
        self.scenarios, self.inner_samples = 0, 0.0
        self.checkpoints: list[Checkpoint] = []
        self.pilot: Pilot
        self._tilt, self._precision, self._baseline = tilt, 0, Precomputed()
        self._strata: list[LevelSamples] = []
        self._best: Assessment | None = None
        self._regrids = 0

    def use(self, scheme: Scheme | None) -> None:
        """Spend whatever inner samples the fit leaves in this way. A pilot must follow."""
        self.setup["independent"] = scheme.independent if scheme else True
        self.scheme = scheme if self.model.inner else None

    @property
    def model(self) -> LossModel:
        return self.problem.model(self.setup)

    @property
    def _unspent(self) -> float:
        return self.goal.inner_samples - self.inner_samples

    def run(self) -> Rounds[Assessment]:
        yield from self.prepare()
        return (yield from self.converge())

    def prepare(self) -> Rounds[None]:
        """The rounds up to and with the pilot, all essential."""
        yield from self._settle()
        if self.fitter:
            yield from self._fit(self._unspent / (2 if self.scheme else 1))
        yield from self.run_pilot()

    def converge(self) -> Rounds[Assessment]:
        while True:
            finished = yield from self._sample(self._next_sizes(None))
            standing = self._assess()
            while finished and standing and not self._enough(standing):
                changed = yield from self._improve(standing)
                if changed:
                    break
                finished = changed is not None and (
                    yield from self._sample(self._next_sizes(standing))
                )
                standing = self._assess()
            else:
                assert self._best is not None
                return (
                    standing
                    if standing and (standing.converged or self.goal.spends_budget)
                    else self._best
                )

    def _enough(self, standing: Assessment) -> bool:
        if self.scheme and self.scheme.fixed_scenarios:
            return False
        if not self.goal.spends_budget or not (self.scheme or self.fitter):
            return standing.converged
        if self.scheme or self.fitter is None:
            return False
        # The fit has had its budget; scenarios are free, so draw them until they hardly matter.
        first = self._strata[0]
        affordable = (
            REPLICATES * first.count * first.seconds < self.fitter.seconds or first.count < 2048
        )
        return not affordable or all(
            i.noise["scenarios"] <= 0.3 * i.noise["fit"] for i in standing.intervals
        )

    def _watched(self, rounds: Rounds[T]) -> Rounds[T]:
        """The same rounds, showing the latest figures."""
        if self._best is None:
            return rounds
        spent = self.inner_samples / self.goal.inner_samples
        reached = 0.0 if self.goal.spends_budget else max(self._best.distance, 1) ** -2
        return amended(
            rounds,
            progress=min(max(spent, reached), 0.99),
            interim=Interim(measures=self._best.results),
        )

    def _settle(self) -> Rounds[bool]:
        baseline = yield from self._watched(
            self.problem.baseline(self._precision, self.setup["refinement"])
        )
        if baseline is None:
            return False
        self.inner_samples += baseline.inner_samples
        self._baseline, self.setup["baseline"] = baseline, baseline.payload
        return True

    def _fit(self, allowance: float) -> Rounds[bool]:
        assert self.fitter is not None
        before = self.fitter.inner_samples
        fit = yield from self._watched(
            self.fitter.fit(dict(self.setup), allowance, essential=self._best is None)
        )
        self.inner_samples += self.fitter.inner_samples - before
        if fit is None:
            return False
        self.setup.update(fit)
        return True

    def run_pilot(self) -> Rounds[None]:
        """Choose the proposal, the sketches' edges and the scheme's plan."""
        scheme, inner, samples = self.scheme, self.model.inner, 0
        if scheme and inner:
            self.inner_samples += yield from scheme.prepare(
                self.problem, dict(self.setup), self._unspent / 25
            )
            self.setup.update(scheme=scheme.name, plan=dict(scheme.plan))
            samples = scheme.plan["samples"]
        for _ in range(3):
            self.pilot = yield from run_pilot(
                self.problem, dict(self.setup), samples, self._unspent / 12, tilt=self._tilt
            )
            self.scenarios += self.pilot.scenarios
            self.inner_samples += self.pilot.inner_samples
            # Where noise swamps the loss, neither the tail nor the noise's share can be seen.
            if (
                self.pilot.samples < samples
                or self.pilot.noise_share < 0.6
                or self.goal.spends_budget
            ):
                break
            samples *= 8
        measures = self.goal.measures
        self.setup["proposal"] = self.pilot.proposal
        self.setup["edges"] = sketch.choose_edges(
            self.pilot.sample,
            figures.tails(measures),
            figures.thresholds(measures),
            self.problem.rounding,
        )
        if scheme and inner:
            scheme.calibrate(self.goal, inner, self.pilot, self._unspent)
        self._restart()

    def _restart(self, *, keep: bool = False) -> None:
        """Begin new strata. With `keep`, those stay that the scheme's new plan can still use."""
        model, scheme = self.model, self.scheme
        outer = model.seconds(self.setup)
        kept = {s.name: s for s in self._strata if keep and scheme and scheme.additive}
        self.setup["epoch"] += not kept
        if scheme is None or model.inner is None:
            self._strata = [LevelSamples(0, outer, Cost(0.0, 0.0))]
            return
        self.setup["plan"] = dict(scheme.plan)
        self._strata = []
        for name in scheme.strata:
            cost = scheme.cost(model.inner, name)
            if model.approximate and not self._strata:
                twin = cost_of(model.inner, scheme.plan, scheme.plan["samples"])
                cost = Cost(
                    cost.seconds + twin.seconds * 2 / TWIN_EVERY,
                    cost.inner_samples + 2 * twin.inner_samples,
                )
            self._strata.append(kept.get(name) or LevelSamples(name, outer, cost))

    def _next_sizes(self, standing: Assessment | None) -> list[int]:
        """How many more scenarios each replicate of each stratum should get."""
        strata, fixed = self._strata, self.scheme.fixed_scenarios if self.scheme else None
        counts = np.array([stratum.count for stratum in strata], dtype=np.float64)
        seconds = REPLICATES * np.array([stratum.seconds for stratum in strata])
        if fixed:
            wanted = np.full(len(strata), QUARTERS * math.ceil(fixed / (QUARTERS * REPLICATES)))
        elif standing is None:
            least = np.clip(BLOCK_SECONDS / seconds, 16, 64 if len(strata) == 1 else 32)
            affordable = np.clip(_FIRST_SECONDS / seconds, least, 256)
            wanted = np.maximum(counts, [power_of_two(count) for count in affordable])
        elif len(strata) > 1 and standing.unbounded():
            # Only the first level can show that nothing lies beyond the losses seen.
            wanted = np.append(2 * counts[0], counts[1:])
        else:
            growth = (
                _GROWTH if self.goal.spends_budget and self.scheme else standing.scenario_growth()
            )
            wanted = self._allocated(standing.tallies, counts, min(growth, _GROWTH))
        extra = np.maximum(np.minimum(wanted, _MOST_POINTS) - counts, 0)
        share = min(1, _ROUND_SECONDS / max(extra @ seconds, 1e-9), self._affordable_share(extra))
        sizes = [max(int(more * share) // QUARTERS * QUARTERS, 0) for more in extra]
        # An estimate needs every stratum, whatever the budget.
        return [
            size if stratum.count else max(size, QUARTERS)
            for size, stratum in zip(sizes, strata, strict=True)
        ]

    def _affordable_share(self, extra: Array) -> float:
        """Of these scenarios, that can be drawn without passing the budget."""
        most = np.array([stratum.planned.inner_samples for stratum in self._strata])
        if not most.any():
            return 1.0
        usual = np.array([stratum.inner_samples for stratum in self._strata])
        # Adaptive schemes seldom spend their most. Twice the usual, with a reserve, is as safe.
        certain = self._unspent / max(REPLICATES * extra @ most, 1e-30)
        likely = (self._unspent - 32 * most.max()) / max(2 * REPLICATES * extra @ usual, 1e-30)
        return float(max(certain, likely))

    @staticmethod
    def _allocated(tallies: Sequence[LevelStatistics], counts: Array, growth: float) -> Array:
        """Scenarios a stratum that cut the variance by `growth` for the least work."""
        variances = np.array([tally.variance for tally in tallies])
        wanted = counts * growth
        if len(tallies) > 1 and variances.any():
            # A level whose few scenarios all happened to agree is not free of variance.
            variances[1:] = np.maximum(variances[1:], variances[:-1] / 8)
            seconds = np.array([tally.seconds for tally in tallies])
            scale = np.sqrt(variances * seconds).sum() * growth / (variances / counts).sum()
            wanted = np.clip(scale * np.sqrt(variances / seconds), counts, 2 * _GROWTH * counts)
        # Sobol points are at their best in whole nets.
        step = np.maximum(2 ** np.floor(np.log2(wanted) - 2), QUARTERS)
        rounded: Array = np.where(wanted > counts, np.ceil(wanted / step) * step, counts)
        return rounded

    def _sample(self, sizes: Sequence[int]) -> Rounds[bool]:
        """False if there was nothing to draw, or no time to draw it all."""
        total = sum(
            REPLICATES * size * s.seconds for size, s in zip(sizes, self._strata, strict=True)
        )
        aim, batch = block_seconds(total), batch_size(self.model)
        blocks, owners = [], []
        for size, stratum in zip(sizes, self._strata, strict=True):
            fitting = aim / (REPLICATES * stratum.seconds)
            step = (
                batch * math.ceil(fitting / batch - 1e-9)
                if fitting > batch
                else power_of_two(max(fitting, QUARTERS))
            )
            end, first = stratum.drawn + size, stratum is self._strata[0]
            for start in range(stratum.drawn, end, step):
                blocks.append(
                    {
                        "stratum": stratum.name,
                        "first_stratum": first,
                        "start": start,
                        "count": min(step, end - start),
                    }
                )
                owners.append(stratum)
            stratum.drawn = end
        if not blocks:
            return False
        work = Round(scenario_block, blocks, dict(self.setup), total, essential=self._best is None)
        rounds = attempt(work)
        summaries = yield from self._watched(rounds)
        for summary, stratum in zip(summaries, owners, strict=True):
            if summary is not None:
                stratum.merge(summary)
                self.scenarios += REPLICATES * int(summary["totals"]["count"])
                self.inner_samples += summary["totals"]["inner_samples"]
        return all(summary is not None for summary in summaries)

    def _assess(self) -> Assessment | None:
        """None if the time ran out before every stratum had scenarios."""
        strata, scheme = self._strata, self.scheme
        if not all(stratum.count for stratum in strata):
            return None
        decay = scheme.decay if scheme else None
        largest_weight = Proposal(**self.setup["proposal"]).largest_weight
        edges, window = self.setup["edges"], (self.fitter or Fitter).window
        evidence = evidence_of(strata, edges, largest_weight, self._baseline, decay, window)
        intervals = [
            assess(measure, evidence, self.goal.confidence) for measure in self.goal.measures
        ]
        standing = Assessment(
            self.goal, evidence, intervals, self.problem.rounding, dict(self.setup)
        )
        standing.tallies = tallies_of(strata, evidence, self.goal.measures[standing.worst])
        standing.details = self._details(standing.tallies)
        if self._best is None or standing.supersedes(self._best):
            self._best = standing
        checkpoint = Checkpoint.of(self.scenarios, self.inner_samples, standing.results)
        if not self.checkpoints or self.checkpoints[-1] != checkpoint:
            self.checkpoints.append(checkpoint)
        return standing

    def _details(self, tallies: Sequence[LevelStatistics]) -> Payload:
        details: Payload = {"importance_sampling": self.setup["proposal"]["quarters"][0] < QUARTERS}
        if self.model.approximate:
            details["step_halvings"] = self.setup["refinement"]
        if self.fitter:
            details.update(self.fitter.report())
        if self.scheme:
            found = self.scheme.report(tallies)
            details.update({self.scheme.name: found} if self.fitter else found)
        return details

    def _improve(self, standing: Assessment) -> Rounds[bool | None]:
        """Cut whichever errors more scenarios will not.

        True if the scenarios must start again, False if they need only go on, and None if
        nothing more can be done.
        """
        scheme, fitter, spending = self.scheme, self.fitter, self.goal.spends_budget
        if scheme and scheme.fixed_scenarios:
            return False
        if scheme and self._affordable() and scheme.reconsider(standing.tallies):
            self._restart()
            return True
        if spending and (scheme or fitter):
            return False
        critical = critical_value(self.goal.confidence)
        excess = standing.excesses(critical)
        settle = refit = regrid = replan = False
        if excess["steps"] > 1 and self.setup["refinement"] < _MOST_REFINEMENT:
            self.setup["refinement"] += 1
            settle, refit = True, fitter is not None
        if max(excess["tables"], excess["today"]) > 1 and self._precision < 6:
            self._precision, settle = self._precision + 1, True
        if fitter:
            refit |= excess["fit"] > 1 and fitter.sharpen(excess["fit"])
            refit |= excess["fit_noise"] > 1 and fitter.steady(excess["fit_noise"])
            refit |= excess["basis"] > 1 and fitter.steady_basis(self.pilot.sample.deviation)
        if excess["grid"] > 1 and self._regrids < 8:
            self._regrids, regrid = self._regrids + 1, True
        if scheme and excess["inner"] > 1 and self._affordable():
            # The smallest block would outgrow its time, and with it the seconds cap.
            room = REPLICATES * QUARTERS * self._strata[-1].seconds < BLOCK_SECONDS * 2
            replan = room and scheme.reduce_bias(excess["inner"])
        if not (settle or refit or regrid or replan):
            return None if standing.stuck(critical) else False
        if (settle and not (yield from self._settle())) or (
            refit and not (yield from self._fit(self._unspent / (2 if scheme else 1)))
        ):
            return None
        if regrid:
            self.setup["edges"] = standing.finer_edges()
        self._restart(keep=not (settle or refit or regrid))
        least = sum(
            REPLICATES * QUARTERS * s.planned.inner_samples for s in self._strata if not s.count
        )
        return True if least <= max(self._unspent, 0) else None

    def _affordable(self) -> bool:
        """Whether the budget could bear starting again."""
        return self._unspent > 4 * self.inner_samples
