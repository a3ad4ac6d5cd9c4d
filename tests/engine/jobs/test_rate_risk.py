"""The risk of rate products, under every kind of scenario and method."""

import math
from functools import cache

import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtri

from benchmarks import quantlib_rates
from benchmarks.quantlib import TODAY, curve
from engine import InvalidRequest, backtest
from tests.engine.rates_support import (
    BERMUDAN,
    BOND,
    CAP,
    CURVE,
    DAY,
    EUROPEAN,
    MODEL,
    PRODUCTS,
    SWAP,
    book,
    market,
    priced,
    risk,
)
from tests.engine.support import METHODS, assert_holds, half_width
from tests.ordinary_inputs import PUT, STOCK, VAR, asset, black_scholes

HORIZON = 25 * DAY
EURO = {"id": "EUR", "spot": 1.1, "rate": 0.02, "volatility": 0.2, "rate_model": MODEL}
FORWARD_START = {"type": "swap", "side": "payer", "fixed_rate": 0.04, "start": 1, "maturity": 6}
ZERO = {"type": "bond", "maturity": 5}
every_product = pytest.mark.parametrize("name", PRODUCTS)


def bonds_at(level, horizon):
    """Return the function that prices a bond at the horizon, with the short rate at that
    quantile."""
    mean, deviation = quantlib_rates.short_rate_moments(MODEL, CURVE, horizon)
    model = quantlib_rates.hull_white(MODEL, curve(CURVE))
    return lambda end: model.discountBond(horizon, end, mean + deviation * ndtri(level))


@pytest.mark.parametrize("horizon", [HORIZON, 0.9])
def test_a_swap_s_var_is_hull_white_s_exact_quantile(horizon):
    bond = bonds_at(0.01, horizon)
    later = bond(1) - bond(6) - 0.04 * sum(map(bond, range(2, 7)))
    (var,) = risk(
        FORWARD_START, horizon=horizon, measures=[VAR], accuracy={"relative": 0.001}
    ).measures
    assert_holds(var, priced(FORWARD_START).estimate - later)


@every_product
@pytest.mark.parametrize("settlement", ["physical", "cash"])
def test_the_discounted_mean_loss_is_zero_across_coupons_and_exercises(name, settlement):
    """The second case is in a currency whose curve is correlated with its exchange rate."""
    terms, pairs = PRODUCTS[name], [{"between": ["EUR", "EUR:rate"], "value": 0.7}]
    if settlement == "cash":
        terms = (
            terms | {"currency": "EUR"} | ({"settlement": "cash"} if "exercises" in terms else {})
        )
    mean, tolerance = {"type": "mean"}, 4e-4 if name == "bond" else 4e-5
    fields = {"market": market(currencies=[EURO], correlations=pairs), "discount_loss": True}
    found = risk(terms, horizon="2029-09-01", measures=[mean | {"tolerance": tolerance}], **fields)
    assert_holds(found.measures[0], 0.0)


@cache
def on_the_grid(name):
    (found,) = risk(PRODUCTS[name], seed=2, accuracy={"relative": 0.005}).measures
    return found.estimate, half_width(found) / 2


@pytest.mark.parametrize("method", METHODS)
@every_product
def test_every_method_agrees_and_contributions_add_up(name, method):
    fields = {"valuation": "simulation", "method": {"type": method}, "contributions": "asset"}
    result = risk(PRODUCTS[name], accuracy={"relative": 0.05}, **fields)
    (found,) = result.measures
    assert_holds(found, *on_the_grid(name))
    assert [(c.key, c.estimate) for c in found.contributions] == [
        ("USD:rate", pytest.approx(found.estimate))
    ]
    if name == "bermudan":
        assert result.method.type == {"auto": "regression"}.get(method, method)


