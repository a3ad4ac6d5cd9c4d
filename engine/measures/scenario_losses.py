"""Measures of a finite list of losses, each known only to within some error."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from engine.core.arrays import Array
from engine.measures import figures
from engine.measures.goal import Goal
from engine.measures.replicates import critical_value, spread
from engine.measures.sketch import Sample
from engine.schema.measures import (
    AnyMeasure,
    ExpectedShortfall,
    LossProbability,
    Mean,
    SecondMoment,
    ValueAtRisk,
)
from engine.schema.results import MeasureResult, SamplingRange


class ScenarioLosses:
    def __init__(
        self, losses: Array, errors: Array, biases: Array, weights: Array, confidence: float
    ) -> None:
        """The losses have one row, or one for each replicate of the bridges.

        A row holds every scenario's bridges in turn. `weights` has one entry a scenario.
        """
        self.losses, self.errors, self.biases = losses, errors, biases
        self._scenario_weights, self._confidence = weights, confidence
        self._critical = critical_value(confidence)
        each = weights.repeat(losses.shape[1] // len(weights))
        self.weights = np.broadcast_to(each / (each.sum() * len(losses)), losses.shape)
        self.sample = self._sample(losses)
        self.effective_size = float(1 / (weights @ weights))

    def _sample(self, losses: Array) -> Sample:
        return Sample(losses[self.weights > 0], self.weights[self.weights > 0])

    def mattering(self, measures: Sequence[AnyMeasure]) -> NDArray[np.bool_]:
        """Which losses might be near or above a threshold or a quantile; at least the largest."""
        if any(isinstance(measure, Mean | SecondMoment) for measure in measures):
            return self.weights > 0
        margins = 2 * self._critical * self.errors + self.biases
        least = self._sample(self.losses - margins)
        quantiles = least.quantile(np.array([0.0, *(1.25 * t for t in figures.tails(measures))]))
        floor = min([*quantiles.tolist(), *figures.thresholds(measures)])
        return np.asarray((self.losses + margins >= floor) & (self.weights > 0))

    def _moved(self, measure: AnyMeasure, margins: Array) -> Array:
        """How far the measure falls, and rises, if every loss does so by its margin."""
        if not margins.any():
            return np.zeros(2)
        losses, least = self.losses, -np.inf
        if isinstance(measure, SecondMoment):
            losses, least = np.abs(losses), 0.0
        ends = [self._sample(np.maximum(losses + sign * margins, least)) for sign in (-1, 1)]
        return np.abs(
            np.array([figures.of_sample(measure, end) for end in ends])
            - figures.of_sample(measure, self.sample)
        )

    def _terms(self, measure: AnyMeasure) -> Array:
        """What is averaged; for VaR, the indicator of its tail."""
        if isinstance(measure, ValueAtRisk):
            return np.asarray(self.losses > self.sample.quantile(1 - measure.level), np.float64)
        return figures.integrand(measure, self.losses, self.sample)

    def _margins(self, measure: AnyMeasure, noise: float) -> Array:
        """Below and above, given the noise in the mean of its `_terms`."""
        if not isinstance(measure, ValueAtRisk):
            return np.full(2, noise)
        low, at, high = self.sample.quantile(
            np.maximum(1 - measure.level + np.array([noise, 0, -noise]), 0)
        )
        return np.array([at - low, high - at])

    def _bridge_margins(self, measure: AnyMeasure, share: float = 1.0) -> Array:
        """Were the noise that `share` of what it is."""
        if len(self.losses) == 1:
            return np.zeros(2)
        terms = self._terms(measure)
        noise = float(spread(len(terms) * (terms * self.weights).sum(axis=1))) / math.sqrt(
            len(terms)
        )
        # Bridges that all agree do not rule out a rare one that touches a barrier.
        noise = math.hypot(noise, 1.3 * self.weights.max() * np.ptp(terms))
        return self._margins(measure, share * self._critical * noise)

    def in_gap(self, measure: AnyMeasure) -> bool:
        """Whether VaR's level falls just between two scenarios, so that one bridge decides it."""
        now, later = (self._bridge_margins(measure, share).sum() for share in (1, 1e-3))
        return bool(later > now / 2)

    def _errors_by_source(self, measure: AnyMeasure) -> dict[str, Array]:
        return {
            "bridges": self._bridge_margins(measure),
            "paths": self._moved(measure, self._critical * self.errors),
            "steps": self._moved(measure, self.biases),
        }

    def largest_error(self, measure: AnyMeasure) -> str:
        errors = self._errors_by_source(measure)
        if self.in_gap(measure):
            errors["gap"] = errors.pop("bridges")
        return max(errors, key=lambda source: errors[source].max())

    def _history_range(self, measure: AnyMeasure, estimate: float) -> SamplingRange:
        """As if the scenarios were an independent sample, of their effective size."""
        weights, critical = self._scenario_weights, float(ndtri((1 + self._confidence) / 2))
        terms = self._terms(measure).reshape(len(self.losses), len(weights), -1).mean(axis=(0, 2))
        noise = critical * math.hypot(*(weights * (terms - weights @ terms)))
        if isinstance(measure, ValueAtRisk):
            noise = critical * math.sqrt(measure.level * (1 - measure.level) / self.effective_size)
        below, above = self._margins(measure, noise)
        if isinstance(measure, LossProbability):
            above += critical**2 / (self.effective_size + critical**2) * (1 - estimate)
        if isinstance(measure, ExpectedShortfall):
            var = ValueAtRisk(type="var", level=measure.level)
            least = self._history_range(var, figures.of_sample(var, self.sample)).lower
            below = min(below, estimate - least)
        lower, upper = np.clip([estimate - below, estimate + above], *figures.limits(measure))
        return SamplingRange(lower=lower, upper=upper)

    def result(self, measure: AnyMeasure, goal: Goal, rounding: float) -> MeasureResult:
        estimate = float(np.clip(figures.of_sample(measure, self.sample), *figures.limits(measure)))
        errors = self._errors_by_source(measure)
        below, above = errors["bridges"] + self._moved(
            measure, self._critical * self.errors + self.biases
        )
        lower, upper = np.clip([estimate - below, estimate + above], *figures.limits(measure))
        return MeasureResult(
            **measure.model_dump(exclude={"tolerance"}),
            estimate=estimate,
            lower=lower,
            upper=upper,
            standard_error=math.hypot(errors["bridges"].mean(), errors["paths"].mean())
            / self._critical,
            bias_bound=errors["steps"].max(),
            converged=bool(max(below, above) <= goal.target(measure, estimate, rounding)),
            history_uncertainty=self._history_range(measure, estimate),
        )
