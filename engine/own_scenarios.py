"""Risk over the caller's own scenarios, each revalued in full.

The measures are plain arithmetic on the scenarios' losses, so the bounds cover only how well
those are known. Where a position depends on the path to the horizon, a scenario stands for many
Brownian bridges to its end point, and shares its weight among them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from engine.arrays import Array, Indices
from engine.book import Holding
from engine.contributions import keys_of, reconciled, tail_weights
from engine.kernels.sobol import REPLICATES, Sobol, power_of_two
from engine.measures.figures import AtLevel
from engine.measures.intervals import critical_value
from engine.measures.listed import ListedLosses
from engine.paths import Continued, History, Today
from engine.portfolio import Portfolio
from engine.rounds import Payload, Round, Rounds, block_seconds, block_task, gather, require
from engine.schema.measures import ValueAtRisk
from engine.schema.results import Checkpoint, Interim, MeasureResult
from engine.valuation import revaluation
from engine.valuation.bundles import bundled
from engine.valuation.exact import ExactBook, known_today

_FIRST_PATHS = 64
_MOST_PATHS = 2**22
_MOST_LOSSES = 2**22
_MOST_LANES = 2**13


class _Revaluer:
    def __init__(self, portfolio: Portfolio, refinement: int, *, netted: bool) -> None:
        self._portfolio = portfolio
        market, horizon = portfolio.market, portfolio.horizon
        holdings = portfolio.holdings if netted else portfolio.book.holdings
        keys, by_position = (
            ([""], np.zeros(len(portfolio.book.positions), np.intp))
            if netted
            else keys_of(portfolio)
        )
        self._netted, self._by_position, self._parts = netted, by_position, len(keys)
        exact = [holding for holding in holdings if not portfolio.is_simulated(holding)]
        self._exact, self._exact_slots = ExactBook(market, exact, horizon), self._slots(exact)
        today = known_today(market, holdings)
        self._known = np.bincount(self._slots(holdings), np.nan_to_num(today), len(keys))
        unpriced = (
            holding for holding, value in zip(holdings, today, strict=True) if math.isnan(value)
        )
        self.today = bundled(market, unpriced, 0.0, refinement)
        self.later = bundled(market, filter(portfolio.is_simulated, holdings), horizon, refinement)
        self.exact_seconds = self._exact.seconds

    def _slots(self, holdings: Sequence[Holding]) -> Indices:
        return self._by_position[[holding.position for holding in holdings]]

    def _simulated(self, history: History, lanes: int, paths: int) -> Array:
        """Shape (2, parts, lanes, replicates). Today and the horizon share their normals."""
        bundles = self.later if history.time else self.today
        values = np.zeros((2, self._parts, lanes, REPLICATES if self.today or self.later else 1))
        for bundle in bundles:
            key = (self._portfolio.goal.seed, "own", bundle.holdings[0].position)
            sums, weight = revaluation.revalue(
                bundle, history, lanes, key, 0, paths, apart=not self._netted
            )
            for slot, means in zip(
                self._slots(bundle.holdings),
                revaluation.replicate_means(sums, weight).swapaxes(0, 1),
                strict=False,
            ):
                values[:, slot] += means
        return values

    def value(self, paths: int) -> Array:
        return (
            self._simulated(Today(self._portfolio.market), 1, paths)
            + self._known[:, np.newaxis, np.newaxis]
        )

    def later_value(self, scenarios: History, lanes: int, paths: int) -> Array:
        exact = np.zeros((self._parts, lanes))
        if self._netted:
            exact[0] = self._exact.total(scenarios, lanes)
        else:
            self._exact.by_slot(scenarios, self._exact_slots, exact)
        return self._simulated(scenarios, lanes, paths) + exact[:, :, np.newaxis]


_revaluer = lru_cache(maxsize=2)(_Revaluer)


def _scenarios(
    portfolio: Portfolio, shared: Payload, block: Payload, chosen: Indices | None = None
) -> History:
    """Lanes run over bridge replicates, then the block's scenarios, then each one's bridges."""
    simulator, each = portfolio.scenario_simulator(shared["refinement"] + 1), shared["bridges"]
    owners = np.arange(block["start"], block["start"] + block["count"])
    if each:
        sequence = Sobol(simulator.dimension - simulator.factors, (portfolio.goal.seed, "bridges"))
        between = sequence.normals(block["start"] * each, block["count"] * each)
        normals = np.vstack([np.zeros((simulator.factors, between.shape[1])), between])
        owners = np.tile(owners.repeat(each), REPLICATES)
    else:
        normals = np.zeros((simulator.dimension, len(owners)))
    if chosen is not None:
        normals, owners = normals.take(chosen, axis=1), owners[chosen]
    shocks, today = portfolio.own_scenarios[0].part(owners), Today(portfolio.market)
    pinned = {asset: np.log(growth) for asset, growth in shocks.growth.items()}
    return Continued(today, simulator.leg(normals, today, pinned=pinned), shocks.shifts)


def _error(replicates: Array) -> Array:
    if replicates.shape[-1] == 1:
        return np.zeros(replicates.shape[:-1])
    error: Array = replicates.std(axis=-1, ddof=1) / math.sqrt(REPLICATES)
    return error


def _bias(fine: Array, coarse: Array) -> Array:
    return revaluation.step_bias(fine, coarse) if fine.shape[-1] > 1 else np.zeros(fine.shape[:-1])


@block_task
def own_block(portfolio: Portfolio, shared: Payload, block: Payload) -> Payload:
    revaluer, paths = _revaluer(portfolio, shared["refinement"], netted=True), shared["paths"]
    rows = REPLICATES if shared["bridges"] else 1
    lanes = rows * block["count"] * max(shared["bridges"], 1)
    value = revaluer.value(paths)
    later = revaluer.later_value(_scenarios(portfolio, shared, block), lanes, paths)
    fine, coarse = (value + portfolio.loss_per_gain * later)[:, 0]
    found = np.array([fine.mean(axis=-1), _error(fine), _bias(fine, coarse)])
    return {
        "found": found.reshape(3, rows, -1),
        "value": [float(value[0].mean()), float(_error(value[0, 0, 0]))],
    }


@block_task
def own_parts_block(portfolio: Portfolio, shared: Payload, block: Payload) -> Payload:
    """For each measure and part: its weighted loss in each replicate, and its weighted square."""
    revaluer, paths = _revaluer(portfolio, shared["refinement"], netted=False), shared["paths"]
    value, chosen, shares = revaluer.value(paths), block["chosen"], block["shares"]
    sums: list[Array] = []
    step = max(2**17 // value.shape[1], 1)
    for first in range(0, len(chosen), step):
        lanes, share = chosen[first : first + step], shares[:, first : first + step]
        later = revaluer.later_value(_scenarios(portfolio, shared, block, lanes), len(lanes), paths)
        losses = (value + portfolio.loss_per_gain * later)[0]
        squares = share @ (losses.mean(axis=-1).T ** 2)
        sums.append(np.dstack([np.einsum("ml,plr->mpr", share, losses), squares]))
    return {"sums": np.sum(sums, axis=0)}


@dataclass
class OwnScenarioRun:
    """Revalues the scenarios with more paths or bridges until the targets are met."""

    portfolio: Portfolio
    inner_samples: float = 0.0
    scenarios: int = 0

    def __post_init__(self) -> None:
        portfolio = self.portfolio
        self.weights = portfolio.own_scenarios[1]
        claims = [holding.claim for holding in portfolio.book.holdings]
        bridged = any(
            0 < time < portfolio.horizon for claim in claims for time in claim.dates
        ) or any(
            watch.start < min(portfolio.horizon, watch.end)
            for claim in claims
            for watch in claim.watches
        )
        self.sizes: Payload = {"bridges": int(bridged), "paths": _FIRST_PATHS, "refinement": 0}
        self.checkpoints: list[Checkpoint] = []
        self.results: list[MeasureResult] = []
        self.listed: ListedLosses
        self.value = self.value_error = 0.0
        self._blocks: list[Payload] = []

    def _cost(self, sizes: Payload) -> tuple[float, float]:
        """The counted seconds and the inner samples of one scenario."""
        revaluer = _revaluer(self.portfolio, sizes["refinement"], netted=True)
        lanes = max(REPLICATES * sizes["bridges"], 1)
        inner = sum(revaluation.path_seconds(bundle, 16) for bundle in revaluer.later) / 16
        outer = (
            revaluer.exact_seconds
            + self.portfolio.scenario_simulator(sizes["refinement"] + 1).seconds
        )
        payoffs = sum(map(revaluation.path_payoffs, revaluer.later + revaluer.today))
        return lanes * (outer + sizes["paths"] * inner), lanes * sizes[
            "paths"
        ] * payoffs / self.portfolio.simulated_positions

    def _revalue(self, sizes: Payload) -> Rounds[bool]:
        goal, count = self.portfolio.goal, len(self.weights)
        seconds, inner_samples = self._cost(sizes)
        lanes = max(REPLICATES * sizes["bridges"], 1)
        step = max(int(min(block_seconds(count * seconds) / seconds, _MOST_LANES / lanes)), 1)
        blocks = [
            {"start": start, "count": min(step, count - start)} for start in range(0, count, step)
        ]
        interim = Interim(measures=self.results) if self.results else None
        summaries = yield from gather(
            Round(own_block, blocks, sizes, count * seconds, not self.results, interim=interim)
        )
        if summaries is None:
            return False
        self.sizes, self._blocks, (self.value, self.value_error) = (
            sizes,
            blocks,
            summaries[0]["value"],
        )
        self.inner_samples += count * inner_samples
        self.scenarios += count * lanes
        losses, errors, biases = np.concatenate([summary["found"] for summary in summaries], axis=2)
        self.listed = ListedLosses(losses, errors, biases, self.weights, goal.confidence)
        self.results = [
            self.listed.result(measure, goal, self.portfolio.rounding) for measure in goal.measures
        ]
        self.checkpoints.append(Checkpoint.of(self.scenarios, self.inner_samples, self.results))
        return True

    def converge(self) -> Rounds[None]:
        goal, sizes, count = self.portfolio.goal, dict(self.sizes), len(self.weights)
        if each := count * self._cost({**sizes, "paths": 1})[1]:
            wanted = _MOST_PATHS if goal.spends_budget else _FIRST_PATHS
            sizes["paths"] = max(power_of_two(min(wanted, goal.inner_samples / each)), 2)
        while (yield from self._revalue(sizes)):
            causes = {
                self.listed.largest_error(m)
                for m, r in zip(goal.measures, self.results, strict=True)
                if not r.converged
            }
            sizes = dict(sizes)
            if "bridges" in causes and 4 * REPLICATES * sizes["bridges"] * count <= _MOST_LOSSES:
                sizes["bridges"] *= 4
            if "paths" in causes and sizes["paths"] < _MOST_PATHS:
                sizes["paths"] *= 4
            if "steps" in causes and sizes["refinement"] < 4:
                sizes["refinement"] += 1
            if (
                sizes == self.sizes
                or self.inner_samples + count * self._cost(sizes)[1] > goal.inner_samples
            ):
                return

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
        blocks, each = [], max(self.sizes["bridges"], 1)
        for block in self._blocks:
            span = slice(block["start"] * each, (block["start"] + block["count"]) * each)
            part = np.array(shares)[:, :, span].reshape(len(shares), -1)
            if len(chosen := np.flatnonzero(part.any(axis=0))):
                blocks.append({**block, "chosen": chosen, "shares": part[:, chosen]})
        seconds, inner_samples = (
            np.array(self._cost(self.sizes))
            * sum(len(b["chosen"]) for b in blocks)
            / (len(listed.losses) * each)
        )
        summaries = yield from require(own_parts_block, blocks, self.sizes, float(seconds))
        self.inner_samples += float(inner_samples)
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
            margins = critical * np.hypot(_error(found[:, :-1]), scatter)
            contributions = reconciled(keys_of(self.portfolio)[0], parts, margins, result.estimate)
            self.results[place] = result.model_copy(update={"contributions": contributions})
