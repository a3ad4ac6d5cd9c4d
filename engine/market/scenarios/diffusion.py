"""Simulated scenarios: each asset follows its model under the `Law`, with its real-world drift.

The factors are the simulator's, then one for each implied volatility that moves, and last the one
behind Student's scale, if there is one.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from engine.core.arrays import Array
from engine.instruments.claim import Claim, with_options
from engine.market.directions import Directions
from engine.market.dividends import dropped
from engine.market.factors import Factor
from engine.market.market import Market
from engine.market.models.asset_model import Track
from engine.market.paths import Continued
from engine.market.ranges import Range, log_price_range
from engine.market.scenarios.law import Law
from engine.market.scenarios.student_t import student_scale
from engine.market.scenarios.volatility import VolatilityFactors
from engine.market.simulator import Simulator
from engine.market.state import ONE, MarketState, Today

_MOST_WIDENING = 4
_MOST_EXPIRIES = 2000
"""Among more expiries before the horizon, only every so many gets a direction of its own."""
_OWN_LOADING = 0.85
"""An asset that rests at least this much on its own factor needs no other direction (heuristic)."""


class DiffusionScenarios(Simulator):
    """A `ScenarioModel` of all that these claims observe up to the horizon."""

    samples_extremes: ClassVar[bool] = True
    real_world: ClassVar[bool] = True

    def __init__(
        self, market: Market, law: Law, claims: Sequence[Claim], horizon: float, step_halvings: int
    ) -> None:
        risky = {asset for asset, risk in law.volatility_risks.items() if risk.volatility}
        self._moving, self._law, self._claims = risky & with_options(claims, horizon), law, claims
        self._student = student_scale(law.degrees_of_freedom) if law.degrees_of_freedom else None
        further = len(self._moving) + bool(self._student)
        super().__init__(market, claims, 0.0, horizon, step_halvings, law.correlation, further)
        years = float(self.clock.variance_years(horizon))
        self._volatilities = VolatilityFactors(law, self.assets, sorted(self._moving), years)
        self._volatility_rows = slice(self.factors - further, self.factors - bool(self._student))

    def _further_dates(self, asset: int, watched: bool) -> list[float]:
        drops = [each.time for each in self.market.assets[asset].dividends]
        return drops + super()._further_dates(asset, watched)

    def log_growth(self, asset: int, date: float) -> float:
        drift = self.market.assets[asset].drift
        return self.market.carry(asset, 0.0, date) if drift is None else drift * date

    def states(self, normals: Array, *, doubled_step: bool = False) -> MarketState:
        scale = self._student.of(normals[self.factors - 1]) if self._student else None

        def evolve(asset: int, times: Array, drifts: Array, motions: list[Array]) -> Track:
            model, underlying = self._law.models[asset], self.market.assets[asset]
            years = self.clock.variance_years(times)
            if underlying.drift is None and (quanto := self.market.quanto_drift(asset)):
                drift = quanto * years[:, np.newaxis] / (1.0 if scale is None else scale)
                motions = [motions[0] + drift, *motions[1:]]
            track = model.evolve(years, drifts, motions, model.variance_today * ONE, scale)
            if paid := self.market.dividends(asset, 0.0, self.end):
                prices = underlying.spot * np.exp(
                    track.log_growth[np.searchsorted(times, [t for t, _ in paid])]
                )
                return dropped(
                    track,
                    times,
                    [(t, amount / at) for (t, amount), at in zip(paid, prices, strict=True)],
                )
            return track

        last, shocks = self._last_values(normals), {}
        if self._moving:
            shocks = self._volatilities.shocks(last, normals[self._volatility_rows], scale)
        leg = self._leg(normals, evolve, last=last, doubled_step=doubled_step)
        for curve in self.market.moving_curves:
            shocks[Factor("short_rate", curve)] = leg.track(curve).log_growth[-1]
        return Continued(Today(self.market), leg, shocks)

    def _log_mean(self, asset: int, date: float) -> float:
        excess = self.log_growth(asset, date) - self.market.carry(asset, 0.0, date)
        return math.log(self.market.forward(asset, date)) + excess

    def _normal_range(self, factor: Factor, date: float, reach: float) -> Range:
        model, years = self._law.models[factor.asset], float(self.clock.variance_years(date))
        if factor.kind == "price":
            # A dividend that is yet to drop leaves what remains more variable.
            spot, paid = (
                self.market.assets[factor.asset].spot,
                self.market.escrow(factor.asset, 0, date),
            )
            wider = reach * min(spot / max(spot - paid, 1e-300), _MOST_WIDENING)
            return log_price_range(model, self._log_mean(factor.asset, date), years, wider)
        if factor.kind == "volatility_scale":
            return self._volatilities.range(factor.asset, reach)
        volatilities = partial(model.volatility_range, years)
        (low, high), centre, above = volatilities(reach), volatilities(0)[0], volatilities(1)[1]
        return Range(low, max(high, low + 1e-7), centre, max(above - centre, 1e-8))

    def range(self, factor: Factor, date: float, reach: float) -> Range:
        usual = self._normal_range(factor, date, reach)
        if not self._student:
            return usual
        stretch = self._student.reach(reach) / reach
        if self._law.models[factor.asset].lognormal:
            low, high = self._normal_range(factor, date, stretch * reach)[:2]
        else:
            # The usual range already allows for the volatility running high.
            low, high = (usual.centre + stretch * (end - usual.centre) for end in usual[:2])
            low = max(low, 0.0) if factor.kind == "volatility" else low
        return Range(low, high, usual.centre, usual.deviation, True, self._law.degrees_of_freedom)

    def moves_implied_volatility(self, asset: int) -> bool:
        return asset in self._moving

    def probability(self, asset: int, date: float, low: float, high: float) -> float:
        years = float(self.clock.variance_years(date))
        deviation = max(math.sqrt(self._law.models[asset].total_variance(years)), 1e-100)
        ends = (np.log([low, high]) - self._log_mean(asset, date)) / deviation + deviation / 2
        below = [*map(self._student.below, ends)] if self._student else ndtr(ends)
        return float(below[1] - below[0])

    def moves(self, asset: int) -> bool:
        return asset in self._moving or self._law.models[asset].total_variance(self.end) > 0

    @cached_property
    def directions(self) -> Directions:
        """The factors, the motions of correlated prices and volatilities, and those to expiries."""
        early = sorted(
            {(a, c.maturity) for c in self._claims for a in c.assets if 0 < c.maturity < self.end}
        )
        early = early[:: 1 + len(early) // _MOST_EXPIRIES]
        count, prices = len(self.assets), len(self._on_path)
        stride, own = prices + len(self._stochastic), self._mix_last(np.eye(count)).diagonal()
        motions = [{int(place): 1.0} for place in np.flatnonzero(own < _OWN_LOADING)]
        by_date = {time: self._bridge.loadings(self._rows[time]) for time in {t for _, t in early}}
        for asset, time in early:
            last, first = self._places[asset], self.factors + self._path_places[asset]
            terms = by_date[time].items()
            motions.append({last if row < 0 else first + row * stride: by for row, by in terms})

        motions += self._volatilities.motions(self._volatility_rows.start)

        def mix(normals: Array) -> Array:
            if len(normals) == count:
                return self._mix_last(normals)
            mixed = normals.copy()
            mixed[:count] = self._mix_last(normals[:count])
            mixed[self._volatility_rows] = self._volatilities.mix(normals[self._volatility_rows])
            if early:
                between = mixed[self.factors :].reshape(-1, stride, normals.shape[1])
                between[:, :prices] = self._mix_between(between[:, :prices])
            return mixed

        mixed_rows = self.factors + self._between * bool(early)
        scale_row = self.factors - 1 if self._student else None
        return Directions(self.factors, motions, mix, mixed_rows, scale_row)
