"""Europeans and digitals under Heston, by Lewis's Fourier integral.

We integrate the difference from a Black-Scholes price. That cancels the integrand's poles, so the
trapezoidal rule converges geometrically; its step is halved until two results agree. The
characteristic function is in the form that keeps to one branch of the logarithm.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from engine.core.arrays import Array, Mask
from engine.instruments.terminal import Terminal
from engine.market.models.heston import Heston
from engine.market.state import MarketState
from engine.pricers.black import black
from engine.pricers.closed_forms import black_scholes
from engine.pricers.closed_forms.black_scholes import discounts, forwards, option_terms
from engine.pricers.priced import Precision, Priced

Complex = NDArray[np.complex128]
# These sizes and tolerances are heuristic choices.
_NEGLIGIBLE = 1e-10  # The integral is cut off where the characteristic functions fall under this.
_CUTOFFS = 2 ** np.arange(0, 24, 0.25)  # The values of u at which that is tested.
_TOLERANCE = 1e3  # Halving stops when it changes no integral by so many times that.
_NEGLIGIBLE_ON_A_GRID = 1e-8  # A table's own error is far larger.
_MAX_POINTS = 2**16  # It is reached only where the variance is all but stuck at zero.
_TABLE_LANES, _MAX_TABLE_POINTS = 64, 2**12  # More lanes than this, as in a table, get fewer.
_CHUNK, _MIN_CHUNK_POINTS = 2**16, 16  # Array entries, and the fewest points, worked on at once.
_MAX_MONEYNESS, _DEVIATIONS = 40.0, 8  # The log moneyness and margin kept clear of aliasing.
_MAX_GRID_RATIO = 2  # States are valued as a grid if it has at most this many nodes a lane.
_FURTHEST = 18  # A log moneyness just inside the 1e-8 to 1e8 that prices are clipped to.
_PHASE_STEP = 1e-3  # For the derivative of the characteristic function's logarithm.
_SERIES_BELOW = 1e-5  # Under this, three terms give log(1 + x) / x to within x^3 / 4, or 3e-16.


def _exponents(model: Heston, years: float, u: Array) -> tuple[Complex, Complex]:
    """Return (C, D): log(S / forward) has characteristic function exp(C + D v) at u - i/2."""
    xi, size = max(model.xi, 1e-8), u * u + 0.25
    beta = model.kappa - model.rho * xi * (1j * u + 0.5)
    root = np.sqrt(beta * beta + xi * xi * size)
    limit = -size / (beta + root)
    elapsed = -np.expm1(-root * years)
    y = limit * elapsed / (2 * root)
    x = xi * xi * y
    series = y * (1 - x / 2 + x * x / 3)  # The logarithm would lose y when xi is small.
    log_term = np.where(np.abs(x) < _SERIES_BELOW, series, np.log(1 + x) / (xi * xi))
    constant = model.kappa * model.theta * (limit * years - 2 * log_term)
    return constant, -size * elapsed / (2 * root * (1 + x))


def _real_products(left: Complex, right: Complex) -> Array:
    """Return the real part of `left @ right.T`, for half the work of the whole product."""
    return left.conj().view(np.float64) @ right.view(np.float64).T


def _phases(x: Array, u: Array) -> Complex:
    """Return exp(i x u), shape (x, u), for evenly spaced u, by products: sines cost far more."""
    factors = np.empty((len(x), len(u)), dtype=np.complex128)
    factors[:] = np.exp(1j * x * (u[-1] - u[0]) / max(len(u) - 1, 1))[:, np.newaxis]
    factors[:, 0] = np.exp(1j * x * u[0])
    return np.cumprod(factors, axis=1, out=factors)


class _Integral:
    """Heston's undiscounted price less Black's, over the square root of forward times strike.

    `logs`, (lanes,), and `strikes` are the logarithms of forwards and strikes in a common unit.
    `control` is the total variance at which Black's price is taken.
    """

    def __init__(self, model: Heston, years: float, logs: Array, variance: Array, strikes: Array):
        self.model, self.years, self.strikes = model, years, strikes
        self.lanes, self._lanes = len(logs), (logs, variance)
        unique_logs, by_log = np.unique(logs, return_inverse=True)
        variances, by_variance = np.unique(variance, return_inverse=True)
        # The integrand is a function of the price times one of the variance, so a whole grid of
        # states is one matrix product.
        self.on_grid = len(unique_logs) * len(variances) <= _MAX_GRID_RATIO * self.lanes
        self.logs, self.variances = (unique_logs, variances) if self.on_grid else (logs, variance)
        for_table = self.on_grid and self.lanes > _TABLE_LANES and len(variances) > 1
        self._negligible = _NEGLIGIBLE_ON_A_GRID if for_table else _NEGLIGIBLE
        self._places = by_variance, by_log
        total = model.total_variance(years) + (variance.mean() - model.v0) * model.memory(years)
        self.control = max(float(total), 1e-12)

    def _matters(self, u: Array, constant: Complex, slope: Complex, variance: Array) -> Mask:
        """Return where either model's characteristic function is not yet negligible."""
        size = np.maximum(constant.real + slope.real * variance, -self.control * u * u / 2)
        return np.asarray(size > np.log(self._negligible))

    def cutoff(self) -> float:
        """Return the upper limit of integration: the first negligible u on a geometric grid."""
        u = _CUTOFFS
        matters = self._matters(u, *_exponents(self.model, self.years, u), self.variances.min())
        return float(u[min(int(matters.sum()), len(u) - 1)])

    def total(self, points: Array) -> Array:
        """Return the integrands summed over `points`, (2, strikes, lanes): call, then digital."""
        logs, variances, columns = self.logs, self.variances, 2 * len(self.strikes)
        total = np.zeros((len(variances), *[len(logs)] * self.on_grid, columns))
        live, done = np.arange(len(variances)), 0
        while done < len(points) and len(live):
            rows = max(len(live), columns * (len(logs) if self.on_grid else 1))
            u = points[done : done + max(_CHUNK // rows, _MIN_CHUNK_POINTS)]
            constant, slope = _exponents(self.model, self.years, u)
            size, done = u * u + 0.25, done + len(u)
            gap = np.exp(constant + np.outer(variances[live], slope))
            gap -= np.exp(-self.control * size / 2)
            phase = _phases(-self.strikes, u) / size
            kernels = np.vstack([-phase, phase * (0.5 - 1j * u)])
            if self.on_grid:
                waves = _phases(logs, u)[:, np.newaxis] * kernels
                sums = _real_products(gap, waves.reshape(-1, len(u)))
                total[live] += sums.reshape(len(live), len(logs), columns)
            else:
                total[live] += _real_products(_phases(logs[live], u) * gap, kernels)
            # Only states of low variance need the far part of the integral.
            live = live[self._matters(u[-1], constant[-1], slope[-1], variances[live])]
        by_lane: Array = total[self._places] if self.on_grid else total
        return by_lane.T.reshape(2, len(self.strikes), -1) / np.pi

    def _beyond(self, end: float) -> Array:
        """Return bounds on the integrals past `end`, which are less the faster the phase turns."""
        logs, variances = self._lanes
        constant, slope = _exponents(self.model, self.years, np.array([end, end + _PHASE_STEP]))
        first, second = constant[:, np.newaxis] + np.outer(slope, variances)
        rate = (second - first) / _PHASE_STEP + 1j * (logs - self.strikes[:, np.newaxis])
        digital = np.exp(first.real) / np.pi / np.maximum(end * np.abs(rate) / 2, 1)
        return np.array([digital / max(end, 1), digital])

    def value(self) -> tuple[Array, Array]:
        """Return the integrals, shaped like `total`, and bounds on their errors.

        The step is halved up to a limit on points.
        """
        moneyness = max(self.logs.max() - self.strikes.min(), self.strikes.max() - self.logs.min())
        step = 2 * np.pi / (min(moneyness, _MAX_MONEYNESS) + _DEVIATIONS * np.sqrt(self.control))
        most = _MAX_POINTS if self.lanes <= _TABLE_LANES else _MAX_TABLE_POINTS
        count = min(int(self.cutoff() / step) + 1, most // 4)  # Leaves room for two halvings.
        cut_off = self._beyond(step * count)
        trapezoid = self.total(step * np.arange(count + 1)) - self.total(np.zeros(1)) / 2
        value: Array = step * trapezoid
        while count < most:
            finer = (value + step * self.total(step * (np.arange(count) + 0.5))) / 2
            change, value, step, count = np.abs(finer - value), finer, step / 2, 2 * count
            if change.max() < _TOLERANCE * self._negligible:
                break
        return value, change + cut_off


def values(claims: Sequence[Terminal], state: MarketState, precision: Precision) -> Priced:
    """Return the values, shape (claims, lanes or 1). The integral refines itself."""
    asset, now = claims[0].assets[0], state.time
    model = state.market.assets[asset].model
    assert isinstance(model, Heston)
    forward, variance = np.broadcast_arrays(forwards(claims, state), state.pricing_variance(asset))
    by_maturity = defaultdict(list)
    for row, claim in enumerate(claims):
        by_maturity[claim.maturity].append(row)
    out = black_scholes.linear_part(claims, forward)
    errors, unit = np.zeros(out.shape), state.market.assets[asset].spot
    for maturity, rows in by_maturity.items():
        terms, level = option_terms([claims[row] for row in rows]), forward[rows[0]]
        strike, sign, hinge, step = terms.T[:, :, np.newaxis]
        # Further from the money than this, the two models agree on a price of nothing.
        logs = np.log(np.clip(level / unit, 1e-8, 1e8))
        strikes = np.log(np.clip(strike[:, 0] / unit, 1e-8, 1e8))
        inside = (np.abs(logs) < _FURTHEST) & (np.abs(strikes) < _FURTHEST)[:, np.newaxis]
        near = np.where(np.abs(strikes) < _FURTHEST, strikes, 0.0)
        usable = np.where(np.abs(logs) < _FURTHEST, logs, 0.0)
        integral = _Integral(model, maturity - now, usable, variance[0], near)
        found, bounds = integral.value()
        hinge_error, step_error = bounds * inside
        hinges, steps = found * inside
        ratio = np.exp((logs - near[:, np.newaxis]) / 2)
        out[rows] += black(forward[rows], np.sqrt([[integral.control]]), terms)
        out[rows] += ratio * (hinge * strike * hinges + step * sign * steps)
        errors[rows] = ratio * (np.abs(hinge) * strike * hinge_error + np.abs(step) * step_error)
    factors = discounts(claims, state)
    return Priced(out, errors).times(factors)
