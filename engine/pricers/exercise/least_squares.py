"""Polynomial bases, and least squares that holds when they are collinear."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from engine.core.arrays import Array
from engine.core.rounds import batches

BATCH = 4096  # Heuristic: the lanes whose basis is held in memory at once.
_RANK_CUTOFF = 1e-12  # Heuristic: relative singular values below this are taken for rounding.


@cache
def _products(count: int, degree: int) -> list[tuple[int, int]]:
    """Return each monomial after the constant as (an earlier monomial, a variable to multiply)."""
    powers = [p for n in range(degree + 1) for p in combinations_with_replacement(range(count), n)]
    places = {combination: place for place, combination in enumerate(powers)}
    return [(places[combination[:-1]], combination[-1]) for combination in powers[1:]]


def monomials(variables: Sequence[Array] | Array, degree: int) -> Array:
    """Return all monomials up to `degree`, lowest first, with shape (monomials, lanes)."""
    products = _products(len(variables), degree)
    out = np.empty((len(products) + 1, len(variables[0])))
    out[0] = 1.0
    for row, (earlier, variable) in enumerate(products, 1):
        np.multiply(out[earlier], variables[variable], out=out[row])
    return out


def squashed(values: Array) -> Array:
    """Return the values mapped into (-1, 1), where a polynomial cannot run away."""
    inside: Array = values / np.sqrt(1 + values * values)
    return inside


def fit(basis: Callable[[slice], Array], targets: Array) -> Array:
    """Return a coefficient for each row of `basis`, which is called on batches of lanes."""
    gram, moments = np.zeros((1, 1)), np.zeros(1)
    for part in batches(len(targets), BATCH):
        rows = basis(part)
        gram, moments = gram + rows @ rows.T, moments + rows @ targets[part]
    norms = np.sqrt(np.diag(gram))
    norms[norms == 0] = 1.0
    scaled = gram / np.outer(norms, norms)
    solution: Array = np.linalg.lstsq(scaled, moments / norms, _RANK_CUTOFF)[0]
    return solution / norms
