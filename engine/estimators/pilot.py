"""A few scenarios that show where the tail is and how noisy inner samples are."""

from dataclasses import asdict

import numpy as np

from engine.estimators.problem import Problem
from engine.estimators.proposal import QUARTERS, Proposal
from engine.estimators.sampling import drawer_for
from engine.estimators.scheme import Cost, Pilot, cost_of
from engine.kernels.random import Stream
from engine.kernels.sobol import REPLICATES, power_of_two
from engine.measures.sketch import Sample
from engine.rounds import Payload, Rounds, block_task, require

_LEAST_TO_TILT = 16
"""Scenarios a replicate."""
_WELCOME_SECONDS = 0.03
_MOST_SECONDS = 0.6


@block_task
def pilot_block(problem: Problem, setup: Payload, block: Payload) -> Payload:
    """Sample, and if asked to tilt, fit the proposal to what was seen and do both again."""
    goal, model = problem.goal, problem.model(setup)
    proposal = Proposal.plain(model, widened=2 * block["tilt"])
    inner_samples = 0.0
    for stage in range(1 + block["tilt"]):
        key = (goal.seed, "pilot", block["half"], stage)
        normals, weights = proposal.draw(
            proposal.sequences(model.dimension, key), 0, block["count"]
        )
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
        if block["tilt"]:
            proposal = proposal.tilted(goal, proposal.observed(normals), weights, losses)
    seen = {"losses": losses, "weights": weights, "noise": noise}
    return {**seen, "proposal": asdict(proposal), "inner_samples": inner_samples}


def run_pilot(
    problem: Problem, setup: Payload, samples: int, allowance: float, *, tilt: bool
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
        pilot_block, [block], setup, scenarios * (outer + 2 * inner.seconds)
    )
    sample = Sample(seen["losses"], seen["weights"])
    return Pilot(sample, **seen, samples=max(2 * half, 1), outer_seconds=outer, scenarios=scenarios)
