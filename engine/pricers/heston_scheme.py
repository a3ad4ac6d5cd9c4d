"""Steps Heston's equation back in time, by the modified Craig-Sneyd scheme (in 't Hout and Foulon).

Values have shape (variances, spots). Differences are taken in the spot itself, so that whatever is
linear in it is exact. Early exercise is imposed by Ikonen and Toivanen's splitting.
"""

from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel

_THETA = 1 / 3
YEARS, RATE, CARRY, CASH, DAMPED, EXERCISE, LOOK = range(7)
"""The columns of a step: its length and rates; the strike less any escrow at its end; whether it
follows a kink; whether exercise is imposed outright there; and the row for its region, or -1."""


class Operators(NamedTuple):
    """Each has shape (3, nodes): the weights on a node's lower neighbour, itself and the upper."""

    spot_slope: Array
    """S d/dS. With the next, it is 0 on a barrier."""
    spot_bend: Array
    """S^2 d2/dS2 / 2, for a unit of variance."""
    variance_slope: Array
    """rho xi v d/dv, which with `spot_slope` makes the mixed term."""
    variance_whole: Array
    """The variance's own drift and diffusion."""


def differences(nodes: Array) -> tuple[Array, Array]:
    """Return first and second differences. At the ends the first is one-sided, and the second 0."""
    steps, (first, second) = np.diff(nodes), np.zeros((2, 3, len(nodes)))
    below, above = steps[:-1], steps[1:]
    second[::2, 1:-1] = 2 / (below + above) / [below, above]
    first[::2, 1:-1] = second[::2, 1:-1] * [-above, below] / 2
    first[2, 0], first[0, -1] = 1 / steps[0], -1 / steps[-1]
    first[1], second[1] = -first[0] - first[2], -second[0] - second[2]
    return first, second


@kernel
def _terms(
    operators: Operators, variances: Array, rate: float, carry: float, u: Array, out: Array
) -> None:
    """Fill `out` with the mixed term, the terms in the spot, those in variance, and S u_S."""
    slope, bend, across, whole = operators
    rows, size = u.shape
    for j in range(rows):
        row, along, slopes, v = u[j], out[1, j], out[3, j], variances[j]
        slopes[0] = slope[1, 0] * row[0] + slope[2, 0] * row[1]
        slopes[-1] = slope[0, -1] * row[-2] + slope[1, -1] * row[-1]
        along[0], along[-1] = carry * slopes[0] - rate * row[0], carry * slopes[-1] - rate * row[-1]
        down, here, up, inner, first = row[:-2], row[1:-1], row[2:], along[1:-1], slopes[1:-1]
        low, high, convex_low, convex_high = slope[0, 1:], slope[2, 1:], bend[0, 1:], bend[2, 1:]
        for i in range(size - 2):
            first[i] = low[i] * (down[i] - here[i]) + high[i] * (up[i] - here[i])
        for i in range(size - 2):
            second = convex_low[i] * (down[i] - here[i]) + convex_high[i] * (up[i] - here[i])
            inner[i] = v * second + carry * first[i] - rate * here[i]
    for j in range(rows):
        before, after = max(j - 1, 0), min(j + 1, rows - 1)
        for source, weights, target in ((out[3], across, out[0, j]), (u, whole, out[2, j])):
            a, b, c = weights[0, j], weights[1, j], weights[2, j]
            down, here, up = source[before], source[j], source[after]
            for i in range(size):
                target[i] = a * down[i] + b * here[i] + c * up[i]


@kernel
def _factor(operators: Operators, variances: Array, step: Array, theta: float, out: Array) -> None:
    """Fill `out`, (3, spots, variances), with the LU factors of the implicit step in the spot."""
    slope, bend, years = operators.spot_slope, operators.spot_bend, theta * step[YEARS]
    for i in range(out.shape[1]):
        lower, pivot, upper, last = out[0, i], out[1, i], out[2, i], out[2, max(i - 1, 0)]
        a, b, c = years * step[CARRY] * slope[:, i]
        d, e, f = years * bend[:, i]
        b = 1 + years * step[RATE] - b
        for j in range(len(variances)):
            lower[j] = a + d * variances[j]
        for j in range(len(variances)):
            pivot[j] = 1 / (b - e * variances[j] - lower[j] * last[j])
        for j in range(len(variances)):
            upper[j] = (c + f * variances[j]) * pivot[j]


