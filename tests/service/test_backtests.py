"""A backtest over HTTP, through the client and from the command line."""

import json

import engine
from benchmarks.service_harness import ROOT, figures
from service.client import Client

EXAMPLE = ROOT / "examples" / "backtest-of-a-short-put.json"


def test_the_client_gets_what_the_engine_gives(service):
    request = json.loads(EXAMPLE.read_bytes()) | {"seed": 1}
    with Client(service.url) as client:
        job = client.submit(request, wait=60)
    assert job.kind == "backtest"
    assert figures(job.result.model_dump()) == figures(engine.backtest(request).model_dump())


def test_a_record_with_no_exception_is_green(service):
    series = [{"date": f"2026-01-{day:02}", "var": 2, "loss": 2} for day in range(1, 31)]
    result = service.result({"level": 0.99, "series": series}, "/v1/backtests")
    assert (result["exceptions"], result["zone"], result["independence_p_value"]) == (0, "green", 1)


def test_the_command_prints_the_zone(nestrisk):
    expected, done = engine.backtest(json.loads(EXAMPLE.read_bytes())), nestrisk("run", EXAMPLE)
    assert (done.returncode, done.stderr) == (0, "")
    assert f"{expected.zone}, with {expected.zone_exceptions} in the last" in done.stdout
