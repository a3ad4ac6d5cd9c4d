"""What-if jobs: their round trip over HTTP, how often `change` holds, and the cost of Greeks.

python -m benchmarks.what_if [speed] [coverage] [greeks]
"""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.stats import qmc

import engine
from benchmarks import generated_books as books
from benchmarks.desk import MEASURES, listed_options, with_history
from benchmarks.service_harness import Service, small_job
from benchmarks.structured import autocallables, worst_of_puts
from benchmarks.tables import show
from benchmarks.timing import best_of

REPEATS, SEEDS, BOOKS = 60, 400, range(300, 320)
WAIT = {"Prefer": "wait=60"}


def round_trip(service, path, bodies):
    times = []
    for body in bodies:
        started = time.perf_counter()
        job = service.submit(body, path, headers=WAIT)
        times.append(time.perf_counter() - started)
        assert job["status"] == "succeeded", job
    return 1000 * float(np.median(times))


def speed():
    stock = small_job() | {"portfolio": [{"type": "stock", "asset": "A", "quantity": 1}]}
    trades = [{"add": [terms]} for terms in listed_options(REPEATS)["portfolio"]]
    cases = {
        "5,000 Europeans": listed_options(),
        "the same in a 1,000-day history": with_history(listed_options()),
        "50,000 Europeans": listed_options(50_000),
    }
    with tempfile.TemporaryDirectory() as folder, Service(folder) as service:
        for name, book in cases.items():
            service.http.put("/v1/books/desk", json=book).raise_for_status()
            round_trip(service, "/v1/books/desk/what-if", trades[:4])
            time.sleep(2)  # Every worker has then prepared the book.
            plain = round_trip(service, "/v1/risk", [stock] * REPEATS)
            tried = round_trip(service, "/v1/books/desk/what-if", trades)
            yield name, tried, plain, tried / plain


def trades_on(request):
    """Return each kind of trade as positions. The hedge offsets all but the first position."""
    book, asset = request["portfolio"], request["market"]["assets"][-1]
    put = {"type": "european", "asset": asset["id"], "option": "put", "strike": asset["spot"]}
    opposite = [terms | {"quantity": -terms["quantity"]} for terms in book]
    return {
        "small trade": [put | {"maturity": 0.5, "quantity": -2 / asset["spot"]}],
        "hedge": opposite[1:],
        "full hedge": opposite,
        "doubling": book,
    }


def held(seed):
    """Return for each trade whether `change` held and its width over `before`'s, by seed."""
    request, found = books.draw_book(seed) | {"measures": MEASURES}, {}
    uniforms = qmc.Sobol(6, rng=0).random(2**20).T + 2**-31

    def true(portfolio):
        """VaR is a mean of 400 neighbours: one order statistic is noisier than a small change."""
        losses = np.sort(books.weighted_losses(request | {"portfolio": portfolio}, uniforms)[0])
        var, es = (round(measure["level"] * len(losses)) for measure in MEASURES)
        return np.array([losses[var - 200 : var + 200].mean(), losses[es:].mean()])

    before, count = true(request["portfolio"]), SEEDS // len(BOOKS)
    for name, trade in trades_on(request).items():
        changes, found[name] = true(request["portfolio"] + trade) - before, []
        for run in range(seed * count, (seed + 1) * count):
            pairs = zip(
                engine.what_if(request | {"seed": run}, add=trade).measures, changes, strict=True
            )
            found[name].append(
                [
                    (
                        m.change.lower <= truth <= m.change.upper,
                        (m.change.upper - m.change.lower) / (m.before.upper - m.before.lower),
                    )
                    for m, truth in pairs
                ]
            )
    return found


def coverage():
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(held, BOOKS))
    for name in found[0]:
        runs = np.vstack([each[name] for each in found])
        yield name, len(runs), *(100 * runs[..., 0].mean(axis=0)), float(np.median(runs[..., 1]))


def greeks():
    asians = listed_options(100, 20, kind="asian")
    asians["portfolio"] = [terms | {"fixings": 12} for terms in asians["portfolio"]]
    for name, book in (
        ("100 Asians, to 5%", asians),
        ("100 worst-of puts", worst_of_puts()),
        ("100 notes", autocallables()),
    ):
        request = {"market": book["market"], "portfolio": book["portfolio"], "seed": 1}
        request["accuracy"] = {"relative": 0.05 if "Asians" in name else 0.01}
        prices, both = (
            best_of(
                2, lambda asked=asked, request=request: engine.price(request | {"greeks": asked})
            )
            for asked in (False, True)
        )
        yield name, prices, both, both / prices


STUDIES = {
    "speed": (speed, "A what-if of one option", ("book", "ms", "one-stock job, ms", "ratio")),
    "coverage": (
        coverage,
        "Coverage of `change`",
        ("trade", "runs", "VaR %", "ES %", "width / `before`'s"),
    ),
    "greeks": (greeks, "The cost of Greeks", ("book", "prices, CPU s", "with Greeks", "ratio")),
}

if __name__ == "__main__":
    for rows, title, header in map(STUDIES.get, sys.argv[1:] or STUDIES):
        show(title, header, rows())
