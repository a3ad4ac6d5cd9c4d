"""Whether the store has room for new jobs."""

import shutil
from pathlib import Path

from starlette.exceptions import HTTPException

from service.problems import RETRY_SOON
from service.settings import Settings

STORE_FULL = "The job store is nearly out of memory. Delete finished jobs, or raise its maxmemory."


def disk_shortage(directory: Path | None, settings: Settings) -> str | None:
    """Return what to say if the disk of the embedded store, in that directory, is all but full."""
    if directory is None or (free := shutil.disk_usage(directory).free) >= settings.min_free_bytes:
        return None
    return f"The job store's disk is full: it has {free:,} bytes free."


def require_disk(settings: Settings) -> None:
    if shortage := disk_shortage(settings.store_dir, settings):
        raise HTTPException(503, shortage, RETRY_SOON)
