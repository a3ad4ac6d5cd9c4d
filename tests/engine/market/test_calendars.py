"""Exchanges' sessions, hours and zones, and the times to expiry that follow from them."""

import re
from datetime import date, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import exchange_calendars
import numpy as np
import pytest
import QuantLib as ql

from engine import InvalidRequest, estimate, price
from engine.market import sessions
from engine.market.calendars import CODES, Calendar
from tests.engine.rates_support import MODEL, PRODUCTS

ASSET = {"id": "A", "spot": 64, "model": {"type": "gbm", "volatility": 0.31}}
CALL = {"type": "european", "asset": "A", "option": "call", "strike": 64, "quantity": 1000}
STILL = {"scenarios": {"returns": {"A": [0]}}, "measures": [{"type": "var", "level": 0.99}]}


def request(now, maturity, calendar="XNYS", **market):
    market = {"rate": 0.04, "assets": [ASSET], "valuation_date": now, **market}
    return {
        "market": market | {"calendar": calendar},
        "portfolio": [CALL | {"maturity": maturity}],
    }


def days_of(year):
    return [date(year, 1, 1) + timedelta(days) for days in range(365)]


def test_new_york_s_hours():
    calendar = Calendar(" xnas ")
    assert calendar.zone == ZoneInfo("America/New_York")
    days = [date(2026, 12, number) for number in (23, 24, 25)]
    assert [calendar.open_time(day) for day in days] == [time(9, 30), time(9, 30), None]
    assert [calendar.close_time(day) for day in days] == [time(16), time(13), None]
    assert calendar.after(date(2026, 12, 24), 1) == date(2026, 12, 28)
    assert calendar.after(date(2026, 12, 28), -2) == date(2026, 12, 23)
    assert calendar.after(date(2025, 12, 31), 251) == date(2026, 12, 31)


@pytest.mark.parametrize(("code", "good_friday"), [("TARGET", False), ("WEEKDAYS", True)])
def test_a_calendar_of_days_alone(code, good_friday):
    calendar, day = Calendar(code), date(2026, 12, 23)
    assert (calendar.zone, calendar.open_time(day), calendar.close_time(day)) == (None, None, None)
    assert calendar.is_open(date(2027, 3, 26)) == good_friday
    assert not calendar.is_open(date(2027, 3, 27))


@pytest.mark.parametrize(
    ("code", "day", "is_open"),
    [
        *((code, "2026-12-31", False) for code in ("XETR", "XFRA", "XOSL", "XHEL", "XSWX")),
        ("XSWX", "2026-12-24", False),
        ("XWAR", "2027-03-26", False),
        ("XWBO", "2027-05-17", True),
        ("XHKG", "2027-02-08", False),
    ],
)
def test_an_exchange_s_holidays_are_not_its_country_s(code, day, is_open):
    assert Calendar(code).is_open(date.fromisoformat(day)) == is_open


@pytest.mark.parametrize(
    ("code", "truth", "years"),
    [
        ("XCBO", ql.UnitedStates(ql.UnitedStates.NYSE), (1999, 2027, 2188)),
        ("XTKS", ql.Japan(), (1902, 1996, 2027, 2041, 2188)),
    ],
)
def test_trading_days_are_quantlib_s_in_near_and_remote_years(code, truth, years):
    days, calendar = [day for year in years for day in days_of(year)], Calendar(code)
    expected = [truth.isBusinessDay(ql.Date.from_date(day)) for day in days]
    assert [calendar.is_open(day) for day in days] == expected


def test_the_codes_are_the_library_s_and_the_manual_s():
    names = exchange_calendars.get_calendar_names(include_aliases=False)
    own_sessions = {Calendar(code)._library_code for code in CODES if Calendar(code).has_hours}
    assert own_sessions <= set(names)
    manual = (Path(__file__).parents[3] / "docs" / "market.md").read_text(encoding="utf-8")
    assert set(CODES) <= set(re.findall(r"[A-Z]{4,}", manual))


def test_a_year_of_unknown_holidays_is_refused_only_for_counting_days():
    asked = request("2026-12-30", "2027-06-30", "XSHG")
    assert price(asked).positions[0].years == pytest.approx(182 / 365)
    with pytest.raises(InvalidRequest, match=r"/market/calendar: XSHG's .* to 2026, and not 2027"):
        estimate(asked | STILL | {"horizon": "10d"})


@pytest.mark.parametrize(
    ("now", "maturity", "value"),
    [
        ("2026-12-24T12:00", "2026-12-24", 84.71),
        ("2026-12-18T15:00:00Z", "2026-12-18", 208.02),
        ("2026-12-18T18:00:00Z", "2026-12-18", 146.91),
    ],
)
def test_an_option_has_the_hours_to_the_exchange_s_close(now, maturity, value):
    """The values are Black and Scholes's, with 1, 6 and 3 hours left."""
    result = price(request(now, maturity))
    assert result.positions[0].estimate == pytest.approx(value, abs=0.005)
    assert not result.warnings


