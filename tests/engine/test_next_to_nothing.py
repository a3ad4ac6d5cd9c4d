"""Books whose losses are nothing, or nearly: every method must give finite figures."""

import math

import pytest
from scipy.stats import norm

from engine import estimate, what_if
from tests.engine.support import METHODS, assert_holds
from tests.ordinary_inputs import CALL, ES, PUT, STOCK, VAR, asset

MOVING = asset(volatility=0.15, volatility_risk={"volatility": 0.5})
WORTHLESS = PUT | {"maturity": 0.008, "quantity": -100}
NOTHING = 1e-4
HOUR = 1 / (365 * 24)
WAYS = [("auto", "auto"), *(("simulation", method) for method in METHODS)]


def request(book, valuation="auto", method="auto", assets=(MOVING,), tolerance=NOTHING):
    measures = [measure | {"tolerance": tolerance} for measure in (VAR, ES)]
    found = {"market": {"rate": 0.03, "assets": list(assets)}, "portfolio": book, "horizon": "1d"}
    return found | {
        "measures": measures,
        "valuation": valuation,
        "method": {"type": method},
        "seed": 1,
    }


@pytest.mark.parametrize("strike", range(60, 80))
def test_a_worthless_option_has_no_risk_whatever_its_strike(strike):
    for found in estimate(request([WORTHLESS | {"strike": strike}])).measures:
        assert_holds(found, 0.0, 1e-9, within=NOTHING)


@pytest.mark.parametrize(("valuation", "method"), WAYS)
@pytest.mark.parametrize("kind", ["european", "digital"])
def test_nor_under_any_method(kind, valuation, method):
    book = [WORTHLESS | {"type": kind, "strike": 70}]
    for found in estimate(request(book, valuation, method)).measures:
        assert_holds(found, 0.0, 1e-9, within=NOTHING)


def test_nor_has_an_american():
    for found in estimate(request([WORTHLESS | {"type": "american", "strike": 70}])).measures:
        assert_holds(found, 0.0, 1e-9, within=NOTHING)


def test_nor_does_a_trade_in_one():
    put = WORTHLESS | {"strike": 70}
    for found in what_if(request([put]), add=[put | {"strike": 68}]).measures:
        assert_holds(found.after, 0.0, 1e-9, within=NOTHING)


@pytest.mark.parametrize(("valuation", "method"), WAYS)
def test_a_riskless_pair_that_its_terms_do_not_show(valuation, method):
    """A forward delivers the share before the horizon, so the loss is the interest on the pair."""
    forward = {"type": "forward", "asset": "A", "strike": 100, "maturity": HOUR}
    book = [STOCK, forward | {"quantity": -1, "settlement": "physical"}]
    interest = 100 * math.exp(-0.03 * HOUR) * math.expm1(0.03 / 252)
    for found in estimate(request(book, valuation, method)).measures:
        assert_holds(found, -interest, within=NOTHING)


@pytest.mark.parametrize(("valuation", "method"), WAYS)
@pytest.mark.parametrize("kind", ["european", "american"])
def test_an_option_in_its_last_hour(kind, valuation, method):
    """At VaR a short call pays what the hour's rise is, less its premium."""
    book = [CALL | {"type": kind, "settlement": "cash", "maturity": HOUR, "quantity": -1}]
    found = estimate(request(book, valuation, method, tolerance=2e-3)).measures[0]
    deviation = 0.15 * math.sqrt(HOUR)
    assert_holds(found, 100 * deviation * (norm.ppf(VAR["level"]) - norm.pdf(0)), 1e-4)
