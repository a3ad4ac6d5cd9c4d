"""Discount curves. The log of the discount factor is linear between times, from 0 today, and the
last forward rate goes on.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.market.clock import Clock
from engine.market.terms import CurveTerms
from engine.schema.errors import refuse

_NEWTON_STEPS = 50
_MOST_FORWARD = 2.0
"""A forward rate of this size comes only from a slip in one of the rates around it."""


class Curve:
    """A curve with these continuously compounded `forwards` up to each of `times`."""

    def __init__(self, times: Sequence[float], forwards: Sequence[float]) -> None:
        pairs = zip(times, forwards, forwards[1:], strict=False)
        bends = [(time, after) for time, before, after in pairs if abs(after - before) > 1e-12]
        self.knots = tuple(time for time, _ in bends)
        """The times at which the forward rate changes."""
        self._starts, self._forwards = (0.0, *self.knots), (forwards[0], *(f for _, f in bends))
        spans = np.diff(self._starts) * self._forwards[:-1]
        self._logs: list[float] = (-np.cumsum([0.0, *spans])).tolist()
        self._cells = np.array([self._starts, self._forwards, self._logs])

    @classmethod
    def flat(cls, rate: float) -> "Curve":
        return cls([1.0], [rate])

    def shifted(self, times: Sequence[float], logs: Array) -> "Curve":
        """Return the curve with these `logs` added to its log discount factors at those times."""
        bends = sorted({*self.knots, *times})
        ends = np.array([0.0, *bends, bends[-1] + 1])
        total = self.logs(ends) + interpolation_weights(times, ends) @ logs
        return Curve(ends[1:].tolist(), (-np.diff(total) / np.diff(ends)).tolist())

    def _log(self, time: float) -> float:
        cell = bisect_left(self.knots, time)
        return self._logs[cell] - self._forwards[cell] * (time - self._starts[cell])

    def logs(self, times: Array) -> Array:
        """Return the logs of today's discount factors to these times."""
        cells = np.searchsorted(self.knots, times)
        starts, forwards, logs = self._cells[:, cells]
        return np.asarray(logs - forwards * (times - starts))

    def log_factor(self, start: float, end: float) -> float:
        if not self.knots:
            return -self._forwards[0] * (end - start)
        return self._log(end) - self._log(start)

    def factor(self, start: float, end: float) -> float:
        """Return the value at `start` of 1 paid at `end`; if that is earlier, with its interest."""
        return math.exp(self.log_factor(start, end))


def interpolation_weights(times: Sequence[float], at: Sequence[float] | Array) -> Array:
    """Return the matrix, (at, times), from log discount factors at `times` to those `at` others."""
    ends, wanted = np.array([0.0, *times]), np.asarray(at, dtype=np.float64)
    cells = np.clip(np.searchsorted(ends, wanted), 1, len(times))
    share = (wanted - ends[cells - 1]) / (ends[cells] - ends[cells - 1])
    weights, rows = np.zeros((len(wanted), len(ends))), np.arange(len(wanted))
    weights[rows, cells - 1], weights[rows, cells] = 1 - share, share
    return weights[:, 1:]


def bootstrapped(times: list[float], yields: Array, frequency: int) -> Array:
    """Return the log discount factors at which a bond to each time, with that coupon, is worth par.

    Both have shape (times, curves), and a factor is NaN where none fits. Coupons roll back from the
    maturity, and a short first period accrues its length.
    """
    logs, fitted = np.zeros(yields.shape), np.zeros(yields.shape, dtype=np.bool_)
    for place, (time, coupons) in enumerate(zip(times, yields, strict=True)):
        dates = time - np.arange(math.ceil(time * frequency - 1e-9))[::-1] / frequency
        amounts = np.outer(np.diff(dates, prepend=0.0), coupons) + (dates == time)[:, np.newaxis]
        weights = interpolation_weights(times[: place + 1], dates)
        logs[place] = -coupons * time
        for _ in range(_NEWTON_STEPS):
            values = amounts * np.exp(np.clip(weights @ logs[: place + 1], -300, 300))
            if np.abs(excess := values.sum(axis=0) - 1).max() < 1e-14:
                break
            logs[place] -= np.clip(excess / np.maximum(weights[:, -1] @ values, 1e-300), -1, 1)
        fitted[place] = np.abs(excess) <= 1e-10
    return np.where(fitted, logs, np.nan)


def curve_of(terms: float | CurveTerms, clock: Clock, where: str) -> Curve:
    """Return the curve that the field at `where` states, or refuse it."""
    if not isinstance(terms, CurveTerms):
        return Curve.flat(terms)
    times = clock.times(terms.times, f"{where}/times")
    where += "/zero_rates" if terms.par_yields is None else "/par_yields"
    if terms.par_yields is None:
        logs = -np.array(terms.zero_rates) * times
    else:
        logs = bootstrapped(times, np.c_[terms.par_yields], terms.frequency)[:, 0]
    for place in np.flatnonzero(np.isnan(logs))[:1]:
        raise refuse(f"{where}/{place}", "no discount factor fits it, given the yields before it")
    forwards = -np.diff(logs, prepend=0.0) / np.diff(times, prepend=0.0)
    for place in np.flatnonzero(np.abs(forwards) > _MOST_FORWARD)[:1]:
        detail = f"implies a forward rate of {forwards[place]:.0%}, over the limit of 200%"
        raise refuse(f"{where}/{place}", detail)
    return Curve(times, forwards.tolist())
