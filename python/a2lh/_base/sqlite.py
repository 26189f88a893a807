"""A connection to an SQLite file that processes share: its turns, its errors, and forks."""

import contextlib
import errno
import os
import sqlite3
import sys
import tempfile
import threading
import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from sqlite3 import Connection

from a2lh._base.errors import FormatError, TooLargeError
from a2lh._base.locks import Guard

_OLDEST = (3, 26)  # That of Red Hat 8, the oldest system that our wheel runs on.
_SECONDS_TO_WAIT = 600
_PAUSE_SECONDS = 0.0005
# Without the GIL, a statement is freed by the thread that made it, when that next runs. A cached
# one would keep its connection open past `close`, and a fork could catch SQLite freeing it.
_CACHED_STATEMENTS = 0 if "t" in getattr(sys, "abiflags", "") else 128
# Without spills, a writer keeps readers waiting only while it commits. Without fullfsync, a commit
# on macOS would not reach the disk.
_SETTINGS = """
PRAGMA trusted_schema = OFF; PRAGMA cache_spill = OFF; PRAGMA cache_size = -65536;
PRAGMA synchronous = EXTRA; PRAGMA fullfsync = ON
"""
_SYSTEM_CAUSES = ("CANTOPEN", "IOERR", "LOCKED", "NOLFS", "PERM", "PROTOCOL", "READONLY")


def connect(location: str, seconds_to_wait: float = _SECONDS_TO_WAIT) -> Connection:
    if sqlite3.sqlite_version_info < _OLDEST:
        raise OSError(
            f"a2lh needs SQLite {_OLDEST[0]}.{_OLDEST[1]} or later, "
            f"and this Python has {sqlite3.sqlite_version}"
        )
    connection = sqlite3.connect(
        location,
        timeout=seconds_to_wait,
        isolation_level=None,
        check_same_thread=False,
        cached_statements=_CACHED_STATEMENTS,
        uri=True,
    )
    with closing_on_failure(connection):
        try:
            connection.executescript(_SETTINGS)
        except UnicodeDecodeError:  # SQLite's own error quotes the damaged bytes.
            raise sqlite3.DatabaseError("its schema is malformed") from None
    return connection


@contextlib.contextmanager
def closing_on_failure(connection: Connection) -> Iterator[Connection]:
    try:
        yield connection
    except BaseException:
        connection.close()
        raise


def uri_of(path: Path, options: str) -> str:
    """SQLite takes no host in a URI, so that of a network share becomes part of the path."""
    rest = path.as_uri().removeprefix("file:")
    return f"file:{rest if rest.startswith('///') else '//' + rest}?{options}"


def serialised(connection: Connection) -> bytes:
    """The database as a file would hold it. Before SQLite 3.36, that takes a real file."""
    if _can_serialise(connection):
        return connection.serialize()
    with _temporary_file() as path:
        with contextlib.closing(connect(uri_of(path, "mode=rwc"))) as copy:
            connection.backup(copy)
        return path.read_bytes()


def deserialised(data: bytes) -> Connection:
    """The reverse of `serialised`. The database is in memory."""
    with closing_on_failure(connect(":memory:")) as connection:
        if _can_serialise(connection):
            connection.deserialize(data)
        else:
            with _temporary_file() as path:
                path.write_bytes(data)
                with contextlib.closing(connect(uri_of(path, "mode=ro"))) as copy:
                    copy.backup(connection)
    return connection


def _can_serialise(connection: Connection) -> bool:
    return hasattr(connection, "serialize") and sqlite3.sqlite_version_info >= (3, 36)


@contextlib.contextmanager
def _temporary_file() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "copy.sqlite").resolve()


def stamp_of(path: Path) -> tuple[int, int, int] | None:
    """It changes when the file is written or replaced. None if there is no file."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


def cause_of(error: sqlite3.Error) -> str:
    """BUSY, for one, from SQLITE_BUSY_TIMEOUT."""
    return str(getattr(error, "sqlite_errorname", "")).partition("_")[2].partition("_")[0]


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """SQLite's errors become those of the system, or of a damaged file."""
    try:
        yield
    except sqlite3.Error as error:
        raise _explained(error, path) from error


