"""A what-if in simulated scenarios: first the book's own, and then fresh ones if those fall
short."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.random import Stream
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import BLOCK_SECONDS, Round, Rounds, batches, block_task, gather, require
from engine.estimators.importance_sampling import QUARTERS, Proposal, batch_size
from engine.instruments.claim import with_options
from engine.jobs.what_if.prepared import Baseline
from engine.jobs.what_if.sampling import Part, SummedLosses, Valuation
from engine.jobs.what_if.trial import Findings, Trial, ends
from engine.market.factors import Factor
from engine.market.scenarios.diffusion import DiffusionScenarios
from engine.market.scenarios.historical import HistoricalScenarios, ScenarioList, needs_path
from engine.market.state import MarketState
from engine.measures import figures
from engine.measures.changes import Errors, Figure, Figures, SampledLosses, compared

_FIRST_COUNT, _MOST_COUNT, _GROWTH = 256, 2**14, 4
"""Scenarios in each replicate, from each of the two proposals."""
_MINOR_NOISE = 0.3
"""Under this share of a margin, more scenarios would make no difference."""
_PROBES, _UNSEEN_SHARE, _MOST_PROBED = np.array([4.0, 5.0, 6.0]), 0.2, 64
"""The deviations at which a trade is probed for losses beyond the book's scenarios, the share of
the target that those may add, and the most directions that it is worth probing."""
_WELL_SEEN = 64
"""A loss is well seen if so many scenarios have one as large."""


@record
class FreshScenarios:
    """What the blocks of fresh scenarios share. The proposals suit the losses before and after."""

    book: Valuation
    trade: Valuation
    proposals: list[Proposal]
    cost_seconds: float


def _findings(
    trial: Trial,
    before: Sequence[Figure],
    weights: Array,
    parts: Sequence[tuple[SampledLosses, Errors]],
    value_change: float,
) -> Findings:
    goal = trial.prepared.portfolio.goal
    after = Figures(parts[0][0] + parts[1][0], weights, goal.confidence)
    found = [
        compared(measure, first, after.of(measure), parts, goal.confidence)
        for measure, first in zip(goal.measures, before, strict=True)
    ]
    rows = [(ends(each.before), ends(each.after), ends(each.change)) for each in found]
    noisy = any(each.scenario_share > _MINOR_NOISE for each in found)
    return Findings(rows, weights.size, value_change, noisy)


def _own_scenarios(trial: Trial, baseline: Baseline) -> MarketState | None:
    """Return the book's scenarios as the trade must see them, or None if they do not show
    enough."""
    trade, states, market = trial.trade, baseline.states, trial.trade.market
    claims, law = trade.book.observed, trade.setting.law
    assets = {asset for claim in claims for asset in claim.assets} - {market.home}
    moving = filter(
        trade.scenario_model(0).moves_implied_volatility, with_options(claims, trade.horizon)
    )
    if not (
        states
        and assets <= states.logs.keys()
        and all(map(baseline.model.moves_implied_volatility, moving))
    ):
        return None
    if not needs_path(market, claims):
        return states
    # Given its end, a lognormal path is a Brownian bridge, unless the book has seen more of it.
    bridges = HistoricalScenarios(market, claims, trade.horizon, 0)
    plain = market.is_lognormal(tuple(assets)) and market.grows_in_proportion(
        [*assets], trade.horizon
    )
    stated = len(assets) == 1 or law.correlation is market.correlation
    if not (plain and stated) or bridges.approximate or law.degrees_of_freedom:
        return None
    if baseline.model.dimension > baseline.model.factors:
        return None
    growth = {Factor("price", a): np.exp(states.logs[a]) / market.assets[a].spot for a in assets}
    kept = {
        f: shock
        for f, shock in states.shocks.items()
        if f.asset in assets or f.kind != "volatility_scale"
    }
    variances, lanes = {a: law.models[a].variance_today for a in assets}, baseline.weights.size
    normals = Stream(trade.goal.seed, "what if", "bridges").normals(
        bridges.dimension - bridges.factors, lanes
    )
    return bridges.states(
        ScenarioList(kept | growth, np.ones(1), variances), np.arange(lanes), normals
    )


def _hides_losses(trial: Trial, part: Part, seen: Array, found: Findings) -> bool:
    """Return whether rare moves in the trade's own factors lose much more than was well seen."""
    model, goal = trial.trade.scenario_model(0), trial.trade.goal
    count = model.directions.count
    if count > _MOST_PROBED:
        return True
    amounts = np.tile(np.concatenate([_PROBES, -_PROBES]), count)
    normals = np.zeros((model.dimension, len(amounts)))
    model.directions.push(normals, np.arange(count).repeat(2 * len(_PROBES)), amounts)
    if (row := model.directions.scale_row) is not None:
        normals[row] = np.abs(amounts) / 2
    losses = part.plain(model.states(normals), len(amounts), (goal.seed, "probes"))
    well_seen = np.partition(seen, -_WELL_SEEN, axis=None)[-_WELL_SEEN]
    # Each probe's excess is weighted by the normal tail from half a deviation nearer.
    excess = float(np.maximum(losses - well_seen, 0.0) @ ndtr(0.5 - np.abs(amounts)))
    return any(
        excess / min(figures.tails([measure]) or [1.0])
        > _UNSEEN_SHARE * goal.target(measure, max(abs(before[0]), abs(after[0])))
        for measure, (before, after, _) in zip(goal.measures, found.figures, strict=True)
        if measure.type not in ("var", "loss_probability")
    )


