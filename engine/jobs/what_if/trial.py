"""A trade beside its book: the two as portfolios in one market, with the same source of
scenarios."""

from dataclasses import replace
from functools import cached_property
from typing import Literal

from engine.book.book import Book
from engine.book.needs import needs
from engine.book.rate_shifts import moving_curves
from engine.book.requests import RiskRequest
from engine.book.trades import WhatIfRequest
from engine.core.codec import record
from engine.core.rounds import Rounds, T, block_task
from engine.core.subjobs import delegated
from engine.instruments.cash import Cash
from engine.jobs.risk.historical_blocks import scenario_model
from engine.jobs.risk.portfolio import Portfolio
from engine.jobs.risk.setting import check_factors_move, resolve
from engine.jobs.what_if.prepared import PreparedBook
from engine.market.scenarios.historical import needs_path
from engine.measures.goal import Goal
from engine.schema.measures import AnyMeasure
from engine.schema.results import Bounded, MeasureResult, Notice

EstimateAndBounds = tuple[float, float, float]
Side = Literal["book", "trade", "after"]
_LEAST_AFTER = 0.05
"""A figure that a hedge takes under this share of what it was is held to the accuracy of that."""


@record
class Findings:
    """For each measure: before, after and the change, each as estimate, lower and upper bound."""

    figures: list[tuple[EstimateAndBounds, EstimateAndBounds, EstimateAndBounds]]
    scenarios: int
    value_change: float
    noisy: bool = False
    """Whether more scenarios would narrow the bounds."""

    def converged(self, goal: Goal, rounding: float) -> list[bool]:
        def within(measure: AnyMeasure, ends: EstimateAndBounds, size: float) -> bool:
            return max(ends[2] - ends[0], ends[0] - ends[1]) <= goal.target(measure, size, rounding)

        return [
            within(measure, before, before[0])
            and within(measure, after, max(abs(after[0]), _LEAST_AFTER * abs(before[0])))
            for measure, (before, after, _) in zip(goal.measures, self.figures, strict=True)
        ]


def ends(figure: Bounded | MeasureResult) -> EstimateAndBounds:
    return figure.estimate, figure.lower, figure.upper


class Trial:
    """The `trade` is what is added, and the opposite of what is removed."""

    def __init__(self, request: WhatIfRequest, stored: PreparedBook) -> None:
        request.check_ids(stored.places.__contains__, stored.places)
        self.request, self.stored, self.warnings = request, stored, list[Notice]()
        removed = (stored.request.portfolio[stored.places[name]] for name in request.remove)
        self._changed = [
            *request.add,
            *(p.model_copy(update={"quantity": -p.quantity, "id": None}) for p in removed),
        ]
        # With no change, a job only prepares the book.
        self._changed = self._changed or [Cash(type="cash", quantity=0)]

    def _with(self, *, factor: float) -> RiskRequest:
        """Return the book's request with so many times the trade."""
        whole, market = self.stored.request, self.request.extended(self.stored.request.market)
        changed = [
            p.model_copy(update={"quantity": factor * p.quantity, "id": None})
            for p in self._changed
        ]
        return whole.model_copy(update={"market": market, "portfolio": whole.portfolio + changed})

    @cached_property
    def after(self) -> Portfolio:
        """The book with the trade, as one portfolio."""
        return Portfolio(resolve(self._with(factor=1.0)))

    def _beside(self, book: PreparedBook) -> Portfolio:
        setting, self.warnings = book.portfolio.setting, []
        request = book.request.model_copy(update={"portfolio": self._changed})
        with self.request.own_pointers(self.stored.request.market):
            trade = Book(request, setting.book.market, self.warnings)
            check_factors_move(request, trade, setting.scenario_list)
        return Portfolio(replace(setting, request=request, book=trade, stresses={}, warnings=[]))

    def _has_every_factor(self) -> bool:
        """Return whether the stored book's market and scenarios have all that the trade needs."""
        stored, request = self.stored, self.stored.request
        if self.request.assets or self.request.correlations:
            return False
        wanted, market = needs(request.market, self._changed, fitted=True), stored.portfolio.market
        if (request.history or request.scenarios) and not all(
            map(set.issubset, wanted, stored.needs)
        ):
            return False
        curves = moving_curves(request.model_copy(update={"portfolio": self._changed}), market)
        return {*curves} <= {*market.moving_curves}

    @cached_property
    def _pair(self) -> tuple[PreparedBook, Portfolio]:
        book = self.stored
        if self._has_every_factor():
            trade, listed = self._beside(book), book.portfolio.setting.scenario_list
            # A trade that needs paths cannot use bridges that were drawn for the book's dates.
            if not (
                listed
                and needs_path(trade.market, trade.book.observed)
                and scenario_model(book.portfolio, 0).needs_bridges
            ):
                return book, trade
        # Holding none of the trade gives the book the trade's factors and dates.
        book = PreparedBook(self._with(factor=0.0))
        with self.request.own_pointers(
            self.stored.request.market, len(self.stored.request.portfolio)
        ):
            observed = book.portfolio.book.observed
        trade = self._beside(book)
        if book.portfolio.setting.scenario_list:
            trade.book.observed = observed
        return book, trade

    @property
    def prepared(self) -> PreparedBook:
        """The `stored` book, or a copy of it that also has the trade's risk factors."""
        return self._pair[0]

    @property
    def trade(self) -> Portfolio:
        return self._pair[1]

    def settled(self, found: Findings) -> bool:
        book = self.prepared.portfolio
        return all(found.converged(book.goal, book.rounding + self.trade.rounding))


@block_task
def portfolio_of(trial: Trial, side: Side, _: None) -> Portfolio:
    if side == "after":
        return trial.after
    return trial.prepared.portfolio if side == "book" else trial.trade


def run_on(side: Side, rounds: Rounds[T]) -> Rounds[T]:
    """Run an algorithm whose blocks take that side's portfolio, within a what-if job."""
    return delegated(rounds, portfolio_of, side)
