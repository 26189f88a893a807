"""What a process knows of the folder after some row, and how it goes on to later rows."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from a2lh import _core
from a2lh._base.checks import check_integer
from a2lh._base.container import Contents
from a2lh._base.types import Codes
from a2lh._data.codes import check_codes, check_n_bits, words_for
from a2lh._index.changes import renamed
from a2lh._index.folder import files
from a2lh._index.folder.rows import ItemFile, Row
from a2lh._index.folder.table import Rows
from a2lh._index.ids import MAX_ID
from a2lh._index.masks import Removals
from a2lh._index.names import EditedNames, Names
from a2lh._index.segments import Segment, Segmented
from a2lh._index.snapshot import STRUCTURES, Snapshot, removals_in

# The checksums of new files are read until this many bytes are spent, which takes about 10 ms.
_VERIFIED_BYTES = 32 << 20
_T = TypeVar("_T")


def n_fillers(n_slots: int) -> int:
    """A file's items start at a whole block. The positions before it count as removed."""
    return -n_slots % _core.BLOCK_ITEMS


class State(NamedTuple):
    number: int  # Of the last row that is applied.
    snapshot: Snapshot
    start: int = 0  # The number of the row that holds the layout, which `optimize` wrote.
    mapped: Mapping[str, Any] = MappingProxyType({})  # What each file holds, by its name.
    leading: tuple[ItemFile, ...] = ()  # The files whose items stand side by side from position 0.
    n_in_rows: int = 0  # Items that are in no file, and so in each process's own memory.

    @classmethod
    def before_any_row(cls) -> "State":
        return cls(0, Snapshot.empty(1))

    def after(self, new: Rows, folder: Path) -> "State":
        """The rows are those that follow this state's, or else all that there are."""
        reader = _Reader(folder, self.mapped)
        state = self
        for place, row in enumerate(new.rows):
            layout = row.read_details().get("layout")
            if place == 0 and layout is None and (new.first != self.number + 1 or not self.number):
                raise ValueError("some of its changes are missing")
            if layout is None:
                state = state._with(row, reader)
            else:
                state = _laid_out(new.first, layout, row, reader)
        return state._replace(number=new.last)

    def items_of(self, row: Row, folder: Path) -> Snapshot:
        """The items of one row alone."""
        empty = State(0, Snapshot.empty(self.snapshot.planes.n_bits))
        return empty._with(row, _Reader(folder, self.mapped)).snapshot

    def _with(self, row: Row, reader: "_Reader") -> "State":
        state = self
        n_bits = self.snapshot.planes.n_bits
        for file in row.files():
            state = state._with_file(file, reader.items(file, n_bits))
        snapshot = row.change(n_bits).applied_to(state.snapshot)
        names = row.read_details().get("names")
        if names is not None:
            positions = np.arange(snapshot.n_slots - len(names), snapshot.n_slots)
            snapshot = renamed(snapshot, positions[:0], snapshot.ids.ids_at(positions), names)
        return state._replace(snapshot=snapshot, n_in_rows=self.n_in_rows + row.n_own_items)

    def _with_file(self, file: ItemFile, items: Snapshot) -> "State":
        snapshot = self.snapshot
        is_leading = snapshot.n_slots == sum(own.size for own in self.leading)
        count = n_fillers(snapshot.n_slots)
        if count:
            # They pass for earlier codes of the file's first item, so they hide no other id.
            ids = items.ids.ids_at(np.zeros(count, np.int64))
            codes = np.zeros((count, words_for(snapshot.planes.n_bits)), np.uint64)
            positions = snapshot.n_slots + np.arange(count, dtype=np.int64)
            snapshot = snapshot.appended(codes, ids).without(positions)
        snapshot = replace(
            snapshot,
            planes=snapshot.planes.followed_by(items.planes),
            ids=snapshot.ids.followed_by(items.ids),
            next_id=max(snapshot.next_id, items.next_id),
        )
        leading = (*self.leading, file) if is_leading else self.leading
        mapped = {**self.mapped, file.name: items}
        return self._replace(snapshot=snapshot, mapped=mapped, leading=leading)


