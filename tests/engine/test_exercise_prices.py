import json
import math
from pathlib import Path

import numpy as np
import pytest

from benchmarks.exercise_cases import PUBLISHED, max_call, max_call_market, quantlib_price
from engine import InvalidRequest, price

HESTON = {"type": "heston", "v0": 0.04, "kappa": 1.5, "theta": 0.06, "xi": 0.7, "rho": -0.7}
QUARTERS = [days / 365 for days in (91, 182, 273, 365)]


def asset(volatility=0.25, dividend_yield=0.0, spot=100.0, name="A"):
    model = (
        volatility if isinstance(volatility, dict) else {"type": "gbm", "volatility": volatility}
    )
    return {"id": name, "spot": spot, "dividend_yield": dividend_yield, "model": model}


def american(option="put", strike=100.0, maturity=1.0, **terms):
    common = {"type": "american", "asset": "A", "quantity": 1}
    return {**common, "option": option, "strike": strike, "maturity": maturity, **terms}


def bermudan(exercises=QUARTERS, **terms):
    return american(type="bermudan", exercises=exercises, **terms)


def priced(position, *assets, rate=0.05, correlation=0.0, **fields):
    market = {"rate": rate, "assets": list(assets), "correlation": correlation}
    return price({"market": market, "portfolio": [position], "seed": 1, **fields}).positions[0]


def surely(relative):
    """Bounds of over three standard errors."""
    return {"relative": relative, "confidence": 0.999}


def tree(spot, strike, rate, dividend_yield, volatility, years, steps=4000):
    """An American put on a binomial tree."""
    up = math.exp(volatility * math.sqrt(years / steps))
    chance = (math.exp((rate - dividend_yield) * years / steps) - 1 / up) / (up - 1 / up)
    values = np.zeros(steps + 2)
    for step in range(steps, -1, -1):
        held = math.exp(-rate * years / steps) * (chance * values[1:] + (1 - chance) * values[:-1])
        values = np.maximum(held, strike - spot * up ** np.arange(-step, step + 1, 2))
    return values[0]


@pytest.mark.parametrize("option", ["call", "put"])
@pytest.mark.parametrize(
    ("rate", "dividend_yield"),
    [(0.05, 0), (0.04, 0.04), (0.02, 0.2), (0, 0.03), (-0.01, -0.03), (-0.03, -0.01), (-0.01, 0)],
)
def test_americans_agree_with_quantlib(option, rate, dividend_yield):
    for volatility, strike, days in [
        (0.1, 112, 1095),
        (0.3, 100, 2),
        (0.3, 80, 365),
        (1.5, 120, 90),
    ]:
        terms, underlying = american(option, strike, days / 365), asset(volatility, dividend_yield)
        truth = quantlib_price(terms, underlying, rate)
        assert priced(terms, underlying, rate=rate).estimate == pytest.approx(truth, abs=1e-2)


def test_the_grid_s_bounds_hold_the_price():
    for strike in (60, 90, 100, 120, 131, 160):
        ours, truth = (
            priced(american(strike=strike), asset()),
            quantlib_price(american(strike=strike), asset(), 0.05),
        )
        assert ours.lower - 1e-6 <= truth <= ours.upper + 1e-6
        assert ours.upper - ours.lower < 0.02


@pytest.mark.parametrize("spot", [20, 35, 60, 85])
def test_an_exercise_region_with_two_ends_agrees_with_a_tree(spot):
    ours = priced(american(maturity=5), asset(0.1, -0.03, spot), rate=-0.01)
    assert ours.estimate == pytest.approx(tree(spot, 100, -0.01, -0.03, 0.1, 5), abs=1e-4 * spot)


@pytest.mark.parametrize(
    "terms", [{"strike": 115}, {"option": "call", "strike": 85, "volatility": 0.4}]
)
def test_bermudans_agree_with_quantlib(terms):
    position, underlying = bermudan(**terms), asset(0.25, 0.04)
    truth = quantlib_price(position, underlying, 0.05)
    assert priced(position, underlying).estimate == pytest.approx(truth, abs=3e-3)


def test_past_dates_are_ignored_and_the_maturity_is_a_date():
    assert priced(bermudan([-0.5, *QUARTERS[:-1]]), asset()) == priced(bermudan(), asset())


def test_a_bermudan_on_very_many_dates_is_an_american():
    many = priced(bermudan(5000), asset()).estimate
    assert many == pytest.approx(quantlib_price(american(), asset(), 0.05), abs=2e-3)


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
def test_heston_brackets_quantlib(position):
    underlying = asset(HESTON, 0.03)
    ours = priced(position, underlying, accuracy=surely(0.015))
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


@pytest.mark.parametrize(
    ("terms", "pointer"),
    [
        ({"asset": None}, "asset"),
        ({"assets": ["A"]}, "asset"),
        ({"asset": None, "assets": ["A", "Z"]}, "assets/1"),
        ({"weights": [1]}, "weights"),
        ({"exercises": 0}, "exercises"),
        ({"exercises": [0.5, 2]}, "exercises/1"),
        ({"exercises": 401, "asset": "H"}, "exercises"),
        ({"maturity": -1}, "maturity"),
        ({"maturity": 100, "asset": "H"}, "maturity"),
        ({"rule": {"type": "longstaf"}}, "rule/type"),
        ({"rule": {"type": "mesh"}, "asset": "H"}, "rule/type"),
        ({"rule": {"type": "mesh", "training_paths": 10**5}}, "rule/training_paths"),
        ({"rule": {"type": "longstaff_schwartz", "estimator": "multilevel"}}, "rule/estimator"),
    ],
)
def test_refusals_name_the_field(terms, pointer):
    with pytest.raises(InvalidRequest) as refusal:
        priced(bermudan(**terms), asset(), asset({**HESTON, "kappa": 20}, name="H"))
    assert [error.pointer for error in refusal.value.errors] == [f"/portfolio/0/{pointer}"]


def test_the_manual_s_example_runs():
    page = (Path(__file__).parents[2] / "docs" / "early-exercise.md").read_text(encoding="utf-8")
    request = json.loads(page.split("```json")[1].split("```")[0])
    (ours,) = price({**request, "seed": 1, "accuracy": surely(0.01)}).positions
    assert ours.lower <= PUBLISHED[2][1]
    assert ours.upper >= PUBLISHED[2][0]
    assert [step["training_paths"] for step in ours.exercise["differences"]] == [1000]
