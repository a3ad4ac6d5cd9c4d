"""The risk engine: request in, result out. Only the names below are public."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from engine.book.backtests import BacktestRequest, BacktestResult
from engine.book.comparisons import ExerciseComparisonRequest, ExerciseComparisonResult
from engine.book.requests import PricingRequest, RiskRequest
from engine.book.trades import Trade as _Trade
from engine.book.trades import WhatIfResult
from engine.jobs.executor import run as _run
from engine.jobs.job import AnyRequest
from engine.jobs.job import tried_on as _tried_on
from engine.jobs.job import with_seed as _with_seed
from engine.jobs.reader import validate as _validate
from engine.jobs.what_if.prepared import PreparedBook as _PreparedBook
from engine.schema.errors import InvalidRequest
from engine.schema.results import Outcome, PricingResult, RiskResult

__all__ = [
    "BacktestRequest",
    "BacktestResult",
    "ExerciseComparisonRequest",
    "ExerciseComparisonResult",
    "InvalidRequest",
    "PricingRequest",
    "PricingResult",
    "RiskRequest",
    "RiskResult",
    "WhatIfResult",
    "backtest",
    "compare_exercise_rules",
    "estimate",
    "price",
    "what_if",
]


def _solved(model: type[AnyRequest], request: AnyRequest | Mapping[str, Any]) -> Outcome:
    if not isinstance(request, model | Mapping):
        raise TypeError(f"expected a {model.__name__} or a dict, not {type(request).__name__}")
    return _run(_validate(model, request) if isinstance(request, Mapping) else request)


def estimate(request: RiskRequest | Mapping[str, Any]) -> RiskResult:
    """Run a risk request in this process, on all cores. Raises `InvalidRequest`."""
    return cast(RiskResult, _solved(RiskRequest, request))


def price(request: PricingRequest | Mapping[str, Any]) -> PricingResult:
    """Price each position today in this process, on all cores. Raises `InvalidRequest`."""
    return cast(PricingResult, _solved(PricingRequest, request))


def compare_exercise_rules(
    request: ExerciseComparisonRequest | Mapping[str, Any],
) -> ExerciseComparisonResult:
    """Compare two exercise rules in this process, on all cores. Raises `InvalidRequest`."""
    return cast(ExerciseComparisonResult, _solved(ExerciseComparisonRequest, request))


def backtest(request: BacktestRequest | Mapping[str, Any]) -> BacktestResult:
    """Backtest one-day VaR in this process, on all cores. Raises `InvalidRequest`."""
    return cast(BacktestResult, _solved(BacktestRequest, request))


def what_if(
    request: RiskRequest | Mapping[str, Any],
    *,
    add: Sequence[Any] = (),
    remove: Sequence[str] = (),
    assets: Sequence[Any] = (),
    correlations: Sequence[Any] = (),
) -> WhatIfResult:
    """Find what adding positions, and removing others by id, does to a request's measures.

    `assets` are any that its market lacks. Raises `InvalidRequest`.
    """
    book = _with_seed(_validate(RiskRequest, request) if isinstance(request, Mapping) else request)
    trade = _validate(
        _Trade, {"add": add, "remove": remove, "assets": assets, "correlations": correlations}
    )
    return cast(WhatIfResult, _run(_tried_on(trade, book), book=_PreparedBook(book)))
