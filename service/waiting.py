"""`Prefer: wait`: hold an answer until its job ends."""

import asyncio
import contextlib
import re
import time
from collections.abc import Awaitable, Callable, Iterable
from weakref import WeakValueDictionary

import redis.asyncio

from worker.records import Record
from worker.store import ENDED_CHANNEL

RECHECK_SECONDS = 1.0
"""Notices can be missed, so a waiter also looks for itself this often."""

_LISTENING = {"protocol": 2, "decode_responses": False, "socket_timeout": None}
_WAIT = re.compile(r'\s*wait\s*=\s*"?([0-9]+(?:\.[0-9]+)?)"?\s*(?:;.*)?', re.IGNORECASE)


def preferred_wait(headers: Iterable[str]) -> float:
    """In seconds. RFC 7240 has a server ignore a preference that it does not understand."""
    matches = (_WAIT.fullmatch(part) for header in headers for part in header.split(","))
    return next((float(match[1]) for match in matches if match), 0.0)


class Waiters:
    """One subscription to the store wakes every caller that is waiting."""

    def __init__(self, stopping: Callable[[], bool]) -> None:
        self._stopping = stopping
        self._ended: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()

    async def wait(
        self, job_id: str, read: Callable[[], Awaitable[Record]], seconds: float
    ) -> Record:
        """The job once it has ended, or as it is when the time is up or the API is stopping."""
        deadline = time.monotonic() + seconds
        while True:
            ended = self._ended.setdefault(job_id, asyncio.Event())
            record = await read()
            left = deadline - time.monotonic()
            if record.status.ended or left <= 0 or self._stopping():
                return record
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(ended.wait(), min(left, RECHECK_SECONDS))

    async def listen(self, redis_url: str) -> None:
        while True:
            with contextlib.suppress(redis.RedisError, OSError):
                pool = redis.asyncio.ConnectionPool.from_url(redis_url)
                pool.connection_kwargs.update(_LISTENING)
                client = redis.asyncio.Redis.from_pool(pool)
                async with client, client.pubsub(ignore_subscribe_messages=True) as notices:
                    await notices.subscribe(ENDED_CHANNEL)
                    async for notice in notices.listen():
                        if ended := self._ended.pop(notice["data"].decode(), None):
                            ended.set()
            await asyncio.sleep(RECHECK_SECONDS)
