"""A collection's SQLite file: its transactions, and what happens when the file is replaced."""

import contextlib
import functools
import os
import sqlite3
import threading
import time
import weakref
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from sqlite3 import Connection

from a2lh._base import container
from a2lh._base.atomic import atomic_write, locked
from a2lh._base.errors import FormatError

APPLICATION_ID = int.from_bytes(container.SQLITE_ID, "big")
AMONG = "IN (SELECT value FROM json_each(?))"  # The parameter is a list in JSON.
CHECKSUM_BYTES = 4
RESIDUE = 0x2144DF1C  # The CRC-32 of any bytes that end with their own.
_SECONDS_TO_WAIT = 600  # For another process's transaction.
_TURN_MILLISECONDS = 50
_PAUSE_SECONDS = 0.001
_CLOSED = ()  # The stamp of no file.


class Database:
    """One connection, which threads take turns on.

    A file of format version 1 is served from a copy in memory, which ``migrate`` makes, and is
    replaced by that copy at the first change. So is a pickle's ``copy``, while there is no file.
    """

    def __init__(
        self, path: Path, migrate: Callable[[Path], Connection], copy: bytes | None = None
    ) -> None:
        self.path = path
        self.n_openings = 0  # What a reader knows of the file may be stale when this has grown.
        self._migrate = migrate
        self._lock = threading.RLock()
        self._stamp: tuple[int, ...] | None = None
        with _REGISTRY_LOCK:
            _DATABASES.add(self)
        with self._lock, blaming(path):
            if copy is None or path.is_file():
                self._open()
            else:
                self._connection = connect(":memory:")
                self._connection.deserialize(copy)
                self._in_memory = True

    @contextlib.contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[Connection]:
        # A writer waits in short turns, so that Ctrl-C, a fork and the readers get theirs.
        deadline = time.monotonic() + _SECONDS_TO_WAIT
        while True:
            with self._lock, blaming(self.path):
                self._follow_the_file()
                if write and self._in_memory:
                    with locked(_made(self.path.parent)):
                        self._follow_the_file()
                        if self._in_memory:
                            yield from self._move_to_disk()
                            return
                connection = self._connection
                try:
                    if self._begin(write, is_last_try=time.monotonic() > deadline):
                        yield connection
                        connection.commit()
                        if write:
                            self._stamp = self._current_stamp()
                        return
                finally:
                    connection.rollback()
            time.sleep(_PAUSE_SECONDS)

    def compact(self) -> None:
        """Write the file anew without its free pages, which may hold what was removed."""
        with self._lock, blaming(self.path):
            self._connection.execute("VACUUM")

    def serialised(self) -> bytes:
        with self.transaction() as connection:
            return connection.serialize()

    def copy_in_memory(self) -> bytes | None:
        """What another handle needs while there is no file."""
        return None if self.path.is_file() else self.serialised()

    def close(self) -> None:
        """The next transaction, if any, opens the file again."""
        with self._lock:
            if not self._in_memory:
                self._connection.close()
                self._stamp = _CLOSED

    def _begin(self, write: bool, *, is_last_try: bool) -> bool:
        """Returns False if another process is writing."""
        connection = self._connection
        if not write:
            connection.execute("BEGIN")
            return True
        try:
            connection.execute(f"PRAGMA busy_timeout = {_TURN_MILLISECONDS}")
            connection.execute("BEGIN IMMEDIATE")
        except sqlite3.OperationalError as error:
            if _cause(error) != "BUSY" or is_last_try:
                raise
            return False
        finally:
            connection.execute(f"PRAGMA busy_timeout = {1000 * _SECONDS_TO_WAIT}")
        return True

    def _follow_the_file(self) -> None:
        """SQLite would not notice a backup that was put in the place of the file, or over it."""
        stamp = self._current_stamp()
        if stamp != self._stamp and (stamp is not None or self._stamp == _CLOSED):
            self._open()

    def _open(self) -> None:
        if not self.path.is_file():
            raise ValueError(f"{self.path.parent} is not a collection: it has no {self.path.name}")
        stamp = self._current_stamp()
        connection = _connect_if_sqlite(self.path)
        opened = connection or self._migrate(self.path)
        [application] = opened.execute("PRAGMA application_id").fetchone()
        [version] = opened.execute("PRAGMA user_version").fetchone()
        if application != APPLICATION_ID:
            raise FormatError(f"{self.path} is not an a2lh collection")
        if version > container.VERSION:
            raise FormatError(f"{self.path} has format version {version}, from a newer a2lh")
        self._connection = opened
        self._in_memory = connection is None
        self._stamp = stamp
        self.n_openings += 1

    def _move_to_disk(self) -> Iterator[Connection]:
        """A change that is made to a second copy, which takes the file's place if it succeeds."""
        with contextlib.closing(connect(":memory:")) as changed:
            self._connection.backup(changed)
            changed.execute("BEGIN")
            yield changed
            changed.commit()
            publish(changed, self.path)
        self._open()

    def _current_stamp(self) -> tuple[int, ...] | None:
        try:
            status = self.path.stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_mtime_ns, status.st_size


_DATABASES: "weakref.WeakSet[Database]" = weakref.WeakSet()
_REGISTRY_LOCK = threading.RLock()
_HELD_FOR_A_FORK: list[Database] = []


def _before_fork() -> None:
    """A child would inherit SQLite's record of a transaction's locks, and wait for them forever."""
    _REGISTRY_LOCK.acquire()
    for database in [*_DATABASES]:
        database._lock.acquire()
        _HELD_FOR_A_FORK.append(database)


def _after_fork(*, in_child: bool) -> None:
    while _HELD_FOR_A_FORK:
        database = _HELD_FOR_A_FORK.pop()
        # A child must not share its parent's connection.
        if in_child and not getattr(database, "_in_memory", True):
            database._stamp = _CLOSED
        database._lock.release()
    _REGISTRY_LOCK.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=functools.partial(_after_fork, in_child=False),
        after_in_child=functools.partial(_after_fork, in_child=True),
    )


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """SQLite's errors become those of the system, or of a damaged file."""
    try:
        yield
    except sqlite3.Error as error:
        if _cause(error) in ("BUSY", "CANTOPEN", "FULL", "IOERR", "LOCKED", "PERM", "READONLY"):
            raise OSError(f"{path}: {error}") from error
        raise FormatError(f"{path} is damaged: {error}") from error


def _cause(error: sqlite3.Error) -> str:
    """BUSY, for one, from SQLITE_BUSY_TIMEOUT."""
    return str(getattr(error, "sqlite_errorname", "")).partition("_")[2].partition("_")[0]


def _made(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    return folder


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


def with_checksum(data: bytes, place: int) -> bytes:
    """The place starts the checksum, so a row in the wrong place fails it too."""
    return data + zlib.crc32(data, place).to_bytes(CHECKSUM_BYTES, "little")


def publish(source: Connection, path: Path) -> None:
    """Put a database in the place of any file. Readers see the old contents or the new."""
    # The folder is locked, so any temporary file is that of a writer that was killed.
    for leftover in path.parent.glob(f".{path.name}.*.tmp"):
        leftover.unlink(missing_ok=True)
    with contextlib.suppress(sqlite3.DatabaseError):
        target = _connect_if_sqlite(path) if path.exists() else None
        if target is not None:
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
