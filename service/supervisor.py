"""`nestrisk serve`: the store, the API and the workers, restarted when they die."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import redis
import structlog
from celery.platforms import set_pdeathsig  # type: ignore[attr-defined]

from service.capacity import disk_shortage
from service.kinds import FIRST_EXAMPLE
from service.settings import Settings
from worker.embedded import EmbeddedServer, embedded_server
from worker.store import Store

log = structlog.get_logger(__name__)

TICK_SECONDS = 0.1
STOP_SECONDS = 20.0
"""A process that is not done by then is killed. Its job resumes at the next start."""
MAX_RESTART_PAUSE_SECONDS = 5.0
SETTLED_SECONDS = 10.0
"""A process that lived this long is restarted with no pause."""

MOST_FAILED_STARTS, FAILED_START_SECONDS = 3, 120.0
"""A store that exits with an error so soon, so many times running, is not started again."""
# -P: a folder called `service` in the working directory must not shadow ours.
_NESTRISK = (sys.executable, "-P", "-m", "service")


@dataclass
class Child:
    role: str
    command: Sequence[str]
    environment: Mapping[str, str] = field(default_factory=dict)
    descriptors: Sequence[int] = ()
    _process: subprocess.Popen[bytes] | None = None
    _started: float = 0.0
    _pause: float = 0.0
    _due: float = 0.0

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def keep_running(self) -> None:
        now = time.monotonic()
        if self._process is not None and not self.running:
            self.died(self._process.returncode, now - self._started)
            self._clear_away()
            longer = min(2 * self._pause + TICK_SECONDS, MAX_RESTART_PAUSE_SECONDS)
            self._pause = longer if now - self._started < SETTLED_SECONDS else 0.0
            self._due = now + self._pause
        if self._process is None and now >= self._due:
            self.start()

    def died(self, status: int, lifetime: float) -> None:
        log.warning("process_died", role=self.role, status=status)

    def start(self) -> None:
        self._started = time.monotonic()
        self._process = subprocess.Popen(
            self.command,
            env={**os.environ, **self.environment},
            pass_fds=self.descriptors,
            stdin=subprocess.DEVNULL,
            # Ctrl-C reaches only the supervisor, which stops the store last.
            start_new_session=True,
            # If the supervisor is itself killed, Linux takes its children with it.
            preexec_fn=lambda: set_pdeathsig("SIGKILL"),
        )
        log.info("process_started", role=self.role, pid=self._process.pid)

    def ask_to_stop(self) -> None:
        if self._process is not None:
            self._process.terminate()

    def stop_by(self, deadline: float) -> None:
        if self._process is not None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(max(0.0, deadline - time.monotonic()))
            self._clear_away()

    def _clear_away(self) -> None:
        """Kill whatever is left of the process and of those that it started."""
        assert self._process is not None
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._process = None


class StoreChild(Child):
    """The embedded store, whose files are repaired before each start, and whose disk is watched."""

    def __init__(self, server: EmbeddedServer, settings: Settings) -> None:
        super().__init__("store", server.command, descriptors=[server.lock])
        self._server, self._settings = server, settings
        self._shortage: str | None = None
        self._failures = 0

    def keep_running(self) -> None:
        before, self._shortage = (
            self._shortage,
            disk_shortage(self._server.directory, self._settings),
        )
        if self._shortage and not before:
            log.error("disk_full", detail=self._shortage, directory=str(self._server.directory))
        super().keep_running()

    def died(self, status: int, lifetime: float) -> None:
        """Give up on a store that keeps refusing its files, since waiting will not mend them."""
        refused = status > 0 and not self._shortage
        reason = self._shortage or (self._server.last_log_line() if refused else None)
        log.warning("process_died", role=self.role, status=status, reason=reason)
        self._failures = self._failures + 1 if refused and lifetime < FAILED_START_SECONDS else 0
        if self._failures >= MOST_FAILED_STARTS:
            raise OSError(
                f"the store in {self._server.directory} does not start. It says: {reason}"
            )

    def start(self) -> None:
        for file, zero_bytes, copy in [] if self._shortage else self._server.repair():
            detail = (
                f"Cut {zero_bytes:,} zero bytes, as a power cut leaves, from the end of {file}."
            )
            log.warning("store_repaired", detail=detail, copy=str(copy))
        super().start()


def supervise(
    settings: Settings, listener: socket.socket, *, workers: int, data_dir: Path, example: bool
) -> None:
    """Run until SIGINT, SIGTERM or SIGHUP."""
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, lambda number, _: signals.append(number))

    with contextlib.ExitStack() as stack:
        children: list[Child] = []
        redis_url, shared = settings.redis_url, {}
        if redis_url is None:
            server = stack.enter_context(embedded_server(data_dir, fsync=settings.fsync))
            redis_url, shared = server.url, {"NESTRISK_STORE_DIR": str(server.directory)}
            children.append(StoreChild(server, settings))
            stack.callback(_stop, *children)

        # The supervisor holds the port, so callers queue rather than fail while the API restarts.
        port, shared = listener.fileno(), shared | {"NESTRISK_REDIS_URL": redis_url}
        api = Child("api", [*_NESTRISK, "api", "--fd", str(port)], shared, [port])
        worker = Child("worker", [*_NESTRISK, "worker", "--workers", str(workers)], shared)
        url = _url(listener)
        first_job = Child(
            "example",
            [*_NESTRISK, "run", str(FIRST_EXAMPLE), "--url", url],
            {"NESTRISK_API_KEY": next(iter(settings.owners), "")},
        )
        children += [api, worker]
        stack.callback(_stop, api, worker, first_job)

        def watch(done: Callable[[], bool]) -> bool:
            while not signals:
                for child in children:
                    child.keep_running()
                time.sleep(TICK_SECONDS)
                if done():
                    return True
            return False

        store = Store(settings.model_copy(update={"redis_url": redis_url}))
        print(f"nestrisk is starting at {url}; the first start compiles its kernels.", flush=True)
        if watch(lambda: _has_worker(store)) and example:
            first_job.start()
        if watch(lambda: not first_job.running):
            print(
                f"nestrisk is ready. Open {url}/ or its API at {url}/docs (Ctrl-C stops it)",
                flush=True,
            )
        watch(lambda: False)
        log.info("stopping")


def _has_worker(store: Store) -> bool:
    try:
        return bool(store.census().workers)
    except redis.RedisError:
        return False


def _stop(*children: Child) -> None:
    deadline = time.monotonic() + STOP_SECONDS
    for child in children:
        child.ask_to_stop()
    for child in children:
        child.stop_by(deadline)


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
