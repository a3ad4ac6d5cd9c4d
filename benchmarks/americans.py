"""5,000 listed Americans in 1,001 scenarios, and their implied volatilities, against QuantLib.

python -m benchmarks.americans [FILE], where FILE is a risk request of the same kind.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import QuantLib as ql

from benchmarks import quantlib
from benchmarks.desk import in_own_scenarios, listed_options, with_another_rate
from benchmarks.exercise_cases import quantlib_option
from benchmarks.tables import show
from engine import PricingRequest, RiskRequest, price
from engine.jobs.executor import run
from engine.jobs.warm_up import warm_up

TIMED_SCENARIOS, CHECKED_OPTIONS = 10, 1000


def quantlib_values(request, portfolio, scheme, scenarios):
    """Return values, (scenarios, options), and the CPU seconds without building the options."""
    market, moves, books = request["market"], request["scenarios"], []
    assets = {asset["id"]: asset for asset in market["assets"]}
    for terms in portfolio:
        asset, spot, volatility = assets[terms["asset"]], ql.SimpleQuote(1), ql.SimpleQuote(1)
        source = quantlib.process(asset, market["rate"], ql.QuoteHandle(volatility), spot)
        whole_days = terms | {"maturity": round(365 * terms["maturity"]) / 365}
        option = quantlib_option(whole_days, ql.QdFpAmericanEngine(source, scheme))
        books.append((terms, asset, spot, volatility, option))
    values, seconds = np.empty((scenarios, len(portfolio))), 0.0
    for row in range(scenarios):
        for terms, asset, spot, volatility, _ in books:
            spot.setValue(asset["spot"] * (1 + moves["returns"][asset["id"]][row]))
            volatility.setValue(terms["volatility"] + moves["volatility_shifts"][asset["id"]][row])
        started = time.process_time()
        values[row] = [option.NPV() for *_, option in books]
        seconds += time.process_time() - started
    return values, seconds


def errors(request):
    """Return how far we and the fast scheme are from the precise one in a scenario, in strikes."""
    engine, some = ql.QdFpAmericanEngine, request["portfolio"][:CHECKED_OPTIONS]
    fast, precise = (
        quantlib_values(request, some, scheme, 1)[0][0]
        for scheme in (engine.fastScheme(), engine.highPrecisionScheme())
    )
    moves = request["scenarios"]
    assets = [
        asset | {"spot": asset["spot"] * (1 + moves["returns"][asset["id"]][0])}
        for asset in request["market"]["assets"]
    ]
    units = [
        terms
        | {"volatility": terms["volatility"] + moves["volatility_shifts"][terms["asset"]][0]}
        | {"maturity": round(365 * terms["maturity"]) / 365, "quantity": 1, "multiplier": 1}
        for terms in some
    ]
    found = price({"market": request["market"] | {"assets": assets}, "portfolio": units}).positions
    strikes = np.array([terms["strike"] for terms in some])
    for name, values in (("ours", [each.estimate for each in found]), ("fast scheme", fast)):
        gaps = np.abs(values - precise) / strikes
        yield name, f"{np.sqrt((gaps**2).mean()):.1e}", f"{gaps.max():.1e}"


def fresh(model, request, attempt):
    """Run it at a rate of its own, so that it finds no earlier run's boundaries in memory."""
    market = with_another_rate(request["market"], attempt)
    return run(model(**request | {"market": market}), threads=1)


def speeds(request):
    portfolio, scheme = request["portfolio"], ql.QdFpAmericanEngine.fastScheme()
    results = [fresh(RiskRequest, request, attempt) for attempt in (1, 2, 3)]
    ours, count = min(r.work.cpu_seconds for r in results), results[0].work.scenarios
    theirs = quantlib_values(request, portfolio, scheme, TIMED_SCENARIOS)[1] / TIMED_SCENARIOS
    yield f"VaR and ES in {count:,} scenarios", ours, 1.0
    yield "QuantLib's fast scheme in them", theirs * count, theirs * count / ours
    units = [terms | {"quantity": 1, "multiplier": 1} for terms in portfolio]
    quotes = price({"market": request["market"], "portfolio": units}).positions
    quoted = [
        terms | {"volatility": None, "price": round(quote.estimate + 0.005, 2)}
        for terms, quote in zip(units, quotes, strict=True)
    ]
    pricing = {"market": request["market"], "portfolio": quoted}
    implied = min(fresh(PricingRequest, pricing, k).work.cpu_seconds for k in (4, 5, 6))
    yield "Implied volatilities from prices", implied, implied / ours


def main(file=None):
    warm_up()
    own = in_own_scenarios(listed_options(kind="american"))
    request = json.loads(Path(file).read_text()) if file else own
    show("Listed Americans", ("job", "CPU s", "ratio to the first"), speeds(request))
    header = ("pricer", "root mean square", "largest")
    show("Gaps from QuantLib's precise scheme, in strikes", header, errors(request))


if __name__ == "__main__":
    main(*sys.argv[1:])
