"""The chance that a Brownian bridge stays clear of a level."""

import numpy as np

from engine.arrays import Array
from engine.kernels.compile import kernel
from engine.kernels.elementary import exp, flat


@kernel
def _multiply(level: Array, path: Array, variance: Array, sign: float, out: Array) -> None:
    for step in range(len(variance)):
        before, after, spread = path[step], path[step + 1], variance[step]
        for i in range(len(out)):
            room = max(sign * (level[i] - before[i]), 0.0) * max(sign * (level[i] - after[i]), 0.0)
            out[i] *= 1 - exp(-2 * room / max(spread[i], 1e-200))


def stays_clear(level: Array, path: Array, step_variance: Array, *, up: bool) -> Array:
    """Over every step of `path`, whose first axis is the dates. The other axes broadcast."""
    shape = np.broadcast_shapes(level.shape, path.shape[1:])
    out, level = np.ones(shape), flat(level, shape)
    # Broadcasting copies, so a long path goes a few steps at a time.
    span = max(2**16 // out.size, 1)
    for first in range(0, len(step_variance), span):
        points, variances = (
            flat(
                np.expand_dims(part, tuple(range(1, 2 + len(shape) - part.ndim))),
                (len(part), *shape),
            ).reshape(len(part), -1)
            for part in (path[first : first + span + 1], step_variance[first : first + span])
        )
        _multiply(level, points, variances, 1.0 if up else -1.0, out.reshape(-1))
    return out
