import math

import numpy as np
import pytest

from benchmarks.exercise_cases import quantlib_price
from tests.engine.exercise_support import american, asset, bermudan, priced


def tree(spot, strike, rate, dividend_yield, volatility, years, steps=4000):
    """An American put on a binomial tree."""
    up = math.exp(volatility * math.sqrt(years / steps))
    chance = (math.exp((rate - dividend_yield) * years / steps) - 1 / up) / (up - 1 / up)
    values = np.zeros(steps + 2)
    for step in range(steps, -1, -1):
        held = math.exp(-rate * years / steps) * (chance * values[1:] + (1 - chance) * values[:-1])
        values = np.maximum(held, strike - spot * up ** np.arange(-step, step + 1, 2))
    return values[0]


@pytest.mark.parametrize("option", ["call", "put"])
@pytest.mark.parametrize(
    ("rate", "dividend_yield"),
    [(0.05, 0), (0.04, 0.04), (0.02, 0.2), (0, 0.03), (-0.01, -0.03), (-0.03, -0.01), (-0.01, 0)],
)
def test_americans_agree_with_quantlib(option, rate, dividend_yield):
    for volatility, strike, days in [
        (0.1, 112, 1095),
        (0.3, 100, 2),
        (0.3, 80, 365),
        (1.5, 120, 90),
    ]:
        terms, underlying = american(option, strike, days / 365), asset(volatility, dividend_yield)
        truth = quantlib_price(terms, underlying, rate)
        assert priced(terms, underlying, rate=rate).estimate == pytest.approx(truth, abs=1e-2)


def test_the_grid_s_bounds_hold_the_price():
    for strike in (60, 90, 100, 120, 131, 160):
        ours, truth = (
            priced(american(strike=strike), asset()),
            quantlib_price(american(strike=strike), asset(), 0.05),
        )
        assert ours.lower - 1e-6 <= truth <= ours.upper + 1e-6
        assert ours.upper - ours.lower < 0.02


@pytest.mark.parametrize("spot", [20, 35, 60, 85])
def test_an_exercise_region_with_two_ends_agrees_with_a_tree(spot):
    ours = priced(american(maturity=5), asset(0.1, -0.03, spot), rate=-0.01)
    assert ours.estimate == pytest.approx(tree(spot, 100, -0.01, -0.03, 0.1, 5), abs=1e-4 * spot)


@pytest.mark.parametrize(
    "terms", [{"strike": 115}, {"option": "call", "strike": 85, "volatility": 0.4}]
)
def test_bermudans_agree_with_quantlib(terms):
    position, underlying = bermudan(**terms), asset(0.25, 0.04)
    truth = quantlib_price(position, underlying, 0.05)
    assert priced(position, underlying).estimate == pytest.approx(truth, abs=3e-3)


def test_a_bermudan_on_very_many_dates_is_an_american():
    many = priced(bermudan(5000), asset()).estimate
    assert many == pytest.approx(quantlib_price(american(), asset(), 0.05), abs=2e-3)
