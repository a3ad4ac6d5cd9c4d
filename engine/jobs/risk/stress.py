"""Losses under instantaneous shocks: by closed form where there is one, else on shared paths."""

from functools import reduce
from itertools import compress
from typing import NamedTuple

import numpy as np

from engine.core.arrays import Array
from engine.core.rounds import Round, Rounds, block_task, gather, item_task, pack
from engine.estimators.levels import Cost
from engine.jobs.risk.portfolio import Portfolio
from engine.market.state import Today
from engine.measures.replicates import critical_value, standard_error, step_bias
from engine.pricers.priced import BookErrors, Precision
from engine.schema.results import StressLoss
from engine.valuation import revaluation
from engine.valuation.bundles import Bundle
from engine.valuation.costs import Moves, closed_form_cost
from engine.valuation.exact import ExactBook, Valued, priced_today
from engine.valuation.revaluation import BundleEstimate, BundleSums, PathRange

_MOST_PATHS, _HALVINGS = 2**16, 1
"""The most paths a replicate, and the step halvings to begin with. Both are heuristic."""
_SMALL_LOSS, _HOLDING_SECONDS = 0.01, 5e-8
_MINOR_NOISE = 1 / 4
"""Where the noise is under this share of a margin, shorter steps will help and more paths not."""


def _shocked(portfolio: Portfolio) -> tuple[Today, int]:
    return Today(portfolio.market, portfolio.setting.stresses), len(
        portfolio.request.stress or []
    ) + 1


def exact_ranges(
    portfolio: Portfolio, shocked: Today, lanes: int, precision: Precision
) -> tuple[list[tuple[int, int]], list[float]]:
    """Return ranges of the holdings, each about a block's work for `exact_losses`, and costs."""
    moves, market = Moves.of_factors(shocked.shocks, at_horizon=False), portfolio.market
    costs = [
        closed_form_cost(market, holding, moves, precision).seconds(lanes)
        + _HOLDING_SECONDS * lanes
        for holding in portfolio.holdings
    ]
    ranges = [(rows[0], rows[-1] + 1) for rows in pack(range(len(costs)), costs)]
    return ranges, [sum(costs[start:stop]) for start, stop in ranges]


def exact_losses(
    portfolio: Portfolio, shocked: Today, lanes: int, precision: Precision, rows: tuple[int, int]
) -> Valued:
    """Return what the closed forms in these rows lose from lane 0 to each other lane."""
    market, holdings = portfolio.market, portfolio.holdings[slice(*rows)]
    known = [*compress(holdings, priced_today(market, holdings))]
    book = ExactBook(market, known, 0.0, precision)
    if book.exact:
        values = book.total(shocked, lanes)
        return Valued(values[0] - values[1:], BookErrors.zeros(1))
    found = book.by_holding(shocked, lanes)
    losses = found.values[:, :1] - found.values[:, 1:]
    errors = found.errors.at(slice(1)).plus(found.errors.at(slice(1, None)).times(-1.0))
    # A stress that leaves a value as it is leaves its error too.
    return Valued(losses.sum(axis=0), errors.times(losses != 0).total())


@block_task
def exact_stress_block(portfolio: Portfolio, precision: Precision, rows: tuple[int, int]) -> Valued:
    return exact_losses(portfolio, *_shocked(portfolio), precision, rows)


class ClosedFormLosses(NamedTuple):
    """The closed forms' loss in each stress, and a bound on its error."""

    losses: Array
    bounds: Array


def _at_precision(portfolio: Portfolio, precision: Precision) -> Rounds[ClosedFormLosses | None]:
    like, states = _shocked(portfolio)
    ranges, costs = exact_ranges(portfolio, like, states, precision)
    first = precision == portfolio.first_precision
    parts = yield from gather(Round(exact_stress_block, ranges, precision, sum(costs), first))
    if parts is None:
        return None
    none = np.zeros(states - 1)
    errors = reduce(BookErrors.plus, (part.errors for part in parts), BookErrors.zeros(1))
    return ClosedFormLosses(sum((part.values for part in parts), none), none + errors.bound)


def first_closed_forms(portfolio: Portfolio) -> Rounds[ClosedFormLosses]:
    """Return the closed forms' first losses. No time cap stops this, so a job does it early."""
    found = yield from _at_precision(portfolio, portfolio.first_precision)
    assert found
    return found


