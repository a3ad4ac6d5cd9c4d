import numpy as np
import pytest
from scipy import interpolate

from engine.core.kernels import splines


@pytest.mark.parametrize("shape", [(9,), (7, 9), (5, 7, 9)])
def test_tables_are_scipys_splines(shape):
    rng = np.random.default_rng(0)
    values, points = rng.normal(size=shape), rng.random((len(shape), 50))
    found, table = np.zeros(50), splines.through(values, len(shape))
    splines.add_lookups(
        table.ravel(), np.array(table.shape), np.zeros(1, np.intp), points, np.ones(50), 1.0, found
    )
    for point, value in zip(points.T, found, strict=True):
        expected = values
        for coordinate in point:
            expected = interpolate.CubicSpline(np.linspace(0, 1, len(expected)), expected)(
                coordinate
            )
        assert value == pytest.approx(expected, abs=1e-11)
    np.testing.assert_allclose(splines.design(shape, points) @ table.ravel(), found, atol=1e-11)


@pytest.mark.parametrize(("slope", "expected"), [(1.0, [-1, 5]), (0.0, [0, 3])])
def test_tables_continue_straight_or_flat(slope, expected):
    x, found = np.linspace(0, 1, 9), np.zeros(2)
    table = splines.through(x * x + 2 * x, 1)
    splines.add_lookups(
        table,
        np.array([11]),
        np.zeros(1, np.intp),
        np.array([[-0.5, 1.5]]),
        np.ones(2),
        slope,
        found,
    )
    np.testing.assert_allclose(found, expected, atol=1e-12)
