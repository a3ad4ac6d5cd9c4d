"""Losses under instantaneous shocks: by closed form where there is one, else on shared paths."""

import math

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.sobol import REPLICATES
from engine.core.rounds import Payload, Round, Rounds, block_task, gather, pack, require
from engine.jobs.risk.portfolio import Portfolio
from engine.market.paths import Today
from engine.measures.replicates import critical_value
from engine.schema.results import StressLoss
from engine.valuation import revaluation
from engine.valuation.bundles import Bundle
from engine.valuation.exact import ExactBook

_MOST_PATHS = 2**16


def _shocked(portfolio: Portfolio) -> tuple[Today, int]:
    return Today(portfolio.market, *portfolio.stresses), len(portfolio.request.stress or []) + 1


@block_task
def exact_stress_block(portfolio: Portfolio, shared: Payload, block: Payload) -> Payload:
    known = [
        h
        for h, value in zip(portfolio.holdings, portfolio.today, strict=True)
        if not math.isnan(value)
    ]
    values = ExactBook(portfolio.market, known, 0.0).total(*_shocked(portfolio))
    return {"losses": values[0] - values[1:]}


@block_task
def simulated_stress_block(portfolio: Portfolio, shared: Payload, block: Payload) -> Payload:
    done = []
    for index, start, count in block["items"]:
        bundle, key = portfolio.unpriced_bundles(1)[index], (portfolio.goal.seed, "stress", index)
        sums, weight = revaluation.revalue(bundle, *_shocked(portfolio), key, start, count)
        done.append({"bundle": index, "sums": sums[:, 0], "weight": weight})
    return {"items": done}


def _paths_round(
    bundles: list[Bundle], states: int, drawn: Indices, wanted: Indices, *, essential: bool
) -> Round[Payload, Payload, Payload]:
    items, costs = [], []
    for index in np.flatnonzero(wanted > drawn).tolist():
        spans = revaluation.spans(bundles[index], int(drawn[index]), int(wanted[index]), states)
        for start, count, seconds in spans:
            items.append([index, start, count])
            costs.append(seconds)
    blocks = [
        {"items": [items[place] for place in block]} for block in pack(range(len(costs)), costs)
    ]
    return Round(simulated_stress_block, blocks, {}, sum(costs), essential)


def stress_losses(
    portfolio: Portfolio, allowance: float, seconds: float
) -> Rounds[tuple[list[StressLoss], float]]:
    """`seconds` is for a first estimate. Also returns the inner samples spent."""
    names, goal = [stress.name for stress in portfolio.request.stress or []], portfolio.goal
    (exact,) = yield from require(
        Round(exact_stress_block, [{}], {}, 1e-5 * len(portfolio.holdings))
    )
    bundles, states = portfolio.unpriced_bundles(1), len(names) + 1
    shocked = {*portfolio.stresses.growth, *portfolio.stresses.shifts}
    active = np.array([not shocked.isdisjoint(b.holdings[0].claim.assets) for b in bundles], bool)
    each = np.array([revaluation.path_payoffs(b, states) for b in bundles], np.float64)
    each /= portfolio.simulated_positions
    work = float(active @ np.array([revaluation.path_seconds(b, states) for b in bundles]))
    first = revaluation.first_paths(
        seconds / max(work, 1e-9), allowance / max(float(active @ each), 1e-9)
    )
    sums = np.zeros((len(bundles), 2, states, REPLICATES))
    weights = np.zeros((len(bundles), REPLICATES))
    losses: Array = exact["losses"]
    margins, drawn, wanted = np.zeros(len(names)), np.zeros(len(bundles), np.intp), first * active
    while (wanted > drawn).any() and (not drawn.any() or wanted @ each <= allowance):
        summaries = yield from gather(
            _paths_round(bundles, states, drawn, wanted, essential=not drawn.any())
        )
        if summaries is None:
            break
        for item in (item for summary in summaries for item in summary["items"]):
            sums[item["bundle"]] += item["sums"]
            weights[item["bundle"]] += item["weight"]
        sampled = [(bundles[i], sums[i], weights[i]) for i in np.flatnonzero(active)]
        falls = ((s[:, :1] - s[:, 1:], w) for _, s, w in sampled)
        means = np.array([revaluation.replicate_means(*fall) for fall in falls])
        unseen = np.array([revaluation.unseen(bundle, s[0], w) for bundle, s, w in sampled]) ** 2
        variances = means[:, 0].var(axis=-1, ddof=1) / REPLICATES + unseen[:, :1] + unseen[:, 1:]
        fine, coarse = means.sum(axis=0)
        drawn, losses = wanted.copy(), exact["losses"] + fine.mean(axis=1)
        noise = critical_value(goal.confidence) * np.sqrt(variances.sum(axis=0))
        margins = noise + revaluation.step_bias(fine, coarse)
        # More paths go to the bundles behind the noise of a loss that is not yet known well enough.
        noisy = variances >= variances.mean(axis=0) / 2
        short = (margins > goal.relative * np.abs(losses)) & (noise > margins / 4)
        wanted[active] *= np.where((noisy & short).any(axis=1), 4, 1)
        wanted = np.minimum(wanted, _MOST_PATHS)
    results = [
        StressLoss(name=name, estimate=loss, lower=loss - margin, upper=loss + margin)
        for name, loss, margin in zip(names, losses.tolist(), margins.tolist(), strict=True)
    ]
    return results, float(drawn @ each)
