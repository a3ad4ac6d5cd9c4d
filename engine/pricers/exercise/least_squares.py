"""Polynomial bases, and least squares that holds when they are collinear."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from engine.core.arrays import Array
from engine.core.rounds import batches

BATCH = 4096


@cache
def _recipe(variables: int, degree: int) -> list[tuple[int, int]]:
    """Each monomial after the constant, as (an earlier monomial, the variable it is times)."""
    powers = [
        combination
        for order in range(degree + 1)
        for combination in combinations_with_replacement(range(variables), order)
    ]
    places = {combination: place for place, combination in enumerate(powers)}
    return [(places[combination[:-1]], combination[-1]) for combination in powers[1:]]


def monomials(variables: Sequence[Array] | Array, degree: int) -> Array:
    """Shape (monomials, lanes), lowest degree first."""
    recipe = _recipe(len(variables), degree)
    out = np.empty((len(recipe) + 1, len(variables[0])))
    out[0] = 1.0
    for row, (earlier, variable) in enumerate(recipe, 1):
        np.multiply(out[earlier], variables[variable], out=out[row])
    return out


def squashed(values: Array) -> Array:
    """Into (-1, 1), where a polynomial cannot run away."""
    inside: Array = values / np.sqrt(1 + values * values)
    return inside


def fit(basis: Callable[[slice], Array], targets: Array) -> Array:
    """The coefficients of the rows of `basis`, which is called on one batch of lanes at a time."""
    gram, moments = np.zeros((1, 1)), np.zeros(1)
    for part in batches(len(targets), BATCH):
        rows = basis(part)
        gram, moments = gram + rows @ rows.T, moments + rows @ targets[part]
    norms = np.sqrt(np.diag(gram))
    norms[norms == 0] = 1.0
    solution: Array = np.linalg.lstsq(gram / np.outer(norms, norms), moments / norms, 1e-12)[0]
    return solution / norms
