"""A loss distribution in fixed memory: a histogram that merges by addition.

Bin i holds the losses in (edges[i - 1], edges[i]], and the two outer bins are open. A sketch is
one vector: each bin's weight, each bin's weighted sum of losses, and the weighted sum of squared
losses. Every threshold in the request is an edge, so only quantiles are interpolated. Weights
may be negative, which is how a jackknife or a multilevel difference is recorded.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.compile import kernel

# The layout of the bins is heuristic throughout.
HISTOGRAM_BINS = 48
_HISTOGRAM_TAILS = np.array([0.9995, 0.0005])  # A result's histogram spans these quantiles,
_HISTOGRAM_MARGIN = 1e-3  # and this share of their distance on each side.
_MIN_SPAN = 1e3  # In rounding errors, so that edges stay distinct if all losses are equal.
_ATOM_WIDTH = 1e-11  # A bin under this share of the whole range is taken to hold an atom.
_COARSE_START, _COARSE_DEPTH, _COARSE_EDGES = 0.95, 30, 32  # Down to the least tail over 30.
_NEAR_QUANTILE = np.exp(np.linspace(-0.8, 0.8, 49))  # Multiples of a quantile's tail probability.
_NEAR_THRESHOLD = np.exp([-0.2, -0.05, 0.05, 0.2])  # A fit's error is read from these bins.
_MAX_TAIL = 0.999  # It keeps those multiples under 1.
_OUTER_STEPS = 2.0 ** np.arange(-6, 7, 1.5)  # Distances beyond the pilot's losses, in its range.
_SLACK = 1e-9  # It keeps a rounded 1 - level from falling just short of a whole scenario's weight.


@kernel
def _locate(edges: Array, losses: Array, bins: Indices) -> None:
    # A binary search that takes all the lanes through each step together, without branching.
    span = len(edges) + 1
    while span > 1:
        half = span // 2
        for i in range(len(losses)):
            bins[i] += half * (edges[np.uint64(bins[i] + half - 1)] < losses[i])
        span -= half


@kernel
def accumulate(
    bins: Indices, replicates: Indices, losses: Array, weights: Array, out: Array
) -> None:
    """Add weighted `losses` to their replicates' sketches in `out`, shape (replicates, width).

    The `bins` may be those of other losses, which is how a change is sketched by unchanged loss.
    """
    size = out.shape[1] // 2
    for i in range(len(losses)):
        row, amount = replicates[i], weights[i] * losses[i]
        out[row, bins[i]] += weights[i]
        out[row, size + bins[i]] += amount
        out[row, 2 * size] += amount * losses[i]


def width(edges: Array) -> int:
    """Return the length of a sketch with these edges."""
    return 2 * (len(edges) + 1) + 1


def bins_of(edges: Array, losses: Array) -> Indices:
    """Return the index of each loss's bin, from 0 to `len(edges)`."""
    bins = np.zeros(len(losses), dtype=np.intp)
    _locate(edges, losses, bins)
    return bins


def _above(amounts: Array) -> Array:
    """Return the sum of all later entries of the last axis, for each entry but the last."""
    return np.cumsum(amounts[..., :0:-1], axis=-1)[..., ::-1]


def _at(values: Array, places: Indices) -> Array:
    """Return one entry of each row, from `values` of shape (edges,) or (sketches, edges)."""
    rows = () if values.ndim == 1 else (np.arange(len(values)),)
    return np.asarray(values[*rows, places])


