"""Historical simulation: risk over the caller's own scenarios, each revalued in full.

The measures are plain arithmetic on the scenarios' losses, so the bounds cover only how well
those are known. No table is used, so that closed forms stay exact. Where a position depends on the
path to the horizon, a scenario stands for many Brownian bridges, and shares its weight among them.

A first pass with few inner paths shows which losses may matter to a measure. Only those get more.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Indices, Mask
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import Round, Rounds, block_seconds, essential_seconds, gather, require
from engine.instruments.exercisable import Exercisable
from engine.jobs.risk import historical_blocks
from engine.jobs.risk.contributions import reconciled, tail_weights
from engine.jobs.risk.historical_blocks import HistoricalBlock, HistoricalSizes, scenario_model
from engine.jobs.risk.history_report import WORST_DATES
from engine.jobs.risk.parts import part_names, part_valuer
from engine.jobs.risk.portfolio import Portfolio
from engine.measures import figures
from engine.measures.replicates import critical_value, standard_error
from engine.measures.scenario_losses import ScenarioLosses
from engine.pricers.exercise.shifted_rates import FEW_CURVES
from engine.schema.measures import ValueAtRisk
from engine.schema.results import Checkpoint, Interim, MeasureResult, Notice
from engine.valuation.revaluation import MOST_STEP_HALVINGS, PATH_GROWTH, path_payoffs, path_seconds

_SCREENING_PATHS, _SCREENING_SECONDS, _FIRST_PATHS = 4, 1.0, 64
"""The first pass has between these paths, as many as fit in these seconds."""
_MOST_IN_A_PASS = 2**12
_LEAST_PATHS, _MOST_PATHS = 16, 2**22
"""The paths behind the losses that matter, unless the budget ends first."""
_MOST_LOSSES, _MOST_NORMALS = 2**22, 2**22
_FEW_REPLICATES, _CAP_SHARE = 4, 1 / 2
"""The first pass has so few bridges if all of them would take more than this share of the cap."""
_LEAST_LANES, _MOST_LANES = 16, 2**13
"""A block draws its inner paths once for all its lanes, and its bridges for a whole range."""
_FEW_IN_TAIL, _CURVE_SECONDS, _BUNDLE_SECONDS = 10, 2e-4, 1e-3


class _LaneCost(NamedTuple):
    """The cost of a scenario or bridge, and that of one inner path from it in every replicate."""

    outer_seconds: float
    path_seconds: float
    path_samples: float

    def seconds(self, paths: int) -> float:
        return self.outer_seconds + paths * self.path_seconds


class HistoricalSimulation:
    """Revalues the scenarios with more paths, bridges or time steps until the targets are met."""

    def __init__(self, portfolio: Portfolio) -> None:
        self.portfolio, self.goal = portfolio, portfolio.goal
        assert portfolio.setting.scenario_list
        self.probabilities = portfolio.setting.scenario_list.probabilities
        shifted = any(factor.kind == "rate" for factor in portfolio.setting.scenario_list.shocks)
        early = (isinstance(holding.claim, Exercisable) for holding in portfolio.holdings)
        self._interpolates_curves = shifted and any(early)
        self._reported = list(self.goal.measures)
        """The measures whose scenarios must be valued well: a history's worst dates count too."""
        if portfolio.setting.window:
            level = max(1 - WORST_DATES / len(self.probabilities), 0.0)
            self._reported.append(ValueAtRisk.model_construct(type="var", level=level))
        self.sizes = HistoricalSizes(int(scenario_model(portfolio, 0).needs_bridges), _FIRST_PATHS)
        self.value = self.value_error = self.inner_samples = 0.0
        self.scenarios, self.checkpoints = 0, list[Checkpoint]()
        self.results = list[MeasureResult]()
        self.losses: ScenarioLosses

    def _cost(self, sizes: HistoricalSizes) -> _LaneCost:
        portfolio, halvings = self.portfolio, sizes.step_halvings
        valuer = part_valuer(portfolio, halvings, by_part=False)
        outer = valuer.exact_seconds + scenario_model(portfolio, halvings).cost_seconds
        inner = sum(path_seconds(b, _LEAST_LANES) for b in valuer.horizon_bundles) / _LEAST_LANES
        outer += _BUNDLE_SECONDS * len(valuer.horizon_bundles) / _MOST_LANES
        payoffs = sum(map(path_payoffs, valuer.horizon_bundles + valuer.unpriced_bundles))
        return _LaneCost(outer, inner, payoffs / portfolio.simulated_positions)

    def _shape(self, sizes: HistoricalSizes) -> tuple[int, int]:
        return sizes.replicates if sizes.bridges else 1, max(sizes.bridges, 1) * len(
            self.probabilities
        )

    def _blocks(
        self, sizes: HistoricalSizes, wanted: Mask
    ) -> Iterator[tuple[HistoricalBlock, Indices]]:
        """Yield blocks for the `wanted` losses, each with its lanes' places among them all."""
        cost, count, each = self._cost(sizes), len(self.probabilities), max(sizes.bridges, 1)
        # A range depends on nothing that changes between passes, so its bridges stay the same.
        aim = block_seconds(wanted.size * cost.outer_seconds)
        dimension = scenario_model(self.portfolio, sizes.step_halvings).dimension
        lanes = min(_MOST_LANES, aim / cost.outer_seconds, _MOST_NORMALS / max(dimension, 1))
        step, seconds = max(int(lanes / (len(wanted) * each)), 1), cost.seconds(sizes.paths)
        most = max(block_seconds(wanted.sum() * seconds) / seconds, _LEAST_LANES)
        most = FEW_CURVES / 2 if sizes.few_curves else most
        places = np.arange(wanted.size).reshape(wanted.shape)
        for start in range(0, count, step):
            span = slice(start * each, (start + step) * each)
            if len(chosen := np.flatnonzero(wanted[:, span])):
                for part in np.array_split(chosen, max(round(len(chosen) / most), 1)):
                    block = HistoricalBlock(start, min(step, count - start), part)
                    yield block, places[:, span].ravel()[part]

    def _revalue(
        self, sizes: HistoricalSizes, earlier: ScenarioLosses | None
    ) -> Rounds[ScenarioLosses | None]:
        """Revalue all the losses, or those of `earlier` that matter. Return None at a cap."""
        goal, cost, shape = self.goal, self._cost(sizes), self._shape(sizes)
        wanted = earlier.mattering(self._reported) if earlier else np.ones(shape, dtype=np.bool_)
        lanes, first = int(wanted.sum()), not self.results
        inner_samples = lanes * sizes.paths * cost.path_samples
        if not first and self.inner_samples + inner_samples > goal.inner_samples:
            return None
        blocks, places = zip(*self._blocks(sizes, wanted), strict=True)
        task, seconds = historical_blocks.historical_block, lanes * cost.seconds(sizes.paths)
        seconds += lanes * _CURVE_SECONDS * len(self.portfolio.holdings) * sizes.few_curves
        interim = None if first else Interim(measures=self.results)
        summaries = yield from gather(Round(task, blocks, sizes, seconds, first, interim=interim))
        if summaries is None:
            return None
        self.inner_samples += inner_samples
        self.scenarios += lanes
        self.value, self.value_error = summaries[0].value, summaries[0].value_error
        found = np.empty((3, *shape))
        if earlier:
            found[:] = earlier.losses, earlier.errors, earlier.biases
        found.reshape(3, -1)[:, np.concatenate(places)] = np.hstack([s.found for s in summaries])
        return ScenarioLosses(found[0], found[1], found[2], self.probabilities, goal.confidence)

    def in_one_pass(self, sizes: HistoricalSizes, seconds: float) -> Rounds[ScenarioLosses]:
        """Return every loss, on these bridges and with as many paths as fit in those seconds."""
        each = math.prod(self._shape(sizes)) * self._cost(sizes).path_seconds
        paths = power_of_two(np.clip(seconds / max(each, 1e-9), _SCREENING_PATHS, _MOST_IN_A_PASS))
        self.results = []
        losses = yield from self._revalue(replace(sizes, paths=paths), None)
        assert losses
        return losses

    def _first_paths(self) -> int:
        goal, cost, lanes = self.goal, self._cost(self.sizes), math.prod(self._shape(self.sizes))
        if not cost.path_samples:
            return _FIRST_PATHS
        wanted = float(_MOST_PATHS)
        if not goal.spends_budget:
            seconds = min(essential_seconds(goal.seconds), _SCREENING_SECONDS)
            in_time = seconds / max(lanes * cost.path_seconds, 1e-9)
            wanted = min(
                max(in_time, min(_SCREENING_PATHS, in_time * goal.seconds / seconds)), _FIRST_PATHS
            )
        return max(power_of_two(min(wanted, goal.inner_samples / (lanes * cost.path_samples))), 2)

    def _next_sizes(self) -> HistoricalSizes:
        rows, sizes = zip(self.goal.measures, self.results, strict=True), self.sizes
        causes = {self.losses.largest_error(measure) for measure, r in rows if not r.converged}
        if sizes.replicates < REPLICATES:
            return replace(sizes, replicates=REPLICATES)
        normals = (
            REPLICATES
            * sizes.bridges
            * scenario_model(self.portfolio, sizes.step_halvings).dimension
        )
        room = PATH_GROWTH * self.losses.losses.size <= _MOST_LOSSES and normals <= _MOST_NORMALS
        if "bridges" in causes and room:
            sizes = replace(sizes, bridges=PATH_GROWTH * sizes.bridges)
        if ("paths" in causes and sizes.paths < _MOST_PATHS) or sizes.paths < _LEAST_PATHS:
            sizes = replace(sizes, paths=PATH_GROWTH * sizes.paths)
        if "steps" not in causes:
            return sizes
        if self._interpolates_curves and not sizes.few_curves:
            return replace(sizes, few_curves=True)
        valuer = part_valuer(self.portfolio, sizes.step_halvings, by_part=False)
        stepped = any(each.approximate for each in valuer.horizon_bundles + valuer.unpriced_bundles)
        if stepped and sizes.step_halvings < MOST_STEP_HALVINGS:
            sizes = replace(sizes, step_halvings=sizes.step_halvings + 1)
        return sizes

    def converge(self) -> Rounds[None]:
        """Bring the `results` to their targets, or as near as the caps allow."""
        goal, first = self.goal, self._first_paths()
        sizes = replace(self.sizes, paths=first)
        seconds = math.prod(self._shape(sizes)) * self._cost(sizes).seconds(first)
        if sizes.bridges and seconds > _CAP_SHARE * goal.seconds:
            sizes = replace(sizes, replicates=_FEW_REPLICATES)
        losses = yield from self._revalue(sizes, None)
        while losses:
            self.sizes, self.losses = sizes, losses
            self.results = [losses.result(m, goal, self.portfolio.rounding) for m in goal.measures]
            self.checkpoints.append(Checkpoint.of(self.scenarios, self.inner_samples, self.results))
            if (sizes := self._next_sizes()) == self.sizes:
                return
            screening = replace(sizes, paths=first, few_curves=False)
            if screening != replace(self.sizes, paths=first, few_curves=False):
                losses = yield from self._revalue(screening, None)
            if losses and sizes != screening:
                losses = yield from self._revalue(sizes, losses)

    def add_contributions(self) -> Rounds[None]:
        """Add each part's mean loss in the scenarios behind VaR and ES to the `results`."""
        losses, weights, shares = self.losses.losses, self.losses.weights, {}
        for place, measure in enumerate(self.goal.measures):
            found = self.results[place]
            if isinstance(measure, ValueAtRisk):
                # Any scenario within VaR's bounds may be the one that sets it.
                share = (weights * ((found.lower <= losses) & (losses <= found.upper))).ravel()
                shares[place] = share / share.sum()
            elif isinstance(measure, figures.AtLevel):
                shares[place] = tail_weights(losses.ravel(), weights.ravel(), 0, 1 - measure.level)
        if not shares:
            return
        flat, sizes, cost = np.array(list(shares.values())), self.sizes, self._cost(self.sizes)
        wanted = np.reshape(flat.any(axis=0), losses.shape)
        blocks = [replace(block, shares=flat[:, at]) for block, at in self._blocks(sizes, wanted)]
        task, lanes = historical_blocks.historical_parts_block, int(wanted.sum())
        work = Round(task, blocks, sizes, lanes * cost.seconds(sizes.paths))
        summaries = yield from require(work)
        self.inner_samples += lanes * sizes.paths * cost.path_samples
        names = list(dict.fromkeys(part_names(self.portfolio)))
        for (place, share), sums in zip(shares.items(), np.sum(summaries, axis=0), strict=True):
            total, parts = self.results[place], sums[:, :-1].mean(axis=1)
            scatter = np.sqrt(np.maximum(sums[:, -1] - parts**2, 0.0)) * (total.lower < total.upper)
            if total.type != "var":
                scatter *= math.sqrt(share @ share) * bool(sizes.bridges)
            errors = np.hypot(standard_error(sums[:, :-1]), scatter)
            # What pricers and time steps get wrong is not known by part, so each may have it all.
            margins = critical_value(self.goal.confidence) * errors + total.bias_bound * (
                parts != 0
            )
            contributions = reconciled(names, parts, margins, total.estimate)
            self.results[place] = total.model_copy(update={"contributions": contributions})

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
