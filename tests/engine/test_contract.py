"""What must hold for every instrument under every model."""

import math
from functools import cache

import numpy as np
import pytest
import QuantLib as ql

from benchmarks import quantlib
from engine import estimate, price
from tests.engine.support import assert_holds
from tests.ordinary_inputs import FELLER_BROKEN, asset

RATE, DIVIDEND = 0.08, 0.03
MODELS = {
    "gbm": {"type": "gbm", "volatility": 0.3},
    "heston": {"type": "heston", "v0": 0.09, "kappa": 2, "theta": 0.06, "xi": 0.4, "rho": -0.6},
    "feller-broken": FELLER_BROKEN,
}
PUT = {"asset": "A", "option": "put", "strike": 103}
CALL = {"asset": "A", "option": "call", "strike": 98}
PAIR = {"assets": ["A", "B"], "option": "call", "strike": 100}
INSTRUMENTS = {
    "forward": {"type": "forward", "asset": "A", "strike": 90},
    "call": {"type": "european", **CALL},
    "put": {"type": "european", **PUT},
    "digital": {"type": "digital", **PUT, "payout": 10},
    "up-and-out": {"type": "barrier", **CALL, "kind": "up_out", "barrier": 115},
    "down-and-in": {"type": "barrier", **PUT, "kind": "down_in", "barrier": 94},
    "geometric": {"type": "asian", **PUT, "average": "geometric", "fixings": 6},
    "arithmetic": {"type": "asian", **CALL, "fixings": 6, "past_fixings": [97, 104]},
    "sum": {"type": "basket", **PAIR, "weights": [0.6, 0.4]},
    "max": {"type": "basket", **PAIR, "underlying": "max"},
    "min": {"type": "basket", **PAIR, "underlying": "min"},
}
every_model = pytest.mark.parametrize("model", MODELS)
every_instrument = pytest.mark.parametrize("name", INSTRUMENTS)


def market(model):
    assets = [{**asset(name, dividend_yield=DIVIDEND), "model": MODELS[model]} for name in "AB"]
    return {"rate": RATE, "assets": assets, "correlation": 0.4}


def held(name, days=180, **changes):
    return {**INSTRUMENTS[name], "maturity": days / 365, "quantity": 1, **changes}


def prices(model, *portfolio, valuation="simulation", relative=0.003):
    request = {"market": market(model), "portfolio": list(portfolio), "valuation": valuation}
    return price({**request, "accuracy": {"relative": relative}, "seed": 1}).positions


def basket_truth(terms, model):
    first, second = (quantlib.process(underlying, RATE) for underlying in market(model)["assets"])
    plain, exercise = quantlib.payoff(terms), ql.EuropeanExercise(quantlib.date(terms["maturity"]))
    if "weights" in terms:
        payoff = ql.AverageBasketPayoff(plain, terms["weights"])
        engine = ql.ChoiBasketEngine([first, second], ql.Matrix([[1, 0.4], [0.4, 1]]))
    else:
        payoff = (ql.MaxBasketPayoff if terms["underlying"] == "max" else ql.MinBasketPayoff)(plain)
        engine = ql.StulzEngine(first, second, 0.4)
    option = ql.BasketOption(payoff, exercise)
    option.setPricingEngine(engine)
    return option.NPV(), 0.0


