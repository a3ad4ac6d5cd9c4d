import math
from functools import cache

import numpy as np
import pytest
import QuantLib as ql
from scipy.optimize import brentq
from scipy.special import ndtri

from benchmarks import quantlib
from benchmarks.exercise_cases import quantlib_price
from engine import estimate
from tests.engine.exercise_support import HESTON, american, asset, bermudan, surely
from tests.engine.support import METHODS, assert_holds

RATE = 0.05
ASSETS = [asset(), asset(0.3, 0.08, name="B"), asset(HESTON, name="H")]
SMALL_RULE = {"type": "longstaff_schwartz", "training_paths": 10_000}


def risk(portfolio, horizon, measures, assets=ASSETS, **fields):
    market = {"rate": RATE, "assets": assets, "correlation": 0.4}
    request = {"market": market, "portfolio": portfolio, "horizon": horizon, "measures": measures}
    return estimate({**request, "seed": 1, "accuracy": surely(0.02), **fields})


def revalued(position, underlying, days, growth, shift=0.0):
    """QuantLib's value after so many days."""
    later = {**position, "maturity": position["maturity"] - days / 365}
    if "exercises" in position:
        later["exercises"] = [time - days / 365 for time in position["exercises"]]
    later["volatility"] = underlying["model"]["volatility"] + shift
    return quantlib_price(later, {**underlying, "spot": underlying["spot"] * growth}, RATE)


def assert_no_mean_loss(position, horizon, tolerance, **fields):
    measures = [{"type": "mean", "tolerance": tolerance}]
    result = risk(
        [position], horizon, measures, discount_loss=True, budget={"seconds": 30}, **fields
    )
    (mean,) = result.measures
    assert mean.converged
    assert mean.lower <= 0 <= mean.upper
    return result


@pytest.mark.parametrize(
    ("position", "horizon"),
    [
        (american(strike=125), "10d"),
        (american(strike=120), 0.5),
        (american(strike=110, maturity=0.5), 0.5),
        (american(strike=110, maturity=0.2), 0.5),
        (american("call", 80, asset="B"), 0.5),
        (bermudan(4, strike=115), 0.1),
        (bermudan(4, strike=115), 0.5),
        (bermudan(4, strike=115), 2),
    ],
)
def test_the_mean_discounted_loss_is_zero_on_the_grid(position, horizon):
    result = assert_no_mean_loss(position, horizon, 0.02)
    assert (result.method.type, result.exercise_rules) == ("full_revaluation", None)


WORST_OF = bermudan(asset=None, assets=["A", "B"], underlying="min", strike=110, rule=SMALL_RULE)


@pytest.mark.parametrize("method", METHODS)
def test_the_mean_discounted_loss_is_zero_under_a_rule(method):
    """Two exercise dates come before this horizon, so no method can anchor the mean at zero."""
    assert_no_mean_loss(WORST_OF, 0.6, 0.15, method={"type": method})


@cache
def worst_of_value(growth):
    """On QuantLib's grid in two prices, each `growth` times today's."""
    processes = [quantlib.process({**each, "spot": 100 * growth}, RATE) for each in ASSETS[:2]]
    exercise = ql.BermudanExercise([quantlib.date(time) for time in WORST_OF["exercises"]])
    option = ql.BasketOption(ql.MinBasketPayoff(quantlib.payoff(WORST_OF)), exercise)
    option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*processes, 0.4, 100, 100, 50))
    return option.NPV()


@pytest.mark.parametrize("method", METHODS)
def test_the_mean_loss_under_a_rule_is_what_the_drift_gives(method):
    """Before the first date, an excess drift acts as higher prices today would."""
    excess, horizon = 0.8, 0.1
    assets = [{**each, "drift": RATE - each["dividend_yield"] + excess} for each in ASSETS[:2]]
    fields = {"discount_loss": True, "method": {"type": method}, "accuracy": {}}
    result = risk([WORST_OF], horizon, [{"type": "mean", "tolerance": 0.1}], assets, **fields)
    truth = worst_of_value(1) - worst_of_value(math.exp(excess * horizon))
    assert truth > 4
    # The rule falls short of the best one by up to its gap, today and at the horizon.
    assert_holds(result.measures[0], truth, result.exercise_rules[0].duality_gap / 4)


@pytest.mark.parametrize(
    ("position", "horizon"),
    [
        (american(strike=110, asset="H", maturity=0.5), 0.1),
        (bermudan(4, strike=110, asset="H"), 1.5),
        (bermudan(4, strike=115, valuation="discretised"), 0.5),
    ],
)
def test_the_mean_discounted_loss_is_zero_with_time_steps(position, horizon):
    assert_no_mean_loss(position, horizon, 0.15)


def var_by_quantlib(position, days, level):
    """A long put's loss rises with the price, and in those scenarios it is not exercised."""
    years = days / 365
    growth = math.exp((RATE - 0.25**2 / 2) * years + 0.25 * math.sqrt(years) * ndtri(level))
    return quantlib_price(position, asset(), RATE) - revalued(position, asset(), days, growth)


def test_the_var_of_an_american_is_quantlib_s():
    measures = [{"type": "var", "level": 0.99}]
    (var,) = risk([american()], 14 / 365, measures, accuracy=surely(0.002)).measures
    assert var.lower - 2e-3 <= var_by_quantlib(american(), 14, 0.99) <= var.upper + 2e-3


