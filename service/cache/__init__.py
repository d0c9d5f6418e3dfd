"""The cache of replies, in Redis or in an embedded SQLite file."""

from service.cache.cache import Cache
from service.cache.sqlite_store import SqliteStore
from service.settings import Settings

__all__ = ["Cache", "open_cache"]


def open_cache(settings: Settings) -> Cache:
    """Connects to nothing yet, so the service starts whatever state its store is in."""
    if settings.redis_url is None:
        return Cache(SqliteStore(settings.data_dir, settings.cache_max_bytes), settings)
    # The client is slow to import, and the embedded mode has no use for it.
    from service.cache.redis_store import RedisStore

    return Cache(RedisStore(settings.redis_url.get_secret_value()), settings)
