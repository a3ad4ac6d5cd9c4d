"""How kernels are compiled and cached.

Numba's cache notices a change only in a kernel's own file, so each module's cache lives in a
directory named after a hash of that module and of this folder. A kernel may therefore call
only kernels of its own file and of `engine.core.kernels`.
"""

import inspect
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from engine.core.fingerprint import digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add only: reassociation would undo the range reductions in `elementary`.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


@cache
def _cache_directory(source: str) -> Path | None:
    """Return a writable directory for one module's compiled code, or None if there is none."""
    try:
        root = Path(os.environ.get("NESTRISK_CACHE_DIR") or Path.home() / ".cache" / "nestrisk")
        directory = root / digest({Path(source), *Path(__file__).parent.glob("*.py")})
        directory.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return directory if os.access(directory, os.W_OK) else None


def kernel(function: Function, **options: Any) -> Function:
    """Return `function` as a serial loop that compiles on first use and releases the GIL."""
    directory = _cache_directory(inspect.getfile(function))
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(directory or "")
    try:
        return cast(
            Function, numba.njit(cache=directory is not None, **_OPTIONS | options)(function)
        )
    finally:
        config.CACHE_DIR = before


def summing_kernel(function: Function) -> Function:
    """Return a kernel that may add in any order, so that its sums vectorise."""
    return kernel(function, fastmath={"contract", "reassoc"})


def inline(function: Function) -> Function:
    """Return `function` compiled into its callers, so that their loops still vectorise."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))