@pytest.mark.parametrize("method", METHODS)
def test_the_var_under_a_rule_is_quantlib_s_and_the_gap_is_reported(method):
    position = bermudan(quantity=10, valuation="simulation")
    result = risk([position], 14 / 365, [{"type": "var", "level": 0.95}], method={"type": method})
    (var,), (report,) = result.measures, result.exercise_rules
    assert (report.pointer, report.rule) == ("/portfolio/0", "longstaff_schwartz")
    assert 0 < report.duality_gap < 0.002 * result.portfolio_value
    assert "trained_rule" in [warning.code for warning in result.warnings]
    assert var.lower <= 10 * var_by_quantlib(position, 14, 0.95) <= var.upper


def test_the_reported_gap_covers_a_poor_rule_s_shortfall():
    position = bermudan(12, strike=110, rule={"type": "tsitsiklis_van_roy", "training_paths": 100})
    result = risk([position], "1d", [{"type": "var", "level": 0.9}], accuracy=surely(0.05))
    truth = risk([bermudan(12, strike=110)], "1d", [{"type": "mean", "tolerance": 1}])
    shortfall = truth.portfolio_value - result.portfolio_value
    assert 0.05 < shortfall < result.exercise_rules[0].duality_gap + 0.05


def test_an_option_exercised_before_the_horizon_is_cash():
    """With one early date, the holder compares the payoff with a European price."""
    position = bermudan([73 / 365, 1.0], strike=110)
    european = {**american(strike=110, maturity=292 / 365), "type": "european"}

    def advantage(spot):
        return 110 - spot - quantlib.price(european, asset(spot=spot), RATE)

    boundary, drift = brentq(advantage, 50, 110), RATE - 0.25**2 / 2
    first, second = np.random.default_rng(1).standard_normal((2, 2_000_000))
    early = 100 * np.exp(drift * 0.2 + 0.25 * math.sqrt(0.2) * first)
    final = early * np.exp(drift * 0.8 + 0.25 * math.sqrt(0.8) * second)
    cash = np.where(
        early < boundary, (110 - early) * math.exp(RATE * 0.8), np.maximum(110 - final, 0)
    )
    losses = quantlib_price(position, asset(), RATE) - cash
    assert np.mean(early < boundary) > 0.05
    measures = [{"type": "second_moment"}, {"type": "loss_probability", "threshold": -15}]
    result = risk([position], 1.0, measures, accuracy=surely(0.004))
    for ours, samples in zip(result.measures, (losses**2, losses > -15), strict=True):
        slack = 3 * samples.std() / math.sqrt(len(samples))
        assert ours.lower - slack <= samples.mean() <= ours.upper + slack


def test_an_american_best_exercised_today_is_riskless_and_says_so():
    result = risk([american(strike=200, settlement="cash")], 0.5, [{"type": "var", "level": 0.99}])
    assert result.measures[0].estimate == pytest.approx(-100 * math.expm1(RATE * 0.5))
    assert [warning.code for warning in result.warnings][:1] == ["exercised_today"]


@pytest.mark.parametrize(("strike", "codes"), [(125, ["daily_exercise"]), (90, [])])
def test_an_american_near_its_boundary_says_how_exercise_is_decided(strike, codes):
    result = risk(
        [american(strike=strike, settlement="cash")], "10d", [{"type": "var", "level": 0.99}]
    )
    assert [warning.code for warning in result.warnings] == [*codes, "volatility_held_fixed"]


@pytest.mark.parametrize(
    "position", [american(strike=110), american("call", asset="B"), bermudan()]
)
def test_stresses_equal_quantlib_s_revaluation(position):
    name = position["asset"]
    underlying = ASSETS["AB".index(name)]
    shocks = [(0, 0), (-0.4, 0), (-0.15, 0.2), (0.3, -0.1), (0.02, -0.2), (-0.2, 0.013), (2, 0.5)]
    stress = [
        {"name": str(place), "returns": {name: move}, "volatility_shifts": {name: shift}}
        for place, (move, shift) in enumerate(shocks)
    ]
    result = risk([position], "10d", [{"type": "var", "level": 0.9}], stress=stress)
    today = quantlib_price(position, underlying, RATE)
    truths = [today - revalued(position, underlying, 0, 1 + move, shift) for move, shift in shocks]
    assert [loss.estimate for loss in result.stress] == pytest.approx(truths, abs=1e-2)


def test_a_price_that_falls_to_nothing_pays_the_strike():
    stress = [{"name": "default", "returns": {"A": -1, "B": -1}}]
    portfolio = [american(), american("call", asset="B")]
    result = risk(portfolio, "10d", [{"type": "var", "level": 0.9}], stress=stress)
    assert result.stress[0].estimate == pytest.approx(result.portfolio_value - 100)


def test_own_scenarios_equal_quantlib_s_revaluation():
    rng = np.random.default_rng(3)
    returns, shifts = 0.08 * rng.standard_normal(100), 0.04 * rng.standard_normal(100)
    position = american(strike=115, quantity=-1)
    scenarios = {"returns": {"A": returns.tolist()}, "volatility_shifts": {"A": shifts.tolist()}}
    measures = [{"type": "es", "level": 0.95}, {"type": "mean"}]
    result = risk([position], 1 / 365, measures, [asset()], scenarios=scenarios)
    values = [
        revalued(position, asset(), 1, 1 + r, s) for r, s in zip(returns, shifts, strict=True)
    ]
    losses = np.sort(values) - quantlib_price(position, asset(), RATE)
    truths = [losses[-5:].mean(), losses.mean()]
    assert [measure.estimate for measure in result.measures] == pytest.approx(truths, abs=3e-3)


@pytest.mark.parametrize("name", ["A", "H"])
def test_opposite_positions_cancel(name):
    portfolio = [american(asset=name), american(asset=name, quantity=-1)]
    (var,) = risk(portfolio, "10d", [{"type": "var", "level": 0.99}]).measures
    assert (var.lower, var.upper) == (0, 0)
