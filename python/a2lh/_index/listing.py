"""A list of ids, and where its items stand in an index that changes."""

from dataclasses import dataclass, field

import numpy as np

from a2lh import _core
from a2lh._base.spans import spans
from a2lh._base.types import Array, Ids
from a2lh._index.ids import NO_IDS, are_in
from a2lh._index.masks import (
    Mask,
    bits_at,
    count_bits,
    empty_mask,
    list_bits,
    mask_bytes,
    resized,
    set_bits,
)
from a2lh._index.snapshot import Snapshot

_MOST_EDITS = 4096  # Beyond this many, the edits of a set are merged into it.
_AT_ONCE = 1 << 16  # Ids that are looked up together. It bounds the memory for that.


def _either_but_not_both(left: Ids, right: Ids) -> Ids:
    """Both ascend. Only the right ones are searched for, so they should be the fewer."""
    if len(left) == 0:
        return right
    is_shared = are_in(left, right)
    kept = np.delete(left, left.searchsorted(right[is_shared]))
    new = right[~is_shared]
    return np.insert(kept, kept.searchsorted(new), new)


@dataclass(frozen=True)
class IdSet:
    """A few edits stand apart, so that they cost little."""

    ascending: Ids
    toggled: Ids = field(default_factory=NO_IDS.copy)  # Ascending. These have come or gone since.

    @property
    def ids(self) -> Ids:
        if len(self.toggled) == 0:
            return self.ascending
        return _either_but_not_both(self.ascending, self.toggled)

    def holds(self, ids: Ids) -> Array:
        return are_in(self.ascending, ids) ^ are_in(self.toggled, ids)

    def toggling(self, ids: Ids) -> "IdSet":
        """The same, where each of these distinct ids has come or gone."""
        if len(ids) == 0:
            return self
        edited = IdSet(self.ascending, _either_but_not_both(self.toggled, np.sort(ids)))
        return edited if len(edited.toggled) <= _MOST_EDITS else IdSet(edited.ids)


@dataclass(frozen=True)
class Listing:
    """An id that is in the index takes one bit here, and only the others take 8 bytes each."""

    snapshot: Snapshot
    marks: Mask  # The positions of the listed items. None of them is removed.
    n_marked: int
    absent: IdSet

    @classmethod
    def of(cls, ascending: Ids) -> "Listing":
        """It has met no index yet."""
        return cls(Snapshot.empty(1), empty_mask(0), 0, IdSet(ascending))

    def __len__(self) -> int:
        return self.n_marked + len(self.absent.ids)

    @property
    def positions(self) -> Ids:
        return list_bits(self.marks, 0, self.snapshot.n_slots)

    @property
    def ids(self) -> Ids:
        return np.concatenate([self.snapshot.ids.ids_at(self.positions), self.absent.ids])

    def edited(self, ids: Ids, is_listed: bool) -> tuple["Listing", Ids]:
        """The same with these distinct ids on or off the list, and the positions that changed."""
        found = self.snapshot.find(ids)
        others = ids[found < 0]
        others = others[self.absent.holds(others) != is_listed]
        positions = found[found >= 0]
        positions = positions[bits_at(self.marks, positions) != is_listed]
        if len(positions) == len(others) == 0:
            return self, positions
        marks = self.marks.copy()
        set_bits(marks, positions, is_listed)
        n_marked = self.n_marked + (len(positions) if is_listed else -len(positions))
        return Listing(self.snapshot, marks, n_marked, self.absent.toggling(others)), positions

    def moved_to(self, snapshot: Snapshot) -> "Listing":
        """Any snapshot will do. It is fastest for a later one of the same index."""
        old = self.snapshot
        n_shared = snapshot.n_shared_with(old)
        n_bytes = mask_bytes(snapshot.n_slots)
        marks = resized(self.marks[: -(-n_shared // 8)], n_bytes, 0)
        gone = NO_IDS
        live = snapshot.live
        if live is not None and snapshot.removals is not old.removals:
            removed = _core.keep_bits(marks.view(np.uint64), live.view(np.uint64))
            gone = old.ids.ids_at(removed)
        n_marked = self.n_marked - len(gone)
        first_new = n_shared
        if n_shared < old.n_slots:
            first_new, left = self._carry_marks(snapshot, n_shared, marks)
            gone = np.concatenate([gone, left])
            n_marked = count_bits(marks, 0, snapshot.n_slots)
        absent, n_arrived = _mark_arrivals(self.absent.toggling(gone), snapshot, first_new, marks)
        return Listing(snapshot, marks, n_marked + n_arrived, absent)

    def _carry_marks(self, snapshot: Snapshot, first: int, marks: Mask) -> tuple[int, Ids]:
        before, after = (
            (own.ids.native, None if own.live is None else own.live.view(np.uint64))
            for own in (self.snapshot, snapshot)
        )
        return _core.carry_marks(
            before, self.marks.view(np.uint64), after, first, marks.view(np.uint64)
        )


def _mark_arrivals(absent: IdSet, snapshot: Snapshot, first: int, marks: Mask) -> tuple[IdSet, int]:
    """Marks the absent ids that stand at ``first`` or later. Returns the others, and the count."""
    n_new = snapshot.n_slots - first
    if n_new <= len(absent.ascending) // 8 + _core.BLOCK_ITEMS:
        positions = snapshot.live_positions(first)
        ids = snapshot.ids.ids_at(positions)
        has_arrived = absent.holds(ids)
        set_bits(marks, positions[has_arrived], True)
        return absent.toggling(ids[has_arrived]), int(has_arrived.sum())
    ids = absent.ids
    others = [NO_IDS]
    for span in spans(len(ids), _AT_ONCE):
        positions = snapshot.find(ids[span])
        set_bits(marks, positions[positions >= 0], True)
        others.append(ids[span][positions < 0])
    still_absent = np.concatenate(others)
    return IdSet(still_absent), len(ids) - len(still_absent)
