"""A pricing job: today's value of each position, by closed form or by simulation."""

import math
from functools import cache, cached_property
from typing import Any

import numpy as np

from engine.book.book import Book, condensed
from engine.book.cashflows import MAX_CASHFLOWS, scheduled_payments
from engine.book.holdings import Holding
from engine.book.requests import PricingRequest
from engine.core.arrays import Array, sums_at
from engine.core.rounds import Rounds, amended, essential_seconds, item_task
from engine.estimators.levels import Cost
from engine.instruments.forward import Forward
from engine.instruments.future import Future
from engine.instruments.position import OnVolatility
from engine.instruments.rates.product import RateProduct
from engine.instruments.vanilla import Vanilla
from engine.jobs.greeks.solve import greeks
from engine.jobs.greeks.work import Sensitivities
from engine.jobs.values_today import values_today
from engine.market.market import Market
from engine.market.state import Today
from engine.measures.replicates import critical_value, score_margins, standard_error, step_bias
from engine.pricers.exercise.optimal import optimal_holder
from engine.pricers.priced import MOST_REFINEMENTS, Precision, affordable_precision
from engine.schema.errors import refuse
from engine.schema.results import Notice, PositionPrice, PricingResult, Work
from engine.valuation import revaluation
from engine.valuation.bundles import Bundle, bundled, payoff_error
from engine.valuation.costs import MOST_SOLVING_SECONDS, STILL, closed_form_cost, is_refinable
from engine.valuation.exercise.bracket import trained_holder
from engine.valuation.exercise.prices import prices_under_rules
from engine.valuation.revaluation import BundleEstimate, BundleSums, PathRange

_MOST_PATHS, _ENOUGH_IF_UNPAID = 2**30, 2**14
"""Paths a replicate: the most, and those after which a claim that never paid keeps its bound."""
_BIAS_SHARE, _SIGNIFICANT = 0.3, 2
"""Steps are halved if their bias is over this share of the target, and so many standard errors."""
_NEGLIGIBLE, _NEGLIGIBLE_SHARE = 1e-5, 1e-7
"""A closed form that is all but worthless has converged with this error on a unit, or under early
exercise with this share of the spot or the strike."""
_RARE_CORRECTIONS = 3
"""Milstein's corrections are rarer than payments, so get this many times their allowance."""


class Pricing:
    """A pricing request, resolved. Its `holdings` are those that follow no trained rule."""

    def __init__(self, request: PricingRequest) -> None:
        self.request, self.seed, self.warnings = request, request.seed or 0, list[Notice]()
        self.market = Market(request.market, self.warnings)
        self.book = Book(request, self.market, self.warnings)
        self.holdings = [h for h in self.book.holdings if not trained_holder(h)]
        self.bundles = cache(self._bundles)
        products = [terms for terms in request.portfolio if isinstance(terms, RateProduct)]
        if request.cashflows and sum(map(self._period_count, products)) > MAX_CASHFLOWS:
            raise refuse("/cashflows", f"would be more than the limit of {MAX_CASHFLOWS:,} rows")

    @cached_property
    def sensitivities(self) -> Sensitivities:
        return Sensitivities(self.request, self.book.positions)

    def _period_count(self, terms: RateProduct) -> float:
        a_year = terms.frequency + (getattr(terms, "float_frequency", None) or terms.frequency)
        return a_year * self.market.clock.years(terms.maturity, "")

    def _bundles(self, step_halvings: int) -> list[Bundle]:
        simulated = (holding for holding in self.holdings if holding.is_simulated(0.0))
        return bundled(self.market, simulated, 0.0, step_halvings)

    def name(self, position: int) -> str:
        return self.request.portfolio[position].id or f"/portfolio/{position}"


@item_task
def pricing_block(pricing: Pricing, _: None, item: PathRange) -> BundleSums:
    bundle = pricing.bundles(item.step_halvings)[item.bundle]
    key = (pricing.seed, "prices", item.bundle, item.step_halvings)
    return revaluation.revalue(bundle, Today(pricing.market), 1, key, item.paths, apart=True)


