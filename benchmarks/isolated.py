"""Runs one request in a process of its own, which starts with nothing solved, and watches it."""

import json
import multiprocessing
import resource
import time
from dataclasses import replace
from typing import NamedTuple

from engine import InvalidRequest
from engine.jobs import executor
from engine.jobs.job import Job
from engine.jobs.kinds import KINDS
from engine.jobs.reader import validate
from service.kinds import guess_kind

MOST_BYTES, MOST_SECONDS = 5 * 2**30, 45
"""The first is of address space, of which the libraries reserve about a gigabyte."""


class Watched(NamedTuple):
    """What a request took. It has either a `result` or the pointer at which it was `refused`."""

    seconds: float
    longest_block: float
    longest_task: str
    megabytes: int
    result: object
    refused: str | None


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


def _watch(make, run, sender):
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    body = json.dumps(make()).encode()
    blocks, rounds = [(0.0, "")], Job.rounds
    Job.rounds = lambda job: _timing_blocks(rounds(job), blocks)
    result = refused = None
    started = time.perf_counter()
    try:
        result = run(validate(KINDS[guess_kind(body)].request, body))
    except InvalidRequest as refusal:
        refused = refusal.errors[0].pointer
    seconds = time.perf_counter() - started
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    sender.send(Watched(seconds, *max(blocks), megabytes, result, refused))


def watched(make, run=executor.run):
    """Return what the request from `make` took to `run`, or None if its process failed or hung."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=_watch, args=(make, run, sender))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(MOST_SECONDS) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()
