"""A first look at each unit's inner noise, from which controls are chosen and samples shared."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.codec import record
from engine.core.kernels.random import Stream
from engine.core.kernels.sobol import REPLICATES, Sobol, power_of_two
from engine.core.rounds import (
    BLOCK_SECONDS,
    Round,
    Rounds,
    block_task,
    essential_seconds,
    pack,
    require,
)
from engine.estimators.problem import InnerSampler, NestedProblem, Setup

_LEAST_SCENARIOS, _MOST_SCENARIOS, _MOST_SECONDS = 64, 512, 2.0
_WIDENING = 1.3
"""Its scenarios are so many times as wide as real ones, since the noise in the tails matters."""


class VariancePilot(NamedTuple):
    """Each unit's moments and cost, under the controls with the least variance for their cost."""

    controls: Indices
    variance: Array
    second_moment: Array
    cost: Array
    inner_samples: float


@record
class ControlTrial:
    """The controls to try, shape (choices, units), and in how many scenarios."""

    setup: Setup
    choices: Indices
    lanes: int


@block_task
def variance_pilot_block(problem: NestedProblem, trial: ControlTrial, units: list[int]) -> Array:
    """Return these units' variances and second moments, shape (choices, 2, units)."""
    model, key = problem.model(trial.setup), (problem.goal.seed, "survey")
    assert model.inner is not None
    normals = Sobol(model.dimension, key).normals(0, trial.lanes // REPLICATES)
    # Each scenario comes twice, so that one call gives both of its samples.
    scenarios = model.scenarios(_WIDENING * np.tile(normals, 2))
    losses = model.inner.given(scenarios, 2 * trial.lanes)
    stream, moments = Stream(*key, units[0]), []
    for controls in trial.choices:
        first, second = np.hsplit(losses.by_unit(np.array(units), controls, stream), 2)
        moments.append([(first - second) ** 2 / 2, (first**2 + second**2) / 2])
    return np.asarray(np.mean(moments, axis=-1))


def variance_pilot(
    problem: NestedProblem,
    inner: InnerSampler,
    setup: Setup,
    units: Indices,
    wanted: Sequence[int],
    allowance: float,
) -> Rounds[VariancePilot | None]:
    """Try each of the `wanted` sets of controls, or return None if that would cost too much."""
    if not len(units):
        return None
    choices = np.unique([inner.controls(controls) for controls in wanted], axis=0)
    counted = np.array([inner.inner_samples(controls)[units] for controls in choices])
    seconds = np.array([inner.cost_seconds(controls)[units] for controls in choices])
    most = min(_MOST_SECONDS, max(essential_seconds(problem.goal.seconds), BLOCK_SECONDS))
    affordable = min(allowance / counted.sum(), most / seconds.sum()) / 2
    lanes = power_of_two(min(_MOST_SCENARIOS, affordable))
    calls = sum(inner.call_seconds(controls)[units] for controls in choices)
    if lanes < _LEAST_SCENARIOS or 2 * np.sum(calls) > most:
        return None
    work = (2 * _MOST_SCENARIOS * seconds.sum(axis=0) + calls).tolist()
    blocks, trial = pack(units.tolist(), work), ControlTrial(setup, choices, lanes)
    parts = yield from require(Round(variance_pilot_block, blocks, trial, sum(work)))
    variances, squares = np.concatenate(parts, axis=2).swapaxes(0, 1)
    costs = counted if problem.goal.spends_budget else seconds
    best = np.argmin(variances * costs, axis=0), np.arange(len(units))
    controls, spent = choices[:, units][best], 2 * lanes * float(counted.sum())
    return VariancePilot(controls, variances[best], squares[best], costs[best], spent)
