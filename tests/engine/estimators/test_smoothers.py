import numpy as np
import pytest

from engine.estimators.fitting.smoothers import Neighbours, epanechnikov


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("leave_out", [False, True])
def test_the_fast_smoother_is_the_obvious_one(linear, leave_out):
    rng = np.random.default_rng(0)
    x, y = np.sort(rng.uniform(-4, 4, 200)), rng.normal(size=(200, 1))
    found = epanechnikov(x, y, x, 0.7, linear=linear, leave_out=leave_out)[:, 0]
    for place, at in enumerate(x):
        weights = np.maximum(1 - ((x - at) / 0.7) ** 2, 0)
        weights[place] *= not leave_out
        expected = np.polyfit(x - at, y[:, 0], int(linear), w=np.sqrt(weights))[-1]
        assert found[place] == pytest.approx(expected, abs=1e-8)


def test_neighbours_average_the_nearest_or_fit_a_plane_through_them():
    rng = np.random.default_rng(0)
    x, at = rng.normal(size=(300, 2)), rng.normal(size=(10, 2))
    y, near = x @ [[2.0], [-1.0]] + 3, Neighbours(x, at, 20)
    nearest = np.argsort(np.linalg.norm(x - at[:, np.newaxis], axis=2))[:, :12]
    np.testing.assert_allclose(near.smooth(y, 12, linear=False), y[nearest].mean(axis=1))
    np.testing.assert_allclose(near.smooth(y, 12, linear=True), at @ [[2.0], [-1.0]] + 3, atol=1e-6)
