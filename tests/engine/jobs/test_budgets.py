"""What budgets and accuracy targets promise."""

import math

import pytest

from benchmarks.books import case, reference
from engine import RiskRequest, estimate
from engine.core.rounds import BLOCK_SECONDS, task_name
from engine.jobs.executor import run
from engine.jobs.job import Job, with_times
from tests.engine.rounds_support import busy, remotely
from tests.engine.support import METHODS, assert_holds, assert_matches
from tests.ordinary_inputs import PUT, asset, request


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
    assert_matches(result, reference("single-put")["measures"], relative=0.25)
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
            error = (true_part.upper - true_part.lower) / 4
            assert_holds(part, true_part.estimate, error, within=0.05 * truth.estimate)


@pytest.mark.parametrize("method", ["regression", "kernel"])
def test_a_short_cap_makes_the_first_estimate_cheaper(method):
    def first(seconds):
        changes = {"valuation": "simulation", "method": {"type": method}, "seed": 1}
        changes["accuracy"] = {"relative": 0.004}  # At a looser one, the first fit is the least.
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
    # So few samples leave nesting almost no scenarios, and its bounds promise no width at all.
    widest = 0.15 if samples > 3_000 else math.inf if method in ("nested", "mlmc") else 0.9
    assert_matches(result, reference("up-and-out")["measures"], relative=widest)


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


@pytest.mark.parametrize("options", [{"scenarios": 10**8}, {"inner_samples": 10**5}])
def test_sizes_that_the_caller_fixes_make_no_long_block_or_essential_round(options):
    asian = {**PUT, "type": "asian", "fixings": 20}
    book = request(asian, method={"type": "nested", **options}, budget={"seconds": 20})
    job = Job(RiskRequest(**book))
    rounds = job.rounds()
    work = next(rounds)
    while "scenario_block" not in task_name(work.task):
        work = rounds.send([work.task(job.prepared, work.shared, each) for each in work.blocks])
    assert work.cost_seconds <= 10
    assert work.cost_seconds / len(work.blocks) <= 2 * BLOCK_SECONDS


def test_a_job_whose_least_work_outlasts_its_cap_says_so():
    result = estimate(request(PUT))
    late, prompt = (with_times(result, seconds=s, cpu_seconds=s, cap=2) for s in (5, 2.2))
    assert (late.warnings[-1].code, prompt.warnings) == ("over_time", result.warnings)
