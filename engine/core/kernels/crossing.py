"""Whether, and how far, a Brownian bridge strays between two dates.

If the variance moves with the price, a path that reaches a level has on average the variance
found halfway there. Allowing for that `leverage` removes the leading error of long steps.
"""

import math

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import exp, flat


@kernel
def _multiply(
    level: Array, path: Array, variance: Array, leverage: Array, sign: float, out: Array
) -> None:
    for step in range(len(variance)):
        before, after, spread = path[step], path[step + 1], variance[step]
        lean = sign * leverage[step] / 4
        for i in range(len(out)):
            first, last = (
                max(sign * (level[i] - before[i]), 0.0),
                max(sign * (level[i] - after[i]), 0.0),
            )
            out[i] *= 1 - exp(-2 * first * last / max(spread[i] + lean * (first + last), 1e-200))


@kernel
def _reach(path: Array, variance: Array, leverage: Array, sign: float, draws: Array) -> None:
    for step in range(len(variance)):
        before, after, spread, draw = path[step], path[step + 1], variance[step], draws[step]
        lean = sign * leverage[step] / 4
        for i in range(len(draw)):
            move, pull = after[i] - before[i], draw[i] * lean
            span = pull + math.sqrt(pull * pull + move * move + 2 * draw[i] * spread[i])
            draw[i] = (max(span, abs(move)) + sign * (before[i] + after[i])) / 2


def _by_date(values: Array, shape: tuple[int, ...]) -> Array:
    padded = np.expand_dims(values, tuple(range(1, 2 + len(shape) - values.ndim)))
    return flat(padded, (len(values), *shape)).reshape(len(values), -1)


def stays_clear(level: Array, path: Array, variance: Array, leverage: Array, *, up: bool) -> Array:
    """The chance, over every step of `path`. Dates come first, and the other axes broadcast."""
    shape = np.broadcast_shapes(level.shape, path.shape[1:])
    out, level, sign = np.ones(shape), flat(level, shape), 1.0 if up else -1.0
    # Broadcasting copies, so a long path goes a few steps at a time.
    span = max(2**16 // out.size, 1)
    for first in range(0, len(variance), span):
        steps, points = slice(first, first + span), _by_date(path[first : first + span + 1], shape)
        _multiply(
            level, points, _by_date(variance[steps], shape), leverage[steps], sign, out.reshape(-1)
        )
    return out


def furthest(path: Array, variance: Array, leverage: Array, draws: Array, *, up: bool) -> Array:
    """Each step's highest point, or minus its lowest, from standard exponential `draws`."""
    shape, out = draws.shape[1:], draws.copy()
    _reach(_by_date(path, shape), _by_date(variance, shape), leverage, 1.0 if up else -1.0, out)
    return out
