"""Curves, surfaces, dividends and currencies: prices against QuantLib and published values."""

import math

import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

from benchmarks import quantlib
from benchmarks.desk import black
from tests.engine.market_support import (
    CALL,
    CURVE,
    DAY,
    EUR,
    FOREIGN,
    HESTON,
    PAYING,
    PUT,
    QUANTO,
    one,
    priced,
    refused,
)
from tests.engine.support import assert_holds
from tests.ordinary_inputs import asset, black_scholes


def bond(time):
    """A forward with a strike of 1, less one with a strike of 0."""
    forward = {"type": "forward", "asset": "A", "maturity": time}
    return {**forward, "strike": 1, "quantity": -1}, {**forward, "strike": 0, "quantity": 1}


@pytest.mark.parametrize("days", [10, 100, 365, 2000])
def test_discount_factors_are_quantlib_s(days):
    found = priced(*bond(days * DAY), rate=CURVE).portfolio_value
    assert found == pytest.approx(quantlib.curve(CURVE).discount(days * DAY), abs=1e-12)


def test_a_negative_rate_gives_a_discount_factor_over_one():
    curve = {"times": [1, 2], "zero_rates": [-0.005, -0.005]}
    assert priced(*bond(5), rate=curve).portfolio_value == pytest.approx(1.025315, abs=1e-6)


def test_par_yields_price_their_own_bonds_at_par():
    times, yields = [1 / 12, 0.5, 0.75, 2, 7, 30], [0.055, 0.056, 0.054, 0.05, 0.046, 0.048]
    curve = {"times": times, "par_yields": yields, "frequency": 2}
    for time, coupon in zip(times, yields, strict=True):
        dates = np.arange(time, 1e-9, -0.5)[::-1].tolist()
        legs = priced(*(leg for date in dates for leg in bond(date)), rate=curve).positions
        factors = np.reshape([leg.estimate for leg in legs], (-1, 2)).sum(axis=1)
        assert coupon * np.diff(dates, prepend=0) @ factors + factors[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("curve", "words"),
    [
        ({"times": [1, 1], "zero_rates": [0.01, 0.02]}, "/market/rate/times/1: must be after"),
        ({"times": [1, 2], "zero_rates": [0.01]}, "/market/rate/zero_rates: has 1 entries"),
        ({"times": [1], "zero_rates": [4.5]}, "/market/rate/zero_rates/0: .* write 0.045"),
        ({"times": [1]}, "either zero_rates or par_yields"),
        ({"times": [10, 30], "par_yields": [0.01, 0.5]}, "/market/rate/par_yields/1"),
    ],
)
def test_a_bad_curve_is_refused(curve, words):
    refused(CALL, words, rate=curve)


@pytest.mark.parametrize("valuation", ["auto", "simulation", "discretised"])
@pytest.mark.parametrize("model", [asset()["model"], HESTON], ids=["gbm", "heston"])
def test_a_european_under_a_curve_and_dividends(model, valuation):
    underlying, curve = {**PAYING, "model": model}, quantlib.curve(CURVE)
    paid = sum(
        d["amount"] * curve.discount(d["time"]) * math.exp(0.01 * d["time"])
        for d in PAYING["dividends"]
    )
    truth = quantlib.price(PUT, {**underlying, "spot": 100 - paid}, CURVE)
    assert_holds(one(PUT, rate=CURVE, assets=[underlying], valuation=valuation), truth, 1e-9)


@pytest.mark.parametrize("valuation", ["auto", "simulation"])
@pytest.mark.parametrize("underlying", [asset(dividend_yield=0.04), PAYING], ids=["yield", "cash"])
@pytest.mark.parametrize("terms", [PUT, {**CALL, "strike": 90}], ids=["put", "call"])
@pytest.mark.parametrize(
    "kind", [{"type": "american"}, {"type": "bermudan", "exercises": [0.4, 0.6, 1]}]
)
def test_early_exercise_under_a_sloped_curve(kind, terms, underlying, valuation):
    truth = quantlib.on_a_grid(terms | kind, underlying, CURVE)
    found = one(terms | kind, rate=CURVE, assets=[underlying], valuation=valuation)
    assert_holds(found, truth, 1e-4, within=0.005 if valuation == "auto" else 0.02 * truth)


def test_a_call_with_a_cash_dividend_is_roll_geske_and_whaley_s():
    """It is exercised just before the dividend, or never."""
    call, assets = {**CALL, "maturity": 0.6}, [asset(dividends=[{"time": 0.4, "amount": 5}])]
    found = priced(call, {**call, "type": "american"}, assets=assets).positions
    escrowed, normals = 100 - 5 * math.exp(-0.012), norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    then = escrowed * np.exp(0.01 * 0.4 + 0.2 * 0.4**0.5 * normals)
    best = np.maximum(then + 5 - 100, black(then, 100 * math.exp(-0.006), 0.2 * 0.2**0.5, 1))
    truths = [black_scholes(1, escrowed, 100, 0.6), math.exp(-0.012) * best.mean()]
    assert [each.estimate for each in found] == pytest.approx(truths, abs=1e-3)