def _summed_losses(
    trial: Trial, book: Valuation, trade: Valuation
) -> tuple[SummedLosses, SummedLosses, list[Part]]:
    """Return the models of the losses before and after, in scenarios that show what both
    observe."""
    portfolio, seed = trial.prepared.portfolio, trial.trade.goal.seed
    halvings = max(each.setup.choice.step_halvings for each in (book, trade))
    model = trial.trade.built(_joint_model, trial, halvings)
    parts = [Part(portfolio, book, "book"), Part(trial.trade, trade, "trade")]
    return SummedLosses(model, parts[:1], seed), SummedLosses(model, parts, seed), parts


def _joint_model(_: object, trial: Trial, halvings: int) -> DiffusionScenarios:
    book = trial.prepared.portfolio
    claims = book.book.observed + trial.trade.book.observed
    return DiffusionScenarios(book.market, book.setting.law, claims, book.horizon, halvings)


def first_look(trial: Trial) -> tuple[Findings | None, FreshScenarios | None]:
    """Return what the book's own scenarios show if they can be trusted, and a plan if more is
    needed."""
    baseline, valuation, found = trial.prepared.baseline, Valuation.of(trial.trade), None
    if states := _own_scenarios(trial, baseline):
        part, key = Part(trial.trade, valuation, "trade"), (trial.trade.goal.seed, "inner")
        losses, value = (
            part.losses(states, None, baseline.weights.size, key),
            valuation.setup.precomputed.value,
        )
        parts = [(baseline.losses, baseline.part.errors), (losses, part.errors)]
        found = _findings(trial, baseline.figures, baseline.weights, parts, value)
        if _hides_losses(trial, part, losses.losses, found):
            found = None
        elif trial.settled(found) or not found.noisy:
            return found, None
    before, after, _ = _summed_losses(trial, baseline.part.valuation, valuation)
    proposals = [each.proposal(trial.prepared.portfolio) for each in (before, after)]
    return found, FreshScenarios(baseline.part.valuation, valuation, proposals, after.cost_seconds)


@block_task
def what_if_block(
    trial: Trial, plan: FreshScenarios, scenarios: tuple[int, int]
) -> list[SampledLosses]:
    """Return the weights, the book's losses and the trade's, in a (start, count) of scenarios."""
    (start, count), model, rows = scenarios, _summed_losses(trial, plan.book, plan.trade)[1], []
    for batch in batches(count, max(batch_size(model) // 2, QUARTERS), start):
        normals, weights = model.draw(plan.proposals, batch.start, batch.stop - batch.start)
        rows.append([SampledLosses(weights), *model.losses(normals, batch.start)[1]])
    return [SampledLosses.joined(each) for each in zip(*rows, strict=True)]


def with_fresh_scenarios(
    trial: Trial, plan: FreshScenarios, found: Findings | None
) -> Rounds[Findings]:
    """Return the findings, from as many scenarios as their accuracy takes and the time allows."""
    goal, each = trial.trade.goal, 2 * REPLICATES * plan.cost_seconds
    errors = [part.errors for part in _summed_losses(trial, plan.book, plan.trade)[2]]
    size = power_of_two(np.clip(BLOCK_SECONDS / each, QUARTERS, _FIRST_COUNT))
    wanted = power_of_two(np.clip(goal.seconds / (2 * _GROWTH * each), 4 * QUARTERS, _FIRST_COUNT))
    drawn, rows = 0, list[list[SampledLosses]]()
    while True:
        blocks = [
            (part.start, part.stop - part.start) for part in batches(wanted - drawn, size, drawn)
        ]
        work = Round(what_if_block, blocks, plan, (wanted - drawn) * each)
        if (more := (yield from gather(work) if found else require(work))) is None:
            break
        rows, drawn = rows + more, wanted
        weights, book, trade = (SampledLosses.joined(each) for each in zip(*rows, strict=True))
        before = [*map(Figures(book, weights.losses, goal.confidence).of, goal.measures)]
        parts, value = (
            [*zip((book, trade), errors, strict=True)],
            plan.trade.setup.precomputed.value,
        )
        found = _findings(trial, before, weights.losses, parts, value)
        if trial.settled(found) or not found.noisy or drawn >= _MOST_COUNT:
            break
        wanted *= _GROWTH
    assert found
    return found
