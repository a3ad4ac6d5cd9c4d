"""What executors rely on, and what budgets promise."""

import time

import pytest
from threadpoolctl import threadpool_limits

from benchmarks.books import case, reference
from engine import RiskRequest, estimate
from engine.core import codec
from engine.core.rounds import Round, task_name
from engine.jobs.executor import execute, run
from engine.jobs.job import Job
from engine.jobs.reader import dump_request, read_request
from tests.engine.support import METHODS, assert_holds, assert_matches
from tests.ordinary_inputs import FELLER_BROKEN, PUT, asset, request

TIMES = {"work": {"seconds", "cpu_seconds"}}


def busy(method, **changes):
    asian = {**PUT, "type": "asian", "fixings": 10}
    assets = [asset(), {**asset("B"), "model": {**FELLER_BROKEN, "xi": 0.15}}]
    extras = {
        "contributions": "asset",
        "stress": [{"name": "up", "returns": {"A": 0.1}}],
        "accuracy": {"relative": 0.2},
    }
    book = request(
        asian, {**PUT, "asset": "B", "quantity": -1}, assets=assets, method={"type": method}
    )
    return RiskRequest(**{**book, **extras, **changes})


def through_bytes(payload):
    return codec.decode(codec.encode(payload))


@threadpool_limits.wrap(1)
def remotely(request, in_time=lambda rounds, block: True):
    """As workers run it: another process's job, blocks in reverse order, everything as bytes."""
    planner, worker = Job(request), Job(read_request(RiskRequest, dump_request(request)))
    rounds, seen = planner.rounds(), []
    try:
        work = next(rounds)
        while True:
            seen.append(work)
            shared = through_bytes(work.shared)
            summaries = [
                through_bytes(worker.run_block(task_name(work.task), shared, through_bytes(block)))
                if work.essential or in_time(len(seen), place)
                else None
                for place, block in reversed(list(enumerate(work.blocks)))
            ]
            work = rounds.send(summaries[::-1])
    except StopIteration as finished:
        return finished.value, seen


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


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("last_round", [0, 4, 5, 6])
def test_a_job_out_of_time_keeps_bounds_that_hold(method, last_round):
    changes = {
        "valuation": "simulation",
        "method": {"type": method},
        "accuracy": {"relative": 1e-4},
        "seed": 1,
    }
    request = RiskRequest(**case("single-put", budget={"seconds": 1}, **changes))
    result, seen = remotely(request, lambda rounds, block: (rounds, block) <= (last_round, 0))
    assert not all(measure.converged for measure in result.measures)
    assert "not_converged" in [warning.code for warning in result.warnings]
    assert_matches(result, reference("single-put")["measures"])
    assert seen[-1].interim.measures[0].type == "var"
    assert 0 < seen[-1].progress < 1


def test_the_extras_have_time_kept_for_them_and_hold_with_no_more():
    """The geometric Asian is simulated, and so has its closed form to be held against."""
    asian = {**PUT, "type": "asian", "average": "geometric", "fixings": 10, "quantity": -3}
    book = request(
        asian, {**PUT, "asset": "B"}, assets=[asset(), asset("B")], contributions="asset"
    )
    book["stress"] = [{"name": "down", "returns": {"A": -0.1}}]
    hurried = RiskRequest(**book, valuation="simulation", budget={"seconds": 0.3})
    (result, seen), exact = remotely(hurried, lambda *_: False), estimate(book)
    reserves = {task_name(work.task).split(".")[-1]: work.reserve for work in seen}
    assert reserves["scenario_block"] > reserves["contribution_block"] > 0
    assert reserves["exact_stress_block"] == 0
    for found, truth in zip(result.measures, exact.measures, strict=True):
        for part, true_part in zip(found.contributions, truth.contributions, strict=True):
            assert_holds(part, true_part.estimate, (true_part.upper - true_part.lower) / 4)


def test_an_executor_stops_a_round_early_by_its_reserve():
    def rounds():
        for reserve, essential in ((0, False), (2e3, False), (2e3, True)):
            ran.append(
                (yield Round(lambda *_: {}, [{}], None, essential=essential, reserve=reserve))
            )

    ran = []
    execute(rounds(), None, deadline=time.monotonic() + 1e3)
    assert ran == [[{}], [None], [{}]]


@pytest.mark.parametrize("method", ["regression", "kernel"])
def test_a_short_cap_makes_the_first_estimate_cheaper(method):
    def first(seconds):
        changes = {"valuation": "simulation", "method": {"type": method}, "seed": 1}
        book = RiskRequest(**case("mixed-200", budget={"seconds": seconds}, **changes))
        return next(Job(book).rounds())

    assert first(0.5).essential
    assert first(0.5).cost_seconds < first(60).cost_seconds / 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("samples", [3_000, 200_000])
@pytest.mark.parametrize("accuracy", [{}, {"relative": 1e-4}])
def test_the_inner_sample_budget_is_kept_and_without_a_target_is_spent(method, samples, accuracy):
    changes = {
        "valuation": "simulation",
        "method": {"type": method},
        "accuracy": accuracy,
        "seed": 1,
    }
    result = estimate(case("up-and-out", budget={"inner_samples": samples}, **changes))
    assert (0.1 if accuracy else 0.6) * samples <= result.work.inner_samples <= samples
    assert result.work.scenarios > 8000 or method in ("nested", "mlmc")
    assert_matches(result, reference("up-and-out")["measures"])


@pytest.mark.parametrize("method", METHODS)
def test_extras_share_the_budget(method):
    result = run(busy(method, accuracy={}, budget={"inner_samples": 300_000}))
    assert 100_000 < result.work.inner_samples <= 300_000


def test_a_tolerance_replaces_the_relative_accuracy():
    measures = [{"type": "var", "level": 0.9, "tolerance": 2e-4}]
    (found,) = estimate(
        case("single-put", measures=measures, accuracy={"relative": 0.5}, seed=1)
    ).measures
    assert found.converged
    assert found.upper - found.lower <= 4e-4


def test_a_higher_confidence_widens_the_bounds():
    loose = {"relative": 0.5}
    narrow, wide = (
        estimate(case("single-put", accuracy={**loose, "confidence": c}, seed=1)).measures[2]
        for c in (0.8, 0.999)
    )
    assert wide.lower < narrow.lower < narrow.upper < wide.upper
