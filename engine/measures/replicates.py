"""Standard errors and margins from independent replicates."""

import math

import numpy as np
from scipy.special import stdtrit

from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES

_STOPPING_ALLOWANCE = 0.6
"""A run stops when its interval looks narrow, which favours intervals that are too narrow. So
they are built to miss only this share as often as the confidence allows."""


def critical_value(confidence: float, replicates: int = REPLICATES) -> float:
    return float(stdtrit(replicates - 1, 1 - _STOPPING_ALLOWANCE * (1 - confidence) / 2))


def spread(values: Array) -> Array:
    """The standard deviation along the first axis, without overflow in the squares."""
    centred = values - values.mean(axis=0)
    size = np.maximum(np.abs(centred).max(axis=0), 1e-300)
    return np.asarray(size * np.sqrt(((centred / size) ** 2).sum(axis=0) / (len(values) - 1)))


def leave_one_out(replicates: Array) -> Array:
    others: Array = (replicates.sum(axis=0) - replicates) / (len(replicates) - 1)
    return others


def jackknife_error(left_out: Array) -> Array:
    return spread(left_out) * ((len(left_out) - 1) / math.sqrt(len(left_out)))


def score_margins(noise: Array | float, size: Array | float) -> tuple[Array, Array]:
    """Margins below and above an amount whose variance grows with it, as in Wilson's interval."""
    lean = np.asarray(noise) * (noise / np.maximum(size, noise / 8 + 1e-300)) / 2
    reach = np.hypot(noise, lean)
    return reach - lean, reach + lean
