"""A risk request as a nested problem.

Every part of the book is written as a gain: its value at the horizon, less its value today
accrued to then. A gain has a risk-neutral mean of zero, so for the parts that are simulated it
can be sampled without knowing today's value. The loss is then

    loss_per_gain * gain - funding * value today.

A simulated part that pays in a foreign currency is sampled as a gain in that currency. The rest of
its gain is that of its value today, held as cash there.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from engine.book.holdings import Holding, netted
from engine.core.arrays import Array
from engine.core.rounds import Rounds, T
from engine.estimators.problem import ModelChoice, Precomputed, Setup
from engine.instruments.chain import AmericanChain
from engine.instruments.exercisable import Exercisable
from engine.jobs.risk.loss_model import PortfolioLosses
from engine.jobs.risk.precomputed import precompute
from engine.jobs.risk.setting import Setting
from engine.market.scenarios.diffusion import DiffusionScenarios
from engine.market.scenarios.scenario_model import ScenarioModel
from engine.market.state import MarketState
from engine.measures.goal import Goal
from engine.pricers.priced import MOST_REFINEMENTS, Precision, affordable_precision
from engine.valuation.bundles import Bundle, bundled, payoff_error
from engine.valuation.costs import (
    MOST_SOLVING_SECONDS,
    ClosedFormCost,
    Moves,
    closed_form_cost,
    is_refinable,
)
from engine.valuation.exact import ExactBook, formula_of, known_today, takes_a_formula, unpriced
from engine.valuation.group_sampler import GroupSampler
from engine.valuation.groups import Group, grouped
from engine.valuation.inner_sampler import BookSampler
from engine.valuation.ladders import Ladder, with_ladders
from engine.valuation.tables import worth_tabulating

EXTRA_SHARE = 0.2
"""The share of a budget of inner samples that is kept for contributions, and again for stresses."""
_FITTED_REACH, _TABLE_REACH = 6.0, 8.0
"""The deviations that a fit and a table cover; 1e-9 and 1e-15 of the scenarios lie beyond."""
_SOLVING_SHARE = 1 / 4
"""The share of the time cap that the pricers' grids may take at first."""
_ROUNDING, _TYPICAL_MOVE = 1e-13, 0.01
"""The formulas' relative precision, applied to the values and to this share of the exposures."""


