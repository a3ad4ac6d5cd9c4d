"""Runs a job's steps in one process: the Celery counterpart of `engine.jobs.executor`.

A planning step brings the algorithm up to date from stored summaries, and carries on by itself
while the rounds are small. It ends with the result, or by opening a round to all workers. So a
small job is a single step, and a big one can resume anywhere from its finished blocks.
"""

import time
from collections.abc import Sequence
from typing import Any

import structlog

from engine.core.codec import decode, encode
from engine.core.rounds import BLOCK_SECONDS, AnyRound, Round, task_name
from engine.jobs.job import Job, with_times
from engine.jobs.kinds import KINDS
from engine.jobs.reader import validate
from engine.jobs.what_if.prepared import PreparedBook
from engine.schema.results import Notice, Outcome
from worker.records import Lease, OpenRound
from worker.store import Store

log = structlog.get_logger(__name__)

PLANNING_SECONDS = 1.5 * BLOCK_SECONDS
"""How long a planning step may go on running blocks by itself."""


class Stopwatch:
    """A job's clocks, carried on from where they stood when a lease was granted."""

    def __init__(self, lease: Lease) -> None:
        self._lease = lease
        self._start = time.monotonic()
        self._cpu_start = time.process_time()

    @property
    def step_seconds(self) -> float:
        return time.monotonic() - self._start

    @property
    def step_cpu_seconds(self) -> float:
        return time.process_time() - self._cpu_start

    def out_of_time(self, reserve: float) -> bool:
        return self._lease.seconds + self.step_seconds + reserve >= self._lease.budget_seconds

    def stamp(self, result: Outcome) -> Outcome:
        if self._lease.out_of_room:
            detail = (
                "The job ended with what it had, as the store had no room for more of its work."
            )
            notice = Notice(code="store_full", detail=detail)
            result = result.model_copy(update={"warnings": [*result.warnings, notice]})
        return with_times(
            result,
            seconds=self._lease.seconds + self.step_seconds,
            cpu_seconds=self._lease.cpu_seconds + self.step_cpu_seconds,
            cap=self._lease.budget_seconds,
        )


class Replay:
    """An algorithm, paused at round `number` or at its result."""

    def __init__(self, job: Job[Any]) -> None:
        self._rounds = job.rounds()
        self.number = -1
        self.at = self._resume(None)

    def answer(self, summaries: Sequence[Any]) -> None:
        self.at = self._resume(summaries)

    def _resume(self, summaries: Sequence[Any] | None) -> AnyRound | Outcome:
        self.number += 1
        try:
            return next(self._rounds) if summaries is None else self._rounds.send(summaries)
        except StopIteration as stop:
            result: Outcome = stop.value
            return result


class LoadedJob:
    """What a process keeps of a job between steps. All of it can be rebuilt from the store."""

    def __init__(self, store: Store, lease: Lease, book: PreparedBook | None) -> None:
        self.run = lease.step.run
        self._store = store
        request = _present(store.request(lease.step.job_id))
        self._job = Job(validate(KINDS[lease.kind].request, request), book)
        self._replay: Replay | None = None
        self._round: dict[str, Any] = {"number": None}

    def run_block(self, lease: Lease, watch: Stopwatch) -> bytes | None:
        """The block's summary, or None if it is skipped for lack of time."""
        step = lease.step
        if self._round["number"] != step.round:
            self._round = decode(_present(self._store.round_content(step.job_id)))
        if step.round and not self._job.adopted and (first := self._job.learning_round):
            stored = self._store.summaries(step.job_id, 0, len(first.blocks))
            self._job.adopt([decode(_present(summary)) for summary in stored])
        work = self._round
        if not work["essential"] and watch.out_of_time(work["reserve"]):
            return None
        return encode(self._job.run_block(work["task"], work["shared"], work["blocks"][step.block]))

    def plan(self, lease: Lease, watch: Stopwatch) -> None:
        step = lease.step
        # Until the store takes this step's work, the algorithm is ahead of what is on record.
        replay, self._replay = self._replay or Replay(self._job), None
        while isinstance(replay.at, Round) and replay.number < step.round:
            stored = self._store.summaries(step.job_id, replay.number, len(replay.at.blocks))
            replay.answer([None if summary is None else decode(summary) for summary in stored])

        made: dict[tuple[int, int], bytes] = {}
        while isinstance(work := replay.at, Round):
            summaries = self._run_while_small(work, watch)
            for block, summary in enumerate(summaries):
                if summary is not None:
                    made[replay.number, block] = encode(summary)
            if len(summaries) < len(work.blocks):
                opened = _opened(work, replay.number, first_block=len(summaries))
                if self._store.open_round(step, opened, made, watch.step_cpu_seconds):
                    self._replay = replay
                return
            replay.answer(summaries)

        result = watch.stamp(work)
        if self._store.succeed(step, result.model_dump_json().encode(), watch.step_cpu_seconds):
            log.info("job_succeeded", job_id=step.job_id, seconds=round(result.work.seconds, 3))

    def _run_while_small(self, work: AnyRound, watch: Stopwatch) -> list[Any]:
        """The summaries of as many of the first blocks as are not worth handing out."""
        small = watch.step_seconds + work.cost_seconds <= PLANNING_SECONDS
        summaries: list[Any] = []
        for block in work.blocks:
            if watch.out_of_time(work.reserve) and not work.essential:
                summaries.append(None)
            elif small and watch.step_seconds <= PLANNING_SECONDS:
                summaries.append(self._job.run_block(task_name(work.task), work.shared, block))
            else:
                break
        return summaries


def _opened(work: AnyRound, number: int, *, first_block: int) -> OpenRound:
    content = {
        "number": number,
        "task": task_name(work.task),
        "essential": work.essential,
        "reserve": work.reserve,
        "shared": work.shared,
        "blocks": list(work.blocks),
    }
    return OpenRound(
        number=number,
        blocks=len(work.blocks),
        first_block=first_block,
        essential=work.essential,
        progress=float(work.progress),
        interim=work.interim.model_dump_json().encode() if work.interim else b"",
        content=encode(content),
        reserve=work.reserve,
    )


def _present(data: bytes | None) -> bytes:
    if data is None:
        raise LookupError("the store no longer holds this job's data")
    return data
