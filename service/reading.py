"""From an HTTP body to a validated submission."""

import gzip
import hashlib
import io
import json
import zlib

from anyio import CapacityLimiter, to_process, to_thread
from fastapi import HTTPException, Request

from engine.jobs.job import with_seed
from engine.jobs.kinds import KINDS
from engine.jobs.reader import dump_request, read_request
from engine.schema.errors import FieldError, InvalidRequest
from engine.schema.limits import MAX_BODY_BYTES
from service.problems import Unprocessable
from worker.records import Submission

LARGE_BODY_BYTES = 64 * 1024
"""Validation holds the interpreter's lock, so a body over this size goes to another process."""


async def read_submission(kind: str, request: Request, helpers: CapacityLimiter) -> Submission:
    """The content type is not looked at: `curl -d` sends JSON under another."""
    body = await read_body(request)
    if len(body) > LARGE_BODY_BYTES:
        outcome = await to_process.run_sync(_validate, kind, body, limiter=helpers)
    else:
        outcome = await to_thread.run_sync(_validate, kind, body)
    if not isinstance(outcome, Submission):
        raise Unprocessable(outcome)
    return outcome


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


def _validate(kind: str, body: bytes) -> Submission | list[FieldError]:
    try:
        request = read_request(KINDS[kind].request, body)
    except InvalidRequest as invalid:
        return invalid.errors
    # Only what the caller said counts: not layout, nor defaults that a later release may add.
    said = json.dumps([kind, request.model_dump(mode="json", exclude_unset=True)], sort_keys=True)
    return Submission(
        kind=kind,
        request=dump_request(with_seed(request)),
        budget_seconds=request.budget.seconds,
        digest=hashlib.sha256(said.encode()).hexdigest(),
    )
