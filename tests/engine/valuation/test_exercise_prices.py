import json
import math
from pathlib import Path

import pytest

from benchmarks.exercise_cases import PUBLISHED, max_call, max_call_market, quantlib_price
from engine import price
from tests.engine.exercise_support import HESTON, american, asset, bermudan, priced, surely


@pytest.mark.parametrize("valuation", ["auto", "simulation"])
@pytest.mark.parametrize(
    ("position", "underlying", "rate", "truth"),
    [
        (american("call", 102), asset(0, 0.02), 0.05, 0.99447),
        # With no volatility it is best exercised when the falling price reaches 50.
        (american(maturity=10), asset(0, 0.1, 60), 0.05, 50 / 1.2),
        (american(strike=110, maturity=0), asset(), 0.05, 10),
        (american(strike=200), asset(), 0.05, 100),
        (american("call", 0), asset(0.25, 0.03), 0.05, 100),
        (american("call", 0), asset(0.25, -0.02), -0.03, 100 * math.exp(0.02)),
        (bermudan(4, option="call", strike=0), asset(0.25, 0.04), 0.05, 100 * math.exp(-0.01)),
        (american(strike=0), asset(), 0.05, 0),
    ],
)
def test_limits(position, underlying, rate, truth, valuation):
    ours = priced(position, underlying, rate=rate, valuation=valuation, accuracy=surely(0.01))
    assert ours.lower - 1e-5 <= truth <= ours.upper + 1e-5
    assert ours.estimate == pytest.approx(truth, rel=1e-5 if valuation == "auto" else 0.02)


@pytest.mark.parametrize("valuation", ["auto", "simulation"])
@pytest.mark.parametrize("spot", [2e-5, 6e4])
def test_prices_scale_with_the_spot_and_the_quantity(spot, valuation):
    unit = priced(bermudan(), asset(), valuation=valuation)
    position = bermudan(strike=spot, quantity=-1e9, multiplier=100)
    scaled = priced(position, asset(spot=spot), valuation=valuation)
    assert scaled.lower == pytest.approx(-1e9 * spot * unit.upper, rel=1e-6)
    assert scaled.upper == pytest.approx(-1e9 * spot * unit.lower, rel=1e-6)


def test_the_max_call_lies_in_the_published_interval():
    request = {"market": max_call_market(3), "portfolio": [max_call(3)], "seed": 1}
    (ours,) = price({**request, "accuracy": {"relative": 0.0018}}).positions
    low, high = PUBLISHED[3]
    assert (ours.converged, ours.valuation) == (True, "trained_rule")
    assert ours.lower <= high
    assert ours.upper >= low
    assert ours.upper - ours.lower <= high - low


@pytest.mark.parametrize(
    "rule",
    [
        {"type": "longstaff_schwartz"},
        {"type": "tsitsiklis_van_roy"},
        {"type": "mesh", "training_paths": 500, "estimator": "plain"},
        {"type": "mesh", "training_paths": 1000},
        {"type": "mesh", "training_paths": 1000, "estimator": "multilevel"},
    ],
)
def test_every_rule_brackets_quantlib(rule):
    ours = priced(bermudan(strike=110, rule=rule), asset(), accuracy=surely(0.005))
    assert ours.converged
    assert ours.lower <= quantlib_price(bermudan(strike=110), asset(), 0.05) <= ours.upper
    assert ours.exercise["rule"] == rule["type"]


def test_the_three_estimators_agree_on_a_poor_mesh():
    plain, *others = (
        price(
            {
                "market": max_call_market(5),
                "portfolio": [
                    max_call(5, rule={"type": "mesh", "training_paths": 100, "estimator": name})
                ],
                "budget": {"inner_samples": 100_000},
                "seed": 1,
            }
        ).positions[0]
        for name in ("plain", "quasi_control", "multilevel")
    )
    assert plain.estimate + 4 * plain.standard_error < PUBLISHED[5][0] < plain.upper
    for other in others:
        error = math.hypot(plain.standard_error, other.standard_error)
        assert other.estimate == pytest.approx(plain.estimate, abs=4 * error)


@pytest.mark.parametrize("rule", ["longstaff_schwartz", "tsitsiklis_van_roy", "mesh"])
@pytest.mark.parametrize(("underlying", "weights"), [("min", [1, 3]), ("sum", [2, -2])])
def test_perfectly_correlated_assets_act_as_one(underlying, weights, rule):
    position = bermudan(asset=None, assets=["A", "B"], underlying=underlying, weights=weights)
    position["rule"] = {"type": rule, "training_paths": 1000 if rule == "mesh" else 20_000}
    assets = asset(), asset(spot=50, name="B")
    ours = priced(position, *assets, correlation=1, accuracy=surely(0.02))
    assert ours.converged
    assert ours.lower <= quantlib_price(bermudan(), asset(), 0.05) <= ours.upper


@pytest.mark.parametrize("position", [american(strike=110), bermudan(option="call", strike=95)])
def test_a_rule_under_heston_brackets_quantlib(position):
    underlying = asset(HESTON, 0.03)
    ours = priced(position, underlying, accuracy=surely(0.015), valuation="simulation")
    assert ours.converged
    assert ours.lower <= quantlib_price(position, underlying, 0.05) <= ours.upper


def test_an_american_under_a_rule_allows_for_exercise_between_its_dates():
    position = american(strike=115, maturity=5)
    ours = priced(position, asset(), rate=0.1, valuation="simulation", accuracy=surely(0.01))
    assert ours.lower <= quantlib_price(position, asset(), 0.1) <= ours.upper
    assert ours.exercise["continuous_exercise_allowance"] > 0.1


@pytest.mark.parametrize("strike", [55, 110])
@pytest.mark.parametrize("budget", [{"inner_samples": 1000}, {"seconds": 1e-6}])
def test_bounds_hold_with_a_bad_rule_and_no_budget(budget, strike):
    position = bermudan(strike=strike, rule={"type": "longstaff_schwartz", "training_paths": 100})
    request = {"market": {"rate": 0.05, "assets": [asset()]}, "portfolio": [position]}
    results = [price({**request, "budget": budget, "seed": seed}) for seed in range(60)]
    truth = quantlib_price(position, asset(), 0.05)
    assert sum(r.positions[0].lower <= truth <= r.positions[0].upper for r in results) >= 55
    assert not any(result.positions[0].converged for result in results)
    assert max(r.work.inner_samples for r in results) <= budget.get("inner_samples", math.inf)


def test_an_option_that_never_pays_keeps_an_upper_bound():
    ours = priced(bermudan(strike=20), asset(), valuation="simulation")
    assert ours.lower == 0 < ours.upper < 0.01


def test_the_manual_s_example_runs():
    page = (Path(__file__).parents[3] / "docs" / "early-exercise.md").read_text(encoding="utf-8")
    request = json.loads(page.split("```json")[1].split("```")[0])
    (ours,) = price({**request, "seed": 1, "accuracy": surely(0.01)}).positions
    assert ours.lower <= PUBLISHED[2][1]
    assert ours.upper >= PUBLISHED[2][0]
    assert [step["training_paths"] for step in ours.exercise["differences"]] == [1000]
