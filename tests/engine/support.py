import math

METHODS = ["auto", "nested", "regression", "kernel", "mlmc"]


def assert_holds(found, truth, error=0.0):
    """The truth, give or take its own standard `error`, is within about 3.5 of ours, plus bias."""
    side = found.upper if truth > found.estimate else found.lower
    margin = math.hypot(1.55 * (side - found.estimate), 3.5 * error) + 1e-9 * abs(truth) + 1e-12
    assert abs(found.estimate - truth) <= margin, (found, truth)


def assert_matches(result, truths):
    for found, truth in zip(result.measures, truths, strict=True):
        assert found.type == truth["type"]
        assert_holds(found, truth["value"], truth["standard_error"])
