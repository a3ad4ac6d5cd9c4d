"""A risk request as a nested problem.

Every part of the book is written as a gain: its value at the horizon, less its value today
accrued to then. A gain has a risk-neutral mean of zero, so for the parts that are simulated it
can be sampled without knowing today's value. The loss is then

    loss_per_gain * gain - carry * value today.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from engine.book import shocks
from engine.book.book import Book, Holding, netted
from engine.book.requests import RiskRequest
from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES
from engine.core.rounds import Payload, Rounds
from engine.estimators.fitting.fitter import LAYERS
from engine.estimators.problem import Precomputed
from engine.instruments.terminal import Terminal
from engine.jobs.risk.precomputed import settle
from engine.market.directions import Directions
from engine.market.market import Market
from engine.market.paths import Continued, MarketState, Today
from engine.market.simulator import Simulator
from engine.measures.goal import Goal
from engine.pricers.closed_forms import LINEAR, formula_for
from engine.schema.errors import refuse
from engine.schema.limits import MAX_HORIZON_YEARS, MAX_PATH_POINTS
from engine.schema.results import Notice
from engine.valuation.bundles import Bundle, bundled
from engine.valuation.exact import ExactBook, known_today
from engine.valuation.group_sampler import GroupSampler
from engine.valuation.groups import Group, Lookup, grouped
from engine.valuation.inner_sampler import BookSampler

_FITTED_REACH = 6.0
_TABLE_REACH = 8.0
_WORTH_A_TABLE = 2.5e-8
"""Counted seconds a scenario, above which a look-up is quicker than the closed forms."""
EXTRA_SHARE = 0.2
"""Of a budget of inner samples, that is kept for contributions, and again for stresses."""


class Portfolio:
    """See `engine.estimators.problem.NestedProblem`. Only the checks are done at once."""

    def __init__(self, request: RiskRequest) -> None:
        self.request = request
        self.warnings: list[Notice] = []
        self.market = market = Market(request.market, self.warnings)
        self.horizon = market.years(request.horizon, "/horizon")
        if not 1e-9 <= self.horizon <= MAX_HORIZON_YEARS:
            limit = f"up to the limit of {MAX_HORIZON_YEARS} years"
            raise refuse("/horizon", f'must be after today, {limit}; for trading days write "10d"')
        self.book = Book(request, market, self.horizon, self.warnings)
        self._check_path_points()
        self.stresses = shocks.stresses(request.stress or [], self.book)
        if request.scenarios:
            self.own_scenarios = shocks.own_scenarios(request.scenarios, self.book)
        discount = market.discount.factor(0, self.horizon)
        self.accrual = 1 / discount
        self.loss_per_gain = -discount if request.discount_loss else -1.0
        self.carry = 0.0 if request.discount_loss else self.accrual - 1
        self.group_sampler = cache(self._group_sampler)
        self.scenario_simulator = cache(self._scenario_simulator)
        self.unpriced_bundles = cache(self._unpriced_bundles)
        self.direct_book = cache(self._direct_book)
        self._models = cache(self._model)
        self._repricers = cache(self._repricer)

    def _check_path_points(self) -> None:
        dates: set[float] = set()
        assets: set[int] = set()
        for holding in self.book.positions:
            if early := [time for time in holding.claim.dates if 0 < time < self.horizon]:
                dates.update(early)
                assets.update(holding.claim.assets)
        if len(dates) * len(assets) > MAX_PATH_POINTS:
            raise refuse(
                "/portfolio",
                f"{len(dates)} dates before the horizon on {len(assets)} assets is over the limit "
                f"of {MAX_PATH_POINTS} for their product; round times to whole days",
            )

    @cached_property
    def goal(self) -> Goal:
        request = self.request
        inner_samples = request.budget.inner_samples or math.inf
        extras = bool(request.contributions) + bool(request.stress)
        return Goal(
            request.measures,
            request.seed or 0,
            request.relative,
            request.accuracy.confidence,
            request.budget.seconds,
            inner_samples * (1 - EXTRA_SHARE * extras),
            request.spends_budget,
        )

    def is_simulated(self, holding: Holding) -> bool:
        return holding.route != "closed_form" and holding.claim.maturity > self.horizon

    def today_factor(self, holding: Holding) -> float:
        """Of its value today, in the loss. A simulated holding's gain already has the rest."""
        return -self.carry if self.is_simulated(holding) else 1.0

    @cached_property
    def holdings(self) -> list[Holding]:
        return netted(self.book.holdings)

    @cached_property
    def simulated(self) -> list[Holding]:
        return [holding for holding in self.holdings if self.is_simulated(holding)]

    @cached_property
    def simulated_positions(self) -> int:
        """How many payoffs make one inner sample."""
        return max(sum(holding.route != "closed_form" for holding in self.book.positions), 1)

    @cached_property
    def today(self) -> Array:
        """Each holding's value, or NaN where only simulation can give it."""
        return known_today(self.market, self.holdings)

    @cached_property
    def rounding(self) -> float:
        spots = (abs(h.weight) * self.market.assets[h.claim.assets[0]].spot for h in self.holdings)
        return 1e-13 * (float(np.nansum(np.abs(self.today))) + 0.01 * sum(spots)) + 1e-100

    @cached_property
    def _grouping(self) -> tuple[list[Group], list[Holding]]:
        return grouped(self.market, self.simulated, self.horizon, _FITTED_REACH)

    @property
    def groups(self) -> list[Group]:
        return self._grouping[0]

    @property
    def ungrouped(self) -> list[Holding]:
        return self._grouping[1]

    @cached_property
    def _exact(self) -> tuple[list[Group], list[Holding]]:
        """The closed-form groups that are worth a table, and the other exact holdings."""
        live, rest = [], []
        for holding in self.holdings:
            if self.is_simulated(holding):
                continue
            if holding.claim.maturity <= self.horizon:
                rest.append(holding)
            elif formula_for(self.market, holding.claim) is LINEAR:
                rest.append(self._brought_forward(holding))
            else:
                live.append(holding)
        groups, stateless = grouped(self.market, live, self.horizon, _TABLE_REACH)
        worthwhile = []
        for group in groups:
            formulas = (formula_for(self.market, holding.claim) for holding in group.holdings)
            if sum(formula.seconds for formula in formulas if formula) > _WORTH_A_TABLE:
                worthwhile.append(group)
            else:
                rest += group.holdings
        return worthwhile, rest + stateless

    def _brought_forward(self, holding: Holding) -> Holding:
        """A linear claim as the shares and cash that it is worth at the horizon."""
        claim, horizon = holding.claim, self.horizon
        assert isinstance(claim, Terminal)
        growth = math.exp(self.market.carry(claim.assets[0], horizon, claim.maturity))
        weight = holding.weight * self.market.discount.factor(horizon, claim.maturity)
        now = Terminal(claim.assets, horizon, None, shares=claim.shares * growth, cash=claim.cash)
        return holding._replace(claim=now, weight=weight)

    @property
    def exact_groups(self) -> list[Group]:
        return self._exact[0]

    def _direct_book(self, untabulated: tuple[int, ...]) -> ExactBook:
        rest = [holding for index in untabulated for holding in self.exact_groups[index].holdings]
        return ExactBook(self.market, self._exact[1] + rest, self.horizon)

    def _unpriced_bundles(self, step_halvings: int) -> list[Bundle]:
        unpriced = [
            h for h, value in zip(self.holdings, self.today, strict=True) if math.isnan(value)
        ]
        return bundled(self.market, unpriced, 0.0, step_halvings)

    def _group_sampler(self, group: int, step_halvings: int) -> GroupSampler:
        return GroupSampler(self.groups[group], step_halvings, self.simulated_positions)

    def _scenario_simulator(self, step_halvings: int) -> Simulator:
        claims = [holding.claim for holding in self.book.holdings]
        return Simulator(
            self.market, claims, 0.0, self.horizon, real_world=True, step_halvings=step_halvings
        )

    def repricer(
        self, holdings: Sequence[Holding], step_halvings: int, *, independent: bool
    ) -> BookSampler:
        return BookSampler(
            self.market,
            holdings,
            self.horizon,
            loss_per_gain=self.loss_per_gain,
            positions=self.simulated_positions,
            independent=independent,
            step_halvings=step_halvings,
        )

    def _repricer(self, groups: tuple[int, ...], step_halvings: int) -> BookSampler:
        holdings = [holding for index in groups for holding in self.groups[index].holdings]
        return self.repricer(holdings, step_halvings, independent=False)

    def fitted_sampler(self, setup: Payload) -> BookSampler:
        return self._repricers(tuple(setup["fitted"]), setup["refinement"])

    def baseline(self, precision: int, step_halvings: int) -> Rounds[Precomputed | None]:
        return settle(self, precision, step_halvings)

    def _model(
        self, fitted: tuple[int, ...], step_halvings: int, independent: bool
    ) -> "PortfolioModel":
        nested = self.simulated
        if fitted:
            unfitted = sorted(set(range(len(self.groups))) - set(fitted))
            nested = self.ungrouped + [h for index in unfitted for h in self.groups[index].holdings]
        inner = self.repricer(nested, step_halvings, independent=independent) if nested else None
        return PortfolioModel(self, self.scenario_simulator(step_halvings), inner)

    def model(self, setup: Payload) -> "PortfolioModel":
        return self._models(tuple(setup["fitted"]), setup["refinement"], setup["independent"])


