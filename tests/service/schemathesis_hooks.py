"""Tells Schemathesis of the forms that the reader accepts on purpose, beyond the schema."""

import contextlib
from urllib.parse import urljoin

import requests
import schemathesis
from jsonschema_rs import Draft202012Validator
from schemathesis.core.failures import AcceptedNegativeData

TEXT_FIELDS = {"id", "asset", "assets", "book", "name"}


def tidied(value, field=None):
    """With null fields left out, and numbers that were written as strings made numbers."""
    if isinstance(value, dict):
        return {name: tidied(part, name) for name, part in value.items() if part is not None}
    if isinstance(value, list):
        return [tidied(part, field) for part in value]
    if isinstance(value, str) and field not in TEXT_FIELDS:
        with contextlib.suppress(ValueError):
            return float(value)
    return value


@schemathesis.hook
def filter_failure(context, failure, case, response):
    if not isinstance(failure, AcceptedNegativeData) or not isinstance(case.body, dict):
        return True
    body = case.operation.definition.raw["requestBody"]["content"]["application/json"]["schema"]
    schema = Draft202012Validator(
        body | {"components": case.operation.schema.raw_schema["components"]}
    )
    return schema.is_valid(case.body) or not schema.is_valid(tidied(case.body))


@schemathesis.hook
def after_call(context, case, response):
    """Generated jobs may ask for hours of work."""
    if response.status_code == 202:
        job = urljoin(response.request.url, response.headers["location"][0])
        requests.post(f"{job}/cancel", timeout=10)
