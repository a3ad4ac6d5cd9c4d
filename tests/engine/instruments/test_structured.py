"""Autocallables, discrete barriers, rebates and average strikes, against independent values."""

import math
from itertools import product

import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import sem

from benchmarks import quantlib
from benchmarks.baselines import figure
from benchmarks.desk import black
from benchmarks.true_notes import NOTES, true_note
from engine import RiskRequest, estimate, price
from engine.book.narrow_spreads import narrow_spreads
from engine.jobs.risk.portfolio import Portfolio
from engine.jobs.risk.setting import resolve
from tests.engine.market_support import CALL, DAY, HESTON, one, refused
from tests.engine.support import METHODS, assert_holds, assert_matches, half_width
from tests.ordinary_inputs import ES, HORIZON, PUT, asset, black_scholes, request

NOTE = {
    "type": "autocallable",
    "asset": "A",
    "initial_prices": [100],
    "observations": [0.25, 0.75],
    "maturity": 0.75,
    "call_level": 1,
    "coupon": 0.04,
    "coupon_level": 0.8,
    "protection_level": 0.7,
    "quantity": 100,
}
DOWN_OUT = CALL | {"type": "barrier", "kind": "down_out", "barrier": 90, "rebate": 3}


@pytest.mark.parametrize(
    ("state", "truth"),
    [
        ({"memory": True, "missed_coupons": 2}, 109.1798),
        ({"memory": True}, 101.8039),
        ({}, 101.6314),
    ],
)
def test_a_note_in_mid_life(state, truth):
    assert_holds(one(NOTE | state, assets=[asset(spot=90)]), truth, 1e-4, within=0.05)


def test_a_certain_path_pays_what_the_terms_say():
    """The price grows from 60 by 30% a year: two coupons are missed, and the last date calls it."""
    note = NOTE | {"observations": [0.4, 0.8, 1.2, 1.6, 2], "maturity": 2, "memory": True}
    note["call_level"] = [1, 1, 1, 0.95, 0.9]
    found = one(note, rate=0.3, assets=[asset(spot=60, volatility=0)])
    assert found.estimate == pytest.approx(12 * math.exp(-0.36) + 104 * math.exp(-0.48))


def test_continuous_protection_is_a_bond_less_a_down_and_in_put():
    note = NOTE | {"observations": [], "maturity": 1, "protection": "continuous"}
    put = CALL | {"type": "barrier", "option": "put", "kind": "down_in", "barrier": 70}
    bond = 100 * math.exp(-0.03)
    assert_holds(one(note), bond - quantlib.price(put, asset(), 0.03), within=0.05)
    assert_holds(one(note | {"breached": True}), bond - black_scholes(-1, 100, 100, 1), within=0.05)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"initial_prices": [1, 2]}, "initial_prices: has 2 entries for 1"),
        ({"call_level": [1]}, "call_level: has 1 entries for 2"),
        ({"observations": [0.75, 0.25]}, "observations: must be in order"),
        ({"observations": [-0.25, 0.75], "memory": True}, "missed_coupons: is required"),
        ({"missed_coupons": 1}, "only with memory"),
        ({"breached": True}, "breached: applies only"),
        ({"coupon": 4}, "write 0.04"),
        ({"protection_level": 70}, "write 0.7"),
    ],
)
def test_a_note_s_terms_are_checked(changes, words):
    refused(NOTE | changes, words)


AT_THE_LARGEST_LOSS = [("note-near-its-call", "nested"), ("note-near-its-call", "mlmc")]


@pytest.mark.parametrize(("name", "method"), AT_THE_LARGEST_LOSS)
def test_inner_noise_at_the_largest_loss_is_in_the_bounds(name, method):
    """A called note's loss is an atom, where the bias falls only as the root of the samples."""
    book, (_, truth, *_) = true_note(name)
    options = {"measures": [book["measures"][1]], "method": {"type": method}, "seed": 1}
    (found,) = estimate(book | options | {"budget": {"inner_samples": 2 * 10**7}}).measures
    assert_holds(found, truth["value"], within=0.75 * truth["value"])


