"""The bodies that the service answers with. Requests and results are the engine's models."""

from datetime import datetime
from typing import TYPE_CHECKING, Union

from pydantic import BaseModel, Field

from engine.jobs.kinds import KINDS
from engine.schema.errors import FieldError
from engine.schema.results import Interim, Outcome
from worker.records import Record, Status

if TYPE_CHECKING:
    Result = Outcome
else:
    Result = Union[*(kind.result for kind in KINDS.values())]


class JobError(BaseModel):
    """Why a job failed."""

    code: str = Field(examples=["calculation_failed", "worker_lost"])
    detail: str


class BookVersion(BaseModel):
    """A stored book's name, and a number that rises with each change. Its ETag is that in
    quotes."""

    name: str
    version: int


class StoredBook(BookVersion):
    positions: int
    size: int = Field(description="Of its request, in bytes.")
    updated_at: datetime


class BookList(BaseModel):
    books: list[StoredBook]


class JobSummary(BaseModel):
    """A job without its figures."""

    id: str
    kind: str = Field(examples=list(KINDS))
    status: Status
    progress: float = Field(ge=0, le=1)
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    expires_at: datetime | None = Field(description="When it will be removed; set once it ends.")
    error: JobError | None
    book: BookVersion | None = Field(None, description="The stored book that it runs on.")


class Job(JobSummary):
    interim: Interim | None = Field(description="The latest estimates of a running risk job.")
    result: Result | None


class JobPage(BaseModel):
    jobs: list[JobSummary]
    next_cursor: str | None = Field(description="Pass it as `cursor` for the next page.")


class Health(BaseModel):
    status: str = "ok"


class Readiness(Health):
    workers: int = Field(description="Live worker processes, with their kernels loaded.")


class Problem(BaseModel):
    """An error, as in RFC 9457."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    errors: list[FieldError] = Field(default=[], description="With 422: each field at fault.")


def summarise(record: Record) -> JobSummary:
    error = JobError.model_validate_json(record.error) if record.error else None
    book = record.book and BookVersion(name=record.book[0], version=record.book[1])
    return JobSummary.model_validate(vars(record) | {"error": error, "book": book})


def job_json(record: Record) -> bytes:
    """A `Job`. Its figures are spliced in as stored, since parsing a large result takes seconds."""
    head = summarise(record).model_dump_json().encode().removesuffix(b"}")
    parts = (head, record.interim or b"null", record.result or b"null")
    return b'%s,"interim":%s,"result":%s}' % parts
