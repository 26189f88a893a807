"""Who is writing files in the folder. The locks are SQLite's, on a database that stays empty.

The system frees them when a process dies. Any number of large additions may hold a shared claim,
beside one process that optimizes. A file that no row names is a leftover only if nobody holds any.
"""

import contextlib
import os
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from sqlite3 import Connection

from a2lh._base.sqlite import NO_FORK, blaming, pause, succeeds, uri_of
from a2lh._index.folder import CLAIMS_FILE

SECONDS_TO_WAIT = 3600  # Another process may be clustering a very large index.

ADDING = "BEGIN; SELECT count(*) FROM sqlite_master"
OPTIMIZING = "BEGIN IMMEDIATE"
ALONE = "BEGIN EXCLUSIVE"

_OPEN: set[Connection] = set()


@contextlib.contextmanager
def claim(folder: Path, kind: str, seconds_to_wait: float | None = None) -> Iterator[None]:
    path = folder / CLAIMS_FILE
    deadline = time.monotonic() + (SECONDS_TO_WAIT if seconds_to_wait is None else seconds_to_wait)
    with NO_FORK, blaming(path):
        with contextlib.suppress(FileExistsError):
            path.touch(exist_ok=False)  # With the rights that the umask gives, unlike SQLite.
        uri = uri_of(path, "mode=rwc")
        connection = sqlite3.connect(
            uri, timeout=0, isolation_level=None, check_same_thread=False, uri=True
        )
        _OPEN.add(connection)
    try:
        with blaming(path):
            while not succeeds(lambda: _take(connection, kind), deadline):
                pause()
        yield
    finally:
        with NO_FORK:
            _OPEN.discard(connection)
            connection.close()


def _take(connection: Connection, kind: str) -> None:
    with NO_FORK:
        connection.rollback()
        connection.executescript(f"PRAGMA journal_mode = MEMORY; {kind}")


def _forget_in_child() -> None:
    """A child has none of its parent's locks, but SQLite would believe that it has."""
    while _OPEN:
        _OPEN.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)
