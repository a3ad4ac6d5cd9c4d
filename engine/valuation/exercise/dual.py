"""The duality gap: how far above a rule's value the true price can lie.

For any martingale M from 0, the price is at most E[max (X - M)] over the exercise dates. Andersen
and Broadie take the martingale part of the rule's own value, with each value of holding on found
from inner paths. Their noise only raises the bound. Dates out of the money are passed over, since
nobody would exercise on them (Broadie and Cao). With no inner paths to spend, the hedge's gains
serve as M: a looser bound, at the cost of a plain path.
"""

import math
from dataclasses import replace

import numpy as np

from engine.core.arrays import Array, Mask
from engine.core.rounds import batches
from engine.pricers.exercise.stopping_problem import Rule
from engine.valuation.exercise.path_sums import PathSums
from engine.valuation.exercise.walker import Walker


def duality_gap(
    walker: Walker, rule: Rule, paths: int, inner: int, spare: float = math.inf
) -> PathSums:
    """With `inner` paths from each date in the money, and at most `spare` of them in all."""
    tally = PathSums()
    for part in batches(paths, max(16 * walker.batch // len(walker.problem.times), 64)):
        count = part.stop - part.start
        tally += _batch(walker, rule, count, inner, spare * count / paths)
    return tally


def _batch(walker: Walker, rule: Rule, paths: int, inner: int, spare: float) -> PathSums:
    problem, before = walker.problem, walker.seconds
    shape = (len(problem.times), paths)
    paid, gains, stops = np.empty(shape), np.empty(shape), np.empty(shape, dtype=np.bool_)
    states, roots = problem.start(paths), []
    for date, discount in enumerate(problem.discounts):
        states, gains[date] = walker.step(date, states)
        payoff = problem.paid(states)
        paid[date], stops[date] = discount * payoff, walker.stopping(rule, date, states, payoff)
        roots.append(states.compress(paid[date] > 0, axis=1))
    dates, lanes = np.nonzero(paid[:-1])
    trunk_seconds = walker.seconds
    half = int(min(inner, spare / max(len(dates), 1))) // 2
    if not half:
        net = paid - gains.cumsum(axis=0)
        earned = net[stops.argmax(axis=0), np.arange(paths)]
        best = np.maximum(np.where(paid > 0, net, -np.inf).max(axis=0), net[-1])
        return replace(PathSums.of(best - earned, walker.seconds - before), branched=len(dates))
    values = walker.branches(rule, dates, np.hstack(roots[:-1]), 2 * half)
    halves = np.zeros((2, *shape))
    halves[:, dates, lanes] = values.reshape(len(dates), 2, half).mean(axis=2).T
    gaps = _gaps(paid, stops, halves.mean(axis=0))
    rougher = sum(float(_gaps(paid, stops, held).sum()) for held in halves) / 2
    return replace(
        PathSums.of(gaps, walker.seconds - before),
        samples=paths + values.size,
        branched=len(dates),
        branches=values.size,
        branch_seconds=walker.seconds - trunk_seconds,
        excess=rougher - float(gaps.sum()),
    )


def _gaps(paid: Array, stops: Mask, held: Array) -> Array:
    """Each path's greatest X - M, less the rule's value. The arrays have shape (dates, paths)."""
    advantage = paid - held
    advantage[-1] = 0.0
    taken = np.where(stops, advantage, 0.0)
    excess = advantage - taken.cumsum(axis=0)
    gaps: Array = np.where((paid > 0) | stops, excess, -np.inf).max(axis=0)
    return gaps
