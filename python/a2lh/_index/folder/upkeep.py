"""The work of `optimize`: which files to write anew, and the rows that then describe the index.

Its cost follows what has changed. The first items keep their files, their positions and their
segments, and only the items after some position are written and clustered again.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from a2lh._base.container import Contents
from a2lh._base.types import Ids
from a2lh._index.changes import Change, StoredCodes
from a2lh._index.folder import files
from a2lh._index.folder.files import NewFiles
from a2lh._index.folder.rows import ItemFile, Row, integers_in
from a2lh._index.folder.state import State, layout_of, marks_of, n_fillers
from a2lh._index.homes import Restructuring
from a2lh._index.ids import NO_IDS
from a2lh._index.masks import count_bits, list_bits
from a2lh._index.segments import GROWTH, Segmented
from a2lh._index.snapshot import Snapshot

# Removed items are dropped if that makes at most this many items be written and clustered again,
# or if they are at least one in this many of those.
_FEW_ITEMS = 1 << 18
_ONE_IN = 16

# A search, or opening the index, takes about half as long again beyond any of these.
_SCANNED_SEGMENTS = 4  # New items, counted in the smallest segments.
_REMOVED_SHARE = 1 / 3
_MOST_ROWS = 50_000
_MOST_BYTES_IN_ROWS = 64 << 20
_MOST_FILES = 64


def what_is_overdue(state: State) -> str | None:
    snapshot = state.snapshot
    for name, structure in snapshot.structures.items():
        n_new = snapshot.n_slots - structure.end
        most = min(_SCANNED_SEGMENTS * structure.MOST_SCANNED, structure.end // GROWTH)
        if n_new >= max(most, structure.MOST_SCANNED):
            return f"about {n_new:,} items are not in its {name}"
    if snapshot.n_removed > max(_REMOVED_SHARE * snapshot.n_slots, _FEW_ITEMS // _ONE_IN):
        return f"it still holds {snapshot.n_removed:,} removed items"
    n_bytes = state.n_in_rows * files.item_bytes(snapshot.planes.n_bits)
    n_changes = state.number - state.start
    has_many_files = min(n_changes, len(state.mapped) - _n_full_files(state)) > _MOST_FILES
    if n_changes > _MOST_ROWS or n_bytes > _MOST_BYTES_IN_ROWS or has_many_files:
        return f"it has had {n_changes:,} changes since it was last optimized"
    return None


def _n_full_files(state: State) -> int:
    return 2 * state.snapshot.n_slots // files.most_items(state.snapshot.planes.n_bits)


class Renumbering:
    """It carries the rows that were committed meanwhile over to the new positions."""

    def __init__(self, n_slots: int, dropped: Ids) -> None:
        self._dropped = dropped
        self._n_old = n_slots
        self._starts = [0]  # From each of these old positions on, the fillers shift the items so.
        self._shifts = [0]

    def of(self, row: Row) -> Row:
        sizes = [file.size for file in row.files()]
        if sizes:
            n_new = self._n_old - len(self._dropped) + self._shifts[-1]
            self._shifts.append(self._shifts[-1] + n_fillers(n_new) - n_fillers(self._n_old))
            self._n_old += n_fillers(self._n_old)
            self._starts.append(self._n_old)
        self._n_old += sum(sizes) + row.n_own_items
        old = integers_in(row.removed)
        shifts = np.array(self._shifts)[np.searchsorted(self._starts, old, side="right") - 1]
        return row._replace(removed=(old - self._dropped.searchsorted(old) + shifts).tobytes())


def optimized(
    state: State, restructuring: Restructuring, new: NewFiles, n_threads: int
) -> tuple[Row, Renumbering]:
    """The row takes the place of every row up to the state's."""
    old = restructuring(state.snapshot)
    dropped = _to_drop(old, state.leading)
    first_moved = int(dropped[0]) if len(dropped) else old.n_slots
    kept = _kept_files(state.leading, first_moved, old)
    first_read = min([_end_of(kept), *_firsts_redone(old, first_moved)])
    _verify_from(first_read, state, new)

    written, rest = _write_items(old, _end_of(kept), dropped, new)
    item_files = [*kept, *written]
    items = state.items_of(Row.of(rest, item_files), new.folder)
    snapshot = restructuring(_with_the_rest_of(old, items, dropped))
    structures: dict[str, Any] = {
        name: _in_files(name, structure.after_adding(snapshot.planes, n_threads, new.allocate), new)
        for name, structure in snapshot.structures.items()
    }
    snapshot = replace(snapshot, **structures)

    marks = marks_of(snapshot)
    layout = layout_of(snapshot, new.write("marks", marks) if marks.arrays else None)
    rest = rest._replace(space_id=old.space_id, revision=old.revision or None)
    return Row.of(rest, item_files, layout=layout), Renumbering(old.n_slots, dropped)


