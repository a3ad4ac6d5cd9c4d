"""When a price drops, and when a holder decides, among trading days and their hours."""

import pytest

from engine import RiskRequest, estimate, price
from engine.market.clock import Clock
from tests.engine.exercise_support import american, asset
from tests.engine.support import assert_holds
from tests.ordinary_inputs import ES, VAR


def paying(day, amount, **terms):
    return asset(**terms) | {"dividends": [{"time": day, "amount": amount}]}


@pytest.mark.parametrize("now", ["2026-12-17", "2026-12-17T09:00", "2026-12-17T12:00"])
@pytest.mark.parametrize(
    ("hours", "opens"),
    [
        ({}, "09:30"),
        ({"calendar": "XNYS"}, "09:30"),
        ({"calendar": "XLON"}, "08:00"),
        ({"calendar": "CMES"}, "00:01"),
        ({"close": "17:30"}, "07:00"),
    ],
)
def test_a_forward_to_the_open_of_an_ex_date_misses_the_dividend(now, hours, opens):
    market = {"valuation_date": now, "rate": 0, "assets": [paying("2026-12-18", 2)], **hours}
    forward = {"type": "forward", "asset": "A", "strike": 100, "quantity": 1}
    maturities = ["2026-12-17T23:00", f"2026-12-18T{opens}"]
    book = [forward | {"maturity": maturity} for maturity in maturities]
    found = price({"market": market, "portfolio": book}).positions
    assert [each.estimate for each in found] == pytest.approx([0, -2], abs=1e-12)


def test_a_call_s_holder_decides_before_the_open_of_an_ex_date():
    """The truth is by quadrature over that one decision, after which the call is a European."""
    underlying = paying("2026-12-18", 1, spot=107)
    market = {"valuation_date": "2026-12-17", "rate": 0.04, "assets": [underlying]}
    (found,) = price(
        {"market": market, "portfolio": [american("call", 100, "2027-01-15")]}
    ).positions
    assert_holds(found, 7.1335, 1e-5, within=2e-3)


def test_a_holder_decides_on_trading_days():
    """The truths are from a separate grid and 4 million paths, with a look at Monday's close.

    With that look on Sunday they are 54.5 and 197. They leave out the interest that exercise
    during Monday earns on the strike, which is for 0.589 of a day on average.
    """
    market = {"valuation_date": "2026-12-18", "calendar": "XNYS", "rate": 0.05}
    put = american("put", 113, "2027-03-19", settlement="cash", quantity=1000)
    book = [put, {"type": "stock", "asset": "A", "quantity": 1000}]
    request = {"market": market | {"assets": [asset(0.2)]}, "portfolio": book, "horizon": "2d"}
    var, es = estimate(request | {"measures": [VAR, ES], "seed": 1}).measures
    interest = 113_000 * 0.05 * 0.589 / 365
    assert_holds(var, 1417 - interest, 3)
    assert_holds(es, 1391 - interest, 3)


@pytest.mark.parametrize(
    ("terms", "horizon", "days"),
    [
        ({"calendar": "XNYS"}, "3d", [0, 3, 4, 5]),
        ({"calendar": "XNYS"}, "2026-12-28", [0, 3, 4, 5, 6 - 3 / 24, 10]),
        ({"calendar": "XNYS", "valuation_date": "2026-12-18T11:30"}, "2d", [0, 3, 4]),
        ({}, "2026-12-22", [0, 3, 4]),
        ({}, "2d", [0, 365 / 252, 2 * 365 / 252]),
    ],
)
def test_the_looks_skip_weekends_and_holidays(terms, horizon, days):
    market = {"valuation_date": "2026-12-18", "rate": 0.05, "assets": [asset()], **terms}
    request = RiskRequest(market=market, portfolio=[american()], horizon=horizon, measures=[VAR])
    times = Clock(request.market).horizon(request.horizon).daily_times()
    assert [365 * time for time in times] == pytest.approx(days)
