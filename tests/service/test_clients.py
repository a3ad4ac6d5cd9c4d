"""Web pages, compression, and the clients: ours, and one generated from the OpenAPI document."""

import gzip
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.service_harness import NESTRISK, ROOT, Api, small_job
from engine.schema.limits import MAX_BODY_BYTES
from service.client import Client
from service.kinds import guess_kind

PACKED = {"Content-Encoding": "gzip", "Prefer": "wait=60"}
WITH_A_GENERATED_CLIENT = """
import importlib, json, pathlib, sys, typing
from generated import AuthenticatedClient

client = AuthenticatedClient(base_url=sys.argv[1], token="none", timeout=90)
for kind, file in json.loads(sys.argv[2]):
    route = importlib.import_module(f"generated.api.start_a_job.start_{kind}")
    model = typing.get_type_hints(route.sync)["body"]
    body = model.from_dict(json.loads(pathlib.Path(file).read_text()))
    job = route.sync(client=client, body=body, prefer="wait=60")
    print(job.status, job.result.seed >= 0)
"""


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "elsewhere.example"},
        {"Host": "127.0.0.1.elsewhere.example"},
        {"Origin": "https://elsewhere.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_with_no_keys_another_site_s_page_can_neither_read_nor_post(service, headers):
    assert service.http.get("/v1/jobs", headers=headers).status_code == 403
    refusal = service.http.post("/v1/risk", json=small_job(), headers=headers)
    assert (refusal.status_code, "NESTRISK_ALLOWED_HOSTS" in refusal.text) == (403, True)
    assert service.http.get("/v1/jobs", headers={"Origin": service.url}).is_success


@pytest.mark.parametrize(
    ("settings", "other"),
    [({"allowed_hosts": "risk.test"}, 403), ({"allow_unauthenticated": 1}, 200)],
)
def test_a_listed_host_or_one_behind_a_proxy_is_served(service, tmp_path, settings, other):
    with Api([*NESTRISK, "api"], tmp_path / "log", redis_url=service.redis_url, **settings) as api:
        api.await_ok()

        def status(host, origin):
            headers = {"Host": host, "Origin": f"https://{origin}"}
            return api.http.get("/v1/jobs", headers=headers).status_code

        assert status("risk.test", "risk.test") == 200
        assert status("other.test", "other.test") == other
        assert status("risk.test", "other.test") == 403


def test_a_body_may_be_in_gzip_and_a_large_answer_is(service):
    request = small_job() | {"contributions": "position"}
    request["portfolio"] *= 200
    packed = gzip.compress(json.dumps(request).encode())
    answer = service.http.post("/v1/risk", content=packed, headers=PACKED)
    assert (answer.json()["status"], answer.headers["Content-Encoding"]) == ("succeeded", "gzip")
    assert service.http.post("/v1/risk", content=packed[:-9], headers=PACKED).status_code == 400
    assert service.http.post("/v1/risk", headers={"Content-Encoding": "br"}).status_code == 415


def test_the_size_limit_applies_to_what_a_body_unpacks_to(service):
    packed = gzip.compress(b" " * (MAX_BODY_BYTES + 1), 1)
    assert service.http.post("/v1/risk", content=packed, headers=PACKED).status_code == 413


def test_the_client_lists_and_deletes(service):
    with Client(service.url) as client:
        first, second = (client.submit(small_job(seed), wait=60).id for seed in range(2))
        assert [job.id for job in client.list(status="succeeded", limit=2)] == [second, first]
        client.delete(second)
        client.delete(second)
        assert client.list()[0].id == first


def test_a_generated_client_runs_every_example(service, program, tmp_path):
    scripts = Path(sys.prefix, "generator", "bin")
    document = ROOT / "openapi" / "openapi.json"
    options = ["--path", document, "--meta", "none", "--output-path", tmp_path / "generated"]
    variables = os.environ | {"NO_PROXY": "127.0.0.1", "PATH": f"{scripts}:{os.environ['PATH']}"}
    generator = program(scripts / "openapi-python-client")
    subprocess.run(
        [generator, "generate", "--fail-on-warning", *options], env=variables, check=True
    )

    files = [(guess_kind(file.read_bytes()), str(file)) for file in ROOT.glob("examples/*.json")]
    command = [scripts / "python", "-c", WITH_A_GENERATED_CLIENT, service.url, json.dumps(files)]
    printed = subprocess.check_output(command, cwd=tmp_path, env=variables, text=True)
    assert printed.splitlines() == ["succeeded True"] * len(files)
