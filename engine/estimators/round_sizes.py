"""How many scenarios each level gets in a round, and how they are cut into blocks.

Every count here is of scenarios in each replicate.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import BLOCK_SECONDS, batches, surely_within
from engine.estimators.importance_sampling import QUARTERS
from engine.estimators.levels import LevelSamples, LevelStatistics
from engine.estimators.outer_sampling import ScenarioRange

MOST_GROWTH = 8
"""The most that one round multiplies the scenarios by, and half the most for any one level."""
_ROUND_SECONDS = 20.0
"""Caps the cost of a round, and so the summaries that wait to be merged."""
_FIRST_SECONDS, _LEAST_FIRST, _USUAL_FIRST, _MOST_FIRST = 0.02, 16, 64, 256
"""A first round has the usual count if that fits a block, and more within these seconds."""
_CAP_SHARE = 1 / 2
"""A first round is smaller still if it would take more than this share of the time cap."""
_MOST_POINTS = 2**31
"""The Sobol points have 32 bits."""
_FASTEST_FALL = 8
"""A level's variance is taken to be at least the last one's over this; theory gives 2 to 4."""
_RESERVED_SCENARIOS = 32
"""The costliest scenarios that are held in reserve, where the budget counts on the usual cost."""


def first_counts(levels: Sequence[LevelSamples], cap_seconds: float) -> Array:
    """Return the counts for a first estimate, which no time cap can cut short."""
    seconds = REPLICATES * np.array([level.cost_seconds for level in levels])
    least = np.clip(BLOCK_SECONDS / seconds, _LEAST_FIRST, _USUAL_FIRST / min(len(levels), 2))
    least = np.clip(surely_within(_CAP_SHARE * cap_seconds) / seconds.sum(), QUARTERS, least)
    return np.array([*map(power_of_two, np.clip(_FIRST_SECONDS / seconds, least, _MOST_FIRST))])


def optimal_counts(statistics: Sequence[LevelStatistics], growth: float) -> Array:
    """Return Giles's counts: those that cut the variance by `growth` for the least work."""
    rows = [(s.scenarios // REPLICATES, s.variance, s.cost_seconds) for s in statistics]
    counts, variances, seconds = np.array(rows, dtype=np.float64).T
    wanted = counts * growth
    if len(statistics) > 1 and variances.any():
        # A level whose few scenarios all happened to agree is not free of variance.
        variances[1:] = np.maximum(variances[1:], variances[:-1] / _FASTEST_FALL)
        scale = np.sqrt(variances * seconds).sum() * growth / (variances / counts).sum()
        wanted = np.clip(scale * np.sqrt(variances / seconds), counts, 2 * MOST_GROWTH * counts)
    # Sobol points are at their best in whole nets.
    step = np.maximum(2 ** np.floor(np.log2(wanted) - 2), QUARTERS)
    return np.asarray(np.where(wanted > counts, np.ceil(wanted / step) * step, counts))


def _affordable_share(levels: Sequence[LevelSamples], extra: Array, unspent: float) -> float:
    """Return the share of these further scenarios that can be drawn without passing the budget."""
    most, usual = np.array([(each.planned.inner_samples, each.inner_samples) for each in levels]).T
    if not most.any():
        return 1.0
    # Adaptive schemes seldom spend their most. Twice the usual, with a reserve, is as safe.
    certain = unspent / max(REPLICATES * extra @ most, 1e-30)
    spare = unspent - _RESERVED_SCENARIOS * most.max()
    return float(max(certain, spare / max(2 * REPLICATES * extra @ usual, 1e-30)))


def further_counts(levels: Sequence[LevelSamples], wanted: Array, unspent: float) -> list[int]:
    """Return what to add to each level on the way to `wanted`, within one round and the budget."""
    counts, seconds = np.array([(each.sums.count, each.cost_seconds) for each in levels]).T
    extra = np.maximum(np.minimum(wanted, _MOST_POINTS) - counts, 0)
    in_time = _ROUND_SECONDS / max(extra @ (REPLICATES * seconds), 1e-9)
    share = min(1, in_time, _affordable_share(levels, extra, unspent))
    # An estimate needs every level, whatever the budget.
    return [
        max(int(more * share) // QUARTERS * QUARTERS, 0 if count else QUARTERS)
        for more, count in zip(extra, counts, strict=True)
    ]


def cut_into_blocks(
    level: LevelSamples, count: int, aim: float, batch: int, *, first: bool
) -> Iterator[ScenarioRange]:
    """Yield a level's next `count` scenarios, in whole batches that cost about `aim` seconds."""
    # Scenarios are not cut so fine that setting up would take most of each block.
    aim = max(aim, min(level.setup_seconds, 2 * BLOCK_SECONDS))
    fitting = aim / (REPLICATES * level.cost_seconds)
    step = batch * math.ceil(fitting / batch - 1e-9)
    if fitting <= batch:
        step = power_of_two(max(fitting, QUARTERS))
    inner_seconds = REPLICATES * step * (level.cost_seconds - level.outer_seconds)
    parts = power_of_two(min(inner_seconds / max(aim, BLOCK_SECONDS), REPLICATES * QUARTERS))
    for part in batches(count, step, level.requested):
        for share in range(parts):
            yield ScenarioRange(
                level.level, first, part.start, part.stop - part.start, share, parts
            )
