"""A market with curves, dividends and currencies, and prices in it."""

import pytest

from engine import InvalidRequest, price
from tests.ordinary_inputs import asset

DAY = 1 / 365
CURVE = {"times": [30 * DAY, 146 * DAY, 1, 3], "zero_rates": [0.06, 0.045, 0.03, 0.04]}
CALL = {
    "type": "european",
    "asset": "A",
    "option": "call",
    "strike": 100,
    "maturity": 1,
    "quantity": 1,
}
PUT = {**CALL, "option": "put", "strike": 105}
PAYING = asset(
    dividend_yield=0.01,
    dividends=[{"time": 73 * DAY, "amount": 2}, {"time": 292 * DAY, "amount": 3}],
)
HESTON = {"type": "heston", "v0": 0.05, "kappa": 2, "theta": 0.04, "xi": 0.4, "rho": -0.6}
EUR = {"id": "EUR", "spot": 1.1, "rate": 0.02, "volatility": 0.1}
FOREIGN = {
    "rate": 0.04,
    "assets": [asset(currency="EUR")],
    "currencies": [EUR],
    "correlations": [{"between": ["A", "EUR"], "value": 0.3}],
}
QUANTO = {"quanto": {"currency": "USD", "rate": 2}}


def priced(*book, rate=0.03, assets=None, valuation="auto", **market):
    market = {"rate": rate, "assets": [asset()] if assets is None else assets, **market}
    request = {"market": market, "portfolio": list(book), "valuation": valuation, "seed": 1}
    return price(request | {"accuracy": {"relative": 0.003 if valuation == "auto" else 0.01}})


def one(position, **market):
    return priced(position, **market).positions[0]


def refused(position, words, **market):
    with pytest.raises(InvalidRequest, match=words):
        priced(position, **market)
