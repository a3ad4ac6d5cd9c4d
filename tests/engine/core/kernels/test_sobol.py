import numpy as np
from scipy import special, stats

from engine.core.kernels import sobol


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
