"""API keys and their limits, on an API with no workers, so that jobs stay queued."""

import pytest
from pydantic import ValidationError

from benchmarks.service_harness import NESTRISK, Api, small_job
from service.client import Client, ServiceError
from service.settings import Settings

KEYS = "desk:first-secret, desk:rotated-secret,other-secret,jobs:third-secret,time:fourth-secret"


def bearer(secret, **headers):
    return {"headers": {"Authorization": f"Bearer {secret}", **headers}}


@pytest.fixture(scope="module")
def api(running_service, tmp_path_factory):
    with Api(
        [*NESTRISK, "api"],
        tmp_path_factory.mktemp("api") / "log",
        redis_url=f"{running_service.redis_url}?db=1",
        api_keys=KEYS,
        max_queued_jobs=3,
        max_queued_seconds=1000,
    ) as api:
        yield api.await_ok("/healthz")


@pytest.mark.parametrize("secret", [None, "first-secre", "desk", "desk:first-secret", "é"])
def test_without_a_known_key_nothing_is_served(api, secret):
    headers = {} if secret is None else {"X-API-Key": secret.encode()}
    for method, path in [("POST", "/v1/risk"), ("GET", "/v1/jobs"), ("DELETE", "/v1/jobs/x")]:
        answer = api.http.request(method, path, headers=headers)
        assert (answer.status_code, answer.headers["WWW-Authenticate"]) == (401, "Bearer")


def test_monitoring_needs_no_key_and_readiness_needs_a_worker(api):
    statuses = [api.http.get(path).status_code for path in ("/docs", "/metrics", "/readyz")]
    assert statuses == [200, 200, 503]


def test_a_key_sees_only_its_own_jobs_and_idempotency_keys(api):
    once = {"Idempotency-Key": "shared"}
    mine = api.submit(small_job(1), **bearer("first-secret", **once))
    theirs = api.submit(small_job(2), **bearer("other-secret", **once))

    path = f"/v1/jobs/{mine['id']}"
    for route in ("GET ", "GET /request", "GET /report", "POST /cancel", "DELETE "):
        method, suffix = route.split(" ")
        assert api.http.request(method, path + suffix, **bearer("other-secret")).status_code == 404
    listed = api.http.get("/v1/jobs", **bearer("other-secret")).json()["jobs"]
    assert [job["id"] for job in listed] == [theirs["id"]]
    assert api.job(mine, headers={"X-API-Key": "rotated-secret"}) == mine
    assert "secret" not in api.log.read_text()


def test_a_key_with_too_many_jobs_must_wait_for_one_to_end(api):
    with Client(api.url, api_key="third-secret", retry_seconds=0) as client:
        jobs = [client.submit(small_job(), idempotency_key=str(n)) for n in range(3)]
        with pytest.raises(ServiceError, match="3 unfinished jobs") as refusal:
            client.submit(small_job(), idempotency_key="3")
        assert refusal.value.problem.status == 429
        assert client.submit(small_job(), idempotency_key="0").id == jobs[0].id
        with pytest.raises(TimeoutError):
            client.wait(jobs[0].id, timeout=0)
        assert client.cancel(jobs[0].id).status == "cancelled"
        assert client.submit(small_job(seed=2), idempotency_key="3").status == "queued"


def test_a_key_has_a_limit_on_the_budgets_of_its_unfinished_jobs(api):
    def post(seconds):
        request = small_job() | {"budget": {"seconds": seconds}}
        return api.http.post("/v1/risk", json=request, **bearer("fourth-secret"))

    first = post(600)
    assert (post(401).status_code, post(401).headers["Retry-After"]) == (429, "1")
    assert post(1001).json()["errors"][0]["pointer"] == "/budget/seconds"
    api.http.delete(first.headers["Location"], **bearer("fourth-secret"))
    assert post(1000).status_code == 202


@pytest.mark.parametrize("command", ["serve", "api"])
def test_with_no_keys_only_loopback_is_listened_on(nestrisk, command):
    refusal = nestrisk(command, "--host", "0.0.0.0", redis_url="unix:///nowhere")
    assert refusal.returncode == 2
    assert "NESTRISK_ALLOW_UNAUTHENTICATED" in refusal.stderr


@pytest.mark.parametrize("keys", ["short", ",", "a:long-secret,b:long-secret", "two words here"])
def test_doubtful_keys_are_refused_rather_than_leaving_the_service_open(keys):
    with pytest.raises(ValidationError, match="NAME:SECRET"):
        Settings(api_keys=keys)
