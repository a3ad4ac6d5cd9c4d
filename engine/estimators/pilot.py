"""A few scenarios that show where the tail is and how noisy inner samples are."""

from dataclasses import asdict

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.random import Stream
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import Payload, Round, Rounds, block_task, require
from engine.estimators.importance_sampling import QUARTERS, Proposal, Scenarios
from engine.estimators.nesting.scheme import Cost, Pilot, cost_of
from engine.estimators.outer_sampling import batch_size, drawer_for
from engine.estimators.problem import LossModel, NestedProblem
from engine.measures.sketch import Sample

_LEAST_TO_TILT = 16
"""Scenarios a replicate."""
_WELCOME_SECONDS = 0.03
_MOST_SECONDS = 0.6
_PROBES = np.array([[1.0, 2.0, 4.0, 5.5], [-1.0, -2.0, -4.0, -5.5]])
"""Standard deviations."""


def _probed_odds(model: LossModel, setup: Payload) -> Array:
    """Half even, and half by how far the loss in each direction outgrows a straight line."""
    count, parts = model.directions.count, []
    step = max(REPLICATES * batch_size(model) // _PROBES.size, 1)
    for first in range(0, count, step):
        chosen = np.arange(first, min(first + step, count)).repeat(_PROBES.size)
        normals = np.zeros((model.dimension, len(chosen)))
        model.directions.push(normals, chosen, np.resize(_PROBES, len(chosen)))
        parts += model.direct(setup, model.scenarios(normals), len(chosen), ["main"])
    losses, far = np.concatenate(parts).reshape(count, *_PROBES.shape), _PROBES[0, 2:]
    one, two = losses[..., :1], losses[..., 1:2]
    surprise = np.maximum(losses[..., 2:] - two - np.maximum(two - one, 0) * (far - 2), 0.0)
    scores = surprise.sum(axis=1) @ np.exp(-(far**2) / 4) + 1e-300
    odds: Array = (1 / count + scores / scores.sum()) / 2
    return odds


@block_task
def pilot_block(problem: NestedProblem, setup: Payload, block: Payload) -> Payload:
    """Sample, and if asked to tilt, fit the proposal to what was seen and do both again."""
    goal, model = problem.goal, problem.model(setup)
    prior = _probed_odds(model, setup) if block["tilt"] else None
    proposal = Proposal.plain(model, prior)
    inner_samples = 0.0
    for stage in range(1 + block["tilt"]):
        key = (goal.seed, "pilot", block["half"], stage)
        normals, weights = Scenarios(proposal, model, key).draw(0, block["count"])
        lanes = len(weights)
        scenarios = model.scenarios(normals)
        (losses,) = model.direct(setup, scenarios, lanes, ["main"])
        noise = np.zeros(lanes)
        if drawer := drawer_for(model, setup, scenarios, lanes, Stream(*key, "inner")):
            first, second = (drawer.mean(np.arange(lanes), block["half"]) for _ in range(2))
            losses, noise = losses + (first + second) / 2, (first - second) ** 2 * block["half"] / 2
            inner_samples += drawer.inner_samples
        if stage == 0:
            proposal = proposal.aligned(normals[: model.factors], weights, losses)
        if prior is not None:
            observed = model.directions.along(normals)
            proposal = proposal.tilted(goal, observed, weights, losses, prior)
    seen = {"losses": losses, "weights": weights, "noise": noise}
    return {**seen, "proposal": asdict(proposal), "inner_samples": inner_samples}


def run_pilot(
    problem: NestedProblem, setup: Payload, samples: int, allowance: float, *, tilt: bool
) -> Rounds[Pilot]:
    """With that many inner samples a scenario, or as many as the allowance and the time bear."""
    model = problem.model(setup)
    outer, inner = model.seconds(setup), Cost(0.0, 0.0)
    count, half = power_of_two(np.clip(model.factors / 4, 64, 256)), samples // 2
    while model.inner:
        inner = cost_of(model.inner, setup["plan"], half)
        halves = 4 * REPLICATES * count
        seconds = _WELCOME_SECONDS if count > _LEAST_TO_TILT else _MOST_SECONDS
        if halves * inner.inner_samples <= allowance and halves * inner.seconds <= seconds:
            break
        if count > _LEAST_TO_TILT or (count > QUARTERS and half <= 2):
            count //= 2
        elif half > 1:
            half //= 2
        else:
            break
    tilt = tilt and count >= _LEAST_TO_TILT
    scenarios, block = REPLICATES * count * (1 + tilt), {"count": count, "half": half, "tilt": tilt}
    (seen,) = yield from require(
        Round(pilot_block, [block], setup, scenarios * (outer + 2 * inner.seconds))
    )
    sample = Sample(seen["losses"], seen["weights"])
    return Pilot(sample, **seen, samples=max(2 * half, 1), outer_seconds=outer, scenarios=scenarios)