def test_an_exercised_physical_swaption_is_a_swap_and_a_cash_one_is_cash():
    certain = PRODUCTS["expiring"] | {"fixed_rate": 0.15}
    swap = SWAP | {"start": "2027-01-15", "fixed_rate": 0.15, "side": "receiver"}
    physical, same, cash = (
        risk(each).measures[0] for each in (certain, swap, certain | {"settlement": "cash"})
    )
    assert_holds(physical, same.estimate, half_width(same) / 2)
    assert cash.upper < 0.75 * same.lower


@every_product
def test_a_stress_is_quantlib_on_the_shifted_curve_and_volatility(name):
    terms, shifts = PRODUCTS[name], [0.002, 0.004, -0.003, -0.008, 0.001]
    stress = {"name": "twist", "rate_shifts": {"USD": shifts}, "rate_times": CURVE["times"]}
    stress["volatility_returns"] = {"USD:rate": 0.2}
    shifted = CURVE | {"zero_rates": np.add(CURVE["zero_rates"], shifts).tolist()}
    before = quantlib_rates.price(terms, CURVE, MODEL, (1000, 200))
    after = quantlib_rates.price(terms, shifted, MODEL | {"volatility": 0.012}, (1000, 200))
    (found,) = risk(
        terms, stress=[stress], valuation="simulation", accuracy={"relative": 0.2}
    ).stress
    error = 3e-6 if len(terms.get("exercises", ())) > 1 else 2e-9
    assert_holds(found, before - after, error, within=0.002 * abs(before - after))


@pytest.mark.parametrize(
    ("terms", "valuation"),
    [
        (SWAP | {"start": "2028-01-15"}, "auto"),
        (CAP | {"start": "2028-01-12", "normal_volatility": 0.01}, "auto"),
        (EUROPEAN, "auto"),
        (BERMUDAN, "auto"),
        (BERMUDAN, "simulation"),
    ],
)
def test_a_scenario_is_quantlib_at_the_horizon_on_the_shifted_forward_curve(terms, valuation):
    before, today = quantlib_rates.price(terms, CURVE, MODEL, (300, 300)), curve(CURVE)
    days = [
        TODAY + 25,
        *map(
            quantlib_rates.ql.Date,
            [(TODAY + round(365 * t)).serialNumber() for t in CURVE["times"]],
        ),
    ]
    factors = [
        today.discount(d) / today.discount(days[0]) * math.exp(-0.005 * (d - days[0]) * DAY)
        for d in days
    ]
    ql.Settings.instance().evaluationDate = days[0]
    later = ql.YieldTermStructureHandle(ql.DiscountCurve(days, factors, ql.Actual365Fixed()))
    make = {"swap": quantlib_rates.swap, "cap": lambda *a: quantlib_rates.cap(*a, MODEL)}
    after = make.get(terms["type"], lambda *a: quantlib_rates.swaption(*a, MODEL, (300, 300)))(
        terms, later
    ).NPV()
    fields = {"scenarios": {"rate_shifts": {"USD": [0.005]}}, "valuation": valuation}
    (found,) = risk(terms, measures=[{"type": "mean"}], **fields).measures
    assert_holds(found, before - after, 1e-5 if terms is BERMUDAN else 2e-9)


@every_product
def test_with_no_shift_a_payment_before_the_horizon_is_kept_and_a_history_is_its_scenarios(name):
    rows = [[0.03, 0.04], [0.031, 0.038]]
    history = {"dates": ["2026-12-31", "2027-01-04"], "method": "plain"}
    history["rates"] = {"USD": {"times": [1, 10], "zero_rates": rows}}
    own = {"rate_shifts": {"USD": [[0.001, -0.002]]}, "rate_times": [1, 10]}
    found, same = (
        risk(PRODUCTS[name], horizon="1d", **each)
        for each in ({"history": history}, {"scenarios": own})
    )
    assert found.measures[0].estimate == pytest.approx(same.measures[0].estimate, rel=1e-9)
    fields = {"market": market(model=MODEL | {"volatility": 0}), "discount_loss": True}
    still = risk(PRODUCTS[name], horizon=3.3, scenarios={"rate_shifts": {"USD": [0]}}, **fields)
    assert still.measures[0].estimate == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("correlation", [-0.8, 0.8])
