"""What the routes of one running API share."""

from dataclasses import dataclass
from typing import Annotated

from anyio import CapacityLimiter
from fastapi import Depends, Request

from service.settings import Settings
from service.waiting import Waiters
from worker.store import Store


@dataclass(frozen=True)
class Context:
    settings: Settings
    owners: dict[bytes, str]
    """By the SHA-256 of each API key."""
    store: Store
    waiters: Waiters
    helpers: CapacityLimiter
    """For the processes that do work long enough to stall other callers."""


async def _context(request: Request) -> Context:
    context: Context = request.state.context
    return context


Shared = Annotated[Context, Depends(_context)]
