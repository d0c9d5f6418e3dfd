"""The shared store. Every key has an expiry, so Redis can evict it under `volatile-lru`."""

import logging
import math
from collections.abc import Awaitable
from typing import Any

from redis.asyncio import BlockingConnectionPool, Redis
from redis.exceptions import RedisError, ResponseError

from service.cache.store import StoreError

_PREFIX = "ambit:cache:"
_log = logging.getLogger(__name__)


class RedisStore:
    name = "redis"

    def __init__(self, url: str) -> None:
        # The default pool fails a request when all its connections are busy; this one waits.
        self._redis = Redis.from_pool(BlockingConnectionPool.from_url(url, max_connections=32))

    async def get(self, key: str) -> bytes | None:
        # Unlike GET, MGET reads a key of another type as absent, and the next `put` replaces it.
        (value,) = await _call(self._redis.mget([_PREFIX + key]))
        return value

    async def put(self, key: str, value: bytes, seconds: float) -> None:
        try:
            await _call(self._redis.set(_PREFIX + key, memoryview(value), px=math.ceil(1000 * seconds)))
        except StoreError as error:
            if not isinstance(error.__cause__, ResponseError):
                raise
            # A full or read-only Redis still serves what it has.
            _log.warning("Redis did not store a reply: %s", error)

    async def ping(self) -> None:
        await _call(self._redis.ping())

    async def close(self) -> None:
        await _call(self._redis.aclose())


async def _call(command: Awaitable[Any]) -> Any:
    try:
        return await command
    except (RedisError, OSError) as error:
        raise StoreError(error) from error
