"""Books whose tails hide from a plain sample. Each true ES is a quadrature over their prices."""

import numpy as np
from scipy.special import ndtr, ndtri

RATE, VOLATILITY, DAY, HORIZON = 0.03, 0.2, 1 / 252, 10 / 252
_LOG_DRIFT = RATE - VOLATILITY**2 / 2
_PUT = {"type": "european", "asset": "A", "option": "put", "quantity": 1}


def spots(years, normals):
    return 100 * np.exp(_LOG_DRIFT * years + VOLATILITY * years**0.5 * normals)


def chance_below(level, years):
    return ndtr((np.log(level / 100) - _LOG_DRIFT * years) / (VOLATILITY * years**0.5))


def _shortfall(losses, weights):
    order = np.argsort(-losses, axis=None)
    reached = np.minimum(np.cumsum(weights.ravel()[order]) / weights.sum(), 0.01)
    return losses.ravel()[order] @ np.diff(reached, prepend=0) / 0.01


def _with_ten_shares(options, relative, truth):
    asset = {"id": "A", "spot": 100, "model": {"type": "gbm", "volatility": VOLATILITY}}
    measure = {"type": "es", "level": 0.99}
    request = {
        "market": {"rate": RATE, "assets": [asset]},
        "portfolio": [*options, {"type": "stock", "asset": "A", "quantity": 10}],
        "horizon": HORIZON,
        "measures": [measure],
        "accuracy": {"relative": relative},
    }
    return request, [{**measure, "value": truth, "standard_error": 0.0}]


def early_expiry():
    """Return a request and its truth, for a rare move before an expiry within the horizon."""
    strike, years = 93, 2 * DAY
    first, rest = np.meshgrid(np.linspace(-7, 5, 4001), np.linspace(-6, 5, 401), sparse=True)
    early = spots(years, first)
    premium = strike * np.exp(-RATE * years) * chance_below(strike, years)
    premium -= 100 * chance_below(strike * np.exp(-(VOLATILITY**2) * years), years)
    paid = np.maximum(strike - early, 0) * np.exp(RATE * (HORIZON - years)) - premium
    losses = 10_000 * paid + 10 * (100 - early * spots(HORIZON - years, rest) / 100)
    put = {**_PUT, "maturity": years, "strike": strike, "quantity": -10_000}
    return _with_ten_shares([put], 0.03, _shortfall(losses, np.exp(-(first**2 + rest**2) / 2)))


def narrow_spread():
    """Return a request and its truth, for the sliver between two opposite digitals."""
    digital = {**_PUT, "type": "digital", "maturity": HORIZON, "payout": 2000}
    pair = {**digital, "strike": 103}, {**digital, "strike": 103.002, "quantity": -1}
    sliver, count = chance_below(103.002, HORIZON) - chance_below(103, HORIZON), 10**6
    losses = np.append(10 * (100 - spots(HORIZON, ndtri((np.arange(count) + 0.5) / count))), 1970)
    truth = _shortfall(losses, np.append(np.full(count, 1 / count), sliver))
    return _with_ten_shares(pair, 0.1, truth - 2000 * sliver * np.exp(-RATE * HORIZON))


RARE = {"early-expiry": early_expiry, "narrow-spread": narrow_spread}