def _review(pricing: Pricing, paths: BundleEstimate, exact: Array) -> dict[int, PositionPrice]:
    """Return the prices of a bundle's positions, and ask for any further paths or shorter steps."""
    request, bundle, sums = pricing.request, paths.bundle, paths.sums
    confidence = pricing.request.accuracy.confidence
    assert sums
    replicates, prices, settled, biased = sums.replicates[:, :, 0], {}, True, False
    unpaid = BundleSums(0 * sums.values, sums.weights).unseen(bundle, confidence, apart=True)[:, 0]
    missed = sums.unseen(bundle, confidence, apart=True)[:, 0]
    noise = np.hypot(standard_error(replicates[0]), missed)
    columns = replicates[0].mean(axis=1), noise, step_bias(replicates), unpaid
    rows = np.transpose(columns).tolist()
    for holding, (mean, error, bias, unseen) in zip(bundle.holdings, rows, strict=True):
        estimate = float(exact[holding.position] + mean)
        if holding.route == "discretised":
            error = math.hypot(error, min(_RARE_CORRECTIONS * unseen, abs(mean)))
        near, far = map(float, score_margins(critical_value(confidence) * error, abs(mean) + error))
        # If it never paid, that does not show that it cannot, but it is worth no less than nothing.
        near *= bool(mean)
        slack = bias + payoff_error(pricing.market, holding) + 1e-14 * abs(estimate)
        below, above = (near, far) if (mean or holding.weight) > 0 else (far, near)
        spot = max(pricing.market.assets[asset].spot for asset in holding.claim.assets)
        target = max(request.relative * abs(estimate), 1e-13 * abs(holding.weight) * spot)
        converged = far + slack <= target
        settled &= converged or (mean == 0 and paths.drawn >= _ENOUGH_IF_UNPAID)
        biased |= not converged and bias > max(_BIAS_SHARE * target, _SIGNIFICANT * error)
        prices[holding.position] = PositionPrice(
            id=pricing.name(holding.position),
            estimate=estimate,
            lower=estimate - below - slack,
            upper=estimate + above + slack,
            standard_error=error,
            converged=converged,
            valuation=holding.route,
        )
    if not (request.spends_budget or settled or (biased and paths.halve_steps())):
        paths.add_paths(_MOST_PATHS)
    return prices


