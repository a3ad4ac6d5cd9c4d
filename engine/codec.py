"""Payloads as bytes: a JSON header, then the arrays' raw data. Never pickle."""

import json
import struct
from typing import Any

import numpy as np

from engine.rounds import Payload

_LENGTH = struct.Struct("<Q")
_ARRAY = "__array__"


def encode(payload: Payload) -> bytes:
    buffers: list[bytes] = []
    size = 0

    def describe(value: object) -> Any:
        nonlocal size
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
            raise TypeError(f"a payload cannot hold {type(value).__name__}")
        place = {_ARRAY: [value.dtype.str, value.shape, size]}
        buffers.append(value.tobytes())
        size += value.nbytes
        return place

    header = json.dumps(payload, default=describe, separators=(",", ":")).encode()
    return b"".join([_LENGTH.pack(len(header)), header, *buffers])


def decode(data: bytes) -> Payload:
    start = _LENGTH.size + _LENGTH.unpack_from(data)[0]

    def restore(entry: dict[str, Any]) -> Any:
        if _ARRAY not in entry:
            return entry
        dtype, shape, offset = entry[_ARRAY]
        flat = np.frombuffer(data, dtype, int(np.prod(shape)), start + offset)
        return flat.reshape(shape).copy()  # aligned and writable, as kernels expect

    payload: Payload = json.loads(data[_LENGTH.size : start], object_hook=restore)
    return payload
