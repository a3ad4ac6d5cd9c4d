"""The routes under /v1."""

import contextlib
import re
from typing import Annotated, Any

import redis
import structlog
from anyio import to_process
from fastapi import APIRouter, Depends, Header, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse
from pydantic.json_schema import SkipJsonSchema

from engine.jobs.kinds import KINDS
from engine.schema.errors import FieldError, pointer
from service.auth import Owner
from service.capacity import STORE_FULL, require_disk
from service.context import Context, Shared
from service.exports import MEDIA_TYPES, export_stored
from service.kinds import PATHS, examples
from service.models import Job, JobPage, job_json, summarise
from service.problems import RETRY_SOON, Unprocessable, documented
from service.reading import read_submission
from service.report import render_stored
from service.waiting import preferred_wait
from worker.records import Record, Status, Submission
from worker.store import Refused

log = structlog.get_logger(__name__)

start = APIRouter(
    tags=["Start a job"], responses=documented(400, 401, 403, 413, 415, 422, 429, 503)
)
jobs = APIRouter(prefix="/v1/jobs", tags=["Jobs"], responses=documented(401, 403, 422, 503))

_SUMMARIES = {
    "risk": "Estimate VaR, ES and other measures of a portfolio's loss",
    "prices": "Value each position today",
    "exercise_comparison": "Compare two exercise rules for a Bermudan option",
    "backtest": "Count and test the days on which a loss exceeded VaR",
}
_JOB_ID = re.compile("[0-9a-f]{32}")
_LIST_PARAMETERS = ("status", "limit", "cursor")
_MAY_BE_MISSING = documented(404)

OptionalText = str | SkipJsonSchema[None]


def _no_such_job() -> HTTPException:
    return HTTPException(404, "There is no such job. It may have expired or been deleted.")


async def _job_id(id: str) -> str:  # noqa: A002
    # Checked here, because it becomes part of a key in the store.
    if not _JOB_ID.fullmatch(id):
        raise _no_such_job()
    return id


async def _wait_seconds(
    request: Request,
    context: Shared,
    _documented: Annotated[
        OptionalText,
        Header(
            alias="Prefer",
            description="`wait=N` holds the answer until the job ends, for up to N seconds.",
            openapi_examples={"wait": {"summary": "Wait for the result", "value": "wait=30"}},
        ),
    ] = None,
) -> float:
    return min(preferred_wait(request.headers.getlist("prefer")), context.settings.max_wait_seconds)


JobId = Annotated[str, Depends(_job_id)]
WaitSeconds = Annotated[float, Depends(_wait_seconds)]
IdempotencyKey = Annotated[
    str,
    Header(
        alias="Idempotency-Key",
        max_length=255,
        description="Makes a retry safe: the same key and body give the same job.",
    ),
]


def _add_start_route(kind: str) -> None:
    async def start_job(
        request: Request, context: Shared, owner: Owner, wait: WaitSeconds, key: IdempotencyKey = ""
    ) -> Response:
        submission = await read_submission(kind, request, context.helpers)
        record = await run_in_threadpool(_submit, context, owner, submission, key)
        log.info("job_accepted", job_id=record.id, kind=kind, owner=owner)
        if wait:
            # The job is accepted whatever happens now, and the caller must learn its id.
            with contextlib.suppress(redis.RedisError, HTTPException):
                record = await _read(context, owner, record.id, wait)
        response = _answer(record, wait, 200 if record.status.ended else 202)
        response.headers["Location"] = f"{jobs.prefix}/{record.id}"
        return response

    body = {
        "schema": {"$ref": f"#/components/schemas/{KINDS[kind].request.__name__}"},
        "examples": {
            name: {"summary": name.replace("-", " ").capitalize(), "value": example}
            for name, example in examples(kind).items()
        },
    }
    start.post(
        PATHS[kind],
        name=f"start_{kind}",
        summary=_SUMMARIES[kind],
        status_code=202,
        responses={200: _started("The job has ended."), 202: _started("The job is accepted.")},
        openapi_extra={"requestBody": {"required": True, "content": {"application/json": body}}},
    )(start_job)


def _started(description: str) -> dict[str, Any]:
    follow_ups = ("get_job", "get_request", "get_report", "cancel_job", "delete_job")
    return {
        "model": Job,
        "description": description,
        "headers": {"Location": {"description": "The job's path.", "schema": {"type": "string"}}},
        "links": {
            name: {"operationId": name, "parameters": {"id": "$response.body#/id"}}
            for name in follow_ups
        },
    }


for _kind in PATHS:
    _add_start_route(_kind)


@jobs.get("", summary="List jobs, newest first")
def list_jobs(
    request: Request,
    context: Shared,
    owner: Owner,
    status: Status | SkipJsonSchema[None] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    cursor: Annotated[str | None, Query(pattern="^[0-9]{1,15}$")] = None,
) -> JobPage:
    query = request.query_params
    # A filter that was ignored would give a list that looks right and is not.
    for name in query:
        if name not in _LIST_PARAMETERS or len(query.getlist(name)) > 1:
            detail = f"the parameters are {', '.join(_LIST_PARAMETERS)}, each at most once"
            raise Unprocessable([FieldError(pointer=pointer("query", name), detail=detail)])
    before = None if cursor is None else int(cursor)
    records, following = context.store.page(owner, status=status, before=before, limit=limit)
    return JobPage(
        jobs=[summarise(record) for record in records],
        next_cursor=None if following is None else str(following),
    )


