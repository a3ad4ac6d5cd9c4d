"""A price between two bounds: a trained rule's value, and the dual bound above it.

The rule's value is sampled plainly, or as Dickmann and Schweizer do for a rule that is costly to
follow: from a cheap rule's value plus the difference between the two (section 4.2), or from a
sequence of meshes, each ten times the last (equation 5). Differences are sampled with branching.
The upper bound is that of the Longstaff-Schwartz rule, whichever rule gives the lower. Under
Heston both are widened by the time-step error of the European option on the same terms.
"""

import math
from itertools import pairwise
from typing import Any, Literal, Protocol

from engine.book.book import Book
from engine.book.holdings import Holding
from engine.book.requests import Request
from engine.core.codec import record
from engine.core.kernels.random import Stream
from engine.core.rounds import block_task
from engine.instruments.exercisable import Exercisable
from engine.pricers.exercise.trained import RuleSpec, TrainedHolder
from engine.schema.results import PositionPrice
from engine.valuation.exercise import allocation
from engine.valuation.exercise.allocation import SumEstimator, Summand, SummandBlock, total
from engine.valuation.exercise.branching import Calibration, difference
from engine.valuation.exercise.continuous import continuous_premium
from engine.valuation.exercise.dual import duality_gap
from engine.valuation.exercise.path_sums import PathSums
from engine.valuation.exercise.walker import Walker

Kind = Literal["value", "difference", "gap", "steps"]

_LEVEL_RATIO, _COARSEST_MESH = 10, 100  # As in Dickmann and Schweizer, section 4.3.
# The rest are heuristic choices. Scales and `_NEGLIGIBLE` are shares of the index's deviation.
SCALES = {"value": 1.0, "difference": allocation.DIFFERENCE_SCALE, "gap": 0.03, "steps": 0.1}
_BRANCHES_A_PATH = 16  # The replications of a difference that cost as much as its trunk.
_NEGLIGIBLE = 1e-4  # An option shown to be worth less is sampled no further.
_FIRST_INNER, _INNER_GROWTH, _MOST_INNER = 32, 4, 8192  # Inner paths of the dual bound.
_BIAS_OF_WIDTH, _BIAS_OF_GAP = 0.3, 0.2  # They grow while their bias is over both these shares.
_NARROW_GAP_NOISE, _WIDE_GAP_NOISE = 1 / 8, 1 / 3  # Noise below this share of the gap is left.
_AIM = 0.9  # Of the noise allowed, so that the next round is likely to be the last.


@record
class BoundPart:
    """A rule's value or duality gap, the first rule less the second, or the time-step error."""

    position: int
    seed: int
    kind: Kind
    rules: tuple[RuleSpec, ...]


class HasBook(Protocol):
    """A prepared request of any kind that has a book."""

    @property
    def book(self) -> Book: ...


def trained_holder(holding: Holding) -> TrainedHolder | None:
    claim = holding.claim
    holder = claim.holder if isinstance(claim, Exercisable) else None
    return holder if isinstance(holder, TrainedHolder) else None


@block_task
def bound_block(prepared: HasBook, shared: None, block: SummandBlock[BoundPart]) -> PathSums:
    """Return sums of one part of a position's bounds, for one unit and discounted to today."""
    part = block.subject
    holder = trained_holder(prepared.book.position(part.position))
    assert holder is not None
    problem, key = holder.problem, (part.seed, "testing", part.position, block.index)
    if part.kind == "steps":
        cost_seconds = 2 * block.paths * len(problem.times) * problem.cost_seconds
        return PathSums.of(problem.step_errors(block.paths, *key), cost_seconds)
    rules = [holder.rule(spec) for spec in part.rules]
    walker = Walker(problem, Stream(*key), holder.hedge)
    sizes = (block.paths, block.replications, block.branch_budget)
    if part.kind == "difference":
        return difference(walker, (rules[0], rules[1]), *sizes)
    if part.kind == "gap":
        return duality_gap(walker, rules[0], *sizes)
    return walker.lower_bound(rules[0], block.paths)


