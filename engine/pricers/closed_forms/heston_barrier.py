"""Continuous barrier options under Heston. A knock-in is the European less the knock-out."""

from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.instruments.barrier import BarrierClaim
from engine.market.market import Market
from engine.market.state import MarketState
from engine.pricers.closed_forms import heston
from engine.pricers.heston_grid import HestonGrid, Terms


def grid_of(market: Market, claim: BarrierClaim) -> HestonGrid:
    """Return the grid of the knock-out on the same terms."""
    option = claim.vanilla
    return market.once(
        HestonGrid, Terms(claim.assets[0], option.sign, option.strike, claim.maturity, claim.window)
    )


def values(claims: Sequence[BarrierClaim], state: MarketState) -> tuple[Array, Array]:
    """Return the values and bounds on their errors, each of shape (claims, lanes or 1)."""
    rows = []
    for claim in claims:
        alive = state.survival(claim.window.between(0.0, state.time))
        spot, window = state.spot(claim.assets[0], state.time), claim.window
        alive = alive * (spot < window.level if window.up else spot > window.level)
        rows.append(alive * np.array(grid_of(state.market, claim).values(state)))
    found, errors = np.array(np.broadcast_arrays(*rows)).swapaxes(0, 1)
    if knock_ins := [row for row, claim in enumerate(claims) if claim.knocks_in]:
        vanillas, vanilla_errors = heston.values([claims[row].vanilla for row in knock_ins], state)
        found[knock_ins] = vanillas - found[knock_ins]
        errors[knock_ins] += vanilla_errors
    return found, errors
