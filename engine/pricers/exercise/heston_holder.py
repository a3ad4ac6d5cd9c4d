"""A holder who exercises an option on one Heston asset optimally, by its grid."""

from functools import cached_property

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import flat
from engine.market.state import MarketState
from engine.pricers.exercise.on_grids import NOWHERE, Regions
from engine.pricers.exercise.optimal import OptimalHolder
from engine.pricers.heston_grid import HestonGrid, Terms
from engine.pricers.priced import Precision, Priced

_FAR = 1e100  # Stands for an endless region, so that it can be interpolated.


class HestonHolder(OptimalHolder):
    """Its exercise region depends on the variance too."""

    boundary = None

    @cached_property
    def grid(self) -> HestonGrid:
        right = self.right
        exercises = () if right.continuous else right.exercises
        terms = right.sign, right.strike, right.maturity, None, exercises, right.continuous
        return HestonGrid(self._market, Terms(self.asset, *terms, self.looks))

    def _ends(self, regions: Array, look: int, variances: Array) -> list[Array]:
        """Return the least and the greatest price at which to exercise, at these variances."""
        nodes = self.grid.volatilities(regions.shape[1]) ** 2
        escrow = self._market.escrow(self.asset, self.looks[look], self.right.maturity)
        ends = np.minimum(regions[look], _FAR).T
        return [np.interp(variances, nodes, end + escrow * (end > 0)) for end in ends]

    def _widest(self, regions: Array) -> Regions:
        """Return today's region, and for each later look the widest at any variance."""
        today = np.array([self.volatility**2])
        every = self.grid.volatilities(regions.shape[1]) ** 2
        found = []
        for look, time in enumerate(self.looks):
            lows, highs = self._ends(regions, look, every if time else today)
            low, high = float(lows.min()), float(highs.max())
            found.append((low, high) if low <= high else NOWHERE)
        return found

    def _regions(self, refinements: int) -> tuple[Regions, Regions]:
        fine, coarse = self.grid.solution(refinements).regions
        return self._widest(fine), self._widest(coarse)

    def _watched(
        self, state: MarketState, dates: tuple[float, ...], prices: Array, refinements: int
    ) -> tuple[Array, Array]:
        found = prices.copy(), prices.copy()
        widest = self.decisions(refinements).regions
        solutions = zip(found, self.grid.solution(refinements).regions, widest, strict=True)
        for watched, regions, by_date in solutions:
            for row, time, (lowest, highest) in zip(watched, dates, by_date, strict=False):
                near = np.flatnonzero((lowest <= row) & (row <= highest))
                if time and time in self.looks and len(near):
                    variances = flat(state.variance(self.asset, time), row.shape)[near]
                    low, high = self._ends(regions, self.looks.index(time), variances)
                    row[near[(row[near] < low) | (row[near] > high)]] = np.nan
        return found

    def _held(self, state: MarketState, volatilities: Array, precision: Precision) -> Priced:
        return self.grid.values(state, precision.refinements)
