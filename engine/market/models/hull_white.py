"""Hull and White's one-factor model of a curve, in Hagan's linear Gaussian form.

Its state is z, the integral of volatility * exp(mean_reversion * t) dW, which has no drift when the
numeraire is the bond that matures at the horizon. The state takes the place of a log price, so that
scenarios, tables and fits treat a curve as they do any asset. With zeta the variance of z and
h(t) = `loading(horizon, t)`, a bond's log price is that of today's forward curve, less

    (h(T) - h(t)) z + (h(T)^2 - h(t)^2) zeta / 2.
"""

import math
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.special import exprel

from engine.core.arrays import Array
from engine.market.models.asset_model import AssetModel, Track
from engine.schema.fields import AsNumber, AsWord, DecimalBelow


class HullWhite(AssetModel):
    """A short rate that reverts to a level which is fitted to today's curve."""

    exact_steps: ClassVar[bool] = True

    type: Annotated[Literal["hull_white"], AsWord]
    mean_reversion: Annotated[float, Field(ge=-0.1), AsNumber, DecimalBelow(2)]
    volatility: Annotated[float, Field(ge=0), AsNumber, DecimalBelow(0.2)] = Field(
        description="Of the short rate itself: 0.01 is 100 basis points a year."
    )

    @property
    def variance_today(self) -> float:
        return self.volatility**2

    @property
    def longest_step(self) -> float:
        return math.inf

    def loading(self, start: float, ends: Array | float) -> Array:
        """Return the integral of exp(-mean_reversion * t) from `start` to each of `ends`."""
        spans, speed = np.subtract(ends, start), self.mean_reversion
        return np.asarray(math.exp(-speed * start) * spans * exprel(-speed * spans))

    def unit_variance(self, start: Array | float, end: Array | float) -> Array:
        """Return the state's variance between two times, for a volatility of 1."""
        spans, speed = np.subtract(end, start), 2 * self.mean_reversion
        return np.asarray(np.exp(speed * np.asarray(start)) * spans * exprel(speed * spans))

    def log_shifts(
        self, horizon: float, time: float, dates: Array, state: Array, variance: Array
    ) -> Array:
        """Return what the model adds to bonds' log prices at that time, shape (dates, ...)."""
        spans, by_date = self.loading(time, dates), (-1,) + (1,) * max(state.ndim, variance.ndim)
        middles = self.loading(horizon, time) + spans / 2
        return np.asarray(-spans.reshape(by_date) * (state + middles.reshape(by_date) * variance))

    def total_variance(self, years: float) -> float:
        return self.variance_today * float(self.unit_variance(0.0, years))

    def volatility_range(self, years: float, deviations: float) -> tuple[float, float]:
        mean = math.sqrt(self.total_variance(years) / years) if years else self.volatility
        return mean, mean

    def evolve(
        self,
        times: Array,
        carry: Array,
        motions: Sequence[Array],
        variance: Array,
        scale: Array | None = None,
    ) -> Track:
        by_date = (-1,) + (1,) * variance.ndim
        steps = np.sqrt(self.unit_variance(times[:-1], times[1:]) / np.diff(times))
        moves = steps.reshape(by_date) * np.diff(motions[0], axis=0)
        states = np.insert(moves.cumsum(axis=0), 0, 0.0, axis=0) * np.sqrt(variance)
        return Track.of_constant_variance(
            times, states if scale is None else states * scale, variance
        )


STILL = HullWhite(type="hull_white", mean_reversion=0, volatility=0)
"""The model of a curve that has none."""
