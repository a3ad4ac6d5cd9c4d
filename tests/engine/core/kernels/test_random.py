import numpy as np
from scipy import special, stats

from engine.core.kernels.random import LANES, Stream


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
