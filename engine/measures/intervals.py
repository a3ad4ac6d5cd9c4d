"""Bounds that cover every source of error in a measure.

Noise comes from the spread between independent replicates, and adds in quadrature. Each bias
comes from a variant of the loss computed on the same scenarios, and adds in full.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES
from engine.measures import figures
from engine.measures.biases import (
    SIGNIFICANT,
    Bias,
    closed_form_bias,
    fit_errors,
    grid_error,
    inner_bias,
)
from engine.measures.loss_sketches import LossSketches
from engine.measures.replicates import critical_value, jackknife_error, score_margins
from engine.measures.unseen import unseen_error
from engine.schema import measures
from engine.schema.measures import AnyMeasure

_CLEARLY_SIGNIFICANT, _BARELY_SIGNIFICANT = 2.5, 1.5
"""The standard errors at which a signed sketch's effect is worked on, and at which it starts to
count in the bounds. Both are heuristic, and checked by `benchmarks.coverage`."""


class Noise(NamedTuple):
    """A measure's standard errors, by source."""

    today: float
    fit: float
    scenarios: float


class Biases(NamedTuple):
    """A measure's biases, by source. `grid` is that of the sketch's bins."""

    pricers: Bias
    tables: Bias
    grid: Bias
    steps: Bias
    inner: Bias
    early_stop: Bias
    fit: Bias
    basis: Bias = Bias()


@dataclass(frozen=True)
class Interval:
    """One measure's figure and bounds, with the errors that they are made of."""

    estimate: float
    lower: float
    upper: float
    noise: Noise
    biases: Biases

    @property
    def half_width(self) -> float:
        return max(self.upper - self.estimate, self.estimate - self.lower)

    @property
    def significant_bias(self) -> float:
        return sum(bias.significant for bias in self.biases)


def _tail_band(sketches: LossSketches, critical: float) -> tuple[Array, Array]:
    """Return lower and upper bounds on the probability beyond each edge."""
    tail = sketches.pooled.tail
    nearer = np.maximum(np.minimum(tail, 1 - tail), 0.0) + sketches.scenario_weight
    short, long = score_margins(critical * sketches.tail_error, nearer)
    return tail - np.where(tail < 0.5, short, long), tail + np.where(tail < 0.5, long, short)


def _scenario_margins(
    measure: AnyMeasure, sketches: LossSketches, estimate: float, critical: float
) -> tuple[float, float, float]:
    """Return the scenarios' standard error, and their margins below and above the estimate."""
    pooled = sketches.pooled
    if isinstance(measure, measures.ValueAtRisk):
        # Inverting the band around the distribution function stays right at an atom.
        least, most = _tail_band(sketches, critical)
        bands = least, np.minimum.accumulate(most)
        low, high = (float(pooled.crossing(band, 1 - measure.level)[1]) for band in bands)
        return (high - low) / (2 * critical), max(estimate - low, 0.0), max(high - estimate, 0.0)
    if isinstance(measure, measures.LossProbability):
        place = pooled.place(measure.threshold)
        low, high = (float(band[place]) for band in _tail_band(sketches, critical))
        return float(sketches.tail_error[place]), estimate - low, high - estimate
    error = float(jackknife_error(figures.of_sketch(measure, sketches.left_out)))
    error, size = math.hypot(error, _narrow_spread_error(measure, sketches)), estimate
    if isinstance(measure, measures.Mean):
        return error, critical * error, critical * error
    if isinstance(measure, measures.ExpectedShortfall):
        size = max(estimate - float(pooled.quantile(1 - measure.level)), error)
    if isinstance(measure, measures.ExpectedExcess | measures.Tranche):
        one_more = _excess_of_one_scenario(measure, sketches)
        error = math.hypot(error, unseen_error(one_more, 1.0, sketches.confidence))
        size = max(size, 0.0) + one_more
    below, above = map(float, score_margins(critical * error, size))
    if isinstance(measure, measures.ExpectedShortfall):
        below = max(below, estimate - _least_shortfall(sketches, 1 - measure.level, critical))
    return error, below, above


def _least_shortfall(sketches: LossSketches, tail: float, critical: float) -> float:
    """Return Rockafellar and Uryasev's minimum on lower bounds of the excess, for ES at a jump."""
    excess = np.maximum(sketches.pooled.excess, 0.0)
    below, _ = score_margins(critical * jackknife_error(sketches.left_out.excess), excess)
    return float((sketches.edges + np.maximum(excess - below, 0.0) / tail).min())


