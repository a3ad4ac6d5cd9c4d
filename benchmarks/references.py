"""Writes the hard books in tests/cases, with true figures that owe nothing to the engine.

Each book's losses come from SciPy's Sobol points and from QuantLib or a quadrature. Eight
independent scrambles give the figures' own standard errors.
"""

import json

import numpy as np
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.special import ndtr, ndtri
from scipy.stats import ncx2, qmc

from benchmarks import quantlib
from benchmarks.books import CASES

RATE, DRIFT, HORIZON, VOLATILITY = 0.03, 0.07, 14 / 365, 0.25
SCRAMBLES, POINTS = 8, 2**18


def gbm(name="A"):
    return {
        "id": name,
        "spot": 100,
        "drift": DRIFT,
        "model": {"type": "gbm", "volatility": VOLATILITY},
    }


def option(side, strike, days, quantity, **more):
    terms = {"option": side, "strike": strike, "maturity": days / 365, "quantity": quantity}
    return {"type": "european", "asset": "A", **terms, **more}


def horizon_spots(uniforms):
    drift = (DRIFT - VOLATILITY**2 / 2) * HORIZON
    return 100 * np.exp(drift + VOLATILITY * np.sqrt(HORIZON) * ndtri(uniforms))


def value(portfolio, asset, elapsed=0.0):
    later = ({**terms, "maturity": terms["maturity"] - elapsed} for terms in portfolio)
    return sum(terms["quantity"] * quantlib.price(terms, asset, RATE) for terms in later)


def curve(portfolio, lowest=65.0):
    spots = np.linspace(lowest, 150, 600)
    return CubicSpline(
        spots, [value(portfolio, {**gbm(), "spot": spot}, HORIZON) for spot in spots]
    )


def strangle():
    portfolio = [option("put", 94, 14, -1), option("call", 107, 14, -1)]
    today = value(portfolio, gbm())

    def losses(uniforms):
        spots = horizon_spots(uniforms[:, 0])
        return today + np.maximum(94 - spots, 0) + np.maximum(spots - 107, 0)

    return [gbm()], portfolio, today, 1, losses, 0.99


def near_barrier():
    # The stock keeps the losses of knocked-out scenarios apart.
    barrier = [option("call", 100, 90, 1, type="barrier", kind="down_out", barrier=99)]
    today, later = value(barrier, gbm()) - 50, curve(barrier, 99 + 1e-9)

    def losses(uniforms):
        spots = horizon_spots(uniforms[:, 0])
        room = np.log(100 / 99) * np.log(np.maximum(spots, 99) / 99)
        alive = uniforms[:, 1] > np.exp(-2 * room / (VOLATILITY**2 * HORIZON))
        return today - alive * later(np.maximum(spots, 99)) + 0.5 * spots

    hedge = {"type": "stock", "asset": "A", "quantity": -0.5}
    return [gbm()], [*barrier, hedge], today, 2, losses, 0.99


def far_tail():
    portfolio = [option("call", 105, 60, -1), option("put", 95, 120, -1)]
    today, later = value(portfolio, gbm()), curve(portfolio)
    return [gbm()], portfolio, today, 1, lambda u: today - later(horizon_spots(u[:, 0])), 0.999


def long_put():
    """In the tail hardly any inner sample pays."""
    portfolio = [option("put", 80, 90, 1)]
    today, later = value(portfolio, gbm()), curve(portfolio)
    return [gbm()], portfolio, today, 1, lambda u: today - later(horizon_spots(u[:, 0])), 0.99


def straddle():
    """Long and hedged, so that the tail is pressed against the largest loss."""
    options = [option("call", 100, 90, 1), option("put", 100, 90, 1)]
    today, later = value(options, gbm()) - 15, curve(options)

    def losses(uniforms):
        spots = horizon_spots(uniforms[:, 0])
        return today - later(spots) + 0.15 * spots

    hedge = {"type": "stock", "asset": "A", "quantity": -0.15}
    return [gbm()], [*options, hedge], today, 1, losses, 0.99


