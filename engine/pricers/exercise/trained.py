"""A holder who follows a trained rule.

Training depends on nothing but the request and its seed, so any process can train a rule, or
adopt what another has learned. No test path is ever drawn from a training stream.
"""

import threading
from bisect import bisect_left
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from engine.core.arrays import Array, Mask
from engine.core.codec import record
from engine.instruments.claim import Cashflow, Path, Shares
from engine.pricers.exercise.hedge import Hedge
from engine.pricers.exercise.longstaff_schwartz import LongstaffSchwartz
from engine.pricers.exercise.mesh import Mesh, mesh_cost_seconds
from engine.pricers.exercise.stopping_problem import Rule, StoppingProblem
from engine.pricers.exercise.tsitsiklis_van_roy import TsitsiklisVanRoy
from engine.pricers.learner import USUAL_SECONDS
from engine.schema import rules
from engine.schema.rules import RuleTerms

Fault = Callable[[str, str], Exception]

_TRAINERS: dict[str, Callable[[StoppingProblem, int, int, Any], Rule]] = {
    "longstaff_schwartz": LongstaffSchwartz,
    "tsitsiklis_van_roy": TsitsiklisVanRoy,
    "mesh": Mesh,
}
# Default training paths: the counts in Dickmann and Schweizer's sections 4.1 and 4.2, cut by the
# heuristic limits below.
_MOST_PATHS, _MESH_PATHS = 100_000, 2500
_USUAL_LEAST_PATHS, _LEAST_PATHS, _DATE_SECONDS = 4096, 1024, 5e-4
_MESH_WEIGHTS = rules.MAX_MESH_WEIGHTS / 10


@record
class RuleSpec:
    """A type of rule and its number of training paths, which with a seed determine the rule."""

    type: str
    paths: int

    def cost_seconds(self, problem: StoppingProblem) -> float:
        """Return roughly the cost of one path on one date, in training or in testing."""
        deciding = mesh_cost_seconds(problem, self.paths) if self.type == "mesh" else 1e-7
        return problem.cost_seconds * 2 + deciding

    def training_seconds(self, problem: StoppingProblem) -> float:
        return len(problem.times) * (self.paths * self.cost_seconds(problem) + _DATE_SECONDS)


def _most_paths_in_memory(problem: StoppingProblem) -> int:
    return rules.MAX_TRAINING_POINTS // (len(problem.times) * problem.rows)


def default_spec(problem: StoppingProblem, kind: str, seconds: float = USUAL_SECONDS) -> RuleSpec:
    dates = len(problem.times)
    if kind == "mesh":
        paths = min(_MESH_PATHS, int((_MESH_WEIGHTS / dates) ** 0.5))
    else:
        affordable = int(seconds / (dates * RuleSpec(kind, 0).cost_seconds(problem)))
        least = max(int(_USUAL_LEAST_PATHS * seconds / USUAL_SECONDS), _LEAST_PATHS)
        paths = min(max(affordable, least), _MOST_PATHS)
    return RuleSpec(kind, min(paths, _most_paths_in_memory(problem)))


def checked_spec(problem: StoppingProblem, terms: RuleTerms, fault: Fault) -> RuleSpec:
    """Return the rule that `terms` ask for, or raise a `fault` on one of their fields."""
    if terms.type == "mesh" and problem.stepped:
        raise fault("type", "a mesh needs GBM assets; use longstaff_schwartz")
    if terms.type == "mesh" and problem.escrows is not None:
        raise fault("type", "a mesh needs assets with no cash dividends; use longstaff_schwartz")
    if terms.training_paths is None:
        return default_spec(problem, terms.type)
    most = _most_paths_in_memory(problem)
    if terms.type == "mesh":
        most = min(most, int((rules.MAX_MESH_WEIGHTS / len(problem.times)) ** 0.5))
    if terms.training_paths > most:
        raise fault("training_paths", f"is over the limit of {most} for these dates and assets")
    return RuleSpec(terms.type, terms.training_paths)


