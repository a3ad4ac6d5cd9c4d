"""The pricing model: risk-neutral paths from any market state."""

from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.bridge import turned
from engine.instruments.claim import Claim
from engine.market.dividends import escrowed
from engine.market.factors import EVERY_SHOCK
from engine.market.market import Market
from engine.market.models.asset_model import Track
from engine.market.paths import Continued, Leg
from engine.market.simulator import Evolve, Simulator
from engine.market.state import MarketState, by_date


def under_shifted_rates(track: Track, start: MarketState, asset: int, times: Array) -> Track:
    """Return the track with what any shocks to curves at its `start` add to its growth."""
    if (shift := start.carry_shift(asset, times)) is None:
        return track
    ndim = max(shift.ndim, track.log_growth.ndim)
    return track._replace(log_growth=by_date(track.log_growth, ndim) + by_date(shift, ndim))


class PricingModel(Simulator):
    """Continues states at its start to its end, with each asset under its own model."""

    def __init__(
        self, market: Market, claims: Sequence[Claim], start: float, end: float, step_halvings: int
    ) -> None:
        super().__init__(market, claims, start, end, step_halvings)
        self._maturity = max(claim.maturity for claim in claims)
        self.escrowed = {a for a in self.assets if market.dividends(a, start, self._maturity)}
        """The assets with cash dividends before the claims mature."""

    def _last_values(self, normals: Array) -> Array:
        # The first normal is the best stratified, so it moves all the prices together.
        count, last = len(self.assets), normals[: len(self.assets)]
        return self._mix_last(turned(last, np.full(count, count**-0.5)) if count > 1 else last)

    def shares_paths(self, starts: Sequence[MarketState]) -> bool:
        """Return whether prices grow alike from all these states, so that one leg serves them."""
        shocked = (start.shocks_volatility(asset) for start in starts for asset in self.assets)
        moved = any("rate" in start.shocked for start in starts)
        return not (self.approximate or self.escrowed or moved or any(shocked))

    def _from(self, start: MarketState, volatility: float | None) -> Evolve:
        """Return each asset's own model, from that state and at any own `volatility`."""

        def evolve(asset: int, times: Array, drifts: Array, motions: list[Array]) -> Track:
            variance = start.pricing_variance(asset, volatility)
            if quanto := self.market.quanto_drift(asset):
                motions = [motions[0] + quanto * (times - times[0])[:, np.newaxis], *motions[1:]]
            shaped = [by_date(motion, 1 + variance.ndim) for motion in motions]
            track = self.market.assets[asset].model.evolve(times, drifts, shaped, variance)
            track = under_shifted_rates(track, start, asset, times)
            if asset in self.escrowed:
                return escrowed(track, start, asset, times, self._maturity)
            return track

        return evolve

    def evolve(
        self,
        starts: Sequence[MarketState],
        normals: Array,
        volatility: float | None,
        *,
        doubled_step: bool = False,
    ) -> list[MarketState]:
        """Return a path from each start, along the same `normals` and at any own `volatility`."""
        legs: list[Leg] = []
        for start in starts:
            start.require(self.start, *EVERY_SHOCK)
            if legs and self.shares_paths(starts):
                legs.append(legs[0])
            else:
                evolve = self._from(start, volatility)
                legs.append(self._leg(normals, evolve, doubled_step=doubled_step))
        return list(map(Continued, starts, legs))
