"""Each method's options, against the reference cases."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from benchmarks.books import only
from engine import estimate
from engine.estimators.fitting.bases import TailWeight
from tests.engine.support import assert_holds, assert_matches
from tests.ordinary_inputs import PUT
from tests.ordinary_inputs import request as small_book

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
]


def assert_option_holds(method, **limit):
    request, truths = only("up-and-out", "var", "es", "loss_probability", "expected_excess")
    changes = {"valuation": "simulation", "method": method, "accuracy": {"relative": 0.1}}
    assert_matches(estimate({**request, **changes, "seed": 1}), truths, **limit)


@pytest.mark.parametrize("method", OPTIONS, ids=lambda method: "-".join(map(str, method.items())))
def test_the_bounds_hold_under_every_option(method):
    assert_option_holds(method)


def test_the_bounds_hold_with_one_inner_sample():
    method = {"type": "nested", "inner_samples": 1, "jackknife": False, "scenarios": 4096}
    assert_option_holds(method, relative=0.8)


def test_the_bounds_hold_with_a_bandwidth_far_too_wide():
    assert_option_holds({"type": "kernel", "bandwidth": 5}, relative=0.25)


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
    assert_matches(result, truths, relative=0.12)
    assert result.measures[1].bias_bound > result.measures[1].standard_error


@pytest.mark.parametrize("method", ["regression", "kernel"])
def test_an_unanchored_fit_with_no_closed_form_has_its_own_mean(method):
    """Anchored, the discounted mean loss is zero by construction, and its error all but nil."""
    asian = {**PUT, "type": "asian", "strike": 100, "fixings": 4}
    changes = {"measures": [{"type": "mean", "tolerance": 0.05}], "discount_loss": True}
    changes["budget"], changes["accuracy"] = {"inner_samples": 10**6}, {}
    anchored, free = (
        estimate(small_book(asian, method={"type": method, "anchor": on}, **changes)).measures[0]
        for on in (True, False)
    )
    assert free.estimate != anchored.estimate
    assert free.standard_error > 2 * anchored.standard_error
    assert_holds(free, 0.0)


def test_the_second_pass_s_weights_are_posterior_means_of_the_squared_slope():
    """Theorem 2's f'(L)^2 is 1 inside a tranche, and in proportion to L^2 for the second moment."""
    first_pass, error = 1.3, 0.4
    weight = TailWeight(1.0, error, [(1.0, 2.0)], squared=True)
    posterior = norm(first_pass, error).pdf
    truths = quad(posterior, 1, 2)[0], quad(lambda loss: loss**2 * posterior(loss), -5, 8)[0]
    assert weight.terms(np.array([first_pass]))[:, 0] == pytest.approx(truths)
