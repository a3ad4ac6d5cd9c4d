"""The reference cases, under every method."""

import pytest

from benchmarks.books import case, reference
from engine import estimate
from tests.engine.support import METHODS, assert_matches, run_case

SMALL = ["single-put", "up-and-out", "hedged-barriers"]
HARD = ["strangle", "near-barrier", "far-tail", "long-put", "straddle", "heston"]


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
    result = run_case(name, method, 0.1 if method in ("nested", "mlmc") else 0.02)
    assert result.method.type == ("regression" if method == "auto" else method)
    assert all(measure.converged for measure in result.measures)
    assert_matches(result, reference(name)["measures"])


@pytest.mark.parametrize("method", ["auto", "kernel"])
def test_mixed_200_matches_by_simulation(method):
    assert_matches(
        run_case("mixed-200", method, 0.03 if method == "auto" else 0.15),
        reference("mixed-200")["measures"],
    )
