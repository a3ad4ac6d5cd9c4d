"""Paths as claims see them: a market state, continued by a simulated leg.

A real-world scenario is today continued to the horizon; an inner path is a scenario continued to
maturity. A claim cannot tell the part before the horizon from the part after it.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from engine.core.arrays import Array, Indices
from engine.core.kernels.crossing import furthest, stays_clear
from engine.core.kernels.elementary import exp_of
from engine.instruments.claim import BarrierWindow, Fixings, Regime
from engine.market.factors import Shocks
from engine.market.models.asset_model import Track
from engine.market.state import ONE, MarketState, by_date


class Leg:
    """Simulated growth between two times. Each asset is evolved when it is first looked at.

    `rows` says where each date is in a track; the last is row -1 in every track, however few
    dates it has. If extremes are sampled, `extremes` gives an asset's standard exponential draw
    for each step, upward or downward; if not, survival is a probability given the dates.
    A leg is `real_world` if it is a scenario's, and otherwise risk-neutral.
    """

    def __init__(
        self,
        end: float,
        rows: Mapping[float, int],
        evolve: Callable[[int], Track],
        extremes: Callable[[int, bool], Array] | None = None,
        *,
        real_world: bool = False,
    ) -> None:
        self.end, self._rows, self._evolve, self._extremes = end, rows, evolve, extremes
        self.real_world = real_world
        self._tracks: dict[int, Track] = {}
        self._growth: dict[tuple[int, float], Array] = {}
        self._reached: dict[tuple[int, bool, float, float], Array] = {}
        self._extreme: dict[tuple[int, bool], Array] = {}

    def track(self, asset: int) -> Track:
        if asset not in self._tracks:
            self._tracks[asset] = self._evolve(asset)
        return self._tracks[asset]

    def growth(self, asset: int, time: float) -> Array:
        if (asset, time) not in self._growth:
            self._growth[asset, time] = exp_of(self.track(asset).log_growth[self._rows[time]])
        return self._growth[asset, time]

    def logs(self, asset: int, times: Sequence[float]) -> Array:
        """Return the log growth to each of these times, with shape (times, ...)."""
        rows, logs = [self._rows[time] for time in times], self.track(asset).log_growth
        every = (
            0 < len(rows) == len(logs) - 1
            and rows[:-1] == [*range(1, len(rows))]
            and rows[-1] == -1
        )
        return logs[1:] if every else logs[rows]

    def variance(self, asset: int, time: float) -> Array:
        variance: Array = self.track(asset).variance[self._rows[time]]
        return variance

    def total(self, fixings: Fixings) -> Array:
        logs = self.logs(fixings.asset, fixings.times)
        total: Array = (logs if fixings.geometric else exp_of(logs)).sum(axis=0)
        return total

    def survival(self, window: BarrierWindow, log_level: Array) -> Array:
        """Return the survival, given the log of the barrier over the price at the leg's start."""
        track, sign = self.track(window.asset), 1.0 if window.up else -1.0
        if window.dates is not None:
            logs = self.logs(window.asset, window.dates)
            extreme = (
                logs.max(axis=0, initial=-np.inf)
                if window.up
                else -logs.min(axis=0, initial=np.inf)
            )
            return np.asarray(extreme < sign * log_level, dtype=np.float64)
        dates = len(track.log_growth)
        first, last = self._rows[window.start] % dates, self._rows[window.end] % dates
        if first == last:
            return np.asarray(sign * (log_level - track.log_growth[last]) > 0, dtype=np.float64)
        if self._extremes:
            return np.asarray(self.reached(window) < sign * log_level, dtype=np.float64)
        path, variance = track.log_growth[first : last + 1], track.step_variance[first:last]
        return stays_clear(log_level, path, variance, track.step_leverage[first:last], up=window.up)

    def reached(self, window: BarrierWindow) -> Array:
        """Return the highest log growth within the window, or minus the lowest, as sampled."""
        assert self._extremes
        if (span := (window.asset, window.up, window.start, window.end)) not in self._reached:
            steps = self._furthest(window.asset, self._extremes, up=window.up)
            first, last = (self._rows[time] % (len(steps) + 1) for time in span[2:])
            self._reached[span] = steps[first:last].max(axis=0)
        return self._reached[span]

    def _furthest(self, asset: int, draws: Callable[[int, bool], Array], *, up: bool) -> Array:
        """Return each step's highest log growth, or minus its lowest."""
        if (asset, up) not in self._extreme:
            track = self.track(asset)
            self._extreme[asset, up] = furthest(
                track.log_growth, track.step_variance, track.step_leverage, draws(asset, up), up=up
            )
        return self._extreme[asset, up]


