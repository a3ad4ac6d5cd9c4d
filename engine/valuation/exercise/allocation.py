"""A figure as a sum of independently sampled summands, each given paths by variance and cost.

Paths go to each in proportion to the root of its variance over its cost: Dickmann and Schweizer's
equation (4), for any number of summands.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from engine.book.requests import Request
from engine.core.codec import record
from engine.core.rounds import BLOCK_SECONDS, Round, Rounds, batches, essential_seconds
from engine.measures.replicates import critical_value
from engine.measures.unseen import unseen_error
from engine.schema.limits import MAX_INNER_SAMPLES
from engine.valuation.exercise.branching import Calibration
from engine.valuation.exercise.path_sums import PathSums

Subject = TypeVar("Subject")

# The numbers here are heuristic choices.
PILOT_REPLICATIONS, _ENOUGH_BRANCHED = 32, 200  # R, until so many paths have branched.
DIFFERENCE_SCALE = 1 / 4  # The usual difference between two rules, over the index's deviation.
INNER_COST = 1 / 4  # The dual bound's cost for each date and inner path, in outer paths.
_PILOT_COST_SECONDS, _LEAST_PILOT, _MOST_PILOT = 0.05, 128, 8192  # A pilot's cost, and its paths.
_PILOT_SHARE, _FEWEST_PATHS = 1 / 4, 16  # Pilots keep to this share of a budget, but take so many.
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 4  # The factor by which a round raises the cost so far.
_LONGEST_ROUND = 30.0  # In cost seconds.
_PLANNED_SHARE = 0.9  # Of the samples left, since how many paths branch is partly chance.
_LEAST_LEFT = 0.02  # A smaller share of the budget is not worth a round.


@record
class SummandBlock(Generic[Subject]):
    """Test paths for one summand. Their branches may add at most `branch_budget` samples."""

    subject: Subject
    index: int  # It picks the random numbers.
    paths: int
    replications: int
    branch_budget: float


@dataclass
class Summand(Generic[Subject]):
    """A mean over paths, each of which may branch `replications` times."""

    subject: Subject  # What its blocks are to simulate.
    scale: float  # The usual size of an outcome that is not zero.
    confidence: float
    prior_cost_seconds: float  # Of one path, until there are some to go by.
    replications: int = 0
    biased: bool = False  # Whether its mean falls as `replications` rises.
    calibrated: bool = False
    by_replications: dict[int, PathSums] = field(default_factory=dict)  # These are never pooled.

    @property
    def current(self) -> PathSums:
        return self.by_replications.get(self.replications, PathSums())

    def add(self, sums: PathSums) -> None:
        self.by_replications[self.replications] = self.current + sums

    def variance(self, sums: PathSums) -> float:
        return sums.variance + unseen_error(self.scale, 1.0, self.confidence) ** 2 / sums.paths

    def standard_error(self, sums: PathSums) -> float:
        return math.sqrt(self.variance(sums) / sums.paths)

    @property
    def best(self) -> PathSums:
        """Return the sample with the least margin of two standard errors, plus any bias."""
        samples = self.by_replications.values()
        return min(samples, key=lambda s: 2 * self.standard_error(s) + self.biased * s.mean)

    @property
    def path_cost_seconds(self) -> float:
        sums = self.current
        return sums.cost_seconds / sums.paths if sums.paths else self.prior_cost_seconds

    @property
    def path_samples(self) -> float:
        sums = max(self.by_replications.values(), key=lambda s: s.paths, default=PathSums(paths=1))
        return 1 + self.replications * sums.branched / sums.paths

    def pilot_paths(self, seconds: float) -> int:
        """Return the number of paths to begin with, or 0 if there are some already."""
        affordable = int(min(seconds, _PILOT_COST_SECONDS) / self.prior_cost_seconds)
        return 0 if self.current.paths else min(max(affordable, _LEAST_PILOT), _MOST_PILOT)

    def block(self, paths: int, index: int, samples: float = math.inf) -> SummandBlock[Subject]:
        """Return a block whose paths and branches together keep within `samples`."""
        branch_budget = min(max(samples - paths, 0), MAX_INNER_SAMPLES)
        return SummandBlock(self.subject, index, paths, self.replications, branch_budget)

    def calibrate(self) -> None:
        """Move a difference of rules to R*, once its pilot has seen enough paths branch."""
        if not self.calibrated and self.current.branched >= _ENOUGH_BRANCHED:
            calibration = Calibration.of(self.current)
            self.replications, self.calibrated = calibration.best_replications, True
            self.prior_cost_seconds = calibration.cost_seconds(self.replications)


def total(summands: Sequence[Summand[Any]]) -> tuple[float, float]:
    """Return the sum of the summands' means, and its standard error."""
    errors = (each.standard_error(each.best) for each in summands)
    return sum(each.best.mean for each in summands), math.hypot(*errors)


