"""The in-process executor. Kernels release the GIL, so threads use every core."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController

from engine.book.requests import Request
from engine.core.rounds import AnyRound, Rounds, T
from engine.jobs.job import Job, with_seed, with_times
from engine.jobs.what_if.prepared import PreparedBook
from engine.schema.results import Outcome

_WORTH_THREADS = 0.01
"""The cost below which a round is quicker on the calling thread."""


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def execute(
    rounds: Rounds[T],
    prepared: Any,
    *,
    deadline: float = float("inf"),
    threads: int | None = None,
    on_round: Callable[[AnyRound], None] | None = None,
) -> T:
    """Drive an algorithm to its end. `deadline` is a reading of `time.monotonic`."""

    def run_block(work: AnyRound, block: Any) -> Any:
        if not work.essential and time.monotonic() > deadline - work.reserve:
            return None
        return work.task(prepared, work.shared, block)

    pool = ThreadPoolExecutor(threads or _cores())
    try:
        # A threaded BLAS would compete with the blocks, and round differently on each machine.
        with _blas().limit(limits=1, user_api="blas"):
            work = next(rounds)
            while True:
                if on_round:
                    on_round(work)
                worth_threads = len(work.blocks) > 1 and work.cost_seconds > _WORTH_THREADS
                apply = pool.map if worth_threads and threads != 1 else map
                work = rounds.send(list(apply(partial(run_block, work), work.blocks)))
    except StopIteration as finished:
        result: T = finished.value
        return result
    finally:
        pool.shutdown(cancel_futures=True)


def run(
    request: Request,
    *,
    threads: int | None = None,
    on_round: Callable[[AnyRound], None] | None = None,
    book: PreparedBook | None = None,
) -> Outcome:
    """Return the result of a validated request, on every core unless `threads` says otherwise."""
    started, cpu_started = time.monotonic(), time.process_time()
    job = Job(with_seed(request), book)
    with _blas().limit(limits=1, user_api="blas"):
        prepared = job.prepared
    deadline = started + request.budget.seconds
    result = execute(job.rounds(), prepared, deadline=deadline, threads=threads, on_round=on_round)
    seconds, cpu_seconds = time.monotonic() - started, time.process_time() - cpu_started
    return with_times(result, seconds=seconds, cpu_seconds=cpu_seconds, cap=request.budget.seconds)
