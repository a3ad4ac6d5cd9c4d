"""The time steps of an American or Bermudan put with a strike of 1, in many markets at once.

In terms of the forward F and the undiscounted value U, the equation is U' = (sigma F)^2 U_FF / 2.
It has no drift term, so the scheme is stable down to zero volatility and exact for what is linear
in the price. Steps are TR-BDF2, which damps the kink that each exercise date leaves. Within a step,
exercise is imposed by Brennan and Schwartz's sweep; under a negative rate the exercise region has
two ends, and a sweep from each side is needed. Curves and escrowed dividends change only what
exercise pays, as a function of time.

A lane is one market: a volatility and a pair of curves. Lanes share their nodes and are innermost
in every loop, so `LANES_AT_ONCE` take two or three times as long as one.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array, Indices, Mask
from engine.core.kernels.compile import inline, kernel
from engine.market.clock import JUST_BEFORE

LANES_AT_ONCE = 16
_GAMMA = 2 - math.sqrt(2)  # TR-BDF2's split of a step, at which both stages have one matrix.
_MOST_CELLS = 1.5  # How far the exercise boundary may be extrapolated.
_JUMP = 0.9999 * JUST_BEFORE  # A dividend joins the payoff at a step's end, or BDF2 overshoots.
_NOTHING = 1e-100  # From 0, values far out of the money would be subnormal, which is slow.
_UP, _DOWN = 1, -1
_VALUE, _STAGE, _PIVOT, _RATIO, _REDUCED, _FIELDS = range(6)
"""The fields of the work array, whose shape is (nodes, fields, lanes). As separate arrays they
might overlap for all that the compiler knows, and the loops would not vectorise."""


class Markets(NamedTuple):
    """The put's markets, one in each lane. Times are from now."""

    variances: Array
    knots: Array
    """The times, from 0 to the maturity, between which the integrals are linear."""
    interest: Array
    yields: Array
    """The integrals of the interest rate and of the dividend yield, shape (knots, lanes)."""
    carries: Array
    """The log of the growth of escrowed dividends, in the same shape."""
    drops: Array
    """A row for each cash dividend, in order: its time, and its amount in strikes."""
    is_call: bool
    """Whether the put stands for a call, whose dividends are then on the side of the shares."""


class Steps(NamedTuple):
    """The times of a solution, from the maturity back to now."""

    times: Array
    exercisable: Mask
    """Whether the holder decides at each time. The first lane's exercise region is found there."""
    kept: Indices
    """The places of the times whose values are wanted, before that decision."""
    continuous: bool
    """Whether exercise is allowed between those times too."""
    two_ended: bool


@inline
def _integral(knots: Array, integrals: Array, lane: int, time: float) -> float:
    cell = 0
    while cell < len(knots) - 2 and time > knots[cell + 1]:
        cell += 1
    share = (time - knots[cell]) / (knots[cell + 1] - knots[cell])
    return float((1 - share) * integrals[cell, lane] + share * integrals[cell + 1, lane])


@kernel
def _payoffs(markets: Markets, times: Array) -> Array:
    """Return what exercise pays at each stage of each step, which is cash less shares times F.

    The shape is (steps, stages, cash and shares, lanes).
    """
    knots, interest, yields, drops = markets.knots, markets.interest, markets.yields, markets.drops
    out = np.empty((len(times) - 1, 2, 2, len(markets.variances)))
    for lane in range(len(markets.variances)):
        if lane and _same_curves(markets, lane):
            out[..., lane] = out[..., lane - 1]
            continue
        due = 0.0
        drop = len(drops) - 1
        for step in range(len(out)):
            for stage in range(2):
                time = times[step + 1]
                if not stage:
                    time = times[step] + _GAMMA * (time - times[step])
                while drop >= 0 and time < drops[drop, 0] - _JUMP:
                    carry = _integral(knots, markets.carries, lane, drops[drop, 0])
                    due += drops[drop, 1] * math.exp(-carry)
                    drop -= 1
                rate = _integral(knots, interest, lane, time)
                dividend_yield = _integral(knots, yields, lane, time)
                escrow = due * math.exp(_integral(knots, markets.carries, lane, time))
                out[step, stage, 0, lane] = math.exp(interest[-1, lane] - rate)
                out[step, stage, 1, lane] = math.exp(yields[-1, lane] - dividend_yield)
                out[step, stage, int(markets.is_call), lane] *= 1 - escrow
    return out