class Distribution:
    """The loss distributions in one sketch or a stack of them, each scaled to a weight of 1."""

    def __init__(self, edges: Array, sketches: Array) -> None:
        size = len(edges) + 1
        scaled = sketches / sketches[..., :size].sum(axis=-1, keepdims=True)
        self.edges = edges
        self.masses, self.sums = scaled[..., :size], scaled[..., size:-1]
        self.second_moment: Array = scaled[..., -1]

    @cached_property
    def tail(self) -> Array:
        """Return P(L > edge), shape (..., edges)."""
        return _above(self.masses)

    @cached_property
    def excess(self) -> Array:
        """Return E[max(L - edge, 0)], shape (..., edges)."""
        return _above(self.sums) - self.edges * self.tail

    @property
    def mean(self) -> Array:
        return cast(Array, self.sums.sum(axis=-1))

    def place(self, threshold: float) -> int:
        """Return the index of the first edge at or above `threshold`."""
        return int(np.searchsorted(self.edges, threshold))

    def crossing(self, tail: Array, probability: float) -> tuple[Indices, Array]:
        """Return the next edge's index, and the loss, where `tail` falls to `probability`."""
        # Counting, rather than searching, gives a stable root where signed weights make it wobble.
        upper = np.minimum(np.maximum((tail > probability).sum(axis=-1), 1), len(self.edges) - 1)
        before, after = _at(tail, upper - 1), _at(tail, upper)
        share = np.clip((before - probability) / np.maximum(before - after, 1e-300), 0, 1)
        low, high = self.edges[upper - 1], self.edges[upper]
        atom = high - low < _ATOM_WIDTH * (self.edges[-1] - self.edges[0])
        return upper, low + np.where(atom, 0.5, share) * (high - low)

    def quantile(self, probability: float) -> Array:
        """Return the loss that is exceeded with that probability, interpolated within its bin."""
        return self.crossing(self.tail, probability)[1]

    def shortfall(self, probability: float) -> Array:
        """Return expected shortfall: the minimum over x of x + E[max(L - x, 0)] / probability."""
        upper, loss = self.crossing(self.tail, probability)
        within = (self.edges[upper] - loss) * (_at(self.tail, upper) + probability) / 2
        return loss + np.maximum(_at(self.excess, upper) + within, 0.0) / probability


class Sample:
    """Losses in increasing order, with weights that sum to 1 and the `tail` weight after each."""

    def __init__(self, losses: Array, weights: Array) -> None:
        order = np.argsort(losses)
        self.losses, self.weights = losses[order], weights[order] / weights.sum()
        self.tail = np.append(_above(self.weights), 0.0)
        self.mean = float(self.weights @ self.losses)
        self.deviation = float(np.sqrt(self.weights @ (self.losses - self.mean) ** 2))

    def quantile(self, probability: Array | float) -> Array:
        """Return the least loss that is exceeded with no more than that probability."""
        places = np.searchsorted(-self.tail, -np.asarray(probability) * (1 + _SLACK))
        return np.asarray(self.losses[places])


def histogram_edges(sample: Sample, rounding: float) -> Array:
    """Return the even edges of a result's histogram. `rounding` is a loss's rounding error."""
    low, high = sample.quantile(_HISTOGRAM_TAILS)
    margin = max((high - low) * _HISTOGRAM_MARGIN, _MIN_SPAN * rounding)
    return np.linspace(low - margin, high + margin, HISTOGRAM_BINS + 1)


def choose_edges(
    pilot: Sample, tails: Sequence[float], thresholds: Sequence[float], rounding: float
) -> Array:
    """Return sorted edges that hold `thresholds`, are dense near `tails`, and isolate atoms."""
    losses = pilot.losses
    wanted = [np.minimum(tail * _NEAR_QUANTILE, _MAX_TAIL) for tail in set(tails)]
    if tails:
        wanted.append(np.geomspace(_COARSE_START, min(tails) / _COARSE_DEPTH, _COARSE_EDGES))
    beyond = (float(pilot.weights @ (losses > threshold)) for threshold in thresholds)
    wanted += [np.minimum(tail * _NEAR_THRESHOLD, _MAX_TAIL) for tail in beyond if tail]
    quantiles = np.unique(pilot.quantile(np.concatenate([[0.5], *wanted])))
    first = np.searchsorted(losses, quantiles - rounding)
    ties = np.searchsorted(losses, quantiles + rounding, "right") - first
    atoms = quantiles[ties > 1]
    distances = max(losses[-1] - losses[0], _MIN_SPAN * rounding) * _OUTER_STEPS
    outer = [losses[0] - distances[::2], losses[-1] + distances]
    parts = [quantiles[ties == 1], atoms - rounding, atoms + rounding, thresholds, *outer]
    return np.unique(np.concatenate([*parts, histogram_edges(pilot, rounding)]))
