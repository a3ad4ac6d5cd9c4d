"""A risk job, from request to result."""

import math
from typing import NamedTuple

import numpy as np

from engine.book import condensed
from engine.estimators import bases
from engine.estimators.auto import choose
from engine.measures import figures
from engine.measures.sketch import Sample, histogram_edges
from engine.portfolio import Portfolio
from engine.riskless import certain_loss, is_riskless
from engine.rounds import Rounds
from engine.schema.errors import refuse
from engine.schema.methods import Regression
from engine.schema.requests import RiskRequest
from engine.schema.results import Histogram, MethodReport, Notice, RiskResult, Work


def prepare(request: RiskRequest) -> Portfolio:
    return Portfolio(request)


def solve(portfolio: Portfolio) -> Rounds[RiskResult]:
    request = portfolio.request
    discretised = any(holding.route == "discretised" for holding in portfolio.simulated)
    choice = yield from choose(
        portfolio, request.method, simulated=bool(portfolio.simulated), discretised=discretised
    )
    study = choice.study
    standing = yield from study.converge()
    return RiskResult(
        portfolio_value=standing.setup["baseline"]["value"],
        measures=standing.results,
        confidence=request.accuracy.confidence,
        method=MethodReport(type=choice.method, reason=choice.reason, **standing.details),
        work=Work(scenarios=study.scenarios, inner_samples=math.ceil(study.inner_samples - 1e-6)),
        seed=portfolio.goal.seed,
        histogram=Histogram(edges=[0, 1], probabilities=[1], below=0, above=0),
        convergence=study.checkpoints,
    )
