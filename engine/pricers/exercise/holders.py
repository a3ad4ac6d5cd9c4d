"""Decides who holds a right: nobody, if it is never worth using early; the grid; or a rule."""

from engine.instruments.claim import Claim
from engine.instruments.exercisable import Exercisable, Right
from engine.market.clock import JUST_BEFORE, snap
from engine.market.market import Market
from engine.pricers.exercise.carry import Rates
from engine.pricers.exercise.heston_holder import HestonHolder
from engine.pricers.exercise.optimal import OptimalHolder
from engine.pricers.exercise.stopping_problem import StoppingProblem
from engine.pricers.exercise.trained import Fault, TrainedHolder, checked_spec
from engine.pricers.heston_grid import has_heston_grid
from engine.schema.rules import MAX_RULE_DATES, MAX_RULE_STEPS, PricingRule

AMERICAN_DATES = 48  # Heuristic: under a rule, an American has so many even dates after today.
_DEFAULT_RULE = PricingRule(type="longstaff_schwartz")


def never_pays(market: Market, asset: int, maturity: float, sign: float) -> bool:
    if market.shifts_curves or not market.grows_in_proportion([asset], maturity):
        return False
    rates = market.once(Rates.of, asset, maturity)
    return (rates if sign < 0 else rates.exchanged()).never_pay


def _never_exercised_early(market: Market, right: Right) -> bool:
    """Return whether what exercise gives up earns at least what it gets, at every price."""
    if right.sign < 0 and not right.strike:
        return True
    return market.once(never_pays, right.underlying.assets[0], right.maturity, right.sign)


def problem_for(market: Market, right: Right, fault: Fault) -> StoppingProblem:
    """Return the problem that a rule is trained on, in which an American is a Bermudan."""
    if right.continuous:
        times = {snap(right.maturity * step / AMERICAN_DATES) for step in range(AMERICAN_DATES)}
        paid = market.dividends(right.underlying.assets[0], JUST_BEFORE, right.maturity)
        times |= {snap(time - JUST_BEFORE) for time, _ in paid}
        right = right._replace(exercises=tuple(sorted({*times, right.maturity})), continuous=False)
    if len(right.exercises) > MAX_RULE_DATES:
        detail = f"has more dates than the limit of {MAX_RULE_DATES} for a trained rule"
        raise fault("exercises", detail)
    assets = right.underlying.assets
    if any(market.quanto_drift(asset) and not market.is_lognormal((asset,)) for asset in assets):
        raise fault("quanto", "with early exercise needs gbm assets")
    problem = StoppingProblem(market, right)
    if problem.steps * problem.rows > MAX_RULE_STEPS:
        need = f"takes {problem.steps} time steps of {problem.rows} prices and variances to reach"
        limit = f"over the limit of {MAX_RULE_STEPS} on their product for a trained rule"
        raise fault("maturity", f"{need}, {limit}")
    return problem


def claim_for(
    market: Market,
    right: Right,
    rule: PricingRule | None,
    fault: Fault,
    *,
    horizon: float,
    simulated: bool,
    seed: int,
) -> Claim:
    """Return the European if early exercise adds nothing, or else a claim with its holder."""
    free_choice = rule is None and right.on_one_price
    if len(right.exercises) == 1 or (free_choice and _never_exercised_early(market, right)):
        return right.at_maturity()
    basics = (right.underlying.assets, right.maturity, right.volatility, right)
    if free_choice and not simulated and market.is_lognormal(right.underlying.assets):
        return Exercisable(*basics, None, OptimalHolder(market, right, horizon))
    if (
        free_choice
        and not simulated
        and len(right.exercises) <= MAX_RULE_DATES
        and has_heston_grid(market, basics[0][0])
    ):
        return Exercisable(*basics, None, HestonHolder(market, right, horizon))
    problem, rule = problem_for(market, right, fault), rule or _DEFAULT_RULE
    spec = checked_spec(problem, rule, lambda field, detail: fault(f"rule/{field}", detail))
    return Exercisable(*basics, rule, TrainedHolder(problem, spec, seed, horizon))
