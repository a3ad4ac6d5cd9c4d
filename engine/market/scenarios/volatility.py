"""Implied volatility as a risk factor.

At horizon tau every implied volatility on an asset is multiplied by exp(nu W - nu^2 tau / 2), where
W = rho Z + sqrt(1 - rho^2) U and Z is the Brownian motion of its price.
"""

import math
from collections.abc import Sequence

import numpy as np

from engine.core.arrays import Array
from engine.core.kernels.elementary import exp_of
from engine.market.correlation import matrix_power
from engine.market.factors import Factor
from engine.market.ranges import Range
from engine.market.scenarios.law import Law
from engine.market.state import column

_MOST_LOG_SCALE = 50.0
"""Every option is at its limit long before this, which keeps variances within floating point."""


class VolatilityFactors:
    """The factors of the `moving` assets, each with one normal. `assets` are all that have a Z."""

    def __init__(
        self, law: Law, assets: Sequence[int], moving: Sequence[int], horizon: float
    ) -> None:
        risks, places = [law.volatility_risks[asset] for asset in moving], np.array(assets)
        self.assets, self._price_rows = moving, np.searchsorted(places, moving)
        self._deviations = column(risk.volatility * math.sqrt(horizon) for risk in risks)
        self._on_price = column(risk.correlation for risk in risks)
        self._on_own = np.sqrt(1 - self._on_price**2)
        self.mix = law.correlation.mixer(moving if law.volatility_rows is None else [])
        """Turns the factors' own normals into their U."""
        self._regression: tuple[Array, Array] | None = None
        if law.volatility_rows is not None and moving:
            joint = law.correlation.matrix([*assets, *(law.volatility_rows[a] for a in moving)])
            cross, prices = joint[len(assets) :, : len(assets)], joint[: len(assets), : len(assets)]
            slopes = cross @ matrix_power(prices, -1)
            residual = joint[len(assets) :, len(assets) :] - slopes @ cross.T
            self._regression = slopes, matrix_power(residual, 0.5)

    def shocks(self, prices: Array, normals: Array, scale: Array | None) -> dict[Factor, Array]:
        """Return the factors, from the standardised Z of every asset and their own `normals`."""
        if self._regression:
            motions = self._regression[0] @ prices + self._regression[1] @ normals
        else:
            motions = self._on_price * prices[self._price_rows] + self._on_own * self.mix(normals)
        motions *= self._deviations if scale is None else self._deviations * scale
        motions -= self._deviations**2 / 2
        ratios = exp_of(np.clip(motions, -_MOST_LOG_SCALE, _MOST_LOG_SCALE, out=motions))
        return {
            Factor("volatility_scale", a): row for a, row in zip(self.assets, ratios, strict=True)
        }

    def range(self, asset: int, reach: float) -> Range:
        """Return the range of the factor's logarithm, which holds today's 0."""
        deviation = float(self._deviations[self.assets.index(asset), 0])
        centre, half = -(deviation**2) / 2, reach * deviation
        low, high = max(centre - half, -_MOST_LOG_SCALE), np.clip(centre + half, 0, _MOST_LOG_SCALE)
        return Range(low, float(high), centre, deviation)

    def motions(self, first_row: int) -> list[dict[int, float]]:
        """Return each W as loadings on correlated normals, of which the U start at `first_row`."""
        terms = zip(self._price_rows.tolist(), self._on_price, self._on_own, strict=True)
        found = [{row: rho[0], first_row + i: own[0]} for i, (row, rho, own) in enumerate(terms)]
        return [] if self._regression else found
