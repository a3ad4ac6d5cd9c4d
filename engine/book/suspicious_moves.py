"""Moves in a series that are more likely a fault in the data than a change in value."""

import math
from collections.abc import Sequence
from datetime import date

import numpy as np

from engine.core.arrays import Array
from engine.schema.errors import quoted
from engine.schema.results import Notice

_LEAST_SPLIT = math.log(1.4)
"""A little under a split of 3 for 2, the smallest that is common."""
_STALE_DAYS = 10
_TYPICAL_MOVES = 10
"""A split is also so many times the median move, so that a grid of large shocks is not one."""


def stale_warnings(changes: Array, where: str, dates: Sequence[date]) -> list[Notice]:
    """Return a warning if the series stands still for weeks, as one that was filled in does."""
    moves = np.concatenate([[-1], np.flatnonzero(changes), [len(changes)]])
    still = np.diff(moves) - 1
    if still.max() < _STALE_DAYS:
        return []
    detail = (
        f"It does not change on {still.max()} days up to {dates[moves[still.argmax() + 1] - 1]}. "
        "That understates its risk, and filtering magnifies the next move. For a day with no "
        "quote, write null."
    )
    return [Notice(code="stale_history", detail=detail, pointer=where)]


def split_warnings(
    log_returns: Array, asset: str, where: str, dates: Sequence[date] | None = None
) -> list[Notice]:
    """Return a warning for each such move, which names its date, or with no `dates` its row."""
    sizes = np.abs(log_returns)
    if sizes.max() < _LEAST_SPLIT:
        return []
    found = []
    least = max(_LEAST_SPLIT, _TYPICAL_MOVES * float(np.median(sizes)))
    for row in np.flatnonzero(sizes >= least).tolist():
        ratio = math.exp(min(sizes[row], 50))
        split = f"{ratio:.2g}-for-1" if log_returns[row] < 0 else f"1-for-{ratio:.2g}"
        when = f"on {dates[row]}" if dates else f"in row {row}"
        detail = (
            f"{quoted(asset)} moves by {math.expm1(log_returns[row]):+.0%} {when}, as in a {split} "
            "split. It was used as a real move; if it is a split, give adjusted prices."
        )
        found.append(Notice(code="possible_split", detail=detail, pointer=where))
    return found
