"""Fat tails: one random scale on every Brownian motion of a scenario.

The scale is s = min(sqrt((n - 2) / chi^2_n), 10). Without the cap, s Z would be Student's t with n
degrees of freedom and a variance of 1, and a price, which is its exponential, would have no mean.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from engine.core.arrays import Array
from engine.core.kernels import splines
from engine.core.kernels.elementary import exp_of, flat

MOST_SCALE = 10.0
_NORMALS = np.linspace(-9, 9, 361)
"""The nodes of a spline for log s, which is then good to 1e-8. Beyond them lies 1e-19."""
_BISECTIONS = 30


class StudentScale:
    """The scale as an increasing function of one standard normal."""

    def __init__(self, degrees_of_freedom: float) -> None:
        half, tails = degrees_of_freedom / 2, special.ndtr(-np.abs(_NORMALS))
        small, large = special.gammaincinv(half, tails), special.gammainccinv(half, tails)
        logs = np.log((half - 1) / np.where(_NORMALS > 0, small, large)) / 2
        self._table = splines.through(logs, 1)
        self._scales = np.minimum(np.exp(logs), MOST_SCALE)
        self._weights = special.softmax(-(_NORMALS**2) / 2)
        self.reach = lru_cache(maxsize=8)(self._reach)

    def of(self, normals: Array) -> Array:
        """Return the scale for each of `normals`, shape (lanes,)."""
        logs, ends = np.zeros(len(normals)), (float(_NORMALS[0]), float(_NORMALS[-1]))
        splines.add_curve(self._table, ends, flat(normals), np.ones(len(normals)), 1.0, logs)
        return exp_of(np.minimum(logs, math.log(MOST_SCALE)))

    def below(self, deviations: float) -> float:
        """Return the probability that s Z is under so many deviations."""
        return float(self._weights @ special.ndtr(deviations / self._scales))

    def _reach(self, normal_reach: float) -> float:
        """Return the value that s Z passes as rarely as Z alone passes `normal_reach`."""
        low, high, tail = 0.0, MOST_SCALE * normal_reach, special.ndtr(-normal_reach)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.below(-middle) > tail else (low, middle)
        return high


student_scale = lru_cache(maxsize=8)(StudentScale)