def _narrow_spread_error(measure: AnyMeasure, sketches: LossSketches) -> float:
    """Return the noise from jumps too rare for the replicates to show, up to all that they add."""
    sizes, probabilities = sketches.common.narrow_spreads
    if isinstance(measure, measures.SecondMoment):
        sizes = sizes**2
    if isinstance(measure, measures.ExpectedShortfall):
        sizes = sizes / (1 - measure.level)
    sizes, weight = np.minimum(sizes, figures.limits(measure)[1]), sketches.scenario_weight[0]
    missed = probabilities * np.exp(-((probabilities / (REPLICATES * weight)) ** 2))
    return min(math.hypot(*(sizes * np.sqrt(missed * weight))), float(sizes @ missed) / 2)


def _excess_of_one_scenario(measure: AnyMeasure, sketches: LossSketches) -> float:
    """Return what one more scenario past the threshold might add, while few have passed it."""
    pooled, start = sketches.pooled, figures.thresholds([measure])[0]
    place, mean = pooled.place(start), float(pooled.mean)
    weight, seen = float(sketches.scenario_weight[place]), max(float(pooled.tail[place]), 0.0)
    deviation = math.sqrt(max(float(pooled.second_moment) - mean * mean, 0.0))
    typical = min(max(deviation, abs(start - mean)), figures.limits(measure)[1])
    return typical * weight * weight / (weight + seen)


def _signed_bias(
    measure: AnyMeasure, sketches: LossSketches, change: Array | None, *, whole: bool = False
) -> Bias:
    """Return the bias that a signed sketch shows.

    Inner bias is left about as large as the noise, so its `whole` estimate counts. The others are
    kept far smaller, and counting their estimates' noise would only widen the bounds.
    """
    if change is None:
        return Bias()
    size, error = map(abs, sketches.effect(measure, change))
    noise = 0.0 if whole else min(_BARELY_SIGNIFICANT * error / max(size, 1e-300), 1)
    return Bias(size * math.sqrt(1 - noise**2), max(size - _CLEARLY_SIGNIFICANT * error, 0.0))


def _biases(measure: AnyMeasure, sketches: LossSketches, noise: Noise, fit: Bias) -> Biases:
    pricers = figures.sensitivity(measure, sketches.pooled, sketches.common.pricer_bias)
    tables = figures.sensitivity(measure, sketches.pooled, sketches.common.table_bias)
    tables += closed_form_bias(measure, sketches, sketches.table_errors)
    grid = Bias()
    if isinstance(measure, figures.AtLevel):
        size = grid_error(measure, sketches.pooled, sketches.scenario_weight)
        chance = noise.scenarios * isinstance(measure, measures.ValueAtRisk)
        grid = Bias(size, max(size - chance, 0.0))
    later = _signed_bias(measure, sketches, sketches.step_bias)
    today = figures.sensitivity(measure, sketches.pooled, sketches.common.step_bias)
    significant = later.significant + max(today - SIGNIFICANT * noise.today, 0.0)
    steps = Bias(later.bound + today, significant)
    inner = _signed_bias(measure, sketches, sketches.jackknife_bias, whole=True)
    if sketches.inner:
        inner = Bias(*map(max, inner, inner_bias(measure, sketches, sketches.inner)))
    early_stop = _signed_bias(measure, sketches, sketches.early_stop_bias)
    pricers += closed_form_bias(measure, sketches, sketches.pricer_errors)
    return Biases(Bias(pricers, pricers), Bias(tables, tables), grid, steps, inner, early_stop, fit)


def interval(measure: AnyMeasure, sketches: LossSketches) -> Interval:
    """Return a measure's figure, and bounds on the true one at the sketches' confidence."""
    critical = critical_value(sketches.confidence)
    estimate = float(figures.of_sketch(measure, sketches.pooled))
    error, below, above = _scenario_margins(measure, sketches, estimate, critical)
    today = figures.sensitivity(measure, sketches.pooled, sketches.common.today)
    fit_noise, fit_bias = 0.0, Bias()
    if sketches.fit:
        fit_noise, fit_bias = fit_errors(measure, sketches, sketches.fit, critical)
    noise = Noise(today, fit_noise, error)
    biases = _biases(measure, sketches, noise, fit_bias)
    shared, slack = critical * math.hypot(today, fit_noise), sum(bias.bound for bias in biases)
    lower = estimate - math.hypot(below, shared) - slack
    upper = estimate + math.hypot(above, shared) + slack
    if sketches.basis_change is not None:
        gap = sketches.effect(measure, sketches.basis_change)[0]
        estimate, biases = estimate + gap, biases._replace(basis=Bias(abs(gap), abs(gap)))
        lower, upper = min(lower, estimate), max(upper, estimate)
    lower, estimate, upper = np.clip([lower, estimate, upper], *figures.limits(measure)).tolist()
    return Interval(estimate, lower, upper, noise, biases)
