"""The time to ±1% of books of a desk's size, in units of NumPy's time in the same run.

python -m benchmarks.desk_books [FOLDER] [NAME ...]. A file NAME.json in the folder takes the place
of the generated book of that name.
"""

import json
import sys
from pathlib import Path

from benchmarks import desk, features, structured
from benchmarks.desk import listed_options, with_moving_volatility
from benchmarks.tables import show
from benchmarks.timing import best_of, on_one_core
from engine import RiskRequest
from engine.jobs.executor import run
from engine.jobs.reader import validate
from engine.jobs.warm_up import warm_up

NESTED_SECONDS = 8
STRUCTURED = ("autocallables", "worst-of", "heston", "heston-barriers", "heston-americans")


def retyped(request, **terms):
    return request | {"portfolio": [each | terms for each in request["portfolio"]]}


BOOKS = {
    "europeans": listed_options,
    "historical": lambda: desk.in_own_scenarios(listed_options()),
    "barriers": lambda: structured.with_barriers(listed_options(500, 20)),
    "asians": lambda: retyped(listed_options(500, 20), type="asian", fixings=12, volatility=None),
    "americans": lambda: listed_options(kind="american"),
    "fund": features.fund,
    "fund-simulated": features.simulated_fund,
    "autocallables": structured.autocallables,
    "autocallables-moving": lambda: with_moving_volatility(structured.autocallables()),
    "worst-of": structured.worst_of_puts,
    "heston": lambda: structured.under_heston(listed_options(1000, 10)),
    "heston-barriers": lambda: structured.under_heston(
        structured.with_barriers(listed_options(50, 3))
    ),
    "heston-americans": lambda: structured.under_heston(listed_options(50, 10, kind="american")),
    "europeans-100000": lambda: listed_options(100_000),
}


def seconds(request, reading):
    """Return the median CPU seconds over three seeds, with or without `reading` the JSON.

    Each run has a rate of its own, so that it finds none of an earlier run's work in memory.
    """
    times = []
    for seed in (1, 2, 3):
        market, results = desk.with_another_rate(request["market"], seed), []
        body = json.dumps(request | {"market": market, "seed": seed}).encode()
        whole = best_of(
            1,
            lambda body=body, kept=results: kept.append(
                run(validate(RiskRequest, body), threads=1)
            ),
        )
        assert all(measure.converged for measure in results[0].measures)
        times.append(whole if reading else results[0].work.cpu_seconds)
    return sorted(times)[1]


def against_nesting(request, ours):
    """Return plain nesting's time over ours, if its error fell as one over the root of time.

    That flatters it, since its bias needs more inner samples too.
    """
    method, budget = {"type": "nested"}, {"seconds": NESTED_SECONDS}
    result = on_one_core(request, method=method, valuation="simulation", budget=budget)
    widths = (max(m.upper - m.estimate, m.estimate - m.lower) / m.estimate for m in result.measures)
    if (width := max(widths)) > 1:
        return f"wider than ±100% after {result.work.cpu_seconds:.0f} s"
    return round(result.work.cpu_seconds * max(width / 0.01, 1) ** 2 / ours)


def main(arguments):
    warm_up()
    folders = [Path(each) for each in arguments if each not in BOOKS]
    names = [each for each in arguments if each in BOOKS] or BOOKS

    def row(name):
        files = [file for folder in folders if (file := folder / f"{name}.json").exists()]
        request = json.loads(files[0].read_text()) if files else BOOKS[name]()
        unit, ours = desk.unit_seconds(), seconds(request, reading=name == "europeans-100000")
        plain = against_nesting(request, ours) if name in STRUCTURED else ""
        return name, len(request["portfolio"]), ours, ours / unit, plain

    header = ("book", "positions", "CPU s", "units", "`nested` over `auto`")
    show("VaR and ES to 1%", header, map(row, names))


if __name__ == "__main__":
    main(sys.argv[1:])
