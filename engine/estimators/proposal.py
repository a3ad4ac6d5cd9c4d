"""Importance sampling of scenarios, from a mixture of three laws for the factors.

`nominal` is the true law. `shifted` moves and stretches it toward the
tail that the pilot found. `widened` stretches one random factor a scenario, and so finds the
losses that only a rare move in a single asset causes, even if the pilot missed them. It is always
in the mixture, and bounds every weight.
"""

from dataclasses import dataclass, replace

import numpy as np

from engine.arrays import Array
from engine.estimators.problem import Goal
from engine.kernels.bridge import turned
from engine.kernels.elementary import exp_of, normal_cdf_of
from engine.kernels.random import Key
from engine.kernels.sobol import REPLICATES, Sobol
from engine.measures import figures
from engine.measures.sketch import Sample

QUARTERS = 4
"""A replicate's scenarios come in multiples of this, shared out among the three laws."""

_STRETCH = 3.0
_MIXES = ([3, 0, 1], [2, 0, 2], [1, 0, 3], [2, 1, 1], [1, 2, 1], [1, 1, 2], [0, 3, 1])
_LEAST_HITS = 100


@dataclass(frozen=True)
class Proposal:
    quarters: list[int]
    """Of the scenarios, that are nominal, shifted and widened."""
    direction: Array
    """The first Sobol dimension, which is the best stratified, moves the factors this way.

    If it is zero, the factors take the dimensions in the order of their `odds`.
    """
    shift: Array
    scale: Array
    odds: Array
    """Of each factor being the one widened."""

    @classmethod
    def plain(cls, factors: int, *, widened: int = 0) -> "Proposal":
        quarters = [QUARTERS - widened, 0, widened]
        ones = np.ones(factors)
        return cls(quarters, 0 * ones, 0 * ones, ones, ones / factors)

    @property
    def largest_weight(self) -> float:
        return QUARTERS / (self.quarters[0] + self.quarters[2] / _STRETCH)

    def ratios(self, factors: Array, laws: list[int]) -> Array:
        """The density of each of `laws` over the nominal one: shape (3, lanes)."""
        ratios = np.ones((3, factors.shape[1]))
        squares = factors * factors
        if laws[1]:
            precision = self.scale**-2
            constant = np.log(self.scale).sum() + precision @ self.shift**2 / 2
            exponent = (1 - precision) / 2 @ squares + (precision * self.shift) @ factors - constant
            ratios[1] = exp_of(np.minimum(exponent, 600))
        if laws[2]:
            squares *= (1 - _STRETCH**-2) / 2
            ratios[2] = self.odds / _STRETCH @ exp_of(np.minimum(squares, 600))
        return ratios

    def sequences(self, dimension: int, key: Key) -> list[Sobol]:
        # The widened law needs one more normal, to pick its factor.
        return [Sobol(dimension + (law == 2), (*key, law)) for law in range(3)]

    def draw(self, sequences: list[Sobol], start: int, count: int) -> tuple[Array, Array]:
        """Each replicate's scenarios `start` to `start + count`: normals, and weights."""
        size, parts = len(self.shift), []
        for law, (quarters, sequence) in enumerate(zip(self.quarters, sequences, strict=True)):
            if not quarters:
                continue
            normals = sequence.normals(start * quarters // QUARTERS, count * quarters // QUARTERS)
            pick, normals = normals[0], normals[int(law == 2) :]
            if self.direction.any():
                normals[:size] = turned(normals[:size], self.direction)
            else:
                normals[np.argsort(-self.odds, kind="stable")] = normals[:size].copy()
            if law == 1:
                normals[:size] *= self.scale[:, np.newaxis]
                normals[:size] += self.shift[:, np.newaxis]
            if law == 2:
                chosen = np.searchsorted(np.cumsum(self.odds)[:-1], normal_cdf_of(pick))
                normals[chosen, np.arange(len(chosen))] *= _STRETCH
            parts.append(normals.reshape(len(normals), REPLICATES, -1))
        joined = np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0]
        normals = joined.reshape(len(joined), -1)
        return normals, QUARTERS / (
            np.array(self.quarters) @ self.ratios(normals[:size], self.quarters)
        )

    def aligned(self, factors: Array, weights: Array, losses: Array) -> "Proposal":
        """With its first dimension along the loss's gradient, if that explains most of it."""
        centred = losses - np.average(losses, weights=weights)
        gradient = factors @ (weights * centred) / weights.sum()
        if len(factors) < 2 or len(losses) < 4 * len(factors) or not gradient.any():
            return self
        gradient = np.linalg.solve((factors * weights) @ factors.T / weights.sum(), gradient)
        if gradient @ gradient < 0.5 * np.average(centred**2, weights=weights):
            return self
        return replace(self, direction=gradient / np.linalg.norm(gradient))

    def tilted(self, goal: Goal, factors: Array, weights: Array, losses: Array) -> "Proposal":
        """Fitted by cross-entropy to the hardest measure, in the mix of least variance."""
        sample = Sample(losses, weights)
        values = np.array([figures.integrand(m, losses, sample) for m in goal.measures])
        means = values @ weights / weights.sum()
        targets = np.array(
            [goal.target(m, mean) for m, mean in zip(goal.measures, means, strict=True)]
        )
        errors = values - means[:, np.newaxis]
        floor = 1e-3 * np.sqrt(np.abs(errors) @ weights / weights.sum()) ** 2 + 1e-100
        burden = (
            np.minimum(np.abs(errors) / np.maximum(targets, floor)[:, np.newaxis], 1e100) ** 2
            * weights
        )
        hardest = values[np.argmax(burden.sum(axis=1))]
        interest = hardest - hardest.min()
        unreached = any(
            np.count_nonzero(losses > at) < 8 for at in figures.thresholds(goal.measures)
        )
        if unreached or np.count_nonzero(interest) < _LEAST_HITS:
            interest = np.asarray(
                losses >= sample.losses[-min(_LEAST_HITS, len(losses))], np.float64
            )
        fitted = self._moved_to(factors, weights * interest)
        ratios = fitted.ratios(factors, [1, 1, 1])
        costs = [(burden @ (1 / (np.array(mix) @ ratios))).max() for mix in _MIXES]
        return replace(fitted, quarters=[1, 2, 1] if unreached else _MIXES[int(np.argmin(costs))])

    def _moved_to(self, factors: Array, mass: Array) -> "Proposal":
        """The mean and variances under `mass`, less what could be noise in their estimates."""
        mass = mass / max(mass.max(), 1e-300) + 1e-300
        mass /= mass.sum()
        noise = float(mass @ mass)
        mean = factors @ mass
        along = float(self.direction @ mean) * self.direction
        across = mean - along
        kept = max(1 - 1.5 * (len(mean) - 1) * noise / max(float(across @ across), 1e-300), 0.0)
        shift = along + kept * across
        variances = (factors - shift[:, np.newaxis]) ** 2 @ mass
        scale = np.sqrt(np.clip(variances - 2 * np.sqrt(2 * noise), 1, 9))
        excess = np.maximum(factors**2 @ mass - 1, 0.0) + 1e-9
        odds = (1 / len(mean) + excess / excess.sum()) / 2
        return replace(self, shift=shift, scale=scale, odds=odds)
