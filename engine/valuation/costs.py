"""What a holding's closed form costs, which decides how work is cut into blocks.

The coefficients are rough timings in seconds. `benchmarks.cliffs` shows a block that outgrows them.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from engine.book.holdings import Holding
from engine.instruments.chain import AmericanChain, Chain, ChainExercise
from engine.instruments.claim import Claim
from engine.instruments.exercisable import EarlyExercise, Unexercised
from engine.instruments.rates.claims import RateClaim, SwapRight
from engine.market.factors import IMPLIED_VOLATILITY, Factor
from engine.market.market import Market
from engine.pricers.closed_forms import formula_for, learner_for
from engine.pricers.exercise.grid_scheme import LANES_AT_ONCE
from engine.pricers.exercise.optimal import optimal_holder
from engine.pricers.exercise.swaption_grid import grid_density
from engine.pricers.exercise.swaption_rule import SimulatedBermudan
from engine.pricers.heston_grid import HestonGrid
from engine.pricers.priced import USUAL_PRECISION, Precision
from engine.valuation.exact import takes_a_formula

MOST_SOLVING_SECONDS = 45.0
"""Grids are kept, at about 15 MB for each second of solving, so no job solves more at once."""
_GRID_SETUP, _GRID_STEPS, _DATE_STEPS = 4e-4, 3e-4, 2e-5
"""One grid's fixed cost, that of its steps over a life with no kink, and what a date adds."""
_MANY_LANES = 2.5  # What a grid with `LANES_AT_ONCE` costs, over one with one lane.
_BOUNDARY, _SHARED_BOUNDARY = 6e-4, 2e-4  # Strikes share one, as a chain's usually do.
_SWAPTION_DATE, _SWAPTION_LANE = 1e-3, 2e-5  # For each exercise date: a grid, and a curve in it.


class Moves(NamedTuple):
    """Whether some states are at the horizon, and what differs among them beside prices."""

    at_horizon: bool
    volatilities: bool
    curves: bool

    @classmethod
    def of_factors(cls, factors: Iterable[Factor], *, at_horizon: bool) -> "Moves":
        kinds = {factor.kind for factor in factors}
        return cls(at_horizon, not kinds.isdisjoint(IMPLIED_VOLATILITY), "rate" in kinds)


STILL = Moves(at_horizon=False, volatilities=False, curves=False)


class ClosedFormCost(NamedTuple):
    solving: float = 0.0
    """What is solved once in a process, and kept."""
    call: float = 0.0
    """The cost of valuing it at all, however few the lanes."""
    lane: float = 0.0

    def seconds(self, lanes: float) -> float:
        return self.solving + self.call + lanes * self.lane

    def times(self, count: float) -> "ClosedFormCost":
        return ClosedFormCost(count * self.solving, count * self.call, count * self.lane)


def _on_grids(kinks: int, looks: int, moves: Moves, precision: Precision) -> ClosedFormCost:
    """Return what grids add to an option's cost."""
    steps = _GRID_STEPS * math.sqrt(1 + kinks) * (1 + (kinks > 0)) + _DATE_STEPS * kinks
    refined = 4.0**precision.refinements
    own = _GRID_SETUP + (steps + _DATE_STEPS * looks) * refined
    many = _GRID_SETUP + _MANY_LANES * steps * refined
    if not (moves.volatilities or moves.curves):
        return ClosedFormCost(own, 5e-5)
    if precision.in_each_scenario or not moves.at_horizon:
        return ClosedFormCost(own * moves.at_horizon, many, many / LANES_AT_ONCE)
    each_curve = many * 2 ** max(precision.refinements, 0) / 2 if moves.volatilities else own
    if moves.curves:
        return ClosedFormCost(own + 4 * each_curve, 1e-3, 6e-7)
    return ClosedFormCost(own + each_curve, 1e-4)


def _by_boundary(moves: Moves, precision: Precision, solving: float) -> ClosedFormCost:
    """Return what its boundaries add to an option's cost, given that of `solving` one."""
    if precision.refinements > 0:
        return _on_grids(0, 0, moves, replace(precision, refinements=precision.refinements - 1))
    if precision.in_each_scenario and moves.curves:
        return _on_grids(0, 0, moves, precision)
    if moves.volatilities and moves.at_horizon and not moves.curves:
        # Far volatilities take the boundaries on either side, and a call for each option.
        return ClosedFormCost(3 * solving, 3e-4)
    if not moves.curves:
        return ClosedFormCost(solving)
    if moves.at_horizon:
        return ClosedFormCost(4 * _BOUNDARY, 1e-3, 6e-7)
    return ClosedFormCost(solving, 2e-4, _BOUNDARY)


