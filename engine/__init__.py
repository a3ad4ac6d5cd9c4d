"""The risk engine: request in, result out. Only the names below are public."""

from collections.abc import Mapping
from typing import Any, cast

from engine.book.backtests import BacktestRequest, BacktestResult
from engine.book.comparisons import ExerciseComparisonRequest, ExerciseComparisonResult
from engine.book.requests import PricingRequest, RiskRequest
from engine.jobs.executor import run as _run
from engine.jobs.job import AnyRequest
from engine.jobs.reader import validate as _validate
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
    "backtest",
    "compare_exercise_rules",
    "estimate",
    "price",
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
