"""Names for the engine's array types.

A last axis of "lanes" runs over scenarios or paths that are worked on together, one in each lane.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Words = NDArray[np.uint64]
