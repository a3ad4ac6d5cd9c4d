"""Published cases, over HTTP, against independently computed references."""

import json
import math

import pytest

from benchmarks.service_harness import ROOT

NESTED = {"valuation": "simulation", "method": {"type": "nested"}}


@pytest.mark.parametrize(
    ("name", "options"),
    [("single-put", {}), ("hedged-barriers", {}), ("up-and-out", {}), ("single-put", NESTED)],
)
def test_a_case_matches_its_reference_at_the_default_accuracy(service, name, options):
    request, reference = (
        json.loads((ROOT / "tests" / "cases" / f"{name}{suffix}").read_text())
        for suffix in (".json", ".reference.json")
    )
    result = service.result(request | options | {"seed": 1})
    assert result["portfolio_value"] == pytest.approx(reference["portfolio_value"], rel=1e-6)
    for ours, truth in zip(result["measures"], reference["measures"], strict=True):
        noise = math.hypot(ours["standard_error"], truth["standard_error"])
        assert ours["converged"]
        assert abs(ours["estimate"] - truth["value"]) <= 4 * noise + ours["bias_bound"]
