"""Historical simulation: risk over the caller's own scenarios, each revalued in full.

The measures are plain arithmetic on the scenarios' losses, so the bounds cover only how well
those are known. No table is used, so that closed forms stay exact. Where a position depends on the
path to the horizon, a scenario stands for many Brownian bridges, and shares its weight among them.

A first pass with few inner paths shows which losses may matter to a measure. Only those get more.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import Round, Rounds, essential_seconds, gather
from engine.jobs.risk.historical_blocks import HistoricalSizes, historical_block, scenario_model
from engine.jobs.risk.historical_passes import MOST_NORMALS, Pass, loss_shape
from engine.jobs.risk.history_report import WORST_DATES
from engine.jobs.risk.portfolio import Portfolio
from engine.measures import figures
from engine.measures.scenario_losses import LossEstimates, ScenarioLosses
from engine.pricers.exercise.grid_scheme import LANES_AT_ONCE
from engine.pricers.priced import Precision
from engine.schema.measures import ValueAtRisk
from engine.schema.results import Checkpoint, Interim, MeasureResult, Notice
from engine.valuation.revaluation import MOST_STEP_HALVINGS, PATH_GROWTH

_SCREENING_PATHS, _SCREENING_SECONDS, _FIRST_PATHS = 4, 1.0, 64
"""The first pass has between these paths, as many as fit in these seconds."""
_MOST_IN_A_PASS = 2**12
_LEAST_PATHS, _MOST_PATHS = 16, 2**22
"""The paths behind the losses that matter, unless the budget ends first."""
_MOST_LOSSES = 2**22
_FEW_REPLICATES, _CAP_SHARE = 4, 1 / 5
"""The first pass has so few bridges if all of them would take more than this share of the cap."""
_FEW_IN_TAIL = 10
_FEW_TO_SOLVE = 4 * LANES_AT_ONCE
"""Solving for so many scenarios costs no more than refining a table of their volatilities."""


class HistoricalSimulation:
    """Revalues the scenarios, ever more exactly, until the targets are met."""

    def __init__(self, portfolio: Portfolio) -> None:
        self.portfolio, self.goal = portfolio, portfolio.goal
        assert portfolio.setting.scenario_list
        self.probabilities = portfolio.setting.scenario_list.probabilities
        self._reported = list(self.goal.measures)
        """The measures whose scenarios must be valued well: a history's worst dates count too."""
        if portfolio.setting.window:
            level = max(1 - WORST_DATES / len(self.probabilities), 0.0)
            self._reported.append(ValueAtRisk.model_construct(type="var", level=level))
        bridges = int(scenario_model(portfolio, 0).needs_bridges)
        few = len(self.probabilities) <= LANES_AT_ONCE
        precision = replace(portfolio.first_precision, in_each_scenario=few)
        self.sizes = HistoricalSizes(bridges, _FIRST_PATHS, precision)
        self.value = self.value_error = self.inner_samples = 0.0
        self.scenarios, self.checkpoints = 0, list[Checkpoint]()
        self.results = list[MeasureResult]()
        self.losses: ScenarioLosses

    def _whole_pass(self, sizes: HistoricalSizes) -> Pass:
        return Pass(self.portfolio, sizes, np.ones(loss_shape(self.portfolio, sizes), np.bool_))

    def _revalue(
        self, sizes: HistoricalSizes, earlier: ScenarioLosses | None
    ) -> Rounds[ScenarioLosses | None]:
        """Revalue all the losses, or those of `earlier` that matter. Return None at a cap."""
        goal, first = self.goal, not self.results
        wanted = np.ones(loss_shape(self.portfolio, sizes), np.bool_)
        if earlier:
            wanted = earlier.mattering(self._reported)
        work = Pass(self.portfolio, sizes, wanted)
        if not first and self.inner_samples + work.inner_samples > goal.inner_samples:
            return None
        blocks, interim = work.blocks(), None if first else Interim(measures=self.results)
        rounds = gather(
            Round(historical_block, blocks, sizes, work.seconds, first, interim=interim)
        )
        if (summaries := (yield from rounds)) is None:
            return None
        self.inner_samples += work.inner_samples
        self.scenarios += int(wanted.sum())
        found, self.value, self.value_error = work.totals(blocks, summaries)
        if earlier:
            found = LossEstimates(*np.where(wanted, found, earlier.estimates))
        return ScenarioLosses(found, self.probabilities, goal.confidence)

    def _paths_within(self, sizes: HistoricalSizes, seconds: float) -> float:
        """Return how many inner paths from every loss would take that long."""
        fewer, more = (self._whole_pass(replace(sizes, paths=n)).seconds for n in (2, 4))
        return 2 * seconds / max(more - fewer, 1e-9)

    def in_one_pass(self, sizes: HistoricalSizes, seconds: float) -> Rounds[ScenarioLosses]:
        """Return every loss, on these bridges and with as many paths as fit in those seconds."""
        paths = np.clip(self._paths_within(sizes, seconds), _SCREENING_PATHS, _MOST_IN_A_PASS)
        self.results = []
        losses = yield from self._revalue(replace(sizes, paths=power_of_two(paths)), None)
        assert losses
        return losses

    def _first_paths(self) -> int:
        goal = self.goal
        if not (self.portfolio.simulated or self.portfolio.unpriced):
            return _FIRST_PATHS
        wanted = float(_MOST_PATHS)
        if not goal.spends_budget:
            seconds = min(essential_seconds(goal.seconds), _SCREENING_SECONDS)
            in_time = self._paths_within(self.sizes, seconds)
            in_the_cap = in_time * _CAP_SHARE * goal.seconds / seconds
            wanted = min(max(in_time, min(_SCREENING_PATHS, in_the_cap)), _FIRST_PATHS)
        each = self._whole_pass(replace(self.sizes, paths=1)).inner_samples
        return max(power_of_two(min(wanted, goal.inner_samples / each)), 2)

    def _finer(self, precision: Precision) -> Precision:
        """Return the next precision for the pricers, or the same if there can be none."""
        portfolio, moves = self.portfolio, self.portfolio.moves
        if not precision.in_each_scenario and portfolio.interpolates_exercise:
            mattering = self.losses.by_scenario(
                self.losses.mattering(self._reported).astype(np.float64)
            )
            if moves.curves or np.count_nonzero(mattering) <= _FEW_TO_SOLVE:
                return replace(precision, in_each_scenario=True)
        return precision.refined() if portfolio.affords(precision.refined()) else precision

    def _next_sizes(self) -> HistoricalSizes:
        rows, sizes = zip(self.goal.measures, self.results, strict=True), self.sizes
        causes = {self.losses.largest_error(measure) for measure, r in rows if not r.converged}
        if sizes.replicates < REPLICATES:
            return replace(sizes, replicates=REPLICATES)
        model = scenario_model(self.portfolio, sizes.step_halvings)
        normals = REPLICATES * sizes.bridges * model.dimension
        room = PATH_GROWTH * self.losses.losses.size <= _MOST_LOSSES and normals <= MOST_NORMALS
        if "bridges" in causes and room:
            sizes = replace(sizes, bridges=PATH_GROWTH * sizes.bridges)
        if ("paths" in causes and sizes.paths < _MOST_PATHS) or sizes.paths < _LEAST_PATHS:
            sizes = replace(sizes, paths=PATH_GROWTH * sizes.paths)
        if "pricers" in causes:
            sizes = replace(sizes, precision=self._finer(sizes.precision))
        if "steps" in causes and sizes.step_halvings < MOST_STEP_HALVINGS:
            sizes = replace(sizes, step_halvings=sizes.step_halvings + 1)
        return sizes

    def converge(self) -> Rounds[None]:
        """Bring the `results` to their targets, or as near as the caps allow."""
        goal = self.goal
        as_at_first = partial(replace, paths=self._first_paths(), precision=self.sizes.precision)
        sizes = as_at_first(self.sizes)
        if sizes.bridges and self._whole_pass(sizes).seconds > _CAP_SHARE * goal.seconds:
            sizes = replace(sizes, replicates=_FEW_REPLICATES)
        losses = yield from self._revalue(sizes, None)
        while losses:
            self.sizes, self.losses = sizes, losses
            self.results = [losses.result(m, goal, self.portfolio.rounding) for m in goal.measures]
            self.checkpoints.append(Checkpoint.of(self.scenarios, self.inner_samples, self.results))
            if (sizes := self._next_sizes()) == self.sizes:
                return
            screening = as_at_first(sizes)
            if screening != as_at_first(self.sizes):
                losses = yield from self._revalue(screening, None)
            if losses and sizes != screening:
                losses = yield from self._revalue(sizes, losses)

    def warnings(self) -> Iterator[Notice]:
        """Yield a warning for each measure that these scenarios cannot pin down."""
        sample = self.losses.sample
        for place, measure in enumerate(self.goal.measures):
            where, thresholds = f"/measures/{place}", figures.thresholds([measure])[:1]
            beyond = [sample.weights @ (sample.losses > threshold) for threshold in thresholds]
            for tail in (*figures.tails([measure]), *beyond):
                if (count := round(tail * self.losses.effective_size, 6)) < _FEW_IN_TAIL:
                    few = max(math.ceil(count), 1)
                    detail = f"This measure rests on only {few} of the scenarios."
                    yield Notice(code="few_tail_scenarios", detail=detail, pointer=where)
            if not self.results[place].converged and self.losses.in_gap(measure):
                detail = (
                    "This level falls exactly between two scenarios, so the rarest path to the "
                    "horizon decides which is VaR, and the bounds span both. A level a little off "
                    "would not."
                )
                yield Notice(code="level_between_scenarios", detail=detail, pointer=where)
