"""Published cases, over HTTP, against independently computed references."""

import pytest

from benchmarks.books import case, reference
from engine import RiskResult
from tests.engine.support import assert_matches

NESTED = {"valuation": "simulation", "method": {"type": "nested"}}


@pytest.mark.parametrize(
    ("name", "options"),
    [("single-put", {}), ("hedged-barriers", {}), ("up-and-out", {}), ("single-put", NESTED)],
)
def test_a_case_matches_its_reference_at_the_default_accuracy(service, name, options):
    result = RiskResult(**service.result(case(name, seed=1, **options)))
    assert result.portfolio_value == pytest.approx(reference(name)["portfolio_value"], rel=1e-6)
    assert all(measure.converged for measure in result.measures)
    assert_matches(result, reference(name)["measures"])
