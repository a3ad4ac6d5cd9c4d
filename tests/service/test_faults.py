"""Kills, freezes and shutdowns. Leases are shortened, so that recovery takes little time."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

import engine
from benchmarks import service_faults
from benchmarks.service_harness import (
    Service,
    big_job,
    eventually,
    figures,
    free_port,
    is_gone,
    kill,
    small_job,
    ten_minute_job,
)


def test_no_job_is_lost_or_changed_when_each_process_is_killed(tmp_path):
    with Service(tmp_path, lease_seconds=2) as service:
        tally = service_faults.run(service, jobs=10, kills=5, inner_samples=3e8)
    assert (tally.accepted, tally.ended, tally.as_in_a_calm_run) == (10, 10, 10)
    assert tally.trades_in_the_book == 10
    assert tally.steps_retried > 0


class TestOneWorker:
    @pytest.fixture(scope="class")
    @classmethod
    def service(cls, tmp_path_factory):
        settings = {"lease_seconds": 1.5, "max_attempts": 2, "step_timeout_seconds": 3}
        with Service(tmp_path_factory.mktemp("faults"), workers=1, **settings) as service:
            yield service

    @staticmethod
    def await_block(service):
        """Until the worker has just begun a block."""
        with service.redis() as store:
            held = set(store.zrange("nestrisk:leases", 0, -1))

            def begun():
                fresh = set(store.zrange("nestrisk:leases", 0, -1)) - held
                return any(not step.endswith(b"plan") for step in fresh)

            eventually(begun, pause=0.001)

    def test_work_resumes_from_finished_blocks_with_the_same_figures(self, service):
        request = big_job(5e8)
        calm = service.result(request)
        assert figures(calm) == figures(engine.estimate(request).model_dump(mode="json"))
        blocks = service.metric("nestrisk_blocks_total")

        job = service.submit(request)
        eventually(lambda: service.metric("nestrisk_blocks_total") >= blocks + 2)
        children = service.role("child")
        self.await_block(service)
        kill(*children)
        assert figures(service.ended(job)["result"]) == figures(calm)
        assert service.metric("nestrisk_step_retries_total") == 1
        # A planning step may take on a few more or fewer blocks itself.
        assert service.metric("nestrisk_blocks_total") <= 2 * blocks + 1

    def test_a_block_that_hangs_and_then_kills_its_process_fails_only_its_job(self, service):
        job = service.submit(ten_minute_job())
        (hung,) = service.role("child")
        self.await_block(service)
        hung.suspend()
        eventually(lambda: is_gone(hung))
        with service.redis() as store:
            steps = f"nestrisk:job:{job['id']}:steps"
            eventually(lambda: b"2" in store.hvals(steps), pause=0.001)
        kill(*service.role("child"))

        failed = service.ended(job)
        assert (failed["status"], failed["error"]["code"]) == ("failed", "worker_lost")
        assert service.result(small_job())["measures"][0]["converged"]

    def test_while_the_store_is_frozen_a_post_is_refused_and_a_retry_makes_one_job(self, service):
        accepted = service.metric("nestrisk_jobs_accepted_total")
        post = {"json": small_job(), "headers": {"Idempotency-Key": "retry"}, "timeout": 10}
        (store,) = service.role("store")
        store.suspend()
        try:
            with ThreadPoolExecutor() as pool:
                ready = pool.submit(service.http.get, "/readyz")
                up = pool.submit(service.metric, "nestrisk_store_up")
                refusal = service.http.post("/v1/risk", **post)
            assert (refusal.status_code, refusal.headers["Retry-After"]) == (503, "1")
            assert (ready.result().status_code, up.result()) == (503, 0)
            assert service.http.get("/healthz").status_code == 200
        finally:
            store.resume()
        assert service.ended(service.http.post("/v1/risk", **post).json())["status"] == "succeeded"
        assert service.metric("nestrisk_jobs_accepted_total") == accepted + 1

    def test_a_second_service_cannot_share_the_directory_or_the_port(self, service, nestrisk):
        directory = nestrisk("serve", "--port", free_port(), "--data-dir", service.data_dir)
        assert (directory.returncode, "another nestrisk" in directory.stderr) == (2, True)
        port = nestrisk("serve", "--port", service.http.base_url.port)
        assert (port.returncode, "cannot listen" in port.stderr) == (2, True)

    def test_ctrl_c_answers_waiters_and_keeps_jobs_and_a_kill_leaves_no_orphan(self, service):
        with ThreadPoolExecutor() as pool:
            post = {"json": big_job(1e9), "headers": {"Prefer": "wait=60"}}
            waiting = pool.submit(service.http.post, "/v1/risk", **post)
            self.await_block(service)
            family = service.family()
            assert service.stop(signal.SIGINT) == 0
        assert waiting.result().status_code == 202
        assert all(map(is_gone, family))

        service.start()
        job = service.await_ok().ended(waiting.result().json())
        assert job["status"] == "succeeded"
        assert service.http.get(f"/v1/jobs/{job['id']}/report").is_success  # starts a helper

        family = service.family()
        try:
            service.stop(signal.SIGKILL)
            assert eventually(lambda: all(map(is_gone, family)), seconds=10)
        finally:
            kill(*family)
