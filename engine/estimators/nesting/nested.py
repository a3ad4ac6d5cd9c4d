"""Nested simulation (Gordy and Juneja): in each scenario, the mean of N inner samples.

That mean is the loss plus noise, which biases every measure by about theta / N (Propositions 1
to 3). N is chosen to balance that against the variance (equation 4), samples are shared among
positions by variance and cost (section 2.4), the jackknife removes the leading bias (equation
15), and scenarios far from the tail stop early (section 5).

Sketches are linear, so the jackknife of the distribution function serves VaR and ES as it does
the loss probability. The same sections show how much bias is left.
"""

from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import ClassVar

import numpy as np

from engine.core.arrays import Array
from engine.core.rounds import Payload, Rounds
from engine.estimators.nesting.scheme import (
    SCHEMES,
    Cost,
    Entry,
    InnerMeans,
    LevelStatistics,
    Pilot,
    Scheme,
    cost_of,
    crossed,
)
from engine.estimators.nesting.variance_pilot import survey
from engine.estimators.problem import InnerSampler, NestedProblem
from engine.measures import figures
from engine.measures.goal import Goal
from engine.measures.loss_sketches import Decay
from engine.schema.measures import Mean, SecondMoment
from engine.schema.methods import Nested
from engine.valuation.fused_gbm import FROM_TODAY, MIRRORED

_PILOT_SAMPLES = 16
_MOST_SAMPLES = 2**20
_SETTLED = 16
"""The least ratio of the loss's variance to the noise's, at which the sections show the bias."""
_AUDIT = 16
"""One stopped scenario in so many is finished anyway, to see what stopping changes."""
_MARGIN = 2.5
"""Standard errors of the first samples' mean."""


def _combinations(means: Array, plan: Payload) -> dict[str, list[tuple[Array, float]]]:
    """From the means of a scenario's parts: the losses that each sketch takes, and their signs."""
    sizes = np.diff(plan["bounds"])
    whole = sizes @ means / sizes.sum()
    halves = [(means[0], 0.5), (means[1], 0.5), (whole, -1.0)]
    if plan["samples"] == 1:
        # The second sample is drawn only to see the bias, which it would halve.
        return {"main": [(means[0], 1.0)], "fewer": [(loss, 2 * sign) for loss, sign in halves]}
    if not plan["jackknife"]:
        return {"main": [(whole, 1.0)], "fewer": halves}
    sections = plan["sections"]
    parts = means.reshape(sections, -1, means.shape[1]).mean(axis=1)
    without = (sections * whole - parts) / (sections - 1)
    fewer = [(whole, 1.0 - sections), *((loss, (sections - 1) / sections) for loss in without)]
    main = [(whole, float(sections)), *((loss, -sign) for loss, sign in fewer[1:])]
    if len(means) == sections:
        return {"main": main, "fewer": fewer}
    # The jackknife of N / 2 samples, less ours. In the limit that is three times our bias.
    change = [(whole, -2.0), *((part, 1.5) for part in parts), *((mean, -0.25) for mean in means)]
    return {"main": main, "fewer": fewer, "inner": [(loss, 0.6 * sign) for loss, sign in change]}