@pytest.mark.parametrize(
    ("name", "method"), sorted(set(product(NOTES, METHODS)) - set(AT_THE_LARGEST_LOSS))
)
def test_a_note_s_risk_near_an_observation(name, method):
    book, truths = true_note(name)
    options = {"measures": book["measures"][:2], "method": {"type": method}, "seed": 1}
    result = estimate(
        book | options | {"accuracy": {"relative": 0.01 if method == "auto" else 0.05}}
    )
    assert result.method.type == {"auto": "regression"}.get(method, method)
    assert "nested" not in result.method.model_extra
    assert_matches(result, truths[:2])


@pytest.mark.parametrize("method", ["auto", "nested"])
def test_continuous_protection_that_may_be_breached_before_the_horizon(method):
    note = NOTE | {
        "observations": [],
        "maturity": 0.5,
        "protection": "continuous",
        "protection_level": 0.96,
    }
    put = CALL | {"type": "barrier", "option": "put", "kind": "down_in", "barrier": 96}
    bond = {"type": "forward", "asset": "A", "maturity": 0.5}
    same = (
        put | {"maturity": 0.5, "quantity": -1},
        bond | {"strike": 0, "quantity": 1},
        bond | {"strike": 100, "quantity": -1},
    )
    (truth,) = estimate(request(*same, measures=[ES], accuracy={"relative": 0.002})).measures
    (found,) = estimate(request(note, measures=[ES], method={"type": method})).measures
    assert_holds(found, truth.estimate, truth.standard_error)


@pytest.mark.parametrize(("count", "truth"), [(12, 6.97256), (252, 5.48663)])
def test_a_discrete_barrier(count, truth):
    barrier = CALL | {"type": "barrier", "kind": "down_out", "barrier": 95, "monitoring": count}
    assert_holds(one(barrier), truth)


def test_a_spot_beyond_a_discrete_barrier_is_no_touch_until_its_date():
    barrier = CALL | {"type": "barrier", "kind": "down_out", "barrier": 105, "monitoring": [1]}
    digital = one(CALL | {"type": "digital", "strike": 105, "payout": 5}).estimate
    assert_holds(one(barrier), black_scholes(1, 100, 105, 1) + digital)


@pytest.mark.parametrize("valuation", ["auto", "simulation", "discretised"])
@pytest.mark.parametrize("rate", [0.03, -0.02])
@pytest.mark.parametrize("kind", ["down_out", "down_in", "up_out", "up_in"])
def test_a_rebate_is_quantlib_s(kind, rate, valuation):
    terms = DOWN_OUT | {"kind": kind, "barrier": 90 if "down" in kind else 115}
    assert_holds(one(terms, rate=rate, valuation=valuation), quantlib.price(terms, asset(), rate))


def test_a_rebate_under_heston_is_quantlib_s():
    underlying = asset() | {"model": HESTON}
    option = quantlib.instrument(DOWN_OUT, source := quantlib.process(underlying, 0.03))
    option.setPricingEngine(ql.FdHestonBarrierEngine(ql.HestonModel(source), 100, 200, 100))
    assert_holds(one(DOWN_OUT, assets=[underlying], valuation="simulation"), option.NPV(), 0.01)


@pytest.mark.parametrize("valuation", ["auto", "simulation"])
@pytest.mark.parametrize("monitoring", [None, 50])
def test_a_rebate_paid_before_the_horizon_is_kept(monitoring, valuation):
    """The call is worthless, so the worst loss of a short position is the rebate less its price."""
    terms = DOWN_OUT | {"strike": 1e4, "barrier": 97, "quantity": -1, "monitoring": monitoring}
    measures = [{"type": "var", "level": 0.95}, {"type": "mean", "tolerance": 0.01}]
    stress = [{"name": "through", "returns": {"A": -0.5}}]
    result = estimate(request(terms, rate=0, measures=measures, valuation=valuation, stress=stress))
    rest, error = 3 + result.portfolio_value, result.portfolio_value_standard_error
    assert_holds(result.measures[0], rest, error)
    assert_holds(result.measures[1], 0.0)
    assert_holds(result.stress[0], rest, error, within=0.02)


def test_an_average_strike_call():
    asian = CALL | {"type": "asian", "strike": "Average", "fixings": 5}
    assert_holds(one(asian), 4.492, 0.003)
    settled = asian | {"fixings": [], "past_fixings": [90, 100], "maturity": 73 * DAY}
    assert one(settled).estimate == pytest.approx(black_scholes(1, 100, 95, 0.2))
    refused(CALL | {"strike": "average"}, "strike: 'average' is not a number")


