"""The embedded store: one SQLite file, capped in size, that drops the least recently used entries first."""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from service.cache.store import StoreError
from service.sqlite_file import SqliteFile, bytes_in_use

FILE_NAME = "cache-1.sqlite3"
"""The number is the version of the tables, so that releases with different ones can share a folder."""

_T = TypeVar("_T")
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)

# Values have their own table so that marking an entry as used does not rewrite them.
_TABLES = """
CREATE TABLE IF NOT EXISTS entries (id INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, expires REAL, used REAL);
CREATE TABLE IF NOT EXISTS contents (id INTEGER PRIMARY KEY REFERENCES entries ON DELETE CASCADE, value BLOB);
CREATE INDEX IF NOT EXISTS entries_by_expiry ON entries (expires);
CREATE INDEX IF NOT EXISTS entries_by_use ON entries (used);
"""
_READ = "SELECT id, CAST(value AS BLOB) FROM entries JOIN contents USING (id) WHERE key = ? AND expires > ?"
_DROP_LEAST_USED = "DELETE FROM entries WHERE id = (SELECT id FROM entries ORDER BY used LIMIT 1)"


class SqliteStore:
    name = "sqlite"

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._file = SqliteFile(folder / FILE_NAME, _TABLES, timeout=1)
        self._max_bytes = max_bytes
        self._thread = ThreadPoolExecutor(1, "ambit-sqlite")

    async def get(self, key: str) -> bytes | None:
        def read(database: sqlite3.Connection) -> bytes | None:
            row = database.execute(_READ, (key, time.time())).fetchone()
            if row is None:
                return None
            database.execute("UPDATE entries SET used = ? WHERE id = ?", (time.time(), row[0]))
            return row[1]

        return await self._transact(read)

    async def put(self, key: str, value: bytes, seconds: float) -> None:
        def write(database: sqlite3.Connection) -> None:
            now = time.time()
            database.execute("DELETE FROM entries WHERE key = ? OR expires <= ?", (key, now))
            while bytes_in_use(database) > room:
                if not database.execute(_DROP_LEAST_USED).rowcount:
                    return
            entry = database.execute("INSERT INTO entries VALUES (NULL, ?, ?, ?)", (key, now + seconds, now))
            database.execute("INSERT INTO contents VALUES (?, ?)", (entry.lastrowid, value))

        # The margin is for page headers, and for pages that the tables and indexes may have to split.
        room = self._max_bytes - 1.01 * len(value) - 2**16
        if room > 2**16:
            await self._transact(write)

    async def ping(self) -> None:
        await self._transact(lambda database: database.execute("SELECT 1 FROM entries LIMIT 1").fetchone())

    async def close(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._file.disconnect))
        self._thread.shutdown()

    async def _transact(self, work: Callable[[sqlite3.Connection], _T]) -> _T:
        try:
            return await asyncio.wrap_future(self._thread.submit(self._transact_or_start_again, work))
        except (sqlite3.Error, OSError) as error:
            raise StoreError(f"{self._file.path}: {error}") from error

    def _transact_or_start_again(self, work: Callable[[sqlite3.Connection], _T]) -> _T:
        try:
            with self._file.connect() as database:
                return work(database)
        except sqlite3.DatabaseError as error:
            self._file.disconnect()
            if getattr(error, "sqlite_errorcode", 0) & 0xFF not in _DAMAGE:
                raise
        # All that a damaged file held can be computed again.
        for suffix in ("", "-wal", "-shm"):
            Path(f"{self._file.path}{suffix}").unlink(missing_ok=True)
        with self._file.connect() as database:
            return work(database)
