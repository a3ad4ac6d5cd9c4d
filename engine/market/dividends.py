"""What cash dividends do to a track that was simulated without them."""

from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import exp_of, log_of
from engine.market.models.asset_model import Track
from engine.market.state import LEAST_SHARE, MarketState, by_date


def escrowed(track: Track, start: MarketState, asset: int, times: Array, end: float) -> Track:
    """Return the track under the escrowed model, which options are valued by.

    The price is the value of its dividends up to `end`, plus a rest that follows the track.
    """
    paid, spot = start.escrows(asset, [*times, end]), start.spot(asset, start.time)
    carries = start.carries(asset, times)
    ndim = max(track.log_growth.ndim, spot.ndim + 1, paid.ndim, carries.ndim)
    paid, growth = by_date(paid, ndim), exp_of(by_date(track.log_growth, ndim))
    rest = np.maximum(1 - paid[-1] / spot, LEAST_SHARE)
    whole = rest * growth + (1 - rest) * (1 - paid[:-1] / paid[-1]) * np.exp(by_date(carries, ndim))
    share = rest * growth / whole
    variance = by_date(track.step_variance, ndim) * share[1:] * share[:-1]
    return track._replace(log_growth=log_of(whole), step_variance=variance)


def dropped(track: Track, times: Array, shares: Sequence[tuple[float, Array]]) -> Track:
    """Return the track of a price that drops on each of some dates, as it does in a scenario.

    Each of `shares` is a date, and the share of the price without dividends that is paid out then.
    """
    left = np.ones(track.log_growth.shape)
    for time, share in shares:
        left[times >= time] -= share
    return track._replace(log_growth=track.log_growth + log_of(np.maximum(left, LEAST_SHARE)))
