"""The Bermudan max-call of Andersen and Broadie, and QuantLib's Americans and Bermudans."""

import QuantLib as ql

from benchmarks import quantlib

PUBLISHED = {2: (8.053, 8.082), 3: (11.265, 11.308), 5: (16.602, 16.655)}
"""Andersen and Broadie's 95% intervals, by the number of assets."""


def max_call_market(assets, volatility=0.2):
    model = {"type": "gbm", "volatility": volatility}
    asset = {"spot": 90, "dividend_yield": 0.1, "model": model}
    return {"rate": 0.05, "assets": [{"id": f"S{i}", **asset} for i in range(assets)]}


def max_call(assets, **terms):
    return {
        "type": "bermudan",
        "assets": [f"S{i}" for i in range(assets)],
        "underlying": "max",
        "option": "call",
        "strike": 100,
        "maturity": 3,
        "exercises": 9,
        "quantity": 1,
        **terms,
    }


def misjudged_volatility(error, **fields):
    """Return the request of Dickmann and Schweizer's section 4.1."""
    rule = {"type": "tsitsiklis_van_roy", "training_paths": 100_000}
    rules = [rule, {**rule, "market": max_call_market(2, 0.2 + error)}]
    return {"market": max_call_market(2), "option": max_call(2), "rules": rules, **fields}


def quantlib_option(terms, pricer):
    if terms["type"] == "american":
        exercise = ql.AmericanExercise(quantlib.TODAY, quantlib.date(terms["maturity"]))
    else:
        exercise = ql.BermudanExercise([quantlib.date(time) for time in terms["exercises"]])
    option = ql.VanillaOption(quantlib.payoff(terms), exercise)
    option.setPricingEngine(pricer)
    return option


def quantlib_price(terms, asset, rate):
    process = quantlib.process(asset, rate, terms.get("volatility"))
    if asset["model"]["type"] == "heston":
        pricer = ql.FdHestonVanillaEngine(ql.HestonModel(process), 200, 200, 60)
    elif terms["type"] == "american" and min(rate, asset.get("dividend_yield", 0)) >= 0:
        pricer = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    else:
        # The fixed-point engine refuses an exercise region with two ends.
        pricer = ql.FdBlackScholesVanillaEngine(process, 1000, 800)
    return quantlib_option(terms, pricer).NPV()