def test_an_average_strike_with_a_fixing_before_the_horizon():
    """Once its one fixing is known, it is a European struck there."""
    asian = CALL | {"type": "asian", "strike": "average", "fixings": [0.02], "maturity": 0.25}
    (found,) = estimate(request(asian | {"quantity": -1}, rate=0, measures=[ES])).measures
    first, second = np.random.default_rng(0).standard_normal((2, 16, 2**16))
    fixed = 100 * np.exp(0.2 * 0.02**0.5 * first - 0.0004)
    spot = fixed * np.exp(0.2 * (HORIZON - 0.02) ** 0.5 * second - 0.02 * (HORIZON - 0.02))
    losses = black(spot, fixed, 0.2 * (0.25 - HORIZON) ** 0.5, 1) - black_scholes(
        1, 100, 100, 0.23, 0
    )
    truths = [figure(each, ES) for each in losses]
    assert_holds(found, np.mean(truths), sem(truths))


@pytest.mark.parametrize("kind", ["note", "barrier"])
def test_two_nearly_equal_levels_leave_a_jump_that_the_bounds_allow_for(kind):
    note = {"type": "autocallable", "asset": "A", "initial_prices": [100], "protection_level": 0.6}
    note |= {"observations": [0.02, 1], "maturity": 1}
    barrier = PUT | {"type": "barrier", "kind": "up_out", "strike": 120, "monitoring": [10 / 252]}
    terms, field, level = (note, "call_level", 1) if kind == "note" else (barrier, "barrier", 110)
    book = [terms | {field: level * (1 + 1e-5 * side), "quantity": side} for side in (1, -1)]
    portfolio = Portfolio(resolve(RiskRequest(**request(*book))))
    sizes, chances = narrow_spreads(portfolio.scenario_model(0), portfolio.holdings)
    assert sizes.max() > 0.01
    assert 0 < chances.min() < 1e-3


@pytest.mark.parametrize("days", [29, 1825])
def test_a_rebate_next_to_its_barrier_is_paid_almost_at_once(days):
    terms = DOWN_OUT | {
        "option": "put",
        "strike": 90,
        "barrier": 99.5,
        "rebate": 10,
        "maturity": days * DAY,
    }
    truth, market = (
        quantlib.price(terms, asset(volatility=0.3), 0.05),
        {"rate": 0.05, "assets": [asset(volatility=0.3)]},
    )
    asked = {"market": market, "portfolio": [terms], "valuation": "simulation", "seed": 1}
    assert_holds(price(asked | {"accuracy": {"relative": 3e-4}}).positions[0], truth)


def test_a_worst_of_on_identical_assets_is_the_note_on_one():
    single = NOTE | {"protection": "continuous", "observations": [1], "maturity": 1}
    five = single | {"asset": None, "assets": [*"ABCDE"], "initial_prices": [100] * 5}
    assets = [asset(name, volatility=0.3) for name in "ABCDE"]
    truth = one(single, assets=assets)
    assert_holds(one(five, assets=assets, correlation=1), truth.estimate, truth.standard_error)


@pytest.mark.parametrize(("call_level", "paid"), [(0.9, 112), (1.1, 12)])
def test_a_stress_does_not_undo_today_s_observation(call_level, paid):
    today = NOTE | {
        "observations": [0, 0.75],
        "call_level": [call_level, 1],
        "memory": True,
        "missed_coupons": 2,
    }
    rest = NOTE | {"observations": [0.75], "quantity": 100 * (call_level > 1)}
    found, same = (
        estimate(request(each, stress=[{"name": "fall", "returns": {"A": -0.3}}]))
        for each in (today, rest)
    )
    error = math.hypot(found.portfolio_value_standard_error, same.portfolio_value_standard_error)
    assert abs(found.portfolio_value - paid - same.portfolio_value) <= min(4 * error + 1e-9, 0.05)
    (loss,), (truth,) = found.stress, same.stress
    assert_holds(loss, truth.estimate, half_width(truth) / 2, within=0.03 * truth.estimate + 1e-9)
    assert loss.estimate == pytest.approx(truth.estimate, abs=0.3)
