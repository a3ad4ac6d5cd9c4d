"""What a portfolio works out before any scenario: its value today, and its closed-form tables."""

import math
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from engine.book.narrow_spreads import narrow_spreads
from engine.core.kernels.sobol import REPLICATES, power_of_two
from engine.core.rounds import Round, Rounds, essential_seconds, gather_items, item_task, pack
from engine.estimators.problem import Precomputed
from engine.jobs.values_today import values_today
from engine.market.factors import Factor
from engine.market.state import Today
from engine.measures.loss_sketches import CommonErrors
from engine.measures.replicates import standard_error, step_bias
from engine.pricers.priced import Precision
from engine.valuation import revaluation
from engine.valuation.exact import formula_of, known_today
from engine.valuation.ladders import Ladder
from engine.valuation.revaluation import MANY_BUNDLES, BundleEstimate, BundleSums, PathRange
from engine.valuation.tables import PRECISION_STEP, Table, tabulate, tabulation_seconds

if TYPE_CHECKING:
    from engine.jobs.risk.portfolio import Portfolio

_BUDGET_SHARE, _PATH_GROWTH = 0.05, 8
"""Today's value may take this share of the inner samples, and so many times more paths a step."""
_PATHS_AMONG_MANY = 64
"""The most paths that each of `MANY_BUNDLES` starts with."""
_FX_REACH, _LADDER_SECONDS = 3.5, 2e-3
_TABLE_SHARE = 1e-3
"""The share of the relative accuracy that a table may be off by at first."""


@item_task
def table_block(portfolio: "Portfolio", aim: tuple[float, Precision], group: int) -> Table | None:
    tolerance, precision = aim
    if isinstance(found := portfolio.exact_groups[group], Ladder):
        return found.tabulate(tolerance)
    return tabulate(found, tolerance, len(portfolio.exact_groups), precision)


@item_task
def today_block(portfolio: "Portfolio", _: None, item: PathRange) -> BundleSums:
    bundle = portfolio.unpriced_bundles(item.step_halvings)[item.bundle]
    key = (portfolio.goal.seed, "today", item.bundle)
    return revaluation.revalue(bundle, Today(portfolio.market), 1, key, item.paths)


def _large_fx_gain(portfolio: "Portfolio", currency: int) -> float:
    """Return about the most that cash in a currency gains or loses in the scenarios that matter."""
    found = portfolio.scenario_model(0).range(
        Factor("price", currency), portfolio.horizon, _FX_REACH
    )
    return math.expm1(min((found.high - found.low) / 2, 10))


def _centring_error(portfolio: "Portfolio") -> float:
    """Return a bound on the error of the closed forms that simulated holdings' gains start from.

    The samplers take those at the usual precision.
    """
    formulas = ((each, formula_of(portfolio.market, each)) for each in portfolio.simulated)
    numerical = [holding for holding, formula in formulas if formula and not formula.exact]
    return (
        float(known_today(portfolio.market, numerical).errors.total().bound) if numerical else 0.0
    )


def precompute(
    portfolio: "Portfolio", level: int, halvings: int, refinements: int
) -> Rounds[Precomputed | None]:
    """Return what every scenario shares, or None if the time ran out. The first is essential.

    Each `level` has finer tables and more paths. The `refinements` are beyond the first precision.
    """
    goal, bundles = portfolio.goal, portfolio.unpriced_bundles(halvings)
    essential = not level + halvings + refinements
    precision = portfolio.precision(refinements)
    rows = range(len(portfolio.holdings))
    if not (today := (yield from values_today(portfolio, rows, precision, essential=essential))):
        return None
    seconds = essential_seconds(goal.seconds)
    costs = [
        _LADDER_SECONDS if isinstance(g, Ladder) else tabulation_seconds(g, precision)
        for g in portfolio.exact_groups
    ]
    # Half the nodes each way would take a quarter of the time, for 16 times the error.
    slack = min(max(sum(costs) / seconds, 1.0), PRECISION_STEP) ** 2
    tolerance = goal.relative * _TABLE_SHARE * slack / PRECISION_STEP**level
    blocks = pack(range(len(costs)), costs)
    work = Round(table_block, blocks, (tolerance, precision), sum(costs), essential)
    tables = yield from gather_items(work)
    if tables is None:
        return None

    payoffs = _BUDGET_SHARE * goal.inner_samples * portfolio.simulated_positions
    paths = revaluation.first_paths(bundles, 1, seconds, payoffs)
    paths = min(paths, _PATHS_AMONG_MANY) if len(bundles) >= MANY_BUNDLES else paths
    paths *= _PATH_GROWTH**level
    affordable = payoffs / max(sum(map(revaluation.path_payoffs, bundles)), 1)
    paths = max(power_of_two(min(paths, affordable)), 2)
    places = range(len(bundles))
    estimates = [BundleEstimate(i, portfolio.unpriced_bundles, paths, halvings) for i in places]
    in_time, spent = yield from revaluation.draw(estimates, today_block, 1, essential=essential)
    if not in_time:
        return None

    known, home = np.nan_to_num(today.values), portfolio.market.home
    factors = [*map(portfolio.today_factor, portfolio.holdings)]
    foreign: dict[int, float] = defaultdict(float)
    for holding, amount in zip(portfolio.holdings, known.tolist(), strict=True):
        if holding.currency != home and holding.is_simulated(portfolio.horizon):
            foreign[holding.currency] += amount
    (value, in_loss), unseen = np.zeros((2, 2, REPLICATES)), []
    at_fx_risk = np.zeros((2, REPLICATES))
    for estimate in estimates:
        assert estimate.sums
        holding, replicates = estimate.bundle.holdings[0], estimate.sums.replicates[:, 0, 0]
        factor = portfolio.today_factor(holding)
        value, in_loss = value + replicates, in_loss + factor * replicates
        unseen.append(factor * estimate.sums.unseen(estimate.bundle, goal.confidence).item())
        if holding.currency != home and holding.is_simulated(portfolio.horizon):
            foreign[holding.currency] += float(replicates[0].mean())
            at_fx_risk += _large_fx_gain(portfolio, holding.currency) * replicates
    of_tables = sum(table.error for table in tables if table)
    errors = CommonErrors(
        table_bias=abs(portfolio.loss_per_gain) * of_tables,
        pricer_bias=portfolio.payoff_errors + _centring_error(portfolio),
        step_bias=float(step_bias(in_loss) + step_bias(at_fx_risk)),
        today=math.hypot(standard_error(in_loss[0]) + standard_error(at_fx_risk[0]), *unseen),
        narrow_spreads=narrow_spreads(portfolio.scenario_model(0), portfolio.holdings),
    )
    in_offset = today.errors.times(np.array(factors)).total()
    return Precomputed(
        tables=tables,
        offset=float(known @ factors + in_loss[0].mean()),
        value=float(known.sum() + value[0].mean()),
        value_error=math.hypot(standard_error(value[0]), step_bias(value)),
        errors=errors,
        inner_samples=spent / portfolio.simulated_positions,
        foreign_values=dict(foreign),
        refinements=refinements,
        errors_today=np.c_[[in_offset.bounds, in_offset.changes, in_offset.squared_scatter]],
    )
