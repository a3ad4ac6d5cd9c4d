"""What the scenarios showed: sketches of the loss, and of variants that reveal its errors."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.measures import figures
from engine.measures.replicates import (
    jackknife_error,
    leave_one_out,
)
from engine.measures.sketch import Distribution
from engine.schema.measures import (
    AnyMeasure,
)

UNSEEN = 1.5
"""Squared scenario weights added to a probability's variance: replicates that all agree do not
prove that there is no error."""


class Decay(NamedTuple):
    """The inner bias, in units of the change that fewer inner samples make.

    Theory gives that ratio only once the noise is small beside the loss distribution's local
    shape. Near an atom or the largest loss it may never be, and the bias then falls only as one
    over the root of the samples. The sign of this is that fewer samples change the tail
    probability by a large factor, so the ratio grows with the logarithm of that factor.
    """

    settled: float
    slope: float
    unsettled: float
    crossing: float
    """In the limit, how far one half of the samples is from the other at a quantile."""


class Coarsening(NamedTuple):
    plain: Array
    change: Array
    """Sketches: of the finest plain estimate, and of what fewer inner samples add to it."""
    crossed: Array
    """A sketch of how far a loss from half the samples is from the other half's."""
    decay: Decay


class FitSketches(NamedTuple):
    plain: Array
    own: Array
    """Sketches of the same scenarios through the pooled fit, and through each replicate's own."""
    own_change: Array
    rough_change: Array
    """Sketches of what two other layers of the fit add to the loss, in the bins of `plain`."""
    window: float
    """The factor in tail probability over which the fit's error stays about the same."""


@dataclass
class LossSketches:
    """What the scenarios showed. Each sketch has shape (replicates, width), per scenario."""

    edges: Array
    main: Array
    scenario_weight: Array
    """For each edge, the probability that one scenario beyond it stands for."""
    narrow_spreads: Array
    """The sizes and probabilities of jumps in the loss that scenarios may have missed."""
    fit: FitSketches | None = None
    differences: dict[str, Array] = field(default_factory=dict)
    """Signed sketches, each about as large as one of the biases in `main`."""
    coarsening: Coarsening | None = None
    reported: Array | None = None
    """A cruder estimator's losses, whose figures are to be reported inside these bounds."""
    loss_bias: float = 0.0
    loss_step_bias: float = 0.0
    loss_noise: float = 0.0
    """Bounds on, and the standard error of, errors that every scenario's loss shares."""

    @cached_property
    def pooled(self) -> Distribution:
        return Distribution(self.edges, self.main.mean(axis=0))

    @cached_property
    def left_out(self) -> Distribution:
        return Distribution(self.edges, leave_one_out(self.main))

    @cached_property
    def tail_error(self) -> Array:
        return np.hypot(
            jackknife_error(self.left_out.tail), math.sqrt(UNSEEN) * self.scenario_weight
        )

    def effect(
        self, measure: AnyMeasure, difference: Array, on: Array | None = None
    ) -> tuple[float, float]:
        """What adding a signed sketch does to a measure, and the standard error of that."""
        changes = np.vstack([0 * difference[0], difference.mean(axis=0), leave_one_out(difference)])
        start = (self.main if on is None else on).mean(axis=0)
        moved = figures.of_sketch(measure, Distribution(self.edges, start + changes))
        return float(moved[1] - moved[0]), float(jackknife_error(moved[2:]))
