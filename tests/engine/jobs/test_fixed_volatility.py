"""The warning that implied volatility stands still, and the shocks that move it."""

import math
import re

import pytest

from engine import InvalidRequest, estimate
from tests.ordinary_inputs import FELLER_BROKEN, PUT, STOCK, asset, black_scholes, request

SHORT = {**PUT, "quantity": -1000}
RISK = {"volatility": 1, "correlation": -0.7}


def put(spot=100, volatility=0.2):
    return 1000 * black_scholes(-1, spot, 95, 0.25, volatility=volatility)


def warning(*book, **changes):
    found = estimate(request(*book, **changes)).warnings
    return next((each for each in found if each.code == "volatility_held_fixed"), None)


def stated(found):
    pairs = re.findall(r"the book (loses|gains) ([\d,.]*\d)", found.detail)
    return [float(size.replace(",", "")) * (1 if verb == "loses" else -1) for verb, size in pairs]


def test_it_states_the_loss_from_a_tenth_each_way_on_the_fixed_assets_alone():
    book = SHORT, {**SHORT, "asset": "B"}
    found = warning(*book, assets=[asset(), asset("B", volatility_risk=RISK)])
    assert stated(found) == pytest.approx(
        [put(100, 0.22) - put(), put(100, 0.18) - put()], rel=1e-3
    )
    assert ("'A'" in found.detail, "'B'" in found.detail) == (True, False)


def test_it_states_the_loss_of_a_position_with_no_closed_form():
    found = warning({**SHORT, "type": "asian", "fixings": 1})
    assert stated(found) == pytest.approx(
        [put(100, 0.22) - put(), put(100, 0.18) - put()], rel=0.02
    )


@pytest.mark.parametrize(
    ("position", "changes", "given"),
    [
        (STOCK, {}, False),
        ({**PUT, "maturity": 0.01}, {}, False),
        (PUT, {"assets": [asset(volatility_risk=RISK)]}, False),
        (PUT, {"assets": [asset(volatility_risk={"volatility": 0})]}, True),
        (PUT, {"assets": [{**asset(), "model": FELLER_BROKEN}]}, False),
        (
            PUT,
            {"scenarios": {"returns": {"A": [0]}}, "assets": [asset(volatility_risk=RISK)]},
            True,
        ),
        (PUT, {"scenarios": {"returns": {"A": [0]}, "volatility_shifts": {"A": [0]}}}, True),
        (PUT, {"scenarios": {"returns": {"A": [0]}, "volatility_returns": {"A": [0.1]}}}, False),
    ],
)
def test_it_is_given_just_when_a_live_option_s_volatility_stands_still(position, changes, given):
    assert (warning(position, **changes) is not None) == given


def test_stresses_take_log_returns_volatility_returns_and_every_asset():
    stresses = [
        {"name": "logs", "log_returns": {"A": -0.1}},
        {"name": "all", "returns": {"*": -0.1}, "volatility_returns": {"*": 0.5}},
        {"name": "but B", "log_returns": {"B": 0}, "returns": {"*": -0.1}},
        {"name": "both", "volatility_returns": {"A": 0.5}, "volatility_shifts": {"*": -0.25}},
    ]
    book = SHORT, {**STOCK, "asset": "B", "quantity": 10}
    found = estimate(request(*book, assets=[asset(), asset("B")], stress=stresses)).stress
    after = put(100 * math.exp(-0.1)), put(90, 0.3) + 100, put(90), put(100, 0.05)
    assert [each.estimate for each in found] == pytest.approx([value - put() for value in after])


def test_log_returns_are_not_taken_for_simple_ones():
    shares = {**STOCK, "quantity": 100}
    result = estimate(request(shares, scenarios={"log_returns": {"A": [-0.1]}}))
    assert result.measures[0].estimate == pytest.approx(951.63, abs=0.005)
    with pytest.raises(InvalidRequest, match="/scenarios/log_returns/A: is also in returns"):
        estimate(request(shares, scenarios={"log_returns": {"A": [0]}, "returns": {"A": [0]}}))


def test_a_split_among_the_caller_s_returns_is_named_by_its_row():
    result = estimate(request(STOCK, scenarios={"returns": {"A": [0.01, -0.9, -0.02, 0.005]}}))
    assert "'A' moves by -90% in row 1" in result.warnings[0].detail
