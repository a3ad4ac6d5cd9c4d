"""A measure before and after a trade, from the two losses in the same weighted scenarios.

Each figure is linear, to first order, in a term for each scenario. The change's noise is that of
the difference between those terms, and a valuation error counts as far as the two figures weigh its
scenario differently. VaR is the mean of the quantiles around its level, which makes it such a
figure. The constants are heuristic, and checked by `benchmarks.what_if`.
"""

import math
from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.codec import record
from engine.measures import figures
from engine.measures.replicates import critical_value, score_margins, standard_error
from engine.measures.sketch import Sample
from engine.measures.unseen import unseen_error
from engine.schema import measures
from engine.schema.measures import AnyMeasure
from engine.schema.results import Bounded

_WINDOW = 0.12
"""VaR's quantiles lie within this share of its tail probability. Twice that shows the bias."""
_ROUGH = 2.5
"""VaR is at a jump if its bounds are so many times as wide as its first-order noise."""
_INNER_CAUTION, _STEP_CAUTION = 2.5, 1.5
"""A bias over what halving the inner samples, or doubling the time steps, changes."""
_DENSITY_WIDTH = 0.1


@record
class SampledLosses:
    """Losses of shape (replicates, scenarios), with what shows each error that they have."""

    losses: Array
    bias: Array | None = None
    """A bound on what pricers, tables and fits get wrong."""
    fit_noise: Array | None = None
    """What each replicate's separate fit adds."""
    step_change: Array | None = None
    """What time steps twice as long add."""
    half_change: Array | None = None
    """What using half the inner samples adds; the other half takes as much away."""

    @property
    def arrays(self) -> list[Array | None]:
        return [getattr(self, each.name) for each in fields(self)]

    def __add__(self, other: "SampledLosses") -> "SampledLosses":
        pairs = zip(self.arrays[1:], other.arrays[1:], strict=True)
        errors = (a if b is None else b if a is None else a + b for a, b in pairs)
        return SampledLosses(self.losses + other.losses, *errors)

    @classmethod
    def joined(cls, parts: Sequence["SampledLosses"]) -> "SampledLosses":
        columns = zip(*(part.arrays for part in parts), strict=True)
        losses, *errors = (None if each[0] is None else np.hstack(each) for each in columns)
        assert losses is not None
        return cls(losses, *errors)


class Figure(NamedTuple):
    """One measure of one loss."""

    estimate: float
    replicates: Array
    """Each replicate's first-order departure from the estimate."""
    gradient: Array
    """The derivative in each scenario's loss."""
    smoothing: float
    inner: float
    """These two are signed estimates of the biases from VaR's window and from inner noise."""
    steps: float
    """What time steps twice as long add to it."""
    below: float
    above: float
    """The margins for the scenarios' noise."""
    at_a_jump: bool


class Figures:
    """The measures of one loss in weighted scenarios."""

    def __init__(self, sampled: SampledLosses, weights: Array, confidence: float) -> None:
        self.sampled, self._confidence = sampled, confidence
        self._losses, self._weights = sampled.losses, weights / weights.sum()
        self._sample = Sample(sampled.losses.ravel(), self._weights.ravel())
        self._critical = critical_value(confidence)

    @cached_property
    def _halves(self) -> list["Figures"]:
        half = self.sampled.half_change
        halves = [] if half is None else [self._losses + half, self._losses - half]
        return [Figures(SampledLosses(each), self._weights, self._confidence) for each in halves]

    @cached_property
    def _doubled_steps(self) -> "Figures | None":
        """The same with steps twice as long. The tail is found again, since a path that touches a
        barrier under one step may not under the other, and is in the tail for that reason."""
        if (change := self.sampled.step_change) is None:
            return None
        return Figures(SampledLosses(self._losses + change), self._weights, self._confidence)

    def _between(self, least: float, most: float) -> tuple[float, Array, tuple[float, float]]:
        """Return the mean of the quantiles between two tail probabilities, its terms and its
        ends."""
        low, high = map(float, self._sample.quantile(np.array([most, least])))
        terms = np.clip(self._losses, low, high if least else np.inf)
        terms -= low
        beyond = least * (high - low)
        return (
            low + (float(np.vdot(self._weights, terms)) - beyond) / (most - least),
            terms / (most - least),
            (low, high),
        )

    def _linearised(
        self, measure: AnyMeasure, window: float = _WINDOW
    ) -> tuple[float, Array, Array]:
        """Return the estimate, a term for each scenario, and its slope in that scenario's loss."""
        losses = self._losses
        if isinstance(measure, figures.AtLevel):
            tail, is_var = 1 - measure.level, isinstance(measure, measures.ValueAtRisk)
            estimate, terms, (low, high) = self._between(
                is_var * tail * (1 - window), tail * (1 + is_var * window)
            )
            within = (losses >= low) & (losses <= high)
            return estimate, terms, within / np.vdot(self._weights, within)
        terms, step = (
            figures.integrand(measure, losses, self._sample),
            _DENSITY_WIDTH * self._sample.deviation + 1e-100,
        )
        up, down = (figures.integrand(measure, losses + k * step, self._sample) for k in (1, -1))
        return float(np.vdot(self._weights, terms)), terms, (up - down) / (2 * step)

    def _departures(self, terms: Array) -> Array:
        sums, masses = np.vecdot(self._weights, terms), self._weights.sum(axis=1)
        return np.asarray(len(sums) * (sums - sums.sum() * masses))

    def _tail_margins(self, loss: float) -> tuple[float, float]:
        """Return the margins below and above the probability of a greater loss than that."""
        beyond = (self._losses > loss).astype(float)
        mass = float(np.vdot(self._weights, beyond))
        weight = (
            float(np.vdot(self._weights**2, beyond)) / mass if mass else float(self._weights.max())
        )
        error = math.hypot(
            standard_error(self._departures(beyond)), unseen_error(1.0, weight, self._confidence)
        )
        below, above = score_margins(self._critical * error, mass + weight)
        return float(below), float(above)

    def of(self, measure: AnyMeasure) -> Figure:
        estimate, terms, slopes = self._linearised(measure)
        replicates, smoothing, at_a_jump = self._departures(terms), 0.0, False
        below = above = noise = self._critical * float(standard_error(replicates))
        if isinstance(measure, measures.ValueAtRisk):
            tail = 1 - measure.level
            smoothing = (
                self._between(tail * (1 - 2 * _WINDOW), tail * (1 + 2 * _WINDOW))[0] - estimate
            )
            less, more = self._tail_margins(float(self._sample.quantile(tail)))
            low, high = self._sample.quantile(np.array([tail + less, max(tail - more, 0.0)]))
            at_a_jump = bool(
                max(estimate - low, high - estimate) > _ROUGH * (noise + abs(smoothing))
            )
            if at_a_jump:
                below, above = max(estimate - low, noise), max(high - estimate, noise)
        elif isinstance(measure, measures.ExpectedShortfall):
            size = max(estimate - float(self._sample.quantile(1 - measure.level)), noise)
            below, above = map(float, score_margins(noise, size))
        elif thresholds := figures.thresholds([measure]):
            less, more = self._tail_margins(thresholds[0])
            if isinstance(measure, measures.LossProbability):
                below, above = less, more
            elif not noise:
                above = more * max(self._sample.deviation, abs(thresholds[0] - self._sample.mean))
        halved = [each._linearised(measure)[0] for each in self._halves]
        inner = sum(halved) / 2 - estimate if halved else 0.0
        doubled = self._doubled_steps
        steps = doubled._linearised(measure)[0] - estimate if doubled else 0.0
        gradient = slopes * self._weights
        return Figure(
            estimate, replicates, gradient, smoothing, inner, steps, below, above, at_a_jump
        )


