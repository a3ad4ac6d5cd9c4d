"""Ways to run one algorithm inside another, as a what-if runs a short risk job on its book."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

from engine.core.codec import record
from engine.core.rounds import Rounds, T, block_task, find_task, task_name

Locator = Callable[[Any, Any, None], Any]
"""A registered task from a job's prepared request, and a key, to a subjob's prepared request."""


def within(rounds: Rounds[T], cost_seconds: float) -> Rounds[T]:
    """Run an algorithm with a cap on its modelled cost, which every machine reaches alike."""
    try:
        work, spent = next(rounds), 0.0
        while True:
            spent += work.cost_seconds
            if spent > cost_seconds and not work.essential:
                work = rounds.send([None] * len(work.blocks))
            else:
                work = rounds.send((yield work))
    except StopIteration as finished:
        result: T = finished.value
        return result


def run_here(rounds: Rounds[T], prepared: Any) -> T:
    """Run every block of an algorithm on this thread."""
    return cast(T, run_if_quick(rounds, prepared, math.inf))


def run_if_quick(rounds: Rounds[T], prepared: Any, cost_seconds: float) -> T | None:
    """Run an algorithm on this thread, or return None as soon as it would cost more than that."""
    try:
        work, spent = next(rounds), 0.0
        while (spent := spent + work.cost_seconds) <= cost_seconds:
            work = rounds.send([work.task(prepared, work.shared, block) for block in work.blocks])
    except StopIteration as finished:
        result: T = finished.value
        return result
    return None


def if_in_time(rounds: Rounds[T]) -> Rounds[T | None]:
    """Run an algorithm that a job can do without. Return None if the cap stops one of its
    essential rounds."""
    try:
        work = next(rounds)
        while True:
            summaries = yield replace(work, essential=False)
            if work.essential and _any_skipped(summaries):
                return None
            work = rounds.send(summaries)
    except StopIteration as finished:
        result: T = finished.value
        return result


def noting_the_cap(rounds: Rounds[T]) -> Rounds[tuple[T, bool]]:
    """Return an algorithm's result, and whether the time cap stopped any of its blocks."""
    stopped = False
    try:
        work = next(rounds)
        while True:
            summaries = yield work
            stopped |= _any_skipped(summaries)
            work = rounds.send(summaries)
    except StopIteration as finished:
        return finished.value, stopped


def _any_skipped(summaries: Sequence[Any]) -> bool:
    return any(summary is None for summary in summaries)


@record
class Delegation:
    """What the blocks of a subjob's round share."""

    locator: str
    key: Any
    """These find the subjob's prepared request."""
    task: str
    shared: Any
    """These are the round's own, as the subjob yielded it."""


@block_task
def delegated_block(prepared: Any, delegation: Delegation, block: Any) -> Any:
    own = find_task(delegation.locator)(prepared, delegation.key, None)
    return find_task(delegation.task)(own, delegation.shared, block)


def delegated(rounds: Rounds[T], locator: Locator, key: Any = None) -> Rounds[T]:
    """Run an algorithm whose blocks take what the `locator` finds, and not this job's request."""
    try:
        work = next(rounds)
        while True:
            shared = Delegation(task_name(locator), key, task_name(work.task), work.shared)
            summaries = yield replace(work, task=delegated_block, shared=shared, interim=None)
            work = rounds.send(summaries)
    except StopIteration as finished:
        result: T = finished.value
        return result