def _simulate(pricing: Pricing, exact: Array) -> Rounds[tuple[dict[int, PositionPrice], Cost]]:
    """Return the simulated positions' prices, given their `exact` parts, and the work spent."""
    request, bundles = pricing.request, pricing.bundles(0)
    positions = max(sum(len(bundle.holdings) for bundle in bundles), 1)
    budget = (request.budget.inner_samples or math.inf) * positions
    most = min(budget / max(sum(map(revaluation.path_payoffs, bundles)), 1), _MOST_PATHS)
    first = revaluation.first_paths(bundles, 1, essential_seconds(request.budget.seconds), budget)
    estimates = [BundleEstimate(place, pricing.bundles, first) for place in range(len(bundles))]
    prices, spent, in_time = dict[int, PositionPrice](), 0, True
    while in_time and (active := [each for each in estimates if each.payoffs_due()]):
        if prices and spent + sum(each.payoffs_due() for each in active) > budget:
            break
        rounds = revaluation.draw(active, pricing_block, 1, essential=not prices)
        in_time, more = yield from amended(rounds, progress=1 - len(active) / len(estimates))
        spent += more
        for each in active:
            prices |= _review(pricing, each, exact) if each.sums else {}
            if request.spends_budget:
                each.add_paths(int(most) // 2 * 2)
    seconds = sum(each.drawn * revaluation.path_seconds(each.bundle) for each in estimates)
    return prices, Cost(seconds, spent / positions)


def _terms_used(pricing: Pricing, holding: Holding) -> dict[str, Any]:
    """Return the years to its maturity, the one volatility that it is valued at, and any
    schedule."""
    claim, terms, market = (
        holding.claim,
        pricing.request.portfolio[holding.position],
        pricing.market,
    )
    volatility = claim.volatility
    if volatility is None and isinstance(terms, OnVolatility) and market.is_lognormal(claim.assets):
        variances = {market.assets[asset].model.variance_today for asset in claim.assets}
        volatility = math.sqrt(variances.pop()) if len(variances) == 1 else None
    years = (
        market.clock.years(terms.maturity, "")
        if isinstance(terms, OnVolatility | Forward | Future | RateProduct)
        else None
    )
    found: dict[str, Any] = {"volatility": volatility, "years": years}
    if pricing.request.cashflows and isinstance(terms, RateProduct):
        found["cashflows"] = scheduled_payments(terms, market.in_currency(holding.currency))
    return found


def _target(pricing: Pricing, holding: Holding, value: float) -> float:
    """Return the error within which a closed form has converged."""
    negligible = _NEGLIGIBLE
    if holder := optimal_holder(holding.claim):
        spot = pricing.market.assets[holder.asset].spot
        negligible = _NEGLIGIBLE_SHARE * max(spot, holder.right.strike)
    return pricing.request.relative * abs(value) + negligible * abs(holding.weight)


def _is_too_rough(pricing: Pricing, holding: Holding, value: float, error: float) -> bool:
    """Return whether a closed form needs refining. One that was fitted to a price never does."""
    if not error or error <= _target(pricing, holding, value):
        return False
    terms = pricing.request.portfolio[holding.position]
    return not (isinstance(terms, Vanilla) and terms.price is not None)


def _closed_forms(pricing: Pricing) -> Rounds[tuple[Array, Array]]:
    """Return each position's closed forms and a bound on their error, refined to the target."""
    market, holdings, cap = pricing.market, pricing.holdings, pricing.request.budget.seconds
    rows = [row for row, holding in enumerate(holdings) if not holding.is_simulated(0.0)]
    values, errors = np.zeros(len(holdings)), np.zeros(len(holdings))

    def seconds(precision: Precision) -> float:
        costs = (closed_form_cost(market, holdings[row], STILL, precision) for row in rows)
        return sum(cost.solving for cost in costs)

    precision = first = affordable_precision(seconds, min(cap, MOST_SOLVING_SECONDS))
    while rows and (
        found := (yield from values_today(pricing, rows, precision, essential=precision == first))
    ):
        better = (precision == first) | (found.errors.bound < errors[rows])
        values[rows] = np.where(better, found.values, values[rows])
        errors[rows] = np.where(better, found.errors.bound, errors[rows])
        precision = precision.refined()
        rows = [
            row
            for row in rows
            if _is_too_rough(pricing, holdings[row], values[row], errors[row])
            and is_refinable(market, holdings[row], precision)
        ]
        if precision.refinements > MOST_REFINEMENTS or seconds(precision) > MOST_SOLVING_SECONDS:
            break
    positions = np.array([holding.position for holding in holdings], np.intp)
    count = len(pricing.request.portfolio)
    return sums_at(positions, values, count), sums_at(positions, errors, count)


def _closed_form_price(
    pricing: Pricing, holding: Holding, value: float, error: float
) -> PositionPrice:
    lower, upper = value - error, value + error
    if holder := optimal_holder(holding.claim):
        # It is worth no less than what exercise pays today, if that is allowed, or than nothing.
        spot = np.array(pricing.market.assets[holder.asset].spot)
        least = holding.weight * float(holder.intrinsic(spot)) * (0.0 in holder.looks)
        if holding.weight > 0:
            lower = min(max(lower, least), value)
        else:
            upper = max(min(upper, least), value)
    return PositionPrice(
        id=pricing.name(holding.position),
        estimate=value,
        lower=lower,
        upper=upper,
        standard_error=0.0,
        converged=not error or error <= _target(pricing, holding, value),
        valuation="closed_form",
    )


def solve(pricing: Pricing) -> Rounds[PricingResult]:
    """Return every position's price, with bounds."""
    request = pricing.request
    exact, errors = yield from _closed_forms(pricing)
    simulated, cost = yield from _simulate(pricing, exact)
    ruled, samples = yield from prices_under_rules(request, pricing.book, pricing.name)
    samples += [math.ceil(cost.inner_samples - 1e-6)] * len(simulated)
    found = simulated | ruled
    for holding, value, error in zip(
        pricing.book.positions, exact.tolist(), errors.tolist(), strict=True
    ):
        if holding.position not in found:
            found[holding.position] = _closed_form_price(pricing, holding, value, error)
    prices = [
        found[h.position].model_copy(update=_terms_used(pricing, h)) for h in pricing.book.positions
    ]
    totals = None
    if request.greeks:
        own, totals = yield from greeks(pricing.sensitivities, cost.seconds)
        prices = [p.model_copy(update={"greeks": g}) for p, g in zip(prices, own, strict=True)]
    return PricingResult(
        greeks=totals,
        portfolio_value=math.fsum(price.estimate for price in prices),
        portfolio_value_lower=math.fsum(price.lower for price in prices),
        portfolio_value_upper=math.fsum(price.upper for price in prices),
        positions=prices,
        confidence=request.accuracy.confidence,
        work=Work(inner_samples=math.ceil(sum(samples) / max(len(samples), 1))),
        seed=pricing.seed,
        warnings=condensed(pricing.warnings),
    )
