"""A figure as a sum of independently sampled terms, each given paths by its variance and cost.

Paths go to each term in proportion to the root of its variance over its cost: Dickmann and
Schweizer's equation (4), for any number of terms.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from engine.book.requests import Request
from engine.core.rounds import BLOCK_SECONDS, Payload, Round, Rounds, batches
from engine.measures.replicates import critical_value
from engine.schema.limits import MAX_INNER_SAMPLES
from engine.valuation.exercise.branching import Calibration
from engine.valuation.exercise.path_sums import PathSums

PILOT_REPLICATIONS = 32
_PILOT_SECONDS, _LEAST_PILOT, _MOST_PILOT = 0.05, 128, 8192
_ENOUGH_BRANCHED = 200
_UNSEEN = 2.5
"""Squared outcomes of the usual size that are added to every sample: paths that all agree do not
prove that there is no error."""
_GROWTH, _LONGEST_ROUND = 4, 30.0


@dataclass
class Term:
    """A mean over paths, each of which may branch `repeats` times."""

    description: Payload
    scale: float
    """The usual size of an outcome that is not zero."""
    guess: float
    """Counted work for one path, until there are some to go by."""
    repeats: int = 0
    biased: bool = False
    """Whether its mean falls as `repeats` rises."""
    tallies: dict[int, PathSums] = field(default_factory=dict)
    """By `repeats`. Paths sampled differently are never pooled."""
    calibrated: bool = False

    @property
    def current(self) -> PathSums:
        return self.tallies.get(self.repeats, PathSums())

    def variance(self, tally: PathSums) -> float:
        return tally.variance + _UNSEEN * self.scale**2 / tally.paths

    def _error(self, tally: PathSums) -> float:
        return math.sqrt(self.variance(tally) / tally.paths)

    @property
    def best(self) -> PathSums:
        return min(self.tallies.values(), key=lambda t: 2 * self._error(t) + self.biased * t.mean)

    @property
    def error(self) -> float:
        return self._error(self.best)

    @property
    def path_seconds(self) -> float:
        return self.current.seconds / self.current.paths if self.current.paths else self.guess

    @property
    def path_samples(self) -> float:
        tally = max(self.tallies.values(), key=lambda t: t.paths, default=PathSums(paths=1))
        return 1 + self.repeats * tally.branched / tally.paths

    def block(self, paths: int, index: int, samples: float = math.inf) -> Payload:
        """`index` picks its random numbers. Its paths and branches keep within `samples`."""
        spare = min(max(samples - paths, 0), MAX_INNER_SAMPLES)
        sizes = {"paths": paths, "repeats": self.repeats, "spare": spare}
        return {**self.description, **sizes, "index": index}

    def calibrate(self) -> None:
        """For a difference of rules: once the pilot has seen enough, move to the best branching."""
        if not self.calibrated and self.current.branched >= _ENOUGH_BRANCHED:
            calibration = Calibration.of(self.current)
            self.repeats, self.calibrated = calibration.best_replications, True
            self.guess = calibration.seconds(self.repeats)


class Sum(ABC):
    def __init__(self, request: Request, terms: list[Term]) -> None:
        self.request, self.terms = request, terms
        self._blocks = 0

    @abstractmethod
    def review(self) -> float | None:
        """Tune the terms. Returns the share of the present error to aim for, or None if done."""

    @property
    def critical(self) -> float:
        paths = min(term.best.paths for term in self.terms)
        return critical_value(self.request.accuracy.confidence, max(paths, 2))

    @property
    def spent(self) -> PathSums:
        return sum((tally for term in self.terms for tally in term.tallies.values()), PathSums())

    def _allocation(self, share: float) -> list[int]:
        """The further paths for each term."""
        if not all(term.current.paths for term in self.terms):
            return [
                0
                if term.current.paths
                else min(max(int(_PILOT_SECONDS / term.guess), _LEAST_PILOT), _MOST_PILOT)
                for term in self.terms
            ]
        roots = [math.sqrt(term.variance(term.current) * term.path_seconds) for term in self.terms]
        so_far = sum(term.current.seconds for term in self.terms)
        aim = share * math.hypot(*(term.error for term in self.terms))
        needed = (sum(roots) / aim) ** 2 if aim else math.inf
        most = min(_GROWTH * so_far + BLOCK_SECONDS, so_far + _LONGEST_ROUND)
        seconds = min(max(needed, 1.25 * so_far), most)
        return [
            max(math.ceil(seconds * root / sum(roots) / term.path_seconds) - term.current.paths, 0)
            for term, root in zip(self.terms, roots, strict=True)
        ]

    def plan(self) -> Iterator[tuple[float, Term, Payload]]:
        """The next round's blocks, each with how far through its term it lies."""
        started, budget = self.spent.paths > 0, self.request.budget.inner_samples or math.inf
        share, left = self.review() if started else 1.0, budget - self.spent.samples
        if self.request.spends_budget:
            share = 0.0
        if share is None or left < 0.02 * budget:
            return
        wanted = self._allocation(share)
        samples = sum(n * term.path_samples for n, term in zip(wanted, self.terms, strict=True))
        # Pilots leave most of a small budget for later; how many paths branch is partly chance.
        usable = left if all(term.current.paths for term in self.terms) else left / 4
        cut = min(0.9 * usable / samples, 1.0)
        for term, paths in zip(self.terms, wanted, strict=True):
            paths = max(int(paths * cut), 0 if started else 16)
            for part in batches(paths, max(int(BLOCK_SECONDS / term.path_seconds), 2)):
                count, self._blocks = part.stop - part.start, self._blocks + 1
                allowed = usable * count * term.path_samples / (samples * cut)
                yield part.start / paths, term, term.block(count, self._blocks, allowed)


def sample(sums: Sequence[Sum], task: Callable[[Any, Any, Any], Any]) -> Rounds[None]:
    """Run every sum to its accuracy or to the end of the budget. Only the pilots are essential."""
    active, first = list(sums), True
    while active:
        plans = [list(each.plan()) for each in active]
        active = [each for each, plan in zip(active, plans, strict=True) if plan]
        if not active:
            return
        # Interleaved, so that a round which the clock cuts short still serves every term.
        planned = sorted((item for plan in plans for item in plan), key=lambda item: item[0])
        summaries = yield Round(
            task,
            [block for _, _, block in planned],
            None,
            cost_seconds=sum(block["paths"] * term.path_seconds for _, term, block in planned),
            essential=first,
            progress=1 - len(active) / len(sums),
        )
        for (_, term, _), summary in zip(planned, summaries, strict=True):
            if summary is not None:
                term.tallies[term.repeats] = term.current + PathSums(**summary)
        if None in summaries:
            return
        first = False
