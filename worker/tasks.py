"""The Celery worker and its tasks."""

import gc
import warnings
from functools import cache

import structlog
from celery import shared_task, signals
from celery.exceptions import SecurityWarning
from threadpoolctl import threadpool_limits

from engine.jobs.warm_up import warm_up
from worker import logs
from worker.broker import PREPARE_TASK, STEP_TASK, celery_app
from worker.process import WorkerProcess
from worker.records import Step
from worker.settings import WorkerSettings

log = structlog.get_logger(__name__)


def run_worker(settings: WorkerSettings, *, processes: int) -> int:
    """Work until SIGTERM, then finish the steps in hand. Returns the exit status."""
    _prepare()
    # Celery warns root against messages that carry code. Ours are JSON, and carry only names.
    warnings.filterwarnings("ignore", category=SecurityWarning)
    app = celery_app(settings.store_url)
    app.conf.update(include=[__name__], task_time_limit=settings.step_timeout_seconds)
    worker = app.Worker(
        concurrency=processes,
        quiet=True,
        redirect_stdouts=False,
        without_gossip=True,
        without_heartbeat=True,
        without_mingle=True,
    )
    log.info("worker_started", processes=processes)
    worker.start()
    return worker.exitcode or 0


@shared_task(name=STEP_TASK)
def take_step(name: str) -> None:
    _this_process().take(Step.parse(name))


@shared_task(name=PREPARE_TASK)
def prepare_book(snapshot_id: str) -> None:
    _this_process().prepare(snapshot_id)


@cache
def _prepare() -> None:
    """Once before the fork, so that a replacement process is ready at once."""
    log.info("loading_kernels")
    warm_up()
    threadpool_limits(1)
    # Else a child's first full collection would copy every page that it shares with its parent.
    gc.freeze()


@cache
def _this_process() -> WorkerProcess:
    return WorkerProcess(WorkerSettings())


@signals.setup_logging.connect
def _configure_logs(**_: object) -> None:
    logs.configure(WorkerSettings().log_level)


@signals.worker_process_init.connect
def _join(**_: object) -> None:
    _prepare()
    _this_process().start()


@signals.worker_process_shutdown.connect
def _leave(**_: object) -> None:
    _this_process().stop()
