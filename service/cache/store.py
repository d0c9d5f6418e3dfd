"""What the cache needs of the place where it keeps bytes."""

from typing import Protocol


class StoreError(Exception):
    """The store cannot be used just now."""


class Store(Protocol):
    name: str

    async def get(self, key: str) -> bytes | None: ...

    async def put(self, key: str, value: bytes, seconds: float) -> None:
        """Keep `value` for at most `seconds`. A store that is short of room may drop it sooner."""

    async def ping(self) -> None: ...

    async def close(self) -> None: ...
