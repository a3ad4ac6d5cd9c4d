"""A job that compares two exercise rules, by nested conditional Monte Carlo."""

from engine.book.book import check_growth, payment_currency
from engine.book.comparisons import ExerciseComparisonRequest, ExerciseComparisonResult
from engine.book.resolver import PositionResolver
from engine.core.kernels.random import Stream
from engine.core.rounds import Rounds, block_task
from engine.market.market import Market
from engine.market.terms import MarketTerms
from engine.pricers.exercise.holders import problem_for
from engine.pricers.exercise.stopping_problem import StoppingProblem
from engine.pricers.exercise.trained import TrainedHolder, checked_spec
from engine.schema.errors import FieldError, InvalidRequest, quoted, refuse
from engine.schema.results import Notice, RuleDifference, Work
from engine.valuation.exercise import allocation
from engine.valuation.exercise.allocation import SumEstimator, Summand, SummandBlock
from engine.valuation.exercise.branching import Calibration, difference
from engine.valuation.exercise.path_sums import PathSums
from engine.valuation.exercise.walker import Walker

# These are heuristic choices.
_NEGLIGIBLE = 1e-6  # Of the index's deviation: a half-width that is enough for any difference.
_BRANCHES_A_PATH = 64  # The replications that cost as much as a trunk, until that is counted.
_AIM = 0.95  # Of the half-width asked for, so that the next round is likely to be the last.


class Comparison:
    """A checked request: the `problem` that both rules are tested on, and a holder for each."""

    def __init__(self, request: ExerciseComparisonRequest) -> None:
        self.request, self.seed = request, request.seed or 0
        self.warnings: list[Notice] = []
        if len(request.rules) != 2:
            raise refuse("/rules", f"needs two rules, not {len(request.rules)}")
        market = Market(request.market, self.warnings)
        currency, self.rate = payment_currency(market, request.option, "/option")
        market = market.in_currency(currency)
        resolver = PositionResolver(market, 0.0, "/option", self.warnings)
        right = request.option.right(resolver)
        if len(right.exercises) == 1:
            detail = "has no date before the maturity for rules to differ on"
            raise resolver.fault("exercises", detail)
        check_growth(right.at_maturity(), resolver)
        self.problem = problem_for(market, right, resolver.fault)
        self.holders = [self._holder(place) for place in range(2)]

    def _holder(self, place: int) -> TrainedHolder:
        terms, where = self.request.rules[place], f"/rules/{place}"
        problem = self._training_problem(terms.market, where) if terms.market else self.problem
        spec = checked_spec(problem, terms, lambda name, why: refuse(f"{where}/{name}", why))
        return TrainedHolder(problem, spec, self.seed)

    def _training_problem(self, terms: MarketTerms, where: str) -> StoppingProblem:
        """Return the same option, on the same dates, in the market that a rule is trained in."""
        notices: list[Notice] = []
        right, actual = self.problem.right, self.problem.market
        try:
            market = Market(terms, notices)
            market = market.in_currency(payment_currency(market, self.request.option, "/market")[0])
            named = [actual.assets[asset] for asset in right.underlying.assets]
            places = tuple(market.place(asset.id, "/market/assets") for asset in named)
        except InvalidRequest as fault:
            moved = [FieldError(pointer=where + e.pointer, detail=e.detail) for e in fault.errors]
            raise InvalidRequest(moved) from None
        self.warnings += [n.model_copy(update={"pointer": f"{where}{n.pointer}"}) for n in notices]
        for asset, place in zip(named, places, strict=True):
            if type(market.assets[place].model) is not type(asset.model):
                detail = f"must be the same type of model as {quoted(asset.id)} has in /market"
                raise refuse(f"{where}{market.assets[place].pointer}/model/type", detail)
        right = right._replace(underlying=right.underlying._replace(assets=places), volatility=None)
        resolver = PositionResolver(market, 0.0, "/option", notices)
        check_growth(right.at_maturity(), resolver)
        return problem_for(market, right, resolver.fault)


@block_task
def comparison_block(comparison: Comparison, shared: None, block: SummandBlock[None]) -> PathSums:
    """Return sums of the first rule's discounted payoff less the second's, for one unit."""
    first, second = (holder.rule(holder.spec) for holder in comparison.holders)
    walker = Walker(comparison.problem, Stream(comparison.seed, "testing", block.index))
    return difference(walker, (first, second), block.paths, block.replications, block.branch_budget)


class _Difference(SumEstimator[None]):
    """Dickmann and Schweizer's Delta, as a sum with one summand."""

    def __init__(self, comparison: Comparison) -> None:
        request, problem = comparison.request, comparison.problem
        self.weight = request.option.quantity * request.option.multiplier * comparison.rate
        self._tolerance = request.tolerance or 0.0
        self._negligible = _NEGLIGIBLE * problem.deviation() * abs(self.weight)
        replications = request.replications or allocation.PILOT_REPLICATIONS
        deciding = sum(holder.spec.cost_seconds(problem) for holder in comparison.holders)
        cost = len(problem.times) * deciding * (1 + replications / _BRANCHES_A_PATH)
        scale = allocation.DIFFERENCE_SCALE * problem.deviation()
        self.delta = Summand(None, scale, request.accuracy.confidence, cost, replications)
        self.delta.calibrated = bool(request.replications)
        super().__init__(request, [self.delta])

    def _target(self) -> float:
        return max(self.request.relative * abs(self.weight * self.delta.best.mean), self._tolerance)

    def interval(self) -> RuleDifference:
        mean, unit_error = allocation.total(self.summands)
        estimate, error = self.weight * mean, abs(self.weight) * unit_error
        margin = self.critical_value * error
        return RuleDifference(
            estimate=estimate,
            lower=estimate - margin,
            upper=estimate + margin,
            standard_error=error,
            converged=margin <= self._target(),
        )

    def review(self) -> float | None:
        found = self.interval()
        self.delta.calibrate()
        margin, aim = found.upper - found.estimate, max(self._target(), self._negligible)
        if margin > aim:
            return _AIM * aim / margin
        # The replications reported should be those that the pilot chose, not the pilot's own.
        return None if self.delta.best is self.delta.current or not margin else 1.0


def solve(comparison: Comparison) -> Rounds[ExerciseComparisonResult]:
    """Return the difference between the rules, with bounds. Equal rules are not simulated."""
    request = comparison.request
    first, second = request.rules
    found = RuleDifference(estimate=0.0, lower=0.0, upper=0.0, standard_error=0.0, converged=True)
    replications, gain, disagreement, samples = 1, 1.0, 0.0, 0
    if first != second:
        estimator = _Difference(comparison)
        yield from allocation.sample([estimator], comparison_block)
        found, sums, samples = estimator.interval(), estimator.delta.best, estimator.spent.samples
        replications, disagreement = sums.replications, sums.branched / sums.paths
        gain = Calibration.of(sums).gain(replications)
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