@inline
def _same_curves(markets: Markets, lane: int) -> bool:
    """Return whether a lane has the curves of the one before it."""
    for knot in range(len(markets.knots)):
        if markets.interest[knot, lane] != markets.interest[knot, lane - 1]:
            return False
        if markets.yields[knot, lane] != markets.yields[knot, lane - 1]:
            return False
    return True


@kernel
def _couplings(nodes: Array) -> tuple[Array, Array]:
    """Return the weights of each node's lower and upper neighbour in F^2 U_FF / 2."""
    below, above = np.zeros(len(nodes)), np.zeros(len(nodes))
    for i in range(2, len(nodes) - 2):
        spread = nodes[i] * nodes[i] / (nodes[i + 1] - nodes[i - 1])
        below[i] = spread / (nodes[i] - nodes[i - 1])
        above[i] = spread / (nodes[i + 1] - nodes[i])
    return below, above


@kernel
def _eliminate_first(below: Array, above: Array, weights: Array, work: Array) -> None:
    """Factorise a step's matrix from the last node back, and reduce the trapezoidal stage."""
    for i in range(len(work) - 2, 0, -1):
        down, up = below[i], above[i]
        for lane in range(work.shape[2]):
            lower, upper, value = weights[lane] * down, weights[lane] * up, work[i, _VALUE, lane]
            pivot = 1 / (1 + lower + upper - upper * work[i + 1, _RATIO, lane])
            known = value + lower * (work[i - 1, _VALUE, lane] - value)
            known += upper * (work[i + 1, _VALUE, lane] - value)
            work[i, _PIVOT, lane] = pivot
            work[i, _RATIO, lane] = lower * pivot
            work[i, _REDUCED, lane] = (known + upper * work[i + 1, _REDUCED, lane]) * pivot


@kernel
def _eliminate_second(above: Array, weights: Array, work: Array) -> None:
    """Reduce the right-hand side of the BDF2 stage, whose matrix is already factorised."""
    for i in range(len(work) - 2, 0, -1):
        up = above[i]
        for lane in range(work.shape[2]):
            known = work[i, _STAGE, lane] - (1 - _GAMMA) ** 2 * work[i, _VALUE, lane]
            known *= 1 / (_GAMMA * (2 - _GAMMA))
            known += weights[lane] * up * work[i + 1, _REDUCED, lane]
            work[i, _REDUCED, lane] = known * work[i, _PIVOT, lane]


@kernel
def _sweep(nodes: Array, floor: Array, field: int, work: Array) -> None:
    """Fill a field from the first node on, keeping above the floor's cash less shares times F."""
    cash, shares = floor[0], floor[1]
    for i in range(1, len(work) - 1):
        node = nodes[i]
        for lane in range(work.shape[2]):
            held = work[i, _REDUCED, lane] + work[i, _RATIO, lane] * work[i - 1, field, lane]
            work[i, field, lane] = max(held, cash[lane] - shares[lane] * node)


@kernel
def _take_stage(
    grid: tuple[Array, Array, Array], weights: Array, floor: Array, field: int, work: Array
) -> None:
    """Fill in a step's `_STAGE`, or from that its `_VALUE`. The grid is nodes and couplings."""
    nodes, below, above = grid
    if field == _STAGE:
        _eliminate_first(below, above, weights, work)
    else:
        _eliminate_second(above, weights, work)
    _sweep(nodes, floor, field, work)


@kernel
def _keep_greater(field: int, work: Array, mirrored: Array) -> None:
    """Give both arrays the greater of their values. One has the other's nodes in reverse."""
    for i in range(len(work)):
        mine, theirs = work[i, field], mirrored[len(work) - 1 - i, field]
        for lane in range(len(mine)):
            mine[lane] = theirs[lane] = max(mine[lane], theirs[lane])


