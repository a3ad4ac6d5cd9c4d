"""Kernel smoothers. Each predicts several responses, shape (observations, columns), at once.

With `linear` they fit a line or plane around each point, rather than a constant. With
`leave_out` the points are the first observations themselves, and each is left out of its own fit.
"""

from math import comb

import numpy as np
from scipy.spatial import KDTree

from engine.core.arrays import Array

_LEAST_IN_WINDOW, _WINDOW_SLACK = 5, 1.05
"""A window holds enough points for a line with one left out, and the last has some weight."""


def _window_moments(
    x: Array, y: Array, at: Array, first: Array, last: Array, top: int
) -> list[Array]:
    """Return the sums of (x - at)^p y over each window, for p up to `top`."""
    raw = []
    for power in range(top + 1):
        running = np.zeros((len(x) + 1, y.shape[1]))
        np.cumsum(x[:, np.newaxis] ** power * y, axis=0, out=running[1:])
        raw.append(running[last] - running[first])
    back = -at[:, np.newaxis]
    return [
        sum((comb(power, k) * back ** (power - k) * raw[k] for k in range(power)), raw[power])
        for power in range(top + 1)
    ]


def epanechnikov(
    x: Array,
    y: Array,
    at: Array,
    bandwidth: float,
    *,
    linear: bool,
    leave_out: bool = False,
    stretch: float = 1.0,
) -> Array:
    """Return Nadaraya-Watson or its local-linear form `at` some points, for sorted `x`.

    The bandwidth grows where observations are sparse, so that no window is empty. `stretch`
    multiplies it after that.
    """
    start = np.searchsorted(x, at) - _LEAST_IN_WINDOW // 2
    start = np.clip(start, 0, max(len(x) - _LEAST_IN_WINDOW, 0))
    end = np.minimum(start + _LEAST_IN_WINDOW, len(x)) - 1
    reach = stretch * np.maximum(bandwidth, _WINDOW_SLACK * np.maximum(at - x[start], x[end] - at))
    first, last = np.searchsorted(x, at - reach), np.searchsorted(x, at + reach)
    level = y.mean(axis=0)
    counts = _window_moments(x, np.ones((len(x), 1)), at, first, last, 4)
    sums = _window_moments(x, y - level, at, first, last, 3)
    squared = reach[:, np.newaxis] ** 2
    s0, s1, s2 = (counts[p] - counts[p + 2] / squared for p in range(3))
    t0, t1 = (sums[p] - sums[p + 2] / squared for p in range(2))
    if leave_out:
        s0, t0 = s0 - 1, t0 - (y - level)[: len(at)]
    fitted: Array = level + ((s2 * t0 - s1 * t1) / (s0 * s2 - s1 * s1) if linear else t0 / s0)
    return fitted


class Neighbours:
    """Smooths by the k nearest neighbours on a k-d tree, for any k up to `most`."""

    def __init__(self, x: Array, at: Array, most: int, *, leave_out: bool = False) -> None:
        found = KDTree(x).query(at, min(most + leave_out, len(x)))[1]
        self._nearest = np.asarray(found)[:, int(leave_out) :]
        self._offsets = x[self._nearest] - at[:, np.newaxis]

    def smooth(self, y: Array, count: int, *, linear: bool) -> Array:
        nearest, offsets = self._nearest[:, :count], self._offsets[:, :count]
        weights = np.full(nearest.shape, 1 / nearest.shape[1])
        if linear:
            centre = offsets.mean(axis=1, keepdims=True)
            centred = offsets - centre
            scatter = centred.mT @ centred + 1e-9 * np.eye(offsets.shape[2])
            weights -= (centred @ np.linalg.solve(scatter, centre.mT))[:, :, 0]
        fitted: Array = (weights[:, np.newaxis] @ y[nearest])[:, 0]
        return fitted
