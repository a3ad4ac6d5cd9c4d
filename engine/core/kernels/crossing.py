"""The chance that a Brownian bridge avoids a barrier, and samples of its extremes.

A `path` has shape (steps + 1, ...) and each step's `variance` (steps, ...). The `leverage`,
(steps,), is the change in that variance for a unit rise in the path. A path that reaches a level
has on average the variance found halfway there; using it removes the leading error of long steps.
"""

import math

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import exp, flat

_CHUNK = 2**16  # Steps times lanes at once, since broadcasting copies. The size is a heuristic.


@kernel
def _multiply_survival(
    level: Array, path: Array, variance: Array, leverage: Array, sign: float, out: Array
) -> None:
    for step in range(len(variance)):
        before, after, var = path[step], path[step + 1], variance[step]
        skew = sign * leverage[step] / 4
        for i in range(len(out)):
            first = max(sign * (level[i] - before[i]), 0.0)
            last = max(sign * (level[i] - after[i]), 0.0)
            out[i] *= 1 - exp(-2 * first * last / max(var[i] + skew * (first + last), 1e-200))


@kernel
def _draw_extremes(
    path: Array, variance: Array, leverage: Array, sign: float, draws: Array
) -> None:
    """Overwrite exponential `draws` with maxima of `sign * path`, by inverting their law."""
    for step in range(len(variance)):
        before, after, var, draw = path[step], path[step + 1], variance[step], draws[step]
        skew = sign * leverage[step] / 4
        for i in range(len(draw)):
            move, shift = after[i] - before[i], draw[i] * skew
            span = shift + math.sqrt(shift * shift + move * move + 2 * draw[i] * var[i])
            draw[i] = (max(span, abs(move)) + sign * (before[i] + after[i])) / 2


def _by_date(values: Array, shape: tuple[int, ...]) -> Array:
    """Return `values` broadcast to `shape` at each date, and flattened to (dates, lanes)."""
    padded = np.expand_dims(values, tuple(range(1, 2 + len(shape) - values.ndim)))
    return flat(padded, (len(values), *shape)).reshape(len(values), -1)


def stays_clear(level: Array, path: Array, variance: Array, leverage: Array, *, up: bool) -> Array:
    """Return the probability that no step touches `level`, which broadcasts with `path[0]`."""
    shape = np.broadcast_shapes(level.shape, path.shape[1:])
    out, level, sign = np.ones(shape), flat(level, shape), 1.0 if up else -1.0
    span = max(_CHUNK // out.size, 1)
    for first in range(0, len(variance), span):
        steps, points = slice(first, first + span), _by_date(path[first : first + span + 1], shape)
        variances = _by_date(variance[steps], shape)
        _multiply_survival(level, points, variances, leverage[steps], sign, out.reshape(-1))
    return out


def furthest(path: Array, variance: Array, leverage: Array, draws: Array, *, up: bool) -> Array:
    """Return each step's maximum if `up`, or minus its minimum, from exponential(1) `draws`."""
    shape, out = draws.shape[1:], draws.copy()
    _draw_extremes(
        _by_date(path, shape), _by_date(variance, shape), leverage, 1.0 if up else -1.0, out
    )
    return out
