"""Milstein's step for a lognormal price, and the levels that make a sample of it unbiased.

Level l takes `REFINEMENT`^l steps. Every sample is taken at level 0, and with probability
`THINNING`^-l it also gets the difference between levels l and l - 1, over that probability (Giles
and Haji-Ali, section 3.3). Their series is endless. Ours takes its last difference to the scheme's
exact limit, which ends it without bias and keeps the variance finite for payoffs that jump.
"""

from typing import TypeVar

from engine.core.arrays import Array
from engine.core.kernels.compile import inline

Number = TypeVar("Number", float, Array)

REFINEMENT, LIMIT_LEVEL = 4, 5
THINNING = 8.0
"""The paper's 4^zeta: zeta = 3/2 suits a variance falling as 16^-l at a cost of 4^l."""
WORK = 1 + sum((REFINEMENT / THINNING) ** level for level in range(1, LIMIT_LEVEL))
"""The mean steps in a sample, over those of level 0."""


def step(shock: Number, variance: Number) -> Number:
    """Return the growth over a step with no drift, given its normal `shock` of that `variance`."""
    return 1 + shock + (shock * shock - variance) / 2


compiled_step = inline(step)
