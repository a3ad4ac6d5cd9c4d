"""VaR and ES of 1,000 options to ±0.25%, over HTTP with two workers, against NumPy on two cores.

python -m benchmarks.headline [FILE], where FILE is a book of Europeans to use for the generated
one.
"""

import json
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import baselines
from benchmarks.books import hedged_options
from benchmarks.service_harness import Service
from benchmarks.tables import show

RELATIVE, CORES, SMALL_RUN, SMALL_RUNS, REPEATS = 0.0025, 2, 2**13, 128, 21


@threadpool_limits.wrap(1)
def small_run(request, seed):
    book = baselines.NumpyBook(request)
    losses = book.losses(np.random.default_rng(seed).standard_normal((SMALL_RUN, len(book.spots))))
    return [baselines.figure(losses, measure) for measure in request["measures"]]


def numpy_needs(request):
    """Return the random scenarios and the seconds that it takes, from the spread of small runs."""
    with ProcessPoolExecutor(CORES) as pool:
        started = time.perf_counter()
        found = list(pool.map(small_run, [request] * SMALL_RUNS, range(SMALL_RUNS), chunksize=8))
        seconds = time.perf_counter() - started
    runs = np.max(1.96 * np.std(found, axis=0, ddof=1) / np.mean(found, axis=0) / RELATIVE) ** 2
    return round(runs * SMALL_RUN), runs * seconds / SMALL_RUNS


def over_http(request):
    """Return the median scenarios and seconds, from posting the request to reading its result."""
    rows = []
    with tempfile.TemporaryDirectory() as directory, Service(directory, workers=CORES) as service:
        for seed in range(REPEATS):
            body, started = json.dumps(request | {"seed": seed}), time.perf_counter()
            job = service.http.post("/v1/risk", content=body, headers={"Prefer": "wait=60"}).json()
            rows.append((job["result"]["work"]["scenarios"], time.perf_counter() - started))
            assert all(measure["converged"] for measure in job["result"]["measures"])
    return tuple(map(statistics.median, zip(*rows, strict=True)))


def main(file=None):
    request = json.loads(Path(file).read_text()) if file else hedged_options(1000)
    measures = [measure for measure in request["measures"] if measure["type"] in ("var", "es")]
    request |= {"measures": measures, "accuracy": {"relative": RELATIVE}}
    ours, theirs = over_http(request), numpy_needs(request)
    rows = [("nestrisk", *ours, 1.0), ("NumPy closed forms", *theirs, theirs[1] / ours[1])]
    show("1,000 options to 0.25%", ("", "scenarios", "seconds", "ratio"), rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
