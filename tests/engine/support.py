import math

from benchmarks.books import case
from engine import estimate

METHODS = ["auto", "nested", "regression", "kernel", "mlmc"]


STANDARD_ERRORS = 5.0
"""The suite makes some 2,000 checks, with errors estimated from 32 replicates. This many leave a 5%
chance that any fails by luck. `test_coverage` is the sharper test."""
_REPORTED_ERRORS = 2.18
"""The standard errors on each side of a 95% interval."""


def half_width(found):
    return max(found.upper - found.estimate, found.estimate - found.lower)


def _noise_in(found, margin):
    """The part of a margin that is not a bound on bias. All of it, if the result does not say."""
    if hasattr(found, "bias_bound"):
        return max(margin - found.bias_bound, 0.0)
    if hasattr(found, "standard_error"):
        return min(margin, _REPORTED_ERRORS * found.standard_error)
    return margin


def assert_holds(found, truth, error=0.0, *, within=None):
    """The truth, give or take its own standard `error`, is within five of ours, plus bias.

    Wide enough bounds hold anything. So the figure must have converged, or its half-width must be
    `within` a stated amount.
    """
    if within is None:
        assert getattr(found, "converged", found.lower == found.upper), ("too wide", found)
    else:
        assert half_width(found) <= within, ("too wide", found, within)
    margin = abs((found.upper if truth > found.estimate else found.lower) - found.estimate)
    noise = _noise_in(found, margin)
    allowed = margin - noise + math.hypot(noise * STANDARD_ERRORS / _REPORTED_ERRORS, 4 * error)
    assert abs(found.estimate - truth) <= allowed + 1e-9 * abs(truth) + 1e-12, (found, truth)


def assert_matches(result, truths, *, relative=None):
    """Each measure holds its truth, and has converged or is within `relative` of that truth."""
    for found, truth in zip(result.measures, truths, strict=True):
        assert found.type == truth["type"]
        within = relative and relative * abs(truth["value"])
        assert_holds(found, truth["value"], truth["standard_error"], within=within)


def run_case(name, method="auto", relative=0.05, valuation="simulation", **changes):
    method = {"type": method} if isinstance(method, str) else method
    accuracy = {"relative": relative}
    return estimate(
        case(name, valuation=valuation, method=method, accuracy=accuracy, seed=1, **changes)
    )
