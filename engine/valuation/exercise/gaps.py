"""What a risk result says about early exercise: what rests on a rule, and how good that is."""

import math
from collections.abc import Iterator

from engine.book.book import Book, Holding
from engine.core.rounds import BLOCK_SECONDS, Round, Rounds, require
from engine.instruments.claim import Claim
from engine.instruments.exercisable import Exercisable
from engine.measures.replicates import critical_value
from engine.pricers.exercise.optimal import OptimalHolder
from engine.pricers.exercise.trained import TrainedHolder
from engine.schema.results import ExerciseRuleReport, Notice
from engine.valuation.exercise.allocation import PILOT_REPLICATIONS, Term
from engine.valuation.exercise.bracket import GAP_SCALE, describe, term_block, trained_holder
from engine.valuation.exercise.continuous import continuous_premium
from engine.valuation.exercise.path_sums import PathSums

_SECONDS = 2.0
"""The most counted work that all the positions share."""
_LEAST_PATHS, _LEAST_INNER, _MOST_INNER = 48, 4, 128
_LIKELY = 3.0
"""Standard deviations of the price."""


def _terms(
    position: int, holder: TrainedHolder, seed: int, seconds: float
) -> list[tuple[Term, int]]:
    """Those that add up to the dual bound less the rule's value, and the paths for each."""
    problem, scale = holder.problem, holder.problem.spread(0.0)
    path = len(problem.times) * holder.best.seconds(problem) / 2
    branches = path * len(problem.times) / 4
    inner = min(max(int(2 * math.sqrt(seconds / branches)) // 8 * 2, _LEAST_INNER), _MOST_INNER)
    gap = describe(position, seed, "gap", holder.best)
    terms = [Term(gap, GAP_SCALE * scale, path + inner * branches, inner)]
    if holder.recipe != holder.best:
        shortfall = describe(position, seed, "difference", holder.best, holder.recipe)
        guess = 2 * len(problem.times) * holder.recipe.seconds(problem)
        terms.append(Term(shortfall, scale / 4, guess, PILOT_REPLICATIONS))
    return [(term, max(int(seconds / term.guess), _LEAST_PATHS)) for term in terms]


def _gaps(
    holdings: list[Holding], seed: int, confidence: float, seconds: float
) -> Rounds[list[float]]:
    """An upper confidence bound on the duality gap of one unit of each claim."""
    seconds = min(min(seconds, _SECONDS) / len(holdings), BLOCK_SECONDS)
    plans = [
        _terms(holding.position, holder, seed, seconds)
        for holding in holdings
        if (holder := trained_holder(holding))
    ]
    planned = [item for plan in plans for item in plan]
    blocks = [term.block(paths, index) for index, (term, paths) in enumerate(planned)]
    work = sum(term.guess * paths for term, paths in planned)
    summaries = yield from require(Round(term_block, blocks, {}, work))
    for (term, _), summary in zip(planned, summaries, strict=True):
        term.tallies[term.repeats] = PathSums(**summary)
    return [
        max(sum(term.best.mean for term, _ in plan), 0.0)
        + critical_value(confidence, plan[0][1]) * math.hypot(*(term.error for term, _ in plan))
        for plan in plans
    ]


def _early_notices(book: Book) -> Iterator[Notice]:
    for holding in book.positions:
        claim, where = holding.claim, f"/portfolio/{holding.position}"
        if not (
            isinstance(claim, Exercisable) and isinstance(holder := claim.holder, OptimalHolder)
        ):
            continue
        spot = book.market.assets[holder.asset].spot
        if holder.exercises_today(spot):
            detail = (
                "Exercise today is optimal, so it is taken to be exercised: from then on it is "
                "cash, and adds no risk."
            )
            yield Notice(code="exercised_today", detail=detail, pointer=where)
        elif claim.right.continuous and holder.within_reach(spot, _LIKELY):
            detail = (
                "It may well be exercised by the horizon. That is decided once a trading day, "
                "and it is then cash; exercise within the day would give other figures."
            )
            yield Notice(code="daily_exercise", detail=detail, pointer=where)


def rule_reports(
    book: Book, seed: int, confidence: float, seconds: float
) -> Rounds[tuple[list[ExerciseRuleReport], list[Notice]]]:
    """`book` must be the `book` of the prepared request that the rounds are run with."""
    ruled = [(h, holder) for h in book.positions if (holder := trained_holder(h))]
    reports, notices = [], list(_early_notices(book))
    if not ruled:
        return [], notices
    distinct: dict[Claim, Holding] = {}
    for holding, _ in ruled:
        distinct.setdefault(holding.claim, holding)
    found = yield from _gaps(list(distinct.values()), seed, confidence, seconds)
    gaps = dict(zip(distinct, found, strict=True))
    for holding, holder in ruled:
        claim, where = holding.claim, f"/portfolio/{holding.position}"
        gap, rule, standing_in = gaps[claim], holder.recipe.type, ""
        if isinstance(claim, Exercisable) and claim.right.continuous:
            gap += continuous_premium(holder.problem)[1]
            standing_in = f" as a Bermudan on {len(holder.dates)} dates, also before the horizon,"
        gap *= abs(holding.weight)
        detail = (
            f"It is valued{standing_in} under a trained {rule} rule. Optimal exercise would change "
            f"its value today by up to {gap:.3g}, which the bounds do not include. The rule is "
            "not trained again for a stress or a shifted volatility."
        )
        reports.append(ExerciseRuleReport(pointer=where, rule=rule, duality_gap=gap))
        notices.append(Notice(code="trained_rule", detail=detail, pointer=where))
    return reports, notices
