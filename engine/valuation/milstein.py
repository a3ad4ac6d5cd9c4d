"""Milstein steps made unbiased by randomising the level (Giles and Haji-Ali, section 3.3).

Level l takes 4^l steps between a claim's dates. Every sample is taken at level 0, and with
probability 8^-l it also gets the difference between levels l and l - 1, over that probability.
The last difference is taken to the scheme's limit, which ends the series without bias and keeps
the variance finite for payoffs that jump.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import log_of
from engine.core.kernels.random import Stream
from engine.instruments.claim import Claim
from engine.instruments.terminal import Terminal
from engine.market.market import Market
from engine.market.models.model import Track
from engine.market.paths import Leg, MarketState
from engine.market.simulator import Simulator

LEVELS = 5
"""The last stands for the limit."""
THINNING = 8.0
"""4^zeta, for the zeta = 3/2 that suits a variance falling as 16^-l at a cost of 4^l."""
WORK = 1 + sum((4 / THINNING) ** level for level in range(1, LEVELS))


class Milstein:
    """Legs of GBM assets at each level of the scheme."""

    def __init__(self, market: Market, claims: Sequence[Claim], start: float) -> None:
        self._market, self._claim, self._start = market, claims[0], start
        self._dates = sorted({start, *(t for claim in claims for t in claim.dates if t > start)})
        self._rows = {time: row for row, time in enumerate(self._dates)}
        # A step keeps prices positive only while its variance is under 1.
        longest = float(np.diff(self._dates).max())
        variance = max(
            market.total_variance(a, longest, self._claim.volatility) for a in self._claim.assets
        )
        self._steps = max(math.ceil(4 * variance), 1)
        self._simulators: dict[int, Simulator] = {}

    def simulator(self, level: int) -> Simulator:
        level = min(level, LEVELS - 1)
        if level not in self._simulators:
            steps = self._steps * 4**level
            places = np.arange((len(self._dates) - 1) * steps + 1) / steps
            times = np.interp(places, np.arange(len(self._dates)), self._dates)
            marks = [Terminal(self._claim.assets, time, None) for time in times[1:].tolist()]
            self._simulators[level] = Simulator(self._market, marks, self._start, self._dates[-1])
        return self._simulators[level]

    def leg(self, normals: Array, past: MarketState, level: int, drawn_at: int) -> Leg:
        """The leg at `level`, from normals for the simulator of level `drawn_at`."""
        simulator = self.simulator(drawn_at)
        motions = simulator.motions(normals)
        between = (len(simulator.times) - 1) // (len(self._dates) - 1)
        stride = max(between // (self._steps * 4**level), 1)

        def evolve(asset: int) -> Track:
            variance = past.pricing_variance(asset, self._claim.volatility)
            by_date = (-1,) + (1,) * variance.ndim
            moves = np.diff(motions[asset][0][::stride], axis=0)
            shock = np.sqrt(variance) * moves.reshape(len(moves), *by_date[2:], -1)
            spread = np.diff(simulator.times[::stride]).reshape(by_date) * variance
            logs = shock - spread / 2
            if level < LEVELS:
                logs = log_of(1 + logs + shock * shock / 2)
            by_gap = logs.reshape(len(self._dates) - 1, -1, *logs.shape[1:]).sum(axis=1)
            log_growth = np.insert(by_gap.cumsum(axis=0), 0, 0.0, axis=0)
            log_growth += simulator.carry(asset)[::between].reshape(by_date)
            constant = variance[np.newaxis].repeat(len(self._dates), axis=0)
            gaps = np.diff(self._dates)
            return Track(log_growth, constant, gaps.reshape(by_date) * variance, 0 * gaps)

        return Leg(self._dates[-1], self._rows, evolve)

    def values(
        self,
        paid: Callable[[MarketState, Leg], Array],
        pasts: Sequence[MarketState],
        normals: Array,
        stream: Stream,
    ) -> list[Array]:
        """Unbiased samples of `paid` after each of `pasts`, all along the same paths."""
        values = [paid(past, self.leg(normals, past, 0, 0)) for past in pasts]
        chance = stream.uniforms(normals.shape[1])
        for level in range(1, LEVELS + 1):
            lanes = np.flatnonzero((chance > 0) & (chance <= THINNING**-level))
            chance -= THINNING**-level
            if len(lanes):
                fresh = stream.normals(self.simulator(level).dimension, len(lanes))
                for value, whole in zip(values, pasts, strict=True):
                    past = whole.take(lanes)
                    fine, coarse = (
                        paid(past, self.leg(fresh, past, at, level)) for at in (level, level - 1)
                    )
                    value[..., lanes] += THINNING**level * (fine - coarse)
        return values
