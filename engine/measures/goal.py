"""What a risk job is to estimate, how well, and within what budget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from engine.schema.measures import AnyMeasure, LossProbability, SecondMoment

_ROUNDINGS = 4
"""The narrowest target, in rounding errors: the bin around an atom is itself two of them wide."""


@dataclass(frozen=True)
class Goal:
    """The measures, the accuracy asked of them, and the caps on time and inner samples."""

    measures: Sequence[AnyMeasure]
    seed: int
    relative: float = 0.01
    confidence: float = 0.95
    seconds: float = 60.0
    inner_samples: float = math.inf
    spends_budget: bool = False
    """Whether to use up the inner samples, whatever the accuracy."""

    def target(self, measure: AnyMeasure, estimate: float, rounding: float = 0.0) -> float:
        """Return the half-width to reach. A figure of zero is known only to within `rounding`."""
        least = 0.0 if isinstance(measure, LossProbability) else _ROUNDINGS * rounding
        least *= least if isinstance(measure, SecondMoment) else 1
        return max(measure.tolerance or self.relative * abs(estimate), least, 1e-300)
