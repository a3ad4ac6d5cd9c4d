"""Multilevel Monte Carlo with adaptive inner sampling (Giles and Haji-Ali).

Level l takes between N0 2^l and N0 4^l inner samples, more the closer a scenario is to a
threshold (Algorithm 1). Each level above the first records the antithetic difference from the
level below (section 4), and an inner sample evaluates one random position (section 2).

The levels' sketches add up to the whole distribution function. VaR is its root, and ES comes
from the minimisation formula of section 6.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.sobol import REPLICATES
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
from engine.schema.measures import SecondMoment
from engine.schema.methods import Multilevel
from engine.valuation.alias_table import alias_table
from engine.valuation.fused_gbm import ANTITHETIC_PAIR, DELTA, MIRRORED, SHARED_PATH

_MANY_UNITS = 64
"""From which sub-sampling can save more work than its extra variance costs."""

_HIGHEST_LEVEL = 10
_BATCHES = 32
"""The inner variance is estimated from the means of so many batches."""
_FAR = 3.0
"""The least C at which a scenario that stops early hardly ever crosses a threshold."""
_RELUCTANCE = 1.5
"""The paper's factor in criterion 19, against moving the start on noise alone."""


def _batch_means(drawer: InnerMeans, rows: Indices, batches: int, each: int) -> Array:
    """Shape (rows, batches)."""
    return drawer.mean(rows.repeat(batches), each).reshape(len(rows), batches)


