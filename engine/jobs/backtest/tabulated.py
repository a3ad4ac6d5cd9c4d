"""The one-day loss of a closed-form book in millions of scenarios, and its exact quantiles.

Tables rank the scenarios. Those that could then be the quantile are revalued by closed form, so
the tables' error does not reach a listed scenario's VaR. A fitted one has it in its bounds.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from engine.book.history import DailyChanges
from engine.core.arrays import Array, Indices
from engine.core.rounds import essential_seconds
from engine.jobs.risk.portfolio import Portfolio
from engine.market.factors import Factor
from engine.market.ranges import Range
from engine.market.state import MarketState
from engine.valuation.exact import ExactBook, known_today
from engine.valuation.groups import Group
from engine.valuation.tables import Lookup, tabulate, worth_tabulating

_MARGIN = 1.5
"""Tables cover so many times the history's largest change. A scenario beyond is valued directly."""
_DEVIATIONS = 3
"""Their range counts as so many deviations each way, so that all of it is tabulated well."""
_STATED_RANGE = 0.5
"""The range of a log volatility that has no history, and moves by its stated risk."""
_TOLERANCE = 1e-5
_NEIGHBOURS = 2
"""A quantile is charged the pricers' largest error among so many losses on each side of it."""
_ERROR_MARGINS = 4
"""Two losses can swap ranks if they are within twice the tables' error; we allow twice that."""


class _HistoricalRanges:
    """The `FactorRanges` of one day's changes."""

    def __init__(self, portfolio: Portfolio, history: DailyChanges) -> None:
        self.market, self.end = portfolio.market, portfolio.horizon
        largest = _MARGIN * np.abs(history.changes).max(axis=1) + 1e-6
        self._largest = dict(zip(history.factors, largest.tolist(), strict=True))
        self._risks = (
            {} if portfolio.setting.scenario_list else portfolio.setting.law.volatility_risks
        )

    def range(self, factor: Factor, date: float, reach: float) -> Range:
        asset = self.market.assets[factor.asset]
        if factor.kind == "volatility":
            # A history scales the root of Heston's variance as it does an implied volatility.
            half = self._largest.get(Factor("volatility_scale", factor.asset), 1e-3)
            centre = max(math.sqrt(asset.model.variance_today), 1e-4)
            low, high = centre * math.exp(-half), centre * math.exp(half)
            return Range(low, high, centre, (high - centre) / _DEVIATIONS)
        centre = (
            math.log(self.market.forward(factor.asset, date)) if factor.kind == "price" else 0.0
        )
        half = self._largest.get(factor, _STATED_RANGE)
        return Range(centre - half, centre + half, centre, half / _DEVIATIONS)

    def moves_implied_volatility(self, asset: int) -> bool:
        return Factor("volatility_scale", asset) in self._largest or asset in self._risks


