"""Memory, time and the longest block of large requests, each in a process of its own.

python -m benchmarks.limits [WORDS ...] runs the requests whose names have any of those words. It
exits with an error if one fails, or passes the cap on its process's memory or time.
"""

import json
import multiprocessing
import resource
import sys
import time
from dataclasses import replace
from itertools import combinations

from benchmarks.large_requests import HARD, USUAL, sized
from benchmarks.tables import show
from engine import InvalidRequest
from engine.jobs import executor
from engine.jobs.job import Job
from engine.jobs.kinds import KINDS
from engine.jobs.reader import validate
from engine.jobs.warm_up import warm_up
from service.kinds import guess_kind

MOST_BYTES, MOST_SECONDS = 5 * 2**30, 45
"""The first is of address space, of which the libraries reserve about a gigabyte."""


def _timing_blocks(rounds, blocks):
    """Pass the rounds on, and append the seconds and the task of each block to `blocks`."""

    def timed(task):
        def run(*arguments):
            started = time.perf_counter()
            summary = task(*arguments)
            blocks.append((time.perf_counter() - started, task.__name__))
            return summary

        return run

    try:
        work = next(rounds)
        while True:
            work = rounds.send((yield replace(work, task=timed(work.task))))
    except StopIteration as finished:
        return finished.value


def _measure(make, sender):
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    body, blocks, rounds = json.dumps(make()).encode(), [(0.0, "")], Job.rounds
    Job.rounds = lambda job: _timing_blocks(rounds(job), blocks)
    started, cap = time.perf_counter(), ""
    try:
        request = validate(KINDS[guess_kind(body)].request, body)
        result, cap = executor.run(request), request.budget.seconds
        worst = max((m.upper - m.lower) / 2 / abs(m.estimate) for m in result.measures)
        outcome = f"±{worst:.1%}" + ", warned" * any(w.code == "over_time" for w in result.warnings)
    except InvalidRequest as refusal:
        outcome = f"refused at {refusal.errors[0].pointer}"
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    longest, task = max(blocks)
    sender.send((cap, time.perf_counter() - started, f"{longest:.2f} {task}", megabytes, outcome))


def measured(make):
    """Return a row of figures for the request that `make` gives, or None if its process failed."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=_measure, args=(make, sender))
    process.start()
    process.join(MOST_SECONDS)
    process.kill()
    process.join()
    return receiver.recv() if receiver.poll() else None


def main(*words):
    warm_up()
    larger = [(), *((name,) for name in USUAL), *combinations(USUAL, 2)]
    growth = {
        f"ten times the {' and '.join(names)}" if names else "usual": lambda names=names: sized(
            *names
        )
        for names in larger
    }
    failed = []

    def rows(requests):
        for name, make in requests.items():
            if any(word in name for word in words or [""]):
                row = measured(make)
                failed.extend([] if row else [name])
                yield name, *(row or ["failed"])

    header = ("request", "cap, s", "took, s", "longest block, s", "peak MB", "outcome")
    show("Hard requests", header, rows(HARD))
    show(f"Growth from {USUAL}", header, rows(growth))
    if failed:
        sys.exit(f"Failed: {failed}")


if __name__ == "__main__":
    main(*sys.argv[1:])
