import math

import pytest
from scipy.stats import norm

from engine import InvalidRequest, estimate
from tests.engine.market_support import EUR
from tests.engine.support import METHODS, assert_holds
from tests.ordinary_inputs import HORIZON, VAR

RATE, MATURITY, AMOUNT = 0.04, 2 / 252, 1e6
MARKET = {"rate": RATE, "currencies": [EUR]}
FORWARD = {"type": "forward", "asset": "EUR", "strike": 1.1, "maturity": MATURITY}


def var(*book, **fields):
    request = {"market": MARKET, "portfolio": list(book), "horizon": "10d", "measures": [VAR]}
    return estimate(request | {"discount_loss": True, "seed": 1} | fields).measures[0]


def var_of_euros(years):
    """That of the euros which the forward delivers, if they are at risk for so long."""
    deviation = EUR["volatility"] * math.sqrt(years)
    fall = -math.expm1(-deviation * (norm.ppf(VAR["level"]) + deviation / 2))
    return AMOUNT * EUR["spot"] * math.exp(-EUR["rate"] * MATURITY) * fall


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("settlement", "years"), [(None, MATURITY), ("cash", MATURITY), ("physical", HORIZON)]
)
def test_a_deliverable_forward_stays_at_risk_to_the_horizon(method, settlement, years):
    forward = FORWARD | {"settlement": settlement, "quantity": AMOUNT}
    found = var(forward, valuation="simulation", method={"type": method})
    assert_holds(found, var_of_euros(years))


def test_in_own_scenarios_it_is_the_euros_that_it_delivers():
    forward = FORWARD | {"settlement": "physical", "quantity": AMOUNT}
    found = var(forward, scenarios={"returns": {"EUR": [-0.05]}})
    euros = AMOUNT * EUR["spot"] * math.exp(-EUR["rate"] * MATURITY)
    growth = 0.95 * math.exp((EUR["rate"] - RATE) * HORIZON)
    assert found.estimate == pytest.approx(euros * (1 - growth))


def test_a_quanto_forward_cannot_deliver():
    quanto = FORWARD | {"settlement": "physical", "quanto": {"currency": "EUR"}, "quantity": 1}
    with pytest.raises(InvalidRequest, match="settlement: must be cash: a quanto"):
        var(quanto)