class SumEstimator(ABC, Generic[Subject]):
    """Summands that share one request's accuracy and budget."""

    def __init__(self, request: Request, summands: list[Summand[Subject]]) -> None:
        self.request, self.summands = request, summands
        self._blocks = 0

    @abstractmethod
    def review(self) -> float | None:
        """Tune the summands, and return the share of the error to aim for, or None if done."""

    @property
    def critical_value(self) -> float:
        paths = min(each.best.paths for each in self.summands)
        return critical_value(self.request.accuracy.confidence, max(paths, 2))

    @property
    def spent(self) -> PathSums:
        return sum((s for each in self.summands for s in each.by_replications.values()), PathSums())

    def _optimal_paths(self, share: float) -> list[int]:
        """Return each summand's further paths by equation (4), towards `share` of the error."""
        roots = [math.sqrt(s.variance(s.current) * s.path_cost_seconds) for s in self.summands]
        so_far = sum(each.current.cost_seconds for each in self.summands)
        aim = share * total(self.summands)[1]
        needed = (sum(roots) / aim) ** 2 if aim else math.inf
        most = min(_MOST_GROWTH * so_far + BLOCK_SECONDS, so_far + _LONGEST_ROUND)
        cost = min(max(needed, _LEAST_GROWTH * so_far), most)
        return [
            max(math.ceil(cost * root / sum(roots) / s.path_cost_seconds) - s.current.paths, 0)
            for s, root in zip(self.summands, roots, strict=True)
        ]

    def plan(
        self, pilot_seconds: float
    ) -> Iterator[tuple[float, Summand[Subject], SummandBlock[Subject]]]:
        """Yield the next round's blocks, each with how far through its summand it lies."""
        started, budget = self.spent.paths > 0, self.request.budget.inner_samples or math.inf
        share, left = self.review() if started else 1.0, budget - self.spent.samples
        if self.request.spends_budget:
            share = 0.0
        if share is None or left < _LEAST_LEFT * budget:
            return
        piloted = all(each.current.paths for each in self.summands)
        wanted = (
            self._optimal_paths(share)
            if piloted
            else [s.pilot_paths(pilot_seconds) for s in self.summands]
        )
        samples = sum(n * each.path_samples for n, each in zip(wanted, self.summands, strict=True))
        usable = left if piloted else _PILOT_SHARE * left
        cut = min(_PLANNED_SHARE * usable / samples, 1.0)
        for summand, paths in zip(self.summands, wanted, strict=True):
            paths = max(int(paths * cut), 0 if started else _FEWEST_PATHS)
            for part in batches(paths, max(int(BLOCK_SECONDS / summand.path_cost_seconds), 2)):
                count = part.stop - part.start
                allowed = usable * count * summand.path_samples / (samples * cut)
                self._blocks += 1
                yield part.start / paths, summand, summand.block(count, self._blocks, allowed)


def sample(
    estimators: Sequence[SumEstimator[Subject]],
    task: Callable[[Any, None, SummandBlock[Subject]], PathSums],
) -> Rounds[None]:
    """Run each to its accuracy or to the end of the budget. Only the first round is essential."""
    active, first = list(estimators), True
    cap = min((each.request.budget.seconds for each in active), default=0.0)
    seconds = essential_seconds(cap) / max(sum(len(each.summands) for each in active), 1)
    while any(plans := [list(each.plan(seconds)) for each in active]):
        active = [each for each, plan in zip(active, plans, strict=True) if plan]
        # Interleaved, so that a round which the clock cuts short still serves every summand.
        planned = sorted((item for plan in plans for item in plan), key=lambda item: item[0])
        blocks = [block for _, _, block in planned]
        cost = sum(block.paths * summand.path_cost_seconds for _, summand, block in planned)
        progress = 1 - len(active) / len(estimators)
        summaries = yield Round(task, blocks, None, cost, essential=first, progress=progress)
        for (_, summand, _), sums in zip(planned, summaries, strict=True):
            if sums is not None:
                summand.add(sums)
        if None in summaries:
            return
        first = False
