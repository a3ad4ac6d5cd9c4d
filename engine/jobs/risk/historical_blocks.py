"""The blocks that revalue the caller's scenarios: each takes one subbook in some of them."""

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.codec import record
from engine.core.kernels.random import Stream
from engine.core.kernels.sobol import REPLICATES, Sobol
from engine.core.rounds import block_task
from engine.jobs.risk.parts import PartSums, PartValuer
from engine.jobs.risk.portfolio import Portfolio
from engine.market.scenarios.historical import HistoricalScenarios
from engine.market.state import Jumped, MarketState
from engine.measures.replicates import standard_error
from engine.pricers.priced import BookErrors, Precision


@record
class HistoricalSizes:
    """Each replicate's bridges to a scenario, if any, and inner paths from it."""

    bridges: int
    paths: int
    precision: Precision
    step_halvings: int = 0
    replicates: int = REPLICATES
    """Of the bridges. A first estimate under a short cap has fewer, which are pseudo-random."""


@record
class HistoricalBlock:
    """The holdings in some `rows`, in the lanes `chosen` among a range of scenarios.

    `on_path`, lanes run over the bridges' replicates, then the scenarios, then each one's bridges.
    Otherwise each scenario has one lane.
    """

    rows: Indices
    on_path: bool
    start: int
    count: int
    chosen: Indices
    repeat: int = 0
    repeats: int = 1
    """Where even a few lanes would take too long, blocks share out the paths."""
    shares: Array | None = None
    """For contributions, each measure's weight on each chosen lane."""


@record
class HistoricalLosses:
    """A subbook's losses in a block's lanes, with their errors, and its value today."""

    losses: Array
    variances: Array
    step_changes: Array
    step_variances: Array
    """What inner paths with steps twice as long add to the losses, and the variance of that."""
    bridge_changes: Array
    pricer_errors: BookErrors
    value: float
    value_variance: float


def _scenario_model(portfolio: Portfolio, step_halvings: int) -> HistoricalScenarios:
    claims = portfolio.book.observed
    return HistoricalScenarios(portfolio.market, claims, portfolio.horizon, step_halvings)


def scenario_model(portfolio: Portfolio, step_halvings: int) -> HistoricalScenarios:
    return portfolio.built(_scenario_model, step_halvings)


def _states(
    portfolio: Portfolio,
    sizes: HistoricalSizes,
    block: HistoricalBlock,
    *,
    doubled_step: bool = False,
) -> MarketState:
    listed, rows = portfolio.setting.scenario_list, block.start + np.arange(block.count)
    assert listed
    if not block.on_path:
        shocks = {factor: each[..., rows[block.chosen]] for factor, each in listed.shocks.items()}
        return Jumped(portfolio.market, portfolio.horizon, shocks)
    model, each = scenario_model(portfolio, sizes.step_halvings), sizes.bridges
    key, rows = (portfolio.goal.seed, "bridges"), np.tile(rows.repeat(each), sizes.replicates)
    if sizes.replicates < REPLICATES:
        bridges = Stream(*key, block.start).normals(model.dimension - model.factors, len(rows))
    else:
        sequence = Sobol(model.dimension - model.factors, key)
        bridges = sequence.normals(block.start * each, block.count * each)
    chosen = bridges.take(block.chosen, axis=1)
    return model.states(listed, rows[block.chosen], chosen, doubled_step=doubled_step)


@block_task
def historical_block(
    portfolio: Portfolio, sizes: HistoricalSizes, block: HistoricalBlock
) -> HistoricalLosses:
    valuer = PartValuer(portfolio, block.rows, sizes.step_halvings, sizes.precision, by_part=False)
    key, paths = (portfolio.goal.seed, "own", block.repeat), sizes.paths // block.repeats
    lanes = len(block.chosen)
    found, pricer_errors = valuer.losses(_states(portfolio, sizes, block), lanes, key, paths)
    replicates, changes = found.replicates[:, 0], np.zeros(1)
    losses = replicates[0].mean(axis=-1)
    if block.on_path and scenario_model(portfolio, sizes.step_halvings).approximate:
        doubled = _states(portfolio, sizes, block, doubled_step=True)
        changes = (
            valuer.losses(doubled, lanes, key, paths)[0].replicates[0, 0].mean(axis=-1) - losses
        )
    value = valuer.today(key, paths).replicates[0, 0, 0]
    return HistoricalLosses(
        losses=losses,
        variances=standard_error(replicates[0]) ** 2 + found.unseen**2,
        step_changes=(replicates[1] - replicates[0]).mean(axis=-1),
        step_variances=standard_error(replicates[1] - replicates[0]) ** 2,
        bridge_changes=changes,
        pricer_errors=pricer_errors.total(),
        value=float(value.mean()),
        value_variance=float(standard_error(value)) ** 2,
    )


@block_task
def historical_parts_block(
    portfolio: Portfolio, sizes: HistoricalSizes, block: HistoricalBlock
) -> PartSums:
    """Return, by measure and part, each replicate's weighted loss and then the weighted square."""
    assert block.shares is not None
    valuer = PartValuer(portfolio, block.rows, sizes.step_halvings, sizes.precision, by_part=True)
    key = (portfolio.goal.seed, "own", 0)
    return valuer.weighted_losses(_states(portfolio, sizes, block), block.shares, key, sizes.paths)
