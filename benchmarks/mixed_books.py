"""Small books of every kind of position, in markets with several features on at once."""

import math

import numpy as np

from benchmarks import features

CLOSED_FORMS = ("stock", "forward", "european", "digital", "american", "bermudan", "swap", "bond")
PATH_DEPENDENT = ("barrier", "asian", "basket")
_MARKET_FEATURES = ("calendar", "curve", "dividends", "volatility", "tails", "rates", "foreign")
_MEASURES = [{"type": "var", "level": 0.985}, {"type": "es", "level": 0.975}]
"""VaR's level does not fall between two days of the history, where its bounds would span both."""
_LIVES = np.array([2, 6, 30, 75, 200, 500]) / 365


class MixedBooks:
    """A market and its scenarios, drawn from a seed, and any number of positions in it.

    Each feature is on by the toss of a coin, unless it is named in `always` or `never`.
    """

    def __init__(self, seed, *, always=(), never=()):
        self.rng = np.random.default_rng([seed, 21])
        self._drawn = 0
        assets = [self._asset(name) for name in ("A", "B")]
        request = {
            "market": {"rate": 0.035, "assets": assets, "correlation": 0.4},
            "horizon": str(self.rng.choice(["1d", "2d", "10d"])),
            "measures": _MEASURES,
            "budget": {"seconds": 10},
            "seed": seed,
        }
        self.switched_on = []
        for name in (*_MARKET_FEATURES, "history"):
            heads = self.rng.random() < 0.5
            if name in always or (heads and name not in never):
                self.switched_on.append(name)
                request = features.FEATURES[name](request)
        self._request = request
        self.market = request["market"]

    def _asset(self, name):
        return {
            "id": name,
            "spot": round(self.rng.uniform(20, 300), 2),
            "dividend_yield": self.rng.uniform(0.005, 0.04),
            "model": {"type": "gbm", "volatility": self.rng.uniform(0.15, 0.45)},
        }

    def _rate_product(self, kind):
        terms = {"maturity": int(self.rng.integers(2, 15)), "quantity": self.rng.normal(0, 2000)}
        if kind == "bond":
            return terms | {"coupon": 0.03}
        return terms | {"side": "payer", "fixed_rate": self.rng.uniform(0.02, 0.05)}

    def _on_shares(self, kind):
        rng, assets = self.rng, self.market["assets"]
        asset = assets[rng.integers(len(assets))]
        spot = asset["spot"]
        terms = {"asset": asset["id"], "quantity": rng.normal(0, 500) / spot}
        if kind == "stock":
            return terms
        life = rng.choice(_LIVES)
        deviation = features.volatility_of(asset) * math.sqrt(life)
        terms |= {"maturity": life, "strike": spot * math.exp(deviation * rng.normal())}
        if kind == "forward":
            return terms
        terms["option"] = str(rng.choice(["call", "put"]))
        match kind:
            case "digital":
                terms["payout"] = spot * deviation
            case "american":
                terms["settlement"] = str(rng.choice(["cash", "physical"]))
            case "bermudan":
                terms["exercises"] = 4
            case "asian":
                terms["fixings"] = 6
            case "barrier":
                terms |= {"kind": "down_out", "barrier": spot * math.exp(-deviation)}
            case "basket":
                weights = [spot / each["spot"] / len(assets) for each in assets]
                del terms["asset"]
                terms |= {"assets": ["A", "B"], "weights": weights}
        return terms

    def position(self, kind):
        self._drawn += 1
        terms = self._rate_product(kind) if kind in ("swap", "bond") else self._on_shares(kind)
        return terms | {"type": kind, "id": f"{kind} {self._drawn}"}

    def book(self, size, kinds=CLOSED_FORMS):
        """Return positions of these kinds. Rate products come only where rates move."""
        if "rates" not in self.switched_on:
            kinds = [kind for kind in kinds if kind not in ("swap", "bond")]
        return [self.position(str(kind)) for kind in self.rng.choice(kinds, size)]

    def request(self, book, **fields):
        return self._request | {"portfolio": book} | fields