@inline
def _boundary(nodes: Array, premium: Array, inside: int, way: int, power: float) -> float:
    """Return the forward, on side `way` of node `inside`, where `premium ** power` meets 0."""
    near, far = inside + way, inside + 2 * way
    if not 0 <= far < len(nodes):
        return 0.0 if way < 0 else float(nodes[inside])
    small, large = max(premium[near], 0.0) ** power, max(premium[far], 0.0) ** power
    cells = min(small / max(large - small, 1e-300), _MOST_CELLS)
    return float(nodes[near] - cells * (nodes[far] - nodes[near]))


@kernel
def _region(
    nodes: Array, values: Array, cash: float, shares: float, continuous: bool
) -> tuple[float, float]:
    """Return the least and the greatest forward at which exercise is best: (1, -1) for none."""
    premium = np.empty(len(nodes))
    first, last = len(nodes), -1
    for i in range(len(nodes)):
        payoff = cash - shares * nodes[i]
        premium[i] = values[i] - payoff
        if payoff > 0 and payoff >= values[i]:
            first, last = min(first, i), i
    if last < 0:
        return 1.0, -1.0
    power = 0.5 if continuous else 1.0  # Smooth pasting makes the premium quadratic.
    highest = _boundary(nodes, premium, last, _UP, power)
    highest = min(highest, cash / shares) if shares > 0 else np.inf
    return _boundary(nodes, premium, first, _DOWN, power), highest


@kernel
def _exercise(nodes: Array, payoff: Array, work: Array) -> None:
    for i in range(1, len(work) - 1):
        for lane in range(work.shape[2]):
            paid = payoff[0, lane] - payoff[1, lane] * nodes[i]
            work[i, _VALUE, lane] = max(work[i, _VALUE, lane], paid)


@kernel
def roll_back(markets: Markets, steps: Steps, forwards: Array) -> tuple[Array, Array]:
    """Return U at the `kept` times, shape (times, forwards, lanes), and each time's region."""
    # A spare row at each end lets every loop treat the edges like the rest.
    nodes, lanes = np.zeros(len(forwards) + 2), len(markets.variances)
    nodes[1:-1] = forwards
    below, above = _couplings(nodes)
    work = np.zeros((len(nodes), _FIELDS, lanes))
    for i in range(1, len(nodes) - 1):
        work[i, _VALUE] = max(1 - nodes[i], _NOTHING)
    # A region with two ends needs a second sweep, which is the first on the nodes in reverse.
    grid, reverse = (
        (nodes, below, above),
        (nodes[::-1].copy(), above[::-1].copy(), below[::-1].copy()),
    )
    mirrored = work[::-1].copy() if steps.two_ended else work
    payoffs, no_floor = _payoffs(markets, steps.times), np.zeros((2, lanes))
    no_floor[0] = -np.inf
    kept = np.empty((len(steps.kept), len(forwards), lanes))
    regions = np.zeros((len(steps.times), 2))
    for k in range(1, len(steps.times)):
        weights = _GAMMA / 2 * (steps.times[k - 1] - steps.times[k]) * markets.variances
        for stage, field in enumerate((_STAGE, _VALUE)):
            floor = payoffs[k - 1, stage] if steps.continuous else no_floor
            _take_stage(grid, weights, floor, field, work)
            if steps.two_ended:
                _take_stage(reverse, weights, floor, field, mirrored)
                _keep_greater(field, work, mirrored)
        for place in range(len(steps.kept)):
            if steps.kept[place] == k:
                kept[place] = work[1:-1, _VALUE]
        if steps.exercisable[k]:
            payoff, first_lane = payoffs[k - 1, 1], work[1:-1, _VALUE, 0].copy()
            regions[k] = _region(forwards, first_lane, payoff[0, 0], payoff[1, 0], steps.continuous)
            if not steps.continuous:
                _exercise(nodes, payoff, work)
    return kept, regions
