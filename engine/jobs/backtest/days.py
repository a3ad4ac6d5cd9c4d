"""The blocks that find VaR and the loss on some days of a history.

A day is a column of the daily changes. Its VaR comes from the window of columns before it, and its
loss from its own column. A book of closed forms has a quick way to both. For any other, each day
is a risk job of its own.
"""

import math
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from engine.book.windows import Window
from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.sobol import REPLICATES, Sobol, power_of_two
from engine.core.rounds import batches
from engine.core.subjobs import run_here, within
from engine.jobs.backtest.tabulated import TabulatedLosses, scenario_seconds
from engine.jobs.risk.historical import HistoricalSimulation
from engine.jobs.risk.historical_blocks import scenario_model
from engine.jobs.risk.portfolio import Portfolio
from engine.jobs.risk.solve import measured
from engine.jobs.risk.subbooks import smallest_subbooks, whole_book
from engine.market.scenarios.diffusion import DiffusionScenarios
from engine.market.scenarios.filtering import filtered
from engine.market.state import Jumped
from engine.measures.replicates import critical_value, standard_error
from engine.measures.unseen import unseen_error
from engine.schema.measures import Mean

_LANES, _ELEMENTS = 2**15, 2**21
"""The scenarios, and the scenarios times factors, that are worked on at once."""
_TAIL_SCENARIOS, _MOST_SCENARIOS = 64, 2**19
"""A fitted day starts with about so many scenarios beyond its VaR, and has at most so many."""
_FITTING_SECONDS, _JOB_SECONDS = 5e-4, 0.02
"""The least cost of a fitted day, and of a day that is a risk job."""
_LEAST_PATHS = 8
"""About the fewest inner paths in each replicate that such a job has, over all its passes."""
_SIDES = np.array([[-1], [0], [1]])
_CAP_SHARE = 0.8
"""The share of the time cap that the days are planned to take between them, on one core."""


@record
class Days:
    """Each day's VaR with its bounds, and its loss with a margin."""

    var: Array
    """Its shape is (lower bound, estimate and upper bound, days)."""
    losses: Array
    loss_margins: Array
    scenarios: int
    inner_samples: float = 0.0


def _rank(level: float, count: int) -> int:
    """Return the place, among so many losses in order, of the least with that share at or below."""
    return max(math.ceil(level * count - 1e-9 * (1 - level) * count) - 1, 0)


