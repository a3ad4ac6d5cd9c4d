"""Test paths that follow exercise rules, with their work counted."""

import numpy as np

from engine.core.arrays import Array, Indices, Mask
from engine.core.kernels.random import Stream
from engine.core.rounds import batches
from engine.pricers.exercise.hedge import Hedge
from engine.pricers.exercise.stopping_problem import Rule, StoppingProblem

_NUMBERS = 2**15
"""In the states of one batch, to stay in the cache."""


class Walker:
    def __init__(
        self, problem: StoppingProblem, stream: Stream, hedge: Hedge | None = None
    ) -> None:
        self.problem, self.hedge, self._stream = problem, hedge, stream
        self.batch = min(max(_NUMBERS // problem.rows, 512), 8192)
        self.seconds = 0.0

    def step(self, date: int, states: Array) -> tuple[Array, Array]:
        """The states on `date`, and the hedge's discounted gains on the way."""
        after, lanes = self.problem.step(date, states, self._stream), states.shape[1]
        self.seconds += lanes * (self.problem.seconds + (self.hedge.seconds if self.hedge else 0))
        return after, self.hedge.gains(date, states, after) if self.hedge else np.zeros(lanes)

    def stopping(self, rule: Rule, date: int, states: Array, paid: Array) -> Mask:
        """Which lanes the rule stops. Out of the money none do, and at maturity all."""
        if date == self.problem.last:
            return np.ones(len(paid), dtype=np.bool_)
        stops = paid > 0
        if len(lanes := np.flatnonzero(stops)):
            stops[lanes] = rule.stops(date, states.take(lanes, axis=1), paid[lanes])
        self.seconds += len(lanes) * rule.seconds
        return stops

    def values(self, rule: Rule, paths: int) -> Array:
        """The discounted payoff, less the hedge's gains, of each of so many paths from today."""
        return self.branches(rule, np.array([-1]), self.problem.today, paths).ravel()

    def branches(self, rule: Rule, dates: Indices, states: Array, repeats: int) -> Array:
        """The same for paths that go on from `states`, which were held on `dates` (in order).

        Shape (states, repeats).
        """
        values = np.zeros(len(dates) * repeats)
        for part in batches(len(values), self.batch):
            roots = np.arange(part.start, part.stop) // repeats
            self._follow(rule, dates[roots], states.take(roots, axis=1), values[part])
        return values.reshape(len(dates), repeats)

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
            paid = problem.paid(states)
            stops = self.stopping(rule, date, states, paid)
            ended, going = np.flatnonzero(stops), np.flatnonzero(~stops)
            out[lanes[ended]] = problem.discounts[date] * paid[ended] - hedged[ended]
            states, lanes, hedged = states.take(going, axis=1), lanes[going], hedged[going]
