"""A risk job, from request to result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from engine.book.book import condensed
from engine.book.requests import RiskRequest
from engine.core.arrays import Array
from engine.core.rounds import Rounds, amended, at_worst, surely_within
from engine.estimators.auto import choose
from engine.estimators.fitting import bases
from engine.estimators.levels import Cost
from engine.estimators.outer_sampling import Sampling
from engine.jobs.risk import historical_contributions
from engine.jobs.risk.contributions import check_size, first_round_seconds, with_contributions
from engine.jobs.risk.exercise_warnings import exercise_warnings
from engine.jobs.risk.fixed_rates import fixed_rates_warnings, shift_losses
from engine.jobs.risk.fixed_volatility import fixed_volatility_warnings
from engine.jobs.risk.historical import HistoricalSimulation
from engine.jobs.risk.history_report import history_report, history_warnings
from engine.jobs.risk.input_warnings import input_warnings
from engine.jobs.risk.portfolio import EXTRA_SHARE, Portfolio
from engine.jobs.risk.riskless import certain_loss, is_riskless
from engine.jobs.risk.setting import resolve
from engine.jobs.risk.slope_risk import slope_warnings
from engine.jobs.risk.stress import ClosedFormLosses, first_closed_forms, stress_losses
from engine.measures import figures, histogram
from engine.measures.sketch import Sample
from engine.schema import results
from engine.schema.errors import refuse
from engine.schema.methods import Auto, Regression
from engine.schema.results import MeasureResult, MethodReport, Notice, RiskResult
from engine.valuation.exercise.bracket import trained_holder
from engine.valuation.exercise.gaps import rule_reports

_EXTRA_CAP_SHARE, _EXTRA_SECONDS = 1 / 6, 5.0
"""The share of the cap that is kept back for each optional part of the result, and the most."""


@dataclass
class Findings:
    """A result in the making."""

    value: float
    value_error: float
    measures: list[MeasureResult]
    method: MethodReport
    histogram: results.Histogram
    scenarios: int = 0
    inner_samples: float = 0.0
    checkpoints: list[results.Checkpoint] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    sampling: Sampling | None = None
    scenario_losses: Array | None = None
    stress: list[results.StressLoss] | None = None
    exercise_rules: list[results.ExerciseRuleReport] | None = None


def prepare(request: RiskRequest) -> Portfolio:
    """Return the request resolved, or raise `InvalidRequest`."""
    portfolio, method = Portfolio(resolve(request)), request.method
    check_size(portfolio)
    if (
        isinstance(method, Regression)
        and bases.kind(method)
        and not portfolio.setting.scenario_list
    ):
        size = bases.basis_for(portfolio, range(len(portfolio.groups)), method).size
        if size > bases.MOST_FUNCTIONS:
            limit = f"over the limit of {bases.MOST_FUNCTIONS}; use the spline basis"
            raise refuse("/method/basis", f"needs {size} functions for this book, {limit}")
    return portfolio


def _each_extra(request: RiskRequest) -> float:
    """Return the seconds that are kept back for each optional part of the result."""
    return min(_EXTRA_CAP_SHARE * request.budget.seconds, _EXTRA_SECONDS)


def _room_for_an_extra(request: RiskRequest) -> Cost:
    samples = EXTRA_SHARE * (request.budget.inner_samples or math.inf)
    return Cost(surely_within(_each_extra(request)), samples)


def _beyond_its_share(request: RiskRequest, cost_seconds: float) -> float:
    """Return the further time to keep back for an optional part that cannot cost less."""
    wanted = min(at_worst(cost_seconds), request.budget.seconds / 2)
    return max(wanted - _each_extra(request), 0.0)


def _certain(portfolio: Portfolio) -> Findings:
    value, loss = certain_loss(portfolio)
    sample, found = Sample(np.array([loss]), np.ones(1)), []
    for measure in portfolio.goal.measures:
        exact = dict.fromkeys(("estimate", "lower", "upper"), figures.of_sample(measure, sample))
        terms = measure.model_dump(exclude={"tolerance"})
        found += [MeasureResult(**terms, **exact, standard_error=0, bias_bound=0, converged=True)]
    reason = "The book is riskless: its loss is the same in every scenario."
    method = MethodReport(type="full_revaluation", reason=reason)
    return Findings(value, 0.0, found, method, histogram.of_sample(sample, portfolio.rounding), 1)


def _simulated(portfolio: Portfolio, reserve: float) -> Rounds[Findings]:
    routes, asked = {holding.route for holding in portfolio.simulated}, portfolio.request.method
    choosing = choose(portfolio, asked, simulated=bool(routes), discretised="discretised" in routes)
    driver, name, reason = yield from amended(choosing, reserve=reserve)
    request = portfolio.request
    least = first_round_seconds(portfolio, driver.sampling, _room_for_an_extra(request))
    last = yield from amended(
        driver.converge(), reserve=reserve + _beyond_its_share(request, least)
    )
    detail = (
        "Most of this interval is the gap between the chosen basis and a spline fit. "
        "The spline basis would close it."
    )
    warnings = [
        Notice(code="poor_basis", detail=detail, pointer=f"/measures/{place}")
        for place, interval in enumerate(last.intervals)
        if not last.results[place].converged
        and interval.biases.basis.bound > interval.half_width / 2
    ]
    today = last.sampling.setup.precomputed
    method = MethodReport(type=name, reason=reason, **last.details)
    shown = histogram.of_sketch(last.sketches.pooled, driver.pilot.sample, portfolio.rounding)
    rest = driver.scenarios, driver.inner_samples, driver.checkpoints, warnings, last.sampling
    return Findings(today.value, today.value_error, last.results, method, shown, *rest)


def _historical(portfolio: Portfolio, reserve: float) -> Rounds[Findings]:
    run, request = HistoricalSimulation(portfolio), portfolio.request
    further = _beyond_its_share(request, historical_contributions.least_seconds(run))
    yield from amended(run.converge(), reserve=reserve + further)
    if request.contributions:
        seconds = _each_extra(request) + further
        run.results = yield from historical_contributions.with_contributions(run, seconds)
    warnings = list(run.warnings())
    if not isinstance(request.method, Auto):
        detail = (
            "The caller's scenarios are always revalued one by one, so the method was not used."
        )
        warnings.append(Notice(code="method_unused", detail=detail, pointer="/method"))
    bridges = run.losses.losses.size // len(run.probabilities)
    details = {"bridges": bridges} if run.sizes.bridges else {}
    name = "nested" if portfolio.simulated else "full_revaluation"
    reason = "The caller's scenarios are each revalued in full."
    method = MethodReport(type=name, reason=reason, **details)
    shown = histogram.of_sample(run.losses.sample, portfolio.rounding)
    losses = run.losses.by_scenario(run.losses.losses)
    rest = run.scenarios, run.inner_samples, run.checkpoints, warnings, None, losses
    return Findings(run.value, run.value_error, run.results, method, shown, *rest)


def _shortfalls(request: RiskRequest, found: Findings) -> Iterator[Notice]:
    """Yield a warning for each target that was missed, and for a budget that was passed."""
    for place, result in enumerate([] if request.spends_budget else found.measures):
        advice = "Raise the budget, or accept the wider bounds."
        if result.lower <= 0 <= result.upper:
            advice = (
                "It may be zero, which no relative accuracy can be met for: give it a tolerance."
            )
        if not result.converged:
            detail = f"This measure did not reach its accuracy. {advice}"
            yield Notice(code="not_converged", detail=detail, pointer=f"/measures/{place}")
    if found.inner_samples > (request.budget.inner_samples or math.inf) + 1e-6:
        detail = f"The least this job could spend was {math.ceil(found.inner_samples)}."
        yield Notice(code="budget_too_small", detail=detail, pointer="/budget/inner_samples")


def model_warnings(portfolio: Portfolio) -> Rounds[list[Notice]]:
    """Return the warnings that the scenarios leave out implied volatility or a curve's slope."""
    return [
        *(yield from fixed_volatility_warnings(portfolio)),
        *(yield from slope_warnings(portfolio)),
    ]


