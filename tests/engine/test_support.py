"""The check that most tests rest on can itself fail."""

from types import SimpleNamespace

import pytest

from tests.engine.support import assert_holds


def figure(*, converged=True):
    """With a standard error of 1, and a bias bound of 10."""
    bounds = {"estimate": 0.0, "lower": -12.18, "upper": 12.18}
    return SimpleNamespace(**bounds, standard_error=1.0, bias_bound=10.0, converged=converged)


def test_only_the_noise_is_scaled():
    assert_holds(figure(), 14.9)
    with pytest.raises(AssertionError):
        assert_holds(figure(), 15.1)


@pytest.mark.parametrize("within", [None, 12])
def test_bounds_that_are_too_wide_are_refused(within):
    assert_holds(figure(converged=False), 0, within=13)
    with pytest.raises(AssertionError, match="too wide"):
        assert_holds(figure(converged=False), 0, within=within)
