"""Unbiased Milstein paths for any claim on lognormal assets: the `discretised` valuation."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import log_of
from engine.core.kernels.milstein import LIMIT_LEVEL, REFINEMENT, THINNING, step
from engine.core.kernels.random import Stream
from engine.instruments.claim import Claim
from engine.instruments.terminal import Terminal
from engine.market.factors import EVERY_SHOCK
from engine.market.market import Market
from engine.market.models.asset_model import Track
from engine.market.models.pricing_model import PricingModel, under_shifted_rates
from engine.market.paths import Continued, Leg
from engine.market.state import MarketState

_MOST_STEP_VARIANCE = 1 / 4
"""A step keeps prices positive only while its variance is under 1; this leaves room for shocks."""


class Milstein:
    """Paths at each level of the scheme, for claims with the same assets and volatility."""

    def __init__(self, market: Market, claims: Sequence[Claim], start: float) -> None:
        self._market, self._claim, self._start = market, claims[0], start
        self._dates = np.unique([start, *(t for claim in claims for t in claim.dates if t > start)])
        self._rows = {time: row for row, time in enumerate(self._dates.tolist())}
        longest, own = float(np.diff(self._dates).max()), self._claim.volatility
        variance = max(market.total_variance(a, longest, own) for a in self._claim.assets)
        self._steps = max(math.ceil(variance / _MOST_STEP_VARIANCE), 1)
        self._models: dict[int, PricingModel] = {}

    def model(self, level: int) -> PricingModel:
        """Return a model whose Brownian motions have that level's steps."""
        level, dates = min(level, LIMIT_LEVEL - 1), self._dates
        if level not in self._models:
            steps = self._steps * REFINEMENT**level
            places = np.arange((len(dates) - 1) * steps + 1) / steps
            times = np.interp(places, np.arange(len(dates)), dates).tolist()
            marks = [Terminal(self._claim.assets, time, None) for time in times[1:]]
            self._models[level] = PricingModel(self._market, marks, self._start, times[-1], 0)
        return self._models[level]

    def path(self, start: MarketState, normals: Array, level: int, drawn_at: int) -> MarketState:
        """Return the path at `level`, from normals for the model of level `drawn_at`."""
        start.require(self._start, *EVERY_SHOCK)
        model, dates = self.model(drawn_at), self._dates
        motions, between = model.motions(normals), (len(model.times) - 1) // (len(dates) - 1)
        stride = max(between // (self._steps * REFINEMENT**level), 1)

        def track(asset: int) -> Track:
            variance = start.pricing_variance(asset, self._claim.volatility)
            by_date = (-1,) + (1,) * variance.ndim
            moves = np.diff(motions[asset][0][::stride], axis=0)
            shock = np.sqrt(variance) * moves.reshape(len(moves), *by_date[2:], -1)
            spread = np.diff(model.times[::stride]).reshape(by_date) * variance
            logs = log_of(step(shock, spread)) if level < LIMIT_LEVEL else shock - spread / 2
            by_gap = logs.reshape(len(dates) - 1, -1, *logs.shape[1:]).sum(axis=1)
            log_growth = np.insert(by_gap.cumsum(axis=0), 0, 0.0, axis=0)
            log_growth += model.drifts(asset)[::between].reshape(by_date)
            unshifted = Track.of_constant_variance(dates, log_growth, variance)
            return under_shifted_rates(unshifted, start, asset, dates)

        return Continued(start, Leg(model.end, self._rows, track))

    def values(
        self,
        value: Callable[[MarketState, MarketState, int], Array],
        starts: Sequence[MarketState],
        normals: Array,
        stream: Stream,
    ) -> list[Array]:
        """Return unbiased samples of `value(start, path, lanes)`, along paths that starts share."""
        values = [value(each, self.path(each, normals, 0, 0), normals.shape[1]) for each in starts]
        chance = stream.uniforms(normals.shape[1])
        for level in range(1, LIMIT_LEVEL + 1):
            lanes = np.flatnonzero((chance > 0) & (chance <= THINNING**-level))
            chance -= THINNING**-level
            if len(lanes):
                fresh = stream.normals(self.model(level).dimension, len(lanes))
                for total, start in zip(values, (s.take(lanes) for s in starts), strict=True):
                    fine = value(start, self.path(start, fresh, level, level), len(lanes))
                    coarse = value(start, self.path(start, fresh, level - 1, level), len(lanes))
                    total[..., lanes] += THINNING**level * (fine - coarse)
        return values
