"""Books of Americans: the pricers' errors are measured on the book, and refined to the target."""

import numpy as np
import pytest

from benchmarks import features, quantlib
from engine import RiskRequest, backtest, estimate, price
from engine.core.subjobs import run_here
from engine.jobs.risk.solve import prepare
from tests.engine.exercise_support import HESTON, american, asset
from tests.engine.rounds_support import assert_in_short_blocks, remotely
from tests.engine.support import assert_holds, half_width

VAR = {"type": "var", "level": 0.99}
PAYING = asset() | {"dividends": [{"time": 0.1 + i / 4, "amount": 0.8} for i in range(4)]}
PUTS = [
    american(strike=80 + i % 40, maturity=[0.25, 0.5, 1][i // 40], quantity=100 * (-1) ** i)
    for i in range(120)
]


def risk(book, underlying=PAYING, **fields):
    market = {"rate": 0.04, "assets": [underlying]}
    request = {"market": market, "portfolio": book, "horizon": "1d", "measures": [VAR], "seed": 1}
    # A process's first grid may have to be compiled, which counts against the cap.
    return request | {"budget": {"seconds": 300}} | fields


@pytest.mark.parametrize("relative", [0.01, 0.003])
def test_long_and_short_americans_with_cash_dividends_converge(relative):
    """An independent grid gives 412.9, to its last digit."""
    request = risk(PUTS, accuracy={"relative": relative})
    assert_holds(estimate(request).measures[0], 412.9, 0.025)


def test_errors_that_cancel_are_not_added_in_full():
    """So rough a target refines nothing, so the prices and the losses are on the same grids."""
    request = risk(PUTS, accuracy={"relative": 0.3})
    prices = price({name: request[name] for name in ("market", "portfolio", "accuracy")})
    in_full = 2 * sum(map(half_width, prices.positions))  # Today, and at the horizon.
    assert 0 < estimate(request).measures[0].bias_bound < in_full / 10


@pytest.mark.parametrize("option", ["call", "put"])
def test_a_price_is_refined_until_it_has_the_accuracy_asked(option):
    paying = asset() | {"dividends": [{"time": days / 365, "amount": 1.5} for days in (30, 121)]}
    terms = american(option, maturity=182 / 365)
    truth = quantlib.on_a_grid(terms, paying, 0.04, size=800)
    for relative in (1e-2, 2e-5):
        request = {"market": {"rate": 0.04, "assets": [paying]}, "portfolio": [terms]}
        (found,) = price(request | {"accuracy": {"relative": relative}}).positions
        assert_holds(found, truth, 1e-5, within=relative * truth)


def test_contributions_in_a_list_of_scenarios_are_quantlib_s():
    """ES at 75% of eight scenarios is the mean of the worst two, and so is each contribution."""
    paying = asset() | {"dividends": [{"time": days / 365, "amount": 1.5} for days in (30, 121)]}
    book = [
        american("put", 105, 182 / 365, quantity=-300),
        american("call", 95, 150 / 365, quantity=200),
        american("put", 90, 60 / 365, quantity=100),
    ]
    returns, shifts = np.linspace(-0.08, 0.06, 8), np.linspace(0.06, -0.02, 8)
    scenarios = {"returns": {"A": [*returns]}, "volatility_shifts": {"A": [*shifts]}}
    measures = [{"type": "es", "level": 0.75}]
    request = risk(book, paying, horizon=1 / 365, scenarios=scenarios, measures=measures)
    (es,) = estimate(request | {"contributions": "position"}).measures

    def loss(terms, move, shift):
        dividends = [each | {"time": each["time"] - 1 / 365} for each in paying["dividends"]]
        moved = asset(0.25 + shift, spot=100 * (1 + move)) | {"dividends": dividends}
        aged = terms | {"maturity": terms["maturity"] - 1 / 365}
        today = quantlib.on_a_grid(terms, paying, 0.04, size=300)
        return terms["quantity"] * (today - quantlib.on_a_grid(aged, moved, 0.04, size=300))

    truths = [np.mean([loss(terms, returns[i], shifts[i]) for i in (0, 1)]) for terms in book]
    assert_holds(es, sum(truths), 0.03)
    by_place = sorted(es.contributions, key=lambda part: part.key)
    for part, truth in zip(by_place, truths, strict=True):
        assert_holds(part, truth, 0.03, within=0.01 * es.estimate)


@pytest.mark.parametrize("count", [199, 200])
def test_americans_under_fat_tails_and_moving_volatility_take_short_blocks(count):
    """200 options are a chain and 199 are not. Both reach volatilities that have no boundary."""
    moving = asset(0.25, 0.03) | {"volatility_risk": {"volatility": 0.7, "correlation": -0.5}}
    book = [
        american(strike=80 + i % 40, maturity=[0.1, 0.25, 0.5, 0.75, 1][i // 40], quantity=-1)
        | {"volatility": 0.22 + i / 4000}
        for i in range(count)
    ]
    tails = {"type": "student_t", "degrees_of_freedom": 5}
    request = risk(book, moving, horizon="10d", distribution=tails, budget={"seconds": 10})
    result, rounds = remotely(RiskRequest(**request))
    assert_in_short_blocks(rounds, 10)
    (var,) = result.measures
    assert var.converged
    # Early exercise adds a few per cent to these puts' values, and to their risk.
    europeans = estimate(request | {"portfolio": [each | {"type": "european"} for each in book]})
    assert 1 < var.estimate / europeans.measures[0].estimate < 1.05


def test_in_a_one_day_scenario_a_holder_sees_a_steady_drift_before_a_dividend():
    """Halfway to a rise of 8%, exercise is best. Halfway to a fall of 8%, it pays nothing."""
    paying = asset() | {"dividends": [{"time": 0.5 / 365, "amount": 3}]}
    call = american("call", 99, 3 / 365, settlement="cash")
    today = price({"market": risk([], paying)["market"], "portfolio": [call]}).portfolio_value
    for move, paid in ((0.08, 100 * 1.08**0.5 - 99), (-0.08, 0.0)):
        scenarios, measures = {"returns": {"A": [move]}}, [{"type": "mean"}]
        request = risk([call], paying, horizon=1 / 365, scenarios=scenarios, measures=measures)
        assert_holds(estimate(request).measures[0], today - paid, 1e-3)


@pytest.mark.parametrize("cap", [0.01, 30])
def test_errors_that_a_one_sided_book_shares_are_in_its_bounds(cap, monkeypatch):
    """Volatilities are interpolated, and under the short cap the grids are the coarsest.

    The truth is from fine grids at the scenario's own volatility.
    """
    monkeypatch.setattr("engine.pricers.priced.BLOCK_SECONDS", 0)
    book = [american(strike=100 + i / 20, maturity=0.5, quantity=-1) for i in range(100)]

    def loss(count, **fields):
        scenarios = {"returns": {"A": [-0.05] * count}, "volatility_returns": {"A": [0.37] * count}}
        request = risk(book, scenarios=scenarios, measures=[{"type": "mean"}], **fields)
        return remotely(RiskRequest(**request), lambda *_: count == 1)[0].measures[0]

    truth = loss(1, accuracy={"relative": 2e-4})
    found = loss(40, budget={"seconds": cap})
    assert found.lower < truth.lower < truth.upper < found.upper < 1.02 * truth.estimate


def test_a_simulated_gain_carries_the_error_of_its_value_today():
    """A Heston barrier's inner paths are measured from its grid's value."""
    barrier = american("call", maturity=0.25, type="barrier", kind="up_out", barrier=110)
    market = {"rate": 0.04, "assets": [asset(HESTON)]}
    (today,) = price({"market": market, "portfolio": [barrier]}).positions
    request = risk([barrier], asset(HESTON), valuation="simulation", accuracy={"relative": 0.5})
    portfolio = prepare(RiskRequest(**request))
    errors = run_here(portfolio.precompute(0, 0, 0), portfolio).errors
    assert errors.pricer_bias == pytest.approx(half_width(today), rel=0.2)


@pytest.mark.parametrize(("moves", "warned"), [({}, False), ({"A": [1.0]}, True)])
def test_a_decision_at_today_s_volatility_is_pointed_out(moves, warned):
    """At twice the volatility it would be best to hold on, but the call is exercised."""
    paying = asset() | {"dividends": [{"time": 0.5 / 365, "amount": 1.5}]}
    call = american("call", 93, 30 / 365)
    scenarios = {"returns": {"A": [0]}, "volatility_returns": moves}
    request = risk(
        [call], paying, horizon=1 / 365, scenarios=scenarios, measures=[{"type": "mean"}]
    )
    result = estimate(request)
    assert result.portfolio_value - result.measures[0].estimate == pytest.approx(7, abs=0.01)
    assert ("exercise_before_moves" in [each.code for each in result.warnings]) == warned


def test_a_backtest_s_losses_are_solved_on_each_day_s_own_curve():
    moving = features.with_moving_rates(risk([american(strike=105, quantity=100)]))
    request = features.in_a_history(moving)
    history = request["history"] | {"method": "plain", "window": features.HISTORY_DAYS - 4}
    book = {name: request[name] for name in ("market", "portfolio")}
    day = backtest(book | {"history": history, "level": 0.99}).series[-1]
    prices, curves = history["prices"]["A"], history["rates"]["USD"]
    shifts = np.subtract(curves["zero_rates"][-1], curves["zero_rates"][-2]).tolist()
    own = {"returns": {"A": [prices[-1] / prices[-2] - 1]}, "rate_shifts": {"USD": [shifts]}}
    scenario = {"scenarios": own | {"rate_times": curves["times"]}, "measures": [{"type": "mean"}]}
    (loss,) = estimate(book | scenario | {"horizon": "1d", "accuracy": {"relative": 1e-4}}).measures
    assert day.loss - 1 < day.loss_lower <= loss.estimate <= day.loss_upper < day.loss + 1
