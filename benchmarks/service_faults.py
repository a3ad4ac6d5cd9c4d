"""Processes are killed at random. Every job must give a calm run's figures, and a book keep every
trade that was added to it."""

import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import engine
from benchmarks.service_harness import (
    Service,
    big_job,
    eventually,
    figures,
    is_gone,
    kill,
    small_job,
)
from service.client import Client

TARGETS = ("child", "worker", "api", "store", "everything")


@dataclass(frozen=True)
class Tally:
    kills_with_jobs_in_hand: int
    accepted: int
    ended: int
    as_in_a_calm_run: int
    steps_retried: int
    trades_in_the_book: int


def run(service, *, jobs, kills, inner_samples, seed=0):
    """Half the jobs are big. They arrive throughout, so that each kill finds work in hand."""
    rng = random.Random(seed)
    requests = [small_job(n) if n % 2 else big_job(inner_samples, n) for n in range(jobs)]
    targets = [TARGETS[n % len(TARGETS)] for n in range(kills)]
    rng.shuffle(targets)

    def see_through(request):
        with Client(service.url, retry_seconds=120) as client:
            job = client.submit(request)
            client.patch_book("desk", add=[request["portfolio"][0] | {"id": job.id}])
            return client.wait(job.id, timeout=600)

    service.http.put("/v1/books/desk", json=small_job()).raise_for_status()
    before = _totals(service)
    waits, with_jobs_in_hand = [], 0
    with ThreadPoolExecutor(jobs) as callers:
        for number, target in enumerate(targets):
            service.await_ok()
            victims = eventually(lambda target=target: _victims(service, target, rng))
            batch = requests[number * jobs // kills : (number + 1) * jobs // kills]
            waits += [callers.submit(see_through, request) for request in batch]
            time.sleep(rng.uniform(0.05, 0.6))
            with_jobs_in_hand += not all(wait.done() for wait in waits)
            kill(*victims)
            eventually(lambda victims=victims: all(map(is_gone, victims)))
            if target == "everything":
                service.process.wait()
                service.start()
        ended = [wait.result() for wait in waits]

    for job in (job for job in ended if job.error):
        print(f"Job {job.id} failed: {job.error.detail}")
    calm = [figures(engine.estimate(request).model_dump(mode="json")) for request in requests]
    results = [job.result and figures(job.result.model_dump(mode="json")) for job in ended]
    service.await_ok()
    accepted, finished, retried = (a - b for a, b in zip(_totals(service), before, strict=True))
    same = sum(result == expected for result, expected in zip(results, calm, strict=True))
    held = [
        position.get("id") for position in service.http.get("/v1/books/desk").json()["portfolio"]
    ]
    trades = sum(held.count(job.id) == 1 for job in ended)
    return Tally(with_jobs_in_hand, accepted, finished, same, retried, trades)


def _victims(service, target, rng):
    if not service.role("child"):
        return []
    if target == "everything":
        return service.family()
    candidates = service.role(target)
    return candidates and [rng.choice(candidates)]


def _totals(service):
    names = ("jobs_accepted_total", 'jobs_ended_total{status="succeeded"}', "step_retries_total")
    return [int(service.metric(f"nestrisk_{name}")) for name in names]


def seconds_to_resume(service, target):
    """From a kill in the middle of a job until the lost step is running again, or has run."""
    store = service.redis()
    job = service.submit(big_job(10**11))
    eventually(lambda: service.metric("nestrisk_blocks_total") and store.zcard("nestrisk:leases"))
    time.sleep(1)
    kill(*service.role(target))
    killed = time.monotonic()
    time.sleep(0.05)
    lost = dict(store.zrange("nestrisk:leases", 0, -1, withscores=True))
    steps = f"nestrisk:job:{job['id']}:steps"
    eventually(lambda: all(store.hget(steps, step) != b"1" for step in lost))
    seconds = time.monotonic() - killed
    service.http.delete(f"/v1/jobs/{job['id']}")
    return seconds


def main() -> None:
    jobs, kills = 200, 200
    with tempfile.TemporaryDirectory() as directory, Service(directory) as service:
        for target, name in (("child", "a worker's processes"), ("worker", "a whole worker")):
            print(f"Work resumes after the death of {name}: ", end="", flush=True)
            print(f"{seconds_to_resume(service, target):.1f} s (aim: 20)")
        tally = run(service, jobs=jobs, kills=kills, inner_samples=4e8)
    print(f"{jobs} jobs, {kills} kills among {', '.join(TARGETS)}")
    for name, value in vars(tally).items():
        print(f"  {name.replace('_', ' '):<26}{value:>4}")
    if (
        not jobs
        == tally.accepted
        == tally.ended
        == tally.as_in_a_calm_run
        == tally.trades_in_the_book
    ):
        raise SystemExit("a job or a trade was lost, repeated or changed")


if __name__ == "__main__":
    main()
