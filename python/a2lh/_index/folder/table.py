"""The folder's SQLite table of changes, which also decides whose turn it is to write."""

import contextlib
import mmap
import os
import sqlite3
import sys
from collections.abc import Sequence
from pathlib import Path
from sqlite3 import Connection
from typing import Any, NamedTuple

from a2lh._base import container
from a2lh._base.atomic import sync_folder
from a2lh._base.errors import FormatError
from a2lh._base.sqlite import Link, blaming, closing_on_failure, connect, pause, stamp_of, uri_of
from a2lh._index.folder import DATABASE_FILE, LATEST_FILE
from a2lh._index.folder.rows import Row, checksum_of, joined
from a2lh._index.homes import closed_error

SECONDS_TO_WAIT = 30
_APPLICATION_ID = int.from_bytes(b"A2LI", "big")
_LATEST_BYTES = 16
_MOST_CHECKPOINTS = 200
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {container.VERSION};
CREATE TABLE changes (
    number INTEGER PRIMARY KEY, checksum INTEGER NOT NULL,
    removed BLOB NOT NULL, unnamed BLOB NOT NULL, ids BLOB NOT NULL, codes BLOB NOT NULL,
    details BLOB NOT NULL
);
"""
_INSERT = "INSERT INTO changes VALUES (?, ?, ?, ?, ?, ?, ?)"
_SELECT = "SELECT * FROM changes WHERE number > ? ORDER BY number"


class Rows(NamedTuple):
    """The rows that were committed from one number to another, in their order."""

    first: int
    last: int
    rows: Sequence[Row]


def create(folder: Path, first_row: Row) -> None:
    """The file appears whole, so one that lacks its table has been damaged. Hold a `Claim`."""
    temporary = folder / f".{DATABASE_FILE}.{os.urandom(6).hex()}.tmp"
    try:
        temporary.touch()  # SQLite would withhold the right to write that the umask gives a group.
        with blaming(temporary), contextlib.closing(connect(uri_of(temporary, "mode=rwc"))) as new:
            new.executescript(f"PRAGMA journal_mode = MEMORY; {_SCHEMA}")
            new.execute(_INSERT, (1, checksum_of(1, first_row), *first_row))
            [mode] = new.execute("PRAGMA journal_mode = WAL").fetchone()
        if mode != "wal":
            raise OSError(f"{folder} is on a file system that processes cannot share memory on")
        temporary.replace(folder / DATABASE_FILE)
    finally:
        temporary.unlink(missing_ok=True)
    sync_folder(folder)
    sync_folder(folder.parent)


class _Place:
    """A path, and the file that was there when the index was opened."""

    def __init__(self, path: Path) -> None:
        self.path = str(path)
        self._inode = self._present_inode()

    def require_unchanged(self) -> None:
        if self._present_inode() != self._inode:
            raise _replaced(self.path)

    def _present_inode(self) -> int | None:
        try:
            return os.stat(self.path).st_ino  # noqa: PTH116 - A Path would slow each commit.
        except (FileNotFoundError, NotADirectoryError):
            return None


def _replaced(path: str) -> FormatError:
    return FormatError(
        f"{path} was moved, replaced or deleted while the index was open; open the index again"
    )


class _Link(Link):
    def __init__(self, database: _Place) -> None:
        self._connection: Connection | None = None
        super().__init__(Path(database.path))
        self.seconds_to_wait = SECONDS_TO_WAIT
        self._database = database

    def __del__(self) -> None:
        if self._connection is not None:
            self._connection.close()

    def connection(self) -> Connection:
        if self._connection is None:
            self._database.require_unchanged()
            self._connection = self._opened()
        return self._connection

    def close(self) -> None:
        with self.lock:
            connection = self._connection
            self._connection = None
            if connection is not None:
                connection.close()

    def _opened(self) -> Connection:
        return _opened(self.path, "mode=rw")


class _Writer(_Link):
    def require_its_log(self) -> None:
        """A commit to a log that has been deleted would be lost.

        Asking for more than its existence would make Linux write its times at each commit.
        """
        if not os.access(f"{self._database.path}-wal", os.F_OK):
            raise _replaced(f"{self.path}-wal")

    def _opened(self) -> Connection:
        connection = super()._opened()
        connection.execute("PRAGMA busy_timeout = 0")  # With a log, only beginning has to wait.
        return connection

    def _begin_writing(self, connection: Connection) -> None:
        connection.execute("BEGIN IMMEDIATE")


class Table:
    """Reading and writing have a connection each, so that no search waits for a commit.

    Asking SQLite for news would take a fifth of a search's time. So before each commit, the writer
    puts its number in a small mapped file, and a reader that has that number need not ask. After
    the commit it puts the number there once more, which shows if SQLite ever loses a change.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / DATABASE_FILE
        self.is_writable = os.access(folder, os.W_OK) and os.access(self.path, os.W_OK)
        self._database = _Place(self.path)
        self._reader = _Link(self._database)
        self._writer = _Writer(self._database)
        self.latest = _map_latest(folder / LATEST_FILE, self.is_writable)
        self._latest_place = _Place(folder / LATEST_FILE)

    def close(self) -> None:
        self._writer.close()
        self._reader.close()
        self.latest = _UNKNOWN

    def require_in_place(self) -> None:
        self._database.require_unchanged()
        if self.latest is not _UNKNOWN:
            self._latest_place.require_unchanged()

    def rows_after(self, number: int, connection: Connection | None = None) -> Rows:
        """A writer passes the connection of its transaction."""
        if connection is not None:
            return self._checked(number, connection.execute(_SELECT, (number,)).fetchall())
        with self._reader.guard, self._reader.lock, blaming(self.path):
            if not self.is_writable:
                return self._checked(number, self._read_without_writing(number))
            found = self._reader.connection().execute(_SELECT, (number,)).fetchall()
        return self._checked(number, found)

    def require_writable(self) -> None:
        if not self.is_writable:
            barred = self.path if os.access(self.path.parent, os.W_OK) else self.path.parent
            raise PermissionError(f"{barred} is read-only, so the index can only be searched")

    def writing(self) -> contextlib.AbstractContextManager[Connection]:
        return self._writer.transaction(write=True)

    def checkpoint(self) -> None:
        """Copy the log's commits to the database, unless a reader stays in the way."""
        for _ in range(_MOST_CHECKPOINTS):
            with self._writer.guard, self._writer.lock, blaming(self.path):
                cursor = self._writer.connection().execute("PRAGMA wal_checkpoint(PASSIVE)")
                [(is_busy, n_pages, n_copied)] = cursor.fetchall()
            if not is_busy and n_copied == n_pages:
                return
            pause()

    def acknowledge(self, number: int) -> None:
        """Call this once the row is committed."""
        latest = self.latest
        if latest is not _UNKNOWN:
            latest[1] = number

    @property
    def last_acknowledged(self) -> int:
        return self.latest[1]

    def last_number(self, connection: Connection) -> int:
        return connection.execute("SELECT max(number) FROM changes").fetchone()[0] or 0

    def append(self, connection: Connection, last: int, rows: Sequence[Row]) -> None:
        """Add rows within `writing`, after the last one."""
        self.require_in_place()
        self._writer.require_its_log()
        for number, row in enumerate(rows, last + 1):
            connection.execute(_INSERT, (number, checksum_of(number, row), *row))
        latest = self.latest
        if latest is _UNKNOWN:  # Another thread has closed the index.
            raise closed_error()
        latest[0] = last + len(rows)

    def start_anew(self, connection: Connection, last: int, rows: Sequence[Row]) -> None:
        """The same as `append`, for rows that take the place of all the others."""
        self.append(connection, last, rows)
        connection.execute("DELETE FROM changes WHERE number <= ?", (last,))

    def _checked(self, after: int, found: list[Any]) -> Rows:
        if not found:
            return Rows(after + 1, after, ())
        fields = [row[2:] for row in found]
        try:
            computed = [*map(checksum_of, range(found[0][0], found[-1][0] + 1), fields)]
        except TypeError:
            computed = []
        if computed != [row[1] for row in found] or found[0][0] + len(found) != found[-1][0] + 1:
            raise FormatError(f"{self.path} is damaged: a change is missing or fails its checksum")
        return Rows(found[0][0], found[-1][0], [*joined(fields)])

    def _read_without_writing(self, number: int) -> list[Any]:
        """SQLite can share the file only while a writer's side files are there.

        Without them it reads with no locks, so the read is repeated if a writer came meanwhile.
        """
        paths = [Path(f"{self.path}{suffix}") for suffix in ("", "-wal", "-shm")]
        while True:
            self._database.require_unchanged()
            _, log, shared = stamps = [*map(stamp_of, paths)]
            is_locked = log is not None and shared is not None
            options = "mode=ro" if is_locked else _WITHOUT_LOCKS if log else "immutable=1"
            try:
                with contextlib.closing(_opened(self.path, options)) as connection:
                    found = connection.execute(_SELECT, (number,)).fetchall()
            except sqlite3.Error:
                if stamps == [*map(stamp_of, paths)]:
                    raise
                continue
            if is_locked or stamps == [*map(stamp_of, paths)]:
                return found


