"""A backtest, from request to result."""

import math
from collections.abc import Iterator, Sequence
from datetime import date

import numpy as np

from engine.book.backtests import BacktestDay, BacktestRequest, BacktestResult, RecordedDay
from engine.book.book import condensed
from engine.book.history_checks import checks_of
from engine.core.rounds import Round, Rounds, attempt, batches, block_seconds, block_task, require
from engine.jobs.backtest.days import BookBacktest, Days
from engine.jobs.risk.fixed_rates import fixed_rates_warnings, shift_losses
from engine.jobs.risk.fixed_volatility import fixed_volatility_warnings
from engine.jobs.risk.history_report import assets_used
from engine.jobs.risk.portfolio import Portfolio
from engine.jobs.risk.setting import resolve
from engine.measures import exceptions as tests
from engine.schema.errors import refuse
from engine.schema.results import Notice, Work

_STEPS_OF_PROGRESS, _LEAST_BLOCKS = 20, 32
"""A long backtest has so many rounds, each with at least so many blocks for the workers."""


class Backtest(Portfolio):
    """A portfolio under today's window, with the days that it is to be tested on."""

    def __init__(self, request: BacktestRequest) -> None:
        super().__init__(resolve(request.risk_request()))
        if not self.setting.scenario_list and any(map(self.setting.moves_curve, self.book.curves)):
            detail = (
                "fitted does not go with rate products under a rate_model in a backtest; "
                "use plain or filtered"
            )
            raise refuse("/history/method", detail)
        self.level, self.book_test = request.level, BookBacktest(self, request.level)
        history = self.book_test.history
        history.check_levels(len(history.terms.dates))
        if not self.book_test.days:
            changes, window = self.book_test.days.stop, self.book_test.days.start
            detail = (
                f"is {window}, but the history has {changes} daily changes: none is left to test"
            )
            raise refuse("/history/window", detail + history.why_short())


def prepare(request: BacktestRequest) -> Backtest | BacktestRequest:
    """Return the book resolved, or a checked request with a series. Raise `InvalidRequest`."""
    places: dict[date, int] = {}
    for place, day in enumerate(request.series or []):
        if (first := places.setdefault(day.date, place)) != place:
            raise refuse(f"/series/{place}/date", f"{day.date} is already at /series/{first}")
    return request if request.series else Backtest(request)


@block_task
def backtest_block(backtest: Backtest, _: None, days: tuple[int, int]) -> Days:
    return backtest.book_test.on(range(*days))


