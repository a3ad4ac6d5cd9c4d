"""Measures of a finite list of scenarios' losses, each known only to within some error."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from engine.core.arrays import Array, Mask
from engine.measures import figures
from engine.measures.goal import Goal
from engine.measures.replicates import bias_from_change, critical_value, standard_error, step_bias
from engine.measures.sketch import Sample
from engine.measures.unseen import unseen_error
from engine.schema import measures
from engine.schema.measures import AnyMeasure, ValueAtRisk
from engine.schema.results import MeasureResult, SamplingRange

Source = Literal["bridges", "paths", "steps", "pricers"]

_SCREENING_MARGINS, _SCREENING_TAIL = 2, 1.25
"""A loss matters if so many of its margins would put it in a tail so many times a measure's own.
Both are cautious choices, since a first pass has few paths."""
_FAR_MORE_BRIDGES = 1e-3
"""A share of the bridges' noise that no affordable number of them would get down to."""


class LossEstimates(NamedTuple):
    """Losses and their errors, in one shape."""

    losses: Array
    errors: Array
    """Their standard errors."""
    step_biases: Array
    pricer_errors: Array
    """Bounds on what the inner paths' time steps, and the pricers, get wrong."""
    bridge_changes: Array
    """What the losses would gain if the bridges to the scenarios had steps twice as long."""


