import math

from benchmarks.books import case
from engine import estimate

METHODS = ["auto", "nested", "regression", "kernel", "mlmc"]


def assert_holds(found, truth, error=0.0):
    """The truth, give or take its own standard `error`, is within five of ours, plus bias.

    The suite makes some 2,000 of these checks, with errors estimated from 32 replicates. Five
    standard errors leaves a 5% chance that any fails by luck. `test_coverage` is the sharper test.
    """
    side = found.upper if truth > found.estimate else found.lower
    margin = math.hypot(2.2 * (side - found.estimate), 4 * error) + 1e-9 * abs(truth) + 1e-12
    assert abs(found.estimate - truth) <= margin, (found, truth)


def assert_matches(result, truths):
    for found, truth in zip(result.measures, truths, strict=True):
        assert found.type == truth["type"]
        assert_holds(found, truth["value"], truth["standard_error"])


def run_case(name, method="auto", relative=0.05, valuation="simulation", **changes):
    method = {"type": method} if isinstance(method, str) else method
    accuracy = {"relative": relative}
    return estimate(
        case(name, valuation=valuation, method=method, accuracy=accuracy, seed=1, **changes)
    )