class _Marks(NamedTuple):
    """The arrays that belong to the whole index, and not to a stretch of its items."""

    removals: Removals
    names: EditedNames | None
    queries: Codes | None


def marks_of(snapshot: Snapshot) -> Contents:
    arrays = {} if snapshot.names is None else snapshot.names.joined.to_contents().nest("names")
    if snapshot.live is not None:
        arrays["live"] = snapshot.live
    if snapshot.partitions and snapshot.partitions.queries is not None:
        arrays["queries"] = snapshot.partitions.queries
    return Contents("marks", {}, arrays)


def _marks_in(contents: Contents, snapshot: Snapshot) -> _Marks:
    names = queries = None
    if "names/ids" in contents.arrays:
        names = EditedNames(Names.from_contents(contents.nested("names", {})))
    if "queries" in contents.arrays:
        saved = contents.array("queries", np.uint64, None, None)
        queries = check_codes(saved, snapshot.planes.n_bits, "queries")
    return _Marks(removals_in(contents, snapshot.n_slots), names, queries)


def layout_of(snapshot: Snapshot, marks_file: str | None) -> dict[str, Any]:
    """With its row's items, this gives the snapshot again. Every segment must have its file."""
    layout: dict[str, Any] = {"n_bits": snapshot.planes.n_bits, "next_id": snapshot.next_id}
    for name, structure in snapshot.structures.items():
        layout[name] = [segment.file for segment in structure.segments]
    if snapshot.partitions:
        layout["n_items_seen"] = snapshot.partitions.n_items_seen
    return layout | {"marks": marks_file}


def _laid_out(number: int, layout: dict[str, Any], row: Row, reader: "_Reader") -> State:
    n_bits = check_n_bits(layout["n_bits"])
    state = State(number, Snapshot.empty(n_bits), number)._with(row, reader)
    mapped = dict(state.mapped)
    marks = _Marks(Removals(), None, None)
    if layout["marks"] is not None:
        restore = functools.partial(_marks_in, snapshot=state.snapshot)
        marks = mapped[layout["marks"]] = reader.read(layout["marks"], restore)
    parts: dict[str, Any] = {}
    for name in STRUCTURES.keys() & layout:
        structure = STRUCTURES[name]()
        for file in layout[name]:
            mapped[file] = reader.segment(file, structure, n_bits)
            structure = structure.followed_by(mapped[file])
        parts[name] = structure
    if "partitions" in parts:
        seen = int(layout["n_items_seen"])
        parts["partitions"] = replace(parts["partitions"], queries=marks.queries, n_items_seen=seen)
    next_id = check_integer("next_id", layout["next_id"], state.snapshot.next_id, MAX_ID + 1)
    parts |= {"next_id": next_id, "removals": marks.removals, "names": marks.names}
    snapshot = replace(state.snapshot, **parts)
    snapshot.native()  # This checks that the tables and partitions fit the codes.
    return state._replace(snapshot=snapshot, mapped=mapped)


class _Reader:
    """Maps the files that the process does not have yet. Filters know the others by identity."""

    def __init__(self, folder: Path, known: Mapping[str, Any]) -> None:
        self._folder = folder
        self._known = known
        self._n_bytes_left = _VERIFIED_BYTES

    def read(self, name: str, restore: Callable[[Contents], _T]) -> _T:
        if name in self._known:
            return self._known[name]
        size = (self._folder / name).stat().st_size
        is_verified = size <= self._n_bytes_left
        self._n_bytes_left -= size if is_verified else 0
        return files.read(self._folder, name, restore, is_verified)

    def items(self, file: ItemFile, n_bits: int) -> Snapshot:
        return self.read(file.name, lambda contents: files.items_in(contents, file, n_bits))

    def segment(self, name: str, earlier: Segmented, n_bits: int) -> Segment:
        return self.read(
            name, lambda found: replace(earlier.next_segment(found, n_bits), file=name)
        )
