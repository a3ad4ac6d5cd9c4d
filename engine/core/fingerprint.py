"""Hashes of the engine's source, which keep two releases from mixing their work."""

import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path


def digest(files: Iterable[Path]) -> str:
    """Return a short hash of the files' contents."""
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in sorted(files))).hexdigest()[:16]


@cache
def fingerprint() -> str:
    """Return a hash of the whole engine. Only processes that share it may share a job."""
    return digest(Path(__file__).parent.parent.rglob("*.py"))
