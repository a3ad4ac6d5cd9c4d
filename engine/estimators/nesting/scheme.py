"""What `nested` and `mlmc` have in common: a way to spend inner samples in given scenarios."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.random import Stream
from engine.core.rounds import Payload, Rounds
from engine.estimators.problem import InnerLosses, InnerSampler, NestedProblem
from engine.measures.goal import Goal
from engine.measures.loss_sketches import Decay
from engine.measures.sketch import Sample


class Entry(NamedTuple):
    """Losses to record in a sketch, each with its scenario's weight times `coefficient`."""

    sketch: str
    rows: Indices
    losses: Array
    coefficient: Array | float
    amounts: Array | None = None
    """What to add to the losses' bins, if not the losses themselves."""


def crossed(rows: Indices, halves: Sequence[Array], coefficient: Array | float) -> list[Entry]:
    """From the losses by two halves of the samples: in each's bin, its excess over the other."""
    first, second = halves
    return [
        Entry("crossed", rows, one, coefficient / 2, one - other)
        for one, other in ((first, second), (second, first))
    ]


class Cost(NamedTuple):
    """Of one scenario's inner samples."""

    seconds: float
    inner_samples: float
    """At the very most."""


class Pilot(NamedTuple):
    """Scenarios whose losses carry inner noise."""

    sample: Sample
    losses: Array
    weights: Array
    noise: Array
    """For each scenario, an unbiased estimate of the variance of one inner sample."""
    samples: int
    """Behind each loss."""
    outer_seconds: float
    proposal: Payload
    scenarios: int
    inner_samples: float
    """What it spent."""

    def noise_near(self, loss: float) -> float:
        """The variance of one inner sample in the scenarios whose loss is closest to this."""
        nearest = np.argsort(np.abs(self.losses - loss))[: max(len(self.losses) // 8, 64)]
        return float(np.average(self.noise[nearest], weights=self.weights[nearest]))

    @property
    def noise_share(self) -> float:
        """Of the losses' variance."""
        noise = float(np.average(self.noise, weights=self.weights)) / self.samples
        return min(noise / max(self.sample.deviation**2, 1e-300), 0.95)

    @property
    def signal(self) -> float:
        """The variance of the true loss."""
        return max(self.sample.deviation**2 * (1 - self.noise_share), 1e-300)

    def true_quantile(self, tail: float) -> float:
        """The pilot's quantile, drawn in by as much as the noise has spread it."""
        shrink = np.sqrt(1 - self.noise_share)
        return float(self.sample.mean + shrink * (self.sample.quantile(tail) - self.sample.mean))


class LevelStatistics(NamedTuple):
    """What one stratum has shown about the measure that is furthest from its target."""

    scenarios: int
    mean: float
    variance: float
    """Of one scenario's term."""
    plain_variance: float
    """Of one scenario's finest estimate by itself."""
    seconds: float
    draws: float
    """Both for one scenario."""


class InnerMeans:
    """Means of inner samples in one batch of scenarios, with a count of what they cost."""

    def __init__(self, inner: InnerSampler, losses: InnerLosses, plan: Payload, stream: Stream):
        self.plan, self.stream, self._losses = plan, stream, losses
        self.inner_samples = self.seconds = self.draws = 0.0
        self._prices = np.array([inner.inner_samples(plan["modes"]), inner.seconds(plan["modes"])])

    def mean(self, rows: Indices, samples: int) -> Array:
        plan = self.plan
        inner_samples, seconds = (len(rows) * self._prices @ unit_samples(plan, samples)).tolist()
        self.inner_samples += inner_samples
        self.seconds += seconds
        self.draws += float(len(rows) * samples)
        if "alias" in plan:
            return self._losses.subsampled(rows, samples, plan["modes"], plan["alias"], self.stream)
        counts = unit_samples(plan, samples).astype(np.intp)
        return self._losses.mean(
            rows, counts, plan["modes"], self.stream, even=plan.get("even", False)
        )


def unit_samples(plan: Payload, samples: int) -> Array:
    """How often each unit is evaluated, on average, in a mean of so many samples."""
    shares: Array = plan["shares"] * samples
    return shares if "alias" in plan else np.maximum(np.rint(shares), 1)


def cost_of(inner: InnerSampler, plan: Payload, samples: int) -> Cost:
    counts, controls = unit_samples(plan, samples), plan["modes"]
    overhead = 1.5e-8 * samples * ("alias" in plan)
    return Cost(
        float(inner.seconds(controls) @ counts) + overhead,
        float(inner.inner_samples(controls) @ counts),
    )


class Scheme(ABC):
    """Lives with the algorithm. Blocks get its `plan`, and call `entries` on its class."""

    name: ClassVar[str]
    plan: Payload
    """With each unit's `controls` and `shares`, and `samples`: enough for a usable plain mean."""
    additive: ClassVar[bool] = False
    """Whether it reduces bias by adding a stratum, so that the others stay of use."""
    decay: Decay
    independent = True
    fixed_scenarios: int | None = None

    @abstractmethod
    def prepare(self, problem: NestedProblem, setup: Payload, allowance: float) -> Rounds[float]:
        """Make a plan good enough for a pilot. Returns the inner samples that took."""

    @abstractmethod
    def calibrate(self, goal: Goal, inner: InnerSampler, pilot: Pilot, budget: float) -> None: ...

    @property
    def strata(self) -> Sequence[int]:
        """Independent sets of scenarios whose sketches add up to the estimate."""
        return [0]

    @abstractmethod
    def cost(self, inner: InnerSampler, stratum: int) -> Cost: ...

    @staticmethod
    @abstractmethod
    def entries(drawer: InnerMeans, direct: Array, stratum: int) -> tuple[Array, list[Entry]]:
        """Each scenario's plain loss, and what to record.

        `main` is the estimate. The last stratum also records `fewer`, what fewer samples add to
        the plain estimate, and `crossed`. The first may record direct estimates of the bias:
        `inner` and `dropped`.
        """

    @abstractmethod
    def reduce_bias(self, excess: float) -> bool:
        """Aim at a bias so many times smaller. False if nothing can be done."""

    def reconsider(self, tallies: Sequence[LevelStatistics]) -> bool:
        """A chance to change the plan after a round. True if it did."""
        return False

    @abstractmethod
    def report(self, tallies: Sequence[LevelStatistics]) -> Payload: ...


SCHEMES: dict[str, type[Scheme]] = {}
