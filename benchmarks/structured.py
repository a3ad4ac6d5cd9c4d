"""Books of notes, worst-of puts and options under Heston, and an independent value of a note."""

import numpy as np
from scipy.special import ndtr

from benchmarks.desk import listed_options

HESTON = {"type": "heston", "kappa": 2, "xi": 0.6, "rho": -0.7}


def _on_three(request, rng):
    assets = request["market"]["assets"]
    return [assets[place] for place in rng.choice(len(assets), 3, replace=False)]


def autocallables(notes=100, seed=0):
    """Return a book of short worst-of notes in mid-life, with quarterly memory coupons."""
    request, rng, book = listed_options(1, 20, seed=seed), np.random.default_rng([seed, 1]), []
    for _ in range(notes):
        assets, first = _on_three(request, rng), rng.uniform(0.01, 0.25)
        dates = [first + quarter / 4 for quarter in range(rng.integers(2, 12))]
        note = {"type": "autocallable", "assets": [asset["id"] for asset in assets]}
        note |= {"initial_prices": [asset["spot"] * rng.uniform(0.9, 1.3) for asset in assets]}
        note |= {"observations": dates, "maturity": dates[-1], "coupon": 0.025, "memory": True}
        note |= {"call_level": 1, "coupon_level": 0.7, "protection_level": 0.6}
        book.append(note | {"quantity": -1e5 * int(rng.integers(1, 20))})
    return request | {"portfolio": book}


def worst_of_puts(puts=100, seed=0):
    request, rng, book = listed_options(puts, 20, seed=seed), np.random.default_rng([seed, 1]), []
    for terms in request["portfolio"]:
        assets, kept = _on_three(request, rng), ("maturity", "quantity", "multiplier")
        put = {
            "type": "basket",
            "underlying": "min",
            "option": "put",
            "strike": rng.uniform(70, 100),
        }
        put |= {"assets": [a["id"] for a in assets], "weights": [100 / a["spot"] for a in assets]}
        book.append(put | {name: terms[name] for name in kept})
    return request | {"portfolio": book}


def under_heston(request):
    def changed(asset):
        variance = asset["model"]["volatility"] ** 2
        return asset | {"model": HESTON | {"v0": variance, "theta": variance}}

    market = request["market"] | {"assets": [*map(changed, request["market"]["assets"])]}
    book = [
        {name: value for name, value in terms.items() if name != "volatility"}
        for terms in request["portfolio"]
    ]
    return request | {"market": market, "portfolio": book}


def with_barriers(request, seed=0):
    rng, assets = (
        np.random.default_rng([seed, 2]),
        {a["id"]: a for a in request["market"]["assets"]},
    )

    def changed(terms):
        asset, way = assets[terms["asset"]], rng.choice([-1, 1])
        distance = rng.uniform(0.4, 1.5) * asset["model"]["volatility"] * terms["maturity"] ** 0.5
        kind = f"{'up' if way > 0 else 'down'}_{rng.choice(['in', 'out'])}"
        level = asset["spot"] * np.exp(way * distance)
        return terms | {"type": "barrier", "kind": kind, "barrier": level, "volatility": None}

    return request | {"portfolio": [*map(changed, request["portfolio"])]}


class Quadrature:
    """A note's value by backward quadrature, on a grid of its one or two assets' log performances.

    The cells have edges at the note's levels, so that its jumps are integrated exactly.
    The assets are independent, at one volatility.
    """

    def __init__(self, note, rate, volatility, cells):
        self.note, self.rate, self.volatility = note, rate, volatility
        self.assets = len(note["initial_prices"])
        levels = np.log([note[name] for name in ("call_level", "coupon_level", "protection_level")])
        self.edges = np.unique([*np.linspace(-1.6, 1.0, cells), *levels])
        self.logs = (self.edges[1:] + self.edges[:-1]) / 2
        grid = np.meshgrid(*[self.logs] * self.assets, indexing="ij")
        self.worst = np.exp(np.min(grid, axis=0))

    def mean(self, values, years, starts):
        """Return the discounted mean of `values` so many years after each of `starts`."""
        ends = np.concatenate([[-np.inf], self.edges[1:-1], [np.inf]])
        drift, deviation = (
            (self.rate - self.volatility**2 / 2) * years,
            self.volatility * years**0.5,
        )
        for start in starts:
            moves = np.diff(ndtr((ends - start[:, np.newaxis] - drift) / deviation), axis=1)
            values = np.tensordot(values, moves, (0, 1))
        return np.exp(-self.rate * years) * values

    def observed(self, worst, missed, after_paying, after_missing):
        """Return the value at an observation, given what is left if it is not called."""
        note, pays = self.note, worst >= self.note["coupon_level"]
        rest = np.where(worst >= note["call_level"], 1, np.where(pays, after_paying, after_missing))
        return pays * note["coupon"] * (1 + missed) + rest

    def value(self, now, missed, starts):
        """Return the value with so many coupons missed, on the grid of these log performances."""
        note, on_grid = self.note, [self.logs] * self.assets
        dates = [time for time in note["observations"] if time > now]
        redeemed = np.where(self.worst < note["protection_level"], self.worst, 1.0)
        values = [redeemed] * (missed + len(dates) + 1)
        for before, date in reversed([*zip([now, *dates], dates, strict=False)]):
            due = [
                self.observed(self.worst, count, values[0], values[(count + 1) * note["memory"]])
                for count in range(len(values) - 1)
            ]
            values = [
                self.mean(v, date - before, starts if before == now else on_grid) for v in due
            ]
        return values[missed]
