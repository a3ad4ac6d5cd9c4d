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


def transposed(rows: Iterable[Iterable[Any]], width: int) -> list[list[Any]]:
    """Return the columns of rows of that width. Each row is visited once, which suits the cache."""
    cells = list(chain.from_iterable(rows))
    return [cells[place::width] for place in range(width)]
