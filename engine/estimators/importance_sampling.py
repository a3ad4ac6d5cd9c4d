"""Importance sampling of scenarios, from a mixture of three laws for the factors.

`nominal` is the true law. `shifted` moves and stretches it toward the tail that the pilot found.
`widened` stretches each scenario in one random direction. So it finds the losses that only a rare
move in a single asset causes, even if the pilot missed them. It is always in the mixture, and
bounds every weight.
"""

from dataclasses import dataclass, replace

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.bridge import turned
from engine.core.kernels.elementary import exp_of, normal_cdf_of
from engine.core.kernels.random import Key
from engine.core.kernels.sobol import REPLICATES, Sobol
from engine.estimators.problem import LossModel
from engine.measures import figures
from engine.measures.goal import Goal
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
    """Of each of the model's `directions` being the one widened."""

    @classmethod
    def plain(cls, model: LossModel, odds: Array | None = None) -> "Proposal":
        """Given `odds`, half the scenarios are widened."""
        ones, quarters = np.ones(model.factors), [2, 0, 2]
        if odds is None:
            count, quarters = model.directions.count, [QUARTERS, 0, 0]
            odds = np.full(count, 1 / count)
        return cls(quarters, 0 * ones, 0 * ones, ones, odds)

    @property
    def largest_weight(self) -> float:
        return QUARTERS / (self.quarters[0] + self.quarters[2] / _STRETCH)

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

    def tilted(
        self, goal: Goal, observed: Array, weights: Array, losses: Array, prior: Array
    ) -> "Proposal":
        """Fitted by cross-entropy to the hardest measure, in the mix of least variance.

        `observed` is along the model's directions, and half the odds stay as in the `prior`.
        """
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
        fitted = self._moved_to(observed, weights * interest, prior)
        ratios = fitted.ratios(observed, [1, 1, 1])
        costs = [(burden @ (1 / (np.array(mix) @ ratios))).max() for mix in _MIXES]
        return replace(fitted, quarters=[1, 2, 1] if unreached else _MIXES[int(np.argmin(costs))])

    def _moved_to(self, observed: Array, mass: Array, prior: Array) -> "Proposal":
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
        odds = (prior + excess / excess.sum()) / 2
        return replace(self, shift=shift, scale=scale, odds=odds)


class Scenarios:
    """A proposal's scenarios, which depend only on a key."""

    def __init__(self, proposal: Proposal, model: LossModel, key: Key) -> None:
        self._proposal, self._directions = proposal, model.directions
        # The widened law needs one more normal, to pick its direction.
        self._sequences = [Sobol(model.dimension + (law == 2), (*key, law)) for law in range(3)]

    def _of_law(self, law: int, start: int, count: int) -> Array:
        proposal, normals = self._proposal, self._sequences[law].normals(start, count)
        pick, normals, size = normals[0], normals[int(law == 2) :], len(proposal.shift)
        if proposal.direction.any():
            normals[:size] = turned(normals[:size], proposal.direction)
        else:
            normals[np.argsort(-proposal.odds[:size], kind="stable")] = normals[:size].copy()
        if law == 1:
            normals[:size] *= proposal.scale[:, np.newaxis]
            normals[:size] += proposal.shift[:, np.newaxis]
        if law == 2:
            chosen = np.searchsorted(np.cumsum(proposal.odds)[:-1], normal_cdf_of(pick))
            along = self._directions.along(normals)[chosen, np.arange(len(chosen))]
            self._directions.push(normals, chosen, (_STRETCH - 1) * along)
        return normals.reshape(len(normals), REPLICATES, -1)

    def draw(self, start: int, count: int) -> tuple[Array, Array]:
        """Each replicate's scenarios `start` to `start + count`: normals, and weights."""
        quarters = self._proposal.quarters
        parts = [
            self._of_law(law, start * share // QUARTERS, count * share // QUARTERS)
            for law, share in enumerate(quarters)
            if share
        ]
        joined = np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0]
        normals = joined.reshape(len(joined), -1)
        ratios = self._proposal.ratios(self._directions.along(normals), quarters)
        return normals, QUARTERS / (np.array(quarters) @ ratios)