def test_a_barrier_under_a_sloped_curve_is_simulated_exactly():
    barrier = {**CALL, "type": "barrier", "kind": "down_out", "barrier": 92}
    steep = {"times": [0.4, 1], "zero_rates": [0.2, 0.05]}
    option = quantlib.instrument(barrier, source := quantlib.process(asset(), steep))
    option.setPricingEngine(ql.FdBlackScholesBarrierEngine(source, 1000, 1000))
    found = one(barrier, rate=steep)
    assert_holds(found, option.NPV(), 0.003)
    assert found.lower > 1.1 * one(barrier, rate=0.05).estimate


@pytest.mark.parametrize(
    "terms",
    [
        {"type": "barrier", "kind": "down_out", "barrier": 92},
        {"type": "asian", "average": "geometric", "fixings": 5},
    ],
    ids=["barrier", "asian"],
)
def test_a_path_dependent_option_sees_the_escrowed_price(terms):
    rng, rest = (
        np.random.default_rng(0),
        np.full(2**16, 100 - 2 * math.exp(-0.02 * 0.2) - 3 * math.exp(-0.02 * 0.8)),
    )
    alive, logs = 1.0, 0.0

    def escrow(day):
        return sum(
            d * math.exp(-0.02 * (paid - day) * DAY)
            for paid, d in ((73, 2), (292, 3))
            if paid > day
        )

    for day in range(1, 366):
        before, rest = rest, rest * np.exp(0.2 * DAY**0.5 * rng.standard_normal(len(rest)))
        gaps = [np.maximum(np.log(x / (92 - escrow(day - 1))), 0) for x in (before, rest)]
        alive = alive * -np.expm1(-2 * gaps[0] * gaps[1] / (0.04 * DAY)) * (rest + escrow(day) > 92)
        logs = logs + np.log(rest + escrow(day)) / 5 * (day % 73 == 0)
    paid = (
        alive * np.maximum(rest - 100, 0)
        if "barrier" in terms
        else np.maximum(np.exp(logs) - 100, 0)
    )
    paid *= math.exp(-0.03)
    found = one(CALL | terms, assets=[PAYING], valuation="simulation")
    assert_holds(found, paid.mean(), paid.std() / 2**8)


def test_dividends_worth_more_than_the_price_are_refused():
    refused(
        CALL, "/market/assets/0/dividends", assets=[asset(dividends=[{"time": 0.5, "amount": 120}])]
    )


SURFACE = {
    "maturities": [0.25, 1],
    "strikes": [80, 100, 120],
    "volatilities": [[0.38, 0.3, 0.27], [0.3, 0.25, 0.23]],
}


def test_a_surface_is_linear_in_total_variance_and_flat_beyond_its_ends():
    points = [(100, 0.5), (90, 1), (60, 0.1), (150, 2)]
    book = [{**CALL, "strike": strike, "maturity": years} for strike, years in points]
    found = priced(*book, {**CALL, "volatility": 0.4}, assets=[asset(surface=SURFACE)])
    expected = [0.267706, math.sqrt((0.09 + 0.0625) / 2), 0.38, 0.23, 0.4]
    assert [each.volatility for each in found.positions] == pytest.approx(expected, abs=1e-6)
    assert [each.years for each in found.positions] == [0.5, 1, 0.1, 2, 1]
    assert found.positions[0].estimate == pytest.approx(
        black_scholes(1, 100, 100, 0.5, volatility=0.267706), abs=1e-4
    )
    assert found.warnings == []


@pytest.mark.parametrize("valuation", ["auto", "simulation"])
@pytest.mark.parametrize("option", ["call", "put"])
def test_a_digital_is_the_limit_of_a_spread_on_the_surface(option, valuation):
    sign, assets = 1 if option == "call" else -1, [asset(surface=SURFACE)]
    legs = [
        {**CALL, "option": option, "strike": 92 - sign * step, "quantity": 0.5 / step}
        for step in (0.01, -0.01)
    ]
    found = one(
        {**CALL, "type": "digital", "option": option, "strike": 92},
        assets=assets,
        valuation=valuation,
    )
    assert_holds(found, priced(*legs, assets=assets).portfolio_value, 1e-7)


def test_an_exotic_and_a_calendar_arbitrage_are_named():
    surface = {"maturities": [0.25, 0.5], "strikes": [100], "volatilities": [[0.5], [0.2]]}
    arbitrage, smile = priced(
        {**CALL, "type": "asian", "fixings": 2}, assets=[asset(surface=surface)]
    ).warnings
    assert "falls from 0.0625 at 0.25 years to 0.02 at 0.5" in arbitrage.detail
    assert (smile.code, smile.pointer) == ("smile_ignored", "/portfolio/0")


