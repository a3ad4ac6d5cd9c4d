"""Importance sampling of scenarios, from a mixture of three laws for the factors.

`nominal` is the true law. `shifted` moves and stretches it toward the tail that the pilot found.
`widened` stretches one random factor a scenario, or one asset's move to an earlier date. So it
finds the losses that only a rare move in a single asset causes, even if the pilot missed them. It
is always in the mixture, and bounds every weight.
"""

from dataclasses import dataclass, replace

import numpy as np

from engine.arrays import Array, Indices
from engine.estimators.problem import Goal, LossModel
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
    """Of each factor, and then each move, being the one widened."""
    move_rows: Indices
    move_loadings: Array

    @classmethod
    def plain(cls, model: LossModel, *, widened: int = 0) -> "Proposal":
        quarters, ones = [QUARTERS - widened, 0, widened], np.ones(model.factors)
        rows, loadings = model.moves or (np.zeros((0, 0), dtype=np.intp), np.zeros((0, 0)))
        odds = np.ones(len(ones) + rows.shape[1])
        return cls(quarters, 0 * ones, 0 * ones, ones, odds / len(odds), rows, loadings)

    @property
    def largest_weight(self) -> float:
        return QUARTERS / (self.quarters[0] + self.quarters[2] / _STRETCH)

    def observed(self, normals: Array) -> Array:
        """The factors, and under them the moves."""
        factors = normals[: len(self.shift)]
        if not self.move_rows.size:
            return factors
        terms = zip(self.move_rows, self.move_loadings, strict=True)
        return np.vstack([factors, sum(normals[rows] * by[:, np.newaxis] for rows, by in terms)])

    def _widen(self, normals: Array, chosen: Indices) -> None:
        lanes, early = np.arange(len(chosen)), chosen >= len(self.shift)
        normals[chosen[~early], lanes[~early]] *= _STRETCH
        moves, lanes = chosen[early] - len(self.shift), lanes[early]
        rows, loadings = self.move_rows[:, moves], self.move_loadings[:, moves]
        added = (_STRETCH - 1) * (normals[rows, lanes] * loadings).sum(axis=0)
        for row, loading in zip(rows, loadings, strict=True):
            normals[row, lanes] += loading * added

    def ratios(self, observed: Array, laws: list[int]) -> Array:
        """The density of each of `laws` over the nominal one: shape (3, lanes)."""
        ratios = np.ones((3, observed.shape[1]))
        squares = observed * observed
        if laws[1]:
            precision, size = self.scale**-2, len(self.shift)
            constant = np.log(self.scale).sum() + precision @ self.shift**2 / 2
            exponent = (1 - precision) / 2 @ squares[:size] - constant
            exponent += (precision * self.shift) @ observed[:size]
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
                normals[np.argsort(-self.odds[:size], kind="stable")] = normals[:size].copy()
            if law == 1:
                normals[:size] *= self.scale[:, np.newaxis]
                normals[:size] += self.shift[:, np.newaxis]
            if law == 2:
                self._widen(
                    normals, np.searchsorted(np.cumsum(self.odds)[:-1], normal_cdf_of(pick))
                )
            parts.append(normals.reshape(len(normals), REPLICATES, -1))
        joined = np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0]
        normals = joined.reshape(len(joined), -1)
        return normals, QUARTERS / (
            np.array(self.quarters) @ self.ratios(self.observed(normals), self.quarters)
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

    def tilted(self, goal: Goal, observed: Array, weights: Array, losses: Array) -> "Proposal":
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
        fitted = self._moved_to(observed, weights * interest)
        ratios = fitted.ratios(observed, [1, 1, 1])
        costs = [(burden @ (1 / (np.array(mix) @ ratios))).max() for mix in _MIXES]
        return replace(fitted, quarters=[1, 2, 1] if unreached else _MIXES[int(np.argmin(costs))])

    def _moved_to(self, observed: Array, mass: Array) -> "Proposal":
        """The mean and variances under `mass`, less what could be noise in their estimates."""
        mass = mass / max(mass.max(), 1e-300) + 1e-300
        mass /= mass.sum()
        noise = float(mass @ mass)
        factors = observed[: len(self.shift)]
        mean = factors @ mass
        along = float(self.direction @ mean) * self.direction
        across = mean - along
        kept = max(1 - 1.5 * (len(mean) - 1) * noise / max(float(across @ across), 1e-300), 0.0)
        shift = along + kept * across
        variances = (factors - shift[:, np.newaxis]) ** 2 @ mass
        scale = np.sqrt(np.clip(variances - 2 * np.sqrt(2 * noise), 1, 9))
        excess = np.maximum(observed**2 @ mass - 1, 0.0) + 1e-9
        odds = (1 / len(excess) + excess / excess.sum()) / 2
        return replace(self, shift=shift, scale=scale, odds=odds)
