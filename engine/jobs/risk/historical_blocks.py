"""The blocks that revalue the caller's scenarios."""

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.codec import record
from engine.core.kernels.random import Stream
from engine.core.kernels.sobol import REPLICATES, Sobol
from engine.core.rounds import batches, block_task
from engine.jobs.risk.parts import part_valuer
from engine.jobs.risk.portfolio import Portfolio
from engine.market.scenarios.historical import HistoricalScenarios
from engine.market.state import MarketState
from engine.measures.replicates import standard_error
from engine.valuation.revaluation import step_bias

_ELEMENTS = 2**22
"""The most losses that are held at once: by part, or by holding and replicate in one bundle."""
"""The parts times the lanes that are valued at once."""


@record
class HistoricalSizes:
    """Each replicate's bridges to a scenario, if any, and inner paths from it."""

    bridges: int
    paths: int
    step_halvings: int = 0
    few_curves: bool = False
    """Whether blocks are so small that early exercise is solved on each scenario's own curves."""
    replicates: int = REPLICATES
    """Of the bridges. A first estimate under a short cap has fewer, which are pseudo-random."""


@record
class HistoricalBlock:
    """The lanes `chosen` among the bridges of a range of scenarios.

    Lanes run over the bridges' replicates, then the scenarios, then each one's bridges.
    """

    start: int
    count: int
    chosen: Indices
    shares: Array | None = None
    """For contributions, each measure's weight on each chosen lane."""


@record
class HistoricalLosses:
    """A block's losses, their standard errors and biases (3, lanes); and today's value."""

    found: Array
    value: float
    value_error: float


def _scenario_model(portfolio: Portfolio, step_halvings: int) -> HistoricalScenarios:
    """Return the bridges' model. Its steps' error goes unmeasured, so they are halved once more."""
    claims = portfolio.book.observed
    return HistoricalScenarios(portfolio.market, claims, portfolio.horizon, step_halvings + 1)


def scenario_model(portfolio: Portfolio, step_halvings: int) -> HistoricalScenarios:
    return portfolio.built(_scenario_model, step_halvings)


def _states(
    portfolio: Portfolio, sizes: HistoricalSizes, block: HistoricalBlock, chosen: Indices
) -> MarketState:
    model = scenario_model(portfolio, sizes.step_halvings)
    rows = block.start + np.arange(block.count)
    bridges = np.zeros((model.dimension - model.factors, block.count))
    if each := sizes.bridges:
        key, rows = (portfolio.goal.seed, "bridges"), np.tile(rows.repeat(each), sizes.replicates)
        if sizes.replicates < REPLICATES:
            bridges = Stream(*key, block.start).normals(len(bridges), len(rows))
        else:
            bridges = Sobol(len(bridges), key).normals(block.start * each, block.count * each)
    assert portfolio.setting.scenario_list
    return model.states(portfolio.setting.scenario_list, rows[chosen], bridges.take(chosen, axis=1))


@block_task
def historical_block(
    portfolio: Portfolio, sizes: HistoricalSizes, block: HistoricalBlock
) -> HistoricalLosses:
    valuer = part_valuer(portfolio, sizes.step_halvings, by_part=False)
    key = (portfolio.goal.seed, "own")
    states, lanes = _states(portfolio, sizes, block, block.chosen), len(block.chosen)
    replicates, unseen, pricer_errors = valuer.losses(states, lanes, key, sizes.paths)
    losses, value = replicates[:, 0], valuer.today(key, sizes.paths).replicates[0, 0, 0]
    errors = np.hypot(standard_error(losses[0]), unseen)
    found = [losses[0].mean(axis=-1), errors, step_bias(losses) + pricer_errors]
    return HistoricalLosses(np.array(found), float(value.mean()), float(standard_error(value)))


@block_task
def historical_parts_block(
    portfolio: Portfolio, sizes: HistoricalSizes, block: HistoricalBlock
) -> Array:
    """Return, by measure and part, each replicate's weighted loss and then the weighted square."""
    assert block.shares is not None
    valuer = part_valuer(portfolio, sizes.step_halvings, by_part=True)
    key = (portfolio.goal.seed, "own")
    sums = []
    rows = max([len(valuer.names), *(REPLICATES * len(b.holdings) for b in valuer.horizon_bundles)])
    for part in batches(len(block.chosen), max(_ELEMENTS // rows, 1)):
        states, shares = _states(portfolio, sizes, block, block.chosen[part]), block.shares[:, part]
        sums.append(valuer.weighted_losses(states, shares, key, sizes.paths))
    return np.asarray(np.sum(sums, axis=0))
