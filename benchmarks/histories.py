"""Made-up histories, and the arithmetic of historical simulation in plain NumPy."""

import numpy as np

from benchmarks.desk import black

RATE = 0.03


def made_up(days, seed=0):
    """Return a `history` of one asset, "A", whose volatility clusters and rises as it falls."""
    rng, level, logs = np.random.default_rng(seed), 0.0, []
    for move, own in rng.standard_t(5, (days, 2)) * 0.6**0.5:
        level = 0.98 * level + 0.06 * (0.7 * own - 0.7 * move)
        logs.append((0.011 * np.exp(level) * move, level))
    returns, levels = np.transpose(logs)
    dates = np.busday_offset("2005-01-03", np.arange(days)).astype(str).tolist()
    prices, volatilities = 100 * np.exp(np.cumsum(returns)), 0.2 * np.exp(levels)
    return {
        "dates": dates,
        "prices": {"A": prices.tolist()},
        "volatilities": {"A": volatilities.tolist()},
    }


def daily_changes(history):
    """Return the changes in the logs of the price and the volatility, shape (2, days)."""
    return np.diff(np.log([history["prices"]["A"], history["volatilities"]["A"]]), axis=1)


def rescaled(changes, decay=0.94):
    """Return the filtered changes, and the variance for the next day. Days run along axis 1."""
    variances = [(changes**2).mean(axis=1)]
    for change in changes.swapaxes(0, 1):
        variances.append(decay * variances[-1] + (1 - decay) * change**2)
    deviations = np.sqrt(variances).swapaxes(0, 1)
    return changes * deviations[:, -1:] / deviations[:, :-1], variances[-1]


def losses(portfolio, changes, days=1, spot=100.0, volatility=0.2):
    """Return the losses of stock and Europeans on one asset, from `changes` of shape (2, ...)."""

    def value(price, scale, now):
        total = 0.0
        for terms in portfolio:
            unit = price
            if terms["type"] == "european":
                years, sign = terms["maturity"] - now, 1 if terms["option"] == "call" else -1
                deviation = terms.get("volatility", volatility) * years**0.5 * scale
                unit = black(price, terms["strike"] * np.exp(-RATE * years), deviation, sign)
            total = total + terms["quantity"] * unit
        return total

    return value(spot, 1.0, 0.0) - value(spot * np.exp(changes[0]), np.exp(changes[1]), days / 252)


def daily_var(portfolio, changes, window, level=0.99, *, filtered=True):
    """Return the VaR for each day that has a full window before it."""
    windows = np.lib.stride_tricks.sliding_window_view(changes[:, :-1], window, axis=1)
    windows = rescaled(windows.swapaxes(1, 2))[0].swapaxes(1, 2) if filtered else windows
    parts = np.array_split(np.ascontiguousarray(windows), 1 + windows[0].size // 2**14, axis=1)
    found = np.vstack([losses(portfolio, part) for part in parts])
    return np.quantile(found, level, axis=1, method="inverted_cdf")
