"""A first look at each unit's inner noise, from which samples are shared out."""

import numpy as np

from engine.arrays import Array, Indices
from engine.estimators.problem import Problem
from engine.kernels.random import Stream
from engine.kernels.sobol import REPLICATES, Sobol, power_of_two
from engine.rounds import Payload, Rounds, block_task, pack, require

_MOST_SCENARIOS = 512
_LEAST_SCENARIOS = 64
_MOST_SECONDS = 2.0


@block_task
def survey_block(problem: Problem, setup: Payload, block: Payload) -> Payload:
    model, seed, lanes = problem.model(setup), problem.goal.seed, setup["lanes"]
    assert model.inner is not None
    scenarios = model.scenarios(
        Sobol(model.dimension, (seed, "survey")).normals(0, lanes // REPLICATES)
    )
    losses, units = model.inner.given(scenarios, lanes), block["units"]
    stream, moments = Stream(seed, "survey", int(units[0])), []
    for modes in setup["choices"]:
        first, second = (losses.by_unit(units, modes, stream) for _ in range(2))
        moments.append(
            [((first - second) ** 2).mean(axis=1) / 2, (first**2 + second**2).mean(axis=1) / 2]
        )
    return {"moments": np.array(moments)}


def survey(
    problem: Problem, setup: Payload, units: Indices, choices: list[Indices], allowance: float
) -> Rounds[tuple[Array | None, float]]:
    """Each unit's inner variance and second moment under each choice of controls, and the cost.

    The moments have shape (choices, 2, units), or are None if a survey would cost too much.
    """
    inner = problem.model(setup).inner
    assert inner is not None
    each = 2 * sum(float(inner.inner_samples(modes)[units].sum()) for modes in choices)
    seconds = 2 * np.sum([inner.seconds(modes)[units] for modes in choices], axis=0)
    lanes = power_of_two(min(_MOST_SCENARIOS, allowance / each, _MOST_SECONDS / seconds.sum()))
    if lanes < _LEAST_SCENARIOS:
        return None, 0.0
    costs = _MOST_SCENARIOS * seconds + 2e-5
    blocks = [{"units": units[block]} for block in pack(costs.tolist())]
    parts = yield from require(
        survey_block, blocks, {**setup, "lanes": lanes, "choices": choices}, float(costs.sum())
    )
    return np.concatenate([part["moments"] for part in parts], axis=2), lanes * each
