import os
import shutil
import subprocess

import pytest
import redis

from benchmarks.service_harness import NESTRISK, ROOT, Program, Service, environment, eventually
from worker.embedded import embedded_server


@pytest.fixture(scope="session")
def running_service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service"), workers=2) as service:
        yield service


@pytest.fixture
def service(running_service):
    """One service for most tests, left idle by each."""
    yield running_service
    for status in ("queued", "running"):
        page = running_service.http.get("/v1/jobs", params={"status": status, "limit": 1000})
        for job in page.json()["jobs"]:
            running_service.http.post(f"/v1/jobs/{job['id']}/cancel")


@pytest.fixture
def store_url(tmp_path):
    """An empty store with nothing else attached."""
    with (
        embedded_server(tmp_path / "store", fsync="everysec") as server,
        Program(server.command, tmp_path / "store.log"),
    ):

        def answers():
            try:
                return redis.Redis.from_url(server.url, retry=None).ping()
            except redis.ConnectionError:
                return False

        eventually(answers)
        yield server.url


@pytest.fixture(scope="session")
def nestrisk():
    """Runs the command to its end."""

    def run(*arguments, stdin=None, **settings):
        return subprocess.run(
            [*NESTRISK, *map(str, arguments)],
            cwd=ROOT,
            env=environment(**settings),
            input=stdin,
            capture_output=True,
            encoding="utf-8",
            timeout=300,
        )

    return run


@pytest.fixture(scope="session")
def program():
    """Finds a system program. Without it a test is skipped, except under CI."""

    def find(*names):
        if path := next(filter(None, map(shutil.which, names)), None):
            return path
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        return give_up(f"{names[0]} is not installed")

    return find
