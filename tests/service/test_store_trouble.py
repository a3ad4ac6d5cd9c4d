"""A store that is full, damaged, or reached by a URL with options."""

import contextlib

import pytest
import redis

from benchmarks.service_harness import (
    NESTRISK,
    Api,
    Program,
    Service,
    big_job,
    eventually,
    free_port,
    small_job,
)
from tests.service.store_support import Bench
from worker import store as stores
from worker.store import Refused

OPTIONS = "password=p%40ss&db=3&socket_timeout=5&health_check_interval=1"


def test_near_maxmemory_a_job_ends_with_what_it_has_and_only_then_are_others_refused(store_url):
    bench = Bench(store_url)
    job_id = bench.submit(big_job(2e9) | {"accuracy": {"relative": 1e-6}})
    used = bench.redis.info("memory")["used_memory"]
    bench.redis.config_set("maxmemory", int(1.25 * used))
    bench.work_off()
    result = bench.job(job_id)["result"]
    assert "store_full" in [warning["code"] for warning in result["warnings"]]
    assert not bench.redis.exists(f"nestrisk:job:{job_id}:work")

    bench.redis.config_set("maxmemory", used)
    assert bench.store.census().full
    with pytest.raises(Refused, match="store_full"):
        bench.submit(small_job())


def test_a_result_too_large_to_store_fails_its_job_by_that_name(store_url, monkeypatch):
    bench = Bench(store_url)
    job_id = bench.submit(small_job())
    monkeypatch.setattr(stores, "MAX_VALUE_BYTES", 1000)
    bench.work_off()
    assert bench.job(job_id)["error"]["code"] == "too_large"


def test_a_url_may_have_the_options_that_redis_py_takes(program, tmp_path):
    port, socket, log = free_port(), tmp_path / "s", tmp_path / "log"
    server = [program("redis-server"), "--bind", "127.0.0.1", "--port", port, "--dir", tmp_path]
    server += ["--unixsocket", socket, "--requirepass", "p@ss", "--save", ""]
    by_socket, by_port = f"unix://{socket}?{OPTIONS}", f"redis://127.0.0.1:{port}?{OPTIONS}"
    with contextlib.ExitStack() as stack:
        stack.enter_context(Program(server, log))
        eventually(socket.exists)
        stack.enter_context(Program([*NESTRISK, "worker"], log, redis_url=by_port, workers=1))
        api = stack.enter_context(Api([*NESTRISK, "api"], log, redis_url=by_socket))
        assert api.await_ok().result(small_job())["seed"] == 1
        assert list(redis.Redis.from_url(by_port, protocol=2).info("keyspace")) == ["db3"]
    assert "publish_failed" not in log.read_text()


def test_zeros_left_by_a_power_cut_are_cut_off_and_a_full_disk_shows(tmp_path):
    with Service(tmp_path, workers=1) as service:
        job = service.ended(service.submit(small_job()))
    (file,) = service.data_dir.glob("appendonlydir/*.incr.aof")
    file.write_bytes(damaged := file.read_bytes() + bytes(5000))

    command = [*NESTRISK, "serve", "--workers", 1, "--data-dir", service.data_dir]
    with Api(command, tmp_path / "second log") as again:
        assert again.await_ok(f"/v1/jobs/{job['id']}").job(job) == job
        assert "Cut 5,000 zero bytes" in again.log.read_text()
        assert [copy.read_bytes() for copy in service.data_dir.glob("*.damaged-*")] == [damaged]

    with Api(command, tmp_path / "third log", min_free_bytes=2**60) as cramped:
        cramped.await_ok("/v1/jobs")
        for answer in (
            cramped.http.get("/readyz"),
            cramped.http.post("/v1/risk", json=small_job()),
        ):
            assert (answer.status_code, "disk is full" in answer.text) == (503, True)
        assert cramped.metric("nestrisk_store_up") == 0
        assert "disk_full" in cramped.log.read_text()


def test_a_store_that_keeps_refusing_its_files_stops_the_service_with_the_reason(
    nestrisk, tmp_path
):
    (folder := tmp_path / "appendonlydir").mkdir()
    (folder / "appendonly.aof.manifest").write_text("not a manifest\n")
    failure = nestrisk("serve", "--port", 0, "--workers", 1, "--data-dir", tmp_path)
    assert (failure.returncode, "does not start" in failure.stderr) == (2, True)
