"""One worker process: it claims steps, keeps their leases alive, and sweeps up after others."""

import contextlib
import socket
import threading
import time
import uuid

import redis
import structlog

from engine.book.requests import RiskRequest
from engine.book.trades import Trade
from engine.core.fingerprint import fingerprint
from engine.jobs.executor import run
from engine.jobs.job import tried_on
from engine.jobs.reader import validate
from engine.jobs.what_if.prepared import PreparedBook
from worker.recent import Recent
from worker.records import Lease, Refused, Step
from worker.settings import WorkerSettings
from worker.steps import LoadedJob, Stopwatch
from worker.store import Store, TooLarge

log = structlog.get_logger(__name__)

MAX_LOADED_JOBS = 16
MAX_PREPARED_BOOKS, MAX_PREPARED_BYTES = 8, 32 * 2**20
CARRY_ON_SECONDS = 3.0
"""How long one message may lead to further steps. Celery's time limit and shutdown wait on it."""
PASS_ON_SECONDS = 0.05
"""The pause before a step for another version goes back, so that it does not circle at speed."""


class WorkerProcess:
    def __init__(self, settings: WorkerSettings) -> None:
        self._settings = settings
        self._store = Store(settings, patience=settings.lease_seconds)
        self._engine = fingerprint()
        self._name = f"{self._engine}/{socket.gethostname()}/{uuid.uuid4().hex}"
        self._jobs: dict[str, LoadedJob] = {}
        self._books = Recent(
            lambda request: PreparedBook(validate(RiskRequest, request)),
            most=MAX_PREPARED_BOOKS,
            most_bytes=MAX_PREPARED_BYTES,
        )
        self._leased: Step | None = None
        self._stopping = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._keep_alive, name="heartbeat", daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()
        with contextlib.suppress(redis.RedisError):
            Store(self._settings).leave(self._name)

    def take(self, step: Step) -> None:
        try:
            claim = self._store.claim(step, self._engine)
            if isinstance(claim, Lease):
                self._run_in_turn(claim)
            elif claim == "foreign":
                time.sleep(PASS_ON_SECONDS)
                self._store.pass_on(step)
            elif claim == "restarted":
                log.info("job_restarted", job_id=step.job_id, engine=self._engine)
        except redis.RedisError as error:
            # The step is still sent or leased, so a sweep will bring it back.
            log.warning("step_dropped", job_id=step.job_id, step=str(step), reason=str(error))
        finally:
            self._leased = None

    def prepare(self, snapshot_id: str) -> None:
        """Prepare a book and try an empty trade on it, unless a later version has replaced it."""
        with contextlib.suppress(redis.RedisError, Refused):
            book = self._book(snapshot_id)
            book.prepare_here(self._settings.step_timeout_seconds / 10)
            if book.kept:
                run(tried_on(Trade(), book.request), threads=1, book=book)

    def _book(self, snapshot_id: str) -> PreparedBook:
        return self._books.get(
            snapshot_id, lambda: self._store.books.content(snapshot_id, "request")
        )

    def _book_of(self, lease: Lease) -> PreparedBook | None:
        try:
            return self._book(lease.snapshot_id) if lease.snapshot_id else None
        except Refused:
            # A job holds its snapshot, so no later version can have removed it.
            raise LookupError("the store has lost this job's book") from None

    def _run_in_turn(self, lease: Lease | None) -> None:
        """Run a step, and for a short while those that the store hands straight on."""
        seconds = min(CARRY_ON_SECONDS, self._settings.step_timeout_seconds / 10)
        until = time.monotonic() + seconds
        while lease:
            self._leased = lease.step
            lease = self._run(lease, until)

    def _run(self, lease: Lease, carry_on_until: float) -> Lease | None:
        step, watch, following = lease.step, Stopwatch(lease), None
        try:
            job = self._load(lease)
            if step.block is None:
                job.plan(lease, watch)
            else:
                summary, seconds = job.run_block(lease, watch), watch.step_cpu_seconds
                engine = self._engine if time.monotonic() < carry_on_until else ""
                following = self._store.finish_block(step, summary, seconds, next_for=engine)
        except redis.RedisError:
            raise
        except TooLarge as error:
            if self._store.fail(step, code="too_large", detail=str(error)):
                log.error("job_failed", job_id=step.job_id, step=str(step), code="too_large")
        except Exception as error:
            # A step is a pure function, so running it again would only fail again.
            detail = f"{type(error).__name__}: {error}"
            if self._store.fail(step, code="calculation_failed", detail=detail):
                log.error("job_failed", job_id=step.job_id, step=str(step), exc_info=error)
        log.debug("step_ended", job_id=step.job_id, step=str(step), seconds=watch.step_seconds)
        return following

    def _load(self, lease: Lease) -> LoadedJob:
        job = self._jobs.pop(lease.step.job_id, None)
        if job is None or job.run != lease.step.run:
            job = LoadedJob(self._store, lease, self._book_of(lease))
        self._jobs[lease.step.job_id] = job
        for least_recent in list(self._jobs)[:-MAX_LOADED_JOBS]:
            self._jobs.pop(least_recent, None)
        return job

    def _keep_alive(self) -> None:
        while not self._stopping.is_set():
            try:
                for ended in self._store.beat(self._name, self._leased, list(self._jobs)):
                    self._jobs.pop(ended, None)
                self._store.sweep()
            except redis.RedisError as error:
                log.warning("store_unavailable", reason=str(error))
            except Exception as error:
                log.error("heartbeat_failed", exc_info=error)
            self._stopping.wait(self._settings.beat_seconds)
