"""Tests of a record of VaR exceptions: Kupiec's, Christoffersen's, and the Basel traffic light."""

from typing import Literal

import numpy as np
from scipy.special import bdtr, chdtrc, xlogy

from engine.core.arrays import Array, Mask

ZONE_DAYS = 250
_AMBER, _RED = 0.95, 0.9999
"""A zone begins where so few exceptions have this probability: at 99%, 5 and 10 of 250."""


def _p_value(observed: Array, expected: Array) -> float:
    """Return that of the likelihood ratio of these counts, which has one degree of freedom."""
    ratio = 2 * xlogy(observed, observed / np.maximum(expected, 1e-300)).sum()
    return float(chdtrc(1, max(ratio, 0.0)))


def kupiec_p_value(exceptions: Mask, level: float) -> float:
    """Return the p-value of the hypothesis that exceptions have a probability of 1 - `level`."""
    counts = np.bincount(exceptions, minlength=2).astype(np.float64)
    return _p_value(counts, len(exceptions) * np.array([level, 1 - level]))


def independence_p_value(exceptions: Mask) -> float | None:
    """Return the p-value of the hypothesis that yesterday's exception says nothing of today's.

    It is None if there is nothing to compare, because no day follows an exception or all do.
    """
    moves = np.bincount(2 * exceptions[:-1] + exceptions[1:], minlength=4).reshape(2, 2)
    if not moves.sum(axis=1).all():
        return None
    return _p_value(
        moves.astype(np.float64), np.outer(moves.sum(axis=1), moves.sum(axis=0)) / moves.sum()
    )


def zone(exceptions: Mask, level: float) -> Literal["green", "amber", "red"]:
    """Return the zone of these days. With no exception it is green, however few they are."""
    count = int(exceptions.sum())
    probability = bdtr(count, len(exceptions), 1 - level) if count else 0.0
    return "green" if probability < _AMBER else "amber" if probability < _RED else "red"