class NestedScheme(Scheme):
    name: ClassVar[str] = "nested"

    def __init__(self, options: Nested, *, settled: float = _SETTLED) -> None:
        self._options, self._settled = options, settled
        self.independent, self.fixed_scenarios = options.independent_repricing, options.scenarios
        self.decay = Decay(0.0, 2.5, 1.5, 4.0) if options.jackknife else Decay(1.0, 2.5, 2.5, 4.0)
        self._stop_below: tuple[float, float] | None = None

    def prepare(self, problem: NestedProblem, setup: Payload, allowance: float) -> Rounds[float]:
        options, inner = self._options, problem.model(setup).inner
        assert inner is not None
        units = np.arange(len(inner.sizes))
        self.plan = {
            "modes": inner.controls(0),
            "shares": np.ones(len(units)),
            "samples": _PILOT_SAMPLES,
            "even": options.controls,
        }
        allocating = options.allocation and len(units) > 1
        if not (options.controls or allocating):
            return 0.0
        wanted = [0, MIRRORED, FROM_TODAY] if options.controls else [0]
        found = yield from survey(problem, setup, units, wanted, allowance)
        if found is None:
            return 0.0
        self.plan["modes"] = found.controls
        if allocating and found.variance.any():
            shares = np.sqrt(found.variance / found.cost)
            # A unit that looked quiet in the survey may not be in the tail.
            self.plan["shares"] = 0.1 + 0.9 * shares * found.cost.sum() / (shares @ found.cost)
        return found.inner_samples

    def calibrate(self, goal: Goal, inner: InnerSampler, pilot: Pilot, budget: float) -> None:
        options = self._options
        levels = [pilot.true_quantile(1.5 * tail) for tail in figures.tails(goal.measures)]
        lowest = min([*levels, *figures.thresholds(goal.measures)], default=None)
        whole_range = any(isinstance(measure, Mean | SecondMoment) for measure in goal.measures)
        if (
            options.dynamic_allocation
            and lowest is not None
            and (options.margin or not whole_range)
        ):
            self._stop_below = lowest, pilot.noise_near(lowest)
        self._set_samples(options.inner_samples or self._best_samples(goal, inner, pilot, budget))

    def _best_samples(self, goal: Goal, inner: InnerSampler, pilot: Pilot, budget: float) -> int:
        options = self._options
        step = (4 if options.sections == 2 else options.sections) if options.jackknife else 2
        sizes = step * np.unique(np.rint(2 ** np.arange(0, np.log2(_MOST_SAMPLES / step), 0.25)))
        seconds, inner_samples = np.array(cost_of(inner, self.plan, 1024)) / 1024
        scenarios = np.minimum(
            budget / (sizes * inner_samples), goal.seconds / (sizes * seconds + pilot.outer_seconds)
        )
        if options.scenarios:
            scenarios = np.minimum(scenarios, options.scenarios)
        # The first round cannot be cut short, so it should take no more than half the cap.
        usable = (scenarios >= min(512, scenarios[0])) & (
            1024 * (sizes - step) * seconds <= goal.seconds
        )
        weights = pilot.weights / pilot.weights.sum()
        curvature = (
            (pilot.losses - pilot.sample.mean) / max(pilot.sample.deviation, 1e-300)
        ) ** 2 - 1
        chosen = sizes[0]
        for measure in goal.measures:
            values = figures.integrand(measure, pilot.losses, pilot.sample)
            estimate = float(weights @ values)
            size = max(float(np.abs(values - estimate).max()), 1e-300)
            centred = (values - estimate) / size
            interest = weights * np.abs(centred) + 1e-300
            ratio = float(np.average(pilot.noise, weights=interest)) / pilot.signal
            # theta, with the loss's density taken to bend as a normal one does.
            theta = (
                0.0
                if isinstance(measure, Mean)
                else ratio / 2 * float(interest @ np.abs(curvature))
            )
            bias = theta / sizes * (np.minimum(3 * ratio / sizes, 1) if options.jackknife else 1)
            variance = len(weights) * float(weights**2 @ centred**2)
            best = sizes[np.argmin(np.where(usable, bias**2 + variance / scenarios, np.inf))]
            if not goal.spends_budget:
                enough = bias <= goal.target(measure, estimate) / size / (
                    5 if options.jackknife else 3
                )
                enough &= sizes >= self._settled * ratio * (theta > 0)
                best = min(sizes[np.argmax(enough)], 2 * best) if enough.any() else best
            chosen = max(chosen, min(best, sizes[usable][-1]))
        return int(chosen)

    def _set_samples(self, samples: int) -> None:
        options = self._options
        if not options.jackknife:
            bounds = [0, max(samples // 2, 1), max(samples, 2)]
        else:
            parts = 4 if options.sections == 2 and samples % 4 == 0 else options.sections
            bounds = list(range(0, samples + 1, samples // parts))
        plan = {
            "samples": samples,
            "bounds": bounds,
            "jackknife": options.jackknife,
            "sections": options.sections,
            "first": 0,
        }
        first = min(options.first_samples or samples // (8 if samples >= 64 else 4), samples - 1)
        if self._stop_below and first:
            threshold, variance = self._stop_below
            margin = options.margin or _MARGIN * np.sqrt(variance / first)
            # A margin from the caller gives the paper's estimator, whose extra bias we only bound.
            plan.update(
                first=first, stop_below=float(threshold - margin), corrected=options.margin is None
            )
        self.plan = {name: self.plan[name] for name in ("modes", "shares", "even")} | plan

    def cost(self, inner: InnerSampler, stratum: int) -> Cost:
        cuts = sorted({*self.plan["bounds"], self.plan["first"]})
        return Cost(*np.sum([cost_of(inner, self.plan, b - a) for a, b in pairwise(cuts)], axis=0))

    @staticmethod
    def entries(drawer: InnerMeans, direct: Array, stratum: int) -> tuple[Array, list[Entry]]:
        plan, everyone = drawer.plan, np.arange(len(direct))
        bounds, first = plan["bounds"], plan["first"]
        sums, rows = np.zeros((len(bounds) - 1, len(direct))), everyone
        early, stopped = direct, np.zeros(len(direct), dtype=bool)
        # Parts of one size are drawn together, since a call has a cost of its own.
        parts = pairwise(sorted({*bounds, first}))
        for (size, _), alike in groupby(parts, lambda part: (part[1] - part[0], part[0] < first)):
            starts = [start for start, _ in alike]
            drawn = drawer.mean(np.tile(rows, len(starts)), size).reshape(len(starts), -1)
            for start, mean in zip(starts, drawn, strict=True):
                sums[np.searchsorted(bounds, start, "right") - 1, rows] += size * mean
            if starts[-1] + size == first:
                early = direct + sums.sum(axis=0) / first
                stopped = early < plan["stop_below"]
                rows = everyone[~stopped | (drawer.stream.uniforms(len(direct)) < 1 / _AUDIT)]
        audited = stopped[rows]
        if first and not plan["corrected"]:
            # Here the audit serves only the bounds, and is no part of the estimator's cost.
            drawer.draws -= int(audited.sum()) * (bounds[-1] - first)
        means = direct[rows] + sums[:, rows] / np.diff(bounds)[:, np.newaxis]
        combinations = _combinations(means, plan)
        plain = early.copy()
        plain[rows[~audited]] = combinations["main"][0][0][~audited]
        counted = np.where(audited, float(_AUDIT), 1.0)
        entries = [
            Entry(sketch, rows, losses, sign * (~audited if sketch == "main" else counted))
            for sketch, terms in combinations.items()
            for losses, sign in terms
        ]
        halves = [part.mean(axis=0) for part in np.array_split(means, 2)]
        entries += crossed(rows, halves, counted)
        if first:
            entries.append(Entry("main", everyone[stopped], early[stopped], 1.0))
            sketch = "main" if plan["corrected"] else "dropped"
            for losses, sign in [*combinations["main"], (early[rows], -1.0)]:
                entries.append(Entry(sketch, rows[audited], losses[audited], _AUDIT * sign))
        return plain, entries

    def reduce_bias(self, excess: float) -> bool:
        samples = self.plan["samples"]
        if self._options.inner_samples or samples >= _MOST_SAMPLES:
            return False
        self._set_samples(samples * (4 if excess > (4 if self._options.jackknife else 2) else 2))
        return True

    def report(self, tallies: Sequence[LevelStatistics]) -> Payload:
        plan = self.plan
        found = {
            "scenarios": tallies[0].scenarios,
            "inner_samples": plan["samples"],
            "mean_inner_samples": tallies[0].draws,
            "sections": plan["sections"] if plan["jackknife"] else 1,
            "controlled_share": float(np.mean(plan["modes"] > 0)),
        }
        if plan["first"]:
            found.update(first_samples=plan["first"], stop_below=plan["stop_below"])
        return found


SCHEMES[NestedScheme.name] = NestedScheme