def test_an_fx_option_is_the_same_in_either_currency():
    call = {**CALL, "asset": "EUR", "strike": 1.12, "quantity": 1e6}
    assert one(call, rate=0.04, assets=[], currencies=[EUR]).estimate == pytest.approx(
        44_029.83, abs=0.005
    )
    put = {**call, "asset": "USD", "option": "put", "strike": 1 / 1.12, "quantity": 1.12e6}
    dollar = {"id": "USD", "spot": 1 / 1.1, "rate": 0.04, "volatility": 0.1}
    inverse = one(put, rate=0.02, currency="EUR", assets=[], currencies=[dollar])
    assert inverse.estimate == pytest.approx(40_027.12, abs=0.005)


KINDS = [
    {},
    {"type": "digital"},
    {"type": "american", "option": "put"},
    {"type": "barrier", "kind": "up_out", "barrier": 140},
    {"type": "asian", "fixings": 4},
    {"type": "bermudan", "option": "put", "exercises": 3},
]


@pytest.mark.parametrize("valuation", ["auto", "simulation"])
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.get("type", "european"))
def test_a_foreign_option_is_converted_and_a_quanto_s_drift_is_adjusted(kind, valuation):
    plain, quanto = priced(
        CALL | kind, CALL | kind | QUANTO, valuation=valuation, **FOREIGN
    ).positions
    at_home, adjusted = (
        one(CALL | kind, rate=0.02),
        one(CALL | kind, rate=0.04, assets=[asset(dividend_yield=0.026)]),
    )
    for found, rate, truth in ((plain, 1.1, at_home), (quanto, 2, adjusted)):
        assert_holds(
            found, rate * truth.estimate, truth.upper - truth.lower, within=0.02 * found.estimate
        )
    assert kind or adjusted.estimate == pytest.approx(8.403277, abs=1e-6)


def test_cash_and_a_foreign_share_are_worth_their_spots():
    cash = {"type": "cash", "quantity": 10}
    found = priced(
        cash, cash | {"currency": "EUR"}, {"type": "stock", "asset": "A", "quantity": 1}, **FOREIGN
    )
    assert [each.estimate for each in found.positions] == pytest.approx([10, 11, 110])


@pytest.mark.parametrize(
    ("position", "market", "words"),
    [
        ({**CALL, "asset": "USD"}, {}, "/portfolio/0/asset: 'USD' is the market's own currency"),
        (
            {"type": "cash", "currency": "GBP", "quantity": 1},
            {},
            "/portfolio/0/currency: no currency",
        ),
        (CALL | QUANTO | {"settlement": "physical"}, {}, "/portfolio/0/settlement: must be cash"),
        ({**CALL, "type": "digital", "settlement": "physical"}, {}, "/portfolio/0/settlement"),
        (
            CALL | QUANTO,
            {"currencies": [EUR | {"volatility": None}]},
            "/market/currencies/0/volatility",
        ),
        (
            {
                "type": "basket",
                "assets": ["A", "B"],
                "option": "put",
                "strike": 1,
                "maturity": 1,
                "quantity": 1,
            },
            {"assets": [*FOREIGN["assets"], asset("B")]},
            "/portfolio/0/assets: are in several currencies",
        ),
        (
            CALL | QUANTO | {"type": "american"},
            {"assets": [{**FOREIGN["assets"][0], "model": HESTON}]},
            "/portfolio/0/quanto: with early exercise needs gbm",
        ),
    ],
)
def test_what_does_not_go_together_is_refused_by_name(position, market, words):
    refused(position, words, **FOREIGN | market)


def test_a_surface_is_read_at_the_strike_of_one_unit_and_its_steepness_is_checked():
    steep = {"maturities": [1], "strikes": [99, 101], "volatilities": [[0.24, 0.16]]}
    basket = {**CALL, "type": "bermudan", "asset": None, "assets": ["A"], "weights": [2]}
    book = basket | {"strike": 198, "exercises": 1}, {**CALL, "type": "digital"}
    result = priced(*book, assets=[asset(surface=steep)])
    assert result.positions[0].volatility == pytest.approx(0.24)
    assert ("strike_arbitrage", "/portfolio/1") in [(w.code, w.pointer) for w in result.warnings]


def test_a_quanto_on_an_exchange_rate_needs_its_volatility():
    currencies = [EUR | {"volatility": None}, EUR | {"id": "GBP"}]
    forward = {"type": "forward", "asset": "EUR", "strike": 1, "maturity": 1, "quantity": 1}
    refused(
        forward | {"quanto": {"currency": "GBP"}}, "currencies/0/volatility", currencies=currencies
    )