def _explained(error: sqlite3.Error, path: Path) -> Exception:
    cause = cause_of(error)
    if cause == "BUSY":
        return TimeoutError(
            f"{path}: {error} by another process, for too long; nothing was changed"
        )
    if cause == "FULL":
        return OSError(errno.ENOSPC, str(error), str(path))
    if cause == "TOOBIG":
        return TooLargeError(
            f"{path} cannot take so much at once; make the change in several calls"
        )
    if "json_each" in str(error):
        return OSError(f"{path} needs SQLite's JSON functions, which this Python's SQLite lacks")
    if cause in _SYSTEM_CAUSES:
        return OSError(f"{path}: {error}")
    return FormatError(f"{path} is damaged: {error}")


def succeeds(attempt: Callable[[], object], deadline: float) -> bool:
    """False if another connection's lock is in the way, and there is still time to try again."""
    try:
        attempt()
    except sqlite3.OperationalError as error:
        if cause_of(error) != "BUSY" or time.monotonic() > deadline:
            raise
        return False
    return True


def pause() -> None:
    time.sleep(_PAUSE_SECONDS)


class Link(ABC):
    """One connection, which threads take turns on. It is closed before a fork.

    A child must not share its parent's connection, nor inherit SQLite's record of its locks.
    """

    seconds_to_wait: float = _SECONDS_TO_WAIT  # For another process's transaction.

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lock = threading.RLock()
        self.guard = Guard(self.lock)
        with NO_FORK:
            _LINKS.add(self)

    @abstractmethod
    def connection(self) -> Connection:
        """It is opened if need be. The caller holds the lock."""

    @abstractmethod
    def close(self) -> None:
        """The next transaction, if any, opens the file again."""

    def _after_writing(self) -> None:  # noqa: B027
        """It is called after each commit, under the lock."""

    def _begin_writing(self, connection: Connection) -> None:
        """It fails at once if another connection is writing."""
        try:
            connection.execute("PRAGMA busy_timeout = 0")
            connection.execute("BEGIN IMMEDIATE")
        finally:
            connection.execute(f"PRAGMA busy_timeout = {int(1000 * self.seconds_to_wait)}")

    def transaction(self, *, write: bool = False) -> contextlib.AbstractContextManager[Connection]:
        return self._transaction(write)

    @contextlib.contextmanager
    def _transaction(self, write: bool) -> Iterator[Connection]:
        # A writer waits in short turns, so that Ctrl-C, a fork and the readers get theirs.
        deadline = time.monotonic() + self.seconds_to_wait
        while True:
            with self.guard, self.lock:
                try:
                    connection = self.connection()
                    try:
                        if self._begins(connection, write, deadline):
                            yield connection
                            connection.commit()
                            if write:
                                self._after_writing()
                            return
                    finally:
                        connection.rollback()
                except sqlite3.Error as error:
                    raise _explained(error, self.path) from error
            pause()

    def _begins(self, connection: Connection, write: bool, deadline: float) -> bool:
        if write:
            return succeeds(lambda: self._begin_writing(connection), deadline)
        connection.execute("BEGIN")
        return True


NO_FORK = threading.RLock()  # A fork waits for whoever holds this.
_LINKS: "weakref.WeakSet[Link]" = weakref.WeakSet()
_HELD_FOR_A_FORK: list[Link] = []


def _before_fork() -> None:
    NO_FORK.acquire()
    for link in [*_LINKS]:
        link.lock.acquire()
        _HELD_FOR_A_FORK.append(link)
        link.close()


def _after_fork() -> None:
    while _HELD_FOR_A_FORK:
        _HELD_FOR_A_FORK.pop().lock.release()
    NO_FORK.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
