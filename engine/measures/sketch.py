"""A loss distribution in fixed memory: a histogram that merges by addition.

Bin i holds the losses in (edges[i - 1], edges[i]], and the two outer bins are open. A sketch is
one vector: each bin's weight, each bin's weighted sum of losses, and the weighted sum of squared
losses. Every threshold in the request is an edge, so only quantiles are interpolated. Weights
may be negative, which is how a jackknife or a multilevel difference is recorded.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.compile import kernel

HISTOGRAM_BINS = 48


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
    """Add to the replicates' sketches, shape (replicates, width), in bins that may be others'."""
    size = out.shape[1] // 2
    for i in range(len(losses)):
        row, amount = replicates[i], weights[i] * losses[i]
        out[row, bins[i]] += weights[i]
        out[row, size + bins[i]] += amount
        out[row, 2 * size] += amount * losses[i]


def width(edges: Array) -> int:
    return 2 * (len(edges) + 1) + 1


def bins_of(edges: Array, losses: Array) -> Indices:
    bins = np.zeros(len(losses), dtype=np.intp)
    _locate(edges, losses, bins)
    return bins


def _above(amounts: Array) -> Array:
    return np.cumsum(amounts[..., :0:-1], axis=-1)[..., ::-1]


def _at(values: Array, places: Indices) -> Array:
    return np.take_along_axis(values, places[..., np.newaxis], axis=-1)[..., 0]


class Distribution:
    """Sketches of any leading shape, each scaled to a total weight of 1."""

    def __init__(self, edges: Array, sketches: Array) -> None:
        size = len(edges) + 1
        scaled = sketches / sketches[..., :size].sum(axis=-1, keepdims=True)
        self.edges = edges
        self.masses, self.sums = scaled[..., :size], scaled[..., size:-1]
        self.second_moment: Array = scaled[..., -1]

    @cached_property
    def tail(self) -> Array:
        """P(L > edge), for each edge."""
        return _above(self.masses)

    @cached_property
    def excess(self) -> Array:
        """E[max(L - edge, 0)], for each edge."""
        return _above(self.sums) - self.edges * self.tail

    @property
    def mean(self) -> Array:
        mean: Array = self.sums.sum(axis=-1)
        return mean

    def place(self, threshold: float) -> int:
        return int(np.searchsorted(self.edges, threshold))

    def crossing(self, tail: Array, probability: float) -> tuple[Indices, Array]:
        """The edge just above the loss at which `tail` falls to `probability`, and that loss."""
        # Counting, rather than searching, gives a stable root where signed weights make it wobble.
        upper = np.clip(np.count_nonzero(tail > probability, axis=-1), 1, len(self.edges) - 1)
        before, after = _at(tail, upper - 1), _at(tail, upper)
        share = np.clip((before - probability) / np.maximum(before - after, 1e-300), 0, 1)
        low, high = self.edges[upper - 1], self.edges[upper]
        # A bin this narrow was put around an atom.
        atom = high - low < 1e-11 * (self.edges[-1] - self.edges[0])
        return upper, low + np.where(atom, 0.5, share) * (high - low)

    def quantile(self, probability: float) -> Array:
        """The loss that is exceeded with that probability."""
        return self.crossing(self.tail, probability)[1]

    def shortfall(self, probability: float) -> Array:
        """The minimum over x of x + E[max(L - x, 0)] / probability."""
        upper, loss = self.crossing(self.tail, probability)
        within = (self.edges[upper] - loss) * (_at(self.tail, upper) + probability) / 2
        return loss + np.maximum(_at(self.excess, upper) + within, 0.0) / probability


class Sample:
    """Weighted losses, sorted."""

    def __init__(self, losses: Array, weights: Array) -> None:
        order = np.argsort(losses, kind="stable")
        self.losses, self.weights = losses[order], weights[order] / weights.sum()
        self.tail = np.append(_above(self.weights), 0.0)
        self.mean = float(self.weights @ self.losses)
        self.deviation = float(np.sqrt(self.weights @ (self.losses - self.mean) ** 2))

    def quantile(self, probability: Array | float) -> Array:
        """The least loss that is exceeded with no more than that probability."""
        # The slack keeps 1 - 0.99 from falling just short of one scenario in a hundred.
        places = np.searchsorted(-self.tail, -np.asarray(probability) * (1 + 1e-9))
        return np.asarray(self.losses[places])


def histogram_edges(sample: Sample, rounding: float) -> Array:
    low, high = sample.quantile(np.array([0.9995, 0.0005]))
    margin = max((high - low) * 1e-3, 1e3 * rounding)
    return np.linspace(low - margin, high + margin, HISTOGRAM_BINS + 1)


def choose_edges(
    pilot: Sample, tails: Sequence[float], thresholds: Sequence[float], rounding: float
) -> Array:
    """Edges that are dense around the quantiles with these `tails`, and that isolate atoms."""
    wanted = [np.geomspace(0.95, min(tails) / 30, 32)] if tails else []
    wanted += [np.minimum(tail * np.exp(np.linspace(-0.8, 0.8, 49)), 0.999) for tail in set(tails)]
    losses = pilot.losses
    # A fit's error is read from the scenarios next to a threshold.
    beyond = (float(pilot.weights @ (losses > threshold)) for threshold in thresholds)
    wanted += [
        np.minimum(tail * np.exp([-0.2, -0.05, 0.05, 0.2]), 0.999) for tail in beyond if tail
    ]
    quantiles = np.unique(pilot.quantile(np.concatenate([[0.5], *wanted])))
    close = np.searchsorted(losses, quantiles + rounding, "right") - np.searchsorted(
        losses, quantiles - rounding
    )
    atoms = quantiles[close > 1]
    reach = max(losses[-1] - losses[0], 1e3 * rounding) * 2.0 ** np.arange(-6, 7, 1.5)
    outer = [losses[0] - reach[::2], losses[-1] + reach]
    parts = [quantiles[close == 1], atoms - rounding, atoms + rounding, thresholds, *outer]
    return np.unique(np.concatenate([*parts, histogram_edges(pilot, rounding)]))
