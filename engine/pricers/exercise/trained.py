"""A holder who follows a trained rule.

Training depends on nothing but the request and its seed, so each process that needs a rule trains
it for itself, once. No test path is ever drawn from a training stream.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.instruments.claim import Path
from engine.pricers.exercise.hedge import Hedge
from engine.pricers.exercise.longstaff_schwartz import LongstaffSchwartz
from engine.pricers.exercise.mesh import Mesh, mesh_seconds
from engine.pricers.exercise.stopping_problem import Rule, StoppingProblem
from engine.pricers.exercise.tsitsiklis_van_roy import TsitsiklisVanRoy
from engine.schema import rules
from engine.schema.rules import RuleTerms

Fault = Callable[[str, str], Exception]

_TRAINERS: dict[str, Callable[[StoppingProblem, int, int], Rule]] = {
    "longstaff_schwartz": LongstaffSchwartz,
    "tsitsiklis_van_roy": TsitsiklisVanRoy,
    "mesh": Mesh,
}
_MOST_PATHS, _LEAST_PATHS, _MESH_PATHS = 100_000, 4096, 2500
_TRAINING_SECONDS = 0.3


class Recipe(NamedTuple):
    type: str
    paths: int

    def seconds(self, problem: StoppingProblem) -> float:
        """Roughly the counted work for one path on one date, in training or in testing."""
        deciding = mesh_seconds(problem, self.paths) if self.type == "mesh" else 1e-7
        return problem.seconds * 2 + deciding


def _room(problem: StoppingProblem) -> int:
    return rules.MAX_TRAINING_POINTS // (len(problem.times) * problem.rows)


def usual_recipe(problem: StoppingProblem, kind: str = "longstaff_schwartz") -> Recipe:
    dates = len(problem.times)
    if kind == "mesh":
        paths = min(_MESH_PATHS, int((rules.MAX_MESH_WEIGHTS / 10 / dates) ** 0.5))
    else:
        affordable = int(_TRAINING_SECONDS / (dates * Recipe(kind, 0).seconds(problem)))
        paths = min(max(affordable, _LEAST_PATHS), _MOST_PATHS)
    return Recipe(kind, min(paths, _room(problem)))


def checked_recipe(problem: StoppingProblem, terms: RuleTerms, fault: Fault) -> Recipe:
    """`fault` is given the name of a field of `terms`."""
    if terms.type == "mesh" and problem.stochastic:
        raise fault("type", "a mesh needs GBM assets; use longstaff_schwartz")
    if terms.training_paths is None:
        return usual_recipe(problem, terms.type)
    most = _room(problem)
    if terms.type == "mesh":
        most = min(most, int((rules.MAX_MESH_WEIGHTS / len(problem.times)) ** 0.5))
    if terms.training_paths > most:
        raise fault("training_paths", f"is over the limit of {most} for these dates and assets")
    return Recipe(terms.type, terms.training_paths)


class TrainedHolder:
    def __init__(
        self, problem: StoppingProblem, recipe: Recipe, seed: int, horizon: float = 0.0
    ) -> None:
        self.problem, self.recipe, self.dates = problem, recipe, problem.times
        self.best = recipe if recipe.type == "longstaff_schwartz" else usual_recipe(problem)
        """The rule that gives the hedge and the upper bound."""
        self.seconds = len(self.dates) * (recipe.seconds(problem) - 2 * problem.seconds) / 2
        self._seed, self._horizon, self._lock = seed, horizon, threading.Lock()
        self._rules: dict[Recipe, Rule] = {}

    def rule(self, recipe: Recipe) -> Rule:
        with self._lock:
            if recipe not in self._rules:
                self._rules[recipe] = _TRAINERS[recipe.type](self.problem, recipe.paths, self._seed)
            return self._rules[recipe]

    @property
    def hedge(self) -> Hedge:
        rule = self.rule(self.best)
        assert isinstance(rule, LongstaffSchwartz)
        return rule.hedge

    def payoff(self, path: Path) -> Array:
        """Net of the hedge's gains after the horizon: they have mean zero in every scenario."""
        problem, rule = self.problem, self.rule(self.recipe)
        earned, alive = np.zeros(1), np.ones(1, dtype=np.bool_)
        states: Array = np.empty(0)
        for date, discount in enumerate(problem.discounts):
            # Dates up to the horizon are decided once a scenario, not once an inner path.
            *rows, alive = np.broadcast_arrays(*problem.observed(path, date), alive)
            before, states = states, np.array(rows).reshape(len(rows), -1)
            paid = problem.paid(states) * alive.ravel()
            if date < problem.last and len(lanes := np.flatnonzero(paid)):
                paid[lanes] *= rule.stops(date, states.take(lanes, axis=1), paid[lanes])
            earned = earned + discount * paid.reshape(alive.shape)
            if date and problem.times[date - 1] > self._horizon:
                earned -= alive * self.hedge.gains(date, before, states).reshape(alive.shape)
            alive = alive & (paid == 0).reshape(alive.shape)
        return earned / problem.discounts[-1]