@pytest.mark.parametrize(
    ("asked", "days"),
    [
        (request("2026-12-18T16:30", "2026-12-18", "XETR"), 1 / 24),
        (request("2026-12-18", "2027-06-18"), 182),
        (request("2026-12-18", "2027-06-19", "XETR"), 183),
        (request("2026-12-18T21:00Z", "2027-06-18"), 182),
        (request("2026-12-18", "2027-06-18T20:00Z"), 182),
        (request("2026-12-18T10:00", "2026-12-18T21:00Z"), 6 / 24),
        (request("2026-12-19T02:00Z", "2026-12-21T21:00"), 3),
        (request("2026-12-23", "2026-12-24"), 21 / 24),
        (request("2026-12-24", "2026-12-24"), 0),
        (request("2026-12-24", "2026-12-28"), 4),
        (request("2026-12-24T12:00", "2026-12-24", close="16:00"), 4 / 24),
        (request("2026-12-24T12:00Z", "2026-12-24", "TARGET"), 4 / 24),
        (request("2039-06-01", "2042-06-01", "XTKS"), 1096),
    ],
)
def test_times_are_the_exchange_s_local_ones(asked, days):
    assert price(asked).positions[0].years == pytest.approx(days / 365, abs=1e-12)


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        (request("2026-12-24T14:00", "2026-12-24"), "13:00 .*14:00 in America/New_York.* of XNYS"),
        (request("2026-12-18T18:00Z", "2026-12-18", None), "16:00 .*18:00 in UTC.* market.close"),
        (request("2026-12-18T22:00-05:00", "2026-12-18", "XTKS"), "12-19 12:00 in Asia/Tokyo"),
        (request("2026-12-18", "2026-12-18T09:30"), "09:30 .*16:00 .* close of XNYS"),
        (request("2026-12-18T10:00", "2026-12-17"), "past; remove the expired position"),
    ],
)
def test_an_expiry_that_is_due_to_the_close_or_the_zone_says_so(asked, words):
    with pytest.raises(InvalidRequest, match=f"/portfolio/0/maturity: .*{words}"):
        price(asked)


@pytest.mark.parametrize(("close", "pointers"), [("16:00", ["/market/close"]), ("21:00", [])])
def test_a_stated_close_in_another_zone_than_the_exchange_s_is_questioned(close, pointers):
    result = price(request("2026-12-18T15:00Z", "2026-12-18", close=close))
    assert [each.pointer for each in result.warnings] == pointers


def test_a_day_s_decay_crosses_the_year_end_closure():
    result = estimate(request("2026-12-30", "2027-01-15", "XETR") | STILL | {"horizon": "1d"})
    assert result.horizon.date == date(2027, 1, 4)
    assert result.measures[0].estimate == pytest.approx(300.14, abs=0.005)


@pytest.mark.parametrize(
    ("now", "end"),
    [("2026-12-23", "2026-12-24"), ("2026-12-24", "2026-12-28"), ("2027-03-12", "2027-03-15")],
)
def test_a_day_s_horizon_is_at_the_next_expiry_and_after_its_dividend(now, end):
    paying = [ASSET | {"dividends": [{"time": end, "amount": 2}]}]
    asked = request(now, end, assets=paying, rate=0) | STILL | {"horizon": "1d"}
    asked["portfolio"][0] |= {"option": "put"}
    result = estimate(asked)
    assert result.horizon.date == date.fromisoformat(end)
    assert result.portfolio_value - result.measures[0].estimate == pytest.approx(2000)


@pytest.mark.parametrize("now", ["2026-12-18", "2026-12-24"])
def test_rate_products_count_whole_days_across_half_days(now):
    on_half_days = {"start": "2027-11-26", "maturity": "2030-12-24", "exercises": ["2027-11-26"]}
    bond = PRODUCTS["bond"] | {"maturity": "2030-12-24", "price": 99}
    products = [bond, PRODUCTS["swap"], PRODUCTS["cap"], PRODUCTS["european"] | on_half_days]

    def positions(calendar):
        market = {"rate": 0.04, "rate_model": MODEL, "valuation_date": now, "calendar": calendar}
        portfolio = [terms | {"quantity": 1e6} for terms in products]
        found = price({"market": market, "portfolio": portfolio, "cashflows": True}).positions
        return [(each.estimate, each.cashflows) for each in found]

    assert positions("XNYS") == positions(None)


def test_sessions_are_kept_on_disk_and_a_damaged_file_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("NESTRISK_CACHE_DIR", str(tmp_path))
    load, terms = sessions._load.__wrapped__, ("XSES", date(2025, 1, 1), date(2026, 12, 31))
    made = load(*terms)
    (file,) = tmp_path.glob("*/*")
    file.write_bytes(file.read_bytes()[:100])
    np.testing.assert_equal(load(*terms), made)
    monkeypatch.delattr(exchange_calendars, "get_calendar")
    np.testing.assert_equal(load(*terms), made)
