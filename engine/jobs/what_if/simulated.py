"""A what-if in simulated scenarios: first the book's own, and then fresh ones if those fall
short."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.random import Stream
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import (
    BLOCK_SECONDS,
    Round,
    Rounds,
    amended,
    block_task,
    essential_seconds,
    gather_items,
    item_task,
    require,
)
from engine.core.subjobs import delegated, if_in_time
from engine.estimators.importance_sampling import QUARTERS, Proposal
from engine.instruments.claim import with_options
from engine.jobs.what_if.baseline import BaselineScenarios
from engine.jobs.what_if.prepared import BookBeforeTrades, Preparation
from engine.jobs.what_if.sampling import Part, SummedLosses, Valuation, cheaper, valuation_of
from engine.jobs.what_if.trial import Findings, Trial, ends, run_on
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
_MOST_IN_OWN_SCENARIOS = 2 * BLOCK_SECONDS
"""A trade is valued in the book's scenarios by one block, so a dearer one takes fresh scenarios."""
_COMPARING_SHARE = 1 / 4
"""The share of the time cap that work on the trade alone leaves for the comparison."""
_WELL_SEEN = 64
"""A loss is well seen if so many scenarios have one as large."""


@record
class FreshScenarios:
    """What the blocks of fresh scenarios share. The proposals suit the losses before and after."""

    book: Valuation
    trade: Valuation
    proposals: list[Proposal]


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


def _own_scenarios(trial: Trial, book: BaselineScenarios) -> MarketState | None:
    """Return the book's scenarios as the trade must see them, or None if they do not show
    enough."""
    trade, states, market = trial.trade, book.states, trial.trade.market
    claims, law = trade.book.observed, trade.setting.law
    assets = {asset for claim in claims for asset in claim.assets} - {market.home}
    moving = filter(
        trade.scenario_model(0).moves_implied_volatility, with_options(claims, trade.horizon)
    )
    if not (
        states
        and assets <= states.logs.keys()
        and all(map(book.model.moves_implied_volatility, moving))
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
    if book.model.dimension > book.model.factors:
        return None
    growth = {Factor("price", a): np.exp(states.logs[a]) / market.assets[a].spot for a in assets}
    kept = {
        f: shock
        for f, shock in states.shocks.items()
        if f.asset in assets or f.kind != "volatility_scale"
    }
    variances, lanes = {a: law.models[a].variance_today for a in assets}, book.baseline.weights.size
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


@block_task
def summed_losses(trial: Trial, key: tuple[Valuation, Valuation, int], _: None) -> SummedLosses:
    """Return the model of the book's loss alone or, with a count of 2, of that and the trade's.

    Its scenarios show what both observe. The `key` has their valuations, and that count.
    """
    portfolio, (book, trade, count) = trial.prepared.portfolio, key
    halvings = max(each.setup.choice.step_halvings for each in (book, trade))
    model = trial.trade.built(_joint_model, trial, halvings)
    parts = [Part(portfolio, book, "book"), Part(trial.trade, trade, "trade")]
    return SummedLosses(model, parts[:count], portfolio)


def _joint_model(_: object, trial: Trial, halvings: int) -> DiffusionScenarios:
    book = trial.prepared.portfolio
    claims = book.book.observed + trial.trade.book.observed
    return DiffusionScenarios(book.market, book.setting.law, claims, book.horizon, halvings)


@block_task
def own_scenarios_block(
    trial: Trial, shared: tuple[Preparation, Valuation], _: int
) -> Findings | None:
    """Return what the book's own scenarios show, if they can be trusted with this trade."""
    preparation, valuation = shared
    book = trial.prepared.adopt(preparation).simulated
    if not (states := _own_scenarios(trial, book)):
        return None
    part, weights = Part(trial.trade, valuation, "trade"), book.baseline.weights
    losses = part.losses(states, None, weights.size, (trial.trade.goal.seed, "inner"))
    parts = [(book.baseline.losses, book.part.errors), (losses, part.errors)]
    found = _findings(trial, book.figures, weights, parts, valuation.setup.precomputed.value)
    return None if _hides_losses(trial, part, losses.losses, found) else found


@item_task
def what_if_block(
    trial: Trial, plan: FreshScenarios, batch: tuple[int, int]
) -> list[SampledLosses]:
    """Return the weights, the book's losses and the trade's, in a (start, count) of scenarios."""
    model = summed_losses(trial, (plan.book, plan.trade, 2), None)
    normals, weights = model.draw(plan.proposals, *batch)
    return [SampledLosses(weights), *model.losses(normals, batch[0])]


def _in_fresh_scenarios(trial: Trial, book: Valuation, trade: Valuation) -> Rounds[Findings]:
    """Return the findings, from as many scenarios as their accuracy takes and the time allows."""
    proposals = []
    for key in ((book, trade, 1), (book, trade, 2)):
        model = summed_losses(trial, key, None)
        proposals.append((yield from delegated(model.proposal(), summed_losses, key)))
    goal, plan = trial.trade.goal, FreshScenarios(book, trade, proposals)
    errors = [part.errors for part in model.parts]
    in_time = essential_seconds(goal.seconds) / (len(proposals) * REPLICATES * model.cost_seconds)
    drawn, wanted = 0, power_of_two(np.clip(in_time, 2 * QUARTERS, _FIRST_COUNT))
    rows = list[list[SampledLosses]]()
    while True:
        further = model.in_batches(drawn, wanted, len(proposals))
        work = Round(what_if_block, further.blocks, plan, further.cost_seconds, essential=not drawn)
        if (more := (yield from gather_items(work))) is None:
            break
        rows, drawn = rows + more, wanted
        weights, *losses = (SampledLosses.joined(each) for each in zip(*rows, strict=True))
        before = [*map(Figures(losses[0], weights.losses, goal.confidence).of, goal.measures)]
        with_errors, value = [*zip(losses, errors, strict=True)], trade.setup.precomputed.value
        found = _findings(trial, before, weights.losses, with_errors, value)
        if trial.settled(found) or not found.noisy or drawn >= _MOST_COUNT:
            break
        wanted *= _GROWTH
    return found


def _widest(found: Findings) -> float:
    """Return the widest bounds after the trade, as a share of that measure's size."""
    return max(
        (after[2] - after[1]) / max(abs(before[0]), abs(after[0]), 1e-300)
        for before, after, _ in found.figures
    )


def findings(trial: Trial, book: BookBeforeTrades) -> Rounds[Findings]:
    """Return what the book's own scenarios show or, if that is not enough, what fresh ones do."""
    baseline, reserve = book.simulated.baseline, _COMPARING_SHARE * trial.trade.goal.seconds
    valuation = yield from run_on(
        "trade", amended(valuation_of(trial.trade, refine=False), reserve=reserve)
    )
    lanes, own = baseline.weights.size, None
    quick = cheaper(trial.trade, valuation, BLOCK_SECONDS / lanes)
    part = Part(trial.trade, quick, "trade")
    if (seconds := 2 * part.call_seconds + lanes * part.cost_seconds) <= _MOST_IN_OWN_SCENARIOS:
        work = Round(own_scenarios_block, [0], (book.preparation, quick), seconds)
        (own,) = yield from require(work)
    if own and (trial.settled(own) or (quick is valuation and not own.noisy)):
        return own
    fresh = _in_fresh_scenarios(trial, baseline.valuation, valuation)
    if not own:
        return (yield from fresh)
    found = yield from if_in_time(fresh)
    return found if found and (trial.settled(found) or _widest(found) < _widest(own)) else own
