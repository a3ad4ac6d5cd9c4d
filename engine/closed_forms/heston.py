"""Europeans and digitals under Heston, by Lewis's Fourier integral.

We integrate the difference from a Black-Scholes price. That cancels the integrand's poles, so the
trapezoidal rule converges geometrically; its step is halved until two results agree. The
characteristic function is in the form that keeps to one branch of the logarithm.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Array
from engine.closed_forms.black_scholes import black, discounts, forwards, linear_part, option_terms
from engine.instruments.terminal import Terminal
from engine.market import Market
from engine.models.heston import Heston
from engine.paths import History

Complex = NDArray[np.complex128]
_TOLERANCE = 1e-10
_MOST_POINTS = 2**16
_CHUNK = 2**18


def _exponents(model: Heston, years: float, u: Array) -> tuple[Complex, Complex]:
    """(C, D), with exp(C + D v) the characteristic function of log(S / forward) at u - i/2."""
    xi, size = max(model.xi, 1e-8), u * u + 0.25
    pull = model.kappa - model.rho * xi * (1j * u + 0.5)
    root = np.sqrt(pull * pull + xi * xi * size)
    limit = -size / (pull + root)
    elapsed = -np.expm1(-root * years)
    # log(1 + xi^2 y) / xi^2, without losing y when xi is small.
    y = limit * elapsed / (2 * root)
    x = xi * xi * y
    log_term = np.where(np.abs(x) < 1e-5, y * (1 - x / 2 + x * x / 3), np.log(1 + x) / (xi * xi))
    constant = model.kappa * model.theta * (limit * years - 2 * log_term)
    return constant, -size * elapsed / (2 * root * (1 + x))


class _Integral:
    """Heston's price less Black's, over the square root of forward times strike."""

    def __init__(self, model: Heston, years: float, logs: Array, variance: Array, strikes: Array):
        self.model, self.years, self.strikes = model, years, strikes
        # States on a grid repeat few values, and exponentials are the cost.
        self.logs, self.log_places = np.unique(logs, return_inverse=True)
        self.variances, self.variance_places = np.unique(variance, return_inverse=True)
        total = model.total_variance(years) + (variance.mean() - model.v0) * model.memory(years)
        self.control = max(float(total), 1e-12)

    def cutoff(self) -> float:
        u = 2 ** np.arange(0, 24, 0.25)
        constant, slope = _exponents(self.model, self.years, u)
        size = np.maximum(constant.real + slope.real * self.variances[0], -self.control * u * u / 2)
        return float(u[min(np.count_nonzero(size > np.log(_TOLERANCE)), len(u) - 1)])

    def total(self, points: Array) -> Array:
        """The integrands summed over `points`: shape (2, strikes, lanes), hinge then step."""
        total = np.zeros((len(self.log_places), 2 * len(self.strikes)))
        for u in np.array_split(points, 1 + len(points) * max(total.shape) // _CHUNK):
            constant, slope = _exponents(self.model, self.years, u)
            size = u * u + 0.25
            gap = np.exp(constant + np.outer(self.variances, slope)) - np.exp(
                -self.control * size / 2
            )
            state = np.exp(np.outer(self.logs, 1j * u))[self.log_places] * gap[self.variance_places]
            phase = np.exp(np.outer(-1j * u, self.strikes)) / size[:, np.newaxis]
            total += (state @ np.hstack([-phase, phase * (0.5 - 1j * u)[:, np.newaxis]])).real
        return total.T.reshape(2, len(self.strikes), -1) / np.pi

    def value(self) -> Array:
        moneyness = np.abs(self.logs[:, np.newaxis] - self.strikes).max()
        cutoff = self.cutoff()
        step = 2 * np.pi / (min(moneyness, 40.0) + 8 * np.sqrt(self.control))
        count = min(int(cutoff / step) + 1, _MOST_POINTS // 4)
        value = step * (self.total(step * np.arange(count + 1)) - self.total(np.zeros(1)) / 2)
        while count < _MOST_POINTS:
            finer = (value + step * self.total(step * (np.arange(count) + 0.5))) / 2
            change, value, step, count = np.abs(finer - value).max(), finer, step / 2, 2 * count
            if change < 1e3 * _TOLERANCE:
                break
        return value


def values(market: Market, claims: Sequence[Terminal], history: History) -> Array:
    asset, now = claims[0].assets[0], history.time
    model = market.assets[asset].model
    assert isinstance(model, Heston)
    forward, variance = np.broadcast_arrays(
        forwards(market, claims, history), history.pricing_variance(asset)
    )
    by_maturity = defaultdict(list)
    for row, claim in enumerate(claims):
        by_maturity[claim.maturity].append(row)
    out = linear_part(claims, forward)
    unit = market.assets[asset].spot
    for maturity, rows in by_maturity.items():
        terms, level = option_terms([claims[row] for row in rows]), forward[rows[0]]
        strike, sign, hinge, step = terms.T[:, :, np.newaxis]
        # Further from the money than this, the two models agree on a price of nothing.
        logs = np.log(np.clip(level / unit, 1e-8, 1e8))
        strikes = np.log(np.clip(strike[:, 0] / unit, 1e-8, 1e8))
        inside = (np.abs(logs) < 18) & (np.abs(strikes) < 18)[:, np.newaxis]
        near = np.where(np.abs(strikes) < 18, strikes, 0.0)
        integral = _Integral(
            model, maturity - now, np.where(np.abs(logs) < 18, logs, 0.0), variance[0], near
        )
        hinges, steps = integral.value() * inside
        ratio = np.exp((logs - near[:, np.newaxis]) / 2)
        out[rows] += black(forward[rows], np.sqrt([[integral.control]]), terms)
        out[rows] += ratio * (hinge * strike * hinges + step * sign * steps)
    return discounts(market, claims, now) * out
