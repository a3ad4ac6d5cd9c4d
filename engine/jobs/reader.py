"""Reading a request from JSON or a mapping, with errors that point at the fields at fault."""

import json
from collections import Counter
from collections.abc import Mapping
from itertools import chain
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from engine.book.requests import Request
from engine.core.collector import collector_paused
from engine.jobs.job import AnyRequest
from engine.jobs.kinds import KINDS
from engine.market.correlation import repairs_put_off
from engine.schema.effort import counting_errors
from engine.schema.errors import FieldError, InvalidRequest, nearest, pointer, quoted, refuse
from engine.schema.fields import Terms, read_word
from engine.schema.limits import MAX_BODY_BYTES, MAX_ERRORS, MAX_NESTING, MAX_VALUES

AnyTerms = TypeVar("AnyTerms", bound=Terms)
_LONG = 16
_TOO_DEEP = f"is nested deeper than the limit of {MAX_NESTING} levels"


class _Repeated(dict[str, Any]):
    """An object in which a key stood twice: `json` would keep the last in silence."""

    key: str


_NESTED = {dict, list, _Repeated}


def _read_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries = dict(pairs)
    if len(entries) == len(pairs):
        return entries
    repeated = _Repeated(entries)
    repeated.key = Counter(key for key, _ in pairs).most_common(1)[0][0]
    return repeated


def _checked_keys(node: Any, path: tuple[str | int, ...] = ()) -> int:
    """Return how many keys it has in all. Refuse a repeated key, and nesting that is too deep."""
    if len(path) >= MAX_NESTING:
        raise refuse(pointer(*path), _TOO_DEEP)
    if isinstance(node, _Repeated):
        raise refuse(pointer(*path, node.key), "is given more than once")
    if isinstance(node, list) and len(node) > _LONG:
        if not (kinds := set(map(type, node))) & _NESTED:
            return 0
        values = chain.from_iterable(map(dict.values, node))
        if (
            kinds == {dict}
            and len(path) + 1 < MAX_NESTING
            and _NESTED.isdisjoint(map(type, values))
        ):
            return sum(map(len, node))
    children = node.items() if isinstance(node, dict) else enumerate(node)
    within = (_checked_keys(c, (*path, step)) for step, c in children if isinstance(c, dict | list))
    return sum(within) + len(node) * isinstance(node, dict)


def _without_repeats(text: str) -> Any:
    """Return the document. Looking for repeated keys is slow, so colons are counted first."""
    document = json.loads(text)
    keys = _checked_keys(document) if isinstance(document, dict) else text.count(":")
    if keys != text.count(":") and keys != sum(text.count(f"{c}:") for c in '" \t\n\r'):
        del document
        _checked_keys(document := json.loads(text, object_pairs_hook=_read_object))
    return document


def _cause(error: json.JSONDecodeError) -> str:
    """Return what is wrong with the text, in its writer's terms where it is a common slip."""
    text, place = error.doc, error.pos
    ahead, where = text[place : place + 3], f"at line {error.lineno}, column {error.colno}"
    if not text.strip():
        return "it is empty"
    if ahead == "```":
        return f"there is a code fence (```) {where}; remove the fence's lines"
    if ahead.startswith(("//", "/*", "#")):
        return f"there is a comment {where}, and JSON has none"
    if ahead.startswith(("'", "“", "”", "‘")):
        return f"there is a single or curly quotation mark {where}; use straight double ones"
    closes = ahead.startswith(("}", "]")) and text[:place].rstrip().endswith(",")
    if closes or "trailing comma" in error.msg:
        return f"there is a trailing comma before the closing bracket {where}; remove it"
    return str(error)


def parse_json(data: bytes) -> dict[str, Any]:
    """Return the JSON object in `data`: UTF-8, -16 or -32, with or without a byte-order mark."""
    if len(data) > MAX_BODY_BYTES:
        raise refuse("", f"the request is over the limit of {MAX_BODY_BYTES} bytes")
    if len(data) > MAX_VALUES and sum(map(data.count, b",[{")) > MAX_VALUES:
        raise refuse("", f"the request has more values than the limit of {MAX_VALUES}")
    try:
        text = data.decode(json.detect_encoding(data))
        document = _without_repeats(text)
    except InvalidRequest:
        raise
    except UnicodeDecodeError as error:
        raise refuse("", f"byte {error.start} is not valid text; save it as UTF-8") from None
    except RecursionError:
        raise refuse("", f"the request {_TOO_DEEP}") from None
    except json.JSONDecodeError as error:
        raise refuse("", f"not valid JSON: {_cause(error)}") from None
    except ValueError as error:
        raise refuse("", f"not valid JSON: {error}") from None
    if not isinstance(document, dict):
        raise refuse("", "the request must be a JSON object")
    return document


def _locate(error: ErrorDetails, document: Any) -> list[str | int]:
    """Return the keys and indices that lead to the error, without pydantic's union tags."""
    steps: list[str | int] = []
    node, tag_passed = document, False
    for step in error["loc"]:
        is_object = isinstance(node, Mapping)
        if is_object and not tag_passed and steps and read_word(node.get("type")) == step:
            tag_passed = True
        elif step not in ("(list)", "(object)", "(single)", "[key]") or (
            is_object and step in node
        ):
            steps.append(step)
            listed = isinstance(node, list | tuple) and isinstance(step, int)
            node = node.get(step) if is_object else node[step] if listed else None
            tag_passed = False
    return [*steps, "type"] if error["type"].startswith("union_tag") else steps


def _explain(error: ErrorDetails) -> str:
    """Return pydantic's error reworded to follow a field's pointer, as in "is required"."""
    context = error.get("ctx", {})
    match error["type"]:
        case "value_error":
            return str(context["error"]).encode(errors="replace").decode()
        case "missing" | "union_tag_not_found":
            return "is required"
        case "union_tag_invalid" | "literal_error":
            expected = context.get("expected_tags") or context["expected"]
            given = context.get("tag", error["input"])
            names = expected.split("'")[1::2]
            return f"{quoted(given)} is not one of {', '.join(names)}{nearest(str(given), names)}"
        case "too_long":
            return f"has more entries than the limit of {context['max_length']}"
        case "too_short":
            least = context["min_length"]
            return "must not be empty" if least == 1 else f"needs at least {least} entries"
        case "less_than_equal":
            return f"is over the limit of {context['le']:g}"
        case "model_type" | "model_attributes_type" | "dict_type":
            return "must be an object"
    return error["msg"].replace("Input should", "must").replace("String should", "must")


@collector_paused()
def validate(model: type[AnyTerms], data: bytes | Mapping[str, Any]) -> AnyTerms:
    """Return the request with its schema checked, but not resolved against its market."""
    document = parse_json(data) if isinstance(data, bytes) else dict(data)
    try:
        with counting_errors():
            return model.model_validate(document)
    except ValidationError as error:
        errors = [
            FieldError(pointer=pointer(*_locate(line, document)), detail=_explain(line))
            for line in error.errors(include_url=False)[:MAX_ERRORS]
        ]
        raise InvalidRequest(errors) from None


@collector_paused()
def read_request(model: type[AnyRequest], data: bytes | Mapping[str, Any]) -> AnyRequest:
    """Return the request, once it has been validated and its job prepared without a refusal."""
    request = validate(model, data)
    with repairs_put_off():
        KINDS[request.kind].prepare(request)
    return request


def dump_request(request: Request) -> bytes:
    """Return JSON that reads back as the same request."""
    return request.model_dump_json(exclude_unset=True).encode()
