"""Names for the engine's array types.

A last axis of "lanes" runs over scenarios or paths that are worked on together, one in each lane.
"""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Words = NDArray[np.uint64]

_LONG_ROW = 64  # From so many lanes on, a loop over rows is quicker than `np.add.at`.


def transposed(rows: Iterable[Iterable[Any]], width: int) -> list[list[Any]]:
    """Return the columns of rows of that width. Each row is visited once, which suits the cache."""
    cells = list(chain.from_iterable(rows))
    return [cells[place::width] for place in range(width)]


def add_rows(out: Array, places: Indices, rows: Array) -> None:
    """Add each of the `rows` to the row of `out` at its place. Places may repeat."""
    if out.shape[1] < _LONG_ROW:
        np.add.at(out, places, rows)
        return
    for place, row in zip(places.tolist(), rows, strict=True):
        out[place] += row


def sums_at(places: Indices, amounts: Array, count: int) -> Array:
    """Return the sum of the `amounts` at each of so many places."""
    return np.asarray(np.bincount(places, amounts, count), np.float64)
