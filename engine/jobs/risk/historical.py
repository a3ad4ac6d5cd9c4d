"""Risk over the caller's own scenarios, each revalued in full.

The measures are plain arithmetic on the scenarios' losses, so the bounds cover only how well
those are known. Where a position depends on the path to the horizon, a scenario stands for many
Brownian bridges to its end point, and shares its weight among them.

A first pass with few inner paths shows which losses may matter to a measure. Only those get more.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.core.arrays import Indices
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import (
    Payload,
    Round,
    Rounds,
    block_seconds,
    essential_seconds,
    gather,
    require,
)
from engine.jobs.risk.contributions import keys_of, reconciled, tail_weights
from engine.jobs.risk.historical_blocks import (
    historical_block,
    historical_parts_block,
    revaluer_of,
    standard_error,
)
from engine.jobs.risk.portfolio import Portfolio
from engine.measures.figures import AtLevel
from engine.measures.replicates import critical_value
from engine.measures.scenario_losses import ScenarioLosses
from engine.schema.measures import ValueAtRisk
from engine.schema.results import Checkpoint, Interim, MeasureResult
from engine.valuation import revaluation

_FIRST_PATHS = 64
_SCREENING_PATHS = 4
_LEAST_PATHS = 16
"""Behind the losses that matter, unless the budget ends first."""
_SCREENING_SECONDS = 1.0
_MOST_PATHS = 2**22
_MOST_LOSSES = 2**22
_MOST_LANES = 2**13
_LEAST_LANES = 16
"""A block draws its inner paths once for all its lanes."""


class _Cost(NamedTuple):
    """Of one lane: a scenario, or one of its bridges."""

    outer_seconds: float
    path_seconds: float
    path_samples: float
    """These two are for one inner path in every replicate."""

    def seconds(self, paths: int) -> float:
        return self.outer_seconds + paths * self.path_seconds


class HistoricalSimulation:
    """Revalues the scenarios with more paths or bridges until the targets are met."""

    def __init__(self, portfolio: Portfolio) -> None:
        self.portfolio, self.weights = portfolio, portfolio.own_scenarios[1]
        claims = [holding.claim for holding in portfolio.book.holdings]
        bridged = any(
            0 < time < portfolio.horizon for claim in claims for time in claim.dates
        ) or any(
            watch.start < min(portfolio.horizon, watch.end)
            for claim in claims
            for watch in claim.barriers
        )
        self.sizes: Payload = {"bridges": int(bridged), "paths": _FIRST_PATHS, "refinement": 0}
        self.inner_samples, self.scenarios = 0.0, 0
        self.checkpoints: list[Checkpoint] = []
        self.results: list[MeasureResult] = []
        self.listed: ScenarioLosses
        self.value = self.value_error = 0.0

    def _cost(self, sizes: Payload) -> _Cost:
        portfolio = self.portfolio
        revaluer = revaluer_of(portfolio, sizes["refinement"], netted=True)
        payoffs = sum(map(revaluation.path_payoffs, revaluer.later + revaluer.today))
        return _Cost(
            revaluer.exact_seconds + portfolio.scenario_simulator(sizes["refinement"] + 1).seconds,
            sum(revaluation.path_seconds(bundle, 16) for bundle in revaluer.later) / 16,
            payoffs / portfolio.simulated_positions,
        )

    def _shape(self, sizes: Payload) -> tuple[int, int]:
        """Of the losses."""
        bridges = sizes["bridges"]
        return (REPLICATES, bridges * len(self.weights)) if bridges else (1, len(self.weights))

    def _blocks(self, sizes: Payload, wanted: NDArray[np.bool_]) -> list[tuple[Payload, Indices]]:
        """For the `wanted` losses, each with its lanes' places among all the losses."""
        cost, count, each = self._cost(sizes), len(self.weights), max(sizes["bridges"], 1)
        # A range depends on nothing that changes between passes, so its bridges stay the same.
        lanes = min(
            _MOST_LANES, block_seconds(wanted.size * cost.outer_seconds) / cost.outer_seconds
        )
        step, seconds = max(int(lanes / (len(wanted) * each)), 1), cost.seconds(sizes["paths"])
        most = max(block_seconds(wanted.sum() * seconds) / seconds, _LEAST_LANES)
        places, blocks = np.arange(wanted.size).reshape(wanted.shape), []
        for start in range(0, count, step):
            span = slice(start * each, (start + step) * each)
            if len(chosen := np.flatnonzero(wanted[:, span])):
                scenarios = {"start": start, "count": min(step, count - start)}
                blocks += [
                    ({**scenarios, "chosen": part}, places[:, span].ravel()[part])
                    for part in np.array_split(chosen, max(round(len(chosen) / most), 1))
                ]
        return blocks

    def _revalue(
        self, sizes: Payload, earlier: ScenarioLosses | None
    ) -> Rounds[ScenarioLosses | None]:
        """All the losses, or those of `earlier` that matter. None if a cap is reached."""
        goal, cost, shape = self.portfolio.goal, self._cost(sizes), self._shape(sizes)
        wanted = earlier.mattering(goal.measures) if earlier else np.ones(shape, dtype=np.bool_)
        lanes = int(wanted.sum())
        inner_samples = lanes * sizes["paths"] * cost.path_samples
        if self.results and self.inner_samples + inner_samples > goal.inner_samples:
            return None
        blocks, places = zip(*self._blocks(sizes, wanted), strict=True)
        interim = Interim(measures=self.results) if self.results else None
        seconds = lanes * cost.seconds(sizes["paths"])
        summaries = yield from gather(
            Round(
                historical_block,
                blocks,
                sizes,
                seconds,
                essential=not self.results,
                interim=interim,
            )
        )
        if summaries is None:
            return None
        self.inner_samples += inner_samples
        self.scenarios += lanes
        self.value, self.value_error = summaries[0]["value"]
        found = (
            np.array([earlier.losses, earlier.errors, earlier.biases])
            if earlier
            else np.empty((3, *shape))
        )
        found.reshape(3, -1)[:, np.concatenate(places)] = np.hstack([s["found"] for s in summaries])
        losses, errors, biases = found
        return ScenarioLosses(losses, errors, biases, self.weights, goal.confidence)

    def _first_paths(self) -> int:
        goal, cost = self.portfolio.goal, self._cost(self.sizes)
        lanes = math.prod(self._shape(self.sizes))
        if not cost.path_samples:
            return _FIRST_PATHS
        wanted = float(_MOST_PATHS)
        if not goal.spends_budget:
            seconds = min(essential_seconds(goal.seconds), _SCREENING_SECONDS)
            in_time = seconds / max(lanes * cost.path_seconds, 1e-9)
            wanted = min(max(in_time, _SCREENING_PATHS), _FIRST_PATHS)
        return max(power_of_two(min(wanted, goal.inner_samples / (lanes * cost.path_samples))), 2)

    def _next_sizes(self) -> Payload:
        rows = zip(self.portfolio.goal.measures, self.results, strict=True)
        causes = {self.listed.largest_error(measure) for measure, r in rows if not r.converged}
        sizes = dict(self.sizes)
        if "bridges" in causes and 4 * self.listed.losses.size <= _MOST_LOSSES:
            sizes["bridges"] *= 4
        if ("paths" in causes and sizes["paths"] < _MOST_PATHS) or sizes["paths"] < _LEAST_PATHS:
            sizes["paths"] *= 4
        if "steps" in causes and sizes["refinement"] < 4:
            sizes["refinement"] += 1
        return sizes

    def converge(self) -> Rounds[None]:
        goal, first = self.portfolio.goal, self._first_paths()
        sizes = {**self.sizes, "paths": first}
        listed = yield from self._revalue(sizes, None)
        while listed:
            self.sizes, self.listed = sizes, listed
            self.results = [listed.result(m, goal, self.portfolio.rounding) for m in goal.measures]
            self.checkpoints.append(Checkpoint.of(self.scenarios, self.inner_samples, self.results))
            if (sizes := self._next_sizes()) == self.sizes:
                return
            if {**sizes, "paths": 0} != {**self.sizes, "paths": 0}:
                listed = yield from self._revalue({**sizes, "paths": first}, None)
            if listed and sizes["paths"] > first:
                listed = yield from self._revalue(sizes, listed)

    def add_contributions(self) -> Rounds[None]:
        goal, listed = self.portfolio.goal, self.listed
        tails = {place: m for place, m in enumerate(goal.measures) if isinstance(m, AtLevel)}
        if not tails:
            return
        shares = []
        for place, measure in tails.items():
            if isinstance(measure, ValueAtRisk):
                # Any scenario within VaR's bounds may be the one that sets it.
                result = self.results[place]
                share = listed.weights * (
                    (result.lower <= listed.losses) & (listed.losses <= result.upper)
                )
            else:
                share = tail_weights(
                    listed.losses.ravel(), listed.weights.ravel(), 0.0, 1 - measure.level
                )
            shares.append(share.reshape(listed.losses.shape) / share.sum())
        flat, cost = np.reshape(shares, (len(shares), -1)), self._cost(self.sizes)
        wanted = np.any(shares, axis=0)
        blocks = [
            {**block, "shares": flat[:, places]}
            for block, places in self._blocks(self.sizes, wanted)
        ]
        lanes, paths = int(wanted.sum()), self.sizes["paths"]
        summaries = yield from require(
            Round(historical_parts_block, blocks, self.sizes, lanes * cost.seconds(paths))
        )
        self.inner_samples += lanes * paths * cost.path_samples
        sums, critical = (
            np.sum([summary["sums"] for summary in summaries], axis=0),
            critical_value(goal.confidence),
        )
        for (place, measure), share, found in zip(tails.items(), shares, sums, strict=True):
            result, parts = self.results[place], found[:, :-1].mean(axis=1)
            scatter = np.sqrt(np.maximum(found[:, -1] - parts**2, 0.0)) * (
                result.lower < result.upper
            )
            if not isinstance(measure, ValueAtRisk):
                scatter *= math.sqrt((share**2).sum()) * bool(self.sizes["bridges"])
            margins = critical * np.hypot(standard_error(found[:, :-1]), scatter)
            contributions = reconciled(keys_of(self.portfolio)[0], parts, margins, result.estimate)
            self.results[place] = result.model_copy(update={"contributions": contributions})
