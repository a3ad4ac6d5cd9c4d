"""Scenarios in which each asset follows its own model, with its real-world drift."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from engine.core.arrays import Array
from engine.instruments.claim import Claim
from engine.market.directions import Directions
from engine.market.market import Market
from engine.market.paths import Continued
from engine.market.ranges import Range, log_price_range
from engine.market.simulator import Simulator
from engine.market.state import Factor, MarketState, Today

_OWN_LOADING = 0.85
"""An asset that rests at least this much on its own factor needs no other direction (heuristic)."""


class DiffusionScenarios(Simulator):
    """A `ScenarioModel` of all that these claims observe up to the horizon."""

    samples_extremes: ClassVar[bool] = True

    def __init__(
        self, market: Market, claims: Sequence[Claim], horizon: float, step_halvings: int
    ) -> None:
        super().__init__(market, claims, 0.0, horizon, step_halvings)
        self._claims = claims

    def log_growth(self, asset: int, date: float) -> float:
        drift = self.market.assets[asset].drift
        return self.market.carry(asset, 0.0, date) if drift is None else drift * date

    def states(self, normals: Array, *, doubled_step: bool = False) -> MarketState:
        today = Today(self.market)
        return Continued(today, self._leg(normals, self._from(today), doubled_step=doubled_step))

    def range(self, factor: Factor, date: float, reach: float) -> Range:
        asset = factor.asset
        if factor.kind == "price":
            return log_price_range(self.market, asset, date, reach, self.log_growth(asset, date))
        volatilities = partial(self.market.assets[asset].model.volatility_range, date)
        (low, high), centre, above = volatilities(reach), volatilities(0)[0], volatilities(1)[1]
        return Range(low, max(high, low + 1e-7), centre, max(above - centre, 1e-8))

    def probability(self, asset: int, date: float, low: float, high: float) -> float:
        deviation = max(math.sqrt(self.market.total_variance(asset, date)), 1e-100)
        centre = math.log(self.market.assets[asset].spot) + self.log_growth(asset, date)
        return float(np.diff(ndtr((np.log([low, high]) - centre) / deviation + deviation / 2))[0])

    def moves(self, asset: int) -> bool:
        return self.market.total_variance(asset, self.end) > 0

    @cached_property
    def directions(self) -> Directions:
        """The factors, each correlated asset's own motion, and those to expiries before the end."""
        early = sorted(
            {(a, c.maturity) for c in self._claims for a in c.assets if 0 < c.maturity < self.end}
        )
        count, prices = len(self.assets), len(self._on_path)
        stride, own = prices + len(self._stochastic), self._mix_last(np.eye(count)).diagonal()
        motions = [{int(place): 1.0} for place in np.flatnonzero(own < _OWN_LOADING)]
        by_date = {time: self._bridge.loadings(self._rows[time]) for time in {t for _, t in early}}
        for asset, time in early:
            last, first = self._places[asset], self.factors + self._path_places[asset]
            terms = by_date[time].items()
            motions.append({last if row < 0 else first + row * stride: by for row, by in terms})

        def mix(normals: Array) -> Array:
            mixed = normals.copy()
            mixed[:count] = self._mix_last(normals[:count])
            if early:
                between = mixed[self.factors :].reshape(-1, stride, normals.shape[1])
                between[:, :prices] = self._mix_between(between[:, :prices])
            return mixed

        return Directions(self.factors, motions, mix, self.factors + self._between * bool(early))
