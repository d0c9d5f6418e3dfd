"""What an operator can set. Each field is read from the environment variable AMBIT_<FIELD>."""

import os
from pathlib import Path

from platformdirs import user_cache_path
from pydantic import Field, PositiveFloat, PositiveInt, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

MIB = 2**20
_PREFIX = "AMBIT_"
_REDIS_SCHEMES = ("redis://", "rediss://", "unix://")


def variable_name(field: str) -> str:
    return _PREFIX + field.upper()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True, frozen=True, allow_inf_nan=False)

    redis_url: SecretStr | None = None
    """The Redis that holds the cache. Without one, the cache is a SQLite file in `data_dir`."""
    data_dir: Path = Field(default_factory=lambda: user_cache_path("ambitengine"))
    """The folder of the embedded store."""

    cache_max_bytes: int = Field(default=1024 * MIB, ge=MIB)
    """The size of the embedded cache. Redis is capped by its own `maxmemory`."""
    cache_max_entry_bytes: int = Field(default=32 * MIB, ge=0, le=500 * MIB)
    """Larger replies are not stored; 0 stores nothing."""
    cache_ttl_seconds: float = Field(default=86_400, gt=0, le=1e9)
    """How long a reply is kept."""
    cache_timeout_seconds: PositiveFloat = 0.5
    """How long a request waits for the store before it goes on without it."""

    max_body_bytes: PositiveInt = 16 * MIB
    """The largest request body."""
    max_nesting: int = Field(default=32, ge=4, le=100)
    """The most objects and lists that a request may hold one inside another."""
    max_output_values: PositiveInt = 30_000_000
    """The most numbers in one reply."""
    max_work_seconds: PositiveFloat = 120
    """The most estimated work for one request, in seconds of one core."""
    max_memory_bytes: PositiveInt = 2048 * MIB
    """The most estimated working memory for one request."""

    concurrency: PositiveInt = Field(default_factory=lambda: max(4, 2 * _cores()))
    """Requests computed at once. More than the cores, so that a short one need not wait for the long ones."""
    threads: PositiveInt = Field(default_factory=_cores)
    """Threads that one request may use."""
    shutdown_seconds: int = Field(default=20, ge=0)
    """How long running requests may go on after the signal to stop."""

    @field_validator("redis_url")
    @classmethod
    def _has_a_redis_scheme(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None and not url.get_secret_value().startswith(_REDIS_SCHEMES):
            raise ValueError(f"start the URL with one of {', '.join(_REDIS_SCHEMES)}")
        return url
