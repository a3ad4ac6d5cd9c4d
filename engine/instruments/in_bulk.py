"""Reads a long list of plain options by column, which is quicker than one by one.

No rule is stated again here. Each column's extreme numbers or distinct texts go through the model
itself, and if anything is amiss the whole list is read in the usual way.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import ValidationError, ValidatorFunctionWrapHandler

from engine.core.arrays import transposed
from engine.instruments.american import American
from engine.instruments.european import European
from engine.instruments.position import Position
from engine.schema.effort import counting_errors
from engine.schema.limits import MAX_POSITIONS

_LEAST = 200
_MODELS: dict[str, type[Position]] = {"european": European, "american": American}
_NUMBERS = {float, int, np.float64, np.int64}
_FREE_TEXT = ("id", "book")
"""These are kept as they are, and only their length is limited."""


def _column(model: type[Position], first: dict[str, Any], name: str, values: list[Any]) -> Any:
    """Return the values as the model reads them, which may be the same list, or raise."""

    def read(value: Any) -> Any:
        return getattr(model.model_validate(first | {name: value}), name)

    kinds = set(map(type, values))
    if kinds <= _NUMBERS and math.isfinite(sum(values)):
        if all(type(read(end)) is float for end in (min(values), max(values))):
            return values if kinds == {float} else list(map(float, values))
    elif kinds == {str} and name in _FREE_TEXT:
        "".join(values).encode()  # It raises for half of a surrogate pair.
        read(min(values, key=len)), read(max(values, key=len))
        return values
    elif kinds == {str}:
        meanings = {text: read(text) for text in set(values)}
        same = all(text == meaning for text, meaning in meanings.items())
        return values if same else list(map(meanings.__getitem__, values))
    raise ValueError(f"{name} is not a plain column")


def _alike(model: type[Position], entries: Sequence[dict[str, Any]]) -> list[Position]:
    """Return entries that have the same type and fields as positions."""
    first = model.model_validate(entries[0])
    columns = dict(
        zip(entries[0], transposed(map(dict.values, entries), len(entries[0])), strict=True)
    )
    rows = list(map(vars(first).__or__, entries))
    for name, values in columns.items():
        if (read := _column(model, entries[0], name, values)) is not values:
            for row, value in zip(rows, read, strict=True):
                row[name] = value
    # This is what `model_construct` does, without its work for each field.
    positions, given, put = [], first.model_fields_set, object.__setattr__
    for row in rows:
        positions.append(position := object.__new__(model))
        put(position, "__dict__", row)
        put(position, "__pydantic_fields_set__", given)
        put(position, "__pydantic_extra__", None)
        put(position, "__pydantic_private__", None)
    return positions


def read_in_bulk(entries: Any, handler: ValidatorFunctionWrapHandler) -> Any:
    """Return a portfolio, as `handler` would."""
    if type(entries) is not list or not _LEAST <= len(entries) <= MAX_POSITIONS:
        return handler(entries)
    shapes: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for place, entry in enumerate(entries):
        if type(entry) is dict and type(kind := entry.get("type")) is str:
            shapes[kind, *entry].append(place)
    found: list[Any] = [None] * len(entries)
    for (kind, *_), places in shapes.items():
        if kind in _MODELS and len(places) >= _LEAST:
            with suppress(ValueError, OverflowError), counting_errors():
                alike = _alike(_MODELS[kind], list(map(entries.__getitem__, places)))
                for place, position in zip(places, alike, strict=True):
                    found[place] = position
    left = [place for place, position in enumerate(found) if position is None]
    if len(left) < len(entries):
        with suppress(ValidationError), counting_errors():
            rest = handler([entries[place] for place in left]) if left else []
            for place, position in zip(left, rest, strict=True):
                found[place] = position
            return found
    return handler(entries)