class TabulatedLosses:
    """The losses of a portfolio that needs neither inner samples nor a path to the horizon."""

    def __init__(self, portfolio: Portfolio) -> None:
        assert portfolio.setting.window
        market, horizon, holdings = portfolio.market, portfolio.horizon, portfolio.holdings
        history = portfolio.setting.window.history
        ranges = _HistoricalRanges(portfolio, history)
        # A table has no axis for a curve.
        groups, rest, precision = list[Group](), holdings, portfolio.first_precision
        if not market.shifts_curves:
            groups, rest = worth_tabulating(ranges, holdings, 1.0, precision)
        self._tables, self.error = [], portfolio.rounding
        for group in groups:
            if table := tabulate(group, _TOLERANCE, precision=precision):
                self._tables.append((group, table.values))
                self.error += table.error + (
                    0.0 if table.misses is None else float(table.misses.max())
                )
            else:
                rest += group.holdings
        self._rest = ExactBook(market, rest, horizon, precision)
        self._whole = ExactBook(market, holdings, horizon, precision)
        days = history.changes.shape[1] - history.terms.window
        solved = replace(precision, in_each_scenario=True)
        affordable = portfolio.pricing_seconds(solved, days) <= essential_seconds(
            portfolio.goal.seconds
        )
        self._each_day = ExactBook(market, holdings, horizon, solved if affordable else precision)
        today = known_today(market, holdings, precision)
        self._value, self._errors_today = float(today.values.sum()), today.errors.total()

    def _losses_and_errors(
        self, book: ExactBook, scenarios: MarketState, lanes: int
    ) -> tuple[Array, Array]:
        if book.exact:
            return self.exact(scenarios, lanes), np.zeros(lanes)
        later = book.total_with_errors(scenarios, lanes)
        return self._value - later.values, self._errors_today.plus(later.errors.times(-1.0)).bound

    def realised(self, scenarios: MarketState, lanes: int) -> tuple[Array, Array]:
        """Return the losses under some days' own changes, and bounds on their errors."""
        return self._losses_and_errors(self._each_day, scenarios, lanes)

    def exact(self, scenarios: MarketState, lanes: int) -> Array:
        return self._value - self._whole.total(scenarios, lanes)

    def exact_with_errors(self, scenarios: MarketState, lanes: int) -> tuple[Array, Array]:
        """Return the `exact` losses, and a bound on what the pricers' errors add to each."""
        return self._losses_and_errors(self._whole, scenarios, lanes)

    def _exact_in(self, scenarios: MarketState, lanes: Indices) -> Array:
        return self.exact(scenarios.take(lanes), len(lanes)) if len(lanes) else np.zeros(0)

    def approximate(self, scenarios: MarketState, lanes: int) -> Array:
        """Return the losses, each to within the tables' error."""
        values, outside = self._rest.total(scenarios, lanes), np.zeros(lanes, dtype=np.bool_)
        for group, table in self._tables:
            lookup = Lookup(group, table, scenarios, lanes)
            lookup.add(np.zeros(1, dtype=np.intp), values)
            outside |= lookup.outside
        losses, beyond = self._value - values, np.flatnonzero(outside)
        losses[beyond] = self._exact_in(scenarios, beyond)
        return losses

    def errors_near(self, scenarios: MarketState, losses: Array, rank: int) -> Array:
        """Return each row's largest pricers' error among its losses of about that rank."""
        if self._whole.exact:
            return np.zeros(len(losses))
        ranks = slice(max(rank - _NEIGHBOURS, 0), rank + _NEIGHBOURS + 1)
        near = np.argsort(losses, axis=1)[:, ranks] + losses.shape[1] * np.c_[: len(losses)]
        _, errors = self.exact_with_errors(scenarios.take(near.ravel()), near.size)
        return np.asarray(errors.reshape(near.shape).max(axis=1))

    def order_statistic(self, scenarios: MarketState, losses: Array, rank: int) -> Array:
        """Return each row's exact loss of that rank, from `approximate` ones (rows, scenarios)."""
        gaps = losses - np.partition(losses, rank, axis=1)[:, rank, np.newaxis]
        near = np.flatnonzero(np.abs(gaps) <= _ERROR_MARGINS * self.error)
        rows, exact = near // losses.shape[1], self._exact_in(scenarios, near)
        under = np.count_nonzero(gaps < -_ERROR_MARGINS * self.error, axis=1)
        firsts = np.searchsorted(rows, np.arange(len(losses)))
        return np.asarray(exact[np.lexsort((exact, rows))][firsts + rank - under])


def scenario_seconds(factors: Sequence[Factor], portfolio: Portfolio) -> float:
    """Return roughly the cost of one scenario's `approximate` loss."""
    stateless = sum(
        holding.claim.state(portfolio.horizon) is None for holding in portfolio.holdings
    )
    stateless = len(portfolio.holdings) if portfolio.market.shifts_curves else stateless
    return 2e-8 * (1 + len(factors)) + 5e-8 * stateless
