"""Values of simulated holdings in a few given states, by randomised Sobol paths that they share.

Half the paths have their first normal stretched, with likelihood weights, so that an option far
out of the money is seen to pay. Path counts are for each replicate.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from engine.book.holdings import Holding
from engine.core import rounds
from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.elementary import exp_of
from engine.core.kernels.random import Key, Stream
from engine.core.kernels.sobol import REPLICATES, Sobol, power_of_two
from engine.market.market import Market
from engine.market.state import MarketState
from engine.measures.replicates import weighted_replicates
from engine.measures.unseen import unseen_error
from engine.valuation.bundles import Bundle

MOST_STEP_HALVINGS = 5
"""Each halving doubles a path's cost, and this many cut a first-order error 32 times."""
MANY_BUNDLES = 64
"""The errors of so many bundles average out, so each can do with fewer paths."""
PATH_GROWTH = 4
"""The factor on the paths from one round to the next, which keeps them whole Sobol nets."""
_STRETCH = 2.5
"""Widening by this makes a move of 5 deviations a 1 in 40 event."""
_FIRST_PATHS, _LEAST_PATHS = 256, 16
"""A first estimate's paths, and the fewest whose replicates still show their error (heuristic)."""
_OVERTIME, _WITHOUT_NORMALS = 2, 0.7
"""What the time may be stretched by for those fewest, and a path's cost once it has its normals."""
_RARE_PAYMENT = 2.3
"""A rare payment's weighted size over a typical one: a path's weight is up to 1.43, the root mean
square of an exponential payment is 1.41 times its mean, and the rest is a margin."""
_ELEMENTS = 2**18


def stretch_first(
    normals: Array, stretch: float, *, widened_share: float = 1.0, widen: bool = True
) -> Array:
    """Multiply the first normal in place if `widen`, and return each lane's likelihood weight.

    The weights are for a mixture in which `widened_share` of all the paths are stretched so.
    """
    normals[0] *= stretch if widen else 1.0
    ratio = exp_of(normals[0] ** 2 * ((1 - stretch**-2) / 2)) / stretch
    return 1 / (1 - widened_share + widened_share * ratio)


def call_seconds(bundle: Bundle) -> float:
    """Return what it costs to revalue a bundle at all, however few the paths."""
    return 5e-4 + 2 * (1 + bundle.approximate) * bundle.call_seconds


def path_seconds(bundle: Bundle, states: int = 1, like: MarketState | None = None) -> float:
    """Return the cost of one path in every replicate, from so many states `like` this one."""
    shared = bundle.shares_paths(like) if like else not bundle.approximate
    paths = 1 if shared else 1 + (states - 1) * (1 if bundle.approximate else _WITHOUT_NORMALS)
    work = paths * bundle.path_seconds + states * bundle.payoff_seconds + 1e-8
    return REPLICATES * work * (1 + bundle.approximate)


def path_payoffs(bundle: Bundle, states: int = 1) -> int:
    """Return the payoffs that one path in every replicate evaluates, from so many states."""
    return REPLICATES * states * len(bundle.holdings) * (1 + bundle.approximate)


def first_paths(
    bundles: Sequence[Bundle],
    states: int,
    seconds: float,
    payoffs: float,
    like: MarketState | None = None,
) -> int:
    """Return the paths for a first estimate, in about those seconds and at most those payoffs."""
    in_time = seconds / max(sum(path_seconds(bundle, states, like) for bundle in bundles), 1e-9)
    in_time = max(in_time, min(_OVERTIME * in_time, _LEAST_PATHS))
    in_budget = payoffs / max(sum(path_payoffs(bundle, states) for bundle in bundles), 1)
    return max(power_of_two(min(in_time, in_budget, _FIRST_PATHS)), 2)


def typical_payment(market: Market, holding: Holding) -> float:
    """Return roughly what a holding pays, when it pays."""
    claim, variance = holding.claim, market.largest_variance(holding.claim)
    moves = [market.assets[asset].spot * min(variance**0.5, 1) for asset in claim.assets]
    return abs(holding.weight) * claim.typical_payment(moves)


@record
class BundleSums:
    """Weighted sums over some of a bundle's paths."""

    values: Array
    """Its shape is (usual and doubled step, holdings or 1, states, replicates)."""
    weights: Array

    def __add__(self, other: "BundleSums") -> "BundleSums":
        return BundleSums(self.values + other.values, self.weights + other.weights)

    @property
    def replicates(self) -> Array:
        """The replicates' estimates, in the shape of `values`."""
        return weighted_replicates(self.values, self.weights)

    def unseen(self, bundle: Bundle, confidence: float, *, apart: bool = False) -> Array:
        """Return an error for payments that most replicates missed: (holdings or 1, states)."""
        sizes = np.array([[typical_payment(bundle.market, h)] for h in bundle.holdings])
        values = self.values[0] if apart else self.values[0].sum(axis=0, keepdims=True)
        size = sizes if apart else math.hypot(*sizes[:, 0])
        error = unseen_error(np.asarray(_RARE_PAYMENT * size), 1 / self.weights.sum(), confidence)
        return np.asarray(error * (values == 0).mean(axis=-1))


