"""Turns normals into Brownian motions for every asset that some claims observe between two times.

The normals are, in order: each motion's last value (the `factors`); the dates between, for assets
observed on them; and, if extremes are sampled, one a step for each asset with a barrier.

Three things need steps shorter than the gaps between dates: a model without exact steps; a
barrier on a price with escrowed dividends, which is not lognormal, or under a curve that a rate
model has moved, whose drift changes all the time; and extremes that depend on each other, as each
has its exact law given the dates, but within a step they are linked by a Gaussian copula, or in
pricing taken as independent. Then the simulator is `approximate`, and can run the same Brownian
paths with steps twice as long, which shows the size of the error.
"""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import ClassVar

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.bridge import Bridge
from engine.core.kernels.elementary import log_of, normal_cdf_of
from engine.instruments.claim import Claim
from engine.market.clock import JUST_BEFORE, Horizon, snap
from engine.market.correlation import Correlation
from engine.market.market import Market
from engine.market.models.asset_model import Track
from engine.market.paths import Leg

Motions = dict[int, list[Array]]
"""Each asset's Brownian motions, the price's first: shape (times, lanes), or (2, lanes) for an
asset that is observed only at the end."""
Evolve = Callable[[int, Array, Array, list[Array]], Track]
"""Makes an asset's track from its times, its expected log growth to each, and its motions."""

_LEAST_STEPS, _LEAST_STEPS_FROM_TODAY = 8, 4
"""An approximate leg's first steps, fewer where every scenario pays for them (heuristic)."""


