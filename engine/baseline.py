"""What a portfolio works out before any scenario: its value today, and its closed-form tables."""

import math
from typing import TYPE_CHECKING

import numpy as np

from engine.estimators.problem import Baseline
from engine.kernels.sobol import REPLICATES, power_of_two
from engine.paths import Today
from engine.rounds import BLOCK_SECONDS, Payload, Round, Rounds, block_task, gather, pack
from engine.valuation import revaluation
from engine.valuation.exact import ExactBook
from engine.valuation.tables import tabulate

if TYPE_CHECKING:
    from engine.portfolio import Portfolio

_FIRST_PATHS = 256
_BUDGET_SHARE = 0.05


@block_task
def baseline_block(portfolio: "Portfolio", shared: Payload, block: Payload) -> Payload:
    """Each item is a group to tabulate, or a range of paths for a bundle with no closed form."""
    done: list[Payload] = []
    for item in block["items"]:
        if "group" in item:
            found = tabulate(portfolio.exact_groups[item["group"]], shared["tolerance"])
            done.append(
                {"table": found[0][np.newaxis], "error": found[1]}
                if found
                else {"table": None, "error": 0.0}
            )
            continue
        bundle = portfolio.unpriced_bundles(shared["refinement"])[item["bundle"]]
        key = (portfolio.goal.seed, "today", item["bundle"])
        sums, weight = revaluation.revalue(
            bundle, Today(portfolio.market), 1, key, item["start"], item["count"], apart=True
        )
        done.append({"bundle": item["bundle"], "sums": sums[:, :, 0], "weight": weight})
    return {"items": done}


def settle(portfolio: "Portfolio", precision: int, refinement: int) -> Rounds[Baseline | None]:
    goal, bundles = portfolio.goal, portfolio.unpriced_bundles(refinement)
    items: list[Payload] = [{"group": index} for index in range(len(portfolio.exact_groups))]
    costs = [
        1e-3 + 40**group.dimensions * ExactBook(group.market, group.holdings, group.horizon).seconds
        for group in portfolio.exact_groups
    ]
    each = (
        REPLICATES
        * sum(len(b.holdings) * (1 + b.approximate) for b in bundles)
        / portfolio.simulated_positions
    )
    affordable = _BUDGET_SHARE * goal.inner_samples / max(each, 1e-9)
    paths = max(power_of_two(min(_FIRST_PATHS * 8**precision, affordable)), 2)
    for index, bundle in enumerate(bundles):
        seconds = revaluation.path_seconds(bundle)
        step = min(max(power_of_two(BLOCK_SECONDS / seconds), 2), paths)
        items += [
            {"bundle": index, "start": start, "count": step} for start in range(0, paths, step)
        ]
        costs += [step * seconds + 5e-4] * (paths // step)
    done: list[Payload] = []
    if items:
        blocks = [{"items": [items[index] for index in block]} for block in pack(costs)]
        shared = {"refinement": refinement, "tolerance": goal.relative * 1e-3 / 30**precision}
        summaries = yield from gather(
            Round(
                baseline_block, blocks, shared, sum(costs), essential=not (precision or refinement)
            )
        )
        if summaries is None:
            return None
        done = [item for summary in summaries for item in summary["items"]]
    tables, paths_by_bundle = done[: len(portfolio.exact_groups)], [[] for _ in bundles]  # type: ignore[var-annotated]
    for item in done[len(tables) :]:
        paths_by_bundle[item["bundle"]].append(item)

    settled = -portfolio.loss_per_gain * portfolio.accrual - portfolio.carry
    offset = sum(
        value * (-portfolio.carry if portfolio.is_simulated(holding) else settled)
        for holding, value in zip(portfolio.holdings, portfolio.today, strict=True)
        if not math.isnan(value)
    )
    # Fine and coarse replicates of what the simulated values add to the loss, and of their sum.
    added, unit_values = np.zeros((2, 2, REPLICATES)), []
    for bundle, parts in zip(bundles, paths_by_bundle, strict=True):
        sums, weight = (
            np.sum([part[name] for part in parts], axis=0) for name in ("sums", "weight")
        )
        values = revaluation.replicate_means(sums, weight)
        factor = -portfolio.carry if portfolio.is_simulated(bundle.holdings[0]) else settled
        added += np.multiply.outer([factor, 1.0], values.sum(axis=1))
        unit_values += (values[0].mean(axis=1) / [h.weight for h in bundle.holdings]).tolist()
    (fine, coarse), (value, _) = added
    payload = {
        "tables": [item["table"] for item in tables],
        "offset": float(offset + fine.mean()),
        "value": float(np.nansum(portfolio.today) + value.mean()),
        "value_error": float(value.std(ddof=1)) / math.sqrt(REPLICATES),
        "unit_values": np.array(unit_values),
    }
    bias = abs(portfolio.loss_per_gain) * sum(item["error"] for item in tables)
    bias += float(revaluation.step_bias(fine, coarse))
    return Baseline(payload, bias, float(fine.std(ddof=1)) / math.sqrt(REPLICATES), each * paths)
