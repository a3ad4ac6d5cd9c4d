"""`nestrisk run`, in its own process and against a service."""

import json
import os
import pty
import re
import signal
import subprocess

import pytest
from typer.testing import CliRunner

from benchmarks.service_harness import (
    NESTRISK,
    ROOT,
    Program,
    environment,
    eventually,
    figures,
    free_port,
    small_job,
    ten_minute_job,
)
from service.cli import app


def run(request, *options):
    return CliRunner().invoke(app, ["run", "-", *map(str, options)], input=json.dumps(request))


def test_the_same_json_comes_from_here_and_from_a_service(nestrisk, service, tmp_path):
    file = tmp_path / "request.json"
    file.write_text(json.dumps(small_job()))
    here = nestrisk("run", file, "--json")
    assert (here.returncode, here.stderr) == (0, "")
    there = run(small_job(), "--json", "--url", service.url)
    assert figures(json.loads(here.stdout)) == figures(json.loads(there.stdout))


def test_the_table_shows_each_measure_with_its_bounds():
    result = json.loads(run(small_job(), "--json").stdout)
    lines = run(small_job()).stdout.splitlines()
    for name, measure in zip(("VaR 99%", "ES 97.5%"), result["measures"], strict=True):
        (line,) = (line for line in lines if line.startswith(name))
        shown = [float(word) for word in line.removeprefix(name).split()]
        expected = [measure["estimate"], measure["lower"], measure["upper"]]
        assert shown == pytest.approx(expected, abs=1e-4 + (expected[2] - expected[1]) / 20)


def test_the_kind_is_told_from_the_fields_unless_it_is_given():
    prices = {name: small_job()[name] for name in ("market", "portfolio")}
    assert "positions" in json.loads(run(prices, "--json").stdout)
    assert "/horizon: is required" in run(prices, "--kind", "risk").stderr


def test_a_callers_text_cannot_steer_the_terminal():
    request = small_job() | {"contributions": "position"}
    request["portfolio"][0]["id"] = "[red]é\x1b[2J"
    assert r"[red]é\x1b[2J" in run(request).stdout


@pytest.mark.parametrize("remote", [False, True])
def test_a_report_is_written_on_request(service, tmp_path, remote):
    where = ["--url", service.url] if remote else []
    assert run(small_job(), "--report", tmp_path / "report.html", *where).exit_code == 0
    assert "VaR 99%" in (tmp_path / "report.html").read_text()


def test_an_absent_service_is_named_with_no_traceback():
    url = f"http://127.0.0.1:{free_port()}"
    failure = run(small_job(), "--url", url)
    assert failure.exit_code == 1
    assert failure.stderr.startswith(f"nestrisk: no answer from {url}")


def test_a_bad_setting_is_named_without_its_value(nestrisk):
    failure = nestrisk("worker", redis_url="http://:hunter2@localhost")
    assert failure.returncode == 2
    assert "NESTRISK_REDIS_URL" in failure.stderr
    assert "hunter2" not in failure.stderr


def test_progress_is_drawn_on_a_terminal(service):
    screen, terminal = pty.openpty()
    try:
        subprocess.run(
            [*NESTRISK, "run", "-", "--url", service.url, "--json"],
            cwd=ROOT,
            env=environment() | {"TERM": "xterm"},
            input=json.dumps(small_job()).encode(),
            stdout=subprocess.DEVNULL,
            stderr=terminal,
            check=True,
            timeout=120,
        )
        os.set_blocking(screen, False)
        assert b"100%" in os.read(screen, 2**16)
    finally:
        os.close(screen)
        os.close(terminal)


def test_ctrl_c_cancels_the_job_on_the_service(service, tmp_path):
    # A shell starts background jobs with SIGINT ignored, and the command would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    file = tmp_path / "request.json"
    file.write_text(json.dumps(ten_minute_job()))
    blocks = service.metric("nestrisk_blocks_total")
    with Program([*NESTRISK, "run", file, "--url", service.url], tmp_path / "log") as command:
        eventually(lambda: service.metric("nestrisk_blocks_total") > blocks)
        assert command.stop(signal.SIGINT) == 130
    assert service.http.get("/v1/jobs").json()["jobs"][0]["status"] == "cancelled"


def test_a_service_that_has_run_a_job_has_logged_no_warning_of_celery_s(service):
    service.result(small_job())
    assert not re.search("SecurityWarning|No hostname", service.log.read_text())
