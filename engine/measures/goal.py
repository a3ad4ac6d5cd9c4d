"""What a risk job is to estimate, how well, and within what budget."""

from collections.abc import Sequence
from dataclasses import dataclass

from engine.schema.measures import AnyMeasure, LossProbability, SecondMoment


@dataclass(frozen=True)
class Goal:
    measures: Sequence[AnyMeasure]
    seed: int
    relative: float = 0.01
    confidence: float = 0.95
    seconds: float = 60.0
    inner_samples: float = float("inf")
    spends_budget: bool = False
    """Whether to use up the inner samples, whatever the accuracy."""

    def target(self, measure: AnyMeasure, estimate: float, rounding: float = 0.0) -> float:
        """The half-width to reach. A figure of exactly zero is known only to within rounding."""
        least = 0.0 if isinstance(measure, LossProbability) else 4 * rounding
        least *= least if isinstance(measure, SecondMoment) else 1
        return max(measure.tolerance or self.relative * abs(estimate), least, 1e-300)