@kernel
def _implicit(
    factors: Array,
    whole: Array,
    years: float,
    start: Array,
    terms: Array,
    turned: Array,
    out: Array,
) -> None:
    """Fill `out` with `start`, corrected implicitly in the spot and then in the variance."""
    rows, size = start.shape
    for j in range(rows):
        for i in range(size):
            turned[i, j] = start[j, i] - years * terms[1, j, i]
    for i in range(size):
        here, before, lower, pivot = turned[i], turned[max(i - 1, 0)], factors[0, i], factors[1, i]
        for j in range(rows):
            here[j] = (here[j] + lower[j] * before[j]) * pivot[j]
    for i in range(size - 2, -1, -1):
        here, after, upper = turned[i], turned[i + 1], factors[2, i]
        for j in range(rows):
            here[j] += upper[j] * after[j]
    uppers = np.zeros(rows)
    for j in range(rows):
        link, row = years * whole[0, j], out[j]
        scale = 1 / (1 - years * whole[1, j] - link * uppers[j - 1])
        uppers[j] = years * whole[2, j] * scale
        for i in range(size):
            row[i] = (turned[i, j] - years * terms[2, j, i]) * scale
        for i in range(size if j else 0):
            row[i] += link * scale * out[j - 1, i]
    for j in range(rows - 2, -1, -1):
        row, later, weight = out[j], out[j + 1], uppers[j]
        for i in range(size):
            row[i] += weight * later[i]


@kernel
def _region(spots: Array, gaps: Array, payoff: Array, out: Array) -> None:
    """Fill `out` with the least and greatest spot at which holding on falls short, by `gaps`."""
    inside = np.flatnonzero((gaps < 0) & (payoff > 0))
    out[0], out[1] = np.inf, 0.0
    for end in range(2 if len(inside) else 0):
        last, way = inside[-end], 2 * end - 1
        out[end] = np.inf if end else 0.0
        if 0 <= last + way < len(spots):
            share = gaps[last] / (gaps[last] - max(gaps[last + way], 0.0))
            out[end] = spots[last] + share * (spots[last + way] - spots[last])


@kernel
def roll_back(
    operators: Operators,
    nodes: tuple[Array, Array],
    exercise: tuple[float, bool],
    steps: Array,
    u: Array,
    regions: Array,
) -> None:
    """Take `u` through the steps, and fill in `regions`, shape (looks, variances, 2).

    `exercise` is the option's sign, and whether it may be exercised at any time.
    """
    (variances, spots), (sign, continuous), (rows, size) = nodes, exercise, u.shape
    old, new = np.empty((4, rows, size)), np.empty((4, rows, size))
    start, guess, pull = np.empty((rows, size)), np.empty((rows, size)), np.zeros((rows, size))
    factors, turned = np.zeros((3, size, rows)), np.zeros((size, rows))
    for step in steps:
        years, theta = step[YEARS], 1.0 if step[DAMPED] else _THETA
        _factor(operators, variances, step, theta, factors)
        _terms(operators, variances, step[RATE], step[CARRY], u, old)
        for j in range(rows):
            for i in range(size):
                start[j, i] = u[j, i] + years * (
                    old[0, j, i] + old[1, j, i] + old[2, j, i] + pull[j, i]
                )
        _implicit(factors, operators.variance_whole, theta * years, start, old, turned, guess)
        if not step[DAMPED]:
            _terms(operators, variances, step[RATE], step[CARRY], guess, new)
            for j in range(rows):
                for i in range(size):
                    direct = new[1, j, i] + new[2, j, i] - old[1, j, i] - old[2, j, i]
                    start[j, i] += years * (
                        (new[0, j, i] - old[0, j, i]) / 2 + (0.5 - theta) * direct
                    )
            _implicit(factors, operators.variance_whole, theta * years, start, old, turned, guess)
        payoff, exercised = sign * (spots - step[CASH]), continuous or step[EXERCISE] > 0
        for j in range(rows):
            held, force, value = guess[j], pull[j], u[j]
            for i in range(size):
                held[i] -= years * force[i]
            if step[LOOK] >= 0:
                _region(spots, held - payoff, payoff, regions[int(step[LOOK]), j])
            rate = 1 / years if continuous and not step[EXERCISE] else 0.0
            for i in range(size):
                value[i] = max(held[i], payoff[i]) if exercised else held[i]
                force[i] = rate * (value[i] - held[i])
