"""The reference cases, under every method and each method's options."""

import numpy as np
import pytest
from scipy.special import ndtr

from benchmarks import baselines
from benchmarks.books import by_closed_form, case, hedged_options, only, reference
from engine import estimate
from tests.engine.support import METHODS, assert_holds, assert_matches
from tests.ordinary_inputs import PUT, asset, black_scholes, put_var, request

SMALL = ["single-put", "up-and-out", "hedged-barriers"]
HARD = ["strangle", "near-barrier", "far-tail", "long-put", "straddle", "heston"]


def run(name, method="auto", relative=0.05, valuation="simulation", **changes):
    method = {"type": method} if isinstance(method, str) else method
    accuracy = {"relative": relative}
    return estimate(
        case(name, valuation=valuation, method=method, accuracy=accuracy, seed=1, **changes)
    )


@pytest.mark.parametrize("name", [*SMALL, *HARD, "mixed-200"])
def test_full_revaluation_matches_at_the_default_accuracy(name):
    result, expected = estimate(case(name, seed=1)), reference(name)
    assert (result.method.type, result.work.inner_samples) == ("full_revaluation", 0)
    assert result.portfolio_value == pytest.approx(expected["portfolio_value"], rel=1e-8)
    assert_matches(result, expected["measures"])
    for measure in result.measures:
        assert measure.converged
        assert measure.upper - measure.lower <= 0.02 * abs(measure.estimate)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SMALL)
def test_every_method_matches(name, method):
    result = run(name, method, 0.1 if method in ("nested", "mlmc") else 0.02)
    assert result.method.type == ("regression" if method == "auto" else method)
    assert all(measure.converged for measure in result.measures)
    assert_matches(result, reference(name)["measures"])


@pytest.mark.parametrize("method", ["auto", "kernel"])
def test_mixed_200_matches_by_simulation(method):
    assert_matches(
        run("mixed-200", method, 0.03 if method == "auto" else 0.15),
        reference("mixed-200")["measures"],
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["single-put", "up-and-out"])
def test_time_stepping_is_unbiased(name, method):
    assert_matches(run(name, method, 0.1, "discretised"), reference(name)["measures"])


OPTIONS = [
    *(
        {"type": "nested", name: False}
        for name in (
            "independent_repricing",
            "allocation",
            "controls",
            "jackknife",
            "importance_sampling",
        )
    ),
    {"type": "nested", "sections": 3, "inner_samples": 30},
    {"type": "nested", "inner_samples": 1, "jackknife": False, "scenarios": 4096},
    {"type": "nested", "inner_samples": 32, "first_samples": 2, "margin": 1.0, "scenarios": 8192},
    *(
        {"type": "mlmc", name: False}
        for name in ("antithetic_levels", "adaptive", "antithetic_pair", "shared_path")
    ),
    {"type": "mlmc", "subsampling": True},
    {"type": "mlmc", "starting_level": 1, "levels": 3, "base_samples": 3},
    {"type": "regression", "design": "scattered"},
    {"type": "regression", "anchor": False},
    {"type": "regression", "basis": "polynomial"},
    {"type": "regression", "basis": "laguerre"},
    {"type": "regression", "weighted": True},
    {"type": "kernel", "form": "nadaraya_watson"},
    {"type": "kernel", "bandwidth": 0.8, "anchor": False},
    {"type": "kernel", "bandwidth": 5},
]


@pytest.mark.parametrize("method", OPTIONS, ids=lambda method: "-".join(map(str, method.items())))
def test_the_bounds_hold_under_every_option(method):
    request, truths = only("up-and-out", "var", "es", "loss_probability", "expected_excess")
    changes = {
        "valuation": "simulation",
        "method": method,
        "accuracy": {"relative": 0.1},
        "seed": 1,
    }
    assert_matches(estimate({**request, **changes}), truths)


