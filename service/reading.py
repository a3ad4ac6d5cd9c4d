"""From an HTTP body to a validated submission."""

import gzip
import hashlib
import io
import json
import zlib
from collections.abc import Callable
from typing import TypeVar, cast

from anyio import CapacityLimiter, to_process, to_thread
from fastapi import HTTPException, Request

from engine.jobs.job import with_seed
from engine.jobs.kinds import KINDS
from engine.jobs.reader import dump_request, read_request
from engine.schema.errors import FieldError, InvalidRequest
from engine.schema.fields import Terms
from engine.schema.limits import MAX_BODY_BYTES
from service.problems import Unprocessable
from worker.records import Submission

T = TypeVar("T")

LARGE_BODY_BYTES = 64 * 1024
"""Validation holds the interpreter's lock, so a body over this size goes to another process."""


def _or_errors(read: Callable[..., T], *arguments: object) -> tuple[T | None, list[FieldError]]:
    try:
        return read(*arguments), []
    except InvalidRequest as invalid:
        return None, invalid.errors


async def validated(
    size: int, helpers: CapacityLimiter, read: Callable[..., T], *arguments: object
) -> T:
    """Return `read(*arguments)`, which works through so many bytes, or raise its refusal as 422."""
    if size > LARGE_BODY_BYTES:
        found, errors = await to_process.run_sync(_or_errors, read, *arguments, limiter=helpers)
    else:
        found, errors = await to_thread.run_sync(_or_errors, read, *arguments)
    if errors:
        raise Unprocessable(errors)
    return cast(T, found)


async def read_submission(kind: str, request: Request, helpers: CapacityLimiter) -> Submission:
    """The content type is not looked at: `curl -d` sends JSON under another."""
    body = await read_body(request)
    return await validated(len(body), helpers, _submission, kind, body)


def _too_large(what: str) -> HTTPException:
    return HTTPException(413, f"{what} is over the limit of {MAX_BODY_BYTES:,} bytes.")


def _unpacked(body: bytes) -> bytes:
    try:
        with gzip.open(io.BytesIO(body)) as packed:
            unpacked = packed.read(MAX_BODY_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise HTTPException(400, "The body is not valid gzip, as Content-Encoding says.") from None
    if len(unpacked) > MAX_BODY_BYTES:
        raise _too_large("The body, once unpacked,")
    return unpacked


async def read_body(request: Request) -> bytes:
    """The body, unpacked if it is in gzip."""
    encoding = request.headers.get("content-encoding", "").strip().lower()
    if encoding not in ("", "identity", "gzip", "x-gzip"):
        raise HTTPException(415, "Send the body plain, or in gzip.", {"Accept-Encoding": "gzip"})
    if int(request.headers.get("content-length", 0)) > MAX_BODY_BYTES:
        raise _too_large("The body")
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_BODY_BYTES:
            raise _too_large("The body")
    return await to_thread.run_sync(_unpacked, bytes(body)) if "gzip" in encoding else bytes(body)


def digest_of_asked(subject: str, terms: Terms) -> str:
    """Only what the caller said counts: not layout, nor defaults that a later release may add."""
    said = json.dumps([subject, terms.model_dump(mode="json", exclude_unset=True)], sort_keys=True)
    return hashlib.sha256(said.encode()).hexdigest()


def _submission(kind: str, body: bytes) -> Submission:
    request = read_request(KINDS[kind].request, body)
    return Submission(
        kind=kind,
        request=dump_request(with_seed(request)),
        budget_seconds=request.budget.seconds,
        digest=digest_of_asked(kind, request),
    )
