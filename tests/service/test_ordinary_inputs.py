"""The table of ordinary inputs, through the service and through `nestrisk run`."""

import json

import pytest
from typer.testing import CliRunner

from benchmarks.service_harness import figures
from service.cli import app
from tests.ordinary_inputs import ACCEPTED, REFUSED

# What `curl -d` sends when it is told no content type.
AS_CURL = {"Content-Type": "application/x-www-form-urlencoded", "Prefer": "wait=60"}


def run(body, directory, *options):
    (directory / "request.json").write_bytes(body)
    return CliRunner().invoke(app, ["run", str(directory / "request.json"), *options])


@pytest.mark.parametrize("row", ACCEPTED, ids=lambda row: row.name)
def test_it_is_accepted_with_the_same_right_figures_both_ways(service, tmp_path, row):
    job = service.http.post("/v1/risk", content=row.body, headers=AS_CURL).json()
    assert job["status"] == "succeeded", job
    row.check(job["result"])

    printed = run(row.body, tmp_path, "--json")
    assert figures(json.loads(printed.stdout_bytes)) == figures(job["result"])


@pytest.mark.parametrize("row", REFUSED, ids=lambda row: row.name)
def test_it_is_refused_at_its_field_both_ways(service, tmp_path, row):
    answer = service.http.post("/v1/risk", content=row.body)
    assert answer.status_code == 422
    details = {error["pointer"]: error["detail"] for error in answer.json()["errors"]}
    assert row.words in details[row.pointer]

    for where in ([], ["--url", service.url]):
        printed = run(row.body, tmp_path, *where)
        assert (printed.exit_code, printed.stdout) == (2, "")
        assert f"{row.pointer}: {details[row.pointer]}" in printed.stderr


@pytest.mark.parametrize(
    "body",
    [b"", b"[]", b"null", b"{", b"\xff\xfe\xfd", b"[" * 100_000, b'{"\\ud800": 1}', b"9" * 5000],
    ids=lambda body: repr(body[:12]),
)
def test_what_is_no_request_at_all_is_refused_both_ways(service, tmp_path, body):
    assert service.http.post("/v1/prices", content=body).status_code == 422
    printed = run(body, tmp_path)
    assert printed.exit_code == 2
    assert printed.stderr.startswith("nestrisk: the request is invalid")