@pytest.mark.parametrize(
    "method",
    [
        {"type": "mlmc"},
        {"type": "mlmc", "confidence_constant": 0.3},
        {
            "type": "nested",
            "jackknife": False,
            "inner_samples": 32,
            "first_samples": 16,
            "margin": 0.1,
        },
    ],
)
def test_the_bias_of_scenarios_that_stop_early_is_bounded(method):
    request, truths = only("single-put", "es", "second_moment", valuation="simulation", seed=1)
    result = estimate({**request, "method": method, "budget": {"inner_samples": 10**8}})
    assert_matches(result, truths)
    assert result.measures[1].bias_bound > result.measures[1].standard_error


@pytest.mark.parametrize("method", METHODS)
def test_tranche_and_mean_follow_from_the_other_measures(method):
    excess = {
        m["threshold"]: m["value"]
        for m in reference("single-put")["measures"]
        if m["type"] == "expected_excess"
    }
    # The put's premium is the largest loss, and its value is far under 30.
    measures = [
        {"type": "tranche", "attachment": 0.859, "detachment": 5},
        {"type": "tranche", "attachment": -30, "detachment": 0.859},
        {"type": "mean", "tolerance": 0.01},
    ]
    years, horizon = 0.25, 1 / 52
    later = black_scholes(-1, 100 * np.exp(0.05 * horizon), 95, years) * np.exp(0.03 * horizon)
    mean = black_scholes(-1, 100, 95, years) - later
    result = run("single-put", method, measures=measures)
    for found, truth in zip(
        result.measures, [excess[0.859], mean + 30 - excess[0.859], mean], strict=True
    ):
        assert_holds(found, truth)


@pytest.mark.parametrize("method", METHODS)
def test_a_position_is_valued_at_its_own_volatility(method):
    today, horizon = black_scholes(-1, 100, 95, 0.25, volatility=0.35), 10 / 252
    spot = 100 * np.exp(0.01 * horizon + 0.2 * horizon**0.5 * 2.3263478740408408)
    truth = today - black_scholes(-1, spot, 95, 0.25 - horizon, volatility=0.35)
    unreachable = {"type": "barrier", "kind": "up_out", "barrier": 1e4}
    for terms in ({}, unreachable):
        changes = {"valuation": "simulation", "method": {"type": method}}
        assert_holds(
            estimate(request({**PUT, "volatility": 0.35, **terms}, **changes)).measures[0], truth
        )
    assert abs(truth - put_var()) > 0.3


@pytest.fixture(scope="module")
def hedged():
    book = hedged_options(200, routes=(0.3, 0.5, 0.2), spread=1.5)
    return book, baselines.numpy_figures(book, 2**16, scrambles=4)


@pytest.mark.parametrize("method", [*METHODS, "closed form"])
def test_exact_simulated_and_stepped_positions_in_one_book(hedged, method):
    book, (truths, errors) = hedged
    book = by_closed_form(book) if method == "closed form" else {**book, "method": {"type": method}}
    result = estimate(
        {
            **book,
            "accuracy": {"relative": 0.12 if method in ("nested", "mlmc") else 0.03},
            "seed": 1,
        }
    )
    for found, truth, error in zip(result.measures, truths, errors, strict=True):
        assert_holds(found, truth, error)
    if method == "mlmc":
        assert (result.method.subsampling, result.method.exponent) == (True, 1.1)


def wide_book(baskets):
    names = [f"A{place}" for place in range(20)]
    basket = {"type": "basket", "assets": names, "option": "put", "maturity": 0.5, "quantity": -1}
    asian = {
        "type": "asian",
        "asset": "A1",
        "option": "call",
        "strike": 100,
        "maturity": 0.5,
        "fixings": 26,
        "quantity": 2,
    }
    portfolio = [
        {**PUT, "asset": "A0"},
        asian,
        *({**basket, "strike": 1900 + place} for place in range(baskets)),
    ]
    return request(*portfolio, assets=[asset(name) for name in names], market={"correlation": 1})


@pytest.mark.parametrize("method", ["auto", "kernel"])
def test_a_wide_basket_is_nested_in_the_same_run(method):
    """Twenty identical assets move as one, so the basket is twenty puts on it."""
    book = wide_book(1)
    result = estimate({**book, "method": {"type": method}, "accuracy": {"relative": 0.04}})
    assert result.method.type == ("regression" if method == "auto" else "kernel")
    assert result.method.nested["inner_samples"] >= 4
    assert "nested sampling" in result.method.reason
    book["portfolio"][2] = {**PUT, "asset": "A2", "maturity": 0.5, "quantity": -20}
    for found, same in zip(
        result.measures, estimate({**book, "accuracy": {"relative": 0.005}}).measures, strict=True
    ):
        assert_holds(found, same.estimate, same.standard_error)


