"""A price between two bounds: a trained rule's value, and the dual bound above it.

The rule's value is sampled plainly, or as Dickmann and Schweizer do for a rule that is costly to
follow: from a cheap rule's value plus the difference between the two (section 4.2), or from a
ladder of meshes, each ten times the last (equation 5). Differences are sampled with branching.
The upper bound is that of the Longstaff-Schwartz rule, whichever rule gives the lower. Under
Heston both are widened by the time-step error of the European option on the same terms.
"""

import math
from itertools import pairwise
from typing import Protocol

from engine.book.book import Book, Holding
from engine.book.requests import Request
from engine.core.kernels.random import Stream
from engine.core.rounds import Payload, block_task
from engine.instruments.exercisable import Exercisable
from engine.pricers.exercise.trained import Recipe, TrainedHolder
from engine.schema.results import PositionPrice
from engine.valuation.exercise.allocation import PILOT_REPLICATIONS, Sum, Term
from engine.valuation.exercise.branching import Calibration, difference
from engine.valuation.exercise.continuous import continuous_premium
from engine.valuation.exercise.dual import duality_gap
from engine.valuation.exercise.path_sums import PathSums
from engine.valuation.exercise.walker import Walker

GAP_SCALE = 0.03
"""A path's duality gap when it has one, over the index's spread."""
_FIRST_INNER, _MOST_INNER = 32, 8192
_NEGLIGIBLE = 1e-4
"""Of the index's spread: an option shown to be worth less than this is sampled no further."""


class HasBook(Protocol):
    @property
    def book(self) -> Book: ...


def trained_holder(holding: Holding) -> TrainedHolder | None:
    claim = holding.claim
    holder = claim.holder if isinstance(claim, Exercisable) else None
    return holder if isinstance(holder, TrainedHolder) else None


def describe(position: int, seed: int, kind: str, *recipes: Recipe) -> Payload:
    """Of a term: `kind` is value, difference, gap or steps."""
    return {"position": position, "seed": seed, "kind": kind, "rules": list(map(list, recipes))}


@block_task
def term_block(prepared: HasBook, shared: Payload, block: Payload) -> Payload:
    holder = trained_holder(prepared.book.positions[block["position"]])
    assert holder is not None
    problem, key = holder.problem, (block["seed"], "testing", block["position"], block["index"])
    if block["kind"] == "steps":
        seconds = 2 * block["paths"] * len(problem.times) * problem.seconds
        return PathSums.of(problem.step_errors(block["paths"], *key), seconds).payload()
    rules = [holder.rule(Recipe(*recipe)) for recipe in block["rules"]]
    walker = Walker(problem, Stream(*key), holder.hedge)
    sizes = (block["paths"], block["repeats"], block["spare"])
    if block["kind"] == "difference":
        return difference(walker, (rules[0], rules[1]), *sizes).payload()
    if block["kind"] == "gap":
        return duality_gap(walker, rules[0], *sizes).payload()
    return PathSums.of(walker.values(rules[0], block["paths"]), walker.seconds).payload()


