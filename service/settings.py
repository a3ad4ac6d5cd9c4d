"""The API's and the supervisor's settings, from `NESTRISK_*` environment variables."""

import hashlib
import ipaddress
import re
from pathlib import Path
from typing import Literal

from pydantic import Field, SecretStr, field_validator

from worker.settings import WorkerSettings

MIN_SECRET_LENGTH = 8
_KEY = re.compile(
    rf"(?:(?P<name>[\w.-]{{1,64}}):)?(?P<secret>[!-9;-~]{{{MIN_SECRET_LENGTH},}})", re.ASCII
)


class Settings(WorkerSettings):
    api_keys: SecretStr | None = None
    allow_unauthenticated: bool = False
    allowed_hosts: str = ""
    store_dir: Path | None = None
    """Set by `serve` for its API: where the embedded store keeps its files."""
    min_free_bytes: int = Field(default=32 * 2**20, ge=0)
    max_queued_jobs: int = Field(default=2000, ge=1)
    max_queued_seconds: float = Field(default=7 * 24 * 3600, gt=0, le=1e9)
    max_books: int = Field(default=100, ge=1)
    max_book_bytes: int = Field(default=256 * 2**20, ge=1)
    max_wait_seconds: float = Field(default=60, ge=0)
    fsync: Literal["always", "everysec"] = "always"

    @field_validator("api_keys")
    @classmethod
    def _well_formed(cls, keys: SecretStr | None) -> SecretStr | None:
        _owners(keys)
        return keys

    @property
    def owners(self) -> dict[str, str]:
        """Each secret's owner. Secrets under one name share their jobs, which allows rotation."""
        return _owners(self.api_keys)


def _owners(keys: SecretStr | None) -> dict[str, str]:
    owners = {}
    for entry in keys.get_secret_value().split(",") if keys else []:
        match = _KEY.fullmatch(entry.strip())
        if match is None or match["secret"] in owners:
            raise ValueError(
                "must be NAME:SECRET or SECRET entries between commas, each secret different and "
                f"of {MIN_SECRET_LENGTH} or more ASCII characters with no space, comma or colon"
            )
        secret = match["secret"]
        owners[secret] = f"key-{match['name'] or hashlib.sha256(secret.encode()).hexdigest()[:32]}"
    return owners


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
