"""The interest on a simulated rebate is an integral over time, whose error is in the bounds."""

import math

from scipy.integrate import quad

from engine import price
from tests.engine.support import assert_holds

RATE, VOLATILITY, YEARS, BARRIER = 0.1, 0.02, 20, 300


def touch_density(time):
    distance, drift = math.log(BARRIER / 100), RATE - VOLATILITY**2 / 2
    deviation = VOLATILITY * math.sqrt(time)
    bell = math.exp(-(((distance - drift * time) / deviation) ** 2) / 2) / math.sqrt(2 * math.pi)
    return distance / (deviation * time) * bell


def test_a_touch_whose_time_is_all_but_certain():
    """That is the hardest case for a fixed rule. The option itself can never pay."""
    market = {"rate": RATE, "assets": [{"id": "A", "spot": 100}]}
    market["assets"][0]["model"] = {"type": "gbm", "volatility": VOLATILITY}
    terms = {"type": "barrier", "asset": "A", "option": "call", "kind": "up_out", "quantity": 1}
    terms |= {"strike": 400, "barrier": BARRIER, "maturity": YEARS, "rebate": 1}
    request = {"market": market, "portfolio": [terms], "valuation": "simulation", "seed": 1}
    request |= {"accuracy": {"relative": 1e-3}, "budget": {"inner_samples": 200_000}}
    (found,) = price(request).positions
    truth = quad(lambda t: math.exp(-RATE * t) * touch_density(t), 1, YEARS, points=[11])[0]
    assert abs(found.estimate - truth) > 10 * found.standard_error
    assert_holds(found, truth, within=0.1)
