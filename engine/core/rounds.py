"""The contract between an algorithm and whatever executes it.

An algorithm is a generator: it yields a `Round` of blocks, is sent their summaries in block
order, and at last returns its result. It reads no clock and draws no unseeded number, so sending
it the same summaries again replays it exactly. A block is a pure function of the request, the
round's shared data and its own description, all of which `codec` can carry.

Work is sized in `cost_seconds`: a model of one core's time, made from counted operations. Its
nanosecond coefficients, wherever they stand, are rough timings of the code beside them.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, Generic, TypeVar

from pydantic import BaseModel

T = TypeVar("T")
Prepared = TypeVar("Prepared")
Shared = TypeVar("Shared")
Block = TypeVar("Block")
Summary = TypeVar("Summary")

BLOCK_SECONDS = 0.2
"""The cost that a block aims at: long beside a Celery message's 3 ms, and short beside a cap."""
_LEAST_BLOCK_SECONDS = 0.005
_ESSENTIAL_ROUNDS = 6
"""About the most that a job has. Each may take an equal share of the time cap."""
_SLOW_CORE = 3
"""Work that no cap can stop is sized for a core so many times slower than the model's."""

_TASKS: dict[str, Callable[[Any, Any, Any], Any]] = {}


def task_name(task: Callable[..., Any]) -> str:
    """Return the name by which another process finds a task."""
    return f"{task.__module__}.{task.__name__}"


def find_task(name: str) -> Callable[[Any, Any, Any], Any]:
    """Return the registered task of that name."""
    return _TASKS[name]


def block_task(
    task: Callable[[Prepared, Shared, Block], Summary],
) -> Callable[[Prepared, Shared, Block], Summary]:
    """Register a function from (prepared request, shared data, one block) to its summary."""
    _TASKS[task_name(task)] = task
    return task


def item_task(
    task: Callable[[Prepared, Shared, Block], Summary],
) -> Callable[[Prepared, Shared, list[Block]], list[Summary]]:
    """Register a function of one small item as a task whose blocks are lists of such items."""

    @wraps(task)
    def each(prepared: Prepared, shared: Shared, items: list[Block]) -> list[Summary]:
        return [task(prepared, shared, item) for item in items]

    return block_task(each)


@dataclass(frozen=True)
class Round(Generic[Shared, Block, Summary]):
    """Blocks that may run in any order, anywhere.

    Once the `seconds` cap has passed, an executor answers None for every block that it has not
    started, unless the round is `essential`: one without which there would be no result.
    """

    task: Callable[[Any, Shared, Block], Summary]
    blocks: Sequence[Block]
    shared: Shared
    cost_seconds: float = 0.0
    essential: bool = False
    reserve: float = 0.0
    """For this round the cap comes so many seconds early, since later ones need that time."""
    progress: float = 0.0
    interim: BaseModel | None = None
    """The figures to show a caller while the round runs."""


AnyRound = Round[Any, Any, Any]
Rounds = Generator[AnyRound, Sequence[Any], T]


def attempt(work: Round[Shared, Block, Summary]) -> Rounds[Sequence[Summary | None]]:
    """Run a round, and return each block's summary, or None where the time ran out."""
    return (yield work)


def gather(work: Round[Shared, Block, Summary]) -> Rounds[list[Summary] | None]:
    """Run a round that is of no use in part, and return None if the time ran out during it."""
    summaries = (yield work) if work.blocks else []
    return None if any(summary is None for summary in summaries) else list(summaries)


def gather_items(work: Round[Shared, list[Block], list[Summary]]) -> Rounds[list[Summary] | None]:
    """Run the round of an `item_task` as `gather` does, and return one summary for each item."""
    summaries = yield from gather(work)
    return None if summaries is None else [item for summary in summaries for item in summary]


def require(work: Round[Shared, Block, Summary]) -> Rounds[list[Summary]]:
    """Run a round as an essential one, and return its summaries."""
    return list((yield replace(work, essential=True)))


def essential_if_quick(work: Round[Shared, Block, Summary]) -> Round[Shared, Block, Summary]:
    """Return a round that a result could do without, as essential only if it hardly overruns."""
    return replace(work, essential=work.cost_seconds <= 2 * BLOCK_SECONDS)


def amended(rounds: Rounds[T], **changes: Any) -> Rounds[T]:
    """Run the same rounds with these fields changed, such as `reserve` or `interim`."""
    try:
        work = next(rounds)
        while True:
            work = rounds.send((yield replace(work, **changes)))
    except StopIteration as finished:
        result: T = finished.value
        return result


def surely_within(seconds: float) -> float:
    """Return the cost that fits in so many seconds of the clock, even on a slow or busy core."""
    return seconds / _SLOW_CORE


def at_worst(cost_seconds: float) -> float:
    """Return the seconds of the clock that a cost may take on a slow or busy core."""
    return _SLOW_CORE * cost_seconds


def essential_seconds(cap: float) -> float:
    """Return the cost that an essential round should keep within, as far as it can."""
    return surely_within(cap / _ESSENTIAL_ROUNDS)


def block_seconds(total: float) -> float:
    """Return the cost to put in each block of a round. A short round is still split in two."""
    return min(BLOCK_SECONDS, max(total / 2, _LEAST_BLOCK_SECONDS))


def pack(
    items: Sequence[T], cost_seconds: Sequence[float], aim: float | None = None
) -> list[list[T]]:
    """Split consecutive items, given each one's cost, into blocks that cost about `aim`.

    By default that is what `block_seconds` says.
    """
    load = aim = aim or block_seconds(sum(cost_seconds))
    blocks: list[list[T]] = []
    for item, cost in zip(items, cost_seconds, strict=True):
        if load + cost / 2 > aim or not blocks:
            blocks.append([])
            load = 0.0
        blocks[-1].append(item)
        load += cost
    return blocks


def batches(count: int, size: int, start: int = 0) -> Iterator[slice]:
    """Yield slices of at most `size` that cover the `count` places from `start` on."""
    end = start + count
    return (slice(first, min(first + size, end)) for first in range(start, end, size))
