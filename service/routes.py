"""The routes that start jobs from requests, and those under /v1/jobs."""

import re
from typing import Annotated

import structlog
from anyio import to_process
from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse
from pydantic.json_schema import SkipJsonSchema

from engine.jobs.kinds import KINDS
from engine.schema.errors import FieldError, pointer
from service.auth import Owner
from service.context import Shared
from service.exports import MEDIA_TYPES, export_stored
from service.kinds import PATHS, examples
from service.models import Job, JobPage, summarise
from service.problems import Unprocessable, documented
from service.reading import read_submission
from service.report import render_stored
from service.starting import (
    JOBS_PATH,
    STARTED,
    IdempotencyKey,
    WaitSeconds,
    job_answer,
    json_body,
    no_such_job,
    read_job,
    start_job,
)
from worker.records import Record, Status

log = structlog.get_logger(__name__)

start = APIRouter(
    tags=["Start a job"], responses=documented(400, 401, 403, 413, 415, 422, 429, 503)
)
jobs = APIRouter(prefix=JOBS_PATH, tags=["Jobs"], responses=documented(401, 403, 422, 503))

_SUMMARIES = {
    "risk": "Estimate VaR, ES and other measures of a portfolio's loss",
    "prices": "Value each position today",
    "exercise_comparison": "Compare two exercise rules for a Bermudan option",
    "backtest": "Count and test the days on which a loss exceeded VaR",
}
_JOB_ID = re.compile("[0-9a-f]{32}")
_LIST_PARAMETERS = ("status", "limit", "cursor")
_MAY_BE_MISSING = documented(404)


async def _job_id(id: str) -> str:  # noqa: A002
    # Checked here, because it becomes part of a key in the store.
    if not _JOB_ID.fullmatch(id):
        raise no_such_job()
    return id


JobId = Annotated[str, Depends(_job_id)]


def _add_start_route(kind: str) -> None:
    async def post(
        request: Request, context: Shared, owner: Owner, wait: WaitSeconds, key: IdempotencyKey = ""
    ) -> Response:
        submission = await read_submission(kind, request, context.helpers)
        return await start_job(context, owner, submission, key, wait)

    start.post(
        PATHS[kind],
        name=f"start_{kind}",
        summary=_SUMMARIES[kind],
        status_code=202,
        responses=STARTED,
        openapi_extra=json_body(KINDS[kind].request, examples(kind)),
    )(post)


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
    return job_answer(await read_job(context, owner, job_id, wait), wait)


@jobs.get(
    "/{id}/request", summary="Get the request as run, with its seed", responses=_MAY_BE_MISSING
)
def get_request(context: Shared, owner: Owner, job_id: JobId) -> Response:
    request = context.store.get_request(owner, job_id)
    if request is None:
        raise no_such_job()
    return Response(request, media_type="application/json")


@jobs.get(
    "/{id}/report",
    summary="Get the result as one self-contained page",
    response_class=HTMLResponse,
    responses=documented(404, 409),
)
async def get_report(context: Shared, owner: Owner, job_id: JobId) -> Response:
    record = await read_job(context, owner, job_id)
    result = _result(record)
    request = await run_in_threadpool(get_request, context, owner, job_id)
    origin = f"Job {record.id}, finished {record.finished_at:%Y-%m-%d %H:%M:%S} UTC."
    origin += " Book {}, version {}.".format(*record.book) if record.book else ""
    stored = (record.kind, bytes(request.body), result, origin)
    return HTMLResponse(await to_process.run_sync(render_stored, *stored, limiter=context.helpers))


_BYTES = "application/octet-stream"
"""Generated clients do not know a spreadsheet's own media type, so this one is offered too."""


def _add_export_route(suffix: str) -> None:
    async def get_tables(context: Shared, owner: Owner, job_id: JobId, call: Request) -> Response:
        record = await read_job(context, owner, job_id)
        stored = record.kind, _result(record), suffix
        content = await to_process.run_sync(export_stored, *stored, limiter=context.helpers)
        saved_as = {
            "Content-Disposition": f'attachment; filename="{record.kind}-{job_id}.{suffix}"'
        }
        as_bytes = call.headers.get("accept") == _BYTES
        return Response(
            content, headers=saved_as, media_type=_BYTES if as_bytes else MEDIA_TYPES[suffix]
        )

    binary = {"schema": {"type": "string", "format": "binary"}}
    file = dict.fromkeys([MEDIA_TYPES[suffix], _BYTES], binary)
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
    record = await read_job(context, owner, job_id)
    log.info("job_cancel_asked", job_id=job_id, status=record.status.value)
    return job_answer(record)


@jobs.delete("/{id}", summary="Stop and remove a job", status_code=204, responses=_MAY_BE_MISSING)
def delete_job(context: Shared, owner: Owner, job_id: JobId) -> None:
    if not context.store.delete(owner, job_id):
        raise no_such_job()
    log.info("job_deleted", job_id=job_id)


def _result(record: Record) -> bytes:
    if record.result is None:
        raise HTTPException(409, f"The job has no result: its status is {record.status}.")
    return record.result
