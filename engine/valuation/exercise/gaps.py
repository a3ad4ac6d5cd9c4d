"""What a risk result says about positions under a trained rule: how good that rule is."""

import math

from engine.book.book import Book
from engine.book.holdings import Holding
from engine.core.rounds import BLOCK_SECONDS, Round, Rounds, require
from engine.instruments.claim import Claim
from engine.instruments.exercisable import Exercisable
from engine.measures.replicates import critical_value
from engine.schema.results import ExerciseRuleReport, Notice
from engine.valuation.exercise.allocation import INNER_COST, PILOT_REPLICATIONS, Summand, total
from engine.valuation.exercise.bracket import SCALES, BoundPart, bound_block, trained_holder
from engine.valuation.exercise.continuous import continuous_premium

# These are heuristic choices.
_MOST_COST_SECONDS = 2.0  # What all the positions share.
_LEAST_PATHS, _LEAST_INNER, _MOST_INNER = 48, 4, 128
_INNER_SHARE = 1 / 2  # Inner paths are about this share of the root of all that can be afforded.


def _summands(
    holding: Holding, seed: int, confidence: float, cost_seconds: float
) -> list[Summand[BoundPart]]:
    """Return the summands of the dual bound less the value of the holder's rule."""
    holder = trained_holder(holding)
    assert holder
    problem, dates, dual = holder.problem, len(holder.dates), holder.dual_spec
    outer_cost = dates * dual.cost_seconds(problem) / 2
    inner_cost = outer_cost * dates * INNER_COST
    pairs = int(_INNER_SHARE * math.sqrt(cost_seconds / inner_cost)) // 2
    inner = min(max(2 * pairs, _LEAST_INNER), _MOST_INNER)
    gap, scale = BoundPart(holding.position, seed, "gap", (dual,)), problem.deviation()
    cost = outer_cost + inner * inner_cost
    summands = [Summand(gap, SCALES["gap"] * scale, confidence, cost, inner)]
    if holder.spec != dual:
        shortfall = BoundPart(holding.position, seed, "difference", (dual, holder.spec))
        cost, size = 2 * dates * holder.spec.cost_seconds(problem), SCALES["difference"] * scale
        summands.append(Summand(shortfall, size, confidence, cost, PILOT_REPLICATIONS))
    return summands


def _duality_gaps(
    holdings: list[Holding], seed: int, confidence: float, cost_seconds: float
) -> Rounds[dict[Claim, float]]:
    """Return an upper confidence bound on the duality gap of one unit of each distinct claim."""
    first: dict[Claim, Holding] = {}
    for holding in holdings:
        first.setdefault(holding.claim, holding)
    share = min(min(cost_seconds, _MOST_COST_SECONDS) / len(first), BLOCK_SECONDS)
    plans = {claim: _summands(holding, seed, confidence, share) for claim, holding in first.items()}
    summands = [summand for plan in plans.values() for summand in plan]
    paths = [max(int(share / summand.prior_cost_seconds), _LEAST_PATHS) for summand in summands]
    blocks = [summand.block(paths[index], index) for index, summand in enumerate(summands)]
    cost = sum(n * summand.prior_cost_seconds for n, summand in zip(paths, summands, strict=True))
    summaries = yield from require(Round(bound_block, blocks, None, cost))
    for summand, sums in zip(summands, summaries, strict=True):
        summand.add(sums)
    gaps = {}
    for claim, plan in plans.items():
        mean, error = total(plan)
        gaps[claim] = max(mean, 0.0) + critical_value(confidence, plan[0].best.paths) * error
    return gaps


def rule_reports(
    book: Book, seed: int, confidence: float, seconds: float
) -> Rounds[tuple[list[ExerciseRuleReport], list[Notice]]]:
    """Return a report on each position under a rule, and a warning for each.

    `book` must be that of the prepared request. The rounds aim to cost no more than `seconds`.
    """
    ruled = [(h, holder) for h in book.representatives if (holder := trained_holder(h))]
    if not ruled:
        return [], []
    reports, notices = [], []
    gaps = yield from _duality_gaps([holding for holding, _ in ruled], seed, confidence, seconds)
    for holding, holder in ruled:
        claim, where = holding.claim, f"/portfolio/{holding.position}"
        gap, rule, standing_in = gaps[claim], holder.spec.type, ""
        if isinstance(claim, Exercisable) and claim.right.continuous:
            gap += continuous_premium(holder.problem)[1]
            standing_in = f" as a Bermudan on {len(holder.dates)} dates, also before the horizon,"
        gap *= abs(holding.weight)
        detail = (
            f"It is valued{standing_in} under a trained {rule} rule. Optimal exercise would change "
            f"its value today by up to {gap:.3g}, which the bounds do not include. The rule is "
            "not trained again for a stress, or for a shifted volatility or curve."
        )
        reports.append(ExerciseRuleReport(pointer=where, rule=rule, duality_gap=gap))
        notices.append(Notice(code="trained_rule", detail=detail, pointer=where))
    return reports, notices
