"""A pricing job: today's value of each position, by closed form or by simulation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from engine.book.book import Book, Holding, condensed
from engine.book.requests import PricingRequest
from engine.core.arrays import Array
from engine.core.kernels.sobol import REPLICATES
from engine.core.rounds import Payload, Round, Rounds, block_task, essential_seconds, pack
from engine.instruments.exercisable import Exercisable
from engine.market.market import Market
from engine.market.paths import Today
from engine.measures.replicates import critical_value, score_margins
from engine.schema.results import Notice, PositionPrice, PricingResult, Work
from engine.valuation import revaluation
from engine.valuation.bundles import Bundle, bundled
from engine.valuation.exact import known_today
from engine.valuation.exercise.prices import exercise_prices

_MOST_PATHS = 2**30
_GROWTH = 4
_MOST_REFINEMENT = 5
_ENOUGH_IF_UNPAID = 2**14
"""Paths a replicate after which a claim that has never paid is left with its upper bound."""


class Pricing:
    def __init__(self, request: PricingRequest) -> None:
        self.request, self.seed = request, request.seed or 0
        self.warnings: list[Notice] = []
        self.market = Market(request.market, self.warnings)
        self.book = Book(request, self.market, 0.0, self.warnings)
        self.holdings = [h for h in self.book.holdings if not isinstance(h.claim, Exercisable)]
        """Those with no early exercise."""
        self.bundle = cache(self._bundle)

    @staticmethod
    def is_simulated(holding: Holding) -> bool:
        return holding.route != "closed_form" and holding.claim.maturity > 0

    @cached_property
    def bundles(self) -> list[Bundle]:
        return bundled(self.market, filter(self.is_simulated, self.holdings), 0.0)

    def _bundle(self, index: int, step_halvings: int) -> Bundle:
        first = self.bundles[index]
        return Bundle(self.market, first.holdings, 0.0, step_halvings) if step_halvings else first


@block_task
def pricing_block(pricing: Pricing, shared: Payload, block: Payload) -> Payload:
    done = []
    for index, step_halvings, start, count in block["items"]:
        bundle, key = (
            pricing.bundle(index, step_halvings),
            (pricing.seed, "prices", index, step_halvings),
        )
        sums, weight = revaluation.revalue(
            bundle, Today(pricing.market), 1, key, start, count, apart=True
        )
        done.append({"sums": sums[:, :, 0], "weight": weight})
    return {"items": done}


@dataclass
class _Run:
    """The paths so far of one bundle."""

    index: int
    wanted: int
    step_halvings: int = 0
    drawn: int = 0
    sums: Array | float = 0.0
    weight: Array | float = 0.0


def _name(pricing: Pricing, position: int) -> str:
    return pricing.request.portfolio[position].id or f"/portfolio/{position}"


def _review(pricing: Pricing, run: _Run, exact: Array) -> dict[int, PositionPrice]:
    """The prices of a bundle's positions. Also sets what the run should do next."""
    request, holdings = pricing.request, pricing.bundles[run.index].holdings
    assert isinstance(run.sums, np.ndarray)
    assert isinstance(run.weight, np.ndarray)
    fine, coarse = revaluation.replicate_means(run.sums, run.weight)
    simulated, errors = fine.mean(axis=1), fine.std(axis=1, ddof=1) / math.sqrt(REPLICATES)
    biases = revaluation.step_bias(fine, coarse)
    critical = critical_value(request.accuracy.confidence)
    prices, settled, refine = {}, True, False
    unpaid = (run.sums[0] == 0).mean(axis=1)
    rows = zip(holdings, simulated, errors, biases, unpaid, strict=True)
    for holding, mean, error, bias, rarity in rows:
        claim, estimate = holding.claim, float(exact[holding.position] + mean)
        scale = abs(holding.weight) * max(pricing.market.assets[a].spot for a in claim.assets)
        unseen = 8 * revaluation.typical_payment(pricing.market, holding) / float(run.weight.sum())
        error = math.hypot(error, unseen / 3 * rarity * bool(mean))
        if holding.route == "discretised":
            # The corrections that remove the scheme's bias are far rarer than payments.
            error = math.hypot(error, min(unseen, abs(mean)))
        near, far = (float(margin) for margin in score_margins(critical * error, abs(mean) + error))
        if mean == 0:
            # It never paid, which does not show that it cannot.
            far = unseen
        slack = bias + 1e-14 * abs(estimate)
        below, above = (near, far) if (mean or holding.weight) > 0 else (far, near)
        target = max(request.relative * abs(estimate), 1e-13 * scale)
        converged = bool(far + slack <= target)
        settled &= converged or (mean == 0 and run.drawn >= _ENOUGH_IF_UNPAID)
        refine |= bool(not converged and bias > max(0.3 * target, 2 * error))
        prices[holding.position] = PositionPrice(
            id=_name(pricing, holding.position),
            estimate=estimate,
            lower=estimate - below - slack,
            upper=estimate + above + slack,
            standard_error=error,
            converged=converged,
            valuation=holding.route,
        )
    if request.spends_budget:
        return prices
    if refine and run.step_halvings < _MOST_REFINEMENT:
        run.step_halvings, run.drawn, run.sums, run.weight = run.step_halvings + 1, 0, 0.0, 0.0
    elif not settled:
        run.wanted = min(_GROWTH * run.drawn, _MOST_PATHS)
    return prices


