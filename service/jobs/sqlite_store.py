"""Jobs in one SQLite file, apart from the cache's, so that neither eviction nor a damaged cache can touch them."""

import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from service.cache.store import StoreError
from service.jobs.store import REQUEST, StoreFull, over_cap
from service.sqlite_file import SqliteFile, bytes_in_use

FILE_NAME = "jobs-1.sqlite3"

_TABLES = """
CREATE TABLE IF NOT EXISTS jobs (id TEXT PRIMARY KEY, key TEXT UNIQUE, expires REAL, record BLOB NOT NULL);
CREATE INDEX IF NOT EXISTS jobs_by_expiry ON jobs (expires);
CREATE TABLE IF NOT EXISTS chunks (
    job TEXT NOT NULL REFERENCES jobs ON DELETE CASCADE, name TEXT NOT NULL, data BLOB NOT NULL, UNIQUE (job, name)
);
"""
_PUT = "INSERT OR REPLACE INTO chunks SELECT id, ?, ? FROM jobs WHERE id = ? AND expires IS NULL"


class SqliteJobStore:
    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._file, self._max_bytes = SqliteFile(folder / FILE_NAME, _TABLES, timeout=5), max_bytes
        self._lock = threading.Lock()

    def now(self) -> float:
        return time.time()

    def insert(self, id: str, key: str, replacing: str | None, record: bytes, request: bytes) -> bool:
        with self._transaction() as database:
            self._require_room(database, len(record) + len(request))
            database.execute("UPDATE jobs SET key = NULL WHERE id = ?", (replacing,))
            added = database.execute("INSERT OR IGNORE INTO jobs VALUES (?, ?, NULL, ?)", (id, key, record)).rowcount
            database.execute(_PUT, (REQUEST, request, id))
            return bool(added)

    def find(self, key: str) -> str | None:
        return self._one("SELECT id FROM jobs WHERE key = ?", key)

    def read(self, id: str) -> bytes | None:
        return self._one("SELECT CAST(record AS BLOB) FROM jobs WHERE id = ?", id)

    def swap(self, id: str, old: bytes, new: bytes, expires: float | None) -> bool:
        with self._transaction() as database:
            change = "UPDATE jobs SET record = ?, expires = ? WHERE id = ? AND CAST(record AS BLOB) = ?"
            return bool(database.execute(change, (new, expires, id, old)).rowcount)

    def live(self) -> dict[str, bytes]:
        return dict(self._rows("SELECT id, CAST(record AS BLOB) FROM jobs WHERE expires IS NULL"))

    def expired(self, now: float) -> list[str]:
        return [id for (id,) in self._rows("SELECT id FROM jobs WHERE expires <= ? LIMIT 500", now)]

    def remove(self, id: str) -> None:
        self.drop(id, self.names(id))
        self._rows("DELETE FROM jobs WHERE id = ?", id)

    def put(self, id: str, name: str, chunk: bytes) -> None:
        with self._transaction() as database:
            self._require_room(database, len(chunk))
            database.execute(_PUT, (name, chunk, id))

    def get(self, id: str, name: str) -> bytes | None:
        return self._one("SELECT CAST(data AS BLOB) FROM chunks WHERE job = ? AND name = ?", id, name)

    def names(self, id: str) -> list[str]:
        return [name for (name,) in self._rows("SELECT name FROM chunks WHERE job = ?", id)]

    def drop(self, id: str, names: Iterable[str]) -> None:
        # One at a time, so that others get their turn while gigabytes are freed.
        for name in names:
            self._rows("DELETE FROM chunks WHERE job = ? AND name = ?", id, name)

    def close(self) -> None:
        with self._lock:
            self._file.disconnect()

    def _require_room(self, database: sqlite3.Connection, size: int) -> None:
        if bytes_in_use(database) + size > self._max_bytes:
            raise over_cap(self._max_bytes)

    def _one(self, statement: str, *values: object) -> Any:
        return next((value for (value,) in self._rows(statement, *values)), None)

    def _rows(self, statement: str, *values: object) -> list[Any]:
        with self._transaction() as database:
            return database.execute(statement, values).fetchall()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            try:
                with self._file.connect() as database:
                    yield database
            except (sqlite3.Error, OSError) as error:
                self._file.disconnect()
                if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL:
                    raise StoreFull("the disk is full") from error
                raise StoreError(f"{self._file.path}: {error}") from error