def _refined(portfolio: Portfolio, best: ClosedFormLosses) -> Rounds[ClosedFormLosses]:
    """Return the closed forms' losses, refined as far as is needed."""
    precision = portfolio.first_precision
    while True:
        precision = precision.refined()
        # A loss of nearly nothing is held to the accuracy of a small share of the largest.
        sizes = np.maximum(np.abs(best.losses), _SMALL_LOSS * np.abs(best.losses).max())
        if (best.bounds <= portfolio.goal.relative * sizes).all():
            return best
        if not portfolio.affords(precision):
            return best
        if not (finer := (yield from _at_precision(portfolio, precision))):
            return best
        best = ClosedFormLosses(*np.where(finer.bounds < best.bounds, finer, best))


@item_task
def simulated_stress_block(portfolio: Portfolio, _: None, item: PathRange) -> BundleSums:
    bundle = portfolio.unpriced_bundles(item.step_halvings)[item.bundle]
    key = (portfolio.goal.seed, "stress", item.bundle)
    return revaluation.revalue(bundle, *_shocked(portfolio), key, item.paths)


def _factors_of(bundle: Bundle) -> set[int]:
    """Return the assets and the currencies that the bundle's value depends on."""
    assets, market = bundle.holdings[0].claim.assets, bundle.market
    return {*assets, market.currency, *(market.assets[asset].currency for asset in assets)}


def _losses(estimate: BundleEstimate, confidence: float) -> tuple[Array, Array]:
    """Return the losses, shape (usual and doubled step, stresses, replicates), and variances."""
    assert estimate.sums
    values = estimate.sums.replicates[:, 0]
    unseen = estimate.sums.unseen(estimate.bundle, confidence)[0]
    losses = values[:, :1] - values[:, 1:]
    return losses, standard_error(losses[0]) ** 2 + unseen[0] ** 2 + unseen[1:] ** 2


def stress_losses(
    portfolio: Portfolio, first: ClosedFormLosses, room: Cost
) -> Rounds[tuple[list[StressLoss], float]]:
    """Return the losses and the inner samples spent. `room`'s seconds are for a first estimate."""
    names, goal = [stress.name for stress in portfolio.request.stress or []], portfolio.goal
    like, states = _shocked(portfolio)
    exact, pricer_errors = yield from _refined(portfolio, first)
    shocked = {factor.asset for factor in portfolio.setting.stresses}
    bundles = enumerate(portfolio.unpriced_bundles(_HALVINGS))
    moved = {i: each for i, each in bundles if shocked & _factors_of(each)}
    allowed = room.inner_samples * portfolio.simulated_positions
    paths = revaluation.first_paths(list(moved.values()), states, room.seconds, allowed, like)
    estimates = [BundleEstimate(i, portfolio.unpriced_bundles, paths, _HALVINGS) for i in moved]
    losses, margins, spent = exact, 0 * exact, 0
    while due := sum(each.payoffs_due(states) for each in estimates):
        if spent and spent + due > allowed:
            break
        drawing = revaluation.draw(
            estimates, simulated_stress_block, states, essential=not spent, like=like
        )
        in_time, more = yield from drawing
        spent += more
        if not in_time:
            break
        pairs = [_losses(each, goal.confidence) for each in estimates]
        by_bundle, variances = map(np.array, zip(*pairs, strict=True))
        total = by_bundle.sum(axis=0)
        noise = critical_value(goal.confidence) * np.sqrt(variances.sum(axis=0))
        losses, margins = exact + total[0].mean(axis=1), noise + step_bias(total)
        short, noisy = margins > goal.relative * np.abs(losses), noise > _MINOR_NOISE * margins
        for estimate, variance in zip(estimates, variances, strict=True):
            # Paths go to the bundles behind the noise of a loss that is not yet known well enough.
            if (short & noisy & (variance >= variances.mean(axis=0) / 2)).any():
                estimate.add_paths(_MOST_PATHS)
            if (short & ~noisy).any():
                estimate.halve_steps()
    margins = margins + pricer_errors + portfolio.payoff_errors
    rows = zip(names, losses.tolist(), margins.tolist(), strict=True)
    found = [StressLoss(name=n, estimate=at, lower=at - by, upper=at + by) for n, at, by in rows]
    return found, spent / portfolio.simulated_positions
