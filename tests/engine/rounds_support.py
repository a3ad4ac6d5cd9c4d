"""A job with every kind of round, and an executor that runs it as workers would."""

from threadpoolctl import threadpool_limits

from engine import RiskRequest
from engine.core import codec
from engine.core.rounds import BLOCK_SECONDS, task_name
from engine.jobs.job import Job
from engine.jobs.reader import dump_request, read_request
from tests.ordinary_inputs import FELLER_BROKEN, PUT, asset, request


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
def remotely(request, in_time=lambda rounds, block: True, books=None):
    """As workers run it: another process's job, blocks in reverse order, everything as bytes.

    A what-if has the planner's and the worker's prepared `books`.
    """
    if books:
        planner, worker = (Job(request, book) for book in books)
    else:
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


def assert_in_short_blocks(rounds, cap):
    """By the model of costs, no round's blocks are long, and the essential rounds fit the cap."""
    for work in rounds:
        assert work.cost_seconds <= 3 * BLOCK_SECONDS * len(work.blocks), task_name(work.task)
    assert sum(work.cost_seconds for work in rounds if work.essential) <= cap
