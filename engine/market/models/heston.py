"""Heston's model, stepped by Andersen's quadratic-exponential scheme.

The scheme matches the variance's mean and variance at each step and lets it touch zero, so it
stays right when the Feller condition fails. Each step is corrected to be a martingale.
"""

import math
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from engine.core.arrays import Array
from engine.core.kernels.compile import kernel
from engine.core.kernels.elementary import flat, log
from engine.market.models.asset_model import AssetModel, Track
from engine.schema.fields import AsNumber, Coefficient, DecimalBelow

_Variance = Annotated[float, Field(ge=0), AsNumber, DecimalBelow(4)]
_SWITCH = 1.5
"""Andersen's psi_c: the variance over the squared mean at which the exponential form takes over."""
_STEPS, _STEPS_BY_KAPPA, _STEPS_BY_XI, _MOST_STEPS_NEAR_ZERO = 8, 4, 8, 64
"""The first steps a year. They are heuristic: the error is measured, and the steps halved."""


class Heston(AssetModel):
    """Heston's stochastic variance."""

    stochastic_variance: ClassVar[bool] = True

    type: Literal["heston"]
    v0: _Variance = Field(description="The variance today: 0.04 for a volatility of 20%.")
    kappa: Annotated[float, Field(ge=0, le=100), AsNumber]
    theta: _Variance = Field(description="The long-run variance.")
    xi: Annotated[float, Field(ge=0), AsNumber, DecimalBelow(10)]
    rho: Coefficient

    @property
    def variance_today(self) -> float:
        return self.v0

    @property
    def longest_step(self) -> float:
        # Short enough that a typical variance seldom reaches zero within a step.
        to_zero = self.xi**2 / max((self.v0 + self.theta) / 2, 1e-12)
        steps = _STEPS, _STEPS_BY_KAPPA * self.kappa, _STEPS_BY_XI * self.xi
        return 1 / max(*steps, min(to_zero, _MOST_STEPS_NEAR_ZERO))

    def memory(self, years: float) -> float:
        """Return the integral of exp(-kappa t), which is how long a change in variance lasts."""
        return -math.expm1(-self.kappa * years) / self.kappa if self.kappa > 1e-12 else years

    def total_variance(self, years: float) -> float:
        return max(self.theta * years + (self.v0 - self.theta) * self.memory(years), 0.0)

    def volatility_range(self, years: float, deviations: float) -> tuple[float, float]:
        centre = math.sqrt(self.theta + (self.v0 - self.theta) * math.exp(-self.kappa * years))
        reach = deviations * self.xi / 2 * math.sqrt(self.memory(years))
        return max(centre - reach, 0.0), centre + reach

    def evolve(
        self,
        times: Array,
        carry: Array,
        motions: Sequence[Array],
        variance: Array,
        scale: Array | None = None,
    ) -> Track:
        shape = np.broadcast_shapes(motions[0].shape, variance.shape)
        price, own = (flat(motion, shape).reshape(len(times), -1) for motion in motions)
        leverage = self.rho * self.xi * np.diff(times)
        track = Track(np.empty_like(price), np.empty_like(own), np.empty_like(own[1:]), leverage)
        track.log_growth[0], track.variance[0] = 0, flat(variance, shape[1:])
        # A tiny xi or kappa gives the limit, where zero would divide.
        parameters = (max(self.kappa, 1e-9), float(self.theta), max(self.xi, 1e-5), float(self.rho))
        scales = flat(1.0 if scale is None else scale, shape[1:])
        _simulate(parameters, flat(times), flat(carry), price, own, scales, track)
        log_growth, variance, accumulated = (part.reshape(-1, *shape[1:]) for part in track[:3])
        return Track(log_growth, variance, accumulated, leverage)


@kernel
def _simulate(
    parameters: tuple[float, float, float, float],
    times: Array,
    carry: Array,
    price: Array,
    own: Array,
    scales: Array,
    track: Track,
) -> None:
    """Fill `track` from the price's and the variance's own motions, (times, lanes), scaled."""
    kappa, theta, xi, rho = parameters
    apart = math.sqrt(1 - rho * rho)
    lanes = price.shape[1]
    shock, mean, ratio = np.empty(lanes), np.empty(lanes), np.empty(lanes)
    surprise, correction, loading = np.empty(lanes), np.empty(lanes), np.empty(lanes)
    squares = scales * scales
    for step in range(len(times) - 1):
        years = times[step + 1] - times[step]
        unit, memory = 1 / math.sqrt(years), -math.expm1(-kappa * years) / kappa
        kept = 1 - kappa * memory
        # The log price loads on the variance's surprise; with the noise apart from it averaged
        # out, by `loading`. The correction is log E[exp(loading * surprise)].
        leverage = rho * (1 + kappa * years / 2) / xi
        for i in range(lanes):
            loading[i] = leverage - squares[i] * rho * rho * years / 4
        before, after = track.variance[step], track.variance[step + 1]
        accumulated, drift = track.step_variance[step], carry[step + 1] - carry[step]
        start, end = track.log_growth[step], track.log_growth[step + 1]
        price_from, price_to = price[step], price[step + 1]
        own_from, own_to = own[step], own[step + 1]
        for i in range(lanes):
            move = rho * (price_to[i] - price_from[i]) + apart * (own_to[i] - own_from[i])
            shock[i] = unit * move
        for i in range(lanes):
            mean[i] = max(theta + (before[i] - theta) * kept, 1e-30)
        for i in range(lanes):
            spread = squares[i] * xi * xi * memory * (before[i] * kept + theta * (1 - kept) / 2)
            ratio[i] = max(spread / (mean[i] * mean[i]), 1e-30)
        for i in range(lanes):
            inverse = 2 / min(ratio[i], _SWITCH)
            centre_squared = inverse - 1 + math.sqrt(inverse * (inverse - 1))
            scale = mean[i] / (1 + centre_squared)
            surprise[i] = scale * (shock[i] * (2 * math.sqrt(centre_squared) + shock[i]) - 1)
            tilt = min(2 * loading[i] * scale, 0.99)
            correction[i] = (centre_squared * tilt * tilt / (1 - tilt) - tilt - log(1 - tilt)) / 2
        for i in range(lanes):
            if ratio[i] > _SWITCH:
                alive = 2 / (ratio[i] + 1)
                beyond = max(0.5 * math.erfc(shock[i] / math.sqrt(2)), 1e-300)
                surprise[i] = mean[i] * (max(math.log(alive / beyond), 0.0) / alive - 1)
                tilt = min(loading[i] * mean[i] / alive, 0.99)
                correction[i] = math.log1p(alive * tilt / (1 - tilt)) - loading[i] * mean[i]
        for i in range(lanes):
            after[i] = max(mean[i] + surprise[i], 0.0)
        for i in range(lanes):
            expected = theta * years + (before[i] - theta) * memory
            accumulated[i] = max(expected + surprise[i] * years / 2, 0.0)
        for i in range(lanes):
            move = apart * (price_to[i] - price_from[i]) - rho * (own_to[i] - own_from[i])
            shock[i] = unit * move
        for i in range(lanes):
            # The scaled motions make a martingale with their own variance, but the drift keeps to
            # the variance before scaling.
            scaled = squares[i] * accumulated[i]
            independent = apart * math.sqrt(scaled) * shock[i] - apart * apart * scaled / 2
            martingale = loading[i] * surprise[i] - correction[i] + independent
            end[i] = start[i] + drift + martingale + (scaled - accumulated[i]) / 2
            accumulated[i] = scaled