def _end_of(item_files: Iterable[ItemFile]) -> int:
    return sum(file.size for file in item_files)


def _firsts_redone(snapshot: Snapshot, first_moved: int) -> list[int]:
    """For the tables and the partitions, where their segments are built again."""
    structures = snapshot.structures.values()
    return [own.before(first_moved).kept_with(snapshot.n_slots).end for own in structures]


def _to_drop(snapshot: Snapshot, leading: Sequence[ItemFile]) -> Ids:
    """The positions of the removed items from the first place on where dropping them pays."""
    live = snapshot.live
    if live is None:
        return NO_IDS
    n_slots = snapshot.n_slots
    # From here on, the work is done in any case.
    unchanged = _end_of(_kept_files(leading, n_slots, snapshot))
    free = max(_firsts_redone(snapshot, n_slots), default=unchanged)
    sizes = [[file.size for file in leading]]
    sizes += [[*map(len, own.segments)] for own in snapshot.structures.values()]
    places = {0, free, *itertools.chain.from_iterable(map(itertools.accumulate, sizes))}

    def pays(first: int) -> bool:
        n_redone = n_slots - min([first, *_firsts_redone(snapshot, first)])
        n_removed = n_slots - first - count_bits(live, first, n_slots)
        return first >= free or n_redone <= max(_FEW_ITEMS, _ONE_IN * n_removed)

    return list_bits(~live, next(filter(pays, sorted(places))), n_slots)


def _kept_files(
    leading: Sequence[ItemFile], first_moved: int, snapshot: Snapshot
) -> list[ItemFile]:
    """A file is joined with those after it unless it is much larger, or is nearly full."""
    full = files.most_items(snapshot.planes.n_bits) // 2
    kept = []
    end = 0
    for file in leading:
        end += file.size
        if end > first_moved or file.size <= min(full, GROWTH * (snapshot.n_slots - end)):
            break
        kept.append(file)
    return kept


def _verify_from(first: int, state: State, new: NewFiles) -> None:
    """Damage in the files that are read must not get a new checksum."""
    ends = itertools.accumulate(file.size for file in state.leading)
    unread = {file.name for file, end in zip(state.leading, ends, strict=True) if end <= first}
    sources = [name for name in state.mapped if name.startswith(("items", "marks"))]
    files.verify(new.folder, {*sources} - unread)


def _write_items(
    snapshot: Snapshot, first: int, dropped: Ids, new: NewFiles
) -> tuple[list[ItemFile], Change]:
    """Files of the items that stay, from ``first`` on; and the few that do not fill a block."""
    n_bits = snapshot.planes.n_bits
    # For each dropped item, the new position of the next one that stays.
    places = dropped - np.arange(len(dropped))
    end = snapshot.n_slots - len(dropped)
    written: list[ItemFile] = []
    rest = Change()
    for start in range(first, end, files.most_items(n_bits)):
        positions = np.arange(start, min(start + files.most_items(n_bits), end), dtype=np.int64)
        positions += places.searchsorted(positions, side="right")
        codes = StoredCodes(snapshot.planes, positions)
        change = Change(ids=snapshot.ids.ids_at(positions), codes=codes)
        own = new.write_items(n_bits, codes, change.ids)
        written += own
        rest = change.after(_end_of(own))
    return written, rest


def _with_the_rest_of(old: Snapshot, items: Snapshot, dropped: Ids) -> Snapshot:
    """The new items, with the removals and the segments that lie before the dropped ones."""
    if len(dropped) == 0:
        return replace(old, planes=items.planes, ids=items.ids)
    first_moved = int(dropped[0])
    assert old.live is not None
    items = items.without(list_bits(~old.live, 0, first_moved))
    structures: dict[str, Any] = {n: own.before(first_moved) for n, own in old.structures.items()}
    return replace(old, planes=items.planes, ids=items.ids, removals=items.removals, **structures)


def _in_files(kind: str, structure: Segmented, new: NewFiles) -> Segmented:
    segments = [
        own if own.file else replace(own, file=new.write(kind, Contents(kind, {}, own.arrays)))
        for own in structure.segments
    ]
    return replace(structure, segments=tuple(segments))
