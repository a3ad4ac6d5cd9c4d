"""The loss distribution, as a result shows it."""

import numpy as np

from engine.core.arrays import Array
from engine.measures.sketch import Distribution, Sample, histogram_edges
from engine.schema.results import Histogram

_RELATIVE_ROUNDING = 1e-9  # A heuristic floor, which keeps edges distinct if all losses are equal.


def _from_tail(edges: Array, tail: Array) -> Histogram:
    """Return the histogram with P(L > edge) given by `tail`, clipped to [0, 1] and sorted."""
    # A jackknife or a multilevel sum can dip below zero in a bin by noise.
    tail = np.sort(np.clip(tail, 0, 1))[::-1]
    masses = np.abs(np.diff(tail))
    return Histogram(
        edges=edges.tolist(), probabilities=masses.tolist(), below=1 - tail[0], above=tail[-1]
    )


def of_sketch(losses: Distribution, pilot: Sample, rounding: float) -> Histogram:
    """Return a sketch's histogram, interpolated on equal bins that span the `pilot`'s losses."""
    edges = histogram_edges(pilot, rounding)
    return _from_tail(edges, np.interp(edges, losses.edges, losses.tail))


def of_sample(sample: Sample, rounding: float) -> Histogram:
    """Return a sample's histogram, on equal bins. `rounding` is a loss's rounding error."""
    edges = histogram_edges(sample, max(rounding, _RELATIVE_ROUNDING * abs(sample.mean)))
    at_or_below = np.searchsorted(sample.losses, edges, "right")
    return _from_tail(edges, np.append(1.0, sample.tail)[at_or_below])
