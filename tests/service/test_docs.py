"""The examples and the tables in the service's two pages are true."""

import json
import re
import subprocess

import pytest

import engine
from benchmarks.service_harness import ROOT, environment
from service.kinds import FIRST_EXAMPLE
from service.settings import Settings

HTTP = (ROOT / "docs" / "http.md").read_text(encoding="utf-8")
OPERATIONS = (ROOT / "docs" / "operations.md").read_text(encoding="utf-8")


def example(language, service):
    (code,) = re.findall(rf"```{language}\n(.*?)```", HTTP, re.DOTALL)
    return code.replace("http://127.0.0.1:8000", service.url)


def test_the_curl_example_runs(service, program):
    program("curl")
    variables = environment() | {"NO_PROXY": "127.0.0.1"}
    printed = subprocess.check_output(example("sh", service), shell=True, cwd=ROOT, env=variables)
    assert b'"status":"succeeded"' in printed


def test_the_client_example_runs(service, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(example("python", service), {})
    status, var = capsys.readouterr().out.split()
    (here, *_) = engine.estimate(json.loads(FIRST_EXAMPLE.read_bytes())).measures
    assert (status, float(var)) == ("succeeded", pytest.approx(here.estimate, rel=0.03))


def test_every_setting_and_metric_is_listed(service):
    metrics = re.findall(
        r"^# TYPE nestrisk_(\w+) ", service.http.get("/metrics").text, re.MULTILINE
    )
    names = [*map(str.upper, Settings.model_fields), *metrics]
    missing = [name for name in names if not re.search(rf"`{name}[`{{]", OPERATIONS)]
    assert [name for name in missing if not name.endswith("_created")] == []