class PortfolioModel:
    """See `engine.estimators.problem.LossModel`."""

    def __init__(
        self, portfolio: Portfolio, simulator: Simulator, inner: BookSampler | None
    ) -> None:
        self._portfolio, self._simulator, self.inner = portfolio, simulator, inner
        self.dimension, self.factors = simulator.dimension, simulator.factors
        self.approximate = simulator.approximate

    @cached_property
    def directions(self) -> Directions:
        claims, horizon = (h.claim for h in self._portfolio.holdings), self._portfolio.horizon
        early = {(a, c.maturity) for c in claims if 0 < c.maturity < horizon for a in c.assets}
        return self._simulator.directions(sorted(early))

    def scenarios(self, normals: Array, *, coarse: bool = False) -> MarketState:
        today = Today(self._portfolio.market)
        return Continued(today, self._simulator.leg(normals, today, coarse=coarse))

    def _book(self, setup: Payload) -> ExactBook:
        tables = setup["baseline"]["tables"]
        return self._portfolio.direct_book(
            tuple(i for i, table in enumerate(tables) if table is None)
        )

    def seconds(self, setup: Payload) -> float:
        tables = [table for table in setup["baseline"]["tables"] if table is not None]
        lookups = sum(table.ndim - 1 for table in tables) + 3 * sum(
            t.ndim - 1 for t in setup.get("tables", [])
        )
        total: float = 5e-8 + self._simulator.seconds + self._book(setup).seconds + 5e-9 * lookups
        return total * (1.2 if self.approximate else 1.0)

    def direct(
        self, setup: Payload, scenarios: MarketState, lanes: int, layers: Sequence[str]
    ) -> list[Array]:
        portfolio, baseline = self._portfolio, setup["baseline"]
        exact, zeros = self._book(setup).total(scenarios, lanes), np.zeros(1, dtype=np.intp)
        rough = np.zeros(lanes if "rough" in layers else 0)
        for group, table in zip(portfolio.exact_groups, baseline["tables"], strict=True):
            if table is not None:
                Lookup(group, table, scenarios, lanes).add(zeros, exact)
                if len(table) > 1 and len(rough):
                    Lookup(group, table[1:] - table[:1], scenarios, lanes).add(zeros, rough)
        own = LAYERS["own"] + np.arange(REPLICATES)
        rows = {
            name: own if name == "own" else zeros + LAYERS[name]
            for name in layers
            if name in LAYERS
        }
        gains = {name: exact + (rough if name == "rough" else 0.0) for name in layers}
        if setup["fitted"] and rows:
            for index, tables in zip(setup["fitted"], setup["tables"], strict=True):
                lookup = Lookup(portfolio.groups[index], tables, scenarios, lanes)
                for name, layer in rows.items():
                    # Holding one layer constant shows how much rests on extrapolation.
                    lookup.add(layer, gains[name], extrapolate=name != "rough")
            for name, layer in rows.items():
                gains[name] -= setup["centres"][layer].repeat(lanes // len(layer))
        return [portfolio.loss_per_gain * gain + baseline["offset"] for gain in gains.values()]