class Continued(MarketState):
    """The state at the end of a leg that starts from `past`, with these `shocks` there."""

    def __init__(self, past: MarketState, leg: Leg, shocks: Shocks | None = None) -> None:
        super().__init__(past.market, leg.end, shocks)
        self._past, self._leg = past, leg
        self._spots: dict[tuple[int, float], Array] = {}
        self._log_spots: dict[int, Array] = {}
        self._survivals: dict[BarrierWindow, Array] = {}
        self._totals: dict[Fixings, Array] = {}
        self._parts: dict[Fixings, tuple[Array, Array, Array]] = {}
        self._regimes: dict[Regime, Array] = {}

    @property
    def curves(self) -> MarketState:
        return self if "rate" in self.shocked else self._past.curves

    @property
    def fitted(self) -> MarketState:
        listed = self.market.fitted_at_horizon and self.time == self.market.horizon.years
        return self if listed else self._past.fitted

    @property
    def in_scenario(self) -> bool:
        return self._leg.real_world or self._past.in_scenario

    def short_rate(self, curve: int, time: float) -> Array:
        now = self._past.time
        start = self._past.short_rate(curve, min(time, now)) if now > self.fitted.time else 0 * ONE
        return start + self._leg.logs(curve, [time])[0] if time > now else start

    def in_regime(self, regime: Regime) -> Array:
        if regime not in self._regimes:
            settled = regime.time <= self._past.time
            self._regimes[regime] = self._past.in_regime(regime) if settled else regime.factor(self)
        return self._regimes[regime]

    def keeps_todays_drift(self, asset: int) -> bool:
        return self._past.keeps_todays_drift(asset)

    def spot(self, asset: int, time: float) -> Array:
        now = self._past.time
        if (asset, time) not in self._spots:
            if time <= now:
                self._spots[asset, time] = self._past.spot(asset, time)
            else:
                self._spots[asset, time] = self.spot(asset, now) * self._leg.growth(asset, time)
        return self._spots[asset, time]

    def spots(self, asset: int, times: Sequence[float], unit: float = 1.0) -> Array:
        if times[0] <= self._past.time:
            return super().spots(asset, times, unit)
        start, growth = (
            self.spot(asset, self._past.time) / unit,
            exp_of(self._leg.logs(asset, times)),
        )
        growth = by_date(growth, max(growth.ndim, start.ndim + 1))
        return np.multiply(growth, start, out=growth if start.shape == growth.shape[1:] else None)

    def log_spot(self, asset: int) -> Array:
        if asset not in self._log_spots:
            growth = self._leg.track(asset).log_growth[-1] if self.time > self._past.time else 0.0
            self._log_spots[asset] = self._past.log_spot(asset) + growth
        return self._log_spots[asset]

    def variance(self, asset: int, time: float) -> Array:
        source = self._past if time <= self._past.time else self._leg
        return source.variance(asset, time)

    def survival(self, window: BarrierWindow) -> Array:
        if window not in self._survivals:
            now, survival = self._past.time, ONE
            if window.start <= now:
                survival = self._past.survival(window.between(-math.inf, now))
            if window.end > now:
                log_level = np.log(window.level) - self._past.log_spot(window.asset)
                rest = window.between(
                    now if window.dates is None else math.nextafter(now, math.inf), math.inf
                )
                later = self._leg.survival(rest, log_level)
                survival = (
                    later if survival.shape == (1,) and survival[0] == 1 else survival * later
                )
            self._survivals[window] = survival
        return self._survivals[window]

    def touched(self, windows: Sequence[BarrierWindow]) -> Indices:
        first, sign = windows[0], 1.0 if windows[0].up else -1.0
        levels = np.log([window.level for window in windows]) - self._past.log_spot(first.asset)
        passed = sign * levels[:, np.newaxis] <= self._leg.reached(first)
        return np.asarray(passed.sum(axis=0, dtype=np.int8), dtype=np.intp)

    def total_parts(self, fixings: Fixings) -> tuple[Array, Array, Array]:
        if fixings not in self._parts:
            now, split = self._past.time, bisect_right(fixings.times, self._past.time)
            seen, rest = fixings.times[:split], fixings.times[split:]
            total = self._past.total(fixings._replace(times=seen)) if seen else 0 * ONE
            growth = self._leg.total(fixings._replace(times=rest)) if rest else 0 * ONE
            if fixings.geometric:
                self._parts[fixings] = (
                    total + len(rest) * self._past.log_spot(fixings.asset),
                    ONE,
                    growth,
                )
            else:
                self._parts[fixings] = total, self.spot(fixings.asset, now), growth
        return self._parts[fixings]

    def total(self, fixings: Fixings) -> Array:
        if fixings not in self._totals:
            seen, spot, growth = self.total_parts(fixings)
            self._totals[fixings] = seen + spot * growth
        return self._totals[fixings]
