"""Each method's options, against the reference cases."""

import pytest

from benchmarks.books import only
from engine import estimate
from tests.engine.support import assert_matches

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


@pytest.mark.xfail(
    raises=AssertionError,
    strict=True,
    reason="The bias bound of the expected excess is under half of its bias.",
)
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
