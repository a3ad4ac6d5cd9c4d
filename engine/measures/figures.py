"""Each measure as a function of a loss distribution."""

from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.measures.sketch import Distribution, Sample
from engine.schema import measures as schema
from engine.schema.measures import AnyMeasure

AtLevel = schema.ValueAtRisk | schema.ExpectedShortfall
_DENSITY_WINDOW = np.array([1.5, 1, 0.5])
"""Multiples of VaR's tail probability, one tail apart, that give the density there: a heuristic."""


def tails(measures: Sequence[AnyMeasure]) -> list[float]:
    """Return the tail probability, 1 - level, of each VaR and ES."""
    return [1 - measure.level for measure in measures if isinstance(measure, AtLevel)]


def thresholds(measures: Sequence[AnyMeasure]) -> list[float]:
    """Return every loss that the measures name: thresholds, attachments and detachments."""
    names = ("threshold", "attachment", "detachment")
    return [getattr(each, name) for each in measures for name in names if hasattr(each, name)]


def of_sketch(measure: AnyMeasure, losses: Distribution) -> Array:
    """Return the measure of each sketch in `losses`, in their leading shape."""
    match measure:
        case schema.ValueAtRisk():
            return losses.quantile(1 - measure.level)
        case schema.ExpectedShortfall():
            return losses.shortfall(1 - measure.level)
        case schema.LossProbability():
            return losses.tail[..., losses.place(measure.threshold)]
        case schema.ExpectedExcess():
            return losses.excess[..., losses.place(measure.threshold)]
        case schema.Tranche():
            first, last = losses.place(measure.attachment), losses.place(measure.detachment)
            return losses.excess[..., first] - losses.excess[..., last]
        case schema.Mean():
            return losses.mean
        case schema.SecondMoment():
            return losses.second_moment


def integrand(measure: AnyMeasure, losses: Array, sample: Sample) -> Array:
    """Return a function of each loss whose mean is the measure; for VaR, VaR plus its influence."""
    match measure:
        case schema.ValueAtRisk():
            tail = 1 - measure.level
            below, at, above = sample.quantile(tail * _DENSITY_WINDOW)
            return np.asarray(at + ((losses > at) - tail) * (above - below) / tail)
        case schema.ExpectedShortfall():
            at = sample.quantile(1 - measure.level)
            return at + np.maximum(losses - at, 0.0) / (1 - measure.level)
        case schema.LossProbability():
            return (losses > measure.threshold).astype(np.float64)
        case schema.ExpectedExcess():
            return np.maximum(losses - measure.threshold, 0.0)
        case schema.Tranche():
            return np.clip(losses, measure.attachment, measure.detachment) - measure.attachment
        case schema.Mean():
            return losses
        case schema.SecondMoment():
            return losses**2


def of_sample(measure: AnyMeasure, sample: Sample) -> float:
    """Return the measure of a weighted sample, without binning it."""
    if isinstance(measure, schema.ValueAtRisk):
        return float(sample.quantile(1 - measure.level))
    values = integrand(measure, sample.losses, sample)
    return float(values[0] + sample.weights @ (values - values[0]))


def limits(measure: AnyMeasure) -> tuple[float, float]:
    """Return the least and greatest values that the measure can take."""
    match measure:
        case schema.LossProbability():
            return 0.0, 1.0
        case schema.Tranche():
            return 0.0, measure.detachment - measure.attachment
        case schema.ExpectedExcess() | schema.SecondMoment():
            return 0.0, np.inf
    return -np.inf, np.inf


def sensitivity(measure: AnyMeasure, losses: Distribution, error: float) -> float:
    """Return how far the measure can move if no loss moves by more than `error`."""
    if error == 0:
        return 0.0
    match measure:
        case schema.LossProbability():
            shifted = measure.threshold + np.array([-error, 0, error])
            near = np.interp(shifted, losses.edges, losses.tail)
            return float(np.abs(near - near[1]).max())
        case schema.ExpectedExcess() | schema.Tranche():
            start = thresholds([measure])[0]
            return error * abs(float(np.interp(start - error, losses.edges, losses.tail)))
        case schema.SecondMoment():
            return error * (2 * float(np.sqrt(abs(losses.second_moment))) + error)
    return error


def thinning(measure: AnyMeasure, losses: Distribution, share: float) -> float:
    """Return about how far the measure moves if all tail probabilities are off by this share."""
    if isinstance(measure, AtLevel):
        tail = 1 - measure.level
        return float(losses.quantile(tail) - losses.quantile(min(tail * (1 + share), 1)))
    return share * abs(float(of_sketch(measure, losses)))
