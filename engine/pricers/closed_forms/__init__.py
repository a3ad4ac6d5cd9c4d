"""Closed forms, each for one kind of claim under one kind of model."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from engine.core.arrays import Array
from engine.instruments.asian import AsianClaim
from engine.instruments.barrier import BarrierClaim
from engine.instruments.claim import Claim
from engine.instruments.exercisable import Exercisable
from engine.instruments.terminal import Terminal
from engine.market.market import Market
from engine.market.models.gbm import Gbm
from engine.market.models.heston import Heston
from engine.market.state import MarketState
from engine.pricers.closed_forms import american, asian, barrier, black_scholes, heston


class Formula(NamedTuple):
    """A closed form, and its cost for one claim in one scenario."""

    values: Callable[[Sequence[Any], MarketState], Array]
    """Returns the values of live claims on the same assets, shape (claims, lanes or 1)."""
    cost_seconds: float


LINEAR = Formula(black_scholes.linear_values, 2e-9)
_BLACK_SCHOLES = Formula(black_scholes.values, 1e-8)
_BARRIER = Formula(barrier.values, 2e-7)
_ASIAN = Formula(asian.geometric_values, 3e-8)
_GRID = Formula(american.values, 2.5e-8)
_HESTON = Formula(heston.values, 2e-6)
_HESTON_NEAR_ZERO = Formula(heston.values, 3e-5)
"""Where the variance reaches zero, the integrand decays slowly."""


def formula_for(market: Market, claim: Claim) -> Formula | None:
    """Return the closed form for a claim under its asset's model, if there is one."""
    match claim, market.assets[claim.assets[0]].model:
        case Terminal(hinge=0, step=0), _:
            return LINEAR
        case Terminal(), Gbm():
            return _BLACK_SCHOLES
        case Terminal(), Heston() as model:
            return _HESTON if 2 * model.kappa * model.theta >= model.xi**2 else _HESTON_NEAR_ZERO
        case BarrierClaim(), Gbm():
            return _BARRIER
        case AsianClaim() as average, Gbm() if average.fixings.geometric:
            return _ASIAN
        case Exercisable(rule=None), _:
            return _GRID
    return None
