"""The errors that more scenarios do not cut: of the bins, of inner samples, and of a fit."""

import math

import numpy as np

from engine.core.arrays import Array
from engine.measures import figures
from engine.measures.figures import AtLevel
from engine.measures.loss_sketches import Coarsening, FitSketches, LossSketches
from engine.measures.perturbation import as_change, mean_changes
from engine.measures.replicates import (
    jackknife_error,
    leave_one_out,
    spread,
)
from engine.measures.sketch import Distribution
from engine.schema.measures import (
    AnyMeasure,
    ExpectedShortfall,
    ValueAtRisk,
)


def grid_error(measure: AtLevel, losses: Distribution, scenario_weight: Array) -> float:
    """Of interpolating in the quantile's bin, given that bin's mean loss."""
    tail = 1 - measure.level
    if losses.tail[-1] > tail:
        # The quantile is past the last edge: by Markov's inequality, by no more than this.
        return abs(float(losses.excess[-1])) / tail
    upper = int(losses.crossing(losses.tail, tail)[0])
    low, high, mass = losses.edges[upper - 1], losses.edges[upper], losses.masses[upper]
    if mass <= 0:
        return float(high - low) / 2
    mean = np.clip(losses.sums[upper] / mass, low, high)
    if isinstance(measure, ValueAtRisk):
        # A bin with few scenarios is off centre by chance, and that is in the noise already.
        chance = (high - low) * math.sqrt(min(scenario_weight[upper] / mass, 1) / 12)
        return float(min(2 * max(abs(mean - (low + high) / 2) - chance, 0.0), high - low))
    # ES takes the top of the bin, whose mean must lie between these, however the bin is filled.
    share = np.clip((tail - losses.tail[upper]) / mass, 1e-12, 1)
    ends = np.array([mean, min(low + (mean - low) / share, high)])
    return float(
        np.abs(ends - (high - share * (high - low) / 2)).max() * min(share * mass / tail, 1)
    )


def _hidden_bias(
    measure: AtLevel, sketches: LossSketches, coarsening: Coarsening, fine: Distribution
) -> tuple[float, float]:
    """Inner bias that fewer samples do not show, as when hardly any sample pays in the tail.

    The scenarios that one half of the samples puts in the tail lose less by the other half. That
    fall bounds the bias in ES whatever the noise, but is several times too large once the noise is
    small. So it counts as far as the noise is not: where the fall is large beside the tail's own
    width, or beside what the change from fewer samples foretells.
    """
    plain, change, crossed, decay = coarsening
    tail = min((1 - measure.level) * (2 if isinstance(measure, ValueAtRisk) else 1), 0.5)
    shortfall = ExpectedShortfall.model_construct(type="es", level=1 - tail)
    falls = mean_changes(shortfall, fine, crossed)
    size, doubt = sketches.effect(shortfall, change, plain)
    fall, foretold = abs(float(falls.mean())), 1.15 * decay.crossing * abs(size)
    noise = math.hypot(float(spread(falls)) / math.sqrt(len(falls)), decay.crossing * doubt)
    width = max(float(fine.shortfall(tail) - fine.quantile(tail)), fall / 2, 1e-300)

    def counted(fall: float) -> float:
        return min(max(2.5 * (fall - foretold), fall * (fall / (2 * width)) ** 2), fall)

    # The fall may be made of a few paying samples, or of none yet.
    typical = math.sqrt(max(float(crossed[:, -1].mean()), 0.0))
    unseen = 3 * typical * float(sketches.scenario_weight[fine.crossing(fine.tail, tail)[0]]) / tail
    bound = counted(fall) * (1 + min(noise / max(fall, 1e-300), 1)) + unseen
    return bound, counted(max(fall - 2 * noise, 0.0))


def inner_bias(
    measure: AnyMeasure, sketches: LossSketches, coarsening: Coarsening
) -> tuple[float, float]:
    """A bound, and the part of it that is not just noise in its own estimate."""
    plain, change, _, decay = coarsening
    size, doubt = sketches.effect(measure, change, plain)
    fine, coarse = (Distribution(sketches.edges, (plain + k * change).mean(axis=0)) for k in (0, 1))
    places = [fine.place(threshold) for threshold in figures.thresholds([measure])]
    places += [int(fine.crossing(fine.tail, tail)[0]) - 1 for tail in figures.tails([measure])]
    tails = (
        np.maximum([fine.tail[places], coarse.tail[places]], 0.0) + sketches.scenario_weight[places]
    )
    factor = float(np.abs(np.log(tails[1] / tails[0])).max(initial=0.0))
    certain = max(1 - 2 * doubt / max(abs(size), 1e-300), 0.0)
    bound, clear = (
        abs(size) * share * min(decay.settled + decay.slope * factor * share, decay.unsettled)
        for share in (1.0, certain)
    )
    # The change is zero where its sign turns, though the bias is not, so look on both sides too.
    tail = np.maximum(fine.tail, 0.0) + sketches.scenario_weight
    near = np.array([(tail[at] / 5 <= tail) & (tail <= 2 * tail[at]) for at in places]).any(axis=0)
    noise = jackknife_error(
        Distribution(sketches.edges, plain.mean(axis=0) + leave_one_out(change)).tail
    )
    shown = np.maximum(np.abs(coarse.tail - fine.tail) - 2 * noise, 0.0) / tail
    factor = float(np.log1p(shown.max(where=near, initial=0.0)))
    nearby = figures.thinning(measure, fine, factor * min(decay.slope * factor / 2, 1))
    hidden = (0.0, 0.0)
    if isinstance(measure, AtLevel):
        hidden = _hidden_bias(measure, sketches, coarsening, fine)
    return max(bound, nearby, hidden[0]), max(clear, nearby, hidden[1])


def fit_errors(
    measure: AnyMeasure, sketches: LossSketches, fit: FitSketches, critical: float
) -> tuple[float, float, float]:
    """Its standard error, a bound on its bias, and the part of that which finer nodes would cut."""
    plain = Distribution(sketches.edges, fit.plain.mean(axis=0))
    own, rough = (
        mean_changes(measure, plain, changes, fit.window)
        for changes in (fit.own_change, fit.rough_change)
    )
    deviation, root = float(spread(own)), math.sqrt(len(own))
    # Skewed replicates make Student's interval too short on one side, by this Cornish-Fisher term.
    skewness = abs(float(np.mean(((own - own.mean()) / max(deviation, 1e-300)) ** 3)))
    reach = critical + max(skewness - 0.5, 0.0) * (2 * critical**2 + 1) / (6 * root)
    margin = as_change(measure, sketches.pooled, reach * deviation / root)
    rough_bias = as_change(measure, sketches.pooled, abs(float(rough.mean())))
    # Noise in a fit also biases a figure, in proportion to its variance.
    spread_bias = abs(sketches.effect(measure, fit.own - fit.plain, fit.plain)[0]) / (len(own) - 1)
    return margin / critical, rough_bias + spread_bias, rough_bias
