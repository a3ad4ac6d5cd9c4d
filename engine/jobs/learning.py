"""A job's first round, if it has exercise rules to train or grids to solve: each is done once."""

from collections.abc import Sequence
from typing import Any

from engine.core.rounds import AnyRound, Round, Rounds, item_task, pack
from engine.pricers.learner import Learner


def _learners(prepared: Any) -> list[list[Learner]]:
    """Return them with equal ones together. A job with no book has none."""
    return prepared.book.learners if hasattr(prepared, "book") else []


@item_task
def learning_block(prepared: Any, _: None, place: int) -> Any:
    return _learners(prepared)[place][0].learn()


def learning_round(prepared: Any) -> AnyRound | None:
    costs = [equal[0].learning_seconds for equal in _learners(prepared)]
    blocks = pack(range(len(costs)), costs)
    return Round(learning_block, blocks, None, sum(costs), essential=True) if costs else None


def adopt(prepared: Any, summaries: Sequence[Any]) -> None:
    """Give this process's pricers what that round's blocks learned, wherever they ran."""
    results = (learned for summary in summaries for learned in summary)
    for equal, learned in zip(_learners(prepared), results, strict=True):
        for learner in equal:
            learner.adopt(learned)


def learn(prepared: Any) -> Rounds[None]:
    """Run that round within a job, and adopt it here. Any other process learns what it needs."""
    if work := learning_round(prepared):
        adopt(prepared, (yield work))
