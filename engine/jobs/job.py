"""A request as a unit of work, for any executor."""

import secrets
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from engine.book.requests import Request
from engine.core.collector import collector_paused
from engine.core.rounds import Rounds, find_task
from engine.jobs.kinds import KINDS
from engine.schema.results import Outcome

AnyRequest = TypeVar("AnyRequest", bound=Request)
AnyOutcome = TypeVar("AnyOutcome", bound=Outcome)


def with_seed(request: AnyRequest) -> AnyRequest:
    """Return the request as it will run, with a random seed if it has none."""
    if request.seed is not None:
        return request
    return request.model_copy(update={"seed": secrets.randbits(48)})


def with_times(result: AnyOutcome, *, seconds: float, cpu_seconds: float) -> AnyOutcome:
    """Return the result with its clock times, which only the executor knows."""
    work = result.work.model_copy(update={"seconds": seconds, "cpu_seconds": cpu_seconds})
    return result.model_copy(update={"work": work})


class Job(Generic[AnyRequest]):
    """A validated, seeded request. Keep it between blocks: preparing a large one takes time."""

    def __init__(self, request: AnyRequest) -> None:
        if request.seed is None:
            raise ValueError("a job needs a seeded request")
        self.request = request
        self._kind = KINDS[request.kind]

    @cached_property
    def prepared(self) -> Any:
        # Freeing one large array raises glibc's thresholds, so that it keeps a block's
        # temporaries for reuse rather than returning each to the system and faulting it in again.
        np.empty(30 * 2**20, dtype=np.uint8)
        with collector_paused():
            return self._kind.prepare(self.request)

    def rounds(self) -> Rounds[Outcome]:
        """Return the algorithm from its start."""
        return self._kind.solve(self.prepared)

    def run_block(self, task: str, shared: Any, block: Any) -> Any:
        return find_task(task)(self.prepared, shared, block)
