"""Continuous barrier options under Heston. A knock-in is the European less the knock-out."""

from collections.abc import Sequence

from engine.instruments.barrier import BarrierClaim
from engine.market.market import Market
from engine.market.state import MarketState
from engine.pricers.closed_forms import heston
from engine.pricers.heston_grid import HestonGrid, Terms
from engine.pricers.priced import Precision, Priced


def grid_of(market: Market, claim: BarrierClaim) -> HestonGrid:
    """Return the grid of the knock-out on the same terms."""
    option = claim.vanilla
    return market.once(
        HestonGrid, Terms(claim.assets[0], option.sign, option.strike, claim.maturity, claim.window)
    )


def values(claims: Sequence[BarrierClaim], state: MarketState, precision: Precision) -> Priced:
    """Return the values, shape (claims, lanes or 1)."""
    rows = []
    for claim in claims:
        alive = state.survival(claim.window.between(0.0, state.time))
        spot, window = state.spot(claim.assets[0], state.time), claim.window
        alive = alive * (spot < window.level if window.up else spot > window.level)
        knock_out = grid_of(state.market, claim).values(state, precision.refinements)
        rows.append(knock_out.times(-alive if claim.knocks_in else alive))
    found = Priced.stacked(rows)
    if knock_ins := [row for row, claim in enumerate(claims) if claim.knocks_in]:
        vanillas = heston.values([claims[row].vanilla for row in knock_ins], state, precision)
        found.values[knock_ins] += vanillas.values
        found.bounds[knock_ins] += vanillas.bounds
    return found