def test_auto_subsamples_hundreds_of_wide_baskets():
    """Four identical assets move as one, so each basket is four puts on it."""
    assets, maturities = [asset(name) for name in "ABCD"], np.linspace(0.2, 1, 400).tolist()
    basket = {
        "type": "basket",
        "assets": list("ABCD"),
        "option": "put",
        "strike": 440,
        "quantity": -1,
    }
    changes = {"assets": assets, "market": {"correlation": 1}, "accuracy": {"relative": 0.1}}
    result = estimate(request(*({**basket, "maturity": m} for m in maturities), **changes))
    assert (result.method.type, result.method.subsampling) == ("mlmc", True)
    puts = ({**PUT, "strike": 110, "maturity": m, "quantity": -4} for m in maturities)
    for found, same in zip(result.measures, estimate(request(*puts)).measures, strict=True):
        assert_holds(found, same.estimate, same.standard_error)


@pytest.mark.parametrize(("samples", "method"), [(16_000, "kernel"), (500_000, "regression")])
def test_auto_smooths_when_the_budget_is_too_small_for_a_grid(samples, method):
    result = estimate(
        case("heston", valuation="simulation", budget={"inner_samples": samples}, seed=1)
    )
    assert result.method.type == method
    assert_matches(result, reference("heston")["measures"])


@pytest.mark.parametrize("correlation", [0.5, 0.95, 0.995])
def test_a_spread_between_correlated_assets(correlation):
    """Margrabe's formula; the value bends over distances that shrink as the assets move closer."""
    horizon, volatility = 10 / 252, 0.2 * (2 - 2 * correlation) ** 0.5
    first, own = baselines.sobol_normals(2, 2**18, 0).T
    normals = np.array([first, correlation * first + (1 - correlation**2) ** 0.5 * own])
    a, b = 100 * np.exp(0.01 * horizon + 0.2 * horizon**0.5 * normals)
    deviation = volatility * (0.15 - horizon) ** 0.5
    distance = np.log(a / b) / deviation + deviation / 2
    losses = (
        a * ndtr(distance)
        - b * ndtr(distance - deviation)
        - black_scholes(1, 100, 100, 0.15, 0, volatility)
    )
    terms = {
        "type": "basket",
        "assets": ["A", "B"],
        "weights": [1, -1],
        "option": "call",
        "strike": 0,
        "maturity": 0.15,
        "quantity": -1,
    }
    book = request(terms, assets=[asset(), asset("B")], market={"correlation": correlation})
    for found, measure in zip(estimate(book).measures, book["measures"], strict=True):
        assert found.converged
        assert_holds(found, baselines.figure(losses, measure), 1e-3 * found.estimate)


def test_a_rare_move_in_one_asset_is_not_missed():
    """One scenario in 30,000 exercises this put, and those make nearly all of its ES."""
    horizon, strike = 10 / 252, 85.3
    premium = black_scholes(-1, 100, strike, horizon)
    put = {**PUT, "asset": "A3", "strike": strike, "maturity": horizon, "quantity": -1}
    others = [{**put, "asset": f"A{place}", "strike": 50} for place in range(4, 12)]
    result = estimate(request(put, *others, assets=[asset(f"A{place}") for place in range(12)]))
    assert_holds(result.measures[1], premium * np.exp(0.03 * horizon) / 0.025 - premium)
    assert result.measures[1].converged


def test_barriers_on_twin_assets_are_touched_together():
    knock = {**PUT, "type": "barrier", "kind": "down_out", "option": "call", "barrier": 97}
    twin = {**knock, "asset": "B", "quantity": -1}
    measures = [{"type": "second_moment", "tolerance": 1e-3}]
    book = request(
        knock, twin, assets=[asset(), asset("B")], market={"correlation": 1}, measures=measures
    )
    assert estimate(book).measures[0].upper < 1e-6
