"""Markets and claims that no request can state yet: each is valued rightly, or raises."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pytest
from scipy.special import ndtri

from engine import RiskRequest, estimate
from engine.book.narrow_spreads import narrow_spreads
from engine.core.kernels.random import Stream
from engine.instruments.claim import Cashflow, Claim, State
from engine.instruments.european import European
from engine.instruments.terminal import Terminal
from engine.jobs.executor import run
from engine.jobs.risk import portfolio as portfolios
from engine.jobs.risk.historical_blocks import scenario_model
from engine.jobs.risk.portfolio import Portfolio
from engine.jobs.risk.riskless import is_riskless
from engine.jobs.risk.setting import resolve
from engine.market.clock import snap
from engine.market.factors import Factor
from engine.market.models.asset_model import AssetModel, Track
from engine.market.paths import Continued
from engine.market.scenarios.diffusion import DiffusionScenarios
from engine.market.state import Today
from engine.valuation.bundles import Bundle
from engine.valuation.exact import ExactBook
from tests.engine.support import METHODS, assert_holds
from tests.ordinary_inputs import DOWN_OUT, PUT, STOCK, asset, black_scholes, request

HORIZON = snap(10 / 252)
VAR = [{"type": "var", "level": 0.99}]
AMERICAN = {**PUT, "type": "american"}


def simulated(*positions, method="auto", relative=0.04):
    changes = {"valuation": "simulation", "accuracy": {"relative": relative}}
    return request(*positions, measures=VAR, method={"type": method}, **changes)


def resolved(*positions, **changes):
    return Portfolio(resolve(RiskRequest(**request(*positions, **changes))))


def put_var(to_horizon, after):
    """The 99% VaR of the long put, from the variances before and after the horizon."""
    left = 0.25 - HORIZON
    today = black_scholes(-1, 100, 95, 0.25, volatility=math.sqrt((to_horizon + after) / 0.25))
    growth = 0.03 * HORIZON - to_horizon / 2 + math.sqrt(to_horizon) * ndtri(0.99)
    return today - black_scholes(
        -1, 100 * math.exp(growth), 95, left, volatility=(after / left) ** 0.5
    )


class RisingVariance(AssetModel):
    """A third model, neither lognormal nor stochastic: the variance at time t is 0.01 + t."""

    type: Literal["rising"] = "rising"
    variance_today = property(lambda self: 0.01)
    longest_step = property(lambda self: 1 / 32)

    def total_variance(self, years):
        return 0.01 * years + years**2 / 2

    def volatility_range(self, years, deviations):
        return (math.sqrt(0.01 + years),) * 2

    def evolve(self, times, carry, motions, variance, scale=None):
        by_date = (-1,) + (1,) * variance.ndim
        steps = np.diff(self.total_variance(times)).reshape(by_date)
        shocks = np.sqrt(steps / np.diff(times).reshape(by_date)) * np.diff(motions[0], axis=0)
        logs = np.insert(np.cumsum(shocks - steps / 2, axis=0), 0, 0.0, axis=0)
        now = (0.01 + times).reshape(by_date)
        return Track(logs + carry.reshape(by_date), now, steps, np.zeros(len(steps)))


def with_third_model(book):
    terms = RiskRequest(**book)
    third = terms.market.assets[0].model_copy(update={"model": RisingVariance()})
    return terms.model_copy(update={"market": terms.market.model_copy(update={"assets": [third]})})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("valuation", ["auto", "discretised"])
def test_a_third_model_is_not_taken_for_gbm(method, valuation):
    total = RisingVariance().total_variance
    result = run(with_third_model({**simulated(PUT, method=method), "valuation": valuation}))
    truth = put_var(total(HORIZON), total(0.25) - total(HORIZON))
    assert_holds(result.measures[0], truth)
    assert put_var(0.01 * HORIZON, 0.01 * (0.25 - HORIZON)) < result.measures[0].lower / 2


def test_a_third_model_gets_a_trained_rule_on_its_own_paths():
    """With no interest on the strike, a put is never worth exercising early."""
    rule = {"type": "longstaff_schwartz", "training_paths": 20_000}
    bermudan = {**PUT, "type": "bermudan", "exercises": 2, "rule": rule}
    book = {**simulated(bermudan), "market": {"rate": 0, "assets": [asset()]}}
    problem = resolve(with_third_model(book)).book.positions[0].claim.holder.problem
    states = problem.step(0, problem.start(100_000), Stream(1))
    variance = RisingVariance().total_variance(0.125)
    assert np.log(states[0]).var() == pytest.approx(variance, rel=4 * math.sqrt(2 / 100_000))
    assert resolve(with_third_model(request(AMERICAN))).book.positions[0].claim.rule


def shocking(monkeypatch, kind):
    class Shocked(DiffusionScenarios):
        def states(self, normals, *, doubled_step=False):
            leg = super().states(normals)._leg
            return Continued(
                Today(self.market), leg, {Factor(kind, 0): np.full(normals.shape[1], 0.01)}
            )

    monkeypatch.setattr(portfolios, "DiffusionScenarios", Shocked)


@pytest.mark.parametrize("kind", ["volatility_shift", "spread"])
@pytest.mark.parametrize("method", METHODS)
def test_no_method_ignores_a_shock_that_it_has_no_term_for(monkeypatch, kind, method):
    shocking(monkeypatch, kind)
    with pytest.raises(NotImplementedError, match=kind):
        estimate(simulated(PUT, method=method))


def test_each_shortcut_looks_at_the_shocks_itself(monkeypatch):
    shocking(monkeypatch, "spread")
    portfolio = resolved(PUT, valuation="simulation")
    model, market, holdings = portfolio.scenario_model(0), portfolio.market, portfolio.holdings
    state = model.states(np.zeros((model.dimension, 1)))
    for value in (
        lambda: portfolio.groups[0].coordinates(state, 1),
        lambda: portfolio.group_sampler(0, 0).values(state, np.zeros((1, 1)), Stream(0)),
        lambda: portfolio.inner_sampler(portfolios.ModelChoice()).given(state, 1),
        lambda: Bundle(market, holdings, HORIZON).values([state], np.zeros((1, 1)), Stream(0)),
        lambda: ExactBook(market, holdings, HORIZON).total(state, 1),
        lambda: state.discount(1.0),
        lambda: estimate(request(STOCK, {**STOCK, "quantity": -1})),
    ):
        with pytest.raises(NotImplementedError, match="spread"):
            value()


class Wide(DiffusionScenarios):
    """Says that prices range five times as far as they diffuse, as fat tails would."""

    def range(self, factor, date, reach):
        return super().range(factor, date, 5 * reach)

    def probability(self, asset, date, low, high):
        return 0.25

    def moves(self, asset):
        return True


def test_ranges_and_odds_come_from_the_scenario_model(monkeypatch):
    far = {**DOWN_OUT, "barrier": 50}
    digitals = [
        {**PUT, "type": "digital", "maturity": HORIZON, "strike": 50 + side, "quantity": side}
        for side in (-1, 1)
    ]

    def seen():
        (group,) = resolved(far, valuation="simulation").groups
        spread = resolved(*digitals)
        (probability,) = narrow_spreads(spread.scenario_model(0), spread.holdings)[1]
        still = is_riskless(resolved(STOCK, assets=[asset(volatility=0)]))
        return group.state.knock_out is not None, round(probability, 9), still

    assert seen() == (False, 0, True)
    monkeypatch.setattr(portfolios, "DiffusionScenarios", Wide)
    assert seen() == (True, 0.25, False)


@dataclass(frozen=True, slots=True)
class Coupons(Claim):
    """Pays the price on each of its dates."""

    paid_on: tuple[float, ...]
    dates = property(lambda self: self.paid_on)

    def cashflows(self, path):
        return (Cashflow(date, path.spot(0, date)) for date in self.paid_on)


def holding(monkeypatch, claim):
    monkeypatch.setattr(European, "resolve", lambda self, market: claim)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("first", [HORIZON / 2, 1.0])
def test_each_cashflow_is_discounted_or_accrued_from_its_own_date(monkeypatch, method, first):
    """A share paid later is worth a share now, and one paid earlier has become cash."""
    holding(monkeypatch, Coupons((0,), 3.0, None, (round(first, 13), 3.0)))
    changes = {"measures": [{"type": "mean", "tolerance": 0.1}], "assets": [asset(drift=1.0)]}
    result = estimate(request(PUT, method={"type": method}, **changes))
    until = min(first, HORIZON)
    later = 100 * math.exp(HORIZON) + 100 * math.exp(until + 0.03 * (HORIZON - until))
    assert result.portfolio_value == pytest.approx(
        200, abs=5 * result.portfolio_value_standard_error
    )
    assert_holds(result.measures[0], 200 - later)


def test_a_claim_that_misstates_its_state_raises(monkeypatch):
    holding(monkeypatch, Coupons((0,), 1.0, None, (0.01, 1.0)))
    monkeypatch.setattr(Coupons, "state", lambda self, horizon: State(self.assets))
    with pytest.raises(NotImplementedError, match=r"0\.01"):
        estimate(request(PUT))


def test_a_claim_with_no_asset_raises(monkeypatch):
    holding(monkeypatch, Terminal((), 1.0, None))
    with pytest.raises(NotImplementedError, match="assets"):
        estimate(request(PUT))


def test_a_book_is_not_valued_at_another_horizon():
    portfolio = resolved(STOCK, PUT)
    for valuer in (ExactBook, Bundle):
        with pytest.raises(NotImplementedError, match="resolved for"):
            valuer(portfolio.market, portfolio.holdings, 2 * HORIZON)


def test_the_callers_scenarios_are_bridged_at_the_variances_that_come_with_them():
    portfolio = resolved(DOWN_OUT, scenarios={"returns": {"A": [0.01]}})
    model, count = scenario_model(portfolio, 0), 100_000
    scenarios = portfolio.setting.scenario_list._replace(bridge_variances={0: 0.01})
    bridges = Stream(1).normals(model.dimension - model.factors, count)
    state = model.states(scenarios, np.zeros(count, np.intp), bridges)
    survival = state.survival(portfolio.holdings[0].claim.window._replace(end=model.end)).mean()
    truth = 1 - math.exp(-2 * math.log(100 / 98) * math.log(101 / 98) / (0.01 * HORIZON))
    assert survival == pytest.approx(truth, abs=4 * math.sqrt(truth * (1 - truth) / count))
