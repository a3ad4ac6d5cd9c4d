import numpy as np
import pytest
from scipy import special

from engine.core.kernels import elementary


def test_exp_and_log_match_numpy_over_the_whole_range():
    x = np.linspace(-690, 705, 200_001)
    np.testing.assert_allclose(elementary.exp_of(x), np.exp(x), rtol=2e-14)
    np.testing.assert_allclose(
        elementary.log_of(np.exp(x)), np.log(np.exp(x)), rtol=1e-15, atol=2e-15
    )
    assert elementary.exp_of(np.array([-1e300, -np.inf])).tolist() == [0, 0]


def test_the_quick_exp_is_good_to_ten_digits():
    for x in np.linspace(-700, 700, 2001):
        assert elementary.quick_exp(x) == pytest.approx(np.exp(x), rel=1e-10, abs=0)


def test_normal_cdf_keeps_its_relative_accuracy_in_the_far_tail():
    x = np.linspace(-37, 9, 100_001)
    np.testing.assert_allclose(elementary.normal_cdf_of(x), special.ndtr(x), rtol=1e-12)


def test_quantiles_match_scipy_in_both_tails():
    tails = np.geomspace(1e-12, 0.5, 50_001)
    uniforms = np.concatenate([tails, 1 - tails])
    found = np.empty_like(uniforms)
    elementary.fill_quantiles(uniforms, found)
    np.testing.assert_allclose(found, special.ndtri(uniforms), atol=1e-12)
