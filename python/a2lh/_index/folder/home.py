"""One process's hold on an index in a folder: catching up, committing and optimizing."""

import contextlib
import time
from pathlib import Path
from sqlite3 import Connection
from typing import Any

from a2lh._base.errors import FormatError, warn
from a2lh._base.locks import ForkSafeLock
from a2lh._index.changes import Change, Plan
from a2lh._index.folder import (
    DATABASE_FILE,
    LATEST_FILE,
    claims,
    files,
    holds_an_index,
    table,
    upkeep,
)
from a2lh._index.folder.files import NewFiles
from a2lh._index.folder.rows import ItemFile, Row
from a2lh._index.folder.state import State, layout_of
from a2lh._index.folder.table import Rows, Table
from a2lh._index.homes import Home, Restructuring, closed_error
from a2lh._index.snapshot import Snapshot

LARGE_BYTES = 1 << 20  # From this size on, new items go to a file of their own.
_SECONDS_BETWEEN_CHECKS = 0.1  # That the folder is still the one that was opened.
_FEW_ROWS = 1000  # `optimize` carries about this many over while it keeps the writers waiting.
_MOST_TRIES = 10


class Folder(Home):
    def __init__(self, path: Path) -> None:
        self.path = path
        self._table = Table(path)
        self._state = State.before_any_row()
        self._lock = ForkSafeLock()  # For going on to a later state.
        self._next_check = 0.0
        self._has_warned = False
        self._own = Rows(0, 0, ())  # The last small commit, which need not be read back.
        try:
            self._require_every_change()
        except BaseException:
            self._table.close()
            raise
        self.n_bits = self._state.snapshot.planes.n_bits

    @classmethod
    def open(cls, given: Path, n_bits: int | None, space_id: str | None) -> "Folder":
        path = given.resolve()
        if not holds_an_index(path):
            _create(path, n_bits, space_id)
        folder = cls(path)
        try:
            folder._require(n_bits, space_id)
        except BaseException:
            folder.close()
            raise
        return folder

    def snapshot(self) -> Snapshot:
        state = self._state
        if self._table.latest[0] == state.number and time.monotonic() < self._next_check:
            return state.snapshot
        return self._current().snapshot

    def verified(self) -> Snapshot:
        while True:
            state = self._current()
            try:
                files.verify(self.path, state.mapped)
            except FileNotFoundError as error:
                self._require_optimized_since(state.start, error)
            else:
                return state.snapshot

    def commit(self, plan: Plan, n_added: int, n_threads: int | None) -> None:
        self._require_writable()
        if n_added * files.item_bytes(self.n_bits) >= LARGE_BYTES:
            self._commit_with_files(plan)
            return
        with self._table.writing() as connection:
            state = self._state_to_change(connection)
            row = Row.of(plan(state.snapshot))
            if not any(row):
                return
            self._table.append(connection, state.number, [row])
        self._table.acknowledge(state.number + 1)
        self._own = Rows(state.number + 1, state.number + 1, [row])

    def restructure(self, restructuring: Restructuring, n_threads: int) -> None:
        self._require_writable()
        with claims.claim(self.path, claims.OPTIMIZING), NewFiles.within(self.path) as new:
            state = self._current()
            try:
                first_row, renumbering = upkeep.optimized(state, restructuring, new, n_threads)
            except FileNotFoundError as error:
                raise _missing(error) from None
            self._replace_rows(state.number, first_row, renumbering, new)
            replaced = state.mapped.keys() - self._catch_up().mapped.keys()
        del state  # A file that this process has mapped could not be deleted on Windows.
        self._table.checkpoint()  # Should the log be lost, the rows must not name the old files.
        files.delete(self.path, replaced | self._leftovers())

    def optimize(self, n_threads: int) -> None:
        self.restructure(lambda snapshot: snapshot, n_threads)

    def pickled(self) -> dict[str, Any]:
        return {
            "folder": str(self.path),
            "n_bits": self.n_bits,
            "space_id": self.snapshot().space_id,
        }

    def close(self) -> None:
        self._next_check = 0.0
        super().close()
        self._table.close()
        with self._lock.guard, self._lock.held:
            self._state = State(-1, Snapshot.empty(1))  # No call takes this one for the latest.

    def _require_every_change(self) -> None:
        acknowledged = self._table.last_acknowledged
        number = self._catch_up().number
        if number == 0:
            raise FormatError(f"{self._table.path} is damaged: it has no rows")
        if number < acknowledged:
            raise FormatError(
                f"{self._table.path} is damaged: it lacks {acknowledged - number:,} of the latest "
                f"changes, as it would if {DATABASE_FILE}-wal was lost. Restore a backup, or "
                f"delete {LATEST_FILE} to give up those changes for good"
            )

    def _require(self, n_bits: int | None, space_id: str | None) -> None:
        if n_bits not in (None, self.n_bits):
            raise ValueError(f"{self.path} holds codes of {self.n_bits} bits, not of {n_bits}")
        if space_id is None or self.snapshot().space_id == space_id:
            return
        if self.snapshot().in_space(space_id).space_id and self._table.is_writable:
            self.commit(lambda snapshot: Change().of_codes_from(snapshot, space_id, None), 0, None)
        elif len(self.snapshot()) and not self.snapshot().revision:
            warn(f"{self.path} records no space, so its codes may not be those of {space_id}")

    def _require_writable(self) -> None:
        if self.is_closed:
            raise closed_error()
        self._table.require_writable()

    def _before_searching(self) -> None:
        reason = upkeep.what_is_overdue(self._state)
        is_news = reason is not None and not self._has_warned
        self._has_warned = reason is not None
        if is_news:
            warn(f"{self.path} has become slower, since {reason}: call optimize() from any process")

    def _current(self) -> State:
        if self.is_closed:
            raise closed_error()
        now = time.monotonic()
        if now >= self._next_check:
            self._table.require_in_place()
            self._next_check = now + _SECONDS_BETWEEN_CHECKS
        return self._catch_up()

    def _catch_up(self, connection: Connection | None = None) -> State:
        """The state after everything that was committed before this call."""
        while True:
            state = self._state
            if self.is_closed:
                raise closed_error()
            new = self._table.rows_after(state.number, connection)
            if not new.rows:
                return state
            try:
                with self._lock.guard, self._lock.held:
                    if self._state is state:
                        self._apply(new)
                    if self._state.number >= new.last:
                        return self._state
            except FileNotFoundError as error:
                self._require_optimized_since(new.last, error, connection)

    def _state_to_change(self, connection: Connection) -> State:
        last = self._table.last_number(connection)
        with self._lock.guard, self._lock.held:
            if self._own.first == self._state.number + 1 == last:
                self._apply(self._own)
            state = self._state
        state = state if state.number == last else self._catch_up(connection)
        if state.number != last:
            raise FormatError(f"{self.path} has lost changes since it was opened; open it again")
        return state

    def _apply(self, new: Rows) -> None:
        try:
            state = self._state.after(new, self.path)
        except FormatError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
            raise FormatError(f"{self._table.path} is damaged: {error}") from error
        if state.start != self._state.start:
            self._searcher = None  # It would keep the old files mapped.
        self._state = state

    def _require_optimized_since(
        self, number: int, error: FileNotFoundError, connection: Connection | None = None
    ) -> None:
        """A file may be gone only because another process has put a new one in its place."""
        if self._table.rows_after(0, connection).first <= number:
            raise _missing(error) from None

    def _commit_with_files(self, plan: Plan) -> None:
        """The files are written first, while others go on. Then the plan is made again."""
        change = plan(self.snapshot())
        with claims.claim(self.path, claims.ADDING), NewFiles.within(self.path) as new:
            written = self._write(change, new)
            with self._table.writing() as connection:
                state = self._state_to_change(connection)
                final = plan(state.snapshot)
                if isinstance(final.ids, range) and isinstance(change.ids, range):
                    written = _counting_from(final.ids.start, written)
                elif final.ids is not change.ids:
                    written = self._write(final, new)
                row = Row.of(final.after(sum(file.size for file in written)), written)
                self._table.append(connection, state.number, [row])
                new.may_be_named = True
            self._table.acknowledge(state.number + 1)

    def _write(self, change: Change, new: NewFiles) -> list[ItemFile]:
        assert change.codes is not None
        return new.write_items(self.n_bits, change.codes, change.ids)

    def _replace_rows(
        self, number: int, first_row: Row, renumbering: upkeep.Renumbering, new: NewFiles
    ) -> None:
        rows = [first_row]
        for _ in range(_MOST_TRIES):
            later = self._table.rows_after(number)
            rows += map(renumbering.of, later.rows)
            number = later.last
            if later.last - later.first < _FEW_ROWS:
                break
        with self._table.writing() as connection:
            later = self._table.rows_after(number, connection)
            rows += map(renumbering.of, later.rows)
            self._table.start_anew(connection, later.last, rows)
            new.may_be_named = True
        self._table.acknowledge(later.last + len(rows))

    def _leftovers(self) -> set[str]:
        """The files that no row names, unless a process may be writing some."""
        with contextlib.suppress(TimeoutError), claims.claim(self.path, claims.ALONE, 0):
            return files.names_in(self.path) - self._catch_up().mapped.keys()
        return set()


