"""What a quant would write without this engine: vectorised NumPy, for books of Europeans."""

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc


class NumpyBook:
    """Closed-form revaluation of every option in every scenario."""

    def __init__(self, request):
        market, portfolio = request["market"], request["portfolio"]
        self.rate, self.horizon, assets = market["rate"], request["horizon"], market["assets"]
        self.spots, self.drifts = np.array([(a["spot"], a["drift"]) for a in assets]).T
        self.volatilities = np.array([a["model"]["volatility"] for a in assets])
        rho, places = market["correlation"], {a["id"]: place for place, a in enumerate(assets)}
        self.root = np.linalg.cholesky(rho + (1 - rho) * np.eye(len(assets)))
        self.owners = np.array([places[p["asset"]] for p in portfolio])
        rows = [
            (p["strike"], p["maturity"], p["quantity"], 1 if p["option"] == "call" else -1)
            for p in portfolio
        ]
        self.strikes, self.maturities, self.quantities, self.signs = np.array(rows).T
        self.today = self.values(self.spots[np.newaxis], 0.0)[0]

    def values(self, spots, now):
        years = np.maximum(self.maturities - now, 1e-18)
        deviation = self.volatilities[self.owners] * np.sqrt(years)
        strikes = self.strikes * np.exp(-self.rate * years)
        first = self.signs * (
            (np.log(spots)[:, self.owners] - np.log(strikes)) / deviation + deviation / 2
        )
        paid = spots[:, self.owners] * ndtr(first) - strikes * ndtr(first - self.signs * deviation)
        return paid * (self.signs * self.quantities)

    def position_losses(self, normals):
        """Discounted: shape (scenarios, positions)."""
        moves = self.volatilities * np.sqrt(self.horizon) * (normals @ self.root.T)
        spots = self.spots * np.exp((self.drifts - self.volatilities**2 / 2) * self.horizon + moves)
        return self.today - np.exp(-self.rate * self.horizon) * self.values(spots, self.horizon)

    def losses(self, normals):
        blocks = np.array_split(normals, 1 + len(normals) * len(self.strikes) // 2**15)
        return np.concatenate([self.position_losses(block).sum(axis=1) for block in blocks])


def sobol_normals(dimension, count, seed):
    return ndtri(qmc.Sobol(dimension, rng=seed).random(count) + 2**-31)


def figure(losses, measure):
    if measure["type"] == "loss_probability":
        return (losses > measure["threshold"]).mean()
    var = np.quantile(losses, measure["level"], method="inverted_cdf")
    if measure["type"] == "var":
        return var
    return var + np.maximum(losses - var, 0).mean() / (1 - measure["level"])


def numpy_figures(request, scenarios, scrambles):
    """The request's measures, and their standard errors."""
    book = NumpyBook(request)
    samples = [
        book.losses(sobol_normals(len(book.spots), scenarios, seed)) for seed in range(scrambles)
    ]
    pooled = [figure(np.concatenate(samples), measure) for measure in request["measures"]]
    parts = [
        [figure(part, m) for m in request["measures"]]
        for sample in samples
        for part in np.split(sample, 4)
    ]
    return pooled, np.std(parts, axis=0, ddof=1) / np.sqrt(len(parts))
