"""Importance sampling of scenarios, from a mixture of three laws for their normals.

`nominal` is the true law. `shifted` moves and stretches it toward the tail that the pilot found.
`widened` stretches each scenario in one random direction. So it finds the losses that only a rare
move in a single asset causes, even if the pilot missed them. It is always in the mixture, and
bounds every weight.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.bridge import turned
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import exp, normal_cdf_of, quick_exp
from engine.core.kernels.random import Key
from engine.core.kernels.sobol import REPLICATES, Sobol, power_of_two
from engine.estimators.problem import LossModel
from engine.measures import figures
from engine.measures.goal import Goal
from engine.measures.sketch import Sample

QUARTERS = 4
"""A replicate's scenarios come in multiples of this, shared out among the three laws."""

_NOMINAL, _SHIFTED, _WIDENED = range(3)
_MIXES = ((3, 0, 1), (2, 0, 2), (1, 0, 3), (2, 1, 1), (1, 2, 1), (1, 1, 2), (0, 3, 1))
_PILOT_MIX, _FAR_TAIL_MIX = (2, 0, 2), (1, 2, 1)
_STRETCH = 3.0
"""Widening by this makes a move of 5 deviations a 1 in 20 event. No factor is stretched further."""
_LEAST_HITS, _THRESHOLD_REACHED = 100, 8
"""The scenarios that the shifted law is fitted to, and those that show a threshold is in reach."""
_LEAST_EXPLAINED = 0.5
"""The share of the loss's variance that its gradient must explain, to take the first dimension."""
_SCENARIOS_A_FACTOR = 4
_SHRINKAGE = 1.5
"""James and Stein's shrinkage of the shift across the gradient, with a margin."""
_LEAST_EFFECTIVE, _TEMPERING, _MOST_TEMPERINGS = 30, 0.7, 10
"""A fit's weights are raised to this power until they are worth so many equal ones."""
_CLEAR_SHIFT = 6
"""One factor's shift is not shrunk if it is so many standard errors, which chance never gives."""
_BATCH_NORMALS, _MOST_BATCH = 2**21, 512
_DEAR_CALL, _MOST_WIDENING = 0.02, 4
"""A batch is wider by the cost of a call over these seconds, up to so many times."""
_TINY = 1e-300


def batch_size(model: LossModel) -> int:
    """Return the scenarios of each replicate to draw at once.

    They are few enough to stay near the cache, unless the calls would cost more than that saves.
    """
    widening = np.clip(model.call_seconds / _DEAR_CALL, 1, _MOST_WIDENING)
    fitting = widening * _BATCH_NORMALS / (REPLICATES * model.dimension)
    return power_of_two(np.clip(fitting, QUARTERS, _MOST_BATCH))


def _unit(vector: Array) -> Array:
    """Return a vector that is not zero, scaled to a length of 1, however short it is."""
    scaled = vector / np.abs(vector).max()
    return np.asarray(scaled / np.linalg.norm(scaled))


def _effective_count(weights: Array) -> float:
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def _tempered(weights: Array) -> Array:
    """Return probabilities like these weights, but evened out if a few would decide a fit."""
    weights = weights if weights.any() else np.ones(len(weights))
    for _ in range(_MOST_TEMPERINGS):
        if _effective_count(weights) >= _LEAST_EFFECTIVE:
            break
        weights = weights**_TEMPERING
    return weights / float(weights.sum())


@kernel
def _fill_shifted(observed: Array, shift: Array, scale: Array, out: Array) -> None:
    out[:] = -np.log(scale).sum()
    for factor in range(len(shift)):
        row, mean, inverse = observed[factor], shift[factor], 1 / scale[factor]
        for i in range(len(out)):
            moved = (row[i] - mean) * inverse
            out[i] += (row[i] - moved) * (row[i] + moved) / 2
    for i in range(len(out)):
        out[i] = exp(min(out[i], 600.0))


@kernel
def _fill_widened(observed: Array, odds: Array, out: Array) -> None:
    out[:] = 0.0
    for direction in range(len(odds)):
        row, share = observed[direction], odds[direction] / _STRETCH
        for i in range(len(out)):
            out[i] += share * quick_exp(min(row[i] * row[i] * ((1 - _STRETCH**-2) / 2), 600.0))


