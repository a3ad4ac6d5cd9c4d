import numpy as np
import pytest

from benchmarks.books import reference
from tests.engine.support import METHODS, assert_holds, run_case
from tests.ordinary_inputs import black_scholes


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
    result = run_case("single-put", method, measures=measures)
    for found, truth in zip(
        result.measures, [excess[0.859], mean + 30 - excess[0.859], mean], strict=True
    ):
        assert_holds(found, truth)
