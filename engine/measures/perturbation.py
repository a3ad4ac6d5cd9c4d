"""What a small change in each scenario's loss does to a measure, to first order.

The change is sketched in the bins of the unchanged loss. Averaging it over the scenarios that a
measure depends on is far less noisy than counting those that cross a threshold.
"""

import numpy as np

from engine.core.arrays import Array
from engine.measures import figures
from engine.measures.sketch import Distribution
from engine.schema import measures as schema
from engine.schema.measures import AnyMeasure


def mean_changes(
    measure: AnyMeasure, losses: Distribution, changes: Array, window: float = 1.0
) -> Array:
    """Return the measure's change, (replicates,), from sketches `changes`, (replicates, width).

    Scenarios are at a quantile if their tail probability is within a factor `window` of its own.
    A loss probability gets the change in the losses at its threshold, which `as_change` converts.
    """
    size = len(losses.edges) + 1
    weights = changes[:, :size].mean(axis=0)
    masses, sums = weights / weights.sum(), changes[:, size:-1] / weights.sum()
    above = np.cumsum(masses[::-1])[::-1]

    def between(low: float, high: float) -> Array:
        """Return the mean change among the scenarios whose tail probability is in this range."""
        overlap = np.clip(above, low, high) - np.clip(above - masses, low, high)
        mean: Array = sums @ (overlap / np.maximum(masses, 1e-300)) / max(overlap.sum(), 1e-300)
        return mean

    def beyond(threshold: float) -> Array:
        """Return E[change; L > threshold]."""
        return np.asarray(sums[:, losses.place(threshold) + 1 :].sum(axis=1))

    match measure:
        case schema.ValueAtRisk():
            return between((1 - measure.level) / window, (1 - measure.level) * window)
        case schema.ExpectedShortfall():
            return between(0.0, 1 - measure.level)
        case schema.LossProbability():
            last_mass = float(masses[masses > 0][-1])
            tail = max(float(above[losses.place(measure.threshold) + 1]), last_mass)
            return between(tail / window, tail * window)
        case schema.ExpectedExcess():
            return beyond(measure.threshold)
        case schema.Tranche():
            return beyond(measure.attachment) - beyond(measure.detachment)
        case schema.Mean():
            return between(0.0, 1.0)
        case schema.SecondMoment():
            occupied = losses.masses > 0
            centres = np.divide(losses.sums, losses.masses, out=np.zeros(size), where=occupied)
            return np.asarray(2 * sums @ centres)


def as_change(measure: AnyMeasure, losses: Distribution, size: float) -> float:
    """Return `size`, which is in the units of `mean_changes`, in those of the measure."""
    if isinstance(measure, schema.LossProbability):
        return figures.sensitivity(measure, losses, size)
    return size