def revalue(
    bundle: Bundle, state: MarketState, states: int, key: Key, paths: range, *, apart: bool = False
) -> BundleSums:
    """Return the sums over these paths, whose ends must be even, in each of a state's lanes."""
    column = state.take(np.arange(states)[:, np.newaxis])
    rows = len(bundle.holdings) if apart else 1
    sums, weight = np.zeros((2, rows, states, REPLICATES)), np.zeros(REPLICATES)
    each = states * rows + bundle.dimension * (1 if bundle.shares_paths(state) else states)
    size = power_of_two(_ELEMENTS / (REPLICATES * each))
    for widen in (False, True):
        sequence = Sobol(bundle.dimension, (*key, widen))
        for part in rounds.batches(len(paths) // 2, size, paths.start // 2):
            normals = sequence.normals(part.start, part.stop - part.start)
            weights = stretch_first(normals, _STRETCH, widened_share=1 / 2, widen=widen)
            stream = Stream(*key, widen, "levels", part.start)
            weight += weights.reshape(REPLICATES, -1).sum(axis=1)
            shape = (rows, -1, REPLICATES, part.stop - part.start)
            for total, twin in zip(sums, [False, True][: 1 + bundle.approximate], strict=False):
                (values,) = bundle.values([column], normals, stream, doubled_step=twin, apart=apart)
                total += (values * weights).reshape(shape).sum(axis=-1)
    if not bundle.approximate:
        sums[1] = sums[0]
    return BundleSums(sums * column.fx_growth(bundle.market.currency), weight)


@record
class PathRange:
    """Some paths of the bundle at one place in its job's list."""

    bundle: int
    step_halvings: int
    start: int
    stop: int

    @property
    def paths(self) -> range:
        return range(self.start, self.stop)


@dataclass
class BundleEstimate:
    """One bundle's paths so far. `draw` brings them up to the number `wanted`."""

    place: int
    bundles: Callable[[int], Sequence[Bundle]]
    """Returns the job's bundles, with their steps halved so many times."""
    wanted: int
    step_halvings: int = 0
    drawn: int = 0
    sums: BundleSums | None = None

    @property
    def bundle(self) -> Bundle:
        return self.bundles(self.step_halvings)[self.place]

    def add_paths(self, most: int) -> None:
        self.wanted = max(min(PATH_GROWTH * self.drawn, most), self.drawn)

    def halve_steps(self) -> bool:
        """Start again with shorter time steps, or return False if there can be none."""
        if possible := self.bundle.approximate and self.step_halvings < MOST_STEP_HALVINGS:
            self.step_halvings, self.drawn, self.sums = self.step_halvings + 1, 0, None
        return possible

    def payoffs_due(self, states: int = 1) -> int:
        return (self.wanted - self.drawn) * path_payoffs(self.bundle, states)


def draw(
    estimates: Sequence[BundleEstimate],
    task: Callable[[Any, None, list[PathRange]], list[BundleSums]],
    states: int,
    *,
    essential: bool,
    like: MarketState | None = None,
) -> rounds.Rounds[tuple[bool, int]]:
    """Draw the paths wanted; return whether there was time for all, and the payoffs spent."""
    items, costs, by_place = [], [], {estimate.place: estimate for estimate in estimates}
    for each in estimates:
        seconds = path_seconds(each.bundle, states, like)
        size = max(power_of_two(rounds.BLOCK_SECONDS / seconds), 2)
        for part in rounds.batches(each.wanted - each.drawn, size, each.drawn):
            items.append(PathRange(each.place, each.step_halvings, part.start, part.stop))
            costs.append((part.stop - part.start) * seconds + call_seconds(each.bundle))
        each.drawn = each.wanted
    blocks, spent = rounds.pack(items, costs), 0
    work = rounds.Round(task, blocks, None, sum(costs), essential)
    summaries = (yield from rounds.attempt(work)) if blocks else []
    for block, summary in zip(blocks, summaries, strict=True):
        for item, sums in zip(block, summary or [], strict=False):
            each = by_place[item.bundle]
            each.sums = each.sums + sums if each.sums else sums
            spent += len(item.paths) * path_payoffs(each.bundle, states)
    return all(summaries), spent
