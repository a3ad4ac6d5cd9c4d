"""The pricing model: risk-neutral paths from any market state."""

from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.bridge import turned
from engine.market.factors import IMPLIED_VOLATILITY
from engine.market.paths import Continued, Leg
from engine.market.simulator import Simulator
from engine.market.state import MarketState


class PricingModel(Simulator):
    """Continues states at its start to its end, with each asset under its own model."""

    def _last_values(self, normals: Array) -> Array:
        # The first normal is the best stratified, so it moves all the prices together.
        count, last = len(self.assets), normals[: len(self.assets)]
        return self._mix_last(turned(last, np.full(count, count**-0.5)) if count > 1 else last)

    def shares_paths(self, starts: Sequence[MarketState]) -> bool:
        """Return whether prices grow alike from all these states, so that one leg serves them."""
        shocked = (start.shocks_volatility(asset) for start in starts for asset in self.assets)
        return not self.approximate and not any(shocked)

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
            start.require(self.start, *IMPLIED_VOLATILITY)
            if legs and self.shares_paths(starts):
                legs.append(legs[0])
            else:
                evolve = self._from(start, volatility)
                legs.append(self._leg(normals, evolve, doubled_step=doubled_step))
        return list(map(Continued, starts, legs))
