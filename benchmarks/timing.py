"""Timing on one core, so that every ratio compares like with like."""

import time

from engine import RiskRequest
from engine.jobs.executor import run


def best_of(repeats, work):
    """The least CPU seconds."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def on_one_core(request, **changes):
    return run(RiskRequest(**{"seed": 1, **request, **changes}), threads=1)
