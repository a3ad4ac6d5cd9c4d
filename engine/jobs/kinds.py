"""The kinds of job."""

from collections.abc import Callable
from typing import Any, NamedTuple

from engine.book.backtests import BacktestRequest, BacktestResult
from engine.book.comparisons import ExerciseComparisonRequest, ExerciseComparisonResult
from engine.book.requests import PricingRequest, Request, RiskRequest
from engine.book.trades import WhatIfRequest, WhatIfResult
from engine.core.rounds import Rounds
from engine.jobs import comparison, pricing
from engine.jobs.backtest import solve as backtest
from engine.jobs.risk import solve as risk
from engine.jobs.what_if import solve as what_if
from engine.jobs.what_if.trial import Trial
from engine.schema.results import Outcome, PricingResult, RiskResult


class Kind(NamedTuple):
    """A type of request, its type of result, and the two steps from one to the other."""

    request: type[Request]
    result: type[Outcome]
    prepare: Callable[..., Any]
    """Resolves a request, raising `InvalidRequest` if its parts do not fit. It should be quick.
    A what-if's also takes the `PreparedBook` that the trade is tried on."""
    solve: Callable[[Any], Rounds[Any]]


KINDS = {
    RiskRequest.kind: Kind(RiskRequest, RiskResult, risk.prepare, risk.solve),
    PricingRequest.kind: Kind(PricingRequest, PricingResult, pricing.Pricing, pricing.solve),
    ExerciseComparisonRequest.kind: Kind(
        ExerciseComparisonRequest, ExerciseComparisonResult, comparison.Comparison, comparison.solve
    ),
    WhatIfRequest.kind: Kind(WhatIfRequest, WhatIfResult, Trial, what_if.solve),
    BacktestRequest.kind: Kind(BacktestRequest, BacktestResult, backtest.prepare, backtest.solve),
}
