"""What is kept of a book between trades. It follows from the request and its seed alone."""

from functools import cached_property

import numpy as np

from engine.book.needs import needs
from engine.book.requests import RiskRequest
from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.collector import collector_paused
from engine.core.rounds import Rounds
from engine.core.subjobs import noting_the_cap, run_if_quick, within
from engine.jobs import learning
from engine.jobs.risk.fixed_rates import shift_losses
from engine.jobs.risk.historical import HistoricalSimulation
from engine.jobs.risk.historical_blocks import HistoricalSizes
from engine.jobs.risk.portfolio import Portfolio
from engine.jobs.risk.setting import resolve
from engine.jobs.risk.solve import model_warnings
from engine.jobs.what_if.baseline import Baseline, BaselineScenarios, sampled_baseline
from engine.measures.scenario_losses import LossEstimates, ScenarioLosses
from engine.schema.results import MeasureResult, Notice

_CAP_SHARE = 1 / 2
"""The share of the time cap that a book's losses in a list of scenarios may cost."""


@record
class ListedLosses:
    """A book's losses in a list of scenarios: the fields of `LossEstimates`, stacked."""

    sizes: HistoricalSizes
    estimates: Array


@record
class Preparation:
    """The work on a book that no trade changes."""

    losses: Baseline | ListedLosses
    shift_losses: dict[int, Array]
    """What its rate products would lose on the curves that its scenarios hold fixed."""
    warnings: list[str]
    """Those about risks that its scenarios leave out, as JSON."""
    cut_short: bool
    """Whether the time cap stopped some of it, so that another job might do better."""


def _listed_losses(portfolio: Portfolio) -> Rounds[ListedLosses]:
    run = HistoricalSimulation(portfolio)
    yield from within(run.converge(), _CAP_SHARE * portfolio.goal.seconds)
    return ListedLosses(run.sizes, np.array(run.losses.estimates))


def prepare(portfolio: Portfolio) -> Rounds[Preparation]:
    """Return a book's preparation. The blocks take its portfolio."""

    def parts() -> Rounds[tuple[Baseline | ListedLosses, dict[int, Array], list[Notice]]]:
        yield from learning.learn(portfolio)
        sample = _listed_losses if portfolio.setting.scenario_list else sampled_baseline
        losses: Baseline | ListedLosses = yield from sample(portfolio)
        shifts = yield from shift_losses(portfolio)
        return losses, dict(shifts), (yield from model_warnings(portfolio))

    (losses, shifts, warnings), cut_short = yield from noting_the_cap(parts())
    return Preparation(losses, shifts, [each.model_dump_json() for each in warnings], cut_short)


class BookBeforeTrades:
    """A `Preparation`, with what a process makes from it."""

    def __init__(self, portfolio: Portfolio, preparation: Preparation) -> None:
        self.portfolio, self.preparation = portfolio, preparation
        self.warnings = [*map(Notice.model_validate_json, preparation.warnings)]

    @cached_property
    def simulated(self) -> BaselineScenarios:
        assert isinstance(self.preparation.losses, Baseline)
        return BaselineScenarios(self.portfolio, self.preparation.losses)

    @property
    def listed(self) -> ListedLosses:
        assert isinstance(self.preparation.losses, ListedLosses)
        return self.preparation.losses

    @cached_property
    def scenario_losses(self) -> ScenarioLosses:
        listed, confidence = self.portfolio.setting.scenario_list, self.portfolio.goal.confidence
        assert listed
        estimates = LossEstimates(*self.listed.estimates)
        return ScenarioLosses(estimates, listed.probabilities, confidence)

    @cached_property
    def results(self) -> list[MeasureResult]:
        """The measures of the `scenario_losses`."""
        goal, rounding = self.portfolio.goal, self.portfolio.rounding
        return [self.scenario_losses.result(each, goal, rounding) for each in goal.measures]


class PreparedBook:
    """A seeded risk request, with its preparation once this process has one to keep."""

    def __init__(self, request: RiskRequest) -> None:
        self.request = request.model_copy(update={"contributions": None, "stress": None})
        self.places = {terms.id: place for place, terms in enumerate(request.portfolio) if terms.id}
        self.kept: BookBeforeTrades | None = None

    @cached_property
    def portfolio(self) -> Portfolio:
        with collector_paused():
            return Portfolio(resolve(self.request))

    @cached_property
    def needs(self) -> tuple[set[str], set[str], set[str]]:
        return needs(self.request.market, self.request.portfolio, fitted=True)

    def adopt(self, preparation: Preparation) -> BookBeforeTrades:
        """Return the book with that preparation, which is kept unless it was cut short."""
        if preparation.cut_short:
            return BookBeforeTrades(self.portfolio, preparation)
        self.kept = self.kept or BookBeforeTrades(self.portfolio, preparation)
        return self.kept

    def prepare_here(self, cost_seconds: float) -> None:
        """Prepare it on this thread with no time cap, unless that would cost more than so much."""
        if self.kept is None:
            portfolio = self.portfolio
            if preparation := run_if_quick(prepare(portfolio), portfolio, cost_seconds):
                self.adopt(preparation)
