"""Walker's alias table: a draw from any number of units in constant time."""

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.codec import record
from engine.core.kernels.compile import kernel


@record
class AliasTable:
    """Cell i gives `choices[i, 1]`, unit i itself, below `cutoffs[i]`, and else `choices[i, 0]`."""

    cutoffs: Array
    choices: Indices
    weights: Array
    """One over each unit's probability."""


@kernel
def _pair_off(cutoffs: Array, aliases: Indices, small: Indices, large: Indices) -> None:
    donor = 0
    for needy in small:
        while donor < len(large):
            aliases[needy] = large[donor]
            cutoffs[large[donor]] -= 1 - cutoffs[needy]
            if cutoffs[large[donor]] >= 1:
                break
            # The donor has itself fallen short, and is served next.
            needy = large[donor]
            donor += 1


def alias_table(probabilities: Array) -> AliasTable:
    cutoffs, aliases = probabilities * len(probabilities), np.arange(len(probabilities))
    _pair_off(cutoffs, aliases, np.flatnonzero(cutoffs < 1), np.flatnonzero(cutoffs >= 1))
    choices = np.column_stack([aliases, np.arange(len(aliases))])
    return AliasTable(cutoffs, choices, 1 / probabilities)