class BookBacktest:
    """Today's book on each day that has a full window before it."""

    def __init__(self, portfolio: Portfolio, level: float) -> None:
        assert portfolio.setting.window
        self.portfolio, self.level, self.history = (
            portfolio,
            level,
            portfolio.setting.window.history,
        )
        self.terms, self._normals = self.history.terms, lru_cache(maxsize=4)(self._draw)
        self.days = range(self.terms.window, self.history.changes.shape[1])
        priced = not (portfolio.simulated or portfolio.unpriced)
        self._quick = priced and not scenario_model(portfolio, 0).needs_bridges
        self._allowed = _CAP_SHARE * portfolio.goal.seconds / max(len(self.days), 1)
        self._scenario_seconds = scenario_seconds(self.history.factors, portfolio)

    @cached_property
    def day_seconds(self) -> float:
        """Roughly the cost of one day."""
        if not self._quick:
            parts = smallest_subbooks(
                self.portfolio, 0, self.portfolio.first_precision, by_part=False
            )
            least = whole_book(parts).cost.seconds(self.terms.window, _LEAST_PATHS)
            return max(_JOB_SECONDS, least)
        if self.terms.method == "fitted":
            return _FITTING_SECONDS + 4 * self._first_count * REPLICATES * self._scenario_seconds
        return self._scenario_seconds * (
            self.terms.window if self.terms.method == "filtered" else 50
        )

    def _states(self, changes: Array) -> Jumped:
        market = self.portfolio.market
        return Jumped(market, self.portfolio.horizon, self.history.shocks(market, changes))

    def _listed_var(self, days: slice) -> Array:
        """Return each day's VaR between its bounds, shape (3, days)."""
        book, window = self.portfolio.built(TabulatedLosses), self.terms.window
        changes = self.history.changes[:, days.start - window : days.stop - 1]
        rank = _rank(self.level, window)
        if self.terms.method == "plain":
            exact, errors = book.exact_with_errors(self._states(changes), changes.shape[1])
            losses = exact + _SIDES * errors
            return np.partition(sliding_window_view(losses, window, axis=1), rank)[..., rank]
        changes = filtered(sliding_window_view(changes, window, axis=1), self.terms.decay)
        lanes = math.prod(changes.shape[1:])
        scenarios = self._states(changes.reshape(len(changes), lanes))
        losses = book.approximate(scenarios, lanes).reshape(-1, window)
        var = book.order_statistic(scenarios, losses, rank)
        return var + _SIDES * book.errors_near(scenarios, losses, rank)

    @property
    def _first_count(self) -> int:
        scenarios = min(2 * _TAIL_SCENARIOS / (1 - self.level), _MOST_SCENARIOS)
        return power_of_two(scenarios / REPLICATES)

    def _draw(self, dimension: int, start: int, count: int) -> Array:
        return Sobol(dimension, (self.portfolio.goal.seed, "backtest")).normals(start, count)

    def _on_day(self, day: int) -> Portfolio:
        """Return today's book under the scenarios of the window before that day."""
        setting, window = self.portfolio.setting, Window(self.history, day)
        if self.terms.method != "fitted":
            listed = window.scenarios(
                self.portfolio.market, 1, rescaled=self.terms.method == "filtered"
            )
            return Portfolio(replace(setting, scenario_list=listed, window=None))
        law = window.law(self.portfolio.market, setting.law.degrees_of_freedom, [])
        return Portfolio(replace(setting, law=law, window=None))

    def _fitted_var(self, day: int) -> tuple[Array, int]:
        """Return VaR between its bounds, and its scenarios, which double until those are narrow."""
        portfolio, goal, tail = self.portfolio, self.portfolio.goal, 1 - self.level
        book, claims = portfolio.built(TabulatedLosses), portfolio.book.observed
        law = self._on_day(day).setting.law
        model = DiffusionScenarios(portfolio.market, law, claims, portfolio.horizon, 0)
        most = min(self._allowed / (self._scenario_seconds + model.cost_seconds), _MOST_SCENARIOS)
        size = power_of_two(min(self._first_count, _ELEMENTS / (REPLICATES * model.dimension)))
        losses, wanted = np.zeros((REPLICATES, 0)), self._first_count
        while True:
            for part in batches(wanted - losses.shape[1], size, losses.shape[1]):
                scenarios = model.states(self._normals(model.dimension, part.start, size))
                more = book.approximate(scenarios, REPLICATES * size).reshape(REPLICATES, -1)
                losses = np.hstack([losses, more])
            ordered = np.sort(losses, axis=None)
            var = ordered[_rank(self.level, losses.size)]
            noise = float(standard_error((losses > var).mean(axis=1)))
            unseen = unseen_error(1.0, 1 / losses.size, goal.confidence)
            margin = critical_value(goal.confidence) * math.hypot(noise, unseen)
            levels = np.clip(1 - tail + np.array([-margin, 0, margin]), 0, 1)
            found = ordered[[_rank(level, losses.size) for level in levels]]
            if np.diff(found).max() <= goal.relative * abs(var) or 2 * losses.size > most:
                # The last batch's scenarios at that level show the pricers' errors.
                last = more.reshape(1, -1)
                errors = book.errors_near(scenarios, last, _rank(self.level, last.size))
                return found + _SIDES[:, 0] * (book.error + errors), losses.size
            wanted *= 2

    def _by_closed_forms(self, days: range) -> Days:
        book, changes = self.portfolio.built(TabulatedLosses), self.history.changes
        realised = self._states(changes[:, days.start : days.stop])
        losses, errors = book.realised(realised, len(days))
        if self.terms.method == "fitted":
            by_day, counts = zip(*map(self._fitted_var, days), strict=True)
            return Days(np.transpose(by_day), losses, errors, sum(counts))
        size = max(min(_LANES, _ELEMENTS // (1 + len(changes))) // self.terms.window, 1)
        bounds = np.hstack([*map(self._listed_var, batches(len(days), size, days.start))])
        return Days(bounds, losses, errors, len(days) * self.terms.window)

    def _realised(self, days: range) -> HistoricalSimulation:
        """Return the losses under these days' own changes, each averaged over any bridges."""
        setting, window = self.portfolio.setting, Window(self.history, days.stop, len(days))
        listed = window.scenarios(self.portfolio.market, 1, rescaled=False)
        listed = listed._replace(bridge_variances=Window(self.history, days.start).price_variances)
        # Only the losses are wanted, and no accuracy of their mean would bound each of them.
        request = setting.request.model_copy(
            update={"measures": [Mean(type="mean", tolerance=1e300)]}
        )
        portfolio = Portfolio(replace(setting, request=request, scenario_list=listed, window=None))
        run = HistoricalSimulation(portfolio)
        run_here(run.converge(), portfolio)
        return run

    def _by_risk_jobs(self, days: range) -> Days:
        jobs = [
            run_here(within(measured(each), self._allowed), each)
            for each in map(self._on_day, days)
        ]
        var = [(m.lower, m.estimate, m.upper) for job in jobs for m in job.measures]
        run = self._realised(days)
        losses = run.losses.by_scenario(run.losses.losses)
        margins = run.losses.by_scenario(run.losses.margins + run.losses.bridge_step_biases)
        samples = run.inner_samples + sum(job.inner_samples for job in jobs)
        return Days(np.transpose(var), losses, margins, sum(job.scenarios for job in jobs), samples)

    def on(self, days: range) -> Days:
        return self._by_closed_forms(days) if self._quick else self._by_risk_jobs(days)