def _of_a_swaption(
    market: Market, right: SwapRight, moves: Moves, refinements: int
) -> ClosedFormCost:
    dates, density = len(right.exercises), grid_density(refinements)
    if dates == 1:
        return ClosedFormCost(call=3e-4)
    grids = _SWAPTION_DATE * dates * (1 + density**2) / 2
    if market.fitted_at_horizon if moves.at_horizon else moves.volatilities or moves.curves:
        return ClosedFormCost(grids, grids, _SWAPTION_LANE * dates * density * (1 + density) / 2)
    return ClosedFormCost(2 * grids, 5e-4)


def _beyond_the_formula(
    market: Market, claim: Claim, moves: Moves, precision: Precision
) -> ClosedFormCost:
    """Return what is not in the `cost_seconds` of the claim's formula."""
    if isinstance(claim, SwapRight | SimulatedBermudan):
        swaption = claim if isinstance(claim, SwapRight) else claim.swaption
        return _of_a_swaption(market, swaption, moves, precision.refinements)
    if isinstance(claim, RateClaim):
        return ClosedFormCost(call=1e-4)
    if isinstance(claim, AmericanChain | ChainExercise):
        each = _by_boundary(moves, precision, _SHARED_BOUNDARY)
        if precision.refinements > 0:
            each = each.times(1.5)  # Each option's holder must be made too.
        elif moves.curves:
            each = ClosedFormCost(each.solving, lane=2 * _SHARED_BOUNDARY)
        elif isinstance(claim, ChainExercise):
            each = each._replace(call=each.call / 16)  # Few of its options are ever exercised.
        return each.times(claim.count / 2)._replace(call=each.call * claim.count / 2 + 1e-4)
    if isinstance(claim, Chain):
        return ClosedFormCost(call=1e-4)
    # An option in two parts solves once for both.
    share = 1 / 2 if isinstance(claim, Unexercised | EarlyExercise) else 1
    if isinstance(grid := learner_for(market, claim), HestonGrid):
        solving = share * grid.refining_seconds(precision.refinements)
        if moves.curves:
            return ClosedFormCost(solving, 2e-4, share * grid.learning_seconds + solving)
        if isinstance(claim, EarlyExercise):
            return ClosedFormCost(solving, 1e-3, 1e-7)
        return ClosedFormCost(solving, 2e-4)
    if holder := optimal_holder(claim):
        right, asset = holder.right, holder.asset
        if right.continuous and market.grows_in_proportion([asset], right.maturity):
            found = _by_boundary(moves, precision, _BOUNDARY)
        else:
            drops = market.dividends(asset, 0.0, right.maturity)
            kinks = len(drops) if right.continuous else len(right.exercises) - 1
            found = _on_grids(kinks, len(holder.looks), moves, precision)
        if isinstance(claim, EarlyExercise):
            return ClosedFormCost(share * found.solving, found.call / 2 + 2e-5, found.lane / 8)
        return found._replace(solving=share * found.solving, call=found.call + 2e-5)
    return ClosedFormCost(call=5e-6)


def closed_form_cost(
    market: Market, holding: Holding, moves: Moves, precision: Precision
) -> ClosedFormCost:
    """Return the cost of a holding's closed form, if it has one, or of what it has paid."""
    market, claim = market.in_currency(holding.currency), holding.claim
    if not takes_a_formula(holding, holding.horizon if moves.at_horizon else 0.0):
        return ClosedFormCost(call=2e-5, lane=claim.cost_seconds)
    if not (formula := formula_for(market, claim)):
        return ClosedFormCost()
    found = _beyond_the_formula(market, claim, moves, precision)
    return found._replace(lane=found.lane + formula.cost_seconds)


def shifting_seconds(market: Market, holding: Holding, lanes: int) -> float:
    """Return the cost of a holding's closed form today, on so many shifted curves."""
    moves = Moves(at_horizon=False, volatilities=False, curves=True)
    return closed_form_cost(market, holding, moves, USUAL_PRECISION).seconds(lanes)


def learning_seconds(market: Market, holding: Holding) -> float:
    """Return the cost of its trained rule or Heston grid, if no earlier round has paid it."""
    learner = learner_for(market.in_currency(holding.currency), holding.claim)
    return learner.learning_seconds if learner else 0.0


def is_refinable(market: Market, holding: Holding, precision: Precision) -> bool:
    """Return whether a holding's closed form gains from being refined to that precision."""
    claim, refinements = holding.claim, precision.refinements
    if isinstance(grid := learner_for(market.in_currency(holding.currency), claim), HestonGrid):
        return grid.can_refine(refinements)
    if isinstance(claim, SwapRight | SimulatedBermudan):
        swaption = claim if isinstance(claim, SwapRight) else claim.swaption
        finer = grid_density(refinements) > grid_density(refinements - 1)
        return len(swaption.exercises) > 1 and finer
    return isinstance(claim, AmericanChain) or optimal_holder(claim) is not None