class Errors(NamedTuple):
    """A loss's errors that are the same in every scenario."""

    bias: float = 0.0
    standard_error: float = 0.0


def _valuation_errors(
    gradient: Array, sampled: SampledLosses, common: Errors
) -> tuple[float, float]:
    """Return the standard error and the bias that a part of the loss gives a figure."""
    sizes, noise = np.abs(gradient), abs(float(gradient.sum())) * common.standard_error
    bias = float(sizes.sum()) * common.bias
    if sampled.bias is not None:
        bias += float(np.vdot(sizes, sampled.bias))
    if sampled.fit_noise is not None:
        effects = len(gradient) * np.vecdot(gradient, sampled.fit_noise)
        noise = math.hypot(noise, standard_error(effects))
    return noise, bias


class Comparison(NamedTuple):
    before: Bounded
    after: Bounded
    change: Bounded
    scenario_share: float
    """The share of the wider of the first two's margins that more scenarios would cut."""


def compared(
    measure: AnyMeasure,
    before: Figure,
    after: Figure,
    parts: Sequence[tuple[SampledLosses, Errors]],
    confidence: float,
) -> Comparison:
    """Return the three figures with their bounds. The `parts` are the book's loss and the
    trade's."""
    critical, (least, most) = critical_value(confidence), figures.limits(measure)

    def margins(figure: Figure, gradients: Sequence[Array]) -> tuple[float, float]:
        noises, biases = zip(
            *(_valuation_errors(g, *p) for g, p in zip(gradients, parts, strict=False)), strict=True
        )
        noise = critical * math.hypot(*noises)
        bias = sum(biases) + abs(figure.smoothing) + _INNER_CAUTION * abs(figure.inner)
        bias += _STEP_CAUTION * abs(figure.steps)
        return math.hypot(figure.below, noise) + bias, math.hypot(figure.above, noise) + bias

    def bounded(figure: Figure, gradients: Sequence[Array]) -> Bounded:
        below, above = margins(figure, gradients)
        ends = (min(max(figure.estimate + k, least), most) for k in (0, -below, above))
        return Bounded(**dict(zip(("estimate", "lower", "upper"), ends, strict=True)))

    first, second = bounded(before, [before.gradient]), bounded(after, [after.gradient] * 2)
    noise = critical * float(standard_error(after.replicates - before.replicates))
    # What makes either figure's own bounds lopsided, or wider than first order, does so here too.
    spare = [
        [max(m - critical * float(standard_error(f.replicates)), 0.0) for m in (f.below, f.above)]
        for f in (before, after)
    ]
    moved = min(
        float(np.abs(after.gradient - before.gradient).sum())
        / (float(np.abs(after.gradient).sum()) + 1e-300),
        1.0,
    )
    moved = 1.0 if before.at_a_jump or after.at_a_jump or not noise else moved
    gap = after._replace(
        smoothing=after.smoothing - before.smoothing,
        inner=after.inner - before.inner,
        steps=after.steps - before.steps,
        below=noise + moved * (spare[1][0] + spare[0][1]),
        above=noise + moved * (spare[1][1] + spare[0][0]),
    )
    below, above = margins(gap, [after.gradient - before.gradient, after.gradient])
    estimate = second.estimate - first.estimate
    change = Bounded(estimate=estimate, lower=estimate - below, upper=estimate + above)
    shares = (
        max(f.below, f.above) / max(b.upper - b.estimate, b.estimate - b.lower, 1e-300)
        for f, b in ((before, first), (after, second))
    )
    return Comparison(first, second, change, max(shares))
