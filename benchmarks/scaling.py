"""How time and memory grow with samples and with positions. Each job has a process to itself."""

import json
import resource
import subprocess
import sys
import time

from benchmarks.books import by_closed_form, hedged_options, only
from benchmarks.gaussian import PLAIN
from benchmarks.tables import show
from engine import RiskRequest
from engine.jobs.executor import run
from engine.jobs.reader import read_request
from engine.jobs.warm_up import warm_up


def peak():
    """In MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def measure(body):
    warm_up()
    started = time.perf_counter()
    result = run(read_request(RiskRequest, body))
    assert all(m.converged for m in result.measures) or "inner_samples" in json.loads(body).get(
        "budget", {}
    )
    return {"seconds": time.perf_counter() - started, "peak": peak()}


def alone(request):
    command = [sys.executable, "-m", "benchmarks.scaling", "--job"]
    body = json.dumps({**request, "seed": 1}).encode()
    return json.loads(subprocess.run(command, input=body, capture_output=True, check=True).stdout)


def rows():
    put = only("single-put", "var", "es", valuation="simulation", method=PLAIN)[0]
    pairs = {
        "`nested`, 10^7 to 10^9 inner samples": [
            {**put, "budget": {"inner_samples": n}} for n in (10**7, 10**9)
        ]
    }
    books = [hedged_options(size, spread=1.0) for size in (10_000, 100_000)]
    pairs["10,000 to 100,000 positions, 70% simulated"] = books
    pairs["The same by closed form"] = [by_closed_form(book) for book in books]
    for name, requests in pairs.items():
        small, large = map(alone, requests)
        yield (
            name,
            small["seconds"],
            large["seconds"],
            large["seconds"] / small["seconds"],
            round(small["peak"]),
            round(large["peak"]),
            large["peak"] / small["peak"],
        )


def main():
    header = ("from, to", "seconds", "seconds", "ratio", "peak MB", "peak MB", "ratio")
    show("Growth of time and memory, validation included", header, rows())


if __name__ == "__main__":
    print(json.dumps(measure(sys.stdin.buffer.read()))) if "--job" in sys.argv else main()
