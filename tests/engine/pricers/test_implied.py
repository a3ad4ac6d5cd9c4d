"""A price in place of a volatility."""

import numpy as np
import pytest

from benchmarks.exercise_cases import quantlib_price
from tests.engine.market_support import CALL, CURVE, PAYING, one, priced, refused
from tests.ordinary_inputs import asset

HALF_YEAR = {**CALL, "maturity": 0.5}
DEEP_PUT = {**HALF_YEAR, "option": "put", "strike": 150}


def test_the_volatility_is_echoed_and_gives_the_price():
    found = one({**HALF_YEAR, "price": 7.5})
    assert (found.volatility, found.estimate) == pytest.approx((0.240635, 7.5), abs=1e-6)
    under_intrinsic = one({**DEEP_PUT, "price": 46.5}, rate=0.05)
    assert under_intrinsic.volatility == pytest.approx(0.270926, abs=1e-6)


@pytest.mark.parametrize("kind", ["european", "american"])
@pytest.mark.parametrize(
    "market",
    [
        {"assets": [asset(dividend_yield=0.02)]},
        {"rate": CURVE},
        {"rate": -0.01},
        {"assets": [PAYING]},
    ],
    ids=["flat", "curve", "negative", "dividends"],
)
def test_prices_made_from_volatilities_give_them_back(kind, market):
    rng = np.random.default_rng(0)
    book = []
    for _ in range(12):
        years, volatility = rng.choice([0.01, 0.3, 2]), rng.choice([0.05, 0.25, 1.5])
        strike = 100 * np.exp(volatility * years**0.5 * rng.uniform(-0.7, 0.3))
        terms = {"maturity": years, "volatility": volatility, "strike": strike}
        book.append({**CALL, "type": kind, "option": str(rng.choice(["call", "put"])), **terms})
    made = priced(*book, **market).positions
    quoted = [
        {**terms, "volatility": None, "price": p.estimate}
        for terms, p in zip(book, made, strict=True)
    ]
    found = priced(*quoted, **market).positions
    assert [each.estimate for each in found] == pytest.approx([p.estimate for p in made], abs=1e-5)
    assert [each.volatility for each in found] == pytest.approx(
        [p["volatility"] for p in book], abs=1e-3
    )


def test_an_american_s_volatility_is_quantlib_s():
    put = {**CALL, "type": "american", "option": "put", "strike": 110}
    quote = quantlib_price({**put, "volatility": 0.33}, asset(), 0.03)
    assert one({**put, "price": quote}).volatility == pytest.approx(0.33, abs=1e-6)


@pytest.mark.parametrize(("usual", "used"), [(0.2, 0.2), (0.6, pytest.approx(0.385, abs=0.015))])
def test_an_american_at_intrinsic_says_which_volatility_it_takes(usual, used):
    result = priced(
        {**DEEP_PUT, "type": "american", "price": 50}, rate=0.05, assets=[asset(volatility=usual)]
    )
    assert (result.positions[0].volatility, result.portfolio_value) == (used, pytest.approx(50))
    assert [warning.code for warning in result.warnings] == ["volatility_not_implied"]


@pytest.mark.parametrize("kind", ["european", "american"])
@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"strike": 60, "price": 40.5}, "40.5 is below the floor of 40.8933"),
        ({"strike": 160, "price": 0}, "0 is at the floor of 0"),
        ({"price": 99}, "99 is over 92.3"),
        ({"price": 1, "maturity": 0}, "no time left"),
        ({"price": 1, "volatility": 0.2}, "does not go with volatility"),
    ],
)
def test_a_price_that_no_volatility_gives_is_refused(kind, terms, words):
    refused({**HALF_YEAR, "type": kind, **terms}, f"/portfolio/0/price: .*{words}")


@pytest.mark.parametrize("kind", ["european", "american"])
def test_every_price_of_a_dense_chain_is_given_back(kind):
    rng, count = np.random.default_rng(0), 20_000 if kind == "european" else 3000
    strikes, prices = 100 * rng.lognormal(0, 0.1, count), 10 ** rng.uniform(-3, 0.5, count)
    chain = [
        {**CALL, "type": kind, "option": "call" if strike > 101 else "put", "strike": strike}
        | {"maturity": years, "price": quote + max(strike - 100, 0) * (strike <= 101)}
        for strike, quote, years in zip(
            strikes, prices, rng.choice([0.02, 0.15, 0.3], count), strict=True
        )
    ]
    found = priced(*chain, assets=[asset(dividend_yield=0.01)]).positions
    assert [each.estimate for each in found] == pytest.approx([c["price"] for c in chain], abs=1e-5)
