import os
import shutil
import subprocess

import pytest
import redis
from playwright.sync_api import sync_playwright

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


@pytest.fixture(scope="module")
def browser(program):
    chromium = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        no_names = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=chromium, args=[no_names])


@pytest.fixture
def page(browser):
    """One that can reach nothing but this machine."""
    page, trouble = browser.new_page(viewport={"width": 1100, "height": 900}), []
    ours = ("http://127.0.0.1:", "data:", "blob:")
    page.on("request", lambda sent: sent.url.startswith(ours) or trouble.append(sent.url))
    page.on("pageerror", trouble.append)
    yield page
    page.close()
    assert trouble == []
