"""What a portfolio works out before any scenario: its value today, and its closed-form tables."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from engine.book.narrow_spreads import narrow_spreads
from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import Payload, Round, Rounds, block_task, essential_seconds, gather, pack
from engine.estimators.problem import Precomputed
from engine.market.paths import Today
from engine.valuation import revaluation
from engine.valuation.bundles import Bundle
from engine.valuation.tables import tabulate, tabulation_seconds

if TYPE_CHECKING:
    from engine.jobs.risk.portfolio import Portfolio

_BUDGET_SHARE = 0.05
_TABLE_SHARE = 1e-3
"""Of the relative accuracy, that a table may be off by at first."""
_MOST_HASTE = 900.0


@block_task
def baseline_block(portfolio: "Portfolio", shared: Payload, block: Payload) -> Payload:
    """Each item is a group to tabulate, or a range of paths for a bundle with no closed form."""
    done: list[Payload] = []
    for item in block["items"]:
        if "group" in item:
            table, error = tabulate(portfolio.exact_groups[item["group"]], shared["tolerance"])
            done.append({"table": table, "error": error})
            continue
        bundle = portfolio.unpriced_bundles(shared["refinement"])[item["bundle"]]
        key, today = (portfolio.goal.seed, "today", item["bundle"]), Today(portfolio.market)
        sums, weight = revaluation.revalue(bundle, today, 1, key, item["start"], item["count"])
        done.append({"bundle": item["bundle"], "sums": sums[:, 0, 0], "weight": weight})
    return {"items": done}


def _simulated_values(bundles: Sequence[Bundle], items: Sequence[Payload]) -> tuple[Array, Array]:
    """Shape (bundles, fine and coarse steps, replicates); and each bundle's `unseen` error."""
    sums, weights = np.zeros((len(bundles), 2, REPLICATES)), np.zeros((len(bundles), REPLICATES))
    for item in items:
        sums[item["bundle"]] += item["sums"]
        weights[item["bundle"]] += item["weight"]
    values = [revaluation.replicate_means(*pair) for pair in zip(sums, weights, strict=True)]
    unseen = map(revaluation.unseen, bundles, sums[:, 0], weights)
    return np.array(values).reshape(sums.shape), np.array(list(unseen))


def settle(
    portfolio: "Portfolio", precision: int, step_halvings: int
) -> Rounds[Precomputed | None]:
    goal, bundles = portfolio.goal, portfolio.unpriced_bundles(step_halvings)
    items: list[Payload] = [{"group": index} for index in range(len(portfolio.exact_groups))]
    costs = [tabulation_seconds(group) for group in portfolio.exact_groups]
    seconds = essential_seconds(goal.seconds)
    # Half the nodes each way would take a quarter of the time, for 16 times the error.
    haste = min(max(sum(costs) / seconds, 1.0) ** 2, _MOST_HASTE)
    each = sum(map(revaluation.path_payoffs, bundles)) / portfolio.simulated_positions
    affordable = _BUDGET_SHARE * goal.inner_samples / max(each, 1e-9)
    in_time = seconds / max(sum(map(revaluation.path_seconds, bundles)), 1e-9)
    paths = revaluation.first_paths(in_time, affordable) * 8**precision
    paths = max(power_of_two(min(paths, affordable)), 2)
    for index, bundle in enumerate(bundles):
        for start, count, cost in revaluation.spans(bundle, 0, paths):
            items.append({"bundle": index, "start": start, "count": count})
            costs.append(cost)
    done: list[Payload] = []
    if items:
        blocks = [
            {"items": [items[index] for index in block]} for block in pack(range(len(costs)), costs)
        ]
        tolerance = goal.relative * _TABLE_SHARE * haste / 30**precision
        shared, first = (
            {"refinement": step_halvings, "tolerance": tolerance},
            not precision + step_halvings,
        )
        summaries = yield from gather(Round(baseline_block, blocks, shared, sum(costs), first))
        if summaries is None:
            return None
        done = [item for summary in summaries for item in summary["items"]]
    tables = done[: len(portfolio.exact_groups)]
    values, unseen = _simulated_values(bundles, done[len(tables) :])
    factor = portfolio.today_factor
    known = np.nan_to_num(portfolio.today)
    factors = [factor(bundle.holdings[0]) for bundle in bundles]
    fine, coarse = np.tensordot(factors, values, 1)
    value = values[:, 0].sum(axis=0)
    payload = {
        "tables": [item["table"] for item in tables],
        "layered": any(item["table"] is not None and len(item["table"]) > 1 for item in tables),
        "offset": float(known @ [factor(holding) for holding in portfolio.holdings] + fine.mean()),
        "value": float(known.sum() + value.mean()),
        "value_error": float(value.std(ddof=1)) / math.sqrt(REPLICATES),
    }
    bias = abs(portfolio.loss_per_gain) * sum(item["error"] for item in tables)
    noise = math.hypot(fine.std(ddof=1) / math.sqrt(REPLICATES), *(unseen * factors))
    step_bias = float(revaluation.step_bias(fine, coarse))
    narrow = narrow_spreads(portfolio.market, portfolio.holdings, portfolio.horizon)
    return Precomputed(payload, bias, noise, step_bias, each * paths, narrow)