_WITHOUT_LOCKS = f"mode=ro&vfs={'win32' if sys.platform == 'win32' else 'unix'}-none"
_UNKNOWN = memoryview(bytearray(_LATEST_BYTES)).cast("q")  # No row has the number 0.


def _opened(path: Path, options: str) -> Connection:
    uri = uri_of(path, options)
    is_alone = options == _WITHOUT_LOCKS
    connection = sqlite3.connect(uri, uri=True) if is_alone else connect(uri, SECONDS_TO_WAIT)
    with closing_on_failure(connection):
        if is_alone:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")  # It then needs no shared memory.
        connection.execute("PRAGMA cache_size = -512")  # Each row is read only once.
        [application] = connection.execute("PRAGMA application_id").fetchone()
        [version] = connection.execute("PRAGMA user_version").fetchone()
        if application != _APPLICATION_ID:
            raise FormatError(f"{path} is damaged, or is not the database of an a2lh index")
        if version > container.VERSION:
            raise FormatError(f"{path} has format version {version}, from a newer a2lh; upgrade it")
    return connection


def _map_latest(path: Path, is_writable: bool) -> memoryview:
    if not is_writable and not (path.is_file() and path.stat().st_size >= _LATEST_BYTES):
        return _UNKNOWN
    with path.open("a+b" if is_writable else "rb", buffering=0) as file:
        if file.seek(0, os.SEEK_END) < _LATEST_BYTES:
            file.write(bytes(_LATEST_BYTES))
        access = mmap.ACCESS_WRITE if is_writable else mmap.ACCESS_READ
        return memoryview(mmap.mmap(file.fileno(), _LATEST_BYTES, access=access)).cast("q")