class TrainedHolder:
    """A holder who follows `spec`. The rule `dual_spec` gives the hedge and the upper bound."""

    def __init__(
        self, problem: StoppingProblem, spec: RuleSpec, seed: int, horizon: float = 0.0
    ) -> None:
        self.problem, self.spec, self.dates = problem, spec, problem.times
        kind = "longstaff_schwartz"
        self.dual_spec = spec if spec.type == kind else default_spec(problem, kind)
        deciding = spec.cost_seconds(problem) - 2 * problem.cost_seconds
        self.cost_seconds = len(self.dates) * deciding / 2
        self._seed, self._horizon, self._lock = seed, horizon, threading.Lock()
        self._rules: dict[RuleSpec, Rule] = {}

    @property
    def learning_seconds(self) -> float:
        return sum(spec.training_seconds(self.problem) for spec in {self.spec, self.dual_spec})

    def learn(self) -> Any:
        return [self.rule(spec).learned for spec in (self.spec, self.dual_spec)]

    def adopt(self, learned: Any) -> None:
        for spec, state in zip((self.spec, self.dual_spec), learned, strict=True):
            self.rule(spec, state)

    def hurry(self, seconds: float) -> None:
        """Train on fewer paths, unless the request says how many."""
        self.spec, self.dual_spec = (
            default_spec(self.problem, each.type, seconds)
            if each == default_spec(self.problem, each.type)
            else each
            for each in (self.spec, self.dual_spec)
        )

    def rule(self, spec: RuleSpec, learned: Any = None) -> Rule:
        """Return that rule: from what it has `learned` elsewhere, or else trained here, once."""
        with self._lock:
            if spec not in self._rules:
                self._rules[spec] = _TRAINERS[spec.type](
                    self.problem, spec.paths, self._seed, learned
                )
            return self._rules[spec]

    @property
    def hedge(self) -> Hedge:
        rule = self.rule(self.dual_spec)
        assert isinstance(rule, LongstaffSchwartz)
        return rule.hedge

    def _exercises(self, path: Path) -> Iterator[tuple[int, Array, Mask, Array]]:
        """Yield each date with its states, the lanes still alive, and what exercise pays them."""
        problem, rule, alive = self.problem, self.rule(self.spec), np.ones(1, dtype=np.bool_)
        for date in range(len(problem.times)):
            # Dates up to the horizon are decided once a scenario, not once an inner path.
            *rows, alive = np.broadcast_arrays(*problem.observed(path, date), alive)
            states = np.array(rows).reshape(len(rows), -1)
            payoff = problem.payoff(states) * alive.ravel()
            if date < problem.last and len(lanes := np.flatnonzero(payoff)):
                payoff[lanes] *= rule.stops(date, states.take(lanes, axis=1), payoff[lanes])
            yield date, states, alive, payoff.reshape(alive.shape)
            alive = alive & (payoff == 0).reshape(alive.shape)

    def cashflows(self, path: Path) -> Iterator[Cashflow]:
        """Yield each date's proceeds, less the hedge's gains after the horizon (of mean zero)."""
        problem, before = self.problem, np.empty(0)
        hedged = all(map(path.keeps_todays_drift, problem.assets))
        for date, states, alive, earned in self._exercises(path):
            if hedged and date and problem.times[date - 1] > self._horizon:
                gains = self.hedge.gains(date, before, states).reshape(alive.shape)
                earned = earned - alive * gains / problem.discounts[date]
            yield Cashflow(problem.times[date], earned)
            before = states

    def deliveries(self, path: Path, before: float) -> Iterator[Shares]:
        right = self.problem.right
        for date, _, _, earned in islice(self._exercises(path), bisect_left(self.dates, before)):
            yield from right.underlying.delivered(
                path, self.dates[date], np.where(earned > 0, right.sign, 0.0)
            )
