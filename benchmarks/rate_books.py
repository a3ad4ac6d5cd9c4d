"""Books of rate products, with their true figures from QuantLib on Hull-White's curves."""

import numpy as np
import QuantLib as ql
from scipy.interpolate import CubicSpline

from benchmarks import quantlib_rates
from benchmarks.generated_books import from_normals
from benchmarks.quantlib import TODAY, curve

DAY, HORIZON_DAYS, YEAR = 1 / 365, 14, TODAY.year()
CURVE = {"times": [91 * DAY, 1, 3, 7, 20], "zero_rates": [0.045, 0.04, 0.035, 0.038, 0.042]}
MODEL = {"type": "hull_white", "mean_reversion": 0.05, "volatility": 0.01}
_GRID = 4000, 300
"""The steps and nodes for a Bermudan's truth."""


def january(years):
    return f"{YEAR + years}-01-15"


def swap(side, rate, start, end, quantity):
    terms = {"type": "swap", "side": side, "fixed_rate": rate, "quantity": quantity}
    return terms | {"start": january(start), "maturity": january(end)}


def swaption(side, rate, start, end, quantity, *, bermudan=False):
    exercises = [*map(january, range(start, end if bermudan else start + 1))]
    return swap(side, rate, start, end, quantity) | {"type": "swaption", "exercises": exercises}


def request(book, model=MODEL):
    market = {"rate": CURVE, "rate_model": model, "valuation_date": TODAY.ISO()}
    return {"market": market, "portfolio": book, "horizon": (TODAY + HORIZON_DAYS).ISO()}


def curve_at_horizon(model, deviations):
    """Return it with the short rate so far from its mean, and make that day QuantLib's today."""
    years, then = HORIZON_DAYS * DAY, TODAY + HORIZON_DAYS
    mean, deviation = quantlib_rates.short_rate_moments(model, CURVE, years)
    bonds = quantlib_rates.hull_white(model, curve(CURVE))
    dates = [then, *(ql.Date(15, 1, YEAR + ahead) for ahead in range(1, 31))]
    factors = [
        bonds.discountBond(years, (d - TODAY) * DAY, mean + deviation * deviations) for d in dates
    ]
    ql.Settings.instance().evaluationDate = then
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, factors, ql.Actual365Fixed()))


def _value(book, rates, model):
    def made(terms):
        if terms["type"] == "swaption":
            return quantlib_rates.swaption(terms, rates, model, _GRID)
        if terms["type"] in ("cap", "floor"):
            return quantlib_rates.cap(terms, rates, model)
        return getattr(quantlib_rates, terms["type"])(terms, rates)

    return sum(terms["quantity"] * made(terms).NPV() for terms in book)


def with_truths(book, model=MODEL):
    """Return the request and its true measures. The book must pay only on a 15th of January."""
    today, nodes = _value(book, curve(CURVE), model), np.linspace(-6.5, 6.5, 27)
    table = CubicSpline(
        nodes, [today - _value(book, curve_at_horizon(model, z), model) for z in nodes]
    )
    return from_normals(request(book, model), lambda normals: table(normals[0]), 1)


def hedged_swap():
    """A ten-year receiver swap, hedged with a payer swaption and a short Bermudan receiver."""
    hedges = (
        swaption("payer", 0.04, 1, 11, 100),
        swaption("receiver", 0.035, 2, 11, -100, bermudan=True),
    )
    return with_truths([swap("receiver", 0.039, 1, 11, 100), *hedges])


def rate_products(seed):
    rng, book = np.random.default_rng([seed, 5]), []
    model = MODEL | {
        "mean_reversion": rng.uniform(0.01, 0.2),
        "volatility": rng.uniform(0.005, 0.015),
    }
    for kind in rng.choice(
        ["bond", "swap", "cap", "floor", "european", "bermudan"], rng.integers(2, 6)
    ).tolist():
        start, rate, side = (
            int(rng.integers(1, 5)),
            rng.uniform(0.025, 0.055),
            str(rng.choice(["payer", "receiver"])),
        )
        terms = (
            side,
            rate,
            start,
            start + int(rng.integers(2, 9)),
            rng.choice([-100, 100]) * rng.lognormal(0, 0.5),
        )
        dated = {name: swap(*terms)[name] for name in ("start", "maturity", "quantity")} | {
            "type": kind
        }
        if kind == "bond":
            book.append(dated | {"coupon": rate, "frequency": 1, "day_count": "30/360"})
        elif kind in ("cap", "floor"):
            book.append(dated | {"strike": rate})
        else:
            book.append(
                swap(*terms) if kind == "swap" else swaption(*terms, bermudan=kind == "bermudan")
            )
    return with_truths(book, model)