class Simulator:
    """What pricing and scenario models share. Each of the `step_halvings` halves the time steps."""

    samples_extremes: ClassVar[bool] = False
    """Whether a barrier's survival is 0 or 1, and not a probability given the dates."""
    real_world: ClassVar[bool] = False
    """Whether its motions run on the horizon's clock of variance, which stops over a weekend."""
    follows_models: ClassVar[bool] = True
    """Whether each asset moves as its own model says, which may take time steps."""

    def __init__(
        self,
        market: Market,
        claims: Iterable[Claim],
        start: float,
        end: float,
        step_halvings: int,
        correlation: Correlation | None = None,
        further_factors: int = 0,
    ) -> None:
        correlation = correlation or market.correlation
        self.market, self.start, self.end = market, start, end
        self.clock = market.horizon if self.real_world else Horizon(end, None, 0.0)
        used: set[int] = set()
        on_path: set[int] = set()
        dates: set[float] = set()
        sides: set[tuple[int, bool]] = set()
        jointly = False
        for claim in claims:
            jointly |= not correlation.independent(sorted({w.asset for w in claim.barriers}))
            used.update(claim.assets)
            if between := [time for time in claim.dates if start < time < end]:
                dates.update(between)
                on_path.update(claim.assets)
            sides.update((w.asset, w.up) for w in claim.barriers if w.start < end and w.end > start)
        watched = {asset for asset, _ in sides}
        for asset in used:
            if between := [
                t for t in self._further_dates(asset, asset in watched) if start < t < end
            ]:
                dates.update(between)
                on_path.add(asset)
        self.assets = sorted(used) if end > start else []
        modelled = self.assets if self.follows_models else []
        stepped = [asset for asset in modelled if not market.assets[asset].model.exact_steps]
        self._stochastic = [a for a in stepped if market.assets[a].model.stochastic_variance]
        self._watched = sorted(watched) if self.samples_extremes else []
        self._on_path = sorted(on_path.union(stepped, watched))
        both_sides = len(sides) > len(self._watched)
        linked = both_sides or not correlation.independent(self._watched)
        escrowed = any(market.dividends(asset, start, math.inf) for asset in watched)
        curved_drift = start > 0 and any(market.moving_curves_of([asset]) for asset in watched)
        self.approximate = bool(stepped) or (
            linked if self.samples_extremes else escrowed or curved_drift or jointly
        )
        self.times, self._rows = self._grid([start, *sorted(dates), end], step_halvings)
        self._doubled_rows = {time: row // 2 for time, row in self._rows.items()}
        self._variance_years = self.clock.variance_years(self.times)
        self._bridge = Bridge(self._variance_years)
        self._places = {asset: place for place, asset in enumerate(self.assets)}
        self._path_places = {asset: place for place, asset in enumerate(self._on_path)}
        mixers = map(correlation.mixer, (self.assets, self._on_path, self._watched))
        self._mix_last, self._mix_between, self._mix_extremes = mixers
        self._drifts: dict[int, Array] = {}

        steps = len(self.times) - 1
        self.factors = len(self.assets) + len(self._stochastic) + further_factors
        self._between = (steps - 1) * (len(self._on_path) + len(self._stochastic))
        self.dimension = self.factors + self._between + steps * len(self._watched)
        mixing = 0 if correlation.independent(self.assets) else len(self.assets)
        self.cost_seconds = 1e-9 * self.dimension * (7 + 0.05 * mixing)
        self.cost_seconds += 1e-8 * steps * (len(stepped) + len(self._watched))

    def _further_dates(self, asset: int, watched: bool) -> list[float]:
        """Return the dates that a barrier needs, since a bridge has one drift and no jump."""
        if not watched:
            return []
        drops = [each.time for each in self.market.assets[asset].dividends]
        shifts = [self.start + time for time in self.market.shift_times[:-1]]
        return [
            *map(
                snap,
                (*self.market.knots(asset), *shifts, *drops, *(t - JUST_BEFORE for t in drops)),
            )
        ]

    def _grid(self, dates: list[float], step_halvings: int) -> tuple[Array, dict[float, int]]:
        """Return the time steps, in pairs between dates if approximate, and each date's row."""
        if not (self.approximate and self.assets):
            return np.array(dates), {time: row for row, time in enumerate(dates)} | {self.end: -1}
        least = _LEAST_STEPS if self.start else _LEAST_STEPS_FROM_TODAY
        modelled = self.assets if self.follows_models else []
        allowed = [self.market.assets[asset].model.longest_step for asset in modelled]
        longest = min([(self.end - self.start) / least, *allowed])
        times, rows = [self.start], {self.start: 0}
        for before, after in pairwise(dates):
            pairs = max(math.ceil((after - before) / (2 * longest) * 2**step_halvings - 1e-9), 1)
            first, last = self.clock.variance_years(np.array([before, after]))
            times += [
                *self.clock.times_at(np.linspace(first, last, 2 * pairs + 1)[1:-1]).tolist(),
                after,
            ]
            rows[after] = len(times) - 1
        return np.array(times), rows | {self.end: -1}

    def log_growth(self, asset: int, date: float) -> float:
        """Return the log of the price's expected growth from the start: by default, the carry."""
        return self.market.carry(asset, self.start, date)

    def drifts(self, asset: int) -> Array:
        """Return `log_growth` at each time of the asset's motions."""
        if asset not in self._drifts:
            times = self.times if asset in self._path_places else self.times[[0, -1]]
            self._drifts[asset] = np.array([self.log_growth(asset, time) for time in times])
        return self._drifts[asset]

    def _last_values(self, normals: Array) -> Array:
        """Return the prices' correlated motions to the end, standardised: shape (assets, lanes)."""
        return self._mix_last(normals[: len(self.assets)])

    def motions(self, normals: Array, last: Array | None = None) -> Motions:
        """Return the motions that `normals`, (dimension, lanes), and their `last` values give."""
        if not self.assets:
            return {}
        count, lanes = len(self.assets), normals.shape[1]
        last = self._last_values(normals) if last is None else last
        ends = np.zeros((count, 2, lanes))
        np.multiply(
            last, math.sqrt(self._variance_years[-1] - self._variance_years[0]), out=ends[:, 1]
        )
        motions = {asset: [motion] for asset, motion in zip(self.assets, ends, strict=True)}
        if prices := len(self._on_path):
            between = normals[self.factors : self.factors + self._between]
            between = between.reshape(len(self.times) - 2, prices + len(self._stochastic), lanes)
            chosen = last[[self._places[asset] for asset in self._on_path]]
            price = self._bridge.motion(chosen, self._mix_between(between[:, :prices]))
            own = self._bridge.motion(
                normals[count : count + len(self._stochastic)], between[:, prices:]
            )
            for place, asset in enumerate(self._on_path):
                motions[asset] = [price[:, place]]
            for place, asset in enumerate(self._stochastic):
                motions[asset].append(own[:, place])
        return motions

    def _leg(
        self,
        normals: Array,
        evolve: Evolve,
        *,
        last: Array | None = None,
        doubled_step: bool = False,
    ) -> Leg:
        motions, doubled_step = self.motions(normals, last), doubled_step and self.approximate

        def track(asset: int) -> Track:
            on_path = asset in self._path_places
            keep = slice(None, None, 2 if doubled_step and on_path else 1)
            times = self.times[keep] if on_path else self.times[[0, -1]]
            return evolve(asset, times, self.drifts(asset)[keep], [m[keep] for m in motions[asset]])

        rows = self._doubled_rows if doubled_step else self._rows
        if not self._watched:
            return Leg(self.end, rows, track, real_world=self.real_world)
        fresh = normals[self.factors + self._between :]
        areas = self._mix_extremes(fresh.reshape(len(self.times) - 1, len(self._watched), -1))
        by_asset = dict(zip(self._watched, areas.swapaxes(0, 1), strict=True))

        def extremes(asset: int, up: bool) -> Array:
            area = by_asset[asset]
            area = self._paired(area, motions[asset][0]) if doubled_step else area
            return -log_of(normal_cdf_of(-area if up else area))

        return Leg(self.end, rows, track, extremes, real_world=self.real_world)

    def _paired(self, areas: Array, motion: Array) -> Array:
        """Return the standardised area under the bridge over each pair of equal steps."""
        step = np.diff(self._variance_years)[::2, np.newaxis]
        middle = (motion[1::2] - (motion[:-1:2] + motion[2::2]) / 2) / np.sqrt(step / 2)
        paired: Array = math.sqrt(3) / 2 * middle + (areas[::2] + areas[1::2]) / math.sqrt(8)
        return paired
