"""Brownian motion built by bisection, so that the first normals set a path's broad shape."""

import math
from collections import deque

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.compile import kernel

_FEW = 16  # For so few dimensions, one matrix product is the quicker way to reflect.


@kernel
def _bisect(places: Indices, weights: Array, normals: Array, motion: Array) -> None:
    for point in range(len(places)):
        left, right = motion[places[point, 0]], motion[places[point, 2]]
        middle = motion[places[point, 1]]
        share, deviation, normal = weights[point, 0], weights[point, 1], normals[point]
        for i in range(len(middle)):
            middle[i] = left[i] + share * (right[i] - left[i]) + deviation * normal[i]


class Bridge:
    """The Brownian bridge construction on increasing `times`, starting from 0 at the first."""

    def __init__(self, times: Array) -> None:
        self._times = times
        places, weights = [], []
        spans = deque([(0, len(times) - 1)])
        while spans:
            left, right = spans.popleft()
            if right - left > 1:
                middle = (left + right) // 2
                share = (times[middle] - times[left]) / (times[right] - times[left])
                places.append((left, middle, right))
                weights.append((share, math.sqrt(share * (times[right] - times[middle]))))
                spans += [(left, middle), (middle, right)]
        self._places = np.array(places, dtype=np.intp).reshape(-1, 3)
        self._weights = np.array(weights, dtype=np.float64).reshape(-1, 2)

    def motion(self, last: Array, between: Array) -> Array:
        """Return the motion, (times, ...), from normals `last`, (...), and `between`.

        `between` has a row for each interior time, in the order of bisection.
        """
        motion = np.empty((len(self._times), *last.shape))
        motion[0], motion[-1] = 0, math.sqrt(self._times[-1] - self._times[0]) * last
        if len(between):
            normals = np.ascontiguousarray(between).reshape(len(between), -1)
            _bisect(self._places, self._weights, normals, motion.reshape(len(motion), -1))
        return motion

    def loadings(self, place: int) -> dict[int, float]:
        """Return each normal's weight at `times[place]`, by row of `between`, or -1 for `last`."""
        amounts, found = {place: 1.0}, {}
        for point in reversed(range(len(self._places))):
            left, middle, right = self._places[point].tolist()
            if middle in amounts:
                share, deviation = self._weights[point].tolist()
                found[point] = amounts[middle] * deviation
                amounts[left] = amounts.get(left, 0.0) + amounts[middle] * (1 - share)
                amounts[right] = amounts.get(right, 0.0) + amounts[middle] * share
        found[-1] = amounts[len(self._times) - 1] * math.sqrt(self._times[-1] - self._times[0])
        return found


def turned(normals: Array, direction: Array) -> Array:
    """Return `normals`, (dimensions, lanes), reflected to put axis 0 along a unit `direction`."""
    axis = -direction
    axis[0] += 1
    size = float(axis @ axis)
    if size < 1e-12:
        return normals
    if len(axis) <= _FEW:
        return (np.eye(len(axis)) - np.outer(axis, 2 / size * axis)) @ normals
    return normals - np.outer(axis, (2 / size * axis) @ normals)
