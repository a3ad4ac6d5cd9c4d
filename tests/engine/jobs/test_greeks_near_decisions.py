"""Greeks in the last days before an exercise decision, an ex-dividend date or expiry."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

from benchmarks.desk import black
from engine import price
from tests.engine.exercise_support import american, asset, bermudan
from tests.engine.support import assert_holds

RATE, VOLATILITY, STRIKE, DAY = 0.04, 0.25, 100.0, 0.00274
HESTON = {"type": "heston", "v0": 0.0961, "kappa": 2, "theta": 0.15, "xi": 0.4, "rho": -0.6}


def greeks(position, underlying, **market):
    market = {"rate": RATE, "assets": [underlying], **market}
    found = price({"market": market, "portfolio": [position], "greeks": True}).greeks
    return {greek.name: greek for greek in found}


def call_before_a_dividend(spot, maturity, amount):
    paying = asset(spot=spot) | {"dividends": [{"time": DAY, "amount": amount}]}
    return american("call", maturity=maturity), paying


def put_before_a_decision(spot, wait):
    return bermudan([wait, 1.0]), asset(spot=spot)


@pytest.mark.parametrize(
    ("terms", "name", "truth", "last_digit"),
    [
        (call_before_a_dividend(110, 0.08, 1), "theta", -0.01907, 1e-5),
        (call_before_a_dividend(133.75, 1, 6), "vega", 0.0081, 1e-4),
        (put_before_a_decision(81.5, DAY), "theta", -0.00863, 1e-5),
        (put_before_a_decision(82.5, 0.0005), "theta", -0.03465, 1e-5),
        (put_before_a_decision(82.5, 0.0005), "gamma", 0.0780, 1e-4),
        (put_before_a_decision(82.5, 0.0005), "vega", 0.0166, 1e-4),
        (put_before_a_decision(83.5, 0.0005), "delta", -0.763, 1e-3),
    ],
)
def test_figures_that_quadrature_gives(terms, name, truth, last_digit):
    assert_holds(greeks(*terms)[name], truth, last_digit / 8, within=0.05 * abs(truth))


def put_with_one_decision(spot, volatility, wait, life):
    """Integrate the better of exercise and a European, on each side of where they are equal."""

    def kept(level):
        rest = life - wait
        forward = level * math.exp(RATE * rest)
        return math.exp(-RATE * rest) * black(forward, STRIKE, volatility * math.sqrt(rest), -1)

    deviation = volatility * math.sqrt(wait)
    centre = spot * math.exp(RATE * wait - deviation**2 / 2)

    def weighted(normal):
        level = centre * math.exp(deviation * normal)
        return max(STRIKE - level, kept(level)) * math.exp(-(normal**2) / 2)

    boundary = brentq(lambda level: STRIKE - level - kept(level), 1, STRIKE, xtol=1e-13)
    kink = np.clip(math.log(boundary / centre) / deviation, -9, 9)
    halves = (quad(weighted, *ends, epsabs=1e-13)[0] for ends in ((-10, kink), (kink, 10)))
    return math.exp(-RATE * wait) * sum(halves) / math.sqrt(2 * math.pi)


LARGEST = {"delta": 1.0, "gamma": 0.1, "vega": 0.3, "theta": 0.04}
"""About the largest size of each Greek among these spots and waits."""


@pytest.mark.parametrize("wait", [0.0005, DAY, 7 * DAY])
@pytest.mark.parametrize("spot", [80.0, 81.7, 82.4, 83.1, 85.0])
def test_every_greek_across_the_boundary(spot, wait):
    def value(move=0.0, shift=0.0, age=0.0):
        return put_with_one_decision(spot + move, VOLATILITY + shift, wait - age, 1 - age)

    move, shift, age = 5e-3, 1e-5, wait / 1000
    truths = {
        "delta": (value(move) - value(-move)) / (2 * move),
        "gamma": (value(move) - 2 * value() + value(-move)) / move**2,
        "vega": (value(shift=shift) - value(shift=-shift)) / (200 * shift),
        "theta": (value(age=age) - value(age=-age)) / (2 * 365 * age),
    }
    found = greeks(*put_before_a_decision(spot, wait))
    for name, truth in truths.items():
        assert_holds(found[name], truth, 1e-6, within=0.03 * LARGEST[name])


@pytest.mark.parametrize(
    ("now", "truth"),
    [
        ("2026-12-18T15:45", -2.0263),
        ("2026-12-18T09:30", -0.3948),
        ("2026-12-17", -0.2039),
        ("2026-12-11", -0.0751),
    ],
)
def test_an_american_s_theta_in_its_last_week(now, truth):
    """The truths are central differences of QuantLib's `QdFpAmericanEngine`."""
    put = american(strike=64, maturity="2026-12-18")
    theta = greeks(put, asset(0.31, spot=64), valuation_date=now)["theta"]
    assert_holds(theta, truth, 1.25e-5, within=0.01 * abs(truth))


@pytest.mark.parametrize("kind", ["european", "american"])
def test_theta_on_expiry_day_under_heston(kind):
    """In 15 minutes the variance hardly moves, so the theta is that at today's volatility."""
    put = american(strike=64, maturity="2026-12-18", type=kind)
    theta = greeks(put, asset(HESTON, spot=64), valuation_date="2026-12-18T15:45")["theta"]
    assert_holds(theta, -2.0263, 1e-4, within=0.02)


@pytest.mark.parametrize(
    ("spot", "volatility", "amount", "maturity", "rate", "truth"),
    [
        (99.803, 0.1645, 2.8915, 7.25 / 365, 0.042, -0.24057),
        (100.025, 0.5678, 0.3518, 12.5 / 8760, 0.0475, -0.95775),
    ],
)
def test_theta_at_the_money_six_hours_before_a_dividend(
    spot, volatility, amount, maturity, rate, truth
):
    """The truths are the European's plus a quadrature of what exercise before the drop gains."""
    paying = asset(volatility, spot=spot) | {"dividends": [{"time": 6 / 8760, "amount": amount}]}
    theta = greeks(american("call", maturity=maturity), paying, rate=rate)["theta"]
    assert_holds(theta, truth, 2e-5, within=0.03 * abs(truth))
