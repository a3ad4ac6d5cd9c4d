"""The blocks that revalue the caller's own scenarios.

A block names a range of scenarios, which fixes their bridges, and the lanes `chosen` in it.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from engine.book.book import Holding
from engine.core.arrays import Array, Indices
from engine.core.kernels.sobol import REPLICATES, Sobol
from engine.core.rounds import Payload, block_task
from engine.jobs.risk.contributions import keys_of
from engine.jobs.risk.portfolio import Portfolio
from engine.market.paths import Continued, MarketState, Today
from engine.valuation import revaluation
from engine.valuation.bundles import bundled
from engine.valuation.exact import ExactBook, known_today


class Values(NamedTuple):
    replicates: Array
    """Shape (fine and coarse, parts, lanes, replicates). Today and the horizon share normals."""
    unseen: Array
    """For each lane, a further standard error."""


class Revaluer:
    def __init__(self, portfolio: Portfolio, step_halvings: int, *, netted: bool) -> None:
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
        self.today = bundled(market, unpriced, 0.0, step_halvings)
        self.later = bundled(
            market, filter(portfolio.is_simulated, holdings), horizon, step_halvings
        )
        self.exact_seconds = self._exact.seconds
        self.value = cache(self._value)

    def _slots(self, holdings: Sequence[Holding]) -> Indices:
        return self._by_position[[holding.position for holding in holdings]]

    def _simulated(self, history: MarketState, lanes: int, paths: int) -> Values:
        bundles = self.later if history.time else self.today
        values = np.zeros((2, self._parts, lanes, REPLICATES if self.today or self.later else 1))
        unseen = np.zeros(lanes)
        for bundle in bundles:
            key = (self._portfolio.goal.seed, "own", bundle.holdings[0].position)
            sums, weight = revaluation.revalue(
                bundle, history, lanes, key, 0, paths, apart=not self._netted
            )
            unseen = np.hypot(unseen, revaluation.unseen(bundle, sums[0].sum(axis=0), weight))
            means = revaluation.replicate_means(sums, weight).swapaxes(0, 1)
            for slot, mean in zip(self._slots(bundle.holdings), means, strict=False):
                values[:, slot] += mean
        return Values(values, unseen)

    def _value(self, paths: int) -> Values:
        values, unseen = self._simulated(Today(self._portfolio.market), 1, paths)
        return Values(values + self._known[:, np.newaxis, np.newaxis], unseen)

    def losses(self, scenarios: MarketState, lanes: int, paths: int) -> Values:
        exact = np.zeros((self._parts, lanes))
        if self._netted:
            exact[0] = self._exact.total(scenarios, lanes)
        else:
            self._exact.by_slot(scenarios, self._exact_slots, exact)
        today, later = self.value(paths), self._simulated(scenarios, lanes, paths)
        gains = later.replicates + exact[:, :, np.newaxis]
        losses = today.replicates + self._portfolio.loss_per_gain * gains
        return Values(losses, np.hypot(today.unseen, later.unseen))


revaluer_of = lru_cache(maxsize=2)(Revaluer)


def _scenarios(
    portfolio: Portfolio, shared: Payload, block: Payload, chosen: Indices
) -> MarketState:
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
    normals, owners = normals.take(chosen, axis=1), owners[chosen]
    shocks, today = portfolio.own_scenarios[0].part(owners), Today(portfolio.market)
    pinned = {asset: np.log(growth) for asset, growth in shocks.growth.items()}
    return Continued(today, simulator.leg(normals, today, pinned=pinned), shocks.shifts)


def standard_error(replicates: Array) -> Array:
    if replicates.shape[-1] == 1:
        return np.zeros(replicates.shape[:-1])
    error: Array = replicates.std(axis=-1, ddof=1) / math.sqrt(REPLICATES)
    return error


def _bias(fine: Array, coarse: Array) -> Array:
    return revaluation.step_bias(fine, coarse) if fine.shape[-1] > 1 else np.zeros(fine.shape[:-1])


@block_task
def historical_block(portfolio: Portfolio, shared: Payload, block: Payload) -> Payload:
    revaluer, paths = revaluer_of(portfolio, shared["refinement"], netted=True), shared["paths"]
    value, chosen = revaluer.value(paths).replicates, block["chosen"]
    losses = revaluer.losses(_scenarios(portfolio, shared, block, chosen), len(chosen), paths)
    fine, coarse = losses.replicates[:, 0]
    errors = np.hypot(standard_error(fine), losses.unseen)
    found = np.array([fine.mean(axis=-1), errors, _bias(fine, coarse)])
    return {
        "found": found,
        "value": [float(value[0].mean()), float(standard_error(value[0, 0, 0]))],
    }


@block_task
def historical_parts_block(portfolio: Portfolio, shared: Payload, block: Payload) -> Payload:
    """For each measure and part: its weighted loss in each replicate, and its weighted square."""
    revaluer, paths = revaluer_of(portfolio, shared["refinement"], netted=False), shared["paths"]
    value, chosen, shares = revaluer.value(paths).replicates, block["chosen"], block["shares"]
    sums: list[Array] = []
    step = max(2**17 // value.shape[1], 1)
    for first in range(0, len(chosen), step):
        lanes, share = chosen[first : first + step], shares[:, first : first + step]
        scenarios = _scenarios(portfolio, shared, block, lanes)
        losses = revaluer.losses(scenarios, len(lanes), paths).replicates[0]
        squares = share @ (losses.mean(axis=-1).T ** 2)
        sums.append(np.dstack([np.einsum("ml,plr->mpr", share, losses), squares]))
    return {"sums": np.sum(sums, axis=0)}
