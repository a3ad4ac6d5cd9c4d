"""A few scenarios that show where the tail is and how noisy inner samples are."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from engine.core.arrays import Array
from engine.core.codec import record
from engine.core.kernels.random import Stream
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import (
    BLOCK_SECONDS,
    Round,
    Rounds,
    batches,
    block_task,
    essential_seconds,
    gather,
)
from engine.estimators.importance_sampling import QUARTERS, Proposal, ProposalSampler, batch_size
from engine.estimators.nesting.scheme import Allocation, InnerMeans
from engine.estimators.problem import Layer, LossModel, NestedProblem, Setup
from engine.estimators.quadratic_control import TIGHT_ACCURACY, Quadratic, fitted_quadratic
from engine.measures import figures
from engine.measures.goal import Goal
from engine.measures.sketch import Sample

_LEAST_TO_TILT, _USUAL_COUNT, _MOST_COUNT = 16, 64, 256
"""Scenarios in each replicate. Between the last two, there are 8 in all for each factor."""
_USUAL_SECONDS, _MOST_SECONDS = 0.03, 0.6
"""The cost of its inner samples at which a pilot shrinks, and at which it stops tilting."""
_MOST_OUTER_SECONDS, _MOST_OBSERVED = 1.0, 2**22
"""Limits on a stage's cost without inner samples, and on its scenarios times their directions."""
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
    control: Quadratic | None = None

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
class PilotStage:
    """A proposal to draw from, and the inner samples in each of a scenario's two means."""

    setup: Setup
    proposal: Proposal
    number: int
    half: int
    allocation: Allocation | None


