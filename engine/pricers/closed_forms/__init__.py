"""Closed forms, each for one kind of claim under one kind of model."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np

from engine.instruments.asian import AsianClaim
from engine.instruments.barrier import BarrierClaim
from engine.instruments.chain import AmericanChain, Chain, ChainExercise
from engine.instruments.claim import BarrierWindow, Claim
from engine.instruments.delivery import Delivery
from engine.instruments.exercisable import EarlyExercise, Exercisable, Unexercised
from engine.instruments.future import FuturesClaim
from engine.instruments.rates.claims import Payments, RateClaim, SwapRight
from engine.instruments.rebate import Rebate
from engine.instruments.terminal import Held, Terminal
from engine.market.market import Market
from engine.market.models.gbm import Gbm
from engine.market.models.heston import Heston
from engine.market.state import MarketState
from engine.pricers.closed_forms import (
    american,
    american_chain,
    asian,
    barrier,
    black_scholes,
    chain,
    futures,
    heston,
    heston_barrier,
    rates,
    rebate,
)
from engine.pricers.exercise.heston_holder import HestonHolder
from engine.pricers.exercise.swaption_rule import SimulatedBermudan
from engine.pricers.exercise.trained import TrainedHolder
from engine.pricers.heston_grid import has_heston_grid
from engine.pricers.learner import Learner
from engine.pricers.priced import Precision, Priced


class Formula(NamedTuple):
    """A closed form, and its cost for one claim in one scenario."""

    values: Callable[..., Any]
    """Returns the values of live claims on the same assets, shape (claims, lanes or 1)."""
    cost_seconds: float
    exact: bool = True
    """If not, `values` also takes a `Precision`, and returns them `Priced`."""
    table_share: float = 1.0
    """The share of that cost for a node of a table, whose rows and columns may share work."""

    def priced(self, claims: Sequence[Claim], state: MarketState, precision: Precision) -> Priced:
        if self.exact:
            return Priced(self.values(claims, state))
        found: Priced = self.values(claims, state, precision)
        return found


LINEAR = Formula(black_scholes.linear_values, 2e-9)
_HELD = Formula(
    lambda claims, state: np.tile(state.spot(claims[0].assets[0], state.time), (len(claims), 1)),
    1e-9,
)
_NOTHING = Formula(lambda claims, state: np.zeros((len(claims), 1)), 0.0)
_FUTURES = Formula(futures.values, 2e-9)
_BLACK_SCHOLES = Formula(black_scholes.values, 1e-8)
_BARRIER = Formula(barrier.values, 5e-8)
_ASIAN = Formula(asian.geometric_values, 3e-8)
_REBATE = Formula(rebate.values, 2e-7)
_HESTON_BARRIER = Formula(heston_barrier.values, 1e-6, exact=False)
_AMERICAN_SECONDS, _HESTON_AMERICAN_SECONDS, _EXERCISE_SECONDS = 8e-8, 4e-7, 1.5e-8
_HESTON = Formula(heston.values, 2e-6, exact=False, table_share=1 / 15)
_HESTON_NEAR_ZERO = Formula(heston.values, 3e-5, exact=False, table_share=1 / 15)
"""Where the variance reaches zero, the integrand decays slowly."""


_formula = cache(Formula)


def _on_a_curve(claim: RateClaim) -> Formula:
    cost = rates.cost_seconds(claim)
    if isinstance(claim, SwapRight):
        european = len(claim.exercises) == 1
        return _formula(
            rates.european_values if european else rates.bermudan_values, cost, european
        )
    return _formula(
        rates.payment_values if isinstance(claim, Payments) else rates.caplet_values, cost
    )


def _under_optimal_exercise(claim: Exercisable, cost: float) -> Formula:
    if isinstance(claim, EarlyExercise):
        return _formula(american.exercise_values, _EXERCISE_SECONDS, False)
    held = isinstance(claim, Unexercised)
    return _formula(american.held_values if held else american.values, cost, False)


def _of_a_chain(claim: Chain) -> Formula:
    if isinstance(claim, AmericanChain):
        return _formula(american_chain.held_values, _AMERICAN_SECONDS * claim.count, False)
    if isinstance(claim, ChainExercise):
        return _formula(american_chain.exercise_values, 4e-9 * claim.count, False)
    return _formula(chain.values, _BLACK_SCHOLES.cost_seconds * claim.count)


def formula_for(market: Market, claim: Claim) -> Formula | None:
    """Return the closed form for a claim that pays in the market's currency, if there is one."""
    if isinstance(claim, RateClaim):
        return _on_a_curve(claim)
    if isinstance(claim, Chain):
        return _of_a_chain(claim)
    if isinstance(claim, SimulatedBermudan):
        return _formula(rates.ruled_values, rates.cost_seconds(claim.swaption), False)
    asset = claim.assets[0]
    match claim, market.assets[asset].model, market.quanto_drift(asset):
        case Held(), _, _:
            return _HELD
        case FuturesClaim(), _, _:
            return _FUTURES
        case Terminal(hinge=0, step=0), _, 0:
            return LINEAR
        case Terminal(), Gbm(), _:
            return _BLACK_SCHOLES
        case Terminal(), Heston() as model, 0:
            return _HESTON if 2 * model.kappa * model.theta >= model.xi**2 else _HESTON_NEAR_ZERO
        case Exercisable(rule=None) as option, Heston(), _:
            return _under_optimal_exercise(option, _HESTON_AMERICAN_SECONDS)
        case BarrierClaim(rebate=None, window=BarrierWindow(start=0, dates=None)), Heston(), _:
            plain = market.grows_in_proportion([asset], claim.maturity)
            return _HESTON_BARRIER if plain and has_heston_grid(market, asset) else None
        case Exercisable(rule=None) as option, _, _:
            return _under_optimal_exercise(option, _AMERICAN_SECONDS)
        case Delivery(), _, _:
            return _NOTHING
    if not (
        market.is_lognormal(claim.assets) and market.grows_in_proportion([asset], claim.maturity)
    ):
        return None
    if isinstance(claim, BarrierClaim | Rebate):
        rebated = isinstance(claim, Rebate) or claim.rebate
        steady = claim.barriers and market.has_constant_carry(asset, claim.maturity)
        if steady and not (rebated and claim.window.start):
            return _REBATE if isinstance(claim, Rebate) else _BARRIER
    geometric = (
        isinstance(claim, AsianClaim) and claim.fixings.geometric and claim.strike is not None
    )
    return _ASIAN if geometric else None


def learner_for(market: Market, claim: Claim) -> Learner | None:
    """Return the claim's pricer, if that has costly work to do before it can value anything."""
    if isinstance(claim, Exercisable):
        holder = claim.holder
        if isinstance(holder, HestonHolder):
            return holder.grid
        return holder if isinstance(holder, TrainedHolder) else None
    on_grid = (
        isinstance(claim, BarrierClaim)
        and claim.maturity
        and formula_for(market, claim) is _HESTON_BARRIER
    )
    return heston_barrier.grid_of(market, cast(BarrierClaim, claim)) if on_grid else None
