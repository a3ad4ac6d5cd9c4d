"""Standard errors and margins from independent replicates."""

from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES

_STOPPING_ALLOWANCE = 0.75
"""A run stops when its interval looks narrow, which favours intervals that are too narrow. So they
are built to miss only this share as often as the confidence allows (`benchmarks.coverage`)."""
STEP_CAUTION = 1.5
"""A time step's error over what doubling it changes: 1 for a first-order scheme, with a margin."""
_MOST_SKEW = 8
"""Caps a margin over the amount itself, which keeps Wilson's correction finite at zero."""


@lru_cache(maxsize=64)
def critical_value(confidence: float, replicates: int = REPLICATES) -> float:
    """Return the standard errors in the half-width of a two-sided interval, by Student's t."""
    return float(stdtrit(replicates - 1, 1 - _STOPPING_ALLOWANCE * (1 - confidence) / 2))


def standard_error(replicates: Array, axis: int = -1) -> Array:
    """Return the standard error of the mean along an axis. One replicate is taken to be exact."""
    count, centred = replicates.shape[axis], replicates - replicates.mean(axis, keepdims=True)
    # Scaled first, since the squares of a second moment's replicates can overflow.
    size = np.maximum(np.abs(centred).max(axis, keepdims=True), 1e-300)
    squares = ((centred / size) ** 2).sum(axis)
    return np.asarray(size.squeeze(axis) * np.sqrt(squares / max(count * (count - 1), 1)))


def leave_one_out(replicates: Array) -> Array:
    """Return, for each entry along the first axis, the mean of all the others."""
    others: Array = (replicates.sum(axis=0) - replicates) / (len(replicates) - 1)
    return others


def jackknife_error(left_out: Array) -> Array:
    """Return a statistic's standard error from its leave-one-out values along the first axis."""
    return standard_error(left_out, axis=0) * (len(left_out) - 1)


def weighted_replicates(sums: Array, weights: Array) -> Array:
    """Return replicates of a ratio of weighted sums, linearised about the pooled ratio.

    The last axis of both runs over replicates. The result's mean along it is the pooled ratio.
    """
    pooled = sums.sum(axis=-1, keepdims=True) / weights.sum()
    means: Array = pooled + (sums - pooled * weights) / weights.mean()
    return means


def score_margins(margin: Array | float, size: Array | float) -> tuple[Array, Array]:
    """Return Wilson's margins below and above an amount whose variance grows with its `size`."""
    skew = np.asarray(margin) * (margin / np.maximum(size, margin / _MOST_SKEW + 1e-300)) / 2
    half_width = np.hypot(margin, skew)
    return half_width - skew, half_width + skew


def bias_from_change(change: Array, variance: Array) -> Array:
    """Return a bound on time-step error, from what doubled steps change and that one's variance."""
    return np.asarray(STEP_CAUTION * np.sqrt(np.maximum(change**2 - variance, 0.0)))


def step_bias(replicates: Array) -> Array:
    """Return a bound on time-step error, from shape (usual and doubled step, ..., replicates)."""
    change = replicates[1] - replicates[0]
    return bias_from_change(change.mean(axis=-1), standard_error(change) ** 2)
