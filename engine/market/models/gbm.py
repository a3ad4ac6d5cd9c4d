"""Geometric Brownian motion, simulated exactly."""

import math
from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import flat
from engine.market.models.asset_model import AssetModel, Track
from engine.schema.fields import Volatility


@kernel
def _grow(times: Array, carry: Array, motion: Array, variance: Array, out: Array) -> None:
    volatility = np.sqrt(variance)
    for date in range(len(times)):
        moved, logs, half, drift = motion[date], out[date], times[date] / 2, carry[date]
        for i in range(len(logs)):
            logs[i] = volatility[i] * moved[i] + (drift - half * variance[i])


def lognormal_growth(times: Array, carry: Array, motion: Array, variance: Array) -> Array:
    """Return a lognormal price's log growth over `times`, given its Brownian `motion` over them."""
    logs: Array = np.sqrt(variance) * motion
    logs += carry - times * variance / 2
    return logs


class Gbm(AssetModel):
    """Geometric Brownian motion."""

    lognormal: ClassVar[bool] = True
    exact_steps: ClassVar[bool] = True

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
        self,
        times: Array,
        carry: Array,
        motions: Sequence[Array],
        variance: Array,
        scale: Array | None = None,
    ) -> Track:
        by_date = (-1,) + (1,) * variance.ndim
        elapsed = (times - times[0]).reshape(by_date)
        motion = motions[0] if scale is None else scale * motions[0]
        if motion.ndim == 2 and len(variance) in (1, motion.shape[1]):
            logs = np.empty(motion.shape)
            each = flat(variance, motion.shape[1:])
            _grow(flat(elapsed), flat(carry), flat(motion).reshape(motion.shape), each, logs)
        else:
            logs = lognormal_growth(elapsed, carry.reshape(by_date), motion, variance)
        track = Track.of_constant_variance(times, logs, variance)
        return (
            track if scale is None else track._replace(step_variance=track.step_variance * scale**2)
        )
