"""A holder who exercises an option on one Heston asset optimally, by its grid."""

from functools import cached_property

import numpy as np

from engine.core.arrays import Array
from engine.instruments.claim import Path
from engine.market.state import MarketState
from engine.pricers.exercise.one_asset import Valued
from engine.pricers.exercise.optimal import OptimalHolder
from engine.pricers.heston_grid import HestonGrid, Terms

_FAR = 1e100  # Stands for an endless region, so that it can be interpolated.


class HestonHolder(OptimalHolder):
    """Its exercise region depends on the variance too."""

    boundary = None
    solving_seconds = 0.0

    @cached_property
    def grid(self) -> HestonGrid:
        right = self.right
        exercises = () if right.continuous else right.exercises
        terms = right.sign, right.strike, right.maturity, None, exercises, right.continuous
        return HestonGrid(self._market, Terms(self.asset, *terms, self.looks))

    def _ends(self, look: int, variances: Array) -> list[Array]:
        """Return the least and the greatest price at which to exercise, at these variances."""
        regions = np.minimum(self.grid.learn().regions[look], _FAR)
        nodes = self.grid.volatilities(len(regions)) ** 2
        escrow = self._market.escrow(self.asset, self.looks[look], self.right.maturity)
        return [np.interp(variances, nodes, end + escrow * (end > 0)) for end in regions.T]

    def _early_regions(self) -> list[tuple[float, float]]:
        """Return today's region, and for each later look the widest at any variance."""
        today = np.array([self.volatility**2])
        every = self.grid.volatilities(self.grid.learn().regions.shape[1]) ** 2
        ends = (self._ends(look, every if time else today) for look, time in enumerate(self.looks))
        return [(float(low.min()), float(high.max())) for low, high in ends]

    def watched(self, path: Path, dates: tuple[float, ...], prices: Array) -> Array:
        found = prices.copy()
        for row, time in zip(found, dates, strict=True):
            if time in self.looks:
                low, high = self._ends(self.looks.index(time), path.variance(self.asset, time))
                row[(row < low) | (row > high)] = np.nan
        return found

    def value(self, state: MarketState, volatilities: Array) -> Valued:
        values, errors = self.grid.values(state)
        least = self.intrinsic(state.spot(self.asset, state.time)) * (state.time in self.looks)
        return np.maximum(values, least), errors