def heston():
    v0, kappa, theta, xi, rho, steps = 0.04, 1.5, 0.05, 0.6, -0.7, 16  # Feller's condition fails
    model = {"type": "heston", "v0": v0, "kappa": kappa, "theta": theta, "xi": xi, "rho": rho}
    asset, portfolio = {**gbm(), "model": model}, [option("put", 100, 90, -1)]
    spots, roots = np.linspace(62, 125, 90), np.linspace(1e-3, 0.55, 24)
    states = ([{**asset, "spot": s, "model": {**model, "v0": r * r}} for r in roots] for s in spots)
    later = RectBivariateSpline(
        spots, roots, [[value(portfolio, a, HORIZON) for a in row] for row in states]
    )
    today, step = value(portfolio, asset), HORIZON / steps
    scale = xi**2 * -np.expm1(-kappa * step) / (4 * kappa)

    def losses(uniforms):
        # The variance from its exact law; the price given it, as in Broadie and Kaya.
        rng, variance = (
            np.random.default_rng(int(uniforms[0, 0] * 2**30)),
            np.full(len(uniforms), v0),
        )
        area = np.zeros(len(uniforms))
        for _ in range(steps):
            centre = variance * np.exp(-kappa * step) / scale
            after = scale * ncx2.rvs(4 * kappa * theta / xi**2, centre, random_state=rng)
            area, variance = area + step * (variance + after) / 2, after
        shared = rho / xi * (variance - v0 - kappa * theta * HORIZON + kappa * area)
        own = np.sqrt((1 - rho**2) * area) * ndtri(uniforms[:, 0])
        return today - later.ev(
            100 * np.exp(DRIFT * HORIZON - area / 2 + shared + own), np.sqrt(variance)
        )

    return [asset], portfolio, today, 1, losses, 0.99


def basket():
    """A call on the largest of five independent prices: an integral of one less their joint law."""
    names, strike, maturity = list("ABCDE"), 105, 0.5
    nodes, weights = np.polynomial.legendre.leggauss(32)
    levels = strike * np.exp(0.7 * (nodes + 1))

    def price(spots, years):
        deviation = VOLATILITY * np.sqrt(years)
        centres = np.log(spots) + RATE * years - deviation**2 / 2
        below = (ndtr((np.log(level) - centres) / deviation).prod(axis=-1) for level in levels)
        parts = (
            0.7 * w * level * (1 - p) for w, level, p in zip(weights, levels, below, strict=True)
        )
        return np.exp(-RATE * years) * sum(parts)

    terms = {"option": "call", "strike": strike, "maturity": maturity, "quantity": -1}
    portfolio = [{"type": "basket", "assets": names, "underlying": "max", **terms}]
    today = -float(price(np.full(5, 100.0), maturity))

    def losses(uniforms):
        return today + price(horizon_spots(uniforms), maturity - HORIZON)

    return [gbm(name) for name in names], portfolio, today, 5, losses, 0.99


def figures(losses, level, threshold):
    var, start = np.quantile(losses, [level, 1 - 2.5 * (1 - level)])
    es = start + np.maximum(losses - start, 0).mean() / (2.5 * (1 - level))
    return var, es, (losses > threshold).mean(), np.maximum(losses - threshold, 0).mean()


def write(name, book):
    assets, portfolio, today, dimension, losses, level = book()
    scrambles = SCRAMBLES * (4 if book is heston else 1)
    samples = [
        losses(qmc.Sobol(dimension, rng=seed).random(POINTS) + 2**-31) for seed in range(scrambles)
    ]
    # Where the loss has a ceiling, a threshold as far out would round to beyond it.
    tail = 0.25 if book in (long_put, straddle) else 5 * (1 - level)
    threshold = float(f"{np.quantile(samples[0], 1 - tail):.3g}")
    found = np.array([figures(sample, level, threshold) for sample in samples])
    measures = [
        {"type": "var", "level": level},
        {"type": "es", "level": round(1 - 2.5 * (1 - level), 6)},
        {"type": "loss_probability", "threshold": threshold},
        {"type": "expected_excess", "threshold": threshold},
    ]
    errors = found.std(axis=0, ddof=1) / np.sqrt(scrambles)
    truths = [
        {**measure, "value": float(f"{truth:.7g}"), "standard_error": float(f"{error:.2g}")}
        for measure, truth, error in zip(measures, found.mean(axis=0), errors, strict=True)
    ]
    request = {
        "market": {"rate": RATE, "assets": assets},
        "portfolio": portfolio,
        "horizon": HORIZON,
        "measures": measures,
    }
    for suffix, document in (
        ("", request),
        (".reference", {"portfolio_value": today, "measures": truths}),
    ):
        (CASES / f"{name}{suffix}.json").write_text(json.dumps(document, indent=1) + "\n")
    print(name, [(truth["value"], truth["standard_error"]) for truth in truths])


def main():
    for book in (strangle, near_barrier, far_tail, long_put, straddle, heston, basket):
        write(book.__name__.replace("_", "-"), book)


if __name__ == "__main__":
    main()
