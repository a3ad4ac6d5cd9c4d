"""The duality gap: how far above a rule's value the true price can lie.

For any martingale M from 0, the price is at most E[max (X - M)] over the exercise dates. Andersen
and Broadie take the martingale part of the rule's own value, with each value of holding on found
from inner paths. Their noise only raises the bound. Dates out of the money are passed over, since
nobody would exercise on them (Broadie and Cao). With no inner paths to spend, the hedge's gains
serve as M: a looser bound, at the cost of a plain path.
"""

from dataclasses import replace

import numpy as np

from engine.core.arrays import Array, Mask
from engine.core.rounds import batches
from engine.pricers.exercise.stopping_problem import Rule
from engine.valuation.exercise.path_sums import PathSums
from engine.valuation.exercise.walker import Walker

_WALKER_BATCHES, _LEAST_PATHS = 16, 64  # Heuristic: they limit the outer states held at once.


def duality_gap(walker: Walker, rule: Rule, paths: int, inner: int, budget: float) -> PathSums:
    """Return sums of the gap, with `inner` paths a date in the money and `budget` at most."""
    size = max(_WALKER_BATCHES * walker.batch // len(walker.problem.times), _LEAST_PATHS)
    counts = (part.stop - part.start for part in batches(paths, size))
    return sum((_batch(walker, rule, n, inner, budget * n / paths) for n in counts), PathSums())


def _batch(walker: Walker, rule: Rule, paths: int, inner: int, budget: float) -> PathSums:
    problem, before = walker.problem, walker.cost_seconds
    shape = (len(problem.times), paths)
    paid, gains, stops = np.empty(shape), np.empty(shape), np.empty(shape, dtype=np.bool_)
    states, roots = problem.start(paths), []
    for date, discount in enumerate(problem.discounts):
        states, gains[date] = walker.step(date, states)
        payoff = problem.payoff(states)
        paid[date], stops[date] = discount * payoff, walker.stopping(rule, date, states, payoff)
        roots.append(states.compress(paid[date] > 0, axis=1))
    dates, lanes = np.nonzero(paid[:-1])
    trunk_seconds = walker.cost_seconds
    half = int(min(inner, budget / max(len(dates), 1))) // 2
    if not half:
        gaps = _hedge_dual(paid - gains.cumsum(axis=0), paid > 0, stops)
        return replace(PathSums.of(gaps, walker.cost_seconds - before), branched=len(dates))
    values = walker.branches(rule, dates, np.hstack(roots[:-1]), 2 * half)
    halves = np.zeros((2, *shape))
    halves[:, dates, lanes] = values.reshape(len(dates), 2, half).mean(axis=2).T
    gaps = _andersen_broadie(paid, stops, halves.mean(axis=0))
    with_half = sum(float(_andersen_broadie(paid, stops, each).sum()) for each in halves) / 2
    return replace(
        PathSums.of(gaps, walker.cost_seconds - before),
        samples=paths + values.size,
        branched=len(dates),
        branches=values.size,
        branch_seconds=walker.cost_seconds - trunk_seconds,
        inner_bias=with_half - float(gaps.sum()),
    )


def _hedge_dual(net: Array, in_the_money: Mask, stops: Mask) -> Array:
    """Return each path's greatest `net` = X - M, less that on the date when the rule stops."""
    best = np.maximum(np.where(in_the_money, net, -np.inf).max(axis=0), net[-1])
    gaps: Array = best - net[stops.argmax(axis=0), np.arange(len(best))]
    return gaps


def _andersen_broadie(paid: Array, stops: Mask, continuation: Array) -> Array:
    """Return each path's greatest X - M, less the rule's value, from arrays (dates, paths)."""
    advantage = paid - continuation
    advantage[-1] = 0.0
    taken = np.where(stops, advantage, 0.0)
    excess = advantage - taken.cumsum(axis=0)
    gaps: Array = np.where((paid > 0) | stops, excess, -np.inf).max(axis=0)
    return gaps
