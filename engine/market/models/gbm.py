"""Geometric Brownian motion, simulated exactly."""

import math
from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np

from engine.core.arrays import Array
from engine.market.models.model import Model, Track
from engine.schema.fields import Volatility


class Gbm(Model):
    """Geometric Brownian motion."""

    stochastic_variance: ClassVar[bool] = False

    type: Literal["gbm"]
    volatility: Volatility

    @property
    def variance_today(self) -> float:
        return self.volatility**2

    @property
    def longest_step(self) -> float:
        return math.inf

    def total_variance(self, years: float) -> float:
        return self.volatility**2 * years

    def volatility_range(self, years: float, deviations: float) -> tuple[float, float]:
        return self.volatility, self.volatility

    def evolve(
        self, times: Array, carry: Array, motions: Sequence[Array], variance: Array
    ) -> Track:
        by_date = (-1,) + (1,) * variance.ndim
        accumulated = (times - times[0]).reshape(by_date) * variance
        log_growth = np.empty(np.broadcast_shapes(motions[0].shape, variance.shape))
        log_growth[0] = 0
        np.multiply(np.sqrt(variance), motions[0][1:], out=log_growth[1:])
        log_growth[1:] += carry[1:].reshape(by_date) - accumulated[1:] / 2
        constant = variance[np.newaxis].repeat(len(times), axis=0)
        return Track(
            log_growth, constant, accumulated[1:] - accumulated[:-1], np.zeros(len(times) - 1)
        )
