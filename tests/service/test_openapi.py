"""The OpenAPI document: current, true, and with examples that run."""

import json
import subprocess
import sys

import pytest

from benchmarks.service_harness import NESTRISK, ROOT, Api, environment
from service.kinds import PATHS

DOCUMENT = json.loads((ROOT / "openapi" / "openapi.json").read_text())
EXAMPLES = {
    name: (path, example["value"])
    for path, item in DOCUMENT["paths"].items()
    if path in PATHS.values()
    for name, example in item["post"]["requestBody"]["content"]["application/json"][
        "examples"
    ].items()
}


def test_the_committed_document_is_the_one_served(service):
    assert service.http.get("/openapi.json").json() == DOCUMENT, "run `make openapi`"


def test_every_example_file_is_offered_and_every_kind_has_one():
    assert EXAMPLES.keys() == {file.stem for file in (ROOT / "examples").glob("*.json")}
    assert {path for path, _ in EXAMPLES.values()} == {*PATHS.values()}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs_as_it_stands_and_has_a_report(service, name):
    path, request = EXAMPLES[name]
    job = service.submit(request, path, headers={"Prefer": "wait=60"})
    assert job["status"] == "succeeded", job["error"]
    assert '"converged": false' not in json.dumps(job)
    assert str(job["result"]["seed"]) in service.http.get(f"/v1/jobs/{job['id']}/report").text


def test_schemathesis_finds_nothing(service, tmp_path):
    here = ROOT / "tests" / "service"
    command = [
        sys.executable,
        "-m",
        "schemathesis.cli",
        "--config-file",
        here / "schemathesis.toml",
    ]
    hooks = {"SCHEMATHESIS_HOOKS": str(here / "schemathesis_hooks.py"), "NO_PROXY": "127.0.0.1"}
    # A second API on the same workers, which does not keep it waiting for long jobs.
    settings = {"redis_url": service.redis_url, "max_wait_seconds": 0.05}
    with Api([*NESTRISK, "api"], tmp_path / "log", **settings) as api:
        run = subprocess.run(
            [*command, "run", f"{api.await_ok().url}/openapi.json"],
            cwd=tmp_path,
            env=environment() | hooks,
            capture_output=True,
            text=True,
            timeout=600,
        )
    assert run.returncode == 0, run.stdout + run.stderr