def _add_extras(
    portfolio: Portfolio, found: Findings, stressed: ClosedFormLosses | None
) -> Rounds[None]:
    """Add the result's optional parts, given the first estimate of any stresses."""
    request, goal = portfolio.request, portfolio.goal
    room = _room_for_an_extra(request)
    rules, notices = yield from rule_reports(
        portfolio.book, goal.seed, goal.confidence, room.seconds
    )
    found.exercise_rules, found.warnings = rules or None, found.warnings + notices
    found.warnings += fixed_rates_warnings(portfolio, (yield from shift_losses(portfolio)))
    if request.contributions and portfolio.setting.scenario_list is None:
        rounds = with_contributions(portfolio, found.sampling, found.measures, room)
        found.measures, spent = yield from amended(
            rounds, reserve=_each_extra(request) if stressed else 0.0
        )
        found.inner_samples += spent
    if stressed:
        found.stress, spent = yield from stress_losses(portfolio, stressed, room)
        found.inner_samples += spent
    # These only size what is left out, so they come last, in whatever time remains.
    found.warnings += yield from model_warnings(portfolio)


def measured(portfolio: Portfolio, reserve: float = 0.0) -> Rounds[Findings]:
    """Return the measures alone, leaving `reserve` seconds of the time cap."""
    if portfolio.setting.scenario_list:
        return (yield from _historical(portfolio, reserve))
    if is_riskless(portfolio):
        return _certain(portfolio)
    return (yield from _simulated(portfolio, reserve))


def solve(portfolio: Portfolio) -> Rounds[RiskResult]:
    """Return the measures with their bounds, and whatever else the request asks for."""
    request, ruled = portfolio.request, any(map(trained_holder, portfolio.book.representatives))
    each = _each_extra(request)
    reserve = each * (bool(request.contributions) + bool(request.stress) + ruled)
    notices = yield from exercise_warnings(portfolio)
    stressed = (yield from first_closed_forms(portfolio)) if request.stress else None
    found = yield from measured(portfolio, reserve)
    found.warnings += notices
    interim = results.Interim(measures=found.measures)
    yield from amended(_add_extras(portfolio, found, stressed), progress=0.99, interim=interim)
    setting, window = portfolio.setting, portfolio.setting.window
    warnings = setting.warnings + (history_warnings(window) if window else [])
    warnings += [*found.warnings, *_shortfalls(request, found)]
    return RiskResult(
        horizon=results.HorizonUsed(years=portfolio.horizon, date=portfolio.market.horizon.date),
        portfolio_value=found.value,
        portfolio_value_standard_error=found.value_error,
        measures=found.measures,
        confidence=request.accuracy.confidence,
        method=found.method,
        work=results.Work(
            scenarios=found.scenarios, inner_samples=math.ceil(found.inner_samples - 1e-6)
        ),
        seed=portfolio.goal.seed,
        warnings=condensed([*input_warnings(request, portfolio.book), *warnings]),
        histogram=found.histogram,
        convergence=found.checkpoints,
        stress=found.stress,
        exercise_rules=found.exercise_rules,
        history=window and history_report(setting, window, found.scenario_losses),
    )
