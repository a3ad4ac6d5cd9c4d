"""A large book's options, gathered into chains, give what they give one by one."""

import numpy as np
import pytest

from benchmarks import desk
from engine import InvalidRequest, RiskRequest, estimate
from engine.book import chains
from engine.jobs.reader import validate
from engine.jobs.risk.setting import resolve
from tests.engine.market_support import CURVE, EUR
from tests.engine.support import half_width

STRESS = [{"name": "crash", "returns": {"*": -0.2}, "volatility_shifts": {"*": 0.1}}]


def book(kind="european", assets=None, market=None):
    request = desk.listed_options(chains.LEAST_IN_A_BOOK, 3, kind=kind, seed=3)
    first, *others = request["market"]["assets"]
    terms = request["market"] | {"assets": [first | (assets or {}), *others]} | (market or {})
    return request | {"market": terms, "seed": 1, "accuracy": {"relative": 0.02}}


def both_ways(request, monkeypatch):
    held = resolve(validate(RiskRequest, request)).book
    assert len(held.chained_holdings) < len(request["portfolio"]) / 2, "nothing was chained"
    chained = estimate(request)
    monkeypatch.setattr(chains, "LEAST_IN_A_BOOK", 10**9)
    return chained, estimate(request)


def assert_agree(first, second):
    for found, other in zip(first, second, strict=True):
        allowed = half_width(found) + half_width(other) + 1e-9 * abs(other.estimate)
        assert abs(found.estimate - other.estimate) <= allowed, (found, other)


FOREIGN = {"assets": {"currency": "EUR"}, "market": {"currencies": [EUR]}}
MARKETS = {
    "plain": {},
    "curve": {"market": {"rate": CURVE}},
    "negative rate": {"market": {"rate": -0.01}},
    "dividends": {
        "assets": {"dividends": [{"time": 0.002, "amount": 0.1}, {"time": 0.3, "amount": 0.2}]}
    },
    "foreign": FOREIGN,
}


@pytest.mark.parametrize("kind", ["european", "american"])
@pytest.mark.parametrize("market", MARKETS)
def test_own_scenarios_and_stresses_agree(kind, market, monkeypatch):
    if (kind, market) == ("american", "dividends"):
        request = book(kind, {"dividends": [{"time": 0.3, "amount": 0.2}]})
        request["portfolio"] = [
            each | {"type": "european"} if each["asset"] == "S0" and place > 5 else each
            for place, each in enumerate(request["portfolio"])
        ]
    else:
        request = book(kind, **MARKETS[market])
    request = desk.in_own_scenarios(request, 41) | {"stress": STRESS}
    if market == "foreign":
        request["scenarios"]["returns"]["EUR"] = np.linspace(-0.02, 0.02, 41).tolist()
    chained, plain = both_ways(request, monkeypatch)
    assert chained.portfolio_value == pytest.approx(plain.portfolio_value, rel=1e-5)
    assert_agree(chained.measures + chained.stress, plain.measures + plain.stress)
    assert all(
        half_width(each) < (0.03 if market == "curve" else 0.01) * abs(each.estimate)
        for each in chained.measures
    )
    assert [each.code for each in chained.warnings] == [each.code for each in plain.warnings]


@pytest.mark.parametrize("kind", ["european", "american"])
@pytest.mark.parametrize("market", ["plain", "foreign"])
def test_simulated_scenarios_agree(kind, market, monkeypatch):
    request = book(kind, **MARKETS[market])
    if market == "plain":
        request = desk.with_moving_volatility(request)
    chained, plain = both_ways(request, monkeypatch)
    assert all(each.converged for each in chained.measures)
    assert_agree(chained.measures, plain.measures)


def test_shifted_curves_agree(monkeypatch):
    request = desk.in_own_scenarios(book(), 41)
    request["scenarios"]["rate_shifts"] = {"USD": np.linspace(-0.01, 0.01, 41).tolist()}
    chained, plain = both_ways(request, monkeypatch)
    assert_agree(chained.measures, plain.measures)


@pytest.mark.parametrize("by", ["position", "asset"])
def test_contributions_name_every_position(by, monkeypatch):
    request = desk.with_history(book(), 300) | {"contributions": by}
    chained, plain = (each.measures[1].contributions for each in both_ways(request, monkeypatch))
    assert [each.key for each in chained] == [each.key for each in plain]
    assert_agree(chained, plain)


def test_a_position_among_many_gets_its_own_warning():
    request = book()
    request["portfolio"][77]["maturity"] = 90
    assert "/portfolio/77/maturity" in [each.pointer for each in estimate(request).warnings]


@pytest.mark.parametrize(("field", "value"), [("asset", "nobody"), ("maturity", "2027-01-01")])
def test_a_position_among_many_gets_its_own_error(field, value):
    request = book()
    request["portfolio"][77][field] = value
    with pytest.raises(InvalidRequest, match=f"/portfolio/77/{field}"):
        estimate(request)
