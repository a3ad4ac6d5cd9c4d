"""Black's formula, for options and digitals on a lognormal forward."""

import math

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import exp_of, flat, log, normal_cdf, normal_cdf_of


@kernel
def _black(forward: Array, deviation: Array, terms: Array, out: Array) -> None:
    lanes = len(out) // len(terms)
    distance, cash = np.empty(lanes), np.empty(lanes)
    for row in range(len(terms)):
        strike, sign, hinge, step = terms[row]
        part = slice(row * lanes, (row + 1) * lanes)
        level, spread, value = forward[part], deviation[part], out[part]
        inverse = 1 / max(strike, 1e-100)
        for i in range(lanes):
            distance[i] = log(max(level[i] * inverse, 1e-300)) / max(spread[i], 1e-100)
        for i in range(lanes):
            cash[i] = normal_cdf(sign * (distance[i] - spread[i] / 2))
        for i in range(lanes):
            value[i] = normal_cdf(sign * (distance[i] + spread[i] / 2))
        for i in range(lanes):
            paying = cash[i] if spread[i] > 0 or level[i] != strike else 0.0
            value[i] = hinge * sign * (level[i] * value[i] - strike * cash[i]) + step * paying


def black(forward: Array, deviation: Array, terms: Array) -> Array:
    """Return undiscounted values of options on a lognormal price, shape (claims, lanes).

    `terms` has a row (strike, sign, hinge, step) for each claim.
    """
    shape = np.broadcast_shapes(forward.shape, deviation.shape)
    out = np.empty(shape)
    _black(flat(forward, shape), flat(deviation, shape), terms, out.reshape(-1))
    return out


def bachelier(mean: Array, deviation: Array) -> Array:
    """Return E[max(X, 0)] for a normal X."""
    distance = np.clip(mean / np.maximum(deviation, 1e-100), -40, 40)
    density = exp_of(-distance * distance / 2) / math.sqrt(2 * math.pi)
    return np.asarray(mean * normal_cdf_of(distance) + deviation * density)
