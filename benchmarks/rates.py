"""Books of swaps and of Bermudan swaptions, against repricing them in QuantLib in each scenario."""

import json
from datetime import date, timedelta

import numpy as np
import QuantLib as ql

from benchmarks import quantlib_rates, rate_books
from benchmarks.desk import MEASURES
from benchmarks.quantlib import TODAY, curve
from benchmarks.rate_books import CURVE, MODEL
from benchmarks.tables import show
from benchmarks.timing import best_of, on_one_core
from engine.jobs.warm_up import warm_up
from engine.market import schedules

SWAPS, CURVES, BERMUDANS, TIMED_SCENARIOS = 10_000, 1_000, 200, 3
_SIDES = ("payer", "receiver")


def _dated(rng, least_wait, most_years):
    """Return a swap that starts on any day of the next two years."""
    start = date.fromisoformat(TODAY.ISO()) + timedelta(int(rng.integers(least_wait, 730)))
    start = start.replace(day=min(start.day, 28))
    end = start.replace(year=start.year + int(rng.integers(3, most_years)))
    terms = {"type": "swap", "side": str(rng.choice(_SIDES)), "fixed_rate": rng.uniform(0.03, 0.05)}
    return terms | {"start": str(start), "maturity": str(end), "quantity": rng.uniform(1e6, 1e7)}


def swaps(rng):
    legs = {
        "frequency": 2,
        "float_frequency": 4,
        "day_count": "30/360",
        "float_day_count": "ACT/360",
    }
    book = [_dated(rng, 7, 19) | legs for _ in range(SWAPS)]
    moves = rng.normal(0, 5e-4, (CURVES + 1, 1)) + rng.normal(
        0, 2e-4, (CURVES + 1, len(CURVE["times"]))
    )
    rates = {
        "times": CURVE["times"],
        "zero_rates": (CURVE["zero_rates"] + moves.cumsum(0)).tolist(),
    }
    dates = np.busday_offset(TODAY.ISO(), np.arange(-CURVES, 1)).astype(str).tolist()
    history = {"dates": dates, "rates": {"USD": rates}, "window": CURVES, "method": "plain"}
    return rate_books.request(book) | {"horizon": "1d", "history": history, "measures": MEASURES}


def bermudans(rng):
    book = [_dated(rng, 30, 11) for _ in range(BERMUDANS)]
    for terms in book:
        years = range(int(terms["start"][:4]), int(terms["maturity"][:4]))
        exercises = [f"{year}{terms['start'][4:]}" for year in years]
        terms |= {"type": "swaption", "exercises": exercises}
        terms["quantity"] *= float(rng.choice([-1, 1]))
    return rate_books.request(book) | {"measures": MEASURES}


def quantlib_seconds(book):
    """Return the CPU seconds to reprice the book on a new curve, without building it."""
    rates, shift = (
        ql.RelinkableYieldTermStructureHandle(curve(CURVE).currentLink()),
        iter(range(1, 99)),
    )
    made = [
        quantlib_rates.swaption(terms, rates, MODEL)
        if "exercises" in terms
        else quantlib_rates.swap(terms, rates)
        for terms in book
    ]

    def reprice():
        rates.linkTo(
            curve(
                CURVE | {"zero_rates": np.add(CURVE["zero_rates"], 1e-4 * next(shift))}
            ).currentLink()
        )
        return sum(each.NPV() for each in made)

    return best_of(TIMED_SCENARIOS, reprice)


def afresh(request, seed):
    """Run it with no schedule left in memory from an earlier run."""
    schedules._rolled_back.cache_clear()
    return on_one_core(request, seed=seed)


def row(name, request):
    request = json.loads(json.dumps(request))
    results = [afresh(request, seed) for seed in (1, 2, 3)]
    assert all(measure.converged for result in results for measure in result.measures)
    ours = sorted(results, key=lambda result: result.work.cpu_seconds)[1].work
    theirs = ours.scenarios * quantlib_seconds(request["portfolio"])
    return name, ours.scenarios, ours.cpu_seconds, round(theirs), round(theirs / ours.cpu_seconds)


def main():
    warm_up()
    rng = np.random.default_rng(0)
    books = {f"{SWAPS:,} swaps, in a history": swaps(rng), f"{BERMUDANS} Bermudans": bermudans(rng)}
    header = ("book", "scenarios", "our CPU s", "QuantLib's", "ratio")
    show("VaR and ES to 1%", header, (row(*book) for book in books.items()))


if __name__ == "__main__":
    main()
