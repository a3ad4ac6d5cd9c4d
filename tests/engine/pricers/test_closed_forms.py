"""Closed forms against QuantLib."""

from itertools import product

import pytest
import QuantLib as ql

from benchmarks import quantlib
from engine import price
from tests.ordinary_inputs import FELLER_BROKEN, asset

SIDES = ("call", "put")
MARKETS = [(0.05, 0.02, 0.25), (-0.01, 0.04, 0.6), (0.03, 0.03, 0.05), (0.0, 0.0, 1.5)]
HESTONS = [
    {"type": "heston", "v0": 0.09, "kappa": 3, "theta": 0.09, "xi": 0.5, "rho": -0.3},
    {"type": "heston", "v0": 0.01, "kappa": 6, "theta": 0.2, "xi": 2.0, "rho": 0.5},
    {"type": "heston", "v0": 0.04, "kappa": 1, "theta": 0.06, "xi": 0.02, "rho": 0.0},
    FELLER_BROKEN,
]


def option(kind, side, strike, days, /, **more):
    terms = {"option": side, "strike": strike, "maturity": days / 365, "quantity": 1}
    return {"type": kind, "asset": "A", **terms, **more}


def prices(portfolio, underlying, rate):
    result = price({"market": {"rate": rate, "assets": [underlying]}, "portfolio": portfolio})
    assert {position.valuation for position in result.positions} == {"closed_form"}
    return [position.estimate for position in result.positions]


def assert_agrees(portfolio, underlying, rate):
    expected = [quantlib.price(terms, underlying, rate) for terms in portfolio]
    assert prices(portfolio, underlying, rate) == pytest.approx(expected, abs=1e-8, rel=0)


@pytest.mark.parametrize(("rate", "dividend", "volatility"), MARKETS)
class TestGbm:
    def test_europeans_and_digitals(self, rate, dividend, volatility):
        terms = list(product(SIDES, (40, 95, 100, 130), (1, 91, 3650)))
        portfolio = [option("european", *each) for each in terms]
        portfolio += [option("european", *each, volatility=0.4) for each in terms]
        portfolio += [option("digital", *each, payout=7) for each in terms]
        assert_agrees(portfolio, asset(volatility=volatility, dividend_yield=dividend), rate)

    def test_all_eight_barriers_on_both_sides_of_the_strike(self, rate, dividend, volatility):
        kinds = {"down_out": 90, "down_in": 90, "up_out": 110, "up_in": 110}
        portfolio = [
            option("barrier", side, strike, days, kind=kind, barrier=level)
            for side, strike, days, (kind, level) in product(
                SIDES, (80, 100, 120), (7, 730), kinds.items()
            )
        ]
        assert_agrees(portfolio, asset(volatility=volatility, dividend_yield=dividend), rate)

    def test_geometric_asians(self, rate, dividend, volatility):
        portfolio = [
            option("asian", side, strike, 360, average="geometric", fixings=12, past_fixings=past)
            for side, strike, past in product(SIDES, (90, 105), ([], [95, 103, 99]))
        ]
        assert_agrees(portfolio, asset(volatility=volatility, dividend_yield=dividend), rate)


@pytest.mark.parametrize("model", HESTONS)
def test_heston_europeans(model):
    portfolio = [
        option("european", *each) for each in product(SIDES, (70, 100, 125), (7, 365, 3650))
    ]
    assert_agrees(portfolio, {**asset(dividend_yield=0.01), "model": model}, 0.04)


@pytest.mark.parametrize("model", HESTONS)
def test_a_heston_digital_is_the_slope_of_quantlibs_put(model):
    underlying = {**asset(), "model": model}
    below, above = (
        quantlib.price(option("european", "put", 97 + step, 200), underlying, 0.04)
        for step in (-0.005, 0.005)
    )
    (found,) = prices([option("digital", "put", 97, 200)], underlying, 0.04)
    assert found == pytest.approx((above - below) / 0.01, abs=1e-6)


def test_a_barrier_monitored_from_a_later_date():
    terms = option("barrier", "call", 100, 365, kind="down_out", barrier=95, monitoring_start=0.2)
    exercise = ql.EuropeanExercise(quantlib.date(1))
    # With the strike above the barrier, a path that starts under it must cross it to pay.
    partial = ql.PartialTimeBarrierOption(
        ql.Barrier.DownOut,
        ql.PartialBarrier.EndB1,
        95,
        0,
        quantlib.date(0.2),
        quantlib.payoff(terms),
        exercise,
    )
    partial.setPricingEngine(
        ql.AnalyticPartialTimeBarrierOptionEngine(quantlib.process(asset(), 0.04))
    )
    # QuantLib's bivariate normal there is good to about six decimals.
    assert prices([terms], asset(), 0.04) == pytest.approx([partial.NPV()], abs=1e-4)
