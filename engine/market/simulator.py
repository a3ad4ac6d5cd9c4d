"""Turns normals into a leg of every asset that some claims observe between two times.

The normals are, in order: each Brownian motion's last value (the `factors`); the dates between,
for assets observed on them; and, if extremes are sampled, one a step for each watched asset.

Two things need steps shorter than the gaps between dates. One is stochastic variance. The other
is extremes that depend on each other: each has its exact law given the dates, but within a step
they are linked by a Gaussian copula. Then the simulator is `approximate`, and can run the same
Brownian paths with steps twice as long, which shows the size of the error.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from itertools import pairwise

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.bridge import Bridge, turned
from engine.core.kernels.elementary import log_of, normal_cdf_of
from engine.instruments.claim import Claim
from engine.market.directions import Directions
from engine.market.market import Market
from engine.market.models.gbm import Gbm
from engine.market.models.model import Model, Track
from engine.market.paths import Leg, MarketState

STEP_CAUTION = 1.5
"""The error of a step over what doubling it changes: 1 for a first-order scheme, with a margin."""

_LEAST_STEPS = 8
"""A leg from today takes half as many, since every scenario pays for it."""
_OWN_LOADING = 0.85
"""An asset that rests at least this much on its own factor needs no other direction."""


class Simulator:
    def __init__(
        self,
        market: Market,
        claims: Iterable[Claim],
        start: float,
        end: float,
        *,
        real_world: bool = False,
        step_halvings: int = 0,
    ) -> None:
        """Only `real_world` legs sample extremes. Each `step_halvings` halves the steps."""
        self.market, self.end, self._real_world = market, end, real_world
        used: set[int] = set()
        on_path: set[int] = set()
        dates: set[float] = set()
        sides: set[tuple[int, bool]] = set()
        for claim in claims:
            used.update(claim.assets)
            between = [time for time in claim.dates if start < time < end]
            if between:
                dates.update(between)
                on_path.update(claim.assets)
            sides.update((w.asset, w.up) for w in claim.barriers if w.start < end and w.end > start)
        self.assets = sorted(used) if end > start else []
        self._stochastic = [a for a in self.assets if market.assets[a].model.stochastic_variance]
        self._watched = sorted({asset for asset, _ in sides}) if real_world else []
        self.on_path = sorted(on_path.union(self._stochastic, (asset for asset, _ in sides)))
        linked = real_world and (
            len(sides) > len(self._watched) or not market.correlation.independent(self._watched)
        )
        self.approximate = bool(self._stochastic) or linked
        self.dates = [start, *sorted(dates), end]
        self.times, places = self._grid(step_halvings)
        self._rows = {**dict(zip(self.dates, places, strict=True)), end: -1}
        self._coarse_rows = {time: row // 2 for time, row in self._rows.items()}
        self._bridge = Bridge(self.times)
        self._places = {asset: place for place, asset in enumerate(self.assets)}
        self._path_places = {asset: place for place, asset in enumerate(self.on_path)}
        self._mixers = [
            market.correlation.mixer(a) for a in (self.assets, self.on_path, self._watched)
        ]
        self._carries: dict[int, Array] = {}

        steps = len(self.times) - 1
        self.factors = len(self.assets) + len(self._stochastic)
        self._between = (steps - 1) * (len(self.on_path) + len(self._stochastic))
        self.dimension = self.factors + self._between + steps * len(self._watched)
        mixing = 0 if market.correlation.independent(self.assets) else len(self.assets)
        self.seconds = 1e-9 * self.dimension * (7 + 0.05 * mixing)
        self.seconds += 1e-8 * steps * (len(self._stochastic) + len(self._watched))
        """Counted work for one path."""

    def _grid(self, step_halvings: int) -> tuple[Array, list[int]]:
        if not (self.approximate and self.assets):
            return np.array(self.dates), list(range(len(self.dates)))
        longest = min(
            (self.end - self.dates[0]) / (_LEAST_STEPS if self.dates[0] else _LEAST_STEPS // 2),
            *(self.market.assets[asset].model.longest_step for asset in self.assets),
        )
        times, places = [self.dates[0]], [0]
        for before, after in pairwise(self.dates):
            pairs = max(math.ceil((after - before) / (2 * longest) * 2**step_halvings - 1e-9), 1)
            times += np.linspace(before, after, 2 * pairs + 1)[1:].tolist()
            places.append(len(times) - 1)
        return np.array(times), places

    def motions(self, normals: Array) -> dict[int, list[Array]]:
        """Each asset's Brownian motions: shape (times, lanes) if `on_path`, else (2, lanes)."""
        if not self.assets:
            return {}
        count, lanes = len(self.assets), normals.shape[1]
        last = normals[:count]
        if count > 1 and not self._real_world:
            last = turned(last, np.full(count, count**-0.5))
        last = self._mixers[0](last)
        ends = np.zeros((count, 2, lanes))
        np.multiply(last, math.sqrt(self.end - self.dates[0]), out=ends[:, 1])
        motions = {asset: [motion] for asset, motion in zip(self.assets, ends, strict=True)}
        if self.on_path:
            prices = len(self.on_path)
            between = normals[self.factors : self.factors + self._between]
            between = between.reshape(len(self.times) - 2, prices + len(self._stochastic), lanes)
            chosen = last[[self._places[asset] for asset in self.on_path]]
            price = self._bridge.motion(chosen, self._mixers[1](between[:, :prices]))
            own = self._bridge.motion(normals[count : self.factors], between[:, prices:])
            for place, asset in enumerate(self.on_path):
                motions[asset] = [price[:, place]]
            for place, asset in enumerate(self._stochastic):
                motions[asset].append(own[:, place])
        return motions

    def directions(self, early: Collection[tuple[int, float]]) -> Directions:
        """With each correlated asset's motion to the end, and these assets' to these dates."""
        count, prices = len(self.assets), len(self.on_path)
        stride, own = prices + len(self._stochastic), self._mixers[0](np.eye(count)).diagonal()
        motions = [{int(place): 1.0} for place in np.flatnonzero(own < _OWN_LOADING)]
        by_date = {time: self._bridge.loadings(self._rows[time]) for time in {t for _, t in early}}
        for asset, time in early:
            last, first = self._places[asset], self.factors + self._path_places[asset]
            terms = by_date[time].items()
            motions.append({last if row < 0 else first + row * stride: by for row, by in terms})

        def mix(normals: Array) -> Array:
            mixed = normals.copy()
            mixed[:count] = self._mixers[0](normals[:count])
            if early:
                between = mixed[self.factors :].reshape(-1, stride, normals.shape[1])
                between[:, :prices] = self._mixers[1](between[:, :prices])
            return mixed

        return Directions(self.factors, motions, mix, self.factors + self._between * bool(early))

    def carry(self, asset: int) -> Array:
        if asset not in self._carries:
            times = self.times if asset in self._path_places else self.times[[0, -1]]
            self._carries[asset] = np.array(
                [self.market.carry(asset, times[0], t, real_world=self._real_world) for t in times]
            )
        return self._carries[asset]

    def leg(
        self,
        normals: Array,
        past: MarketState,
        *,
        volatility: float | None = None,
        coarse: bool = False,
        pinned: Mapping[int, Array] | None = None,
    ) -> Leg:
        """Continue `past`, with `normals` of shape (dimension, lanes).

        `pinned` fixes each asset's final log growth; the path is then a Brownian bridge to it, at
        today's variance.
        """
        motions = self.motions(normals)
        coarse = coarse and self.approximate

        def evolve(asset: int) -> Track:
            on_path = asset in self._path_places
            keep = slice(None, None, 2 if coarse and on_path else 1)
            times = self.times[keep] if on_path else self.times[[0, -1]]
            variance = past.pricing_variance(asset, volatility)
            shape = (len(times),) + (1,) * (variance.ndim - 1) + (-1,)
            shaped = [motion[keep].reshape(shape) for motion in motions[asset]]
            model: Model = self.market.assets[asset].model
            if pinned is None:
                return model.evolve(times, self.carry(asset)[keep], shaped, variance)
            free = Gbm(type="gbm", volatility=0).evolve(times, 0 * times, shaped, variance)
            elapsed = ((times - times[0]) / (times[-1] - times[0]))[:, np.newaxis]
            bridge = free.log_growth - elapsed * free.log_growth[-1]
            return free._replace(log_growth=bridge + elapsed * pinned[asset])

        rows = self._coarse_rows if coarse else self._rows
        if not self._watched:
            return Leg(self.end, rows, evolve)
        fresh = normals[self.factors + self._between :]
        areas = self._mixers[2](fresh.reshape(len(self.times) - 1, len(self._watched), -1))
        by_asset = dict(zip(self._watched, areas.swapaxes(0, 1), strict=True))

        def extremes(asset: int, up: bool) -> Array:
            area = self._paired(by_asset[asset], motions[asset][0]) if coarse else by_asset[asset]
            return -log_of(normal_cdf_of(-area if up else area))

        return Leg(self.end, rows, evolve, extremes)

    def _paired(self, areas: Array, motion: Array) -> Array:
        """The standardised area under the bridge over each pair of equal steps."""
        step = np.diff(self.times)[::2, np.newaxis]
        middle = (motion[1::2] - (motion[:-1:2] + motion[2::2]) / 2) / np.sqrt(step / 2)
        paired: Array = math.sqrt(3) / 2 * middle + (areas[::2] + areas[1::2]) / math.sqrt(8)
        return paired
