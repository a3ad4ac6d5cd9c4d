import numpy as np

from engine.core.kernels.bridge import Bridge


def test_a_bridge_has_the_covariance_of_brownian_motion():
    times = np.array([0, 0.1, 0.15, 0.7, 0.8, 2.0])
    basis = np.eye(5)
    motion = Bridge(times).motion(basis[0], basis[1:])
    np.testing.assert_allclose(motion @ motion.T, np.minimum.outer(times, times), atol=1e-14)
