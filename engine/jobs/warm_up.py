"""Compiles every kernel, or loads it from the cache, by running small jobs.

It also loads New York's calendar, which an import of dollar holdings uses.
"""

from datetime import date
from typing import Any

import numpy as np

from engine.book.chains import LEAST_IN_A_BOOK
from engine.book.requests import PricingRequest, RiskRequest
from engine.estimators.quadratic_control import Quadratic
from engine.jobs.executor import run
from engine.jobs.reader import validate
from engine.market.calendars import Calendar
from engine.market.correlation import Correlation
from engine.market.scenarios.filtering import filtered
from engine.valuation.axes import Axis

_HESTON = {"type": "heston", "v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.3, "rho": -0.5}
_MARKET = {
    "rate": 0.01,
    "correlations": [{"between": ["G", "H"], "value": 0.99}],
    "assets": [
        {"id": "G", "spot": 1, "model": {"type": "gbm", "volatility": 0.2}},
        {"id": "F", "spot": 1, "model": {"type": "gbm", "volatility": 0.3}},
        {"id": "H", "spot": 1, "model": _HESTON},
        {
            "id": "D",
            "spot": 1,
            "model": {"type": "gbm", "volatility": 0.2},
            "dividends": [{"time": 0.05, "amount": 0.01}],
            "volatility_risk": {"volatility": 0.5},
        },
    ],
}
_PUT = {"type": "european", "option": "put", "strike": 1, "maturity": 0.1, "quantity": 1}


def _risk(method: str, portfolio: list[dict[str, Any]], **options: bool) -> RiskRequest:
    request = {
        "market": _MARKET,
        "portfolio": portfolio,
        "horizon": 0.02,
        "measures": [{"type": "var", "level": 0.9}],
        "valuation": "simulation",
        "method": {"type": method, **options},
        "accuracy": {"relative": 0.5},
        "seed": 0,
    }
    return validate(RiskRequest, request)


def _early_exercise() -> PricingRequest:
    put = {**_PUT, "asset": "G"}
    mesh = {"type": "mesh", "training_paths": 100}
    bermudan = {**put, "type": "bermudan", "exercises": 2}
    portfolio = [{**bermudan, "rule": mesh}, bermudan, {**put, "type": "american", "price": 0.03}]
    swaption = {"type": "swaption", "side": "payer", "fixed_rate": 0.01, "exercises": [1, 2]}
    portfolio.append(swaption | {"start": 1, "maturity": 3, "quantity": 1})
    market = _MARKET | {
        "rate_model": {"type": "hull_white", "mean_reversion": 0, "volatility": 0.01}
    }
    request = {"market": market, "portfolio": portfolio, "accuracy": {"relative": 0.5}, "seed": 0}
    return validate(PricingRequest, request)


def warm_up() -> None:
    puts = [{**_PUT, "asset": "G"}, {**_PUT, "asset": "G", "strike": 0.9}]
    american = {**puts[0], "type": "american", "valuation": "auto"}
    run(_risk("auto", [*puts, {**_PUT, "asset": "H"}, american]), threads=1)
    barrier = {**puts[0], "type": "barrier", "kind": "up_out", "barrier": 1.05}
    run(_risk("nested", [*puts, barrier]), threads=1)
    run(_risk("mlmc", puts, subsampling=True), threads=1)
    best_of = {**_PUT, "type": "basket", "assets": ["G", "H"]}
    note: dict[str, Any] = {
        "type": "autocallable",
        "asset": "G",
        "initial_prices": [1],
        "observations": 2,
    }
    note |= {"maturity": 0.1, "protection_level": 0.9, "quantity": 1}
    run(_risk("auto", [best_of, note, {**american, "asset": "H"}]), threads=1)
    ladder = [{**barrier, "valuation": "auto", "barrier": level} for level in (1.02, 1.03, 1.04)]
    asian = {**puts[0], "type": "asian", "fixings": 2}
    chained = [{**american, "type": kind} for kind in ("american", "european")] * LEAST_IN_A_BOOK
    run(_risk("auto", [*chained, *ladder, asian]), threads=1)
    run(_risk("auto", [{**best_of, "assets": ["G", "F"], "underlying": "min"}]), threads=1)
    run(_risk("auto", [{**american, "asset": "D"}]), threads=1)
    run(_early_exercise(), threads=1)
    Axis("price", 0, -1.0, 1.0, 0.0, 1.0, 1.0).thinned().coordinates(np.ones(1))
    Quadratic(0.0, np.ones(1), np.ones((1, 1))).sketch(np.zeros(1))
    Correlation(0.5, 2).mixer([0, 1])(np.ones((2, 1)))
    filtered(np.ones((1, 1)), 0.5)
    Calendar("XNYS").is_open(date(2000, 1, 3))  # A century's sessions are loaded at once.