@jobs.get("/{id}", summary="Get a job", response_model=Job, responses=_MAY_BE_MISSING)
async def get_job(context: Shared, owner: Owner, job_id: JobId, wait: WaitSeconds) -> Response:
    return _answer(await _read(context, owner, job_id, wait), wait)


@jobs.get(
    "/{id}/request", summary="Get the request as run, with its seed", responses=_MAY_BE_MISSING
)
def get_request(context: Shared, owner: Owner, job_id: JobId) -> Response:
    request = context.store.get_request(owner, job_id)
    if request is None:
        raise _no_such_job()
    return Response(request, media_type="application/json")


@jobs.get(
    "/{id}/report",
    summary="Get the result as one self-contained page",
    response_class=HTMLResponse,
    responses=documented(404, 409),
)
async def get_report(context: Shared, owner: Owner, job_id: JobId) -> Response:
    record = await _read(context, owner, job_id)
    result = _result(record)
    request = await run_in_threadpool(get_request, context, owner, job_id)
    origin = f"Job {record.id}, finished {record.finished_at:%Y-%m-%d %H:%M:%S} UTC."
    stored = (record.kind, bytes(request.body), result, origin)
    return HTMLResponse(await to_process.run_sync(render_stored, *stored, limiter=context.helpers))


def _add_export_route(suffix: str) -> None:
    async def get_tables(context: Shared, owner: Owner, job_id: JobId) -> Response:
        record = await _read(context, owner, job_id)
        stored = record.kind, _result(record), suffix
        content = await to_process.run_sync(export_stored, *stored, limiter=context.helpers)
        saved_as = {
            "Content-Disposition": f'attachment; filename="{record.kind}-{job_id}.{suffix}"'
        }
        return Response(content, headers=saved_as, media_type=MEDIA_TYPES[suffix])

    file = {MEDIA_TYPES[suffix]: {"schema": {"type": "string", "format": "binary"}}}
    jobs.get(
        f"/{{id}}/result.{suffix}",
        name=f"get_{suffix}",
        summary=f"Get the result's tables as {suffix.upper()}",
        response_class=Response,
        responses=documented(404, 409) | {200: {"description": "The tables.", "content": file}},
    )(get_tables)


for _suffix in MEDIA_TYPES:
    _add_export_route(_suffix)


@jobs.post("/{id}/cancel", summary="Stop a job", response_model=Job, responses=_MAY_BE_MISSING)
async def cancel_job(context: Shared, owner: Owner, job_id: JobId) -> Response:
    """A job that has already ended stays as it is."""
    await run_in_threadpool(context.store.cancel, owner, job_id)
    record = await _read(context, owner, job_id)
    log.info("job_cancel_asked", job_id=job_id, status=record.status.value)
    return _answer(record)


@jobs.delete("/{id}", summary="Stop and remove a job", status_code=204, responses=_MAY_BE_MISSING)
def delete_job(context: Shared, owner: Owner, job_id: JobId) -> None:
    if not context.store.delete(owner, job_id):
        raise _no_such_job()
    log.info("job_deleted", job_id=job_id)


def _submit(context: Context, owner: str, submission: Submission, key: str) -> Record:
    require_disk(context.settings)
    most_jobs, most_seconds = context.settings.max_queued_jobs, context.settings.max_queued_seconds
    if submission.budget_seconds > most_seconds:
        detail = f"this service allows each key {most_seconds:g} seconds of budget at a time"
        raise Unprocessable([FieldError(pointer="/budget/seconds", detail=detail)])
    try:
        return context.store.submit(
            owner, submission, idempotency_key=key, max_jobs=most_jobs, max_seconds=most_seconds
        )
    except Refused as refused:
        if refused.reason == "key_reused":
            detail = "this key has been used for a different request"
            fault = FieldError(pointer="/header/Idempotency-Key", detail=detail)
            raise Unprocessable([fault]) from None
        if refused.reason == "store_full":
            raise HTTPException(503, STORE_FULL, RETRY_SOON) from None
        limit = {
            "too_many_jobs": f"{most_jobs} unfinished jobs",
            "too_much_budget": f"{most_seconds:g} seconds of budget in unfinished jobs",
        }[refused.reason]
        raise HTTPException(429, f"This key is limited to {limit}.", RETRY_SOON) from None


async def _read(context: Context, owner: str, job_id: str, wait: float = 0.0) -> Record:
    async def read_once() -> Record:
        record = await run_in_threadpool(context.store.get, owner, job_id)
        if record is None:
            raise _no_such_job()
        return record

    return await context.waiters.wait(job_id, read_once, wait)


def _result(record: Record) -> bytes:
    if record.result is None:
        raise HTTPException(409, f"The job has no result: its status is {record.status}.")
    return record.result


def _answer(record: Record, wait: float = 0.0, status: int = 200) -> Response:
    headers = {} if record.status.ended else dict(RETRY_SOON)
    if wait:
        headers["Preference-Applied"] = f"wait={wait:g}"
    return Response(job_json(record), status, headers, "application/json")
