"""Cuts a book into subbooks, so that no block has to set up the whole of it.

A holding has a cost that does not depend on how many scenarios are valued: its grids, its paths, or
just the call. Blocks that each took all the holdings in a few scenarios would all pay that in full.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engine.book.holdings import Holding
from engine.core.arrays import Indices
from engine.core.rounds import BLOCK_SECONDS
from engine.jobs.risk.portfolio import Portfolio
from engine.market.scenarios.historical import needs_path
from engine.market.state import Jumped
from engine.pricers.priced import Precision
from engine.valuation.bundles import Bundle, bundled
from engine.valuation.costs import closed_form_cost
from engine.valuation.exact import priced_today
from engine.valuation.revaluation import call_seconds, path_payoffs, path_seconds

_PART_SECONDS = 5e-9
"""What it costs in each lane to keep a holding's value apart."""
_SETUPS_A_BLOCK = 8
"""A block of many lanes may spend one part in so many on its setup."""


class ValuingCost(NamedTuple):
    """What it costs to value some holdings, today and in some scenarios: the lanes."""

    setup: float = 0.0
    lane: float = 0.0
    path: float = 0.0
    """The cost of one path in every replicate, however few the lanes."""
    lane_path: float = 0.0
    payoffs: float = 0.0
    """What one such path in one lane counts for in the budget."""

    def plus(self, other: "ValuingCost") -> "ValuingCost":
        return ValuingCost(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def setup_seconds(self, paths: float) -> float:
        return self.setup + paths * self.path

    def lane_seconds(self, paths: float) -> float:
        return self.lane + paths * self.lane_path

    def seconds(self, lanes: float, paths: float) -> float:
        return self.setup_seconds(paths) + lanes * self.lane_seconds(paths)


class Subbook(NamedTuple):
    """Some of a portfolio's holdings, by their rows among its netted ones or among its parts."""

    rows: list[int]
    cost: ValuingCost
    on_path: bool
    """Whether their values depend on the way to the horizon."""


def holdings_of(portfolio: Portfolio, *, by_part: bool) -> list[Holding]:
    """Return the holdings, netted or else apart by position."""
    return portfolio.book.holdings if by_part else portfolio.holdings


def _simulation_cost(
    portfolio: Portfolio, today: Sequence[Bundle], later: Bundle | None
) -> ValuingCost:
    paths, payoffs = sum(map(path_seconds, today)), sum(map(path_payoffs, today))
    cost = ValuingCost(sum(map(call_seconds, today)), path=paths)
    if later:
        listed = portfolio.setting.scenario_list
        like = Jumped(portfolio.market, portfolio.horizon, listed.shocks) if listed else None
        first, second = (path_seconds(later, lanes, like) for lanes in (1, 2))
        cost = cost.plus(ValuingCost(call_seconds(later), 0.0, 2 * first - second, second - first))
        payoffs += path_payoffs(later)
    return cost._replace(payoffs=payoffs / portfolio.simulated_positions)


def _smallest(
    portfolio: Portfolio, by_part: bool, step_halvings: int, precision: Precision
) -> list[Subbook]:
    """Return a subbook for each closed form, and one for each bundle of simulated holdings."""
    market, horizon = portfolio.market, portfolio.horizon
    holdings, found = holdings_of(portfolio, by_part=by_part), []
    priced = priced_today(market, holdings).tolist()
    rows = {id(holding): row for row, holding in enumerate(holdings)}

    def closed_forms(some: Sequence[Holding]) -> ValuingCost:
        costs = [closed_form_cost(market, each, portfolio.moves, precision) for each in some]
        setup = sum(cost.solving + 2 * cost.call for cost in costs)
        exact = (c for c, each in zip(costs, some, strict=True) if not each.is_simulated(horizon))
        return ValuingCost(setup, sum(cost.lane + _PART_SECONDS * by_part for cost in exact))

    def add(some: Sequence[Holding], cost: ValuingCost) -> None:
        on_path = needs_path(market, [holding.claim for holding in some])
        found.append(Subbook([rows[id(holding)] for holding in some], cost, on_path))

    simulated, paid = list[Holding](), list[Holding]()
    for holding, is_priced in zip(holdings, priced, strict=True):
        if holding.is_simulated(horizon):
            simulated.append(holding)
        elif is_priced:
            add([holding], closed_forms([holding]))
        else:
            paid.append(holding)
    for bundle in bundled(market, paid, 0.0, step_halvings):
        cost = _simulation_cost(portfolio, [bundle], None)
        add(bundle.holdings, cost.plus(closed_forms(bundle.holdings)))
    for bundle in bundled(market, simulated, horizon, step_halvings):
        unpriced = [holding for holding in bundle.holdings if not priced[rows[id(holding)]]]
        cost = _simulation_cost(portfolio, bundled(market, unpriced, 0.0, step_halvings), bundle)
        add(bundle.holdings, cost.plus(closed_forms(bundle.holdings)))
    return found


def _merged(parts: Sequence[Subbook]) -> Subbook:
    rows = [row for part in parts for row in part.rows]
    cost = ValuingCost(*np.sum([part.cost for part in parts], axis=0).tolist())
    return Subbook(rows, cost, any(part.on_path for part in parts))


def smallest_subbooks(
    portfolio: Portfolio, step_halvings: int, precision: Precision, *, by_part: bool
) -> list[Subbook]:
    return portfolio.built(_smallest, by_part, step_halvings, precision)


def whole_book(parts: Sequence[Subbook]) -> Subbook:
    return _merged(parts) if parts else Subbook([], ValuingCost(), on_path=False)


def subbooks(parts: Sequence[Subbook], lanes: float, paths: float) -> list[Subbook]:
    """Return these gathered into subbooks that each take about a block's time.

    That is for so many `lanes`. Where setup is a small part of that, a subbook
    is larger, and its lanes are to be shared among blocks.
    """
    found, open_, load = [], list[Subbook](), 0.0
    for part in parts:
        setup = part.cost.setup_seconds(paths)
        cost = min(setup + lanes * part.cost.lane_seconds(paths), _SETUPS_A_BLOCK * setup)
        if open_ and load + cost / 2 > BLOCK_SECONDS:
            found.append(_merged(open_))
            open_, load = [], 0.0
        open_.append(part)
        load += cost
    return [*found, whole_book(open_)]


def rows_of(subbook: Subbook) -> Indices:
    return np.array(subbook.rows, np.intp)
