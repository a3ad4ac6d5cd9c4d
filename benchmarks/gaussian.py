"""The Gaussian example of Gordy and Juneja (section 3), as a nested problem with exact answers."""

import math

import numpy as np
from scipy.special import ndtri

from engine.estimators.driver import Driver
from engine.estimators.nesting.mlmc import MultilevelScheme
from engine.estimators.nesting.nested import NestedScheme
from engine.estimators.problem import DirectLosses, Precomputed
from engine.jobs.executor import execute
from engine.market.directions import Directions
from engine.measures.goal import Goal
from engine.schema.measures import LossProbability
from engine.schema.methods import Multilevel, Nested

NU, ETA, POSITIONS, TAIL = 3, 10, 100, 0.01
DEVIATION = math.sqrt(1 + NU**2 / POSITIONS)
NOISE = ETA / math.sqrt(POSITIONS)
THRESHOLD = float(DEVIATION * ndtri(1 - TAIL))
PROBABILITY = LossProbability(type="loss_probability", threshold=THRESHOLD)


class Gaussian:
    """A problem and its model in one. A scenario is its own true loss."""

    call_seconds = 0.0
    rounding, groups, dimension, factors, approximate = 1e-13, (), 1, 1, False
    directions, cost_seconds = Directions(1), 5e-8

    def __init__(self, goal, *, sobol=True):
        self.goal, self.inner, self._sobol = goal, _Noise(), sobol

    def can_refine(self, refinements):
        return False

    def precompute(self, level, step_halvings, refinements):
        yield from ()
        return Precomputed()

    def model(self, setup):
        return self

    def inner_sampler(self, choice):
        return self.inner

    def scenarios(self, normals, *, doubled_step=False):
        if self._sobol:
            return DEVIATION * normals[0]
        # The papers' rates are for independent scenarios.
        rng = np.random.default_rng(normals[0, :8].view(np.uint64))
        return DEVIATION * rng.standard_normal(normals.shape[1])

    def direct(self, scenarios, lanes, layers):
        return [np.zeros(lanes) for _ in layers]

    def direct_with_errors(self, scenarios, lanes, layers):
        return DirectLosses(self.direct(scenarios, lanes, layers))


class _Noise:
    sizes = np.ones(1)

    def cost_seconds(self, controls):
        return np.full(1, 3e-9)

    def controls(self, wanted):
        return np.zeros(1, dtype=np.intp)

    def call_seconds(self, controls):
        return np.zeros(len(controls))

    def inner_samples(self, controls):
        return np.ones(1)

    def given(self, scenarios, lanes, *, doubled_step=False):
        return _Losses(scenarios)


class _Losses:
    def __init__(self, losses):
        self._losses = losses

    def mean(self, rows, counts, controls, stream, *, stratified=False):
        # The mean of normals is normal, so one draw stands for them all.
        return self._losses[rows] + NOISE / math.sqrt(counts[0]) * stream.normals(len(rows))

    def by_unit(self, units, controls, stream, count=1):
        return self.mean(np.arange(len(self._losses)), [count], controls, stream)[np.newaxis]


def solve(method, *, measures=(PROBABILITY,), seed=0, sobol=True, **goal):
    """Return the final assessment, under the real estimator that `method` describes."""
    nested = method["type"] == "nested"
    options = (Nested if nested else Multilevel)(**method)
    problem = Gaussian(Goal(list(measures), seed, **goal), sobol=sobol)
    scheme = NestedScheme(options) if nested else MultilevelScheme(options)
    driver = Driver(problem, None, scheme, tilt=options.importance_sampling)
    execute(driver.prepare(), problem, threads=1)
    return execute(driver.converge(), problem, threads=1)


def by_level(*, adaptive, inner_samples):
    """A multilevel run over fixed levels, whose variances and costs show their rates."""
    method = {
        "type": "mlmc",
        "adaptive": adaptive,
        "starting_level": 2,
        "levels": 5 if adaptive else 4,
    }
    return solve(method, inner_samples=inner_samples, spends_budget=True)


PLAIN = {
    "type": "nested",
    **dict.fromkeys(
        ("jackknife", "dynamic_allocation", "controls", "allocation", "importance_sampling"), False
    ),
}
"""Nested simulation with none of its refinements."""
