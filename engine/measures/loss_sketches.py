"""What the scenarios showed: a sketch of the loss, and sketches of variants that reveal its errors.

Every sketch here has shape (replicates, width), and is a mean over scenarios.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.codec import record
from engine.measures import figures
from engine.measures.replicates import jackknife_error, leave_one_out
from engine.measures.sketch import Distribution
from engine.measures.unseen import unseen_error
from engine.schema.measures import AnyMeasure


class BiasRatio(NamedTuple):
    """The inner bias, in units of the change that fewer inner samples make.

    Theory gives that ratio only once the noise is small beside the loss distribution's local
    shape. Near an atom or the largest loss it may never be, and the bias then falls only as one
    over the root of the samples. The sign of this is that fewer samples change the tail
    probability by a large factor, so the ratio grows with the logarithm of that factor.
    """

    asymptotic: float
    slope: float
    largest: float
    crossing: float
    """The asymptotic gap between two halves of the samples at a quantile, in the same units."""


class InnerBiasSketches(NamedTuple):
    """What shows the bias that inner noise causes."""

    plain: Array
    """The losses from all the inner samples, with no correction."""
    change: Array
    """What using fewer inner samples adds to `plain`."""
    crossed: Array
    """In the bin of the loss from half the samples, its excess over the other half's loss."""
    ratio: BiasRatio


class FitSketches(NamedTuple):
    """What shows a fit's noise and bias."""

    plain: Array
    per_replicate: Array
    """The scenarios of `plain` through each replicate's separate fit, and not the pooled one."""
    per_replicate_change: Array
    with_bias_change: Array
    """These two hold what that layer of the fit adds to the loss, in the bins of `plain`."""
    corrected: Array | None
    """The scenarios of `plain` through the fit less its estimated bias, if that may be large."""
    window: float
    """The factor in tail probability over which the fit's error stays about the same."""


@record
class CommonErrors:
    """The errors that are known before any scenario is drawn, in units of money."""

    table_bias: float = 0.0
    step_bias: float = 0.0
    """These two bound what the closed-form tables and today's time steps add to every loss."""
    pricer_bias: float = 0.0
    """A bound on what closed forms and quadrature get wrong in the simulated holdings' gains."""
    today: float = 0.0
    """The standard error that today's simulated value adds to every loss."""
    narrow_spreads: Array = field(default_factory=lambda: np.zeros((2, 0)))
    """The sizes and the probabilities of jumps in the loss that scenarios may miss."""


@dataclass
class LossSketches:
    """The loss distribution, with all that its bounds are made from."""

    edges: Array
    estimate: Array
    scenario_weight: Array
    """For each edge, the probability that one scenario beyond it stands for."""
    confidence: float
    common: CommonErrors
    fit: FitSketches | None = None
    inner: InnerBiasSketches | None = None
    step_bias: Array | None = None
    jackknife_bias: Array | None = None
    early_stop_bias: Array | None = None
    """These three are signed sketches, each about as large as that bias in `estimate`."""
    basis_change: Array | None = None
    """What a global basis adds to `estimate`. Its figures are the ones to report."""
    table_errors: Array | None = None
    pricer_errors: Array | None = None
    """These two hold bounds on each scenario's error, in the bins of its loss."""

    @cached_property
    def pooled(self) -> Distribution:
        return Distribution(self.edges, self.estimate.mean(axis=0))

    @cached_property
    def left_out(self) -> Distribution:
        return Distribution(self.edges, leave_one_out(self.estimate))

    @cached_property
    def tail_error(self) -> Array:
        """For each edge, the standard error of the probability beyond it."""
        unseen = unseen_error(self.scenario_weight, 1.0, self.confidence)
        return np.hypot(jackknife_error(self.left_out.tail), unseen)

    def effect(
        self, measure: AnyMeasure, change: Array, on: Array | None = None
    ) -> tuple[float, float]:
        """Return what adding a signed sketch does to a measure, and the standard error of that."""
        changes = np.vstack([0 * change[0], change.mean(axis=0), leave_one_out(change)])
        start = (self.estimate if on is None else on).mean(axis=0)
        moved = figures.of_sketch(measure, Distribution(self.edges, start + changes))
        return float(moved[1] - moved[0]), float(jackknife_error(moved[2:]))

    def shift(self, measure: AnyMeasure, start: Array, end: Array) -> float:
        """Return a measure of the pooled sketch `end`, less that of `start`."""
        pooled = np.array([start.mean(axis=0), end.mean(axis=0)])
        return float(np.diff(figures.of_sketch(measure, Distribution(self.edges, pooled)))[0])