def _ladder(holder: TrainedHolder, estimator: str) -> list[Recipe]:
    """The rules whose values lead up to the holder's, cheapest first."""
    ladder = [holder.recipe]
    if estimator == "quasi_control":
        ladder.insert(0, holder.best)
    while estimator == "multilevel" and (len(ladder) < 2 or ladder[0].paths >= 1000):
        ladder.insert(0, Recipe("mesh", ladder[0].paths // 10))
    return ladder


class Bracket(Sum):
    """Figures are for one unit of the claim, until `price` applies the holding's weight."""

    def __init__(self, request: Request, holding: Holding) -> None:
        claim, holder = holding.claim, trained_holder(holding)
        assert holder
        assert isinstance(claim, Exercisable)
        assert claim.rule
        self.holding, self._holder, problem = holding, holder, holder.problem
        usual = "quasi_control" if claim.rule.type == "mesh" else "plain"
        self._estimator = claim.rule.estimator or usual
        self._continuous = claim.right.continuous
        premium = continuous_premium(problem) if self._continuous else (0.0, 0.0)
        self._premium, self._allowance = premium
        self._least = float(problem.paid(problem.today)[0]) if problem.times[0] == 0 else 0.0
        self._scale = scale = problem.spread(0.0)

        def term(kind: str, *recipes: Recipe, scale: float = scale, repeats: int = 0) -> Term:
            seconds = len(problem.times) * recipes[0].seconds(problem) * (1 + repeats / 16)
            description = describe(holding.position, request.seed or 0, kind, *recipes)
            return Term(description, scale, seconds, repeats, biased=kind == "gap")

        ladder = _ladder(holder, self._estimator)
        self._differences = [
            term("difference", finer, coarser, scale=scale / 4, repeats=PILOT_REPLICATIONS)
            for coarser, finer in pairwise(ladder)
        ]
        self._below = [term("value", ladder[0]), *self._differences]
        self._gap = term("gap", holder.best, scale=GAP_SCALE * scale)
        shared = ladder[0] == holder.best
        self._above = [self._below[0] if shared else term("value", holder.best), self._gap]
        self._steps = [term("steps", holder.best, scale=scale / 10)] if problem.stochastic else []
        super().__init__(request, self._below + self._above[shared:] + self._steps)

    @staticmethod
    def _total(terms: list[Term]) -> tuple[float, float]:
        return sum(term.best.mean for term in terms), math.hypot(*(term.error for term in terms))

    def _sides(self) -> tuple[float, float, float, float]:
        """The two bounds before their noise, and the standard error of each."""
        (low, low_error), (high, high_error) = self._total(self._below), self._total(self._above)
        # The error of a first-order scheme is about its change when the steps are doubled.
        change, doubt = self._total(self._steps)
        ends = (low - abs(change), high + self._allowance + abs(change))
        return *ends, math.hypot(low_error, doubt), math.hypot(high_error, doubt)

    def _figures(self) -> tuple[float, float, float]:
        """The lower bound, the estimate and the upper bound."""
        low, high, low_error, high_error = self._sides()
        ends = (low - self.critical * low_error, high + self.critical * high_error)
        # Independent samples can leave the bounds crossed, though rarely.
        lower, upper = sorted(max(end, self._least) for end in ends)
        return lower, min(max(self._total(self._below)[0] + self._premium, lower), upper), upper

    def _sharpen(self, width: float) -> bool:
        """Give the dual bound more inner paths, if their noise is what holds it up."""
        gap, tally = self._gap, self._gap.current
        if not gap.repeats:
            gap.guess = (
                tally.seconds / tally.paths * (1 + _FIRST_INNER * len(self._holder.dates) / 4)
            )
            gap.repeats = _FIRST_INNER
            return True
        noisy = tally.excess > max(0.3 * width * tally.paths, 0.2 * tally.total)
        if noisy and gap.repeats < _MOST_INNER:
            gap.guess, gap.repeats = 4 * gap.path_seconds, 4 * gap.repeats
            return True
        return False

    def review(self) -> float | None:
        lower, estimate, upper = self._figures()
        width = max(2 * self.request.relative * estimate, _NEGLIGIBLE * self._scale - lower)
        if upper - lower <= width and not self.request.spends_budget:
            return None
        for step in self._differences:
            step.calibrate()
        if not self._gap.current.paths or self._sharpen(width):
            return 1.0
        low, high, low_error, high_error = self._sides()
        gap, noise = high - low, self.critical * (low_error + high_error)
        # No sampling can close the gap, so there is no use in noise that is far smaller.
        room = max(width - max(gap, 0.0), gap / 8) if gap < width else gap / 3
        return 0.9 * room / noise if noise > room else None

    def _report(self) -> Payload:
        size, recipe = abs(self.holding.weight), self._holder.recipe
        low, high = self._total(self._below)[0], self._total(self._above)[0]
        report = {
            "rule": recipe.type,
            "training_paths": recipe.paths,
            "estimator": self._estimator,
            "dates": len(self._holder.dates),
            "duality_gap": size * max(high - low, 0.0),
        }
        if self._continuous:
            report["continuous_exercise_allowance"] = size * self._allowance
        if self._differences:
            report["differences"] = [self._difference_report(step) for step in self._differences]
        return report

    def _difference_report(self, step: Term) -> Payload:
        tally = step.best
        return {
            "training_paths": step.description["rules"][0][1],
            "estimate": self.holding.weight * tally.mean,
            "replications": tally.replications,
            "gain": Calibration.of(tally).gain(tally.replications),
        }

    def price(self, name: str) -> PositionPrice:
        lower, estimate, upper = self._figures()
        weight = self.holding.weight
        return PositionPrice(
            id=name,
            estimate=weight * estimate,
            lower=min(weight * lower, weight * upper),
            upper=max(weight * lower, weight * upper),
            standard_error=abs(weight) * self._total(self._below)[1],
            converged=not weight or upper - lower <= 2 * self.request.relative * estimate,
            valuation="trained_rule",
            exercise=self._report(),
        )
