"""The rule of three: what to allow for an outcome that no sample has shown.

If n samples all miss an event, its probability is under -log(1 - confidence) / n, which at 95% is
3 / n. So samples that all agree do not prove that there is no error.
"""

import math
from typing import TypeVar

from engine.core.arrays import Array
from engine.measures.replicates import critical_value

Amount = TypeVar("Amount", float, Array)


def unseen_bound(size: Amount, weight: float, confidence: float) -> Amount:
    """Return the most that outcomes of this size add to a mean, if one sample has that weight."""
    return -math.log1p(-confidence) * weight * size


def unseen_error(size: Amount, weight: float, confidence: float) -> Amount:
    """Return that bound as a standard error, to add in quadrature to the one that was measured."""
    return unseen_bound(size, weight, confidence) / critical_value(confidence)
