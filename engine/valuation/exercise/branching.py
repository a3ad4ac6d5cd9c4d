"""Nested conditional Monte Carlo: the difference in value between two stopping rules.

Dickmann and Schweizer, equation (2). A path runs until the first of the rules stops it (A1). If
the other holds on, R branches run from there until that stops too (A2). Paths on which the rules
agree cost no more and add nothing, so a large R is cheap. Proposition 3.1 gives the best R.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.rounds import batches
from engine.pricers.exercise.stopping_problem import Rule
from engine.schema.rules import MAX_REPLICATIONS
from engine.valuation.exercise.path_sums import PathSums
from engine.valuation.exercise.walker import Walker


def difference(
    walker: Walker, rules: tuple[Rule, Rule], paths: int, replications: int, spare: float = math.inf
) -> PathSums:
    """Of the first rule's payoff less the second's. Branches add at most `spare` samples."""
    problem = walker.problem
    # For each rule and date, the states in which it alone held on.
    holding: list[list[list[Array]]] = [[[] for _ in problem.times] for _ in rules]
    for part in batches(paths, walker.batch):
        states = problem.start(part.stop - part.start)
        for date in range(problem.last):
            states, _ = walker.step(date, states)
            paid = problem.paid(states)
            first, second = (walker.stopping(rule, date, states, paid) for rule in rules)
            holding[0][date].append(states.compress(second & ~first, axis=1))
            holding[1][date].append(states.compress(first & ~second, axis=1))
            states = states.compress(~(first | second), axis=1)
    trunk_seconds = walker.seconds
    branched = sum(states.shape[1] for side in holding for parts in side for states in parts)
    if branched * (replications - 1) > spare:
        replications = 1 + int(spare / branched)
    means, within = [np.zeros(paths - branched)], 0.0
    for sign, rule, side in zip((1, -1), rules, holding, strict=True):
        dates = np.repeat(np.arange(len(side)), [sum(s.shape[1] for s in parts) for parts in side])
        if len(dates):
            states = np.hstack([states for parts in side for states in parts])
            later = walker.branches(rule, dates, states, replications)
            earlier = problem.paid(states) * np.array(problem.discounts)[dates]
            means.append(sign * (later.mean(axis=1) - earlier))
            within += float(later.var(axis=1, ddof=1).sum()) if replications > 1 else 0.0
    return replace(
        PathSums.of(np.concatenate(means), walker.seconds),
        samples=paths + branched * (replications - 1),
        branched=branched,
        branches=branched * replications,
        branch_seconds=walker.seconds - trunk_seconds,
        within=within,
    )


class Calibration(NamedTuple):
    """The paper's v1, v2, rho1 and rho2, each for one path."""

    between: float
    within: float
    trunk_seconds: float
    branch_seconds: float

    @classmethod
    def of(cls, tally: PathSums) -> "Calibration":
        """Without two branches a path, all the variance is taken to lie between paths."""
        replications, within = tally.replications, tally.within / tally.paths
        # It is a difference of two estimates, which noise could take to zero or below.
        between = max(tally.variance - within / replications, tally.variance / 10)
        trunk, branch = tally.seconds - tally.branch_seconds, tally.branch_seconds / replications
        return cls(between, within, trunk / tally.paths, branch / tally.paths)

    def variance(self, replications: int) -> float:
        """Proposition 2.1."""
        return self.between + self.within / replications

    def seconds(self, replications: int) -> float:
        return self.trunk_seconds + self.branch_seconds * replications

    @property
    def best_replications(self) -> int:
        """Proposition 3.1."""
        if not self.between * self.branch_seconds:
            return 1
        best = math.sqrt(self.trunk_seconds / self.branch_seconds * self.within / self.between)
        return min(max(round(best), 1), MAX_REPLICATIONS)

    def gain(self, replications: int) -> float:
        """Plain sampling's variance over this one's, at equal work: V(1) / V(R)."""
        effort = self.variance(replications) * self.seconds(replications)
        return self.variance(1) * self.seconds(1) / effort if effort else 1.0
