"""Looks for cliffs: a feature, or a pair of them, that makes a desk's book over five times as slow.

python -m benchmarks.cliffs [--all] [BOOK ...] [FEATURE ...]. With features, only the runs that have
one of them are made. It exits with an error if a job fails, passes its cap, or has a long block.
"""

import sys
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from benchmarks import desk_books, features, structured
from benchmarks.desk import MEASURES
from benchmarks.features import FEATURES
from benchmarks.isolated import watched
from benchmarks.tables import show
from engine.book.trades import Trade
from engine.jobs.executor import run
from engine.jobs.job import tried_on
from engine.jobs.reader import validate
from engine.jobs.warm_up import warm_up
from engine.jobs.what_if.prepared import PreparedBook

CLIFF, CAP_SECONDS = 5, 10
LATEST_SECONDS, LONGEST_BLOCK = CAP_SECONDS + 2, 1.5
WHAT_IF = "what-if"
_FOR_SHARES_ONLY = {"dividends", "volatility", "foreign"}


def rate_products(seed=0):
    """Return a request for 2,000 swaps and 50 Bermudan swaptions, of up to 25 years."""
    rng = np.random.default_rng(seed)

    def swap():
        start = round(rng.uniform(0.1, 2), 2)
        return {
            "type": "swap",
            "side": str(rng.choice(["payer", "receiver"])),
            "fixed_rate": rng.uniform(0.03, 0.05),
            "start": start,
            "maturity": start + int(rng.integers(3, 24)),
            "quantity": rng.normal(0, 1e7),
        }

    def bermudan():
        terms = swap()
        exercises = np.arange(terms["start"], terms["maturity"] - 0.5).tolist()
        return terms | {"type": "swaption", "exercises": exercises}

    book = [swap() for _ in range(2000)] + [bermudan() for _ in range(50)]
    request = {"market": {"rate": 0.04}, "portfolio": book, "horizon": "10d", "measures": MEASURES}
    return features.with_moving_rates(request)


_DESK_BOOKS = (
    "europeans",
    "americans",
    "barriers",
    "asians",
    "worst-of",
    "autocallables",
    "heston",
    "heston-barriers",
    "heston-americans",
)
BOOKS = {name: desk_books.BOOKS[name] for name in _DESK_BOOKS} | {
    "heston-notes": lambda: structured.under_heston(structured.autocallables(30)),
    "swaps": rate_products,
}


class Cost(NamedTuple):
    """A run's CPU seconds to ±1%, and whether they are extrapolated from wider bounds."""

    seconds: float
    extrapolated: bool


def request_for(book, switched_on):
    request = BOOKS[book]() | {"seed": 1, "budget": {"seconds": CAP_SECONDS}}
    for name in switched_on:
        request = FEATURES[name](request) if name in FEATURES else request
    return request


def doubling_a_position(request):
    """Run the what-if that doubles a book's last position, on a book that is not yet prepared."""
    trade = validate(Trade, {"add": [request.portfolio[-1].model_dump(exclude_unset=True)]})
    return run(tried_on(trade, request), book=PreparedBook(request))


def cost_of(result):
    """Return the cost, as if bounds that are too wide fell as one over the root of time."""
    figures = [getattr(measure, "after", measure) for measure in result.measures]
    width = max(max(f.upper - f.estimate, f.estimate - f.lower) / abs(f.estimate) for f in figures)
    converged = all(measure.converged for measure in result.measures)
    growth = 1.0 if converged else max(width / 0.01, 1.0) ** 2
    return Cost(result.work.cpu_seconds * growth, not converged)


def switches(book, wanted):
    """Return each feature and each pair that means something for the book and has one `wanted`."""
    names = [*FEATURES, WHAT_IF]
    if book == "swaps":
        names = [name for name in names if name not in {*_FOR_SHARES_ONLY, "rates"}]
    if book.startswith("heston"):
        names.remove("volatility")
    ignored = {("contributions", WHAT_IF), ("stresses", WHAT_IF)}
    pairs = [pair for pair in combinations(names, 2) if pair not in ignored]
    found = [(name,) for name in names] + pairs
    return [each for each in found if not wanted or set(each) & set(wanted)]


def rows(book, wanted, faults, *, every):
    """Yield the book's own row, and those of its cliffs. Any that breaks a rule joins `faults`."""
    plain = None
    for switched_on in [(), *switches(book, wanted)]:
        name = " + ".join(switched_on) or "nothing"
        runner = doubling_a_position if WHAT_IF in switched_on else run
        found = watched(partial(request_for, book, switched_on), runner)
        if found is None:
            faults.append((book, name))
            yield name, "failed"
        elif found.refused:
            yield name, f"refused at {found.refused}"
        else:
            cost = cost_of(found.result)
            plain = plain or cost
            rise = cost.seconds / plain.seconds
            faulty = (
                found.result.work.seconds > LATEST_SECONDS or found.longest_block > LONGEST_BLOCK
            )
            faults += [(book, name)] if faulty else []
            if every or faulty or rise > CLIFF or not switched_on:
                seconds = f"{'~' if cost.extrapolated else ''}{cost.seconds:.3g}"
                longest = f"{found.longest_block:.2f} {found.longest_task}"
                yield name, seconds, rise, found.result.work.seconds, longest


def main(arguments):
    warm_up()
    wanted = [each for each in arguments if each in (*FEATURES, WHAT_IF)]
    header = (
        "switched on",
        "CPU s to ±1%",
        "rise",
        f"took, s, of {CAP_SECONDS}",
        "longest block, s",
    )
    faults = []
    for book in [each for each in arguments if each in BOOKS] or BOOKS:
        show(book, header, rows(book, wanted, faults, every="--all" in arguments))
    if faults:
        sys.exit(f"Failed, late, or with a long block: {faults}")


if __name__ == "__main__":
    main(sys.argv[1:])
