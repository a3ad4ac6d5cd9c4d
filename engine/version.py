"""Hashes of the engine's source."""

import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path


def digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in sorted(files))).hexdigest()[:16]


@cache
def fingerprint() -> str:
    """Equal in two processes only if their blocks may be mixed."""
    return digest(Path(__file__).parent.rglob("*.py"))
