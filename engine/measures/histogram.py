"""The loss distribution, as a result shows it."""

import numpy as np

from engine.core.arrays import Array
from engine.measures.sketch import Distribution, Sample, histogram_edges
from engine.schema.results import Histogram


def _from_tail(edges: Array, tail: Array) -> Histogram:
    # A jackknife or a multilevel sum can dip below zero in a bin by noise.
    tail = np.sort(np.clip(tail, 0, 1))[::-1]
    masses = np.abs(np.diff(tail))
    return Histogram(
        edges=edges.tolist(), probabilities=masses.tolist(), below=1 - tail[0], above=tail[-1]
    )


def of_sketch(losses: Distribution, pilot: Sample, rounding: float) -> Histogram:
    edges = histogram_edges(pilot, rounding)
    return _from_tail(edges, np.interp(edges, losses.edges, losses.tail))


def of_sample(sample: Sample, rounding: float) -> Histogram:
    edges = histogram_edges(sample, max(rounding, 1e-9 * abs(sample.mean)))
    return _from_tail(
        edges, np.append(1.0, sample.tail)[np.searchsorted(sample.losses, edges, "right")]
    )
