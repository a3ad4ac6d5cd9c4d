"""Nested conditional Monte Carlo: the difference in value between two stopping rules.

Dickmann and Schweizer, equation (2). A path runs until the first of the rules stops it (A1). If
the other holds on, R branches run from there until that stops too (A2). Paths on which the rules
agree cost no more and add nothing, so a large R is cheap. Proposition 3.1 gives the best R.
"""

from dataclasses import replace
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.rounds import batches
from engine.pricers.exercise.stopping_problem import Rule
from engine.schema.rules import MAX_REPLICATIONS
from engine.valuation.exercise.path_sums import PathSums
from engine.valuation.exercise.walker import Walker

_LEAST_BETWEEN = 10  # Heuristic: v1 is taken to be at least the variance over this.


def _trunks(walker: Walker, rules: tuple[Rule, Rule], paths: int) -> list[tuple[Indices, Array]]:
    """Return, for each rule, the dates and states in which it alone held on: step A1."""
    problem = walker.problem
    held: list[list[list[Array]]] = [[[] for _ in range(problem.last)] for _ in rules]
    for part in batches(paths, walker.batch):
        states = problem.start(part.stop - part.start)
        for date in range(problem.last):
            states, _ = walker.step(date, states)
            payoff = problem.payoff(states)
            first, second = (walker.stopping(rule, date, states, payoff) for rule in rules)
            held[0][date].append(states.compress(second & ~first, axis=1))
            held[1][date].append(states.compress(first & ~second, axis=1))
            states = states.compress(~(first | second), axis=1)
    by_date = [[np.hstack(parts) for parts in side] for side in held]
    dates = np.arange(problem.last)
    return [(dates.repeat([s.shape[1] for s in side]), np.hstack(side)) for side in by_date]


def difference(
    walker: Walker, rules: tuple[Rule, Rule], paths: int, replications: int, budget: float = inf
) -> PathSums:
    """Return sums, over `paths` paths, of the first rule's discounted payoff less the second's.

    Fewer `replications` are used in step A2 if they would add more than `budget` samples.
    """
    problem, trunks = walker.problem, _trunks(walker, rules, paths)
    trunk_seconds = walker.cost_seconds
    branched = sum(len(dates) for dates, _ in trunks)
    if branched * (replications - 1) > budget:
        replications = 1 + int(budget / branched)
    means, within = [np.zeros(paths - branched)], 0.0
    for sign, rule, (dates, states) in zip((1, -1), rules, trunks, strict=True):
        later = walker.branches(rule, dates, states, replications)
        earlier = problem.payoff(states) * np.array(problem.discounts)[dates]
        means.append(sign * (later.mean(axis=1) - earlier))
        within += float(later.var(axis=1, ddof=1).sum()) if replications > 1 else 0.0
    return replace(
        PathSums.of(np.concatenate(means), walker.cost_seconds),
        samples=paths + branched * (replications - 1),
        branched=branched,
        branches=branched * replications,
        branch_seconds=walker.cost_seconds - trunk_seconds,
        within=within,
    )


class Calibration(NamedTuple):
    """The paper's v1, v2, rho1 and rho2, each for one path."""

    between: float
    within: float
    trunk_seconds: float
    branch_seconds: float

    @classmethod
    def of(cls, sums: PathSums) -> "Calibration":
        """Return estimates from a sample. With one branch a path, all the variance is in v1."""
        replications, within = sums.replications, sums.within / sums.paths
        # It is a difference of two estimates, which noise could take to zero or below.
        between = max(sums.variance - within / replications, sums.variance / _LEAST_BETWEEN)
        trunk, branch = sums.cost_seconds - sums.branch_seconds, sums.branch_seconds / replications
        return cls(between, within, trunk / sums.paths, branch / sums.paths)

    def variance(self, replications: int) -> float:
        """Return v1 + v2 / R, the variance of one path (Proposition 2.1)."""
        return self.between + self.within / replications

    def cost_seconds(self, replications: int) -> float:
        return self.trunk_seconds + self.branch_seconds * replications

    @property
    def best_replications(self) -> int:
        """Return R* of Proposition 3.1, rounded and kept within the limit."""
        if not self.between * self.branch_seconds:
            return 1
        best = sqrt(self.trunk_seconds / self.branch_seconds * self.within / self.between)
        return min(max(round(best), 1), MAX_REPLICATIONS)

    def gain(self, replications: int) -> float:
        """Return V(1) / V(R): plain sampling's variance over this one's, at equal cost."""
        effort = self.variance(replications) * self.cost_seconds(replications)
        return self.variance(1) * self.cost_seconds(1) / effort if effort else 1.0
