"""What the service costs: overhead, scaling, fairness, a crowd of callers, and load on Redis."""

import json
import statistics
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import httpx
import redis

import engine
from benchmarks.service_harness import (
    COLD_START_SECONDS,
    NESTRISK,
    Api,
    Program,
    Service,
    big_job,
    eventually,
    free_port,
    small_job,
    ten_minute_job,
)

BIG_JOB_SAMPLES = 2e9
REDIS_HEADROOM = 0.5
"""The share of its one thread that Redis is allowed, so that latency stays low."""


def timed(action, *arguments):
    start = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - start


def overhead(service, repeats=200):
    pairs = [
        (timed(engine.estimate, small_job(seed)), timed(service.result, small_job(seed)))
        for seed in range(repeats + 10)
    ]
    here, there = (1000 * statistics.median(times) for times in zip(*pairs[10:], strict=True))
    print(
        f"Small job, median of {repeats}: {here:.1f} ms in-process, {there:.1f} ms over HTTP; "
        f"the service adds {there - here:.1f} ms (aim: 30)"
    )


def big_job_seconds(service):
    return min(timed(service.result, big_job(BIG_JOB_SAMPLES)) for _ in range(2))


def load_on_redis(service, store=None):
    """Redis has one thread, so the time that it gives a block sets how many workers it can feed."""
    store = store or service.redis()

    def readings():
        info = store.info()
        return (
            service.metric("nestrisk_blocks_total"),
            service.metric("nestrisk_cpu_seconds_total"),
            # Unlike CPU time, this counts waiting for the disk. Before 7.2, Redis lacks it.
            info.get("eventloop_duration_sum", 0) / 1e6
            or info["used_cpu_sys_main_thread"] + info["used_cpu_user_main_thread"],
            info["total_net_input_bytes"] + info["total_net_output_bytes"],
        )

    before = readings()
    service.result(big_job(BIG_JOB_SAMPLES))
    blocks, *sums = (after - start for after, start in zip(readings(), before, strict=True))
    work, busy, traffic = (total / blocks for total in sums)
    print(
        f"A block, mean of {blocks:.0f}: {1000 * work:.0f} ms of a worker, {1000 * busy:.2f} ms of "
        f"Redis, {traffic / 1000:.0f} kB of traffic. One Redis at {REDIS_HEADROOM:.0%} load feeds "
        f"{REDIS_HEADROOM} x {1000 * work:.0f} / {1000 * busy:.2f} = "
        f"{REDIS_HEADROOM * work / busy:.0f} workers, "
        f"over {8e-6 * REDIS_HEADROOM * traffic / busy:.0f} Mbit/s"
    )


def behind_a_big_job(service, repeats=30):
    alone = statistics.median(timed(service.result, small_job(seed)) for seed in range(repeats))
    counters = ("nestrisk_blocks_total", "nestrisk_cpu_seconds_total")
    big = service.submit(ten_minute_job())
    time.sleep(5)
    before = [service.metric(name) for name in counters]
    waits = []
    for seed in range(repeats):
        time.sleep(0.05 + 0.013 * seed)
        waits.append(timed(service.result, small_job(seed)) - alone)
    blocks, seconds = (service.metric(n) - b for n, b in zip(counters, before, strict=True))
    service.http.delete(f"/v1/jobs/{big['id']}")
    eventually(lambda: not service.metric('nestrisk_steps{state="running"}'))
    print(
        f"Small job behind a ten-minute one, {repeats} times: waits "
        f"{1000 * statistics.median(waits):.0f} ms at the median and {1000 * max(waits):.0f} ms at "
        f"most; a block takes {1000 * seconds / blocks:.0f} ms"
    )


def beside_a_huge_request(service, positions=100_000):
    request = small_job()
    position = request["portfolio"][0]
    request["portfolio"] = [position | {"strike": 50 + n / 1000} for n in range(positions)]
    body = json.dumps(request).encode()
    with ThreadPoolExecutor(1) as caller:
        start = time.perf_counter()
        posted = caller.submit(service.http.post, "/v1/risk", content=body)
        answers = []
        while not posted.done():
            answers.append(timed(service.http.get, "/v1/jobs?limit=1"))
            time.sleep(0.01)
        seconds = time.perf_counter() - start
    service.http.delete(posted.result().raise_for_status().headers["Location"])
    print(
        f"Accepting {positions:,} positions takes {seconds:.1f} s; meanwhile the slowest of "
        f"{len(answers)} other calls takes {1000 * max(answers):.0f} ms"
    )


def crowd(service, jobs=5000, clients=50):
    def client(first_seed):
        with httpx.Client(base_url=service.url, timeout=90, trust_env=False) as http:
            outcomes = []
            for seed in range(first_seed, jobs, clients):
                answer = http.post("/v1/risk", json=small_job(seed), headers={"Prefer": "wait=60"})
                outcomes.append(f"{answer.status_code} {answer.json()['status']}")
                http.delete(answer.headers.get("Location", "/"))
            return outcomes

    def megabytes():
        return sum(process.memory_full_info().uss for process in service.family()) / 1e6

    memory = [megabytes()]
    for _ in range(4):
        start = time.perf_counter()
        with ThreadPoolExecutor(clients) as pool:
            outcomes = Counter(o for some in pool.map(client, range(clients)) for o in some)
        rate = jobs / (time.perf_counter() - start)
        memory.append(megabytes())
        print(f"{jobs:,} jobs from {clients} clients: {dict(outcomes)}, {rate:.0f} jobs/s")
    print(
        f"Memory of all processes, before and after each crowd: "
        f"{', '.join(f'{size:.0f}' for size in memory)} MB; last over first crowd "
        f"{memory[-1] / memory[1]:.2f}x"
    )


def on_separate_workers(directory, workers):
    """One big job on `nestrisk worker` processes of their own, which share only a redis-server."""
    port, log = free_port(), Path(directory, "log")
    server = ["redis-server", "--bind", "127.0.0.1", "--port", port, "--dir", directory]
    server += ["--appendonly", "yes", "--appendfsync", "everysec"]
    url, worker = f"redis://127.0.0.1:{port}", [*NESTRISK, "worker", "--workers", 1]
    with ExitStack() as running:
        running.enter_context(Program(server, log))
        api = running.enter_context(Api([*NESTRISK, "api"], log, redis_url=url))
        for _ in range(workers):
            running.enter_context(Program(worker, log, redis_url=url))
        api.await_ok()
        eventually(lambda: api.metric("nestrisk_workers") == workers, COLD_START_SECONDS)
        print(f"With {workers} separate workers, and redis-server syncing once a second:")
        load_on_redis(api, redis.Redis.from_url(url))


def main() -> None:
    with tempfile.TemporaryDirectory() as directory, Service(directory, workers=1) as service:
        one = big_job_seconds(service)
    with tempfile.TemporaryDirectory() as directory, Service(directory, workers=2) as service:
        two = big_job_seconds(service)
        print(
            f"Big job: {one:.1f} s on one worker, {two:.1f} s on two; {one / two:.2f}x (aim: 1.7)"
        )
        for measure in (load_on_redis, overhead, behind_a_big_job, crowd, beside_a_huge_request):
            measure(service)
    with tempfile.TemporaryDirectory() as directory:
        on_separate_workers(directory, 4)


if __name__ == "__main__":
    main()
