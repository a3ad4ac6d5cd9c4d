"""Americans on shares that pay cash, against QuantLib's finite differences: error and CPU time.

The truth is QuantLib's own, on far finer grids and extrapolated in the time step.
"""

import time

import numpy as np

from benchmarks import desk, features, quantlib
from benchmarks.tables import show
from benchmarks.timing import on_one_core
from engine import PricingRequest
from engine.jobs.executor import run
from engine.jobs.warm_up import warm_up

OPTIONS, TRUE_SIZE = 40, 1000
QUANTLIB_SIZES = (100, 400)
"""Its time steps and its nodes. The first is its default."""
ACCURACIES = (1e-2, 1e-4)


def paying_options():
    """Return a market and one unit each of some listed Americans that have a dividend to come."""
    request = features.with_cash_dividends(desk.listed_options(3 * OPTIONS, kind="american"))
    assets = {asset["id"]: asset for asset in request["market"]["assets"]}
    options = [
        terms | {"quantity": 1, "multiplier": 1}
        for terms in request["portfolio"]
        if any(paid["time"] < terms["maturity"] for paid in assets[terms["asset"]]["dividends"])
    ]
    return request["market"], options[:OPTIONS]


def _errors(values, truths, options):
    gaps = np.abs(np.subtract(values, truths)) / [terms["strike"] for terms in options]
    return f"{np.sqrt(np.mean(gaps**2)):.1e}", f"{gaps.max():.1e}"


def rows(seconds_an_option):
    """Yield each pricer's time and errors, and put QuantLib's times in `seconds_an_option`."""
    market, options = paying_options()
    assets = {asset["id"]: asset for asset in market["assets"]}
    cases = [(terms, assets[terms["asset"]], market["rate"]) for terms in options]
    truths = np.array([quantlib.on_a_grid(*case, size=TRUE_SIZE) for case in cases])
    for relative in ACCURACIES:
        request = PricingRequest(market=market, portfolio=options, accuracy={"relative": relative})
        result = run(request, threads=1)
        lower, values, upper = np.transpose(
            [(p.lower, p.estimate, p.upper) for p in result.positions]
        )
        held = int(((lower <= truths) & (truths <= upper)).sum())
        milliseconds = 1e3 * result.work.cpu_seconds / len(options)
        yield f"ours, to {relative:.2%}", milliseconds, *_errors(values, truths, options), held
    for size in QUANTLIB_SIZES:
        built = [quantlib.with_finite_differences(*case, size, size) for case in cases]
        started = time.process_time()
        values = [option.NPV() for option in built]
        seconds_an_option[size] = (time.process_time() - started) / len(options)
        name = f"QuantLib, {size} by {size}"
        yield name, 1e3 * seconds_an_option[size], *_errors(values, truths, options), ""


def in_a_history(seconds_an_option):
    """Yield the time for the fund's VaR and ES, and that of QuantLib for its paying options."""
    request = features.fund()
    paying = {asset["id"] for asset in request["market"]["assets"] if asset["dividends"]}
    count = sum(p["type"] == "american" and p["asset"] in paying for p in request["portfolio"])
    ours = on_one_core(request).work.cpu_seconds
    yield "ours, with contributions", ours, 1.0
    theirs = seconds_an_option[QUANTLIB_SIZES[0]] * count * features.HISTORY_DAYS
    yield f"QuantLib's default grid, for the {count} options on payers", theirs, theirs / ours


def main():
    warm_up()
    seconds_an_option = {}
    header = ("pricer", "CPU ms each", "root mean square", "largest", "within our bounds")
    show(f"{OPTIONS} prices, and their errors in strikes", header, rows(seconds_an_option))
    show("The fund in its history", ("way", "CPU s", "ratio"), in_a_history(seconds_an_option))


if __name__ == "__main__":
    main()
