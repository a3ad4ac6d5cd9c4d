"""What executors rely on."""

import time

import pytest

from benchmarks.books import case
from engine import estimate
from engine.core.rounds import Round
from engine.jobs.executor import execute, run
from tests.engine.rounds_support import busy, remotely
from tests.engine.support import METHODS

TIMES = {"work": {"seconds", "cpu_seconds"}}


@pytest.mark.parametrize("method", METHODS)
def test_the_same_seed_gives_the_same_figures_under_any_executor(method):
    request = busy(method)
    results = run(request, threads=1), run(request, threads=3), remotely(request)[0]
    first, *others = (result.model_dump(exclude=TIMES) for result in results)
    assert others == [first, first]
    assert run(busy(method, seed=2)).measures[0].estimate != results[0].measures[0].estimate


def test_a_random_seed_is_echoed_and_reproduces_the_run():
    first = estimate(case("single-put"))
    assert estimate(case("single-put", seed=first.seed)).measures == first.measures


def test_an_executor_stops_a_round_early_by_its_reserve():
    def rounds():
        for reserve, essential in ((0, False), (2e3, False), (2e3, True)):
            ran.append(
                (yield Round(lambda *_: {}, [{}], None, essential=essential, reserve=reserve))
            )

    ran = []
    execute(rounds(), None, deadline=time.monotonic() + 1e3)
    assert ran == [[{}], [None], [{}]]
