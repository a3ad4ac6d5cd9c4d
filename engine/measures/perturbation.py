"""What a small change in each scenario's loss does to a measure, to first order.

The change is sketched in the bins of the unchanged loss. Averaging it over the scenarios that a
measure depends on is far less noisy than counting those that cross a threshold.
"""

import numpy as np

from engine.core.arrays import Array
from engine.measures import figures
from engine.measures.sketch import Distribution
from engine.schema.measures import (
    AnyMeasure,
    ExpectedExcess,
    ExpectedShortfall,
    LossProbability,
    Mean,
    SecondMoment,
    Tranche,
    ValueAtRisk,
)


def mean_changes(
    measure: AnyMeasure, losses: Distribution, changes: Array, window: float = 1.0
) -> Array:
    """For each replicate of `changes`, the change in the measure.

    Scenarios are at a quantile if their tail probability is within a factor `window` of its own.
    For a loss probability it is the change in the losses at the threshold: see `as_change`.
    """
    size = len(losses.edges) + 1
    masses, sums = (
        changes[:, :size].mean(axis=0),
        changes[:, size:-1] / changes[:, :size].mean(axis=0).sum(),
    )
    masses = masses / masses.sum()
    above = np.cumsum(masses[::-1])[::-1]

    def between(low: float, high: float) -> Array:
        """The mean change among the scenarios whose tail probability is in this range."""
        overlap = np.clip(above, low, high) - np.clip(above - masses, low, high)
        mean: Array = sums @ (overlap / np.maximum(masses, 1e-300)) / max(overlap.sum(), 1e-300)
        return mean

    def beyond(threshold: float) -> Array:
        total: Array = sums[:, losses.place(threshold) + 1 :].sum(axis=1)
        return total

    match measure:
        case ValueAtRisk():
            return between((1 - measure.level) / window, (1 - measure.level) * window)
        case ExpectedShortfall():
            return between(0.0, 1 - measure.level)
        case LossProbability():
            tail = max(
                float(above[losses.place(measure.threshold) + 1]), float(masses[masses > 0][-1])
            )
            return between(tail / window, tail * window)
        case ExpectedExcess():
            return beyond(measure.threshold)
        case Tranche():
            return beyond(measure.attachment) - beyond(measure.detachment)
        case Mean():
            return between(0.0, 1.0)
        case SecondMoment():
            centres = np.divide(
                losses.sums, losses.masses, out=np.zeros(size), where=losses.masses > 0
            )
            doubled: Array = 2 * sums @ centres
            return doubled


def as_change(measure: AnyMeasure, losses: Distribution, size: float) -> float:
    """A size in the units of `mean_changes`, in those of the measure."""
    return (
        figures.sensitivity(measure, losses, size) if isinstance(measure, LossProbability) else size
    )
