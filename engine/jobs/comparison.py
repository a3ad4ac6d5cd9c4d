"""A job that compares two exercise rules, by nested conditional Monte Carlo."""

from engine.book.book import check_growth
from engine.book.comparisons import (
    ExerciseComparisonRequest,
    ExerciseComparisonResult,
    RuleDifference,
)
from engine.book.resolver import PositionResolver
from engine.core.kernels.random import Stream
from engine.core.rounds import Payload, Rounds, block_task
from engine.market.market import Market
from engine.market.terms import MarketTerms
from engine.pricers.exercise.holders import problem_for
from engine.pricers.exercise.stopping_problem import StoppingProblem
from engine.pricers.exercise.trained import TrainedHolder, checked_recipe
from engine.schema.errors import FieldError, InvalidRequest, quoted, refuse
from engine.schema.results import Notice, Work
from engine.valuation.exercise.allocation import PILOT_REPLICATIONS, Sum, Term, sample
from engine.valuation.exercise.branching import Calibration, difference
from engine.valuation.exercise.walker import Walker

_NEGLIGIBLE = 1e-6
"""Of the index's spread: a half-width at which a difference that may be zero is left alone."""


class Comparison:
    def __init__(self, request: ExerciseComparisonRequest) -> None:
        self.request, self.seed = request, request.seed or 0
        self.warnings: list[Notice] = []
        if len(request.rules) != 2:
            raise refuse("/rules", f"needs two rules, not {len(request.rules)}")
        market = Market(request.market, self.warnings)
        resolver = PositionResolver(market, 0.0, "/option", self.warnings)
        right = request.option.right(resolver)
        if len(right.exercises) == 1:
            raise resolver.fault(
                "exercises", "has no date before the maturity for rules to differ on"
            )
        check_growth(right.at_maturity(), resolver)
        self.problem = problem_for(market, right, resolver.fault)
        self.holders = [self._holder(place) for place in range(2)]

    def _holder(self, place: int) -> TrainedHolder:
        terms, where = self.request.rules[place], f"/rules/{place}"
        problem = self._believed(terms.market, where) if terms.market else self.problem
        recipe = checked_recipe(problem, terms, lambda name, why: refuse(f"{where}/{name}", why))
        return TrainedHolder(problem, recipe, self.seed)

    def _believed(self, terms: MarketTerms, where: str) -> StoppingProblem:
        """The same option, on the same dates, in the market that a rule is trained under."""
        notices: list[Notice] = []
        right, actual = self.problem.right, self.problem.market
        try:
            market = Market(terms, notices)
            named = [actual.assets[asset] for asset in right.underlying.assets]
            places = tuple(market.place(asset.id, "/market/assets") for asset in named)
        except InvalidRequest as fault:
            moved = [FieldError(pointer=where + e.pointer, detail=e.detail) for e in fault.errors]
            raise InvalidRequest(moved) from None
        self.warnings += [n.model_copy(update={"pointer": f"{where}{n.pointer}"}) for n in notices]
        for asset, place in zip(named, places, strict=True):
            if type(market.assets[place].model) is not type(asset.model):
                detail = f"must be the same type of model as {quoted(asset.id)} has in /market"
                raise refuse(f"{where}/market/assets/{place}/model/type", detail)
        right = right._replace(underlying=right.underlying._replace(assets=places), volatility=None)
        resolver = PositionResolver(market, 0.0, "/option", notices)
        check_growth(right.at_maturity(), resolver)
        return problem_for(market, right, resolver.fault)


@block_task
def comparison_block(comparison: Comparison, shared: Payload, block: Payload) -> Payload:
    first, second = (holder.rule(holder.recipe) for holder in comparison.holders)
    walker = Walker(comparison.problem, Stream(comparison.seed, "testing", block["index"]))
    sizes = (block["paths"], block["repeats"], block["spare"])
    return difference(walker, (first, second), *sizes).payload()


class _Difference(Sum):
    def __init__(self, comparison: Comparison) -> None:
        request, problem = comparison.request, comparison.problem
        self.weight = request.option.quantity * request.option.multiplier
        self._tolerance = request.tolerance or 0.0
        self._negligible = _NEGLIGIBLE * problem.spread(0.0) * abs(self.weight)
        repeats = request.replications or PILOT_REPLICATIONS
        deciding = sum(holder.recipe.seconds(problem) for holder in comparison.holders)
        self.term = Term({}, problem.spread(0.0) / 4, len(problem.times) * deciding, repeats)
        self.term.guess *= 1 + repeats / 64
        self.term.calibrated = request.replications is not None
        super().__init__(request, [self.term])

    def _target(self) -> float:
        return max(self.request.relative * abs(self.weight * self.term.best.mean), self._tolerance)

    def figures(self) -> RuleDifference:
        estimate, error = self.weight * self.term.best.mean, abs(self.weight) * self.term.error
        margin = self.critical * error
        return RuleDifference(
            estimate=estimate,
            lower=estimate - margin,
            upper=estimate + margin,
            standard_error=error,
            converged=margin <= self._target(),
        )

    def review(self) -> float | None:
        term, found = self.term, self.figures()
        term.calibrate()
        margin, aim = found.upper - found.estimate, max(self._target(), self._negligible)
        if margin > aim:
            return 0.95 * aim / margin
        # The replications reported should be those that the pilot chose, not the pilot's own.
        return None if term.best is term.current or not margin else 1.0


def solve(comparison: Comparison) -> Rounds[ExerciseComparisonResult]:
    request = comparison.request
    first, second = request.rules
    found = RuleDifference(estimate=0.0, lower=0.0, upper=0.0, standard_error=0.0, converged=True)
    replications, gain, disagreement, samples = 1, 1.0, 0.0, 0
    if first != second:
        study = _Difference(comparison)
        yield from sample([study], comparison_block)
        found, tally, samples = study.figures(), study.term.best, study.spent.samples
        replications, disagreement = tally.replications, tally.branched / tally.paths
        gain = Calibration.of(tally).gain(replications)
    return ExerciseComparisonResult(
        difference=found,
        replications=replications,
        gain=gain,
        disagreement=disagreement,
        confidence=request.accuracy.confidence,
        work=Work(inner_samples=samples),
        seed=comparison.seed,
        warnings=comparison.warnings,
    )
