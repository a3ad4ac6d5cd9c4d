"""A client for the service.

with Client("http://127.0.0.1:8000") as client:
    job = client.wait(client.submit(request).id)
"""

import json
import math
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Self, TypeVar
from urllib.parse import quote, urlencode

import httpx
from pydantic import BaseModel, ValidationError
from pydantic_core import to_json

from engine.book.requests import Request
from engine.jobs.reader import dump_request
from engine.schema.fields import Terms
from service.kinds import PATHS, guess_kind
from service.models import BookList, Job, JobPage, JobSummary, Problem, StoredBook
from service.settings import is_loopback
from worker.records import Status

__all__ = ["Client", "Job", "JobSummary", "Problem", "ServiceError", "Status", "StoredBook"]

_WORTH_RETRYING = {429, 502, 503, 504}
_JSON = {"Content-Type": "application/json"}
_ANSWER_SECONDS, _PAGE = 120.0, 1000
Model = TypeVar("Model", bound=BaseModel)


class ServiceError(Exception):
    """The service refused a request, or could not be reached (as status 503)."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.detail)
        self.problem = problem


class Client:
    """Each call is retried for `retry_seconds` while the service is away, busy or full."""

    def __init__(
        self, url: str, *, api_key: str | None = None, retry_seconds: float = 60.0
    ) -> None:
        self.retry_seconds = retry_seconds
        self._http = httpx.Client(
            base_url=url,
            headers={"Authorization": f"Bearer {api_key}"} if api_key else {},
            trust_env=not is_loopback(httpx.URL(url).host),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def submit(
        self,
        request: Request | Mapping[str, Any] | bytes,
        *,
        kind: str | None = None,
        idempotency_key: str | None = None,
        wait: int = 0,
    ) -> Job:
        """Start a job, and wait up to `wait` seconds for its end.

        Retries carry one idempotency key, so they make one job. Give your own key to have that
        hold across restarts of your program too.
        """
        kind = request.kind if isinstance(request, Request) else kind
        body, headers = _as_json(request), _once(idempotency_key)
        path = PATHS[kind or guess_kind(body if isinstance(request, Request) else request)]
        return _parsed(Job, self._send("POST", path, wait=wait, body=body, headers=headers))

    def get(self, job_id: str, *, wait: int = 0) -> Job:
        return _parsed(Job, self._send("GET", _path(job_id), wait=wait))

    def wait(
        self,
        job_id: str,
        *,
        timeout: float = math.inf,
        on_update: Callable[[Job], object] | None = None,
    ) -> Job:
        """The job once it has ended, in any way. `on_update` sees it about once a second."""
        deadline = time.monotonic() + timeout
        while True:
            asked = time.monotonic()
            job = self.get(
                job_id, wait=math.ceil(max(0, min(deadline - asked, 1 if on_update else 30)))
            )
            if on_update:
                on_update(job)
            if job.status.ended:
                return job
            if time.monotonic() >= deadline:
                raise TimeoutError(f"job {job_id} is still {job.status}")
            # In case the service, or a proxy, does not hold answers back.
            time.sleep(max(0, asked + 0.5 - time.monotonic()))

    def cancel(self, job_id: str) -> Job:
        return _parsed(Job, self._send("POST", f"{_path(job_id)}/cancel"))

    def delete(self, job_id: str) -> None:
        """Stop the job and remove it. One that is already gone is no error, so retries are safe."""
        self._remove(_path(job_id))

    def _remove(self, path: str) -> None:
        try:
            self._send("DELETE", path)
        except ServiceError as error:
            if error.problem.status != 404:
                raise

    def list(
        self, *, status: Status | str | None = None, limit: int | None = None
    ) -> list[JobSummary]:
        """The jobs without their results, newest first: all of them, or at most `limit`."""
        jobs, most = list[JobSummary](), math.inf if limit is None else limit
        query = {"status": str(status)} if status else {}
        while len(jobs) < most:
            query["limit"] = str(min(most - len(jobs), _PAGE))
            page = _parsed(JobPage, self._send("GET", f"/v1/jobs?{urlencode(query)}"))
            jobs += page.jobs
            if page.next_cursor is None:
                break
            query["cursor"] = page.next_cursor
        return jobs

    def report(self, job_id: str) -> str:
        """The result as an HTML page."""
        return self._send("GET", f"{_path(job_id)}/report").text

    def tables(self, job_id: str, suffix: Literal["csv", "xlsx"] = "csv") -> bytes:
        """The result's tables, as the content of a file."""
        return self._send("GET", f"{_path(job_id)}/result.{suffix}").content

    def put_book(
        self, name: str, request: Request | Mapping[str, Any] | bytes, *, version: int | None = None
    ) -> StoredBook:
        """Store a risk request. Given a `version`, replace only that one, or else fail with 412."""
        body, headers = _as_json(request), _JSON | _if_match(version)
        return _parsed(StoredBook, self._send("PUT", _book(name), body=body, headers=headers))

    def books(self) -> Sequence[StoredBook]:
        return _parsed(BookList, self._send("GET", "/v1/books")).books

    def get_book(self, name: str) -> tuple[dict[str, Any], int]:
        """The book's risk request, and its version."""
        answer = self._send("GET", _book(name))
        return json.loads(answer.content), int(answer.headers["ETag"].strip('W/"'))

    def patch_book(
        self,
        name: str,
        *,
        add: Sequence[Any] = (),
        remove: Sequence[str] = (),
        market: Mapping[str, Any] | None = None,
        version: int | None = None,
        idempotency_key: str | None = None,
    ) -> StoredBook:
        """Add positions, remove others by id, or change the market. Retries change it once."""
        body = _as_json({"add": add, "remove": remove, "market": market or {}})
        headers = _once(idempotency_key) | _if_match(version)
        return _parsed(StoredBook, self._send("PATCH", _book(name), body=body, headers=headers))

    def delete_book(self, name: str) -> None:
        """One that is already gone is no error."""
        self._remove(_book(name))

    def book_risk(self, name: str, *, idempotency_key: str | None = None, wait: int = 0) -> Job:
        """Start a risk job on the book as it now is."""
        path, headers = f"{_book(name)}/risk", _once(idempotency_key)
        return _parsed(Job, self._send("POST", path, wait=wait, headers=headers))

    def what_if(
        self,
        name: str,
        *,
        add: Sequence[Any] = (),
        remove: Sequence[str] = (),
        assets: Sequence[Any] = (),
        correlations: Sequence[Any] = (),
        idempotency_key: str | None = None,
        wait: int = 0,
    ) -> Job:
        """Start a job that finds what this trade would do to the book's measures."""
        trade = {"add": add, "remove": remove, "assets": assets, "correlations": correlations}
        path, body, headers = f"{_book(name)}/what-if", _as_json(trade), _once(idempotency_key)
        return _parsed(Job, self._send("POST", path, wait=wait, body=body, headers=headers))

    def _send(
        self,
        method: str,
        path: str,
        *,
        wait: int = 0,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> httpx.Response:
        headers = {**(headers or {}), **({"Prefer": f"wait={wait}"} if wait else {})}
        timeout = httpx.Timeout(_ANSWER_SECONDS + wait, connect=5)
        give_up, pause = math.inf, 0.1
        while True:
            try:
                answer = self._http.request(
                    method, path, content=body, headers=headers, timeout=timeout
                )
            except httpx.TransportError as error:
                detail = f"no answer from {self._http.base_url}: {error}"
                problem = Problem(title="Service Unavailable", status=503, detail=detail)
                # A held call that is cut again would count as one long outage.
                headers.pop("Prefer", None)
            else:
                if answer.is_success:
                    return answer
                problem = _problem(answer)
                if (asked := answer.headers.get("Retry-After", "")).isdecimal():
                    pause = max(pause, int(asked))
            give_up = min(give_up, time.monotonic() + self.retry_seconds)
            if problem.status not in _WORTH_RETRYING or time.monotonic() + pause > give_up:
                raise ServiceError(problem)
            time.sleep(pause)
            pause = min(2 * pause, 2.0)


def _as_json(request: Request | Mapping[str, Any] | bytes) -> bytes:
    """With dates, decimals and NumPy's numbers and arrays, which the engine takes too."""
    if isinstance(request, Request | bytes):
        return request if isinstance(request, bytes) else dump_request(request)
    if not isinstance(request, Mapping):
        raise TypeError(f"expected a request, a dict or bytes, not {type(request).__name__}")
    fields = {name: _stated(value) for name, value in request.items()}
    return to_json(fields, fallback=lambda value: value.tolist())


def _stated(value: Any) -> Any:
    """Positions that are models are sent with only the fields that they were given."""
    if isinstance(value, list | tuple) and any(isinstance(each, Terms) for each in value):
        return [v.model_dump(exclude_unset=True) if isinstance(v, Terms) else v for v in value]
    return value


def _once(key: str | None) -> dict[str, str]:
    return _JSON | {"Idempotency-Key": key or uuid.uuid4().hex}


def _if_match(version: int | None) -> dict[str, str]:
    return {} if version is None else {"If-Match": f'"{version}"'}


def _book(name: str) -> str:
    return f"/v1/books/{quote(name, safe='')}"


def _path(job_id: str) -> str:
    return f"/v1/jobs/{quote(job_id, safe='')}"


def _parsed(model: type[Model], answer: httpx.Response) -> Model:
    try:
        return model.model_validate_json(answer.content)
    except ValidationError as error:
        detail = f"{answer.url} did not answer as nestrisk does"
        raise ServiceError(Problem(title="Bad Gateway", status=502, detail=detail)) from error


def _problem(answer: httpx.Response) -> Problem:
    try:
        return Problem.model_validate(answer.json())
    except ValueError:
        detail = f"{answer.url} answered {answer.status_code} {answer.reason_phrase}"
        return Problem(title=answer.reason_phrase, status=answer.status_code, detail=detail)
