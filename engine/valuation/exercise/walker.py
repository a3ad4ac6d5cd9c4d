"""Test paths that follow exercise rules, with their work counted."""

import numpy as np

from engine.core.arrays import Array, Indices, Mask
from engine.core.kernels.random import Stream
from engine.core.rounds import batches
from engine.pricers.exercise.hedge import Hedge
from engine.pricers.exercise.stopping_problem import Rule, StoppingProblem
from engine.valuation.exercise.path_sums import PathSums

# Heuristic: a batch holds about so many numbers, to stay in the cache, within limits on its lanes.
_NUMBERS, _LEAST_LANES, _MOST_LANES = 2**15, 512, 8192


class Walker:
    """A simulator of test paths from one random stream, which adds up their `cost_seconds`."""

    def __init__(self, problem: StoppingProblem, stream: Stream, hedge: Hedge | None = None):
        self.problem, self.hedge, self._stream = problem, hedge, stream
        self.batch = min(max(_NUMBERS // problem.rows, _LEAST_LANES), _MOST_LANES)
        self.cost_seconds = 0.0

    def step(self, date: int, states: Array) -> tuple[Array, Array]:
        """Return the states on `date`, and the hedge's discounted gains on the way."""
        after, lanes = self.problem.step(date, states, self._stream), states.shape[1]
        hedging = self.hedge.cost_seconds if self.hedge else 0
        self.cost_seconds += lanes * (self.problem.cost_seconds + hedging)
        return after, self.hedge.gains(date, states, after) if self.hedge else np.zeros(lanes)

    def stopping(self, rule: Rule, date: int, states: Array, payoff: Array) -> Mask:
        """Return which lanes the rule stops: none out of the money, but all at maturity."""
        if date == self.problem.last:
            return np.ones(len(payoff), dtype=np.bool_)
        stops = payoff > 0
        if len(lanes := np.flatnonzero(stops)):
            stops[lanes] = rule.stops(date, states.take(lanes, axis=1), payoff[lanes])
        self.cost_seconds += len(lanes) * rule.cost_seconds
        return stops

    def lower_bound(self, rule: Rule, paths: int) -> PathSums:
        """Return sums of the rule's discounted payoff, less any hedge's gains, from today."""
        values = self.branches(rule, np.array([-1]), self.problem.today, paths)
        return PathSums.of(values.ravel(), self.cost_seconds)

    def branches(self, rule: Rule, dates: Indices, states: Array, replications: int) -> Array:
        """Return discounted payoffs less any hedge's gains, with shape (states, replications).

        The paths go on from `states`, in which the rule held on. Their `dates` must be in order.
        """
        values = np.zeros(len(dates) * replications)
        for part in batches(len(values), self.batch):
            roots = np.arange(part.start, part.stop) // replications
            self._follow(rule, dates[roots], states.take(roots, axis=1), values[part])
        return values.reshape(len(dates), replications)

    def _follow(self, rule: Rule, dates: Indices, roots: Array, out: Array) -> None:
        problem, joined = self.problem, 0
        states, lanes, hedged = roots[:, :0], np.arange(0), np.zeros(0)
        for date in range(dates[0] + 1, problem.last + 1):
            if (due := int(np.searchsorted(dates, date))) > joined:
                states = np.hstack([states, roots[:, joined:due]])
                lanes = np.concatenate([lanes, np.arange(joined, due)])
                hedged, joined = np.concatenate([hedged, np.zeros(due - joined)]), due
            if not len(lanes):
                continue
            states, gains = self.step(date, states)
            hedged += gains
            payoff = problem.payoff(states)
            stops = self.stopping(rule, date, states, payoff)
            ended, going = np.flatnonzero(stops), np.flatnonzero(~stops)
            out[lanes[ended]] = problem.discounts[date] * payoff[ended] - hedged[ended]
            states, lanes, hedged = states.take(going, axis=1), lanes[going], hedged[going]
