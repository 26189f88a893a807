"""A collection's SQLite file: its transactions, and what happens when the file is replaced."""

import contextlib
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from sqlite3 import Connection

from a2lh._base import container
from a2lh._base.atomic import atomic_write, locked
from a2lh._base.errors import FormatError

APPLICATION_ID = int.from_bytes(container.SQLITE_ID, "big")
_SECONDS_TO_WAIT = 600  # For another process's transaction.


class Database:
    """One connection, which threads take turns on.

    A file of format version 1 is served from a copy in memory, which ``migrate`` makes, and is
    replaced by that copy at the first change. An unpickled collection is such a copy too.
    """

    def __init__(
        self, path: Path, migrate: Callable[[Path], Connection], copy: bytes | None = None
    ) -> None:
        self.path, self._migrate = path, migrate
        self._lock, self._process = threading.RLock(), os.getpid()
        with self._blaming():
            if copy is None:
                self._open()
            else:
                self._connection, self._in_memory = connect(":memory:"), True
                self._connection.deserialize(copy)
                self._stamp = self._current_stamp()

    @contextlib.contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[Connection]:
        if self._process != os.getpid():  # A forked child must not share its parent's connection.
            self._lock, self._process = threading.RLock(), os.getpid()
            self._stamp = self._stamp if self._in_memory else None
        with self._lock, self._blaming():
            if (stamp := self._current_stamp()) and stamp != self._stamp:
                self._open()
            if write and self._in_memory:
                self._move_to_disk()
            self._connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            with self._connection:
                yield self._connection

    def serialised(self) -> bytes:
        with self.transaction() as connection:
            return connection.serialize()

    def close(self) -> None:
        """The next transaction, if any, opens the file again."""
        with self._lock:
            if not self._in_memory:
                self._connection.close()
                self._stamp = None

    def _open(self) -> None:
        if not self.path.is_file():
            raise ValueError(f"{self.path.parent} is not a collection: it has no {self.path.name}")
        connection = _connect_if_sqlite(self.path)
        self._connection = connection or self._migrate(self.path)
        self._in_memory = connection is None
        self._stamp = self._current_stamp()
        application, version = (
            self._connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version")
        )
        if application != APPLICATION_ID:
            raise FormatError(f"{self.path} is not an a2lh collection")
        if version > container.VERSION:
            raise FormatError(f"{self.path} has format version {version}, from a newer a2lh")

    def _move_to_disk(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with locked(self.path.parent):
            if self.path.exists():
                self._open()
            if self._in_memory:
                publish(self._connection, self.path)
        self._open()

    def _current_stamp(self) -> tuple[int, ...] | None:
        """Changes when another file takes the place of ours. SQLite notices all other changes."""
        try:
            status = self.path.stat()
        except FileNotFoundError:
            return None
        return (status.st_ino, status.st_mtime_ns) if self._in_memory else (status.st_ino,)

    @contextlib.contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            cause = getattr(error, "sqlite_errorname", "").partition("_")[2].partition("_")[0]
            if cause in ("BUSY", "CANTOPEN", "FULL", "IOERR", "LOCKED", "PERM", "READONLY"):
                raise OSError(f"{self.path}: {error}") from error
            raise FormatError(f"{self.path} is damaged: {error}") from error


def connect(location: str) -> Connection:
    connection = sqlite3.connect(
        location, _SECONDS_TO_WAIT, isolation_level=None, check_same_thread=False, uri=True
    )
    # Without spills, a writer keeps readers waiting only while it commits.
    connection.executescript(
        "PRAGMA trusted_schema = OFF; PRAGMA cache_spill = OFF; PRAGMA cache_size = -65536;"
        "PRAGMA synchronous = EXTRA"
    )
    return connection


def publish(source: Connection, path: Path) -> None:
    """Put a database in the place of any file. Readers see the old contents or the new."""
    with contextlib.suppress(sqlite3.DatabaseError):
        if path.exists() and (target := _connect_if_sqlite(path)):
            with contextlib.closing(target):
                return source.backup(target)
    # SQLite would take a journal that a killed writer left for the new file's own.
    path.with_name(f"{path.name}-journal").unlink(missing_ok=True)
    with atomic_write(path) as file, contextlib.closing(sqlite3.connect(file.name)) as target:
        target.execute("PRAGMA journal_mode = OFF")
        return source.backup(target)


def _connect_if_sqlite(path: Path) -> Connection | None:
    """SQLite must tell: closing a file that we opened ourselves would drop its locks on it."""
    try:
        connection = connect(f"{path.as_uri()}?mode=rw")
        connection.execute("PRAGMA schema_version")
    except sqlite3.DatabaseError as error:
        if getattr(error, "sqlite_errorname", "") != "SQLITE_NOTADB":
            raise
        return None
    return connection
