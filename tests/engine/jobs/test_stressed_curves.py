"""A stress that shifts a curve, under pricers that are solved for the curve."""

import pytest

from benchmarks.desk import listed_options
from engine import estimate, price
from tests.engine.exercise_support import HESTON, american, asset
from tests.engine.support import assert_holds

CURVE = {"times": [0.25, 1, 5], "zero_rates": [0.05, 0.04, 0.045]}
TWIST = [0.015, -0.005, 0.0]
KNOCK_OUT = american(type="barrier", kind="down_out", barrier=80)


def stressed_and_repriced(market, book):
    """Return a risk job with a twist and a fall in prices, and the loss that new prices give."""
    stress = {"name": "twist", "returns": {"*": -0.05}, "rate_shifts": {"USD": TWIST}}
    request = {"market": market, "portfolio": book, "horizon": "1d", "seed": 1}
    request |= {"measures": [{"type": "var", "level": 0.99}], "accuracy": {"relative": 0.05}}
    result = estimate(request | {"stress": [stress | {"rate_times": CURVE["times"]}]})
    rates = [rate + shift for rate, shift in zip(CURVE["zero_rates"], TWIST, strict=True)]
    assets = [each | {"spot": 0.95 * each["spot"]} for each in market["assets"]]
    shocked = market | {"rate": CURVE | {"zero_rates": rates}, "assets": assets}
    before, after = (price({"market": each, "portfolio": book}) for each in (market, shocked))
    return result, before.portfolio_value - after.portfolio_value


@pytest.mark.parametrize("terms", [american(), KNOCK_OUT], ids=["american", "barrier"])
def test_a_heston_option_keeps_its_grid(terms):
    result, loss = stressed_and_repriced({"rate": CURVE, "assets": [asset(HESTON)]}, [terms])
    assert result.method.type == "full_revaluation"
    assert_holds(result.stress[0], loss, within=0.05 * abs(loss))


def test_a_chain_of_americans_loses_what_its_options_do_one_by_one():
    request = listed_options(240, 2, kind="american")
    book = [terms | {"quantity": 1, "option": "put"} for terms in request["portfolio"]]
    result, loss = stressed_and_repriced(request["market"] | {"rate": CURVE}, book)
    assert_holds(result.stress[0], loss, within=2e-3 * abs(loss))


def test_a_barrier_s_dv01s_on_a_flat_curve_add_up_to_its_rho():
    """Each bump bends the curve, so the barrier's formula cannot give them."""

    def greeks(rate):
        market = {"rate": rate, "assets": [asset()]}
        return price({"market": market, "portfolio": [KNOCK_OUT], "greeks": True, "seed": 1}).greeks

    (rho,) = (greek for greek in greeks(0.04) if greek.name == "rho")
    dv01s = [
        g for g in greeks({"times": [0.25, 2], "zero_rates": [0.04, 0.04]}) if g.name == "dv01"
    ]
    lower, upper = (100 * sum(getattr(g, end) for g in dv01s) for end in ("lower", "upper"))
    assert len(dv01s) == 2
    assert lower < rho.estimate < upper < lower + abs(rho.estimate)


ON_A_FUTURE = {
    "european": american(type="european"),
    "digital": american(type="digital"),
    "knock-out": KNOCK_OUT,
    "knock-in": KNOCK_OUT | {"kind": "down_in", "rebate": 1},
    "later barrier": KNOCK_OUT | {"monitoring_start": 0.5},
    "geometric": american(type="asian", average="geometric", fixings=4),
}


@pytest.mark.parametrize("model", [0.25, HESTON], ids=["gbm", "heston"])
@pytest.mark.parametrize("name", ON_A_FUTURE)
def test_on_a_futures_price_rates_only_discount(name, model):
    """Each pays in a year, so its rho is a hundredth of its value."""
    market = {"rate": 0.04, "assets": [asset(model) | {"futures": True}]}
    request = {"market": market, "portfolio": [ON_A_FUTURE[name]], "seed": 1}
    found = price(request | {"greeks": True, "accuracy": {"relative": 0.03}})
    (rho,) = (greek for greek in found.greeks if greek.name == "rho")
    error = (found.portfolio_value_upper - found.portfolio_value_lower) / 400
    assert_holds(rho, -found.portfolio_value / 100, error, within=0.25 * abs(rho.estimate))