@record
class Proposal:
    """The mixture that scenarios are drawn from."""

    quarters: tuple[int, int, int]
    """How many quarters of the scenarios are nominal, shifted and widened."""
    direction: Array
    """The first Sobol dimension, which is the best stratified, moves the factors this way. If it
    is zero, the factors take the dimensions in the order of their `odds`."""
    shift: Array
    scale: Array
    odds: Array
    """The probability that each of the model's `directions` is the one widened."""
    rough: bool = False
    """Whether so few scenarios carried the weight of its fit that another stage would help."""

    @classmethod
    def plain(cls, model: LossModel, odds: Array | None = None) -> "Proposal":
        """Return the nominal law, or given `odds` a mixture with half the scenarios widened."""
        ones, count = np.ones(model.factors), model.directions.count
        if odds is None:
            return cls((QUARTERS, 0, 0), 0 * ones, 0 * ones, ones, np.full(count, 1 / count))
        return cls(_PILOT_MIX, 0 * ones, 0 * ones, ones, odds)

    @property
    def largest_weight(self) -> float:
        return QUARTERS / (self.quarters[_NOMINAL] + self.quarters[_WIDENED] / _STRETCH)

    def ratios(self, observed: Array, used: Sequence[int]) -> Array:
        """Return each `used` law's density over the nominal one, shape (3, lanes).

        `observed` has shape (directions, lanes), and says how far each scenario lies along each.
        """
        ratios, observed = np.ones((3, observed.shape[1])), np.ascontiguousarray(observed)
        if used[_SHIFTED]:
            _fill_shifted(observed, self.shift, self.scale, ratios[_SHIFTED])
        if used[_WIDENED]:
            _fill_widened(observed, self.odds, ratios[_WIDENED])
        return ratios

    def aligned(self, factors: Array, weights: Array, losses: Array, slopes: Array) -> "Proposal":
        """Return it with the first dimension along the loss's gradient, if that explains enough.

        With too few scenarios to regress on every factor, it tries the probed `slopes`, and all the
        factors together.
        """
        centred, shares = losses - np.average(losses, weights=weights), weights / weights.sum()
        centred /= max(np.abs(centred).max(), _TINY)  # Or the squares of tiny losses underflow.
        gradient = factors @ (shares * centred)
        if len(factors) < 2 or not gradient.any():
            return self
        if len(losses) >= _SCENARIOS_A_FACTOR * len(factors):
            gradient = np.linalg.solve((factors * shares) @ factors.T, gradient)
        else:
            guesses = [_unit(each) for each in (slopes, 0 * slopes + 1) if each.any()]
            gradient = max((gradient @ each * each for each in guesses), key=lambda g: g @ g)
        if gradient @ gradient <= _LEAST_EXPLAINED * shares @ centred**2:
            return self
        return replace(self, direction=_unit(gradient))

    def tilted(
        self, goal: Goal, observed: Array, weights: Array, losses: Array, prior: Array
    ) -> "Proposal":
        """Return it fitted by cross-entropy to the hardest measure, in the least noisy mix."""
        sample = Sample(losses, weights)
        values = np.array([figures.integrand(m, losses, sample) for m in goal.measures])
        means = values @ weights / weights.sum()
        errors = np.abs(values - means[:, np.newaxis])
        # A measure near zero has a target near zero, and must not outweigh all the others.
        floor = 1e-3 * errors @ weights / weights.sum() + 1e-100
        targets = np.maximum(list(map(goal.target, goal.measures, means)), floor)
        variances = np.minimum(errors / targets[:, np.newaxis], 1e100) ** 2 * weights
        hardest = values[np.argmax(variances.sum(axis=1))]
        interest = hardest - hardest.min()
        hits = (np.count_nonzero(losses > at) for at in figures.thresholds(goal.measures))
        unreached = any(count < _THRESHOLD_REACHED for count in hits)
        mass, seen = _tempered(weights * interest), np.count_nonzero(interest)
        rough = seen > 0 and _effective_count(weights * interest) < _LEAST_EFFECTIVE
        if unreached or seen < _LEAST_HITS:
            # The worst losses stand in for hits that are missing, but may have another cause.
            worst = _tempered(weights * (losses >= sample.losses[-min(_LEAST_HITS, len(losses))]))
            share = seen / (seen + _THRESHOLD_REACHED / 2)
            mass = share * mass + (1 - share) * worst
        fitted = self._moved_to(observed, mass, prior)
        ratios = fitted.ratios(observed, (1, 1, 1))
        best = min(_MIXES, key=lambda mix: (variances @ (1 / (np.array(mix) @ ratios))).max())
        return replace(fitted, quarters=_FAR_TAIL_MIX if unreached else best, rough=bool(rough))

    def _moved_to(self, observed: Array, mass: Array, prior: Array) -> "Proposal":
        """Return it with the factors' moments under `mass`, less what could be noise in them."""
        noise, factors = float(mass @ mass), observed[: len(self.shift)]
        mean = factors @ mass
        along = float(self.direction @ mean) * self.direction
        across = mean - along
        by_chance = (len(mean) - 1) * noise / max(float(across @ across), 1e-300)
        clear = np.abs(across) > _CLEAR_SHIFT * np.sqrt(noise)
        shift = along + np.where(clear, 1.0, max(1 - _SHRINKAGE * by_chance, 0.0)) * across
        variances = (factors - shift[:, np.newaxis]) ** 2 @ mass
        scale = np.sqrt(np.clip(variances - 2 * np.sqrt(2 * noise), 1, _STRETCH**2))
        excess = np.maximum(observed**2 @ mass - 1, 0.0) + 1e-9
        odds = (prior + excess / excess.sum()) / 2
        return replace(self, shift=shift, scale=scale, odds=odds)


class ProposalSampler:
    """Draws a proposal's normals, which depend only on a key."""

    def __init__(self, proposal: Proposal, model: LossModel, key: Key) -> None:
        self._proposal, self._directions = proposal, model.directions
        # The widened law needs one more normal, to pick its direction.
        self._sequences = [Sobol(model.dimension + (k == _WIDENED), (*key, k)) for k in range(3)]

    def _of_law(self, law: int, start: int, count: int) -> Array:
        proposal, normals = self._proposal, self._sequences[law].normals(start, count)
        pick, normals, size = normals[0], normals[int(law == _WIDENED) :], len(proposal.shift)
        if proposal.direction.any():
            if (row := self._directions.scale_row) is not None:
                normals[[1, row]] = normals[[row, 1]]  # It gets the second best dimension.
            normals[:size] = turned(normals[:size], proposal.direction)
        else:
            normals[np.argsort(-proposal.odds[:size], kind="stable")] = normals[:size].copy()
        if law == _SHIFTED:
            normals[:size] *= proposal.scale[:, np.newaxis]
            normals[:size] += proposal.shift[:, np.newaxis]
        if law == _WIDENED:
            chosen = np.searchsorted(np.cumsum(proposal.odds)[:-1], normal_cdf_of(pick))
            self._directions.stretch(normals, chosen, _STRETCH)
        return normals.reshape(len(normals), REPLICATES, -1)

    def draw(self, start: int, count: int) -> tuple[Array, Array]:
        """Return `count` scenarios of each replicate: normals (dimension, lanes), and weights."""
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
