"""Requests at and beyond a desk's size, for `benchmarks.limits`."""

import numpy as np

from benchmarks.desk import MEASURES

HESTON = {"type": "heston", "v0": 0.05, "kappa": 2, "theta": 0.05, "xi": 0.6, "rho": -0.7}
USUAL = {
    "positions": 300,
    "assets": 20,
    "fixings": 25,
    "scenarios": 1000,
    "stresses": 20,
    "measures": 4,
}
"""What a desk brings. `sized` makes a request with some of these ten times as large."""


def book(kind, positions, assets, *, model=None, width=0, **terms):
    """Return a ten-day request for options with unrelated maturities, each on `width` assets."""
    rng = np.random.default_rng(0)
    model = model or {"type": "gbm", "volatility": 0.25}
    names = [f"S{place}" for place in range(assets)]
    market = [{"id": name, "spot": 100, "model": model} for name in names]

    def position(place):
        found = {"type": kind, "option": "put", "quantity": rng.normal(-1), **terms}
        found |= {"strike": rng.uniform(85, 110), "maturity": rng.uniform(0.2, 1.5)}
        if not width:
            return found | {"asset": names[place % assets]}
        return found | {
            "assets": rng.choice(names, width, replace=False).tolist(),
            "weights": [1 / width] * width,
        }

    return {
        "market": {"rate": 0.03, "assets": market, "correlation": 0.3},
        "portfolio": [*map(position, range(positions))],
        "horizon": "10d",
        "measures": MEASURES,
        "seed": 1,
    }


def own(request, count):
    rng, assets = np.random.default_rng(1), request["market"]["assets"]
    returns = {asset["id"]: rng.normal(0, 0.05, count).round(5).tolist() for asset in assets}
    return request | {"scenarios": {"returns": returns}}


def stressed(request, count):
    sizes = np.linspace(-0.3, 0.3, count).tolist()
    shocks = [{"returns": {"*": size}, "volatility_returns": {"*": -size}} for size in sizes]
    return request | {"stress": [{"name": str(n), **shock} for n, shock in enumerate(shocks)]}


def attributed(request, count):
    levels = np.linspace(0.9, 0.995, count).tolist()
    return request | {
        "measures": [{"type": "es", "level": x} for x in levels],
        "contributions": "position",
    }


def capped(request, seconds, **changes):
    return request | {"budget": {"seconds": seconds}, **changes}


def nested(**options):
    return {"valuation": "simulation", "method": {"type": "nested", **options}}


def sized(*larger):
    """Return a book of Europeans and Asians, with these sizes at ten times the usual."""
    size = {name: usual * (10 if name in larger else 1) for name, usual in USUAL.items()}
    request = book("european", size["positions"], size["assets"])
    for terms in request["portfolio"][::10]:
        terms |= {"type": "asian", "fixings": size["fixings"]}
    request = attributed(stressed(request, size["stresses"]), size["measures"])
    return capped(own(request, size["scenarios"]) if "scenarios" in larger else request, 5)


def _with_commas():
    request = own(book("european", 100, 100), 10_000)
    returns = request["scenarios"]["returns"]
    return request | {"scenarios": {"returns": {name: ["0,0139"] * 10_000 for name in returns}}}


def _pricing(request):
    return {name: request[name] for name in ("market", "portfolio")}


HARD = {
    "100 Asians with 252 fixings": lambda: capped(book("asian", 100, 20, fixings=252), 10),
    "300 Asians with 252 fixings": lambda: capped(book("asian", 300, 20, fixings=252), 10),
    "10 Asians with 5,000 dates": lambda: capped(book("asian", 10, 10, fixings=5000), 10),
    "10 Bermudans with 5,000 dates": lambda: capped(book("bermudan", 10, 10, exercises=5000), 10),
    "2,000 assets": lambda: capped(book("european", 2000, 2000), 10),
    "A million returns with commas": _with_commas,
    "Pricing 3,000 Asians with 5,000 fixings": lambda: _pricing(
        book("asian", 3000, 20, fixings=5000)
    ),
    "Contributions of 30,000 positions to 64 measures": lambda: attributed(
        book("european", 30_000, 20), 64
    ),
    "100 Asians in 1,000 own scenarios": lambda: capped(
        own(book("asian", 100, 20, fixings=52), 1000), 5
    ),
    "10^8 nested scenarios": lambda: capped(book("european", 1, 1), 1, **nested(scenarios=10**8)),
    "10 Asians with 10^4 inner samples": lambda: capped(
        book("asian", 10, 10, fixings=52), 5, **nested(inner_samples=10**4)
    ),
    "2,000 Heston assets": lambda: capped(book("european", 2000, 2000, model=HESTON), 5),
    "200 Asians in 100 stresses": lambda: capped(
        stressed(book("asian", 200, 20, fixings=52), 100), 5
    ),
    "50 Heston Americans": lambda: capped(book("american", 50, 10, model=HESTON), 20),
    "20 Bermudan baskets": lambda: capped(book("bermudan", 20, 10, width=3, exercises=12), 2),
    "200 baskets": lambda: capped(book("basket", 200, 50, width=5), 2),
    "The most dates before the horizon": lambda: capped(
        book("american", 1900, 1900), 10, horizon=1.0
    ),
}
"""Requests that strain memory or the time cap."""
