"""A risk job, from request to result."""

import math
from dataclasses import dataclass, field

import numpy as np

from engine.book.book import condensed
from engine.book.requests import RiskRequest
from engine.core.rounds import Payload, Rounds, amended, essential_seconds
from engine.estimators.assessment import Assessment
from engine.estimators.auto import choose
from engine.estimators.fitting import bases
from engine.jobs.risk.contributions import with_contributions
from engine.jobs.risk.historical import HistoricalSimulation
from engine.jobs.risk.input_warnings import input_warnings
from engine.jobs.risk.portfolio import EXTRA_SHARE, Portfolio
from engine.jobs.risk.riskless import certain_loss, is_riskless
from engine.jobs.risk.stress import stress_losses
from engine.measures import figures, histogram
from engine.measures.sketch import Sample
from engine.schema.errors import refuse
from engine.schema.methods import Auto, Regression
from engine.schema.results import (
    Checkpoint,
    Histogram,
    Interim,
    MeasureResult,
    MethodReport,
    Notice,
    RiskResult,
    Work,
)
from engine.valuation.exercise.bracket import trained_holder
from engine.valuation.exercise.gaps import rule_reports

_FEW_IN_TAIL = 10
_EXTRA_SECONDS = 5.0
"""The most of the cap that is kept back for each optional part of the result."""


@dataclass
class _Found:
    value: float
    value_error: float
    measures: list[MeasureResult]
    method: MethodReport
    histogram: Histogram
    scenarios: int = 0
    inner_samples: float = 0.0
    checkpoints: list[Checkpoint] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    setup: Payload | None = None


def prepare(request: RiskRequest) -> Portfolio:
    portfolio, method = Portfolio(request), request.method
    if isinstance(method, Regression) and bases.kind(method):
        size = bases.size(bases.variables(portfolio, range(len(portfolio.groups)), method), method)
        if size > bases.MOST_FUNCTIONS:
            detail = (
                f"needs {size} functions for this book, over the limit of {bases.MOST_FUNCTIONS}"
            )
            raise refuse("/method/basis", f"{detail}; use the spline basis")
    return portfolio


def _certain(portfolio: Portfolio) -> _Found:
    value, loss = certain_loss(portfolio)
    sample, results = Sample(np.array([loss]), np.ones(1)), []
    for measure in portfolio.goal.measures:
        exact = dict.fromkeys(("estimate", "lower", "upper"), figures.of_sample(measure, sample))
        terms = measure.model_dump(exclude={"tolerance"})
        results.append(
            MeasureResult(**terms, **exact, standard_error=0, bias_bound=0, converged=True)
        )
    reason = "The book is riskless: its loss is the same in every scenario."
    method = MethodReport(type="full_revaluation", reason=reason)
    return _Found(value, 0.0, results, method, histogram.of_sample(sample, portfolio.rounding), 1)


def _basis_warnings(standing: Assessment) -> list[Notice]:
    detail = (
        "Most of this interval is the gap between the chosen basis and a spline fit. "
        "The spline basis would close it."
    )
    return [
        Notice(code="poor_basis", detail=detail, pointer=f"/measures/{place}")
        for place, (interval, result) in enumerate(
            zip(standing.intervals, standing.results, strict=True)
        )
        if not result.converged and interval.bias.get("basis", 0.0) > interval.half_width / 2
    ]


def _simulated(portfolio: Portfolio) -> Rounds[_Found]:
    routes = {holding.route for holding in portfolio.simulated}
    study, method, reason = yield from choose(
        portfolio,
        portfolio.request.method,
        simulated=bool(routes),
        discretised="discretised" in routes,
    )
    standing = yield from study.converge()
    baseline = standing.setup["baseline"]
    return _Found(
        baseline["value"],
        baseline["value_error"],
        standing.results,
        MethodReport(type=method, reason=reason, **standing.details),
        histogram.of_sketch(standing.evidence.pooled, study.pilot.sample, portfolio.rounding),
        study.scenarios,
        study.inner_samples,
        study.checkpoints,
        _basis_warnings(standing),
        standing.setup,
    )


