"""A few scenarios that show where the tail is and how noisy inner samples are."""

from functools import cached_property

import numpy as np

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.random import Stream
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import Round, Rounds, batches, block_task, require
from engine.estimators.importance_sampling import QUARTERS, Proposal, ProposalSampler, batch_size
from engine.estimators.nesting.scheme import Allocation, InnerMeans
from engine.estimators.problem import Layer, LossModel, NestedProblem, Setup
from engine.measures.sketch import Sample

_LEAST_TO_TILT, _USUAL_COUNT, _MOST_COUNT = 16, 64, 256
"""Scenarios in each replicate. Between the last two, there are 8 in all for each factor."""
_USUAL_SECONDS, _MOST_SECONDS = 0.03, 0.6
"""The cost of its inner samples at which a pilot shrinks, and at which it stops tilting."""
_PROBES = np.array([[1.0, 2.0, 4.0, 5.5], [-1.0, -2.0, -4.0, -5.5]])
"""Standard deviations along a direction: two that set a straight line, and two that test it."""
_MOST_STAGES, _SCALE_ODDS = 5, 1 / 2
_MOST_NOISE_SHARE = 0.95
_NEAR_SHARE, _LEAST_NEAR = 1 / 8, 64
"""The share and the least number of the scenarios that count as near a loss."""


@record
class Pilot:
    """Weighted scenarios whose losses carry inner noise, and the proposal fitted to them."""

    losses: Array
    weights: Array
    noise: Array
    """For each scenario, an unbiased estimate of the variance of one inner sample."""
    samples: int
    """The inner samples behind each loss."""
    proposal: Proposal
    outer_seconds: float
    scenarios: int
    inner_samples: float

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.losses, self.weights)

    @property
    def probabilities(self) -> Array:
        return np.asarray(self.weights / self.weights.sum())

    @property
    def mean_noise(self) -> float:
        return float(np.average(self.noise, weights=self.weights))

    @property
    def noise_share(self) -> float:
        """The share of the losses' variance that is inner noise."""
        variance = max(self.sample.deviation**2, 1e-300)
        return min(self.mean_noise / self.samples / variance, _MOST_NOISE_SHARE)

    @property
    def signal(self) -> float:
        """The variance of the true loss."""
        return max(self.sample.deviation**2 * (1 - self.noise_share), 1e-300)

    def noise_near(self, loss: float) -> float:
        """Return the variance of one inner sample in the scenarios closest to this loss."""
        count = max(int(_NEAR_SHARE * len(self.losses)), _LEAST_NEAR)
        nearest = np.argsort(np.abs(self.losses - loss))[:count]
        return float(np.average(self.noise[nearest], weights=self.weights[nearest]))

    def true_quantile(self, tail: float) -> float:
        """Return the pilot's quantile, drawn in by as much as the noise has spread it."""
        shrink = np.sqrt(1 - self.noise_share)
        return float(self.sample.mean + shrink * (self.sample.quantile(tail) - self.sample.mean))


@record
class PilotSize:
    """A pilot's scenarios in each replicate, and the samples in each of a scenario's two means."""

    count: int
    half: int
    tilt: bool
    allocation: Allocation | None


def _probed_odds(model: LossModel) -> Array:
    """Return odds that are half even, and half by how far each direction's loss outgrows a line."""
    count, parts = model.directions.count, []
    for batch in batches(count, max(REPLICATES * batch_size(model) // _PROBES.size, 1)):
        chosen = np.arange(batch.start, batch.stop).repeat(_PROBES.size)
        normals = np.zeros((model.dimension, len(chosen)))
        model.directions.push(normals, chosen, np.resize(_PROBES, len(chosen)))
        parts += model.direct(model.scenarios(normals), len(chosen), [Layer.FIT])
    losses, far = np.concatenate(parts).reshape(count, *_PROBES.shape), _PROBES[0, 2:]
    one, two = losses[..., :1], losses[..., 1:2]
    surprise = np.maximum(losses[..., 2:] - two - np.maximum(two - one, 0) * (far - 2), 0.0)
    # The best odds go as the root of a loss's probability, times its size.
    scores = surprise.sum(axis=1) @ np.exp(-(far**2) / 4) + 1e-300
    odds: Array = (1 / count + scores / scores.sum()) / 2
    if model.directions.scale_row is not None:
        # Probing the scale alone moves nothing, yet it is behind most of a fat tail.
        odds *= 1 - _SCALE_ODDS
        odds[model.directions.scale_row] += _SCALE_ODDS
    return odds


@block_task
def pilot_block(problem: NestedProblem, setup: Setup, size: PilotSize) -> Pilot:
    """Sample, and if asked to tilt, fit the proposal to what was seen and do both again."""
    goal, model, lanes = problem.goal, problem.model(setup), REPLICATES * size.count
    prior = _probed_odds(model) if size.tilt else None
    proposal, noise, spent = Proposal.plain(model, prior), np.zeros(lanes), 0.0
    # A budget of inner samples has allowed for two stages only.
    free = size.allocation is None or goal.inner_samples == np.inf
    least, most = (
        1 + size.tilt,
        _MOST_STAGES if size.tilt and free else 1 + size.tilt,
    )
    for stage in range(most):
        key = (goal.seed, "pilot", size.half, stage)
        normals, weights = ProposalSampler(proposal, model, key).draw(0, size.count)
        scenarios = model.scenarios(normals)
        (losses,) = model.direct(scenarios, lanes, [Layer.FIT])
        if model.inner and size.allocation:
            given = model.inner.given(scenarios, lanes)
            inner = InnerMeans(model.inner, given, size.allocation, Stream(*key, "inner"))
            first, second = (inner.mean(np.arange(lanes), size.half) for _ in range(2))
            losses, noise = losses + (first + second) / 2, (first - second) ** 2 * size.half / 2
            spent += inner.inner_samples
        if stage == 0:
            proposal = proposal.aligned(normals[: model.factors], weights, losses)
        if prior is not None:
            observed = model.directions.along(normals)
            proposal = proposal.tilted(goal, observed, weights, losses, prior)
        if stage + 1 >= least and not proposal.rough:
            break
    samples, drawn = max(2 * size.half, 1), lanes * (stage + 1)
    return Pilot(losses, weights, noise, samples, proposal, model.cost_seconds, drawn, spent)


def run_pilot(
    problem: NestedProblem,
    setup: Setup,
    allocation: Allocation | None,
    allowance: float,
    tilt: bool,
) -> Rounds[Pilot]:
    """Run a pilot with the allocation's samples, or as many as the allowance and the time bear."""
    model, half, seconds = problem.model(setup), allocation.samples // 2 if allocation else 0, 0.0
    count = power_of_two(np.clip(model.factors / 4, _USUAL_COUNT, _MOST_COUNT))
    while model.inner and allocation:
        seconds, samples = allocation.cost(model.inner, half)
        means = 4 * REPLICATES * count  # Two halves in each of two stages.
        most = _USUAL_SECONDS if count > _LEAST_TO_TILT else _MOST_SECONDS
        if means * samples <= allowance and means * seconds <= most:
            break
        if count > _LEAST_TO_TILT or (count > QUARTERS and half <= 2):
            count //= 2
        elif half > 1:
            half //= 2
        else:
            break
    size = PilotSize(count, half, tilt and count >= _LEAST_TO_TILT, allocation)
    cost = REPLICATES * count * (1 + size.tilt) * (model.cost_seconds + 2 * seconds)
    (pilot,) = yield from require(Round(pilot_block, [size], setup, cost))
    return pilot