def _counting_from(first_id: int, written: list[ItemFile]) -> list[ItemFile]:
    """Default ids are known only once the writer has its turn."""
    shift = first_id - (written[0].first_id or 0) if written else 0
    return [file._replace(first_id=(file.first_id or 0) + shift) for file in written]


def _missing(error: FileNotFoundError) -> FormatError:
    return FormatError(f"{error.filename} is missing, and the index needs it")


def _create(path: Path, n_bits: int | None, space_id: str | None) -> None:
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"{path} is a file; HammingIndex.load opens a saved index")
    held = {entry.name for entry in path.iterdir()} if path.exists() else set()
    if holds_an_index(path):  # Another process has just made it.
        return
    saved = {name for name in held if name.endswith(".a2lh")}
    remains = held & {LATEST_FILE, f"{DATABASE_FILE}-wal"}
    if remains or (saved and saved & files.names_in(path)):
        raise FormatError(f"{path / DATABASE_FILE} is missing, and the index needs it")
    if saved & {"collection.a2lh", "manifest.a2lh"}:
        raise ValueError(f"{path} holds a collection or a sharded index, which has its own class")
    if n_bits is None:
        raise FileNotFoundError(f"there is no index in {path}; give n_bits to create one")
    path.mkdir(parents=True, exist_ok=True)
    with claims.claim(path, claims.OPTIMIZING):
        if not holds_an_index(path):
            layout = layout_of(Snapshot.empty(n_bits), None)
            table.create(path, Row.of(Change(space_id=space_id), layout=layout))
