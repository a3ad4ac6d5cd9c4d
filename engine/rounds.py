"""The contract between an algorithm and whatever executes it.

An algorithm is a generator: it yields a `Round` of blocks, is sent their summaries in block
order, and at last returns its result. It reads no clock and draws no unseeded number, so sending
it the same summaries again replays it exactly. A block is a pure function of the request, the
round's shared data and its own description.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from engine.schema.results import Interim

Payload = dict[str, Any]
"""Plain data: dicts with text keys, lists, numbers, text, None and NumPy arrays. No tuples."""

Task = Callable[[Any, Payload, Payload], Payload]
"""(the prepared request, the round's shared data, one block's description) -> its summary."""

BLOCK_SECONDS = 0.2
"""The counted work that algorithms aim to put in one block."""

_TASKS: dict[str, Task] = {}


def task_name(task: Task) -> str:
    return f"{task.__module__}.{task.__name__}"


def block_task(task: Task) -> Task:
    """Register a function so that another process can find it by name."""
    _TASKS[task_name(task)] = task
    return task


def find_task(name: str) -> Task:
    return _TASKS[name]


@dataclass(frozen=True)
class Round:
    """Blocks that may run in any order, anywhere.

    Once the `seconds` cap has passed, an executor answers None for every block that it has not
    started, unless the round is `essential`: one without which there would be no result.
    """

    task: Task
    blocks: Sequence[Payload]
    shared: Payload = field(default_factory=dict)
    seconds: float = 0.0
    """The whole round's work on one core, from counted operations and never from a clock."""
    essential: bool = False
    reserve: float = 0.0
    """For this round the cap comes so many seconds early, since later ones need that time."""
    progress: float = 0.0
    interim: Interim | None = None


T = TypeVar("T")
Rounds = Generator[Round, Sequence[Payload | None], T]


def attempt(work: Round) -> Rounds[Sequence[Payload | None]]:
    """Run a round whose blocks are each of use by themselves."""
    return (yield work)


def gather(work: Round) -> Rounds[list[Payload] | None]:
    """Run a round that is of no use in part: None if the time ran out during it."""
    summaries = yield work
    finished = [summary for summary in summaries if summary is not None]
    return finished if len(finished) == len(summaries) else None


def require(
    task: Task, blocks: Sequence[Payload], shared: Payload, seconds: float
) -> Rounds[list[Payload]]:
    """Run an essential round."""
    summaries = yield Round(task, blocks, shared, seconds, essential=True)
    return [summary for summary in summaries if summary is not None]


def _amended(rounds: Rounds[T], **changes: Any) -> Rounds[T]:
    try:
        work = next(rounds)
        while True:
            work = rounds.send((yield replace(work, **changes)))
    except StopIteration as finished:
        result: T = finished.value
        return result


def showing(rounds: Rounds[T], progress: float, interim: Interim | None) -> Rounds[T]:
    """The same rounds, with these figures on show while they run."""
    return _amended(rounds, progress=progress, interim=interim)


def leaving(rounds: Rounds[T], seconds: float) -> Rounds[T]:
    """The same rounds, stopping that long before the cap."""
    return _amended(rounds, reserve=seconds)


def essential_seconds(cap: float) -> float:
    """The counted work that an essential round should keep within, as far as it can."""
    return cap / 6


def block_seconds(total: float) -> float:
    """The work to put in each block of a round: a short round is still split in two."""
    return min(BLOCK_SECONDS, max(total / 2, 0.005))


def pack(costs: Sequence[float]) -> list[list[int]]:
    """Split consecutive items, given each one's seconds, into blocks of about the aimed size."""
    aim = block_seconds(sum(costs))
    blocks: list[list[int]] = []
    load = aim
    for index, cost in enumerate(costs):
        if load + cost / 2 > aim or not blocks:
            blocks.append([])
            load = 0.0
        blocks[-1].append(index)
        load += cost
    return blocks