class ScenarioLosses:
    """The scenarios' losses, with their errors.

    Each array has one row, or one for each replicate of the bridges, and a row holds every
    scenario's bridges in turn. The `probabilities` have one entry a scenario.
    """

    def __init__(self, estimates: LossEstimates, probabilities: Array, confidence: float) -> None:
        self.estimates, losses = estimates, estimates.losses
        self.losses, self.errors = losses, estimates.errors
        self.biases = estimates.step_biases + estimates.pricer_errors
        self._probabilities, self.confidence = probabilities, confidence
        self._critical = critical_value(confidence)
        each = probabilities.repeat(losses.shape[1] // len(probabilities))
        self.weights = np.broadcast_to(each / (each.sum() * len(losses)), losses.shape)
        self.sample = self._sample(losses)
        self.effective_size = float(1 / (probabilities @ probabilities))

    @property
    def margins(self) -> Array:
        """How far each loss may be off."""
        return self._critical * self.errors + self.biases

    @property
    def bridge_step_biases(self) -> Array:
        """Bounds on what the bridges' time steps get wrong in each loss's scenario, on average."""
        changes = self.estimates.bridge_changes
        by_replicate = changes.reshape(len(changes), len(self._probabilities), -1).mean(axis=2).T
        variances = by_replicate.var(axis=1) / max(len(changes) - 1, 1)
        biases = bias_from_change(by_replicate.mean(axis=1), variances)
        return np.broadcast_to(biases.repeat(changes.shape[1] // len(biases)), changes.shape)

    def _with(self, arrays: Iterable[Array]) -> "ScenarioLosses":
        return ScenarioLosses(LossEstimates(*arrays), self._probabilities, self.confidence)

    def spread_to(self, shape: tuple[int, ...]) -> "ScenarioLosses":
        """Return losses that do not depend on bridges, repeated for those of that shape."""
        if shape == self.losses.shape:
            return self
        each = shape[1] // len(self._probabilities)
        return self._with(np.tile(array.repeat(each), (shape[0], 1)) for array in self.estimates)

    def __add__(self, other: "ScenarioLosses") -> "ScenarioLosses":
        return self._with(map(np.add, self.estimates, other.estimates))

    def by_scenario(self, values: Array) -> Array:
        """Return the mean over each scenario's bridges, of values in the shape of the losses."""
        means: Array = values.reshape(len(values), len(self._probabilities), -1).mean(axis=(0, 2))
        return means

    def _sample(self, losses: Array) -> Sample:
        return Sample(losses[self.weights > 0], self.weights[self.weights > 0])

    def mattering(self, wanted: Sequence[AnyMeasure]) -> Mask:
        """Return which losses might be near or above a threshold or a quantile, or the largest."""
        if any(isinstance(measure, measures.Mean | measures.SecondMoment) for measure in wanted):
            return self.weights > 0
        margins = _SCREENING_MARGINS * self._critical * self.errors + self.biases
        tails = _SCREENING_TAIL * np.array([0.0, *figures.tails(wanted)])
        quantiles = self._sample(self.losses - margins).quantile(tails)
        floor = min([*quantiles.tolist(), *figures.thresholds(wanted)])
        return np.asarray((self.losses + margins >= floor) & (self.weights > 0))

    def _moved(self, measure: AnyMeasure, margins: Array) -> Array:
        """Return how far the measure falls, and rises, if every loss does so by its margin."""
        if not margins.any():
            return np.zeros(2)
        losses, least = self.losses, -np.inf
        if isinstance(measure, measures.SecondMoment):
            losses, least = np.abs(losses), 0.0
        ends = [self._sample(np.maximum(losses + sign * margins, least)) for sign in (-1, 1)]
        moved = np.array([figures.of_sample(measure, end) for end in ends])
        return np.abs(moved - figures.of_sample(measure, self.sample))

    def _terms(self, measure: AnyMeasure, changes: Array | float = 0.0) -> Array:
        """Return what the measure averages, after any `changes`; for VaR, its tail's indicator."""
        losses = self.losses + changes
        if isinstance(measure, ValueAtRisk):
            return np.asarray(losses > self.sample.quantile(1 - measure.level), np.float64)
        return figures.integrand(measure, losses, self.sample)

    def _margins(self, measure: AnyMeasure, margin: float) -> Array:
        """Return the margins below and above, given one on the mean of the `_terms`."""
        if not isinstance(measure, ValueAtRisk):
            return np.full(2, margin)
        tails = np.maximum(1 - measure.level + np.array([margin, 0, -margin]), 0)
        return np.diff(self.sample.quantile(tails))

    def _bridge_margins(self, measure: AnyMeasure, share: float = 1.0) -> Array:
        """Return the margins from the bridges' noise, were it that `share` of what it is."""
        if len(self.losses) == 1:
            return np.zeros(2)
        terms = self._terms(measure)
        noise = float(standard_error(len(terms) * (terms * self.weights).sum(axis=1)))
        critical = critical_value(self.confidence, len(terms))
        # Bridges that all agree do not rule out a rare one that touches a barrier.
        unseen = unseen_error(float(np.ptp(terms)), self.weights.max(), self.confidence)
        return self._margins(measure, share * critical * math.hypot(noise, unseen))

    def bridge_step_margins(self, measure: AnyMeasure) -> Array:
        """Return the margins from the bridges' time steps, less what is only noise in them."""
        if not (changes := self.estimates.bridge_changes).any():
            return np.zeros(2)
        terms = np.array([self._terms(measure), self._terms(measure, changes)])
        return self._margins(
            measure, float(step_bias(len(changes) * (terms * self.weights).sum(-1)))
        )

    def in_gap(self, measure: AnyMeasure) -> bool:
        """Return whether VaR's level falls just between two scenarios, so one bridge decides it."""
        now, later = (self._bridge_margins(measure, s).sum() for s in (1, _FAR_MORE_BRIDGES))
        return bool(later > now / 2)

    def _margins_by_source(self, measure: AnyMeasure) -> dict[Source, Array]:
        return {
            "bridges": self._bridge_margins(measure),
            "paths": self._moved(measure, self._critical * self.errors),
            "steps": self._moved(measure, self.estimates.step_biases)
            + self.bridge_step_margins(measure),
            "pricers": self._moved(measure, self.estimates.pricer_errors),
        }

    def largest_error(self, measure: AnyMeasure) -> Source | None:
        """Return the source of the measure's largest error, or None if nothing can cut that."""
        margins = self._margins_by_source(measure)
        source = max(margins, key=lambda source: margins[source].max())
        return None if source == "bridges" and self.in_gap(measure) else source

    def _sampling_range(self, measure: AnyMeasure, estimate: float) -> SamplingRange:
        """Return bounds as if the scenarios were an independent sample, of their effective size."""
        weights, critical = self._probabilities, float(ndtri((1 + self.confidence) / 2))
        terms = self.by_scenario(self._terms(measure))
        noise = critical * math.hypot(*(weights * (terms - weights @ terms)))
        if isinstance(measure, ValueAtRisk):
            noise = critical * math.sqrt(measure.level * (1 - measure.level) / self.effective_size)
        below, above = self._margins(measure, noise)
        if isinstance(measure, measures.LossProbability):
            above += critical**2 / (self.effective_size + critical**2) * (1 - estimate)
        if isinstance(measure, measures.ExpectedShortfall):
            var = ValueAtRisk(type="var", level=measure.level)
            least = self._sampling_range(var, figures.of_sample(var, self.sample)).lower
            below = min(below, estimate - least)
        lower, upper = np.clip([estimate - below, estimate + above], *figures.limits(measure))
        return SamplingRange(lower=lower, upper=upper)

    def result(self, measure: AnyMeasure, goal: Goal, rounding: float) -> MeasureResult:
        """Return the measure over these scenarios, with bounds for how well they are valued."""
        estimate = float(np.clip(figures.of_sample(measure, self.sample), *figures.limits(measure)))
        bridges, paths, steps, pricers = self._margins_by_source(measure).values()
        moved = self._moved(measure, self.margins) + self.bridge_step_margins(measure)
        below, above = bridges + moved
        lower, upper = np.clip([estimate - below, estimate + above], *figures.limits(measure))
        return MeasureResult(
            **measure.model_dump(exclude={"tolerance"}),
            estimate=estimate,
            lower=lower,
            upper=upper,
            standard_error=math.hypot(bridges.mean(), paths.mean()) / self._critical,
            bias_bound=(steps + pricers).max(),
            converged=bool(max(below, above) <= goal.target(measure, estimate, rounding)),
            history_uncertainty=self._sampling_range(measure, estimate),
        )
