"""A first look at each unit's inner noise, from which controls are chosen and samples shared."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.random import Stream
from engine.core.kernels.sobol import REPLICATES, Sobol, power_of_two
from engine.core.rounds import Payload, Round, Rounds, block_task, pack, require
from engine.estimators.problem import NestedProblem

_MOST_SCENARIOS = 512
_LEAST_SCENARIOS = 64
_MOST_SECONDS = 2.0


class VariancePilot(NamedTuple):
    """For each unit, under the controls that give it the least variance for their cost."""

    controls: Indices
    variance: Array
    second_moment: Array
    cost: Array
    inner_samples: float
    """That the survey spent."""


@block_task
def variance_pilot_block(problem: NestedProblem, setup: Payload, block: Payload) -> Payload:
    model, seed, lanes = problem.model(setup), problem.goal.seed, setup["lanes"]
    assert model.inner is not None
    normals = Sobol(model.dimension, (seed, "survey")).normals(0, lanes // REPLICATES)
    # A little wider than real scenarios, since it is the noise in the tails that matters.
    losses, units = model.inner.given(model.scenarios(1.3 * normals), lanes), block["units"]
    stream, moments = Stream(seed, "survey", int(units[0])), []
    for controls in setup["choices"]:
        first, second = (losses.by_unit(units, controls, stream) for _ in range(2))
        moments.append([(first - second) ** 2 / 2, (first**2 + second**2) / 2])
    return {"moments": np.mean(moments, axis=-1)}


def survey(
    problem: NestedProblem, setup: Payload, units: Indices, wanted: Sequence[int], allowance: float
) -> Rounds[VariancePilot | None]:
    """Try each of the `wanted` sets of controls. None if that would cost too much."""
    inner = problem.model(setup).inner
    assert inner is not None
    choices = np.unique([inner.controls(controls) for controls in wanted], axis=0)
    counted = np.array([inner.inner_samples(controls)[units] for controls in choices])
    seconds = np.array([inner.seconds(controls)[units] for controls in choices])
    affordable = min(allowance / counted.sum(), _MOST_SECONDS / seconds.sum()) / 2
    lanes = power_of_two(min(_MOST_SCENARIOS, affordable))
    if lanes < _LEAST_SCENARIOS:
        return None
    work = 2 * _MOST_SCENARIOS * seconds.sum(axis=0) + 1e-3 * len(choices) * np.isnan(
        inner.sizes[units]
    )
    blocks = [{"units": units[block]} for block in pack(range(len(work.tolist())), work.tolist())]
    shared = {**setup, "lanes": lanes, "choices": choices}
    parts = yield from require(Round(variance_pilot_block, blocks, shared, float(work.sum())))
    variances, squares = np.concatenate([part["moments"] for part in parts], axis=2).swapaxes(0, 1)
    costs = counted if problem.goal.spends_budget else seconds
    best = np.argmin(variances * costs, axis=0), np.arange(len(units))
    spent = 2 * lanes * float(counted.sum())
    return VariancePilot(
        choices[:, units][best], variances[best], squares[best], costs[best], spent
    )
