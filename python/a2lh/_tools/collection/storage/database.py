"""A collection's SQLite file: its transactions, and what happens when the file is replaced."""

import contextlib
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from sqlite3 import Connection

from a2lh import FormatError
from a2lh._base.for_tools import (
    Link,
    atomic_write,
    blaming,
    cause_of,
    closing_on_failure,
    connect,
    container,
    deserialised,
    locked,
    serialised,
    stamp_of,
    uri_of,
)

APPLICATION_ID = int.from_bytes(container.SQLITE_ID, "big")
AMONG = "IN (SELECT value FROM json_each(?))"  # The parameter is a list in JSON.
CHECKSUM_BYTES = 4
RESIDUE = 0x2144DF1C  # The CRC-32 of any bytes that end with their own.
_CLOSED = ()  # The stamp of no file.


class Database(Link):
    """A file of format version 1 is served from a copy in memory, which ``migrate`` makes, and is
    replaced by that copy at the first change. So is a pickle's ``copy``, while there is no file.
    """

    _connection: Connection | None = None

    def __init__(
        self, path: Path, migrate: Callable[[Path], Connection], copy: bytes | None = None
    ) -> None:
        self.n_openings = 0  # What a reader knows of the file may be stale when this has grown.
        self._migrate = migrate
        self._copy = None if path.is_file() else copy
        self._in_memory = False
        self._stamp: tuple[int, ...] | None = _CLOSED
        super().__init__(path)

    def __del__(self) -> None:
        if self._connection is not None:
            self._connection.close()

    def connection(self) -> Connection:
        """SQLite would not notice a backup that was put in the place of the file, or over it."""
        stamp = stamp_of(self.path)
        if stamp != self._stamp and (stamp is not None or self._stamp == _CLOSED):
            self._open()
        assert self._connection is not None
        return self._connection

    def transaction(self, *, write: bool = False) -> contextlib.AbstractContextManager[Connection]:
        return self._change() if write else self._transaction(write)

    def replace_with(self, source: Connection) -> None:
        """End a writing transaction that has changed nothing, with other contents for the file."""
        if self._in_memory:
            return publish(source, self.path)
        connection = self._connection
        assert connection is not None
        # A backup needs a transaction of its own. In this mode, the lock lasts until then.
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        try:
            connection.commit()
        finally:
            connection.execute("PRAGMA locking_mode = NORMAL")
        try:
            return source.backup(connection)
        finally:
            connection.execute("PRAGMA schema_version")  # After a failure, this frees the lock.

    def serialised(self) -> bytes:
        with self.transaction() as connection:
            return serialised(connection)

    def close(self) -> None:
        with self.lock:
            if self._connection is not None and not self._in_memory:
                self._connection.close()
                self._stamp = _CLOSED

    def _after_writing(self) -> None:
        self._stamp = stamp_of(self.path)

    def _open(self) -> None:
        stamp = stamp_of(self.path)
        connection = None
        if self.path.is_file():
            self._copy = None
            connection = _connect_if_sqlite(self.path)
            opened = connection or self._migrate(self.path)
        elif self._copy is not None:
            opened = deserialised(self._copy)
        else:
            raise ValueError(f"{self.path.parent} is not a collection: it has no {self.path.name}")
        with closing_on_failure(opened):
            _require_ours(opened, self.path)
        if self._connection is not None:
            self._connection.close()
        self._connection = opened
        self._in_memory = connection is None
        self._stamp = stamp
        self.n_openings += 1

    @contextlib.contextmanager
    def _change(self) -> Iterator[Connection]:
        """The first is made to a second copy, which takes the file's place if it succeeds."""
        with self.guard, self.lock, blaming(self.path):
            self.connection()
            with locked(_made(self.path.parent)) if self._in_memory else contextlib.nullcontext():
                present = self.connection()  # Another process may have been first.
                if self._in_memory:
                    with contextlib.closing(connect(":memory:")) as changed:
                        present.backup(changed)
                        changed.execute("BEGIN")
                        yield changed
                        changed.commit()
                        if changed.total_changes:
                            publish(changed, self.path)
                    return
        with self._transaction(write=True) as connection:
            yield connection


def _require_ours(connection: Connection, path: Path) -> None:
    [application] = connection.execute("PRAGMA application_id").fetchone()
    [version] = connection.execute("PRAGMA user_version").fetchone()
    if application != APPLICATION_ID:
        raise FormatError(f"{path} is not an a2lh collection")
    if version > container.VERSION:
        raise FormatError(f"{path} has format version {version}, from a newer a2lh")


def _made(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    return folder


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
        with closing_on_failure(connect(uri_of(path, "mode=rw"))) as connection:
            connection.execute("PRAGMA schema_version")
    except sqlite3.DatabaseError as error:
        if cause_of(error) != "NOTADB":
            raise
        return None
    return connection
