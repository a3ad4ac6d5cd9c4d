"""Real nestrisk processes on loopback, for the service's benchmarks and tests."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx
import psutil
import redis

ROOT = Path(__file__).parent.parent
NESTRISK = (sys.executable, "-m", "service")
COLD_START_SECONDS = 300


def small_job(seed=1):
    return {
        "market": {
            "rate": 0.03,
            "assets": [
                {"id": "A", "spot": 100, "drift": 0.08, "model": {"type": "gbm", "volatility": 0.2}}
            ],
        },
        "portfolio": [
            {
                "type": "european",
                "asset": "A",
                "option": "put",
                "strike": 95,
                "maturity": 0.25,
                "quantity": 1,
            }
        ],
        "horizon": "10d",
        "measures": [{"type": "var", "level": 0.99}, {"type": "es", "level": 0.975}],
        "seed": seed,
    }


def big_job(inner_samples, seed=1):
    """Spends exactly that budget, at a few nanoseconds a sample."""
    return small_job(seed) | {
        "valuation": "simulation",
        "method": {"type": "nested"},
        "budget": {"inner_samples": int(inner_samples), "seconds": 600},
    }


def ten_minute_job():
    return big_job(10**12)


def figures(result):
    """A result without its times: the part that a seed fixes."""
    return result | {"work": result["work"] | {"seconds": None, "cpu_seconds": None}}


def eventually(condition, seconds=60, pause=0.02):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still not so after {seconds} s")
        time.sleep(pause)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def environment(**settings):
    """Without the user's own nestrisk settings, which might name a store in real use."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("NESTRISK_") or name == "NESTRISK_CACHE_DIR"
    }
    return kept | {f"NESTRISK_{name.upper()}": str(value) for name, value in settings.items()}


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def kill(*processes):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


class Program:
    """A process and its descendants, stopped on leaving a `with` block."""

    def __init__(self, command, log, *, cwd=ROOT, **settings):
        self.command, self.log, self._cwd, self._settings = command, log, cwd, settings
        self.start()

    def start(self):
        with self.log.open("a") as log:
            self.process = psutil.Popen(
                [str(part) for part in self.command],
                cwd=self._cwd,
                env=environment(**self._settings) | {"PYTHONPATH": str(self._cwd)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def family(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            return [self.process, *self.process.children(recursive=True)]
        return []

    def stop(self, number=signal.SIGTERM):
        family = self.family()
        try:
            if self.process.poll() is None:
                self.process.send_signal(number)
            return self.process.wait(60)
        except BaseException:
            kill(*family)
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


class Api(Program):
    """A program that listens on a port of its own."""

    def __init__(self, command, log, **settings):
        port = settings.pop("port", None) or free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.http = httpx.Client(base_url=self.url, timeout=90, trust_env=False)
        super().__init__(command, log, port=port, **settings)

    def await_ok(self, path="/readyz"):
        def answers():
            if self.process.poll() is not None:
                raise RuntimeError(f"it exited:\n{self.log.read_text()}")
            with contextlib.suppress(httpx.TransportError):
                return self.http.get(path).is_success

        try:
            eventually(answers, COLD_START_SECONDS, pause=0.1)
        except BaseException:
            self.stop()
            raise
        return self

    def submit(self, request, path="/v1/risk", **options):
        return self.http.post(path, json=request, **options).raise_for_status().json()

    def job(self, job, **options):
        return self.http.get(f"/v1/jobs/{job['id']}", **options).raise_for_status().json()

    def ended(self, job):
        return self.job(job, headers={"Prefer": "wait=60"})

    def result(self, request, path="/v1/risk"):
        job = self.submit(request, path, headers={"Prefer": "wait=60"})
        if job["status"] != "succeeded":
            raise RuntimeError(f"{job['status']}: {job['error']}")
        return job["result"]

    def metric(self, name):
        text = self.http.get("/metrics").text
        return float(re.search(rf"^{re.escape(name)} (\S+)$", text, re.MULTILINE)[1])

    def __exit__(self, *_):
        self.http.close()
        self.stop()


class Service(Api):
    """`nestrisk serve`, with its data and its log in `directory`."""

    def __init__(self, directory, *, workers=2, nestrisk=NESTRISK, options=(), **settings):
        self.data_dir = Path(directory, "job data")
        command = [*nestrisk, "serve", "--workers", workers, "--data-dir", self.data_dir, *options]
        super().__init__(command, Path(directory, "log"), **settings)
        self.await_ok()

    def role(self, name):
        """The live processes in a role: store, api, worker, or child (of the worker)."""
        if name == "child":
            with contextlib.suppress(psutil.NoSuchProcess):
                children = [child for worker in self.role("worker") for child in worker.children()]
                return [child for child in children if not is_gone(child)]
            return []
        found = []
        for process in self.process.children():
            with contextlib.suppress(psutil.NoSuchProcess):
                words = process.cmdline()
                if name in words or (name == "store" and "valkey-server" in process.name()):
                    found.append(process)
        return [process for process in found if not is_gone(process)]

    @property
    def redis_url(self):
        return self.role("api")[0].environ()["NESTRISK_REDIS_URL"]

    def redis(self):
        return redis.Redis.from_url(self.redis_url, protocol=2)
