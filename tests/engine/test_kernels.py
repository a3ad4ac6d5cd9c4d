import numpy as np
import pytest
from scipy import interpolate, special, stats

from engine.core import codec
from engine.core.kernels import elementary, sobol, splines
from engine.core.kernels.bridge import Bridge
from engine.core.kernels.random import LANES, Stream
from engine.estimators.fitting.smoothers import Neighbours, epanechnikov
from engine.valuation.alias_table import alias_table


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


def test_uniforms_are_xoshiro256_plus_plus():
    def rotated(word, places):
        return (word << places | word >> 64 - places) % 2**64

    stream = Stream(3)
    a, b, c, d = map(int, stream.state[5::LANES])
    for found in stream.uniforms(20, LANES)[:, 5]:
        assert found == (((rotated((a + d) % 2**64, 23) + a) % 2**64 >> 12) + 0.5) / 2**52
        c, d, shifted = c ^ a, d ^ b, (b << 17) % 2**64
        a, b, c, d = a ^ d, b ^ c, c ^ shifted, rotated(d, 45)


def test_normals_follow_the_normal_law_far_into_the_tails():
    stream = Stream(1)
    assert stats.kstest(stream.normals(10**6), "norm").pvalue > 1e-3
    levels, counts, draws = np.array([3, 4, 4.5, 5]), np.zeros((2, 4)), 50 * 2**21
    for _ in range(50):
        normals = stream.normals(2**21)
        far = normals[np.abs(normals) > 3, np.newaxis]
        counts += [(far > levels).sum(axis=0), (far < -levels).sum(axis=0)]
    expected = draws * special.ndtr(-levels)
    assert (np.abs(counts - expected) < 4 * np.sqrt(expected)).all()


def test_streams_lanes_and_pairs_are_independent():
    size = 2**18
    keys = [(1,), (2,), (1, 0), (0, 1), (1, "a"), (1, "b"), (2**32 + 1,), (1, 1)]
    rows = [Stream(*key).normals(size + 2 * LANES) for key in keys]
    samples = np.array(
        [row[:size] for row in rows] + [rows[0][lag : size + lag] for lag in (1, LANES, 2 * LANES)]
    )
    for values in (samples, samples**2):
        correlations = np.corrcoef(values)[np.triu_indices(len(values), 1)]
        assert np.abs(correlations).max() < 4.5 / np.sqrt(size)


def test_direction_numbers_are_scipys():
    points = stats.qmc.Sobol(sobol.DIMENSIONS, scramble=False).random(2**12)
    for bit in range(12):
        # In Gray-code order, point 2^(bit + 1) - 1 is that direction number alone.
        ours = [int(f"{word:032b}"[::-1], 2) / 2**32 for word in sobol.directions()[:, bit]]
        assert ours == points[2 ** (bit + 1) - 1].tolist()


def test_every_scramble_is_a_net_in_any_aligned_slice():
    uniforms = special.ndtr(sobol.Sobol(2, (7,)).normals(512, 256)).reshape(
        2, sobol.REPLICATES, 256
    )
    for columns in (1, 4, 16, 256):
        cells = (uniforms[0] * columns).astype(int) + columns * (
            uniforms[1] * (256 // columns)
        ).astype(int)
        assert (np.sort(cells, axis=1) == np.arange(256)).all()


def test_scrambles_are_unbiased_and_their_errors_near_normal():
    normals = np.hstack([sobol.Sobol(3, (seed,)).normals(0, 64) for seed in range(200)])
    means = special.ndtr(normals).prod(axis=0).reshape(-1, 64).mean(axis=1)
    assert abs(means.mean() - 1 / 8) < 4 * stats.sem(means)
    assert abs(stats.kurtosis(means)) < 0.5


def test_a_bridge_has_the_covariance_of_brownian_motion():
    times = np.array([0, 0.1, 0.15, 0.7, 0.8, 2.0])
    basis = np.eye(5)
    motion = Bridge(times).motion(basis[0], basis[1:])
    np.testing.assert_allclose(motion @ motion.T, np.minimum.outer(times, times), atol=1e-14)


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


def test_an_alias_table_gives_each_unit_its_probability():
    odds = np.random.default_rng(0).lognormal(0, 3, 500)
    table = alias_table(odds / odds.sum())
    kept = np.minimum(table["cutoffs"], 1)
    given = kept + np.bincount(table["choices"][:, 0], 1 - kept, 500)
    np.testing.assert_allclose(given / 500, odds / odds.sum(), atol=1e-12)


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


def test_the_codec_keeps_every_bit_and_refuses_objects():
    table = np.random.default_rng(0).normal(size=(3, 5)).T
    back = codec.decode(codec.encode({"a": [table, None, 0.1], "b": {"c": np.arange(0)}}))
    assert (back["a"][0] == table).all()
    assert (back["a"][1:], back["b"]["c"].shape) == ([None, 0.1], (0,))
    with pytest.raises(TypeError):
        codec.encode({"a": np.array([object()])})