def _levels(holder: TrainedHolder, estimator: str) -> list[RuleSpec]:
    """Return the rules whose values lead up to the holder's, cheapest first."""
    if estimator != "multilevel":
        return [holder.dual_spec, holder.spec] if estimator == "quasi_control" else [holder.spec]
    levels = [holder.spec]
    while len(levels) < 2 or levels[0].paths >= _LEVEL_RATIO * _COARSEST_MESH:
        levels.insert(0, RuleSpec("mesh", levels[0].paths // _LEVEL_RATIO))
    return levels


class PrimalDual(SumEstimator[BoundPart]):
    """Andersen and Broadie's interval for one unit, until `price` applies the holding's weight."""

    def __init__(self, request: Request, holding: Holding) -> None:
        claim, holder = holding.claim, trained_holder(holding)
        assert holder
        assert isinstance(claim, Exercisable)
        assert claim.rule
        self.holding, self._holder, problem = holding, holder, holder.problem
        default = "quasi_control" if claim.rule.type == "mesh" else "plain"
        self._estimator = claim.rule.estimator or default
        self._continuous = claim.right.continuous
        premium = continuous_premium(problem) if self._continuous else (0.0, 0.0)
        self._premium, self._allowance = premium
        self._intrinsic = float(problem.payoff(problem.today)[0]) if problem.times[0] == 0 else 0.0

        def summand(kind: Kind, *specs: RuleSpec) -> Summand[BoundPart]:
            replications = allocation.PILOT_REPLICATIONS if kind == "difference" else 0
            cost = len(problem.times) * specs[0].cost_seconds(problem)
            cost *= 1 + replications / _BRANCHES_A_PATH
            part = BoundPart(holding.position, request.seed or 0, kind, specs)
            scale, confidence = SCALES[kind] * problem.deviation(), request.accuracy.confidence
            return Summand(part, scale, confidence, cost, replications, biased=kind == "gap")

        levels = _levels(holder, self._estimator)
        self._differences = [summand("difference", b, a) for a, b in pairwise(levels)]
        self._primal = [summand("value", levels[0]), *self._differences]
        self._gap = summand("gap", holder.dual_spec)
        shared = levels[0] == holder.dual_spec
        self._dual = [self._primal[0] if shared else summand("value", holder.dual_spec), self._gap]
        self._steps = [summand("steps", holder.dual_spec)] if problem.stepped else []
        super().__init__(request, self._primal + self._dual[shared:] + self._steps)

    def _bounds(self) -> tuple[float, float, float, float]:
        """Return the two bounds before their noise, and then the standard error of each."""
        low, low_error = total(self._primal)
        high, high_error = total(self._dual)
        # The error of a first-order scheme is about its change when the steps are doubled.
        step_bias, step_error = total(self._steps)
        ends = (low - abs(step_bias), high + self._allowance + abs(step_bias))
        return *ends, math.hypot(low_error, step_error), math.hypot(high_error, step_error)

    def _interval(self) -> tuple[float, float, float]:
        """Return the lower confidence bound, the estimate and the upper confidence bound."""
        low, high, low_error, high_error = self._bounds()
        ends = (low - self.critical_value * low_error, high + self.critical_value * high_error)
        # Independent samples can leave the bounds crossed, though rarely.
        lower, upper = sorted(max(end, self._intrinsic) for end in ends)
        return lower, min(max(total(self._primal)[0] + self._premium, lower), upper), upper

    def _reduce_bias(self, width: float) -> bool:
        """Give the dual bound more inner paths if their noise holds it up, and return if it did."""
        gap, sums = self._gap, self._gap.current
        if not gap.replications:
            branching = 1 + _FIRST_INNER * len(self._holder.dates) * allocation.INNER_COST
            gap.prior_cost_seconds = gap.path_cost_seconds * branching
            gap.replications = _FIRST_INNER
            return True
        tolerated = max(_BIAS_OF_WIDTH * width * sums.paths, _BIAS_OF_GAP * sums.total)
        if sums.inner_bias > tolerated and gap.replications < _MOST_INNER:
            gap.prior_cost_seconds = _INNER_GROWTH * gap.path_cost_seconds
            gap.replications *= _INNER_GROWTH
            return True
        return False

    def review(self) -> float | None:
        lower, estimate, upper = self._interval()
        negligible = _NEGLIGIBLE * self._holder.problem.deviation()
        width = max(2 * self.request.relative * estimate, negligible - lower)
        if upper - lower <= width and not self.request.spends_budget:
            return None
        for summand in self._differences:
            summand.calibrate()
        if not self._gap.current.paths or self._reduce_bias(width):
            return 1.0
        low, high, low_error, high_error = self._bounds()
        gap, noise = high - low, self.critical_value * (low_error + high_error)
        # No sampling can close the gap, so there is no use in noise that is far smaller.
        least = gap * (_NARROW_GAP_NOISE if gap < width else _WIDE_GAP_NOISE)
        allowed = max(width - max(gap, 0.0), least)
        return _AIM * allowed / noise if noise > allowed else None

    def _report(self) -> dict[str, Any]:
        size, spec = abs(self.holding.weight), self._holder.spec
        report = {
            "rule": spec.type,
            "training_paths": spec.paths,
            "estimator": self._estimator,
            "dates": len(self._holder.dates),
            "duality_gap": size * max(total(self._dual)[0] - total(self._primal)[0], 0.0),
        }
        if self._continuous:
            report["continuous_exercise_allowance"] = size * self._allowance
        if self._differences:
            report["differences"] = [self._difference_report(each) for each in self._differences]
        return report

    def _difference_report(self, summand: Summand[BoundPart]) -> dict[str, Any]:
        sums = summand.best
        return {
            "training_paths": summand.subject.rules[0].paths,
            "estimate": self.holding.weight * sums.mean,
            "replications": sums.replications,
            "gain": Calibration.of(sums).gain(sums.replications),
        }

    def price(self, name: str) -> PositionPrice:
        lower, estimate, upper = self._interval()
        weight = self.holding.weight
        return PositionPrice(
            id=name,
            estimate=weight * estimate,
            lower=min(weight * lower, weight * upper),
            upper=max(weight * lower, weight * upper),
            standard_error=abs(weight) * total(self._primal)[1],
            converged=not weight or upper - lower <= 2 * self.request.relative * estimate,
            valuation="trained_rule",
            exercise=self._report(),
        )
