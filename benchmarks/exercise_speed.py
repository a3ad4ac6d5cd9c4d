"""VaR and ES of 1,000 Americans, against repricing each with QuantLib in each scenario."""

import time

import numpy as np
import QuantLib as ql

import engine
from benchmarks import quantlib
from benchmarks.exercise_cases import quantlib_option
from benchmarks.tables import show
from engine.jobs.warm_up import warm_up

OPTIONS, ASSETS, RATE = 1000, 20, 0.04
PRICERS = {
    "fixed point, fast scheme": (
        lambda process: ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.fastScheme()),
        50,
    ),
    "finite differences, 100 by 100": (ql.FdBlackScholesVanillaEngine, 2),
}
"""QuantLib's engines, each with the number of scenarios that it is timed on."""


def book():
    """Return a request in which no two options share a grid, since their volatilities differ."""
    rng = np.random.default_rng(7)
    assets = [
        {
            "id": f"S{i}",
            "spot": rng.uniform(20, 300),
            "dividend_yield": rng.uniform(0.005, 0.06),
            "model": {"type": "gbm", "volatility": rng.uniform(0.15, 0.5)},
        }
        for i in range(ASSETS)
    ]
    portfolio = [
        {
            "type": "american",
            "asset": asset["id"],
            "option": str(rng.choice(["call", "put"])),
            "strike": asset["spot"] * rng.uniform(0.8, 1.2),
            "maturity": int(rng.integers(20, 730)) / 365,
            "volatility": asset["model"]["volatility"] * rng.uniform(0.9, 1.2),
            "quantity": int(rng.choice([-1, 1]) * rng.integers(1, 100)),
        }
        for asset in assets * (OPTIONS // ASSETS)
    ]
    return {
        "market": {"rate": RATE, "assets": assets, "correlation": 0.3},
        "portfolio": portfolio,
        "horizon": "10d",
        "measures": [{"type": "var", "level": 0.99}, {"type": "es", "level": 0.975}],
        "seed": 1,
    }


def repricing_seconds(request, pricer, scenarios):
    """Return QuantLib's CPU seconds for the book in one scenario, without building the options."""
    assets = {asset["id"]: asset for asset in request["market"]["assets"]}
    quotes = {name: ql.SimpleQuote(asset["spot"]) for name, asset in assets.items()}
    options = []
    for terms in request["portfolio"]:
        name = terms["asset"]
        process = quantlib.process(assets[name], RATE, terms["volatility"], quotes[name])
        options.append(quantlib_option(terms, pricer(process)))
    rng, start = np.random.default_rng(1), time.process_time()
    for _ in range(scenarios):
        for name, quote in quotes.items():
            quote.setValue(assets[name]["spot"] * np.exp(0.06 * rng.normal()))
        for option in options:
            option.NPV()
    return (time.process_time() - start) / scenarios


def rows():
    request = book()
    each = {name: repricing_seconds(request, *pricer) for name, pricer in PRICERS.items()}
    for relative in (0.01, 0.0025):
        # Another rate for each run, so that none finds the last one's grids in memory.
        market = {**request["market"], "rate": RATE + 1e-9 * relative}
        run = {**request, "market": market, "accuracy": {"relative": relative}}
        work = engine.estimate(run).work
        for name, seconds in each.items():
            theirs = seconds * work.scenarios
            ratio = f"{theirs / work.cpu_seconds:,.0f}"
            yield f"±{relative:.2%}", work.scenarios, work.cpu_seconds, name, round(theirs), ratio


def main() -> None:
    warm_up()
    title = "1,000 Americans; QuantLib is timed on a slice of the scenarios (aim: 100)"
    ours = ["accuracy", "scenarios", "our CPU seconds"]
    show(title, [*ours, "QuantLib's engine", "its CPU seconds", "ratio"], rows())


if __name__ == "__main__":
    main()
