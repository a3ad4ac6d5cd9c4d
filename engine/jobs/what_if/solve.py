"""A what-if job, from request to result.

With a prepared book and a small trade, its first block does all the work. Otherwise the same
algorithm runs as the job's own rounds, and prepares the book if need be. That preparation depends
on nothing but the book's request, so the figures are the same in every process.
"""

from collections.abc import Iterator

from engine.book.book import condensed
from engine.book.trades import MeasureChange, WhatIfResult
from engine.core.rounds import BLOCK_SECONDS, Round, Rounds, amended, block_task, require
from engine.core.subjobs import run_if_quick
from engine.jobs import learning
from engine.jobs.risk.exercise_warnings import exercise_warnings
from engine.jobs.risk.fixed_rates import fixed_rates_warnings, shift_losses
from engine.jobs.risk.history_report import history_warnings
from engine.jobs.risk.solve import model_warnings
from engine.jobs.what_if import scenario_list, simulated
from engine.jobs.what_if.prepared import BookBeforeTrades, Preparation, prepare
from engine.jobs.what_if.trial import Trial, run_on
from engine.schema.results import Bounded, Notice, Work
from engine.valuation.exercise.gaps import rule_reports

_QUICK_SECONDS, _REPAIRED = 0.005, "correlation_repaired"
_TRADE_SHARE = 1 / 3
"""The share of the time cap that the book's preparation leaves for the trade."""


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


def _of_fixed_rates(trial: Trial, book: BookBeforeTrades) -> Rounds[list[Notice]]:
    """Return a warning for each curve that is held fixed, sized for the book with the trade."""
    losses = dict(book.preparation.shift_losses)
    for curve, added in (yield from shift_losses(trial.trade)).items():
        losses[curve] = losses.get(curve, 0.0) + added
    return [*fixed_rates_warnings(trial.trade, losses, "After the trade, its rate products")]


def _of_the_trade(trial: Trial, book: BookBeforeTrades) -> Rounds[list[Notice]]:
    """Return the warnings that a risk job on the trade would give, and that the book's lack."""
    trade, goal = trial.trade, trial.trade.goal
    found = [*trial.warnings, *(yield from exercise_warnings(trade))]
    found += (yield from rule_reports(trade.book, goal.seed, goal.confidence, 1.0))[1]
    if not book.warnings:
        found += [each for each in (yield from model_warnings(trade)) if each.code != "slope_risk"]
    return found


def _warnings(trial: Trial, own: list[Notice], converged: list[bool]) -> Iterator[Notice]:
    """Yield those about the scenarios, the trade's `own`, and any about the accuracy."""
    request, trade = trial.request, trial.trade
    yield from _of_the_scenarios(trial)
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


def _tried(trial: Trial, preparation: Preparation | None) -> Rounds[WhatIfResult]:
    """Return the result, given the book's preparation if some process has kept one."""
    portfolio, goal = trial.prepared.portfolio, trial.trade.goal
    if preparation is None:
        rounds = amended(prepare(portfolio), reserve=_TRADE_SHARE * goal.seconds)
        preparation = yield from run_on("book", rounds)
    book = trial.prepared.adopt(preparation)
    yield from run_on("trade", learning.learn(trial.trade))
    source = scenario_list if portfolio.setting.scenario_list else simulated
    found = yield from source.findings(trial, book)
    warnings = book.warnings + (yield from run_on("trade", _of_fixed_rates(trial, book)))
    own = yield from run_on("trade", _of_the_trade(trial, book))
    converged, measures = found.converged(goal, portfolio.rounding + trial.trade.rounding), []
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
        warnings=condensed([*warnings, *_warnings(trial, own, converged)]),
    )


@block_task
def first_block(trial: Trial, _: None, __: int) -> str | Preparation | None:
    """Return the result as JSON if it is quick to find, or else any preparation that is kept."""

    def kept() -> Preparation | None:
        return trial.prepared.kept.preparation if trial.prepared.kept else None

    result = run_if_quick(_tried(trial, kept()), trial, BLOCK_SECONDS)
    return result.model_dump_json() if result else kept()


def solve(trial: Trial) -> Rounds[WhatIfResult]:
    """Return each measure before and after the trade, and its change."""
    (found,) = yield from require(Round(first_block, [0], None, _QUICK_SECONDS))
    if isinstance(found, str):
        return WhatIfResult.model_validate_json(found)
    return (yield from _tried(trial, found))
