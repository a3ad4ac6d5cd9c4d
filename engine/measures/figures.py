"""Each measure as a function of a loss distribution."""

from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.measures.sketch import Distribution, Sample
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

AtLevel = ValueAtRisk | ExpectedShortfall


def tails(measures: Sequence[AnyMeasure]) -> list[float]:
    return [1 - measure.level for measure in measures if isinstance(measure, AtLevel)]


def thresholds(measures: Sequence[AnyMeasure]) -> list[float]:
    names = ("threshold", "attachment", "detachment")
    return [
        getattr(measure, name) for measure in measures for name in names if hasattr(measure, name)
    ]


def of_sketch(measure: AnyMeasure, losses: Distribution) -> Array:
    match measure:
        case ValueAtRisk():
            return losses.quantile(1 - measure.level)
        case ExpectedShortfall():
            return losses.shortfall(1 - measure.level)
        case LossProbability():
            return losses.tail[..., losses.place(measure.threshold)]
        case ExpectedExcess():
            return losses.excess[..., losses.place(measure.threshold)]
        case Tranche():
            first, last = losses.place(measure.attachment), losses.place(measure.detachment)
            return losses.excess[..., first] - losses.excess[..., last]
        case Mean():
            return losses.mean
        case SecondMoment():
            return losses.second_moment


def integrand(measure: AnyMeasure, losses: Array, sample: Sample) -> Array:
    """The function of the loss whose mean is the measure; for VaR, its influence function."""
    match measure:
        case ValueAtRisk():
            tail = 1 - measure.level
            below, at, above = sample.quantile(tail * np.array([1.5, 1, 0.5]))
            influence: Array = at + ((losses > at) - tail) * (above - below) / tail
            return influence
        case ExpectedShortfall():
            at = sample.quantile(1 - measure.level)
            return at + np.maximum(losses - at, 0.0) / (1 - measure.level)
        case LossProbability():
            return (losses > measure.threshold).astype(np.float64)
        case ExpectedExcess():
            return np.maximum(losses - measure.threshold, 0.0)
        case Tranche():
            return np.clip(losses, measure.attachment, measure.detachment) - measure.attachment
        case Mean():
            return losses
        case SecondMoment():
            return losses**2


def of_sample(measure: AnyMeasure, sample: Sample) -> float:
    if isinstance(measure, ValueAtRisk):
        return float(sample.quantile(1 - measure.level))
    values = integrand(measure, sample.losses, sample)
    return float(values[0] + sample.weights @ (values - values[0]))


def limits(measure: AnyMeasure) -> tuple[float, float]:
    """The range that the measure cannot leave."""
    match measure:
        case LossProbability():
            return 0.0, 1.0
        case Tranche():
            return 0.0, measure.detachment - measure.attachment
        case ExpectedExcess() | SecondMoment():
            return 0.0, np.inf
    return -np.inf, np.inf


def sensitivity(measure: AnyMeasure, losses: Distribution, error: float) -> float:
    """How far the measure can move if no loss moves by more than `error`."""
    if error == 0:
        return 0.0
    match measure:
        case LossProbability():
            near = np.interp(
                measure.threshold + np.array([-error, 0, error]), losses.edges, losses.tail
            )
            return float(np.abs(near - near[1]).max())
        case ExpectedExcess() | Tranche():
            start = thresholds([measure])[0]
            return error * abs(float(np.interp(start - error, losses.edges, losses.tail)))
        case SecondMoment():
            return error * (2 * float(np.sqrt(abs(losses.second_moment))) + error)
    return error


def thinning(measure: AnyMeasure, losses: Distribution, share: float) -> float:
    """How far the measure moves if every tail probability is too large by this share."""
    if isinstance(measure, AtLevel):
        tail = 1 - measure.level
        return float(losses.quantile(tail) - losses.quantile(min(tail * (1 + share), 1)))
    return share * abs(float(of_sketch(measure, losses)))
