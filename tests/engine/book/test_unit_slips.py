"""A number in the wrong unit is used as given, with a warning; and refusals give their cause."""

import json

import pytest

from engine import InvalidRequest, RiskRequest, estimate, price
from engine.jobs.reader import read_request
from tests.engine.support import assert_holds
from tests.ordinary_inputs import CALL, DOWN_OUT, STOCK, about_the_input, asset, request

HALF_YEAR = CALL | {"maturity": 0.5}
EURO = {"currencies": [{"id": "EUR", "spot": 1.25, "rate": 0.02, "volatility": 0.1}]}
SURFACE = {"maturities": [0.5], "strikes": [90, 110], "volatilities": [[0.2, 0.2]]}


def priced(book):
    return price({name: book[name] for name in ("market", "portfolio", "seed")})


def only_warning(result):
    found = about_the_input(result.model_dump())
    (warning,) = (each for each in found if each["code"] != "few_tail_scenarios")
    return warning


@pytest.mark.parametrize(
    ("book", "value", "pointer", "meaning"),
    [
        (
            request(HALF_YEAR, assets=[asset(dividend_yield=0.45)]),
            0.3797,
            "/market/assets/0/dividend_yield",
            "write 0.0045",
        ),
        (request(HALF_YEAR | {"volatility": 0}), 1.4888, "/portfolio/0/volatility", "missing"),
        (request(HALF_YEAR | {"volatility": 4.5}), 88.9223, "/portfolio/0/volatility", "0.045"),
        (request(HALF_YEAR | {"maturity": 30}), 66.7393, "/portfolio/0/maturity", "30 days"),
        (request(HALF_YEAR | {"option": "P"}, rate=-0.62), 36.4249, "/market/rate", "-0.0062"),
        (request(HALF_YEAR | {"strike": 1}), 99.0149, "/portfolio/0/strike", "write 100"),
        (request(HALF_YEAR | {"strike": 10_000}), 0, "/portfolio/0/strike", "cents"),
        (
            request(DOWN_OUT | {"maturity": 0.5, "barrier": 0.9}),
            6.371,
            "/portfolio/0/barrier",
            "90",
        ),
        (
            request(STOCK, rate={"times": [1, 2], "par_yields": [0.1, 0.25]}),
            100,
            "/market/rate/par_yields",
            "0.0025",
        ),
        (
            request(STOCK, assets=[asset(surface=SURFACE | {"strikes": [0.9, 1.1]})]),
            100,
            "/market/assets/0/surface/strikes",
            "of the spot",
        ),
        (
            request(STOCK, assets=[asset(dividends=[{"time": 45, "amount": 1}])]),
            100,
            "/market/assets/0/dividends/0/time",
            "45 days",
        ),
    ],
)
def test_a_term_in_the_wrong_unit(book, value, pointer, meaning):
    result = priced(book)
    assert result.portfolio_value == pytest.approx(value, abs=1e-4)
    assert only_warning(result)["pointer"] == pointer
    assert meaning in only_warning(result)["detail"]


@pytest.mark.parametrize(
    ("returns", "var", "meaning"),
    [
        ([-0.8, 0.5, 1.2, -0.3], 8000, "percent"),
        ([0.992, 1.005, 1.012, 0.997], -9920, "ratios"),
        ([99.2, 100.5, 101.2, 99.7], -992_000, "prices"),
        ([1.08, 1.09, 1.1, 1.07], -10_700, "prices"),
    ],
)
def test_returns_in_the_wrong_unit(returns, var, meaning):
    book = request(STOCK | {"quantity": 100}, horizon="1d", scenarios={"returns": {"A": returns}})
    result = estimate(book)
    assert result.measures[0].estimate == pytest.approx(var)
    assert only_warning(result)["pointer"] == "/scenarios/returns/A"
    assert meaning in only_warning(result)["detail"]


@pytest.mark.parametrize(
    ("field", "name", "shock", "meaning"),
    [
        ("volatility_shifts", "A", 3, "write 0.03"),
        ("volatility_returns", "*", 50, "write 0.5"),
        ("log_returns", "A", -5, "write -0.05"),
        ("returns", "A", 0.9, "write -0.1"),
        ("rate_shifts", "USD", 0.25, "write 0.0025"),
    ],
)
def test_a_stress_in_the_wrong_unit(field, name, shock, meaning):
    warning = only_warning(estimate(request(STOCK, stress=[{"name": "s", field: {name: shock}}])))
    assert (warning["pointer"], meaning in warning["detail"]) == (f"/stress/0/{field}/{name}", True)


