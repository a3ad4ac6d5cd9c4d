"""Replicates' sketches in a fifth of the bytes, for the many blocks of a long job.

Their mean, which gives every estimate, is kept exactly. Each replicate's departure from it serves
only for standard errors, and is rounded to one byte. That adds about 0.01% to a block's variance.
It is the sums beyond each edge that are rounded, since those are what the measures read.
"""

import numpy as np
from numpy.typing import NDArray

from engine.core.arrays import Array
from engine.core.codec import record

_LARGEST_BYTE = 127


@record
class PackedSketches:
    mean: Array
    squares: Array
    """Each replicate's sum of squared losses."""
    departures: NDArray[np.int8]
    """In weight, and in the part of the summed loss that the weight does not explain. Its shape is
    (replicates, 2, bins)."""
    scales: Array
    slopes: Array
    """The summed loss that a unit of weight explains, beyond each edge."""

    @classmethod
    def of(cls, sketches: Array) -> "PackedSketches":
        bins = sketches[:, :-1].reshape(len(sketches), 2, -1)
        mean = bins.mean(axis=0)
        beyond = np.cumsum((bins - mean)[..., ::-1], axis=-1)
        weights, sums = beyond[:, 0], beyond[:, 1]
        slopes = (weights * sums).sum(axis=0) / np.maximum((weights**2).sum(axis=0), 1e-300)
        sums -= slopes * weights
        scales = np.maximum(np.abs(beyond).max(axis=0), 1e-300) / _LARGEST_BYTE
        departures = np.rint(beyond / scales).astype(np.int8)
        return cls(mean, sketches[:, -1], departures, scales, slopes)

    def unpacked(self) -> Array:
        beyond = (self.departures - self.departures.mean(axis=0)) * self.scales
        beyond[:, 1] += self.slopes * beyond[:, 0]
        bins = self.mean + np.diff(beyond, prepend=0.0)[..., ::-1]
        return np.column_stack([bins.reshape(len(bins), -1), self.squares])