def _sample_counts(drawer: InnerMeans, direct: Array, level: int) -> Indices:
    """Algorithm 1: for each scenario, N_l."""
    plan = drawer.plan
    base, most = plan["base"], plan["base"] * 4**level
    counts, rows, samples = np.full(len(direct), most), np.arange(len(direct)), base * 2**level
    while plan["adaptive"] and 2 * samples < most and len(rows):
        batches = max(np.gcd(samples, _BATCHES), 2)
        means = _batch_means(drawer, rows, batches, samples // batches)
        deviation = means.std(axis=1, ddof=1) * np.sqrt(samples // batches)
        # Samples that all agree may just not have paid yet.
        deviation[deviation < 1e-6 * plan["deviation"]] = plan["deviation"]
        loss = direct[rows] + means.mean(axis=1)
        distance = np.abs(loss[:, np.newaxis] - plan["thresholds"]).min(axis=1, initial=np.inf)
        # Inequality 16, solved for the distance.
        needed = (
            (most / samples) ** (1 / plan["exponent"])
            * plan["constant"]
            / (np.sqrt(base) * 2**level)
        )
        enough = distance >= needed * deviation
        counts[rows[enough]] = samples
        rows, samples = rows[~enough], 2 * samples
    return counts


def _bias_entries(rows: Indices, samples: Array, parts: int) -> list[Entry]:
    """What splitting each row of the fine samples into so many parts does to the estimate.

    This is the level's own difference. But far from a threshold two levels may take as many
    samples as each other, so if the bias there matters the samples are split in two regardless.
    """
    fewer, halves = (samples.reshape(len(rows), n, -1).mean(axis=2) for n in (parts, 2))
    return [
        Entry("fewer", rows.repeat(parts), fewer.ravel(), 1 / parts),
        Entry("fewer", rows, halves.mean(axis=1), -1.0),
        *crossed(rows, list(halves.T), 1.0),
    ]


class MultilevelScheme(Scheme):
    name: ClassVar[str] = "mlmc"
    additive: ClassVar[bool] = True

    def __init__(self, options: Multilevel, *, discretised: bool = False) -> None:
        """Randomised levels have few finite moments, and so need a lower exponent (17)."""
        self._options = options
        self._exponent = options.exponent or (1.1 if discretised else 1.5)
        self._last = 0

    def prepare(self, problem: NestedProblem, setup: Payload, allowance: float) -> Rounds[float]:
        options, inner = self._options, problem.model(setup).inner
        assert inner is not None
        wanted = SHARED_PATH * options.shared_path + ANTITHETIC_PAIR * options.antithetic_pair
        wanted += DELTA * options.delta_control
        controls, sizes = inner.controls(wanted), inner.sizes.copy()
        self.plan = {
            "modes": controls,
            "shares": np.ones(len(controls)),
            "samples": options.base_samples,
        }
        subsampling = (
            len(controls) >= _MANY_UNITS if options.subsampling is None else options.subsampling
        )
        # Among many units, surveying those with a known size would make the work grow with them.
        units = np.flatnonzero(np.isnan(sizes) | (len(controls) < _MANY_UNITS))
        choices = [wanted]
        if not options.model_fields_set & {"shared_path", "antithetic_pair", "delta_control"}:
            choices += [0] if subsampling else [0, MIRRORED]
        found = (
            (yield from survey(problem, setup, units, choices, allowance)) if len(units) else None
        )
        if found:
            controls[units], sizes[units] = found.controls, np.sqrt(found.second_moment)
        elif len(units) and len(choices) > 1 and allowance < _BATCHES * options.base_samples:
            # Too small a budget to try the controls is too small to pay for them.
            controls[:] = inner.controls(0)
        if subsampling and len(controls) > 1:
            # Equation 4, with a little left for units that only seem to be unimportant.
            sizes = np.nan_to_num(sizes, nan=np.nanmax([*sizes, 0.0]))
            odds = sizes / np.sqrt(inner.seconds(controls)) + 1e-200
            shares = 0.98 * odds / odds.sum() + 0.02 / len(odds)
            self.plan.update(
                shares=shares, alias=alias_table(shares), samples=8 * options.base_samples
            )
        return found.inner_samples if found else 0.0

    def calibrate(self, goal: Goal, inner: InnerSampler, pilot: Pilot, budget: float) -> None:
        options, base = self._options, self._options.base_samples
        thresholds = [
            *map(pilot.true_quantile, figures.tails(goal.measures)),
            *figures.thresholds(goal.measures),
        ]
        noise = max(map(pilot.noise_near, thresholds or [pilot.sample.mean])) / pilot.signal
        seconds, each = np.array(cost_of(inner, self.plan, 1024)) / 1024
        draws = min(budget / each, 2 * goal.seconds / seconds)

        def affordable(level: int, scenarios: int) -> bool:
            return bool(scenarios * 3 * base * 4**level <= draws)

        while (
            "base_samples" not in options.model_fields_set
            and base > 2
            and not affordable(1, 16 * REPLICATES)
        ):
            base //= 2
        start = options.starting_level
        if start is None:
            # Below this the noise swamps the loss, and criterion 19 would only move us here.
            start = int(np.clip(np.ceil(np.log(max(2 * noise / base, 1)) / np.log(4)), 0, 6))
            while start and not affordable(start + (options.levels or 2) - 1, 16 * REPLICATES):
                start -= 1
        self._last = start + (options.levels or 2) - 1
        while (
            not options.levels
            and self._last < start + 2
            and affordable(self._last + 1, 256 * REPLICATES)
            and goal.spends_budget
        ):
            self._last += 1
        # The bias falls 4 times a level, but only twice in scenarios that are far from thresholds.
        whole_range = options.adaptive and any(isinstance(m, SecondMoment) for m in goal.measures)
        self.decay = Decay(1.2 if whole_range else 0.5, 1.0, 1.25, 4 / 3)
        self.plan.update(
            base=base,
            start=start,
            samples=base * 4**start,
            thresholds=np.array(thresholds),
            deviation=math.sqrt(np.average(pilot.noise, weights=pilot.weights)) / 4,
            adaptive=options.adaptive,
            far_matters=whole_range or options.confidence_constant < _FAR,
            antithetic=options.antithetic_levels,
            exponent=self._exponent,
            constant=options.confidence_constant,
        )

    @property
    def strata(self) -> Sequence[int]:
        return range(self.plan["start"], self._last + 1)

    def cost(self, inner: InnerSampler, stratum: int) -> Cost:
        plan = self.plan
        most = plan["base"] * 4**stratum
        deciding = 0.625 if plan["adaptive"] and stratum > 1 else 0.0
        apart = 0.25 * (not plan["antithetic"])
        seconds, inner_samples = cost_of(inner, plan, most)
        # Near the starting level the noise hides which scenarios are far from a threshold.
        typical = 2.0 ** -max(stratum - plan["start"] - 2, 0) if plan["adaptive"] else 1.0
        return Cost(seconds * typical * (1 + deciding), inner_samples * (1 + deciding + apart))

    @staticmethod
    def entries(drawer: InnerMeans, direct: Array, stratum: int) -> tuple[Array, list[Entry]]:
        plan, first = drawer.plan, stratum == drawer.plan["start"]
        fine = _sample_counts(drawer, direct, stratum)
        coarse = fine if first else _sample_counts(drawer, direct, stratum - 1)
        plain, entries = np.empty(len(direct)), []
        for counts in np.unique(np.column_stack([fine, coarse]), axis=0).tolist():
            rows = np.flatnonzero((fine == counts[0]) & (coarse == counts[1]))
            # Kernels want many lanes, so a few scenarios with many samples are cut finer.
            part = counts[0] if first else math.gcd(counts[1], counts[0] // 4)
            each = part // math.gcd(part, 2 ** max(9 - len(rows).bit_length(), 0))
            means = _batch_means(drawer, rows, max(counts) // each, each)
            if not first:
                samples = direct[rows, np.newaxis] + means[:, : counts[0] // each]
                parts = np.clip(counts[0] // counts[1], 1 + plan["far_matters"], 4)
                entries += _bias_entries(rows, samples, int(parts))
            for count, sign in zip(counts[: 1 if first else 2], (1.0, -1.0), strict=False):
                if sign < 0 and not plan["antithetic"]:
                    means = _batch_means(drawer, rows, count // each, each)
                losses = direct[rows, np.newaxis] + means.reshape(
                    len(rows), -1, count // each
                ).mean(axis=2)
                copies = losses.shape[1] if plan["antithetic"] else 1
                entries.append(
                    Entry("main", rows.repeat(copies), losses[:, :copies].ravel(), sign / copies)
                )
                if sign > 0:
                    plain[rows] = losses[:, 0]
        return plain, entries

    def reduce_bias(self, excess: float) -> bool:
        if self._options.levels or self._last >= _HIGHEST_LEVEL:
            return False
        self._last += 1
        return True

    def reconsider(self, tallies: Sequence[LevelStatistics]) -> bool:
        """Start one level higher if criterion 19 says that would cost less."""
        first, second = tallies[:2]
        if (
            self._options.starting_level is not None
            or first.scenarios > 2**14
            or self._last >= _HIGHEST_LEVEL
        ):
            return False
        now = np.sqrt(first.plain_variance * first.seconds) + np.sqrt(
            second.variance * second.seconds
        )
        if not 0 < _RELUCTANCE * np.sqrt(second.plain_variance * second.seconds) < now:
            return False
        self.plan.update(start=self.plan["start"] + 1, samples=4 * self.plan["samples"])
        self._last = max(self._last + bool(self._options.levels), self.plan["start"] + 1)
        return True

    def report(self, tallies: Sequence[LevelStatistics]) -> Payload:
        levels = [
            {
                "level": level,
                "mean": t.mean,
                "variance": t.variance,
                "cost": t.draws,
                "samples": t.scenarios,
            }
            for level, t in zip(self.strata, tallies, strict=True)
        ]
        return {
            "starting_level": self.plan["start"],
            "base_samples": self.plan["base"],
            "exponent": self._exponent,
            "subsampling": "alias" in self.plan,
            "levels": levels,
        }


SCHEMES[MultilevelScheme.name] = MultilevelScheme