def _latest_days(test: BookBacktest) -> Rounds[list[Days]]:
    """Return the blocks of days, oldest first. The latest run first, in case the time runs out."""
    size = max(int(block_seconds(len(test.days) * test.day_seconds) / test.day_seconds), 1)
    stop, seconds = test.days.stop, size * test.day_seconds
    blocks = [(stop - part.stop, stop - part.start) for part in batches(len(test.days), size)]
    # A backtest that is over in two blocks is not worth a round for the first alone.
    first = len(blocks) if len(blocks) <= 3 else 1
    found = yield from require(Round(backtest_block, blocks[:first], None, first * seconds))
    each = max(len(blocks) // _STEPS_OF_PROGRESS, _LEAST_BLOCKS)
    for part in batches(len(blocks) - first, each, first):
        cost, progress = len(blocks[part]) * seconds, part.start / len(blocks)
        work = Round(backtest_block, blocks[part], None, cost, progress=progress)
        for days in (yield from attempt(work)):
            if days is None:
                return found[::-1]
            found.append(days)
    return found[::-1]


def _test_warnings(series: Sequence[BacktestDay], independence: float | None) -> Iterator[Notice]:
    if independence is None:
        detail = (
            "The independence test has nothing to compare, as no day follows an exception or every "
            "day does. Its p-value is given as 1."
        )
        yield Notice(code="independence_untested", detail=detail)
    if len(series) < tests.ZONE_DAYS:
        detail = f"The zone is for these {len(series)} days, and not the usual {tests.ZONE_DAYS}."
        yield Notice(code="short_backtest", detail=detail)


def _result(
    level: float, series: list[BacktestDay], warnings: list[Notice], **rest: object
) -> BacktestResult:
    exceptions = np.array([day.exception for day in series])
    independence, recent = tests.independence_p_value(exceptions), exceptions[-tests.ZONE_DAYS :]
    return BacktestResult(
        level=level,
        days=len(series),
        exceptions=int(exceptions.sum()),
        expected_exceptions=round(len(series) * (1 - level), 9),
        kupiec_p_value=tests.kupiec_p_value(exceptions, level),
        independence_p_value=1.0 if independence is None else independence,
        zone=tests.zone(recent, level),
        zone_exceptions=int(recent.sum()),
        series=series,
        warnings=condensed([*warnings, *_test_warnings(series, independence)]),
        **rest,
    )


def _of_record(request: BacktestRequest, record: list[RecordedDay]) -> BacktestResult:
    days, warnings = sorted(record, key=lambda day: day.date), []
    if np.median([day.var for day in days]) < 0:
        detail = "Most VaRs are negative. They were used as given, but here a loss is positive."
        warnings.append(Notice(code="negative_var", detail=detail, pointer="/series"))
    series = [BacktestDay(**day.model_dump(), exception=day.loss > day.var) for day in days]
    confidence, seed = request.accuracy.confidence, request.seed or 0
    return _result(request.level, series, warnings, confidence=confidence, work=Work(), seed=seed)


def _shortfalls(test: BookBacktest, blocks: list[Days], rounding: float) -> Iterator[Notice]:
    lower, var, upper = np.hstack([block.var for block in blocks])
    losses, margins = np.hstack([(block.losses, block.loss_margins) for block in blocks])
    if len(var) < len(test.days):
        detail = (
            f"The time ran out, so only the last {len(var)} of {len(test.days)} days were tested."
        )
        yield Notice(code="backtest_cut_short", detail=detail, pointer="/budget/seconds")
    simulated = (upper - lower + margins > rounding) & (lower - margins <= losses)
    if close := int((simulated & (losses <= upper + margins)).sum()):
        detail = (
            f"On {close} of the days the loss is within the bounds of the simulation, so that it "
            "may or may not be an exception. A finer accuracy or more seconds would settle more."
        )
        yield Notice(code="exceptions_uncertain", detail=detail, pointer="/accuracy")


def _of_book(backtest: Backtest) -> Rounds[BacktestResult]:
    test, setting, rounding = backtest.book_test, backtest.setting, backtest.rounding
    assert setting.window
    warnings = setting.warnings + checks_of(test.history, 0)
    warnings += yield from fixed_volatility_warnings(backtest)
    warnings += fixed_rates_warnings(backtest, (yield from shift_losses(backtest)))
    blocks = yield from _latest_days(test)
    rows = np.hstack(
        [np.vstack([block.var, block.losses, block.loss_margins]) for block in blocks]
    ).T.tolist()
    series = [
        BacktestDay(
            date=day,
            var=var,
            loss=loss,
            exception=loss > var + rounding,
            var_lower=lower if lower < upper else None,
            var_upper=upper if lower < upper else None,
            loss_lower=loss - margin if margin else None,
            loss_upper=loss + margin if margin else None,
        )
        for day, (lower, var, upper, loss, margin) in zip(
            test.history.dates[-len(rows) :], rows, strict=True
        )
    ]
    samples = math.ceil(sum(block.inner_samples for block in blocks))
    return _result(
        backtest.level,
        series,
        [*warnings, *_shortfalls(test, blocks, rounding)],
        dates_dropped=test.history.dates_dropped,
        assets=assets_used(setting, setting.window),
        confidence=backtest.goal.confidence,
        work=Work(scenarios=sum(block.scenarios for block in blocks), inner_samples=samples),
        seed=backtest.goal.seed,
    )


def solve(prepared: Backtest | BacktestRequest) -> Rounds[BacktestResult]:
    """Return the days, their exceptions, and the tests of those."""
    if isinstance(prepared, Backtest):
        return (yield from _of_book(prepared))
    return _of_record(prepared, prepared.series or [])
