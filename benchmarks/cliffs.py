"""Looks for cliffs: a feature, or a pair of them, that makes a desk's book over five times as slow.

python -m benchmarks.cliffs [--all] [--whole] [BOOK ...] [FEATURE ...]

The books are a fifth of a desk's size, so that most runs reach their accuracy within the time cap.
With --whole they have their full size, and features are switched on only one at a time. With
features named, only the runs that have one of them are made. It exits with an error if a job fails.
"""

import math
import sys
from functools import partial
from itertools import combinations

import numpy as np

from benchmarks import features, structured
from benchmarks.desk import MEASURES, listed_options, unit_seconds
from benchmarks.desk_books import retyped
from benchmarks.features import FEATURES
from benchmarks.isolated import watched
from benchmarks.tables import show
from engine.book.trades import Trade
from engine.jobs.executor import run
from engine.jobs.job import tried_on
from engine.jobs.reader import validate
from engine.jobs.warm_up import warm_up
from engine.jobs.what_if.prepared import PreparedBook

CLIFF, CAP_SECONDS, SHARE = 5, 10, 1 / 5
LATEST_SECONDS, LONGEST_BLOCK = CAP_SECONDS + 2, 1.5
WHAT_IF = "what-if"
_FOR_SHARES_ONLY = {"dividends", "volatility", "foreign"}
_IGNORED_BY_A_WHAT_IF = {("contributions", WHAT_IF), ("stresses", WHAT_IF)}


def rate_products(share, seed=0):
    """Return a request for that share of 2,000 swaps and 50 long Bermudan swaptions."""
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

    book = [swap() for _ in range(round(2000 * share))] + [
        bermudan() for _ in range(round(50 * share))
    ]
    request = {"market": {"rate": 0.04}, "portfolio": book, "horizon": "10d", "measures": MEASURES}
    return features.with_moving_rates(request)


def _listed(positions, assets, share, kind="european"):
    return listed_options(round(share * positions), math.ceil(share * assets), kind=kind)


BOOKS = {
    "europeans": lambda share: _listed(5000, 100, share),
    "americans": lambda share: _listed(5000, 100, share, "american"),
    "barriers": lambda share: structured.with_barriers(_listed(500, 20, share)),
    "asians": lambda share: retyped(
        _listed(500, 20, share), type="asian", fixings=12, volatility=None
    ),
    "worst-of": lambda share: structured.worst_of_puts(round(100 * share)),
    "autocallables": lambda share: structured.autocallables(round(100 * share)),
    "heston": lambda share: structured.under_heston(_listed(1000, 10, share)),
    "heston-barriers": lambda share: structured.under_heston(
        structured.with_barriers(_listed(50, 3, share))
    ),
    "heston-americans": lambda share: structured.under_heston(_listed(50, 10, share, "american")),
    "swaps": rate_products,
}
"""Each makes a book of `desk_books`, or that share of it."""


def request_for(book, switched_on, share=1.0):
    request = BOOKS[book](share) | {"seed": 1, "budget": {"seconds": CAP_SECONDS}}
    for name in switched_on:
        request = FEATURES[name](request) if name in FEATURES else request
    return request


def doubling_a_position(request):
    """Run the what-if that doubles a book's last position, on a book that is not yet prepared."""
    trade = validate(Trade, {"add": [request.portfolio[-1].model_dump(exclude_unset=True)]})
    return run(tried_on(trade, request), book=PreparedBook(request))


def shortfall(result):
    """Return the widest bounds as a share of their figure, or None if every measure converged."""
    if all(measure.converged for measure in result.measures):
        return None
    figures = [getattr(measure, "after", measure) for measure in result.measures]
    return max(max(f.upper - f.estimate, f.estimate - f.lower) / abs(f.estimate) for f in figures)


def switches(book, wanted, *, pairs):
    """Return each feature, and any `pairs`, that means something for the book and is `wanted`."""
    names = [*FEATURES, WHAT_IF]
    if book == "swaps":
        names = [name for name in names if name not in {*_FOR_SHARES_ONLY, "rates"}]
    if book.startswith("heston"):
        names.remove("volatility")
    found = [(name,) for name in names]
    if pairs:
        found += [pair for pair in combinations(names, 2) if pair not in _IGNORED_BY_A_WHAT_IF]
    return [each for each in found if not wanted or set(each) & set(wanted)]


def rows(book, runs, share, failed, *, every):
    """Yield the book's own row, and that of each of the `runs` that is a cliff or is late.

    A run that fails is added to `failed`.
    """
    plain = None
    for switched_on in [(), *runs]:
        name = " + ".join(switched_on) or "nothing"
        runner = doubling_a_position if WHAT_IF in switched_on else run
        found = watched(partial(request_for, book, switched_on, share), runner)
        if found is None:
            failed.append((book, name))
            yield name, "failed"
        elif found.refused:
            yield name, f"refused at {found.refused}"
        else:
            work, width = found.result.work, shortfall(found.result)
            plain = plain or work.cpu_seconds
            rise = work.cpu_seconds / plain
            late = work.seconds > LATEST_SECONDS or found.longest_block > LONGEST_BLOCK
            if every or late or width or rise > CLIFF or not switched_on:
                reached = f"±{width:.1%}" if width else ""
                longest = f"{found.longest_block:.2f} {found.longest_task}"
                yield name, work.cpu_seconds, rise, reached, work.seconds, longest


def main(arguments):
    warm_up()
    print(f"One unit is {unit_seconds():.2g} s, and the time cap is {CAP_SECONDS} s.")
    wanted = [each for each in arguments if each in (*FEATURES, WHAT_IF)]
    whole, failed = "--whole" in arguments, []
    header = ("switched on", "CPU s", "rise", "stopped at", "took, s", "longest block, s")
    for book in [each for each in arguments if each in BOOKS] or BOOKS:
        runs, share = switches(book, wanted, pairs=not whole), 1.0 if whole else SHARE
        show(book, header, rows(book, runs, share, failed, every="--all" in arguments))
    if failed:
        sys.exit(f"Failed: {failed}")


if __name__ == "__main__":
    main(sys.argv[1:])
