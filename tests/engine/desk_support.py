"""A small option book, the caller's scenarios for it, and QuantLib's losses in them."""

import math

import numpy as np

from benchmarks import quantlib
from tests.ordinary_inputs import CALL, PUT, asset

RNG = np.random.default_rng(0)
RETURNS = {name: np.round(RNG.standard_t(4, 200) * 0.02, 2).tolist() for name in "AB"}  # with ties
SHIFTS = {"A": (RNG.normal(size=200) * 0.02).tolist()}
TWO = [asset(), asset("B", 50, 0.3)]


def quantlib_losses(book, assets, returns, shifts, elapsed):
    """Shape (scenarios, positions)."""

    def value(terms, change, shift, years):
        underlying = next(each for each in assets if each["id"] == terms["asset"])
        model = underlying["model"]
        if model["type"] == "heston":
            model = {**model, "v0": (math.sqrt(model["v0"]) + shift) ** 2}
        else:
            terms = {**terms, "volatility": terms.get("volatility", model["volatility"]) + shift}
        moved = {**underlying, "spot": underlying["spot"] * (1 + change), "model": model}
        return terms["quantity"] * quantlib.price(
            {**terms, "maturity": terms["maturity"] - years}, moved, 0.03
        )

    count = len(returns["A"])
    return np.array(
        [
            [
                value(t, 0, 0, 0)
                - value(t, returns[t["asset"]][i], shifts.get(t["asset"], [0] * count)[i], elapsed)
                for t in book
            ]
            for i in range(count)
        ]
    )


OPTIONS = [
    {**PUT, "maturity": 0.2, "quantity": -5, "volatility": 0.25},
    {**CALL, "type": "digital", "payout": 10, "maturity": 0.4},
    {**CALL, "asset": "B", "strike": 52, "maturity": 0.2, "quantity": 3},
]