def test_rates_and_equities_are_correlated(correlation):
    pair = [{"between": ["A", "USD:rate"], "value": correlation}]
    stock, measures = STOCK | {"quantity": 0.002}, [{"type": "second_moment"}]
    fields = {"market": market(0.0, assets=[asset()], correlations=pair), "measures": measures}
    (both,), (bond,), (shares,) = (
        risk(*each, **fields).measures for each in ([ZERO, stock], [ZERO], [stock])
    )
    cross = 2 * correlation * math.sqrt(bond.estimate * shares.estimate)
    assert_holds(both, bond.estimate + shares.estimate - cross, 0.005 * both.estimate)


@pytest.mark.parametrize("method", [None, *METHODS])
def test_another_option_is_valued_on_the_scenario_s_curve(method):
    """The price hardly moves, so the put's loss is that of the rate at its quantile."""
    put, years = PUT | {"maturity": 4, "strike": 130, "volatility": 0.2}, 4 - HORIZON
    today = black_scholes(-1, 100, 130, 4, -math.log(curve(CURVE).discount(4.0)) / 4)
    rate = -math.log(bonds_at(0.99, HORIZON)(4)) / years
    later = black_scholes(-1, 100 / curve(CURVE).discount(HORIZON), 130, years, rate)
    fields = {"valuation": "simulation", "method": {"type": method}} if method else {}
    fields |= {"market": market(assets=[asset(volatility=1e-6)]), "accuracy": {"relative": 0.15}}
    (var,) = risk(put, measures=[VAR], **fields).measures
    assert_holds(var, today - later)


def test_a_book_whose_risk_is_in_the_slope_gets_a_warning():
    short, long = (FORWARD_START | {"start": 0, "maturity": years} for years in (2, 10))
    codes = [
        [w.code for w in risk(*each).warnings]
        for each in ([long], [long, short | {"quantity": -3.5}])
    ]
    assert codes == [[], ["slope_risk"]]


def test_offsetting_products_are_riskless():
    (found,) = risk(
        *PRODUCTS.values(), *(each | {"quantity": -1} for each in PRODUCTS.values())
    ).measures
    assert found.lower == found.upper == 0


def test_a_backtest_on_a_history_of_curves():
    levels = 0.04 + np.random.default_rng(0).normal(0, 5e-4, 41).cumsum()
    dates = [(TODAY - day).ISO() for day in range(40, -1, -1)]
    rates = {"USD": {"times": [5], "zero_rates": levels[:, np.newaxis].tolist()}}
    history = {"dates": dates, "rates": rates, "window": 20, "method": "plain"}
    found = backtest(book(ZERO, market=market(0.0), history=history, level=0.9))
    losses = 1 - np.exp(-np.diff(levels) * (5 - 1 / 252))
    assert [day.loss for day in found.series] == pytest.approx(losses[20:])
    assert found.series[0].var == pytest.approx(np.sort(losses[:20])[17])
    with pytest.raises(InvalidRequest, match="fitted does not go with rate products"):
        backtest(book(ZERO, history=history | {"method": "fitted"}, level=0.9))


@pytest.mark.parametrize(
    ("fields", "pointer"),
    [
        ({"market": market(model=None)}, "/market/rate_model"),
        ({"scenarios": {"volatility_returns": {"USD:rate": [0.1]}}}, "/scenarios/rate_shifts"),
        ({"history": {"dates": ["2026-12-31", "2027-01-04"]}, "horizon": "1d"}, "/history/rates"),
    ],
)
def test_scenarios_that_would_hold_the_curve_still_are_refused(fields, pointer):
    with pytest.raises(InvalidRequest) as refusal:
        risk(BOND, **fields)
    assert refusal.value.errors[0].pointer == pointer
