import math

import pytest
from threadpoolctl import threadpool_limits

from benchmarks.exercise_cases import max_call, max_call_market, misjudged_volatility
from engine import InvalidRequest, PricingRequest
from engine.book.comparisons import ExerciseComparisonRequest
from engine.core.codec import decode, encode
from engine.core.rounds import task_name
from engine.jobs.executor import run
from engine.jobs.job import Job
from engine.jobs.reader import dump_request, read_request
from tests.engine.exercise_support import HESTON, asset, surely


def compared(request, **options):
    return run(read_request(ExerciseComparisonRequest, {"seed": 1, **request}), **options)


def test_a_misjudged_volatility_costs_what_the_paper_found():
    result = compared(misjudged_volatility(0.02, accuracy={"relative": 0.03}))
    assert result.difference.converged
    # The two rules differ from the paper's by the noise in their training paths.
    assert result.difference.estimate == pytest.approx(0.066, abs=0.006)
    assert result.disagreement == pytest.approx(0.081, abs=0.005)
    assert 50 < result.replications < 200
    assert 15 < result.gain < 27


def test_the_gain_is_the_variance_saved_at_equal_work():
    request = misjudged_volatility(0.02, budget={"inner_samples": 10**6})
    few, many = (compared({**request, "replications": count}) for count in (2, 100))
    error = math.hypot(few.difference.standard_error, many.difference.standard_error)
    assert few.difference.estimate == pytest.approx(many.difference.estimate, abs=4 * error)
    assert many.gain > 5 * few.gain
    assert 0.95e6 < many.work.inner_samples <= 1e6


def test_the_order_of_the_rules_and_of_a_market_s_assets_do_not_matter():
    market = {"rate": 0.05, "assets": [asset(0.2, 0.1, name="S0"), asset(HESTON, 0.02, name="S1")]}
    rule = {"type": "longstaff_schwartz", "training_paths": 5000}
    believed = {"rate": 0.01, "assets": market["assets"]}
    reordered = {"rate": 0.01, "assets": market["assets"][::-1]}
    request = {"market": market, "tolerance": 0.2, "accuracy": surely(0.001)}
    option = max_call(2, maturity=1, exercises=4, quantity=-3, option="put", strike=120)
    one, other = (
        compared({**request, "option": option, "rules": rules}).difference
        for rules in ([rule, {**rule, "market": believed}], [{**rule, "market": reordered}, rule])
    )
    assert one.upper < 0 < other.lower
    error = math.hypot(one.standard_error, other.standard_error)
    assert one.estimate == pytest.approx(-other.estimate, abs=4 * error)


def test_equal_rules_are_not_simulated():
    request = {"market": max_call_market(2), "option": max_call(2), "rules": [{"type": "mesh"}] * 2}
    result = compared(request)
    found = result.difference
    assert (found.lower, found.upper, found.converged, result.work.inner_samples) == (0, 0, True, 0)


def test_rules_never_seen_to_differ_leave_bounds_around_zero():
    request = misjudged_volatility(0.02, budget={"inner_samples": 10_000})
    found = compared({**request, "option": max_call(2, strike=1000)}).difference
    assert found.lower < found.estimate == 0 < found.upper


@pytest.mark.parametrize(
    ("model", "request_"),
    [
        (ExerciseComparisonRequest, misjudged_volatility(0.02, accuracy={"relative": 0.1})),
        (
            PricingRequest,
            {
                "market": max_call_market(2),
                "portfolio": [max_call(2, rule={"type": "mesh", "training_paths": 200})],
            },
        ),
    ],
)
@threadpool_limits.wrap(1)
def test_another_process_would_give_the_same_figures(model, request_):
    request = read_request(model, {**request_, "seed": 5})
    driver, worker = Job(request), Job(read_request(model, dump_request(request)))
    rounds, summaries = driver.rounds(), None
    try:
        while True:
            work = rounds.send(summaries)
            summaries = [
                decode(encode(worker.run_block(task_name(work.task), {}, decode(encode(block)))))
                for block in work.blocks
            ]
    except StopIteration as finished:
        replayed = finished.value
    assert replayed.model_dump(exclude={"work"}) == run(request, threads=2).model_dump(
        exclude={"work"}
    )


def believing(market):
    return {"rules": [{"type": "mesh"}, {"type": "tsitsiklis_van_roy", "market": market}]}


@pytest.mark.parametrize(
    ("fields", "pointer"),
    [
        ({"rules": [{"type": "mesh"}]}, "/rules"),
        ({"rules": [{"type": "mesh", "training_paths": 10**5}] * 2}, "/rules/0/training_paths"),
        ({"option": max_call(3)}, "/option/assets/2"),
        ({"option": max_call(2, exercises=1)}, "/option/exercises"),
        ({"option": max_call(2, type="american")}, "/option/type"),
        (believing(max_call_market(1)), "/rules/1/market/assets"),
        (believing({**max_call_market(2), "correlation": [[1]]}), "/rules/1/market/correlation"),
        (
            believing({"rate": 0, "assets": [asset(name="S0"), asset(HESTON, name="S1")]}),
            "/rules/1/market/assets/1/model/type",
        ),
    ],
)
def test_refusals_name_the_field(fields, pointer):
    with pytest.raises(InvalidRequest) as refusal:
        read_request(ExerciseComparisonRequest, {**misjudged_volatility(0.01), **fields})
    assert [error.pointer for error in refusal.value.errors] == [pointer]