@block_task
def probe_block(problem: NestedProblem, setup: Setup, directions: tuple[int, int]) -> Array:
    """Return the direct losses at the `_PROBES` along a range of directions."""
    model, (start, stop), parts = problem.model(setup), directions, []
    for batch in batches(
        stop - start, max(REPLICATES * batch_size(model) // _PROBES.size, 1), start
    ):
        chosen = np.arange(batch.start, batch.stop).repeat(_PROBES.size)
        normals = np.zeros((model.dimension, len(chosen)))
        model.directions.push(normals, chosen, np.resize(_PROBES, len(chosen)))
        parts += model.direct(model.scenarios(normals), len(chosen), [Layer.FIT])
    return np.concatenate(parts).reshape(-1, *_PROBES.shape)


def _probed(problem: NestedProblem, setup: Setup) -> Rounds[Array]:
    """Return the losses at every direction's probes, or zeros if there is no time for them."""
    model = problem.model(setup)
    count, each = model.directions.count, _PROBES.size * model.cost_seconds
    if count * each <= essential_seconds(problem.goal.seconds):
        blocks = [
            (part.start, part.stop) for part in batches(count, math.ceil(BLOCK_SECONDS / each))
        ]
        essential = count * each < _USUAL_SECONDS
        if parts := (yield from gather(Round(probe_block, blocks, setup, count * each, essential))):
            return np.concatenate(parts)
    return np.zeros((count, *_PROBES.shape))


def _odds(model: LossModel, probed: Array) -> Array:
    """Return odds that are half even, and half by how far each direction's loss outgrows a line."""
    one, two, far = probed[..., :1], probed[..., 1:2], _PROBES[0, 2:]
    surprise = np.maximum(probed[..., 2:] - two - np.maximum(two - one, 0) * (far - 2), 0.0)
    # The best odds go as the root of a loss's probability, times its size.
    scores = surprise.sum(axis=1) @ np.exp(-(far**2) / 4) + 1e-300
    odds: Array = (1 / len(scores) + scores / scores.sum()) / 2
    if model.directions.scale_row is not None:
        # Probing the scale alone moves nothing, yet it is behind most of a fat tail.
        odds *= 1 - _SCALE_ODDS
        odds[model.directions.scale_row] += _SCALE_ODDS
    return odds


@block_task
def pilot_block(
    problem: NestedProblem, stage: PilotStage, scenarios: tuple[int, int]
) -> tuple[Array, float]:
    """Return a (start, count) of each replicate's scenarios, and the inner samples spent on them.

    The rows are the losses, the weights, the noise, and how far each lies along each direction.
    """
    model, key = problem.model(stage.setup), (problem.goal.seed, "pilot", stage.half, stage.number)
    normals, weights = ProposalSampler(stage.proposal, model, key).draw(*scenarios)
    states, lanes, noise, spent = model.scenarios(normals), len(weights), 0 * weights, 0.0
    (losses,) = model.direct(states, lanes, [Layer.FIT])
    if model.inner and stage.allocation:
        given, stream = model.inner.given(states, lanes), Stream(*key, "inner", scenarios[0])
        inner = InnerMeans(model.inner, given, stage.allocation, stream)
        first, second = np.split(inner.mean(np.tile(np.arange(lanes), 2), stage.half), 2)
        losses, noise = losses + (first + second) / 2, (first - second) ** 2 * stage.half / 2
        spent = inner.inner_samples
    return np.vstack([losses, weights, noise, model.directions.along(normals)]), spent


def _sizes(
    goal: Goal, model: LossModel, allocation: Allocation | None, allowance: float
) -> tuple[int, int, float]:
    """Return the scenarios in each replicate, the samples in half of one, and one's cost."""
    half, seconds = allocation.samples // 2 if allocation else 0, 0.0
    in_memory = _MOST_OBSERVED / (REPLICATES * model.directions.count)
    in_time = min(essential_seconds(goal.seconds), _MOST_OUTER_SECONDS) / (
        REPLICATES * model.cost_seconds
    )
    wanted = min(
        np.clip(model.factors / 4, _USUAL_COUNT, _MOST_COUNT), max(in_memory, _LEAST_TO_TILT)
    )
    count = power_of_two(max(min(wanted, in_time), QUARTERS))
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
    return count, half, model.cost_seconds + 2 * seconds


def run_pilot(
    problem: NestedProblem,
    setup: Setup,
    allocation: Allocation | None,
    allowance: float,
    tilt: bool,
) -> Rounds[Pilot]:
    """Sample, and if asked to `tilt`, fit the proposal to what was seen and do both again.

    It has the allocation's inner samples, or as many as the allowance and the time bear.
    """
    goal, model = problem.goal, problem.model(setup)
    count, half, each = _sizes(goal, model, allocation, allowance)
    tilt, cost, slopes = (
        tilt and count >= _LEAST_TO_TILT,
        REPLICATES * count * each,
        np.zeros(model.factors),
    )
    call = allocation.call_seconds(model.inner) if model.inner and allocation else 0.0
    fitting = count * max(BLOCK_SECONDS, call) / cost
    size = power_of_two(np.clip(fitting, QUARTERS, min(count, batch_size(model))))
    blocks, prior = [(start, size) for start in range(0, count, size)], None
    cost += call * len(blocks)
    if tilt:
        probed = yield from _probed(problem, setup)
        prior, slopes = _odds(model, probed), np.subtract(*probed[: model.factors, :, 0].T)
    proposal, drawn, spent = Proposal.plain(model, prior), 0, 0.0
    # A budget of inner samples has allowed for two stages only.
    free = (allocation is None or goal.inner_samples == np.inf) and cost < _MOST_SECONDS
    for number in range(_MOST_STAGES if tilt and free else 1 + tilt):
        stage, essential = (
            PilotStage(setup, proposal, number, half, allocation),
            cost < _USUAL_SECONDS,
        )
        if not (
            parts := (
                yield from gather(Round(pilot_block, blocks, stage, cost, essential or not number))
            )
        ):
            break
        rows = np.hstack([part for part, _ in parts])
        (losses, weights, noise), observed = rows[:3].copy(), rows[3:]
        drawn, spent = drawn + len(losses), spent + sum(samples for _, samples in parts)
        if not number:
            proposal = proposal.aligned(observed[: model.factors], weights, losses, slopes)
        if prior is not None:
            proposal = proposal.tilted(goal, observed, weights, losses, prior)
        if number and not proposal.rough:
            break
    found = Pilot(
        losses, weights, noise, max(2 * half, 1), proposal, model.cost_seconds, drawn, spent
    )
    if not tilt or model.inner or goal.relative > TIGHT_ACCURACY:
        return found
    beyond = (found.probabilities @ (losses > at) for at in figures.thresholds(goal.measures))
    least = min([0.5, *figures.tails(goal.measures), *beyond])
    return replace(found, control=fitted_quadratic(observed[: model.factors], losses, least))
