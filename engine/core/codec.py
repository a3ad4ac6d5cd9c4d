"""Records as bytes, for other processes: a JSON header, then the arrays' raw data.

Only registered types are rebuilt, so stored bytes can never run code as a pickle could.
"""

import json
import struct
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import numpy as np

T = TypeVar("T")

RECORDS: dict[str, type] = {}
_LENGTH = struct.Struct("<Q")


@dataclass_transform(frozen_default=True)
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that may cross between processes.

    Its fields may hold numbers, text, None, numeric arrays, other records, and lists, tuples and
    dicts of these. Threads share a record's arrays, so nothing may write to them.
    """
    if RECORDS.setdefault(cls.__name__, cls) is not cls:
        raise TypeError(f"there is already a record called {cls.__name__}")
    return dataclass(frozen=True)(cls)


def encode(content: object) -> bytes:
    """Return bytes that `decode` turns back into an equal value, to the last bit."""
    data = bytearray()

    def tagged(value: Any) -> Any:
        kind = type(value)
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, int | float | str):
            return value
        if kind is np.ndarray and value.dtype.kind in "biuf":
            data.extend(value.tobytes())
            return {"array": [value.dtype.str, value.shape, len(data) - value.nbytes]}
        if kind in (list, tuple, dict):
            return {kind.__name__: [tagged(v) for v in (value.items() if kind is dict else value)]}
        if RECORDS.get(kind.__name__) is kind:
            return {kind.__name__: [tagged(getattr(value, n)) for n in value.__dataclass_fields__]}
        raise TypeError(f"a record cannot hold {kind.__name__}")

    header = json.dumps(tagged(content), separators=(",", ":")).encode()
    return b"".join([_LENGTH.pack(len(header)), header, data])


def decode(data: bytes) -> Any:
    """Return the value that `encode` was given."""
    start = _LENGTH.size + _LENGTH.unpack_from(data)[0]
    containers = {"list": list, "tuple": tuple, "dict": dict}

    def restored(entry: dict[str, list[Any]]) -> Any:
        ((tag, parts),) = entry.items()
        if tag != "array":
            return containers[tag](parts) if tag in containers else RECORDS[tag](*parts)
        dtype, shape, offset = parts
        flat = np.frombuffer(data, dtype, int(np.prod(shape)), start + offset)
        return flat.reshape(shape).copy()  # Kernels expect aligned, writable arrays.

    return json.loads(data[_LENGTH.size : start], object_hook=restored)
