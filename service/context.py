"""What the routes of one running API share."""

import asyncio
from dataclasses import dataclass, field
from typing import Annotated
from weakref import WeakValueDictionary

from anyio import CapacityLimiter
from fastapi import Depends, Request

from service.book_contents import Outline
from service.settings import Settings
from service.waiting import Waiters
from worker.recent import Recent
from worker.store import Store

MAX_OUTLINE_BYTES = 8 * 2**20
"""A book with a larger outline has its trades checked in another process, and more slowly."""


@dataclass(frozen=True)
class Context:
    settings: Settings
    owners: dict[bytes, str]
    """By the SHA-256 of each API key."""
    store: Store
    waiters: Waiters
    helpers: CapacityLimiter
    """For the processes that do work long enough to stall other callers."""
    outlines: Recent[Outline] = field(
        default_factory=lambda: Recent(Outline, most=64, most_bytes=2 * MAX_OUTLINE_BYTES)
    )
    patching: WeakValueDictionary[tuple[str, str], asyncio.Lock] = field(
        default_factory=WeakValueDictionary
    )
    """By owner and name, for each book that a request is changing."""


async def _context(request: Request) -> Context:
    context: Context = request.state.context
    return context


Shared = Annotated[Context, Depends(_context)]