class Portfolio:
    """A `NestedProblem`. Its parts are made when they are first needed."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.request, self.book = setting, setting.request, setting.book
        self.market, self.horizon = self.book.market, self.book.horizon
        request, market = self.request, self.market
        discount = market.discount.factor(0, self.horizon)
        self.accrual = 1 / discount
        self.loss_per_gain = -discount if request.discount_loss else -1.0
        self.funding = 0.0 if request.discount_loss else self.accrual - 1
        self.scenario_model = cache(self._scenario_model)
        self.unpriced_bundles = cache(self._unpriced_bundles)
        self._built = cache(lambda make, *arguments: make(self, *arguments))
        self.direct_book = cache(self._direct_book)
        self.direct_cost = cache(self._direct_cost)
        self._group_samplers, self._samplers = cache(self._group_sampler), cache(self._sampler)

    def built(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """Return `make(self, *arguments)`, which is made once and lives as long as this does."""
        made: T = self._built(make, *arguments)
        return made

    @cached_property
    def goal(self) -> Goal:
        request, extras = self.request, bool(self.request.contributions) + bool(self.request.stress)
        samples = (request.budget.inner_samples or math.inf) * (1 - EXTRA_SHARE * extras)
        accuracy, seconds = (request.relative, request.accuracy.confidence), request.budget.seconds
        seed = request.seed or 0
        return Goal(request.measures, seed, *accuracy, seconds, samples, request.spends_budget)

    def today_factor(self, holding: Holding) -> float:
        """Return the factor on its value today in the loss. A simulated gain has the rest."""
        return -self.funding if holding.is_simulated(self.horizon) else 1.0

    def currency_gain(self, scenarios: MarketState, currency: int) -> Array:
        """Return the gain on cash in that currency that is worth 1 today."""
        accrual = self.market.in_currency(currency).discount.factor(self.horizon, 0)
        return accrual * scenarios.fx_growth(currency) - self.accrual

    @cached_property
    def holdings(self) -> list[Holding]:
        return netted(self.book.chained_holdings)

    @cached_property
    def simulated(self) -> list[Holding]:
        return [holding for holding in self.holdings if holding.is_simulated(self.horizon)]

    @cached_property
    def simulated_positions(self) -> int:
        """How many payoffs make one inner sample."""
        return max(sum(holding.route != "closed_form" for holding in self.book.representatives), 1)

    @cached_property
    def _numerical(self) -> list[Holding]:
        """The holdings whose closed forms have errors of their own."""
        formulas = (formula_of(self.market, holding) for holding in self.holdings)
        return [h for h, f in zip(self.holdings, formulas, strict=True) if f and not f.exact]

    @property
    def has_pricer_errors(self) -> bool:
        return bool(self._numerical)

    @cached_property
    def moves(self) -> Moves:
        """What its scenarios move, beside prices."""
        if listed := self.setting.scenario_list:
            return Moves.of_factors(listed.shocks, at_horizon=True)
        risks = self.setting.law.volatility_risks.values()
        return Moves(True, any(risk.volatility for risk in risks), bool(self.market.moving_curves))

    @property
    def interpolates_exercise(self) -> bool:
        """Whether some option's value is interpolated between volatilities or between curves."""
        claims = (holding.claim for holding in self._numerical)
        lognormal = (claim for claim in claims if self.market.is_lognormal(claim.assets))
        early = any(isinstance(claim, Exercisable | AmericanChain) for claim in lognormal)
        return early and (self.moves.volatilities or self.moves.curves)

    def _cost_of(self, holdings: Sequence[Holding], precision: Precision) -> ClosedFormCost:
        costs = [closed_form_cost(self.market, each, self.moves, precision) for each in holdings]
        return ClosedFormCost(*map(sum, zip(*costs, strict=True)))

    def pricing_seconds(self, precision: Precision, scenarios: int) -> float:
        """Return the cost of its numerical closed forms in so many scenarios."""
        return self._cost_of(self._numerical, precision).seconds(scenarios)

    @cached_property
    def first_precision(self) -> Precision:
        """The pricers' usual precision, or a rougher one if that would not fit in the time cap."""
        listed = self.setting.scenario_list
        lanes = len(listed.probabilities) if listed else 0
        allowed = min(_SOLVING_SHARE * self.request.budget.seconds, MOST_SOLVING_SECONDS)
        return affordable_precision(lambda each: self.pricing_seconds(each, lanes), allowed)

    def precision(self, refinements: int) -> Precision:
        return Precision(self.first_precision.refinements + refinements)

    def affords(self, precision: Precision) -> bool:
        """Return whether its pricers can use that precision, and have time and memory for it."""
        allowed = min(self.request.budget.seconds, MOST_SOLVING_SECONDS)
        return (
            precision.refinements <= MOST_REFINEMENTS
            and any(is_refinable(self.market, holding, precision) for holding in self._numerical)
            and self._cost_of(self._numerical, precision).solving <= allowed
        )

    def can_refine(self, refinements: int) -> bool:
        return self.affords(self.precision(refinements))

    @cached_property
    def rounding(self) -> float:
        """Numerical pricers are not run for this: their values are at most about their spots."""
        numerical = {id(holding) for holding in self._numerical}
        exact = [holding for holding in self.holdings if id(holding) not in numerical]
        values = float(np.nansum(np.abs(known_today(self.market, exact).values)))
        values += sum(map(self._exposure, self._numerical))
        exposures = sum(map(self._exposure, self.holdings))
        return _ROUNDING * (values + _TYPICAL_MOVE * exposures) + 1e-100

    @cached_property
    def payoff_errors(self) -> float:
        """A bound on what simulated payoffs get wrong in a loss: one value less another."""
        return 2 * sum(payoff_error(self.market, holding) for holding in self.holdings)

    def _exposure(self, holding: Holding) -> float:
        return abs(holding.weight) * self.market.assets[holding.claim.assets[0]].spot

    def _scenario_model(self, step_halvings: int) -> ScenarioModel:
        claims = self.book.observed
        return DiffusionScenarios(
            self.market, self.setting.law, claims, self.horizon, step_halvings
        )

    @cached_property
    def _grouping(self) -> tuple[list[Group], list[Holding]]:
        return grouped(self.scenario_model(0), self.simulated, _FITTED_REACH)

    @property
    def groups(self) -> list[Group]:
        return self._grouping[0]

    @cached_property
    def _exact(self) -> tuple[list[Group | Ladder], list[Holding]]:
        """The closed-form groups that are worth a table, and the other exact holdings."""
        exact = [holding for holding in self.holdings if not holding.is_simulated(self.horizon)]
        groups, rest = worth_tabulating(
            self.scenario_model(0), exact, _TABLE_REACH, self.first_precision
        )
        return with_ladders(groups), rest

    @property
    def exact_groups(self) -> list[Group | Ladder]:
        return self._exact[0]

    def _direct_holdings(self, untabulated: tuple[int, ...]) -> list[Holding]:
        rest = [holding for index in untabulated for holding in self.exact_groups[index].holdings]
        return self._exact[1] + rest

    def _direct_book(self, untabulated: tuple[int, ...], refinements: int) -> ExactBook:
        holdings = self._direct_holdings(untabulated)
        return ExactBook(self.market, holdings, self.horizon, self.precision(refinements))

    def _direct_cost(self, untabulated: tuple[int, ...], refinements: int) -> ClosedFormCost:
        """Return the cost of the `direct_book`. Expired options on one price are valued as one."""
        holdings = self._direct_holdings(untabulated)
        live = [holding for holding in holdings if takes_a_formula(holding, self.horizon)]
        cost = self._cost_of(live, self.precision(refinements))
        return cost._replace(
            lane=cost.lane + self.direct_book(untabulated, refinements).paid_seconds
        )

    @cached_property
    def unpriced(self) -> list[Holding]:
        """The holdings whose value today only simulation can give."""
        return unpriced(self.market, self.holdings)

    def _unpriced_bundles(self, step_halvings: int) -> list[Bundle]:
        return bundled(self.market, self.unpriced, 0.0, step_halvings)

    def _group_sampler(self, group: int, step_halvings: int) -> GroupSampler:
        return GroupSampler(self.groups[group], step_halvings, self.simulated_positions)

    def group_sampler(self, group: int, step_halvings: int) -> GroupSampler:
        return self._group_samplers(group, step_halvings)

    def book_sampler(self, holdings: Sequence[Holding], choice: ModelChoice) -> BookSampler:
        return BookSampler(
            self.market,
            holdings,
            self.horizon,
            choice.step_halvings,
            loss_per_gain=self.loss_per_gain,
            positions=self.simulated_positions,
            independent=choice.independent,
            shocked=self.moves.volatilities or self.moves.curves,
        )

    def _sampler(self, choice: ModelChoice, *, fitted: bool) -> BookSampler | None:
        holdings, places = self.simulated, set(choice.fitted)
        if choice.fitted:
            chosen = (g for index, g in enumerate(self.groups) if (index in places) == fitted)
            left_over = [] if fitted else self._grouping[1]
            holdings = left_over + [holding for group in chosen for holding in group.holdings]
        return self.book_sampler(holdings, choice) if holdings else None

    def inner_sampler(self, choice: ModelChoice) -> BookSampler | None:
        return self._samplers(choice, fitted=False)

    def fitted_sampler(self, choice: ModelChoice) -> BookSampler:
        sampler = self._samplers(replace(choice, independent=False), fitted=True)
        assert sampler is not None
        return sampler

    def precompute(
        self, level: int, step_halvings: int, refinements: int
    ) -> Rounds[Precomputed | None]:
        return precompute(self, level, step_halvings, refinements)

    def model(self, setup: Setup) -> PortfolioLosses:
        return PortfolioLosses(self, setup)
