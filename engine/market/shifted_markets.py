"""Today's market on a stress's curves, for pricers that take their rates from the market itself."""

from collections.abc import Iterator

import numpy as np

from engine.core.arrays import Indices
from engine.market.factors import IMPLIED_VOLATILITY, Factor
from engine.market.state import MarketState, Today


def on_each_curve(state: MarketState, asset: int, lanes: int) -> Iterator[tuple[Indices, Today]]:
    """Yield the lanes that share their curves, with the state of one `asset` in them.

    That state is in a market which has those curves, so it has no shock to rates.
    """
    state.require(0.0, "rate", *IMPLIED_VOLATILITY)
    market = state.market
    currencies = range(len(market.terms.assets), market.home + 1)
    shifts = {c: shock for c in currencies if (shock := state.shock(Factor("rate", c))) is not None}
    shifts = {c: np.broadcast_to(shock, (len(shock), lanes)) for c, shock in shifts.items()}
    factors = [Factor(kind, asset) for kind in ("price", *IMPLIED_VOLATILITY)]
    shocks = {factor: shock for factor in factors if (shock := state.shock(factor)) is not None}
    _, places = np.unique(np.vstack([*shifts.values()]), axis=1, return_inverse=True)
    for place in range(places.max() + 1):
        chosen = np.flatnonzero(places == place)
        logs = {currency: shift[:, chosen[0]] for currency, shift in shifts.items()}
        shifted = market.with_shifted_curves(logs) if np.any([*logs.values()]) else market
        own = {factor: np.broadcast_to(shock, lanes)[chosen] for factor, shock in shocks.items()}
        yield chosen, Today(shifted, own)