def _payoffs(bundle: Bundle) -> int:
    """For one path in every replicate."""
    return REPLICATES * len(bundle.holdings) * (1 + bundle.approximate)


def _round(pricing: Pricing, runs: Sequence[_Run]) -> tuple[list[list[int]], list[float]]:
    items, costs = [], []
    for run in runs:
        bundle = pricing.bundle(run.index, run.step_halvings)
        for start, count, seconds in revaluation.spans(bundle, run.drawn, run.wanted):
            items.append([run.index, run.step_halvings, start, count])
            costs.append(seconds)
    return items, costs


def simulate(pricing: Pricing, exact: Array) -> Rounds[tuple[dict[int, PositionPrice], float]]:
    """The simulated positions' prices, given their `exact` parts, and the inner samples spent."""
    request, bundles = pricing.request, pricing.bundles
    positions = max(sum(len(bundle.holdings) for bundle in bundles), 1)
    budget = (request.budget.inner_samples or math.inf) * positions
    most = min(budget / max(sum(map(_payoffs, bundles)), 1), _MOST_PATHS)
    work = max(sum(map(revaluation.path_seconds, bundles)), 1e-9)
    first = revaluation.first_paths(essential_seconds(request.budget.seconds) / work, most)
    runs = [_Run(index, first) for index in range(len(bundles))]
    prices: dict[int, PositionPrice] = {}
    spent, in_time = 0.0, True
    while in_time and (active := [run for run in runs if run.wanted > run.drawn]):
        if (
            prices
            and spent + sum((r.wanted - r.drawn) * _payoffs(bundles[r.index]) for r in active)
            > budget
        ):
            break
        items, costs = _round(pricing, active)
        packed = pack(range(len(costs)), costs)
        blocks = [{"items": [items[place] for place in block]} for block in packed]
        progress = 1 - len(active) / len(runs)
        summaries = yield Round(
            pricing_block, blocks, {}, sum(costs), essential=not prices, progress=progress
        )
        for block, summary in zip(blocks, summaries, strict=True):
            in_time &= summary is not None
            for (index, _, _, count), part in zip(
                block["items"], summary["items"] if summary else [], strict=False
            ):
                run = runs[index]
                run.sums, run.weight = run.sums + part["sums"], run.weight + part["weight"]
                spent += count * _payoffs(bundles[index])
        for run in active:
            run.drawn = run.wanted
            if isinstance(run.weight, np.ndarray):
                prices.update(_review(pricing, run, exact))
            if request.spends_budget:
                run.wanted = max(min(_GROWTH * run.drawn, int(most) // 2 * 2), run.drawn)
    return prices, spent / positions


def solve(pricing: Pricing) -> Rounds[PricingResult]:
    request = pricing.request
    known = [holding for holding in pricing.holdings if not pricing.is_simulated(holding)]
    exact = np.zeros(len(request.portfolio))
    np.add.at(exact, [holding.position for holding in known], known_today(pricing.market, known))
    simulated, inner_samples = yield from simulate(pricing, exact)
    exercised, samples = yield from exercise_prices(request, pricing.book, partial(_name, pricing))
    samples += [math.ceil(inner_samples - 1e-6)] * len(simulated)
    prices = [
        simulated.get(position)
        or exercised.get(position)
        or PositionPrice(
            id=_name(pricing, position),
            estimate=value,
            lower=value,
            upper=value,
            standard_error=0.0,
            converged=True,
            valuation="closed_form",
        )
        for position, value in enumerate(exact.tolist())
    ]
    return PricingResult(
        portfolio_value=math.fsum(price.estimate for price in prices),
        portfolio_value_lower=math.fsum(price.lower for price in prices),
        portfolio_value_upper=math.fsum(price.upper for price in prices),
        positions=prices,
        confidence=request.accuracy.confidence,
        work=Work(inner_samples=math.ceil(sum(samples) / max(len(samples), 1))),
        seed=pricing.seed,
        warnings=condensed(pricing.warnings),
    )
