"""Heston's grid against QuantLib's, and against the Fourier price where there is one."""

import pytest
import QuantLib as ql

from benchmarks import quantlib
from benchmarks.exercise_cases import quantlib_option
from tests.engine.market_support import CALL, CURVE, DAY, HESTON, PUT, one
from tests.ordinary_inputs import FELLER_BROKEN, asset

MODELS = {
    "usual": HESTON,
    "feller-broken": FELLER_BROKEN,
    "steady": HESTON | {"xi": 0.05, "kappa": 8},
}
every_model = pytest.mark.parametrize("model", MODELS)


def underlying(model, **fields):
    return asset(dividend_yield=0.02, **fields) | {"model": MODELS[model]}


@every_model
@pytest.mark.parametrize("days", [7, 120, 1100])
@pytest.mark.parametrize("terms", [CALL, PUT], ids=["call", "put"])
def test_a_barrier_out_of_reach_leaves_the_european(terms, days, model):
    european, market = (
        terms | {"maturity": days * DAY},
        {"assets": [underlying(model)], "rate": CURVE},
    )
    found = one(european | {"type": "barrier", "kind": "down_out", "barrier": 1e-6}, **market)
    assert found.lower <= quantlib.price(european, underlying(model), CURVE) <= found.upper
    assert found.upper - found.lower < 0.02


@pytest.mark.parametrize("kind", ["down_out", "up_out", "down_in", "up_in"])
@pytest.mark.parametrize("terms", [CALL, PUT], ids=["call", "put"])
def test_a_barrier_with_a_steady_variance_is_black_and_scholes_s(terms, kind):
    barrier = terms | {"type": "barrier", "kind": kind, "barrier": 120 if "up" in kind else 88}
    steady = HESTON | {"v0": 0.04, "xi": 1e-6}
    found = one(barrier, assets=[asset() | {"model": steady}])
    assert found.lower - 1e-5 <= quantlib.price(barrier, asset(), 0.03) <= found.upper + 1e-5
    assert found.upper - found.lower < 0.005


@pytest.mark.parametrize("model", ["usual", "steady"])
@pytest.mark.parametrize(
    "terms",
    [
        PUT | {"type": "american"},
        CALL | {"type": "american", "strike": 80},
        PUT | {"type": "bermudan", "exercises": [73 * DAY, 219 * DAY, 1]},
    ],
    ids=["put", "call", "bermudan"],
)
def test_early_exercise_agrees_with_quantlib(terms, model):
    source = ql.HestonModel(quantlib.process(underlying(model), CURVE))
    coarse, fine = (
        quantlib_option(terms, ql.FdHestonVanillaEngine(source, steps, 200, 120)).NPV()
        for steps in (50, 100)
    )
    found = one(terms, assets=[underlying(model)], rate=CURVE)
    # Its error in time is of first order, and that of its other two sizes about 1e-3.
    assert found.lower - 2e-3 <= 2 * fine - coarse <= found.upper + 2e-3
    assert found.upper - found.lower < 0.01


def test_a_cash_dividend_is_escrowed_as_under_gbm():
    call, paying = CALL | {"type": "american"}, asset(dividends=[{"time": 0.7, "amount": 6}])
    steady = paying | {"model": HESTON | {"v0": 0.04, "xi": 1e-6}}
    found, truth = (one(call, assets=[each]) for each in (steady, paying))
    assert found.lower <= truth.upper
    assert truth.lower <= found.upper < found.lower + 0.01