def _given(portfolio: Portfolio, reserve: float) -> Rounds[_Found]:
    run, request, warnings = HistoricalSimulation(portfolio), portfolio.request, []
    yield from amended(run.converge(), reserve=reserve)
    if request.contributions:
        yield from run.add_contributions()
    for place, measure in enumerate(request.measures):
        beyond = [
            run.listed.sample.weights @ (run.listed.sample.losses > at)
            for at in figures.thresholds([measure])[:1]
        ]
        for tail in (*figures.tails([measure]), *beyond):
            if (count := round(tail * run.listed.effective_size, 6)) < _FEW_IN_TAIL:
                detail = f"This measure rests on only {max(math.ceil(count), 1)} of the scenarios."
                warnings.append(
                    Notice(code="few_tail_scenarios", detail=detail, pointer=f"/measures/{place}")
                )
        if not run.results[place].converged and run.listed.in_gap(measure):
            detail = (
                "This level falls exactly between two scenarios, so the rarest path to the horizon "
                "decides which is VaR, and the bounds span both. A level a little off would not."
            )
            warnings.append(
                Notice(code="level_between_scenarios", detail=detail, pointer=f"/measures/{place}")
            )
    if not isinstance(request.method, Auto):
        detail = (
            "The caller's scenarios are always revalued one by one, so the method was not used."
        )
        warnings.append(Notice(code="method_unused", detail=detail, pointer="/method"))
    details: Payload = (
        {"bridges": run.listed.losses.size // len(run.weights)} if run.sizes["bridges"] else {}
    )
    method = MethodReport(
        type="nested" if portfolio.simulated else "full_revaluation",
        reason="The caller's scenarios are each revalued in full.",
        **details,
    )
    shown = histogram.of_sample(run.listed.sample, portfolio.rounding)
    return _Found(
        run.value,
        run.value_error,
        run.results,
        method,
        shown,
        run.scenarios,
        run.inner_samples,
        run.checkpoints,
        warnings,
    )


def _shortfalls(request: RiskRequest, found: _Found) -> list[Notice]:
    warnings = []
    missed = [place for place, result in enumerate(found.measures) if not result.converged]
    for place in [] if request.spends_budget else missed:
        result = found.measures[place]
        advice = "Raise the budget, or accept the wider bounds."
        if result.lower <= 0 <= result.upper:
            advice = (
                "It may be zero, which no relative accuracy can be met for: give it a tolerance."
            )
        detail = f"This measure did not reach its accuracy. {advice}"
        warnings.append(Notice(code="not_converged", detail=detail, pointer=f"/measures/{place}"))
    if found.inner_samples > (request.budget.inner_samples or math.inf) + 1e-6:
        detail = f"The least this job could spend was {math.ceil(found.inner_samples)}."
        warnings.append(
            Notice(code="budget_too_small", detail=detail, pointer="/budget/inner_samples")
        )
    return warnings


def _extras(portfolio: Portfolio, found: _Found, seconds: float) -> Rounds[Payload]:
    """The result's optional parts. Each has those `seconds`, and a share of the inner samples."""
    request, goal = portfolio.request, portfolio.goal
    allowance = EXTRA_SHARE * (request.budget.inner_samples or math.inf)
    rules, notices = yield from rule_reports(portfolio.book, goal.seed, goal.confidence, seconds)
    extras: Payload = {"exercise_rules": rules or None}
    found.warnings += notices
    if request.contributions and request.scenarios is None:
        rounds = with_contributions(portfolio, found.setup, found.measures, allowance, seconds)
        found.measures, spent = yield from amended(rounds, reserve=seconds * bool(request.stress))
        found.inner_samples += spent
    if request.stress:
        extras["stress"], spent = yield from stress_losses(portfolio, allowance, seconds)
        found.inner_samples += spent
    return extras


def solve(portfolio: Portfolio) -> Rounds[RiskResult]:
    request = portfolio.request
    each = min(essential_seconds(request.budget.seconds), _EXTRA_SECONDS)
    ruled = any(map(trained_holder, portfolio.book.positions))
    reserve = each * (bool(request.contributions) + bool(request.stress) + ruled)
    if request.scenarios:
        found = yield from _given(portfolio, reserve)
    elif is_riskless(portfolio):
        found = _certain(portfolio)
    else:
        found = yield from amended(_simulated(portfolio), reserve=reserve)
    interim = Interim(measures=found.measures)
    extras = yield from amended(_extras(portfolio, found, each), progress=0.99, interim=interim)
    warnings = portfolio.warnings + found.warnings + _shortfalls(request, found)
    return RiskResult(
        portfolio_value=found.value,
        portfolio_value_standard_error=found.value_error,
        measures=found.measures,
        confidence=request.accuracy.confidence,
        method=found.method,
        work=Work(scenarios=found.scenarios, inner_samples=math.ceil(found.inner_samples - 1e-6)),
        seed=portfolio.goal.seed,
        warnings=condensed([*input_warnings(request), *warnings]),
        histogram=found.histogram,
        convergence=found.checkpoints,
        **extras,
    )
