"""The real estimators against the figures and rates in their papers."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm, sem

from benchmarks import gaussian
from benchmarks.books import only
from benchmarks.gaussian import DEVIATION, NOISE, PLAIN, TAIL, THRESHOLD
from engine import estimate
from engine.schema.measures import ExpectedShortfall, ValueAtRisk
from tests.engine.support import assert_holds

FIXED = {**PLAIN, "inner_samples": 32, "scenarios": 2**23, "importance_sampling": True}
DYNAMIC = {"dynamic_allocation": True, "first_samples": 1, "margin": DEVIATION}
VAR, ES = ValueAtRisk(type="var", level=0.99), ExpectedShortfall(type="es", level=0.99)


@pytest.mark.parametrize(
    ("options", "basis_points"), [({}, 9.04), ({"jackknife": True}, -0.29), (DYNAMIC, -0.4)]
)
def test_gordy_and_junejas_biases(options, basis_points):
    (found,) = gaussian.solve({**FIXED, **options}).results
    assert found.standard_error < 0.15e-4
    assert found.estimate - TAIL == pytest.approx(
        basis_points * 1e-4, abs=3.5 * found.standard_error + 0.005e-4
    )
    assert found.lower <= TAIL <= found.upper


def test_dynamic_allocation_takes_their_mean_number_of_samples():
    standing = gaussian.solve(
        {**FIXED, **DYNAMIC, "scenarios": 2**20, "importance_sampling": False}
    )
    assert standing.details["mean_inner_samples"] == pytest.approx(
        6.24, abs=0.005 + 3.5 * 31 * 0.375 / 2**10
    )


@pytest.mark.parametrize("options", [{}, {"jackknife": True}, {"dynamic_allocation": True}])
def test_var_and_es_have_their_exact_biases(options):
    standing = gaussian.solve({**FIXED, "scenarios": 2**20, **options}, measures=[VAR, ES])
    # The loss with noise is normal, so each estimator's distribution function is known exactly.
    terms = [(2, 32), (-1, 16)] if options.get("jackknife") else [(1, 32)]
    signs, spreads = np.array([(sign, np.hypot(DEVIATION, NOISE / n**0.5)) for sign, n in terms]).T
    var = brentq(lambda loss: signs @ norm.sf(loss / spreads) - TAIL, 2, 3)
    es = signs @ (spreads * norm.pdf(var / spreads)) / TAIL
    truths = THRESHOLD, DEVIATION * norm.pdf(THRESHOLD / DEVIATION) / TAIL
    for found, expected, truth in zip(standing.results, (var, es), truths, strict=True):
        assert found.estimate == pytest.approx(expected, abs=3.5 * found.standard_error)
        assert found.lower <= truth <= found.upper


def test_the_pilot_finds_equation_4s_inner_size():
    theta = NOISE**2 / 2 * THRESHOLD / DEVIATION**3 * norm.pdf(THRESHOLD / DEVIATION)
    best = (2 * theta**2 * 2**22 / (TAIL * (1 - TAIL))) ** (1 / 3)
    chosen = [
        gaussian.solve(PLAIN, seed=seed, inner_samples=2**22, spends_budget=True).details[
            "inner_samples"
        ]
        for seed in range(8)
    ]
    assert np.median(chosen) == pytest.approx(best, rel=0.3)


def slope(x, y):
    return np.polyfit(x, np.log2(y), 1)[0]


def test_plain_nesting_converges_as_the_budget_to_the_minus_two_thirds():
    powers, seeds = np.array([15, 18, 21]), 100
    errors = [
        [
            gaussian.solve(
                PLAIN, seed=seed, sobol=False, inner_samples=2**power, spends_budget=True
            )
            .results[0]
            .estimate
            - TAIL
            for seed in range(seeds)
        ]
        for power in powers
    ]
    # A mean of 100 squares has a relative error of 0.14, so the slope's is 0.14 / log(2) / 4.2.
    assert slope(powers, np.square(errors).mean(axis=1)) == pytest.approx(-2 / 3, abs=3 * 0.048)


BASE_SAMPLES, LEVELS, RUNS = 32, np.arange(1, 6), 16


@pytest.fixture(scope="module", params=[True, False], ids=["adaptive", "fixed"])
def levels(request):
    """Whether they are adaptive, and each of their fields in independent runs: (runs, levels)."""
    method = {"type": "mlmc", "adaptive": request.param, "base_samples": BASE_SAMPLES}
    method |= {"starting_level": int(LEVELS[0]), "levels": len(LEVELS)}
    runs = [
        gaussian.solve(method, seed=seed, inner_samples=1e8, spends_budget=True).details["levels"]
        for seed in range(RUNS)
    ]
    fields = ("mean", "variance", "cost")
    return request.param, {
        f: np.array([[level[f] for level in run] for run in runs]) for f in fields
    }


def test_level_means_are_the_exact_gaussian_ones(levels):
    """Algorithm 1 stops early only where a crossing is too rare to move these."""
    means = levels[1]["mean"]
    reached = norm.sf(THRESHOLD / np.hypot(DEVIATION, NOISE / np.sqrt(BASE_SAMPLES * 4**LEVELS)))
    exact, errors = np.diff(reached, prepend=0), sem(means)
    assert (np.abs(exact) > 5 * errors)[:2].all()
    assert (np.abs(means.mean(axis=0) - exact) < 4 * errors).all()


def test_level_variance_halves_while_adaptive_work_doubles(levels):
    adaptive, fields = levels
    variances, costs = fields["variance"][:, 1:], fields["cost"][:, 2:]
    # Each run's part in the slope of the mean variances, to first order.
    error = sem(np.polyfit(LEVELS[1:], (variances / variances.mean(axis=0)).T, 1)[0]) / np.log(2)
    assert error < 0.07
    assert slope(LEVELS[1:], variances.mean(axis=0)) == pytest.approx(-1, abs=4 * error)
    # Below level 3, Algorithm 1 has hardly any sample sizes to choose from.
    assert slope(LEVELS[2:], costs.mean(axis=0)) == pytest.approx(1 if adaptive else 2, abs=0.2)


def test_the_bias_test_adds_levels_as_the_target_tightens():
    method = {"type": "mlmc", "base_samples": 2, "starting_level": 0}
    loose, tight = (gaussian.solve(method, measures=[VAR, ES], relative=r) for r in (0.1, 0.01))
    assert len(tight.details["levels"]) >= len(loose.details["levels"]) + 1
    assert_holds(tight.results[0], THRESHOLD)


def spent(name, kind, method, samples, seeds):
    request, (truth,) = only(
        name, kind, valuation="simulation", method=method, budget={"inner_samples": samples}
    )
    results = [estimate({**request, "seed": seed}) for seed in range(seeds)]
    assert all(0.7 * samples <= result.work.inner_samples <= samples for result in results)
    found = [result.measures[0] for result in results]
    return (
        found,
        truth["value"],
        np.sqrt(np.mean([(m.estimate / truth["value"] - 1) ** 2 for m in found])),
    )


@pytest.mark.parametrize(
    ("method", "samples", "published"),
    [("nested", 10**6, 0.0327), ("regression", 10**5, 0.003), ("regression", 10**6, 0.001)],
)
def test_error_on_up_and_out_beats_its_target(method, samples, published):
    assert spent("up-and-out", "loss_probability", {"type": method}, samples, 16)[2] < published


def test_the_weighted_pass_lowers_the_bias_floor_and_the_bounds_hold_on_it():
    quadratic = {"type": "regression", "basis": "polynomial", "hinges": "barriers"}
    floors = []
    for weighted in (False, True):
        found, truth, error = spent(
            "hedged-barriers", "expected_excess", {**quadratic, "weighted": weighted}, 2**20, 2
        )
        floors.append(error)
        for measure in found:
            assert_holds(measure, truth, within=0.2 * truth)
    assert floors[1] < floors[0] / 2
