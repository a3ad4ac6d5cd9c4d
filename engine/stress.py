"""Losses under instantaneous shocks: by closed form where there is one, else on shared paths."""

import math

import numpy as np

from engine.arrays import Array
from engine.kernels.sobol import REPLICATES, power_of_two
from engine.measures.intervals import critical_value
from engine.paths import Today
from engine.portfolio import Portfolio
from engine.rounds import BLOCK_SECONDS, Payload, Round, Rounds, block_task, gather, pack, require
from engine.schema.results import StressLoss
from engine.valuation import revaluation
from engine.valuation.exact import ExactBook

_FIRST_PATHS = 256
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
        done.append({"bundle": index, "sums": sums[:, 0, :1] - sums[:, 0, 1:], "weight": weight})
    return {"items": done}


def stress_losses(portfolio: Portfolio, allowance: float) -> Rounds[tuple[list[StressLoss], float]]:
    """Also returns the inner samples spent."""
    names, goal = [stress.name for stress in portfolio.request.stress or []], portfolio.goal
    (exact,) = yield from require(exact_stress_block, [{}], {}, 1e-5 * len(portfolio.holdings))
    bundles, states = portfolio.unpriced_bundles(1), len(names) + 1
    each = sum(revaluation.path_payoffs(b, states) for b in bundles) / portfolio.simulated_positions
    most = max(power_of_two(min(allowance / max(each, 1e-9), _MOST_PATHS)), 2)
    sums = np.zeros((len(bundles), 2, len(names), REPLICATES))
    weights = np.zeros((len(bundles), REPLICATES))
    losses: Array = exact["losses"]
    margins, drawn = np.zeros(len(names)), 0
    while (
        bundles and drawn < most and (not drawn or (margins > goal.relative * np.abs(losses)).any())
    ):
        wanted, items, costs = min(max(4 * drawn, _FIRST_PATHS), most), [], []
        for index, bundle in enumerate(bundles):
            seconds = revaluation.path_seconds(bundle, states)
            step = max(power_of_two(BLOCK_SECONDS / seconds), 2)
            for start in range(drawn, wanted, step):
                items.append([index, start, min(step, wanted - start)])
                costs.append(items[-1][-1] * seconds + 5e-4)
        blocks = [{"items": [items[place] for place in block]} for block in pack(costs)]
        summaries = yield from gather(
            Round(simulated_stress_block, blocks, {}, sum(costs), not drawn)
        )
        if summaries is None:
            break
        for item in (item for summary in summaries for item in summary["items"]):
            sums[item["bundle"]] += item["sums"]
            weights[item["bundle"]] += item["weight"]
        fine, coarse = np.sum(list(map(revaluation.replicate_means, sums, weights)), axis=0)
        drawn, losses = wanted, exact["losses"] + fine.mean(axis=1)
        margins = critical_value(goal.confidence) * fine.std(axis=1, ddof=1) / math.sqrt(REPLICATES)
        margins += revaluation.step_bias(fine, coarse)
    results = [
        StressLoss(name=name, estimate=loss, lower=loss - margin, upper=loss + margin)
        for name, loss, margin in zip(names, losses.tolist(), margins.tolist(), strict=True)
    ]
    return results, each * drawn
