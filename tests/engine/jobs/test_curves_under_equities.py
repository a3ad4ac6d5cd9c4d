"""A rate model's curve under positions that are not on rates, and on a calendar."""

import math

import pytest
from scipy.stats import norm

from engine import estimate
from tests.engine.support import METHODS, assert_holds
from tests.ordinary_inputs import HORIZON, VAR, asset

RATE, RATE_VOLATILITY, FACE = 0.03, 0.01, 1e6
MEAN = {"type": "mean", "tolerance": 1.0}


def risk(book, mean_reversion=0.1, market=None, **fields):
    model = {"type": "hull_white", "mean_reversion": mean_reversion, "volatility": RATE_VOLATILITY}
    market = {"rate": RATE, "rate_model": model, "assets": [asset()], **(market or {})}
    request = {"market": market, "portfolio": book, "horizon": "10d", "measures": [VAR]}
    return estimate(request | {"discount_loss": True, "seed": 1} | fields).measures[0]


def synthetic_zero(maturity):
    forward = {"type": "forward", "asset": "A", "strike": 100, "maturity": maturity}
    shares = FACE / 100
    return [{"type": "stock", "asset": "A", "quantity": shares}, forward | {"quantity": -shares}]


def zero_var(maturity, mean_reversion):
    """A zero-coupon bond's discounted price at the horizon is lognormal, with today's as mean."""
    duration = -math.expm1(-mean_reversion * (maturity - HORIZON)) / mean_reversion
    variance = -math.expm1(-2 * mean_reversion * HORIZON) / (2 * mean_reversion)
    deviation = duration * RATE_VOLATILITY * math.sqrt(variance)
    fall = -math.expm1(-deviation * (norm.ppf(VAR["level"]) + deviation / 2))
    return FACE * math.exp(-RATE * maturity) * fall


@pytest.mark.parametrize(("maturity", "mean_reversion"), [(12.5, 0.1), (2.5, 0.03), (25, 0.03)])
def test_a_share_less_a_forward_has_a_zero_coupon_bond_s_var(maturity, mean_reversion):
    found = risk(synthetic_zero(maturity), mean_reversion, accuracy={"relative": 2e-4})
    assert_holds(found, zero_var(maturity, mean_reversion))


def test_that_pair_less_the_bond_is_riskless():
    bond = {"type": "bond", "coupon": 0, "maturity": 12.5, "quantity": -FACE}
    found = risk([*synthetic_zero(12.5), bond], measures=[VAR | {"tolerance": 1e-4}])
    assert_holds(found, 0.0, within=1e-4)


def test_a_stress_s_tenors_do_not_move_var():
    stress = {"name": "none", "rate_shifts": {"USD": [0, 0]}, "rate_times": [1, 12.46]}
    assert risk(synthetic_zero(12.5), stress=[stress]) == risk(synthetic_zero(12.5))


LONG_PUT = {"asset": "A", "option": "put", "maturity": 20, "quantity": 1}
SIMULATED = {
    "convexity is 3% of VaR": (
        0.2,
        LONG_PUT | {"type": "asian", "average": "geometric", "fixings": [19, 20], "strike": 4000},
    ),
    "rates alone bring it to its strike": (0.001, LONG_PUT | {"type": "european", "strike": 400}),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("volatility", "put"), SIMULATED.values(), ids=SIMULATED)
def test_a_simulated_position_has_its_closed_form_s_var(method, volatility, put):
    fields = {"market": {"assets": [asset(volatility=volatility)]}, "horizon": 2}
    exact = risk([put], 0.01, accuracy={"relative": 1e-3}, **fields)
    fields |= {"valuation": "simulation", "method": {"type": method}}
    found = risk([put], 0.01, accuracy={"relative": 0.005}, **fields)
    assert_holds(found, exact.estimate, exact.standard_error)


OVER_A_WEEKEND = {"valuation_date": "2026-12-11", "calendar": "XNYS"}


def test_a_bond_s_discounted_mean_loss_over_a_weekend_is_zero():
    bond = {"type": "bond", "coupon": 0, "maturity": 20, "quantity": FACE}
    assert_holds(risk([bond], 0.01, OVER_A_WEEKEND, horizon="1d", measures=[MEAN]), 0.0)


def test_so_is_that_of_a_bermudan_swaption_that_is_sure_to_be_exercised():
    swaption = {"type": "swaption", "side": "receiver", "fixed_rate": 0.15, "quantity": FACE}
    swaption |= {"start": 1, "maturity": 21, "exercises": [1, 2]}
    assert_holds(risk([swaption], 0.01, OVER_A_WEEKEND, horizon="1d", measures=[MEAN]), 0.0)
