"""The settings that every role shares, from `NESTRISK_*` environment variables."""

from typing import Literal

from pydantic import Field, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from worker.connection import check_url


class WorkerSettings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="NESTRISK_", env_ignore_empty=True, frozen=True, allow_inf_nan=False
    )

    redis_url: str | None = Field(default=None, repr=False)
    retention_seconds: float = Field(default=7 * 24 * 3600, gt=0, le=1e9)
    lease_seconds: float = Field(default=10, ge=1)
    step_timeout_seconds: float = Field(default=600, gt=0)
    max_attempts: int = Field(default=5, ge=1)
    max_job_bytes: int = Field(default=4 * 2**30, ge=1)
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("redis_url")
    @classmethod
    def _usable(cls, url: str | None) -> str | None:
        if url is not None:
            check_url(url)
        return url

    @field_validator("log_level", mode="before")
    @classmethod
    def _any_case(cls, level: str) -> str:
        return level.lower()

    @property
    def store_url(self) -> str:
        if self.redis_url is None:
            raise ValueError("NESTRISK_REDIS_URL is not set")
        return self.redis_url

    @property
    def beat_seconds(self) -> float:
        """How often leases are renewed and lost work is looked for."""
        return self.lease_seconds / 5
