"""Exponentially weighted variances of daily changes, as in Hull and White's filtered history.

Over a window of changes x, s_1^2 is the mean of x^2, and
s_(t+1)^2 = decay s_t^2 + (1 - decay) x_t^2. Changes are taken to have a mean of zero.
"""

import math

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import flat

LARGEST_CHANGE = math.log(1000)
"""The limit on a filtered change in a logarithm, which only a series that stood still reaches."""


@kernel
def _rescale(changes: Array, decay: float, out: Array) -> None:
    for row in range(len(changes)):
        window, scaled, variance = changes[row], out[row], 0.0
        for change in window:
            variance += change * change
        variance /= len(window)
        for day in range(len(window)):
            scaled[day] = variance
            variance = decay * variance + (1 - decay) * window[day] * window[day]
        for day in range(len(window)):
            change = window[day] * math.sqrt(variance / max(scaled[day], 1e-200))
            scaled[day] = min(max(change, -LARGEST_CHANGE), LARGEST_CHANGE)


def filtered(changes: Array, decay: float) -> Array:
    """Return x_t s_(last + 1) / s_t for each window of `changes`, shape (..., window)."""
    windows, out = flat(changes).reshape(-1, changes.shape[-1]), np.empty(changes.shape)
    _rescale(windows, decay, out.reshape(windows.shape))
    return out


def day_weights(window: int, decay: float) -> Array:
    """Return the weights, which sum to 1, of each day's x^2 in s_(last + 1)^2."""
    return np.asarray(
        (1 - decay) * decay ** np.arange(window - 1.0, -1, -1) + decay**window / window
    )


def overlapping_sums(changes: Array, days: int) -> Array:
    """Return the sum of each run of so many consecutive changes, along the last axis."""
    if days == 1:
        return changes
    totals = np.cumsum(np.insert(changes, 0, 0.0, axis=-1), axis=-1)
    return totals[..., days:] - totals[..., :-days]
