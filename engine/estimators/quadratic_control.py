"""A quadratic in the scenario's normals, as a control variate for the whole loss distribution.

This is the delta-gamma control of Glasserman, Heidelberger and Shahabuddin, fitted to the pilot.
Its law is known from its characteristic function. So scenarios need only measure how the loss's
law differs from it, and that rests on the few in which the two fall on different sides of an edge.
"""

import math

import numpy as np

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.compile import kernel

TIGHT_ACCURACY = 0.005
"""At a looser one, the fit would cost more than it saves."""
_FACTORS, _SCENARIOS_A_TERM = range(4, 25), 5
"""With fewer factors, Sobol points do as well. With more, the quadratic has too many terms."""
_MOST_UNEXPLAINED = 0.01
_REACH, _FREQUENCIES = 60.0, 4096
"""The law is taken to lie within so many deviations; a chi-squared's tail there is 1e-19."""
_MOST_ERROR = 1e-5
"""The inversion's error, as a share of the smallest probability that a measure depends on."""


@kernel
def _add_series(transform: Array, angles: Array, sines: Array, cosines: Array) -> None:
    """Add the Fourier series of a square and of a triangular wave, at each angle of one step."""
    real, imaginary = np.cos(angles / 2), -np.sin(angles / 2)
    along, across = np.cos(angles), -np.sin(angles)
    for term in range(transform.shape[1]):
        first, second, inverse = transform[0, term], transform[1, term], 1 / (term + 0.5)
        for i in range(len(angles)):
            sines[i] += (first * imaginary[i] + second * real[i]) * inverse
            cosines[i] += (first * real[i] - second * imaginary[i]) * inverse * inverse
            turned = real[i] * along[i] - imaginary[i] * across[i]
            real[i], imaginary[i] = turned, real[i] * across[i] + imaginary[i] * along[i]


@record
class Quadratic:
    """Its value is `constant + linear @ z + z @ matrix @ z`, for the factors z."""

    constant: float
    linear: Array
    matrix: Array

    def values(self, normals: Array) -> Array:
        factors = normals[: len(self.linear)]
        return np.asarray(
            self.constant
            + self.linear @ factors
            + np.einsum("ij,ij->j", factors, self.matrix @ factors)
        )

    @property
    def moments(self) -> tuple[float, float]:
        """Its mean and its standard deviation."""
        variance = self.linear @ self.linear + 2 * np.vdot(self.matrix, self.matrix)
        return self.constant + float(np.trace(self.matrix)), math.sqrt(variance)

    @property
    def step(self) -> float:
        return math.pi / (_REACH * self.moments[1])

    def transform(self, frequencies: Array) -> Array:
        """Return the log of its characteristic function about its mean: real and imaginary
        parts."""
        curvatures, axes = np.linalg.eigh(self.matrix)
        turns, spreads = (
            2 * np.outer(curvatures, frequencies),
            np.outer(self.linear @ axes, frequencies) ** 2,
        )
        damping = spreads / (2 + 2 * turns**2)
        phase = (np.arctan(turns) - turns) / 2 - damping * turns
        return np.array([-(np.log1p(turns**2) / 4 + damping).sum(axis=0), phase.sum(axis=0)])

    def sketch(self, edges: Array) -> Array:
        """Return its exact law as a sketch, by Gil-Pelaez's inversion with the midpoint rule."""
        (mean, deviation), step = self.moments, self.step
        size, phase = self.transform(step * np.arange(0.5, _FREQUENCIES, dtype=np.float64))
        gaps, (sines, cosines) = (
            np.clip(edges - mean, -_REACH * deviation, _REACH * deviation),
            np.zeros((2, len(edges))),
        )
        _add_series(
            np.exp(size) * np.array([np.cos(phase), np.sin(phase)]), step * gaps, sines, cosines
        )
        inside, below = gaps == edges - mean, gaps < 0
        tail = np.where(inside, 0.5 + sines / math.pi, below)
        distance = math.pi / step - 2 * cosines / (math.pi * step)
        beyond = np.where(inside, (distance - gaps) / 2 + edges * tail, mean * below)
        masses, sums = (
            -np.diff(each, prepend=whole, append=0.0)
            for each, whole in ((tail, 1.0), (beyond, mean))
        )
        return np.concatenate([masses, sums, [mean**2 + deviation**2]])


def fitted_quadratic(factors: Array, losses: Array, least_tail: float) -> Quadratic | None:
    """Return the least-squares one for a pilot's scenarios, if it is close and can be inverted.

    They are not weighted, so that the fit is best where importance sampling puts the most.
    """
    if (count := len(factors)) not in _FACTORS:
        return None
    rows, columns = np.triu_indices(count)
    if len(losses) < _SCENARIOS_A_TERM * (1 + count + len(rows)):
        return None
    terms = np.vstack([np.ones(len(losses)), factors, factors[rows] * factors[columns]])
    found = np.linalg.solve(terms @ terms.T, terms @ losses)
    if not np.var(losses - found @ terms) < _MOST_UNEXPLAINED * losses.var():
        return None
    upper = np.zeros((count, count))
    upper[rows, columns] = found[1 + count :]
    control = Quadratic(float(found[0]), found[1 : 1 + count], (upper + upper.T) / 2)
    # The terms that are left out add up to less than the last one's size, times a few.
    last = control.transform(np.array([_FREQUENCIES * control.step]))[0, 0]
    return control if math.exp(last) <= _MOST_ERROR * least_tail else None
