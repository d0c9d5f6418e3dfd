"""An SQLite file that is opened on first use, and again after a fault. The cache and the jobs each have one."""

import sqlite3
from pathlib import Path

_PRAGMAS = """
PRAGMA auto_vacuum = FULL;
PRAGMA journal_mode = WAL;
PRAGMA journal_size_limit = 4194304;
PRAGMA synchronous = NORMAL;
PRAGMA foreign_keys = ON;
"""
_BYTES_IN_USE = """
SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size
"""


class SqliteFile:
    """For one thread at a time."""

    def __init__(self, path: Path, tables: str, timeout: float) -> None:
        self.path, self._tables, self._timeout = path, tables, timeout
        self._connection: sqlite3.Connection | None = None

    def connect(self) -> sqlite3.Connection:
        if self._connection is None:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._connection = sqlite3.connect(
                self.path, timeout=self._timeout, isolation_level="IMMEDIATE", check_same_thread=False
            )
            self._connection.executescript(_PRAGMAS + self._tables)
        return self._connection

    def disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None


def bytes_in_use(database: sqlite3.Connection) -> int:
    return database.execute(_BYTES_IN_USE).fetchone()[0]