def test_an_exchange_rate_s_history_the_wrong_way_round():
    history = {"dates": ["2026-12-17", "2026-12-18"], "prices": {"EUR": [0.81, 0.8]}, "window": 1}
    cash = {"type": "cash", "currency": "EUR", "quantity": 1}
    result = estimate(request(cash, market=EURO, history=history, horizon="1d"))
    assert "units of USD for one EUR" in only_warning(result)["detail"]


def test_large_but_ordinary_numbers_get_no_warning():
    lira = {"currencies": [{"id": "TRY", "spot": 0.02, "rate": 0.4, "volatility": 0.3}]}
    crash = {"name": "crash", "returns": {"*": -0.6}, "volatility_returns": {"*": 3}}
    crash |= {"volatility_shifts": {"A": 0.5}, "rate_shifts": {"USD": 0.04}}
    grid = {"returns": {"A": [-0.4, -0.2, -0.1, 0, 0.1, 0.2, 0.4]}}
    long = CALL | {"maturity": 10, "strike": 20, "volatility": 1.5}
    stresses = [crash, {"name": "doubles", "returns": {"A": 1}}]
    result = estimate(request(long, rate=-0.01, market=lira, stress=stresses, scenarios=grid))
    assert {warning.code for warning in result.warnings} == {
        "few_tail_scenarios",
        "volatility_held_fixed",
    }


def test_a_spread_may_have_a_negative_strike():
    spread = {"type": "basket", "assets": ["A", "B"], "weights": [1, -1], "option": "C"}
    spread |= {"strike": -5, "maturity": 0.5, "quantity": 1}
    market = {"assets": [asset(), asset("B", 105)], "market": {"correlation": 0.8}}
    assert_holds(priced(request(spread, **market)).positions[0], 3.6287, 1e-4)
    with pytest.raises(InvalidRequest, match="no weight is negative"):
        priced(request(spread | {"weights": [1, 1]}, **market))


@pytest.mark.parametrize("time", ["T00:00:00", " 00:00:00", "T00:00:00.000Z"])
def test_midnight_is_the_date(time):
    book = request(
        CALL | {"maturity": "2027-06-18" + time}, market={"valuation_date": "2026-12-18"}
    )
    assert priced(book).portfolio_value == pytest.approx(6.3613, abs=1e-4)


@pytest.mark.parametrize(
    "names", [("Nestl\u00e9", "Nestle\u0301"), ("Nestle\u0301", "Nestl\u00e9")]
)
def test_an_accent_is_the_same_however_it_is_written(names):
    declared, used = names
    book = request(STOCK | {"asset": used}, assets=[asset(declared)])
    result = estimate(book | {"scenarios": {"returns": {used: [-0.1]}}})
    assert result.measures[0].estimate == pytest.approx(10)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("```json\n{}\n```", "code fence"),
        ("// Mine\n{}", "comment"),
        (" \n", "empty"),
        ('{"seed": 1, }', "trailing comma"),
        ('{"portfolio": [1,\n]}', "trailing comma"),
        ("{'seed': 1}", "quotation mark"),
    ],
)
def test_what_is_not_json_is_refused_with_the_cause(text, cause):
    with pytest.raises(InvalidRequest, match=cause):
        read_request(RiskRequest, text.encode())


@pytest.mark.parametrize(
    ("field", "suggested"),
    [
        ("monitoring_end", None),
        ("rate", None),
        ("strike_pct", None),
        ("normal_volatility", None),
        ("monitoringStart", "monitoring_start"),
        ("maturtiy", "maturity"),
        ("expiry", "maturity"),
    ],
)
def test_only_a_misspelling_or_a_synonym_is_suggested(field, suggested):
    with pytest.raises(InvalidRequest) as refusal:
        read_request(RiskRequest, json.dumps(request(DOWN_OUT | {field: 1})).encode())
    assert (f"name is {suggested!r}" if suggested else "the fields here") in str(refusal.value)
