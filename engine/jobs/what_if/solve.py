"""A what-if job, from request to result.

Its first block builds whatever its process has not kept of the book. That depends on nothing but
the book's request, so the figures are the same in every process.
"""

import math
from collections.abc import Iterator

from engine.book.book import condensed
from engine.book.trades import MeasureChange, WhatIfResult
from engine.core.rounds import Round, Rounds, block_task, gather, require, run_within
from engine.jobs.risk.exercise_warnings import exercise_warnings
from engine.jobs.risk.fixed_rates import fixed_rates_warnings, shift_losses
from engine.jobs.risk.history_report import history_warnings
from engine.jobs.risk.solve import model_warnings
from engine.jobs.what_if import scenario_list, simulated
from engine.jobs.what_if.trial import Findings, Trial
from engine.schema.results import Bounded, Notice, Work
from engine.valuation.exercise.gaps import rule_reports

_QUICK_SECONDS, _REPAIRED = 0.005, "correlation_repaired"


@block_task
def first_block(
    trial: Trial, _: None, __: int
) -> tuple[Findings | None, simulated.FreshScenarios | None]:
    if trial.trade.setting.scenario_list:
        return scenario_list.in_the_book_s_scenarios(trial), None
    return simulated.first_look(trial)


def _of_the_scenarios(trial: Trial) -> Iterator[Notice]:
    """Yield the warnings about the history and the correlations, and whether the trade altered
    them."""
    used, own = (book.portfolio.setting for book in (trial.prepared, trial.stored))
    about = [warning for warning in used.warnings if warning.code == _REPAIRED]
    repaired = bool(about and trial.request.assets)
    about += history_warnings(used.window) if used.window else []
    yield from about
    if repaired or (used.window and own.window and [*used.window.dates] != [*own.window.dates]):
        cause = "its correlations had to be repaired" if repaired else "its series lack some dates"
        detail = (
            f"`before` is not the book's own figure: both sides share the trade's scenarios, and "
            f"{cause}."
        )
        yield Notice(code="scenarios_changed", detail=detail)
    elif trial.request.remove and any(w.code in ("short_history", "dates_dropped") for w in about):
        detail = "`after` is on the book's dates. Without these positions, it might have more."
        yield Notice(code="scenarios_changed", detail=detail, pointer="/remove")


def _of_fixed_rates(trial: Trial) -> Iterator[Notice]:
    """Yield a warning for each curve that is held fixed, sized for the book with the trade."""
    losses = dict(trial.prepared.shift_losses)
    for curve, added in run_within(shift_losses(trial.trade), trial.trade, math.inf).items():
        losses[curve] = losses.get(curve, 0.0) + added
    yield from fixed_rates_warnings(trial.trade, losses, "After the trade, its rate products")


def _warnings(trial: Trial, converged: list[bool]) -> Iterator[Notice]:
    request, trade, goal = trial.request, trial.trade, trial.trade.goal
    yield from (known := trial.prepared.warnings)
    yield from _of_fixed_rates(trial)
    yield from _of_the_scenarios(trial)
    own = [
        *trial.warnings,
        *run_within(exercise_warnings(trade), trade, math.inf),
        *run_within(rule_reports(trade.book, goal.seed, goal.confidence, 1.0), trade, math.inf)[1],
    ]
    if not known:
        own += [
            w for w in run_within(model_warnings(trade), trade, math.inf) if w.code != "slope_risk"
        ]
    for notice in own:
        where = request.own_pointer(notice.pointer, trial.stored.request.market)
        if not (where or "").startswith("/portfolio"):
            yield notice.model_copy(update={"pointer": where})
    market = trial.stored.request.market
    if request.assets and not (
        request.correlations or trade.setting.window or trade.setting.scenario_list
    ):
        stated = isinstance(market.correlation, float) and market.correlation
        detail = (
            f"They were given the market's correlation of {stated:g}"
            if stated
            else "They were taken as independent"
        )
        yield Notice(
            code="correlation_assumed",
            detail=f"{detail}; correlations sets others.",
            pointer="/assets",
        )
    for place in (place for place, reached in enumerate(converged) if not reached):
        detail = "This measure did not reach the book's accuracy. Its bounds still hold."
        yield Notice(code="not_converged", detail=detail, pointer=f"/measures/{place}")


def solve(trial: Trial) -> Rounds[WhatIfResult]:
    """Return each measure before and after the trade, and its change."""
    ((found, plan),) = yield from require(Round(first_block, [0], None, _QUICK_SECONDS))
    book, goal = trial.prepared.portfolio, trial.trade.goal
    if plan:
        found = yield from simulated.with_fresh_scenarios(trial, plan, found)
    assert found
    if book.setting.scenario_list and not trial.settled(found):
        afters = yield from gather(Round(scenario_list.after_block, [0], None, goal.seconds / 2))
        found = scenario_list.narrowed(found, afters[0]) if afters else found
    converged, measures = found.converged(goal, book.rounding + trial.trade.rounding), []
    for measure, figures, reached in zip(goal.measures, found.figures, converged, strict=True):
        before, after, change = (Bounded(estimate=e, lower=low, upper=up) for e, low, up in figures)
        terms = measure.model_dump(exclude={"tolerance"})
        measures.append(
            MeasureChange(**terms, before=before, after=after, change=change, converged=reached)
        )
    return WhatIfResult(
        measures=measures,
        value_change=found.value_change,
        confidence=goal.confidence,
        work=Work(scenarios=found.scenarios),
        seed=goal.seed,
        warnings=condensed([*_warnings(trial, converged)]),
    )
