"""What jobs need of the place that keeps them, and of the queue that calls workers to them.

Every method blocks, may be called from any thread, and raises `StoreError` if the place cannot be reached.
"""

from collections.abc import Iterable
from typing import Protocol

REQUEST = "request"
"""The chunk that holds the job's request."""


class StoreFull(Exception):
    """There is no room. The message says which limit was met."""


def over_cap(max_bytes: int) -> StoreFull:
    return StoreFull(f"jobs may take {max_bytes:,} bytes in all")


class JobStore(Protocol):
    """Records by id, each with named chunks of bytes. Nothing is ever evicted."""

    def now(self) -> float:
        """The one clock of all who share the store."""

    def insert(self, id: str, key: str, replacing: str | None, record: bytes, request: bytes) -> bool:
        """Add a job and make `key` find it, unless `key` finds another than `replacing`."""

    def find(self, key: str) -> str | None: ...

    def read(self, id: str) -> bytes | None: ...

    def swap(self, id: str, old: bytes, new: bytes, expires: float | None) -> bool:
        """Replace the record if it is still `old`, even in a full store. A job is live while it has no expiry."""

    def live(self) -> dict[str, bytes]: ...

    def expired(self, now: float) -> list[str]:
        """Some of the jobs whose time is up."""

    def remove(self, id: str) -> None:
        """The record, its key and its chunks."""

    def put(self, id: str, name: str, chunk: bytes) -> None:
        """Does nothing unless the job is live, so that a late worker leaves nothing behind."""

    def get(self, id: str, name: str) -> bytes | None: ...

    def names(self, id: str) -> list[str]: ...

    def drop(self, id: str, names: Iterable[str]) -> None: ...

    def close(self) -> None: ...


class Queue(Protocol):
    """First in, first out. It may lose or repeat a message."""

    def send(self, id: str, stamp: float) -> None: ...

    def backlog(self) -> int: ...
