"""Values of simulated holdings in a few given states, by randomised Sobol paths that they share.

Half the paths have their first normal stretched, with likelihood weights, so that an option far
out of the money is seen to pay.
"""

import math
from collections.abc import Iterator

import numpy as np

from engine.book.book import Holding
from engine.core.arrays import Array
from engine.core.kernels.elementary import exp_of
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES, Sobol, power_of_two
from engine.core.rounds import BLOCK_SECONDS
from engine.market.market import Market
from engine.market.paths import MarketState
from engine.market.simulator import STEP_CAUTION
from engine.valuation.bundles import Bundle

_STRETCH = 2.5
_ELEMENTS = 2**18
_FIRST_PATHS = 256
_LEAST_PATHS = 16
"""For lack of time. With fewer, the spread of the replicates is a poor guide to the error."""
_CALL_SECONDS = 1e-3


def path_seconds(bundle: Bundle, states: int = 1) -> float:
    """The counted work of one path in every replicate."""
    paths = states if bundle.approximate else 1
    work = paths * bundle.path_seconds + states * bundle.payoff_seconds + 1e-8
    return REPLICATES * work * (1 + bundle.approximate)


def path_payoffs(bundle: Bundle, states: int = 1) -> int:
    """The payoffs that one path in every replicate evaluates."""
    return REPLICATES * states * len(bundle.holdings) * (1 + bundle.approximate)


def first_paths(in_time: float, in_budget: float) -> int:
    """For a first estimate, given how many paths the seconds and the inner samples would bear."""
    return max(power_of_two(min(max(in_time, _LEAST_PATHS), in_budget, _FIRST_PATHS)), 2)


def spans(
    bundle: Bundle, start: int, end: int, states: int = 1
) -> Iterator[tuple[int, int, float]]:
    """Those paths in parts that fit a block: each one's start, count and counted seconds."""
    seconds = path_seconds(bundle, states)
    step = max(power_of_two(BLOCK_SECONDS / seconds), 2)
    for first in range(start, end, step):
        count = min(step, end - first)
        yield first, count, count * seconds + _CALL_SECONDS


def revalue(
    bundle: Bundle,
    history: MarketState,
    states: int,
    key: Key,
    start: int,
    count: int,
    *,
    apart: bool = False,
) -> tuple[Array, Array]:
    """Weighted sums over paths `start` to `start + count` of each replicate, both even.

    Returns the payoffs', of shape (2, holdings or 1, states, replicates), with fine and then
    coarse time steps; and the weights', of shape (replicates,).
    """
    column = history.take(np.arange(states)[:, np.newaxis])
    rows = len(bundle.holdings) if apart else 1
    sums, weight = np.zeros((2, rows, states, REPLICATES)), np.zeros(REPLICATES)
    each = states * rows + bundle.dimension * (states if bundle.approximate else 1)
    size, end = power_of_two(_ELEMENTS / (REPLICATES * each)), (start + count) // 2
    for law, stretch in enumerate((1.0, _STRETCH)):
        sequence = Sobol(bundle.dimension, (*key, law))
        for first in range(start // 2, end, size):
            normals = sequence.normals(first, min(size, end - first))
            normals[0] *= stretch
            ratio = exp_of(normals[0] ** 2 * ((1 - _STRETCH**-2) / 2)) / _STRETCH
            weights, stream = 2 / (1 + ratio), Stream(*key, law, "levels", first)
            weight += weights.reshape(REPLICATES, -1).sum(axis=1)
            for coarse in range(1 + bundle.approximate):
                (values,) = bundle.values(
                    [column], normals, stream, coarse=bool(coarse), apart=apart
                )
                weighted = (values * weights).reshape(
                    rows, -1, REPLICATES, len(weights) // REPLICATES
                )
                sums[coarse] += weighted.sum(axis=-1)
    if not bundle.approximate:
        sums[1] = sums[0]
    return sums, weight


def typical_payment(market: Market, holding: Holding) -> float:
    """Roughly what it pays, when it pays."""
    claim = holding.claim
    variance = max(market.total_variance(a, claim.maturity, claim.volatility) for a in claim.assets)
    return abs(holding.weight) * claim.payment(
        [market.assets[asset].spot * min(variance**0.5, 1) for asset in claim.assets]
    )


def unseen(bundle: Bundle, sums: Array, weight: Array) -> Array:
    """A standard error for payments too rare for most replicates (last axis) to have seen one."""
    payment = math.hypot(*(typical_payment(bundle.market, h) for h in bundle.holdings))
    error: Array = 3 * payment / weight.sum() * (sums == 0).mean(axis=-1)
    return error


def replicate_means(sums: Array, weight: Array) -> Array:
    """Replicates (last axis) whose mean is the pooled weighted mean, and whose spread its error."""
    pooled = sums.sum(axis=-1, keepdims=True) / weight.sum()
    means: Array = pooled + (sums - pooled * weight) / weight.mean()
    return means


def step_bias(fine: Array, coarse: Array) -> Array:
    """A bound on the time-step error, from replicates along the last axis."""
    difference = coarse - fine
    noise = difference.var(axis=-1, ddof=1) / REPLICATES
    size: Array = np.sqrt(np.maximum(difference.mean(axis=-1) ** 2 - noise, 0.0))
    return STEP_CAUTION * size