@cache
def euler_paths(model):
    """Heston by full-truncation Euler steps, which share nothing with the engine's scheme.

    Returns both final prices after 180 days, and the total of the first at six fixings.
    """
    v0, kappa, theta, xi, rho = (MODELS[model][k] for k in ("v0", "kappa", "theta", "xi", "rho"))
    rng, paths, steps = np.random.default_rng(0), 40_000, 720 if model == "feller-broken" else 90
    step, logs, variance = 180 / 365 / steps, np.zeros((2, paths)), np.full((2, paths), v0)
    total = np.zeros(paths)
    for done in range(1, steps + 1):
        shock = np.linalg.cholesky([[1, 0.4], [0.4, 1]]) @ rng.standard_normal((2, paths))
        own = rho * shock + math.sqrt(1 - rho**2) * rng.standard_normal((2, paths))
        spread = np.sqrt(np.maximum(variance, 0) * step)
        logs += (RATE - DIVIDEND) * step - spread**2 / 2 + spread * shock
        variance += kappa * (theta * step - spread**2) + xi * spread * own
        if done % (steps // 6) == 0:
            total += 100 * np.exp(logs[0])
    return 100 * np.exp(logs), total


def euler_truth(terms, model):
    spots, total = euler_paths(model)
    if terms["type"] == "asian":
        level = (total + sum(terms["past_fixings"])) / 8
    elif "weights" in terms:
        level = terms["weights"] @ spots
    else:
        level = getattr(spots, terms["underlying"])(axis=0)
    paid = math.exp(-RATE * terms["maturity"]) * np.maximum(level - terms["strike"], 0)
    return paid.mean(), paid.std() / math.sqrt(len(paid))


def truth(terms, model):
    """The price, and its own standard error."""
    underlying = market(model)["assets"][0]
    if terms["type"] == "forward":
        return 100 * math.exp(-DIVIDEND * terms["maturity"]) - 90 * math.exp(
            -RATE * terms["maturity"]
        ), 0.0
    if model != "gbm" and (terms["type"] == "basket" or terms.get("past_fixings")):
        return euler_truth(terms, model)
    if terms["type"] == "basket":
        return basket_truth(terms, model)
    if model != "gbm" and terms["type"] == "digital":
        spread = [
            {**terms, "type": "european", "strike": terms["strike"] + step}
            for step in (-0.01, 0.01)
        ]
        below, above = (quantlib.price(put, underlying, RATE) for put in spread)
        return terms["payout"] * (above - below) / 0.02, 0.0
    value = quantlib.price(terms, underlying, RATE)
    # QuantLib's grid and its Asian integral under Heston are good to about a part in 500.
    return value, 0.002 * value * (model != "gbm" and terms["type"] != "european")


@every_model
@every_instrument
def test_simulation_agrees_with_an_independent_price(model, name):
    terms = held(name)
    expected = truth(terms, model)
    for valuation in ("simulation", "discretised")[: 2 if model == "gbm" else 1]:
        (found,) = prices(
            model, terms, valuation=valuation, relative=0.003 if model == "gbm" else 0.01
        )
        assert (found.valuation, found.converged) == (valuation, True)
        assert_holds(found, *expected)


def assert_sum(signs, found, expected):
    total = sum(sign * each.estimate for sign, each in zip(signs, found, strict=True))
    assert total == pytest.approx(
        expected, abs=1.5 * sum(each.upper - each.lower for each in found) / 2 + 1e-9
    )


@every_model
@pytest.mark.parametrize("valuation", ["auto", "simulation"])
def test_in_plus_out_is_vanilla_and_call_less_put_is_forward(model, valuation):
    knocks = [held("down-and-in", kind=kind) for kind in ("down_in", "down_out")]
    assert_sum(
        [1, 1, -1], prices(model, *knocks, held("put"), valuation=valuation, relative=0.03), 0
    )
    legs = held("call"), held("put", strike=98), held("forward", strike=98)
    assert_sum([1, -1, -1], prices(model, *legs, valuation=valuation, relative=0.01), 0)


@pytest.mark.parametrize("model", ["gbm", "feller-broken"])
@pytest.mark.parametrize("name", [*INSTRUMENTS, "stock"])
def test_the_mean_discounted_loss_is_zero(model, name):
    """With maturities before, at and after the horizon, both valued exactly and simulated."""
    stock = {"type": "stock", "asset": "A", "quantity": 1}
    for days, valuation in [(30, "auto"), (60, "auto"), (120, "auto"), (120, "simulation")]:
        request = {
            "market": market(model),
            "portfolio": [stock if name == "stock" else held(name, days)],
            "horizon": 60 / 365,
            "measures": [{"type": "mean", "tolerance": 0.03 if model == "gbm" else 0.1}],
            "discount_loss": True,
            "valuation": valuation,
            # Anchoring would make a fitted mean zero by construction.
            "method": {"type": "nested", "controls": False},
            "seed": days,
        }
        (mean,) = estimate(request).measures
        assert mean.converged
        assert_holds(mean, 0.0)


@pytest.mark.parametrize("model", ["gbm", "heston"])
@every_instrument
def test_fitted_and_nested_risk_agree(model, name):
    """The two share no inner sampling, and use the horizon's state in different ways."""
    request = {
        "market": market(model),
        "portfolio": [held(name, 60, quantity=-1)],
        "horizon": 25 / 365,
        "measures": [{"type": "es", "level": 0.9}],
        "accuracy": {"relative": 0.04},
        "valuation": "simulation",
        "seed": 1,
    }
    fitted, nested = (
        estimate({**request, "method": {"type": m}}).measures[0] for m in ("regression", "nested")
    )
    assert_holds(nested, fitted.estimate, (fitted.upper - fitted.lower) / 4)


def test_an_option_far_out_of_the_money_is_priced_or_bounded():
    far, hopeless = prices(
        "gbm", held("call", strike=260), held("call", strike=5000), relative=0.02
    )
    underlying = market("gbm")["assets"][0]
    assert_holds(far, quantlib.price(held("call", strike=260), underlying, RATE))
    assert far.converged
    assert hopeless.lower == 0 < hopeless.upper < 1e-3
