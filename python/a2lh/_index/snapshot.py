"""The items of an index at one moment.

A change makes a new snapshot and a search keeps the one it began with. So searches take no lock,
and a change that fails or is interrupted leaves nothing half done.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from a2lh import _core
from a2lh._base.checks import check_integer, listing
from a2lh._base.container import Contents
from a2lh._base.errors import UnknownIdError
from a2lh._base.machine import resolve_threads
from a2lh._base.types import Codes, Ids
from a2lh._data.codes import check_n_bits, check_space_id, later_revision
from a2lh._index.ids import MAX_ID, IdMap, distinct
from a2lh._index.masks import Mask, Removals, count_bits, list_bits, mask_bytes
from a2lh._index.names import EditedNames, Names
from a2lh._index.partitions import Partitions
from a2lh._index.planes import Planes
from a2lh._index.segments import Segmented, Tables

BATCH = 1 << 20  # Items that are copied together.
STRUCTURES: dict[str, type[Segmented]] = {"tables": Tables, "partitions": Partitions}
_ID = re.compile(r"0|-?[1-9][0-9]{0,18}")


@dataclass(frozen=True)
class Snapshot:
    planes: Planes
    ids: IdMap
    next_id: int = 0
    removals: Removals = field(default_factory=Removals)
    tables: Tables | None = None
    space_id: str | None = None
    names: EditedNames | None = None
    partitions: Partitions | None = None
    revision: str = ""  # The latest that any codes came with.
    # Snapshots share this for as long as no item's position changes.
    numbering: object = field(default_factory=object)

    @classmethod
    def empty(cls, n_bits: int, space_id: str | None = None) -> "Snapshot":
        return cls(Planes(n_bits), IdMap(), space_id=space_id)

    def __len__(self) -> int:
        return self.n_slots - self.n_removed

    @property
    def n_slots(self) -> int:
        """The number of positions, with those of removed items."""
        return self.planes.n_items

    @property
    def n_removed(self) -> int:
        return self.removals.count

    @property
    def live(self) -> Mask | None:
        return self.removals.live(self.n_slots)

    @property
    def structures(self) -> dict[str, Segmented]:
        """The tables and the partitions, where it has them."""
        return {name: getattr(self, name) for name in STRUCTURES if getattr(self, name)}

    @property
    def nbytes(self) -> int:
        parts = (self.ids, self.removals, self.tables, self.partitions, self.names)
        others = sum(part.nbytes for part in parts if part)
        return sum(chunk.nbytes for chunk in self.planes.chunks) + others

    def native(self, earlier: _core.Index | None = None) -> _core.Index:
        """The kernels' view of all the items."""
        return self.native_of(self.live, len(self), None, False, earlier)

    def native_of(
        self,
        eligible: Mask | None,
        n_eligible: int,
        copy: tuple[Planes, Ids] | None,
        is_prepared: bool = False,
        earlier: _core.Index | None = None,
    ) -> _core.Index:
        """The kernels' view of some items. A scan may read a ``copy`` of their codes alone.

        ``earlier`` is a view of the same numbering, in which none of its items was barred that is
        eligible now.
        """
        tables = self.tables.native if self.tables else ()
        partitions = self.partitions.native if self.partitions else ()
        database = self.planes.database(eligible)
        subset = copy and (copy[0].database(), copy[1])
        return _core.Index.of(
            database, tables, partitions, n_eligible, is_prepared, subset, earlier
        )

    def is_earlier_than(self, other: "Snapshot") -> bool:
        """Within one numbering, the items and the removals only ever grow in number."""
        is_behind = self.n_slots + self.n_removed < other.n_slots + other.n_removed
        return is_behind and self.numbering is other.numbering

    def n_shared_with(self, old: "Snapshot") -> int:
        """How many of the first positions hold the same items, apart from those removed since."""
        if self.numbering is old.numbering:
            return 0 if self.is_earlier_than(old) else old.n_slots
        n_bytes = self.ids.n_shared_with(old.ids) // 8
        before = old.live
        if before is None:
            return 8 * n_bytes
        now = 255 if self.live is None else self.live[:n_bytes]
        return 0 if (now & ~before[:n_bytes]).any() else 8 * n_bytes

    def has_the_parts_of(self, other: "Snapshot") -> bool:
        has_the_structures = self.tables is other.tables and self.partitions is other.partitions
        return has_the_structures and self.numbering is other.numbering

    def find(self, ids: Ids) -> Ids:
        """The position of each id, or -1 where it is not in the index."""
        positions = self.ids.positions_of(ids)
        if self.removals.count:
            self.removals.strike_out(positions)
        return positions

    def positions_of(self, ids: Ids) -> Ids:
        positions = self.find(ids)
        missing = ids[positions < 0]
        if len(missing):
            raise UnknownIdError(f"these ids are not in the index: {listing(missing.tolist())}")
        return positions

    def live_positions(self, first: int = 0, end: int | None = None) -> Ids:
        end = self.n_slots if end is None else min(end, self.n_slots)
        live = self.live
        return (
            np.arange(first, end, dtype=np.int64) if live is None else list_bits(live, first, end)
        )

    def appended(self, codes: Codes, ids: Ids | range) -> "Snapshot":
        """The ids must be free, or be those of items that the same change removes."""
        largest = ids[-1] if isinstance(ids, range) or len(ids) == 1 else ids.max()
        next_id = max(self.next_id, int(largest) + 1)
        planes = self.planes.append(codes)
        return replace(self, planes=planes, ids=self.ids.append(ids), next_id=next_id)

    def without(self, positions: Ids) -> "Snapshot":
        if len(positions) == 0:
            return self
        return replace(self, removals=self.removals.plus(positions, self.n_slots))

    def in_space(self, space_id: str | None) -> "Snapshot":
        """The same, ready for codes of the given space. Only an empty index takes on a space."""
        if space_id and not self._may_hold(space_id):
            raise ValueError(
                f"the index holds codes of the space {self.space_id or self.revision}, "
                f"which cannot be compared with those of {space_id}: they come from different "
                "fits. Use the index's own model, or encode the items again"
            )
        return self if len(self) or self.space_id else replace(self, space_id=space_id)

    def _may_hold(self, space_id: str) -> bool:
        """A revision starts with its space, so it stands in where no space was given."""
        if self.space_id:
            return space_id == self.space_id
        return not self.revision or self.revision.startswith(space_id)

    def at_revision(self, revision: str | None) -> "Snapshot":
        """The same, ready for codes of the given revision. Without one, it is that of the space."""
        return replace(
            self, revision=later_revision(self.revision or self.space_id or "", revision)
        )

    def ids_called(self, names: Sequence[str]) -> Ids:
        """The ids of the items with these names. An item without a name goes by its id."""
        known = self.names.joined if self.names else Names.none()
        numbers = [int(name) for name in names if _ID.fullmatch(name)]
        ids = np.array([number for number in numbers if -MAX_ID - 1 <= number <= MAX_ID], np.int64)
        ids = np.union1d(ids[known.rows_of(ids) < 0], known.ids_named(names))
        return ids[self.find(ids) >= 0]

    def with_current_segments(self, n_threads: int | None) -> "Snapshot":
        """The same, with tables and partitions that have caught up with the items."""
        if self.tables is None and self.partitions is None:
            return self
        threads = resolve_threads(n_threads)
        tables = self.tables and self.tables.after_adding(self.planes, threads)
        partitions = self.partitions and self.partitions.after_adding(self.planes, threads)
        return replace(self, tables=tables, partitions=partitions)

    def removed(self, ids: Ids) -> "Snapshot":
        return self.without(self.positions_of(distinct(ids))).compacted_if_sparse()

    def compacted_if_sparse(self) -> "Snapshot":
        return self.compacted() if self.n_removed > len(self) else self

    def compacted(self) -> "Snapshot":
        """The same without the removed items. Its tables and partitions lose their segments."""
        if self.n_removed == 0:
            return self
        kept = Snapshot.empty(self.planes.n_bits)
        for first in range(0, self.n_slots, BATCH):
            positions = self.live_positions(first, first + BATCH)
            if len(positions):
                kept = kept.appended(self.planes.read(positions), self.ids.ids_at(positions))
        return replace(
            self,
            planes=kept.planes,
            ids=kept.ids,
            removals=Removals(),
            numbering=object(),
            tables=self.tables and self.tables.before(0),
            partitions=self.partitions and self.partitions.before(0),
        )

    def to_contents(self) -> Contents:
        planes = self.planes.to_contents()
        ids = self.ids.to_contents()
        arrays = {**planes.arrays, **ids.arrays}
        if self.live is not None:
            arrays["live"] = self.live
        meta = {"n_bits": self.planes.n_bits, "n_slots": self.ids.size, "next_id": self.next_id}
        more: dict[str, object] = {"space_id": self.space_id, "revision": self.revision}
        names = self.names.joined if self.names else None
        parts = {"tables": self.tables, "partitions": self.partitions, "names": names}
        for name, part in parts.items():
            if part is not None:
                contents = part.to_contents()
                more[name] = contents.meta
                arrays |= contents.nest(name)
        return Contents("index", meta | planes.meta | ids.meta | more, arrays)

    @classmethod
    def from_contents(cls, contents: Contents) -> "Snapshot":
        n_bits = check_n_bits(contents.meta["n_bits"])
        size = check_integer("n_slots", contents.meta["n_slots"], 0)
        planes = Planes.from_contents(contents, n_bits, size)
        ids = IdMap.from_contents(contents, size)
        lowest = 0 if "ids" in contents.arrays else max(contents.meta.get("first_id", 0) + size, 0)
        next_id = check_integer("next_id", contents.meta["next_id"], lowest, MAX_ID + 1)
        parts: dict[str, Any] = {
            name: kind.from_contents(contents.nested(name, contents.meta[name]), n_bits)
            for name, kind in STRUCTURES.items()
            if name in contents.meta
        }
        if "names" in contents.meta:
            parts["names"] = EditedNames(Names.from_contents(contents.nested("names", {})))
        space_id = check_space_id(contents.meta.get("space_id"))
        snapshot = cls(planes, ids, next_id, space_id=space_id, **parts)
        snapshot = replace(snapshot, revision=later_revision("", contents.meta.get("revision")))
        snapshot.native()  # This checks that the tables and partitions fit the codes.
        return replace(snapshot, removals=removals_in(contents, size))


def removals_in(contents: Contents, n_slots: int) -> Removals:
    if "live" not in contents.arrays:
        return Removals()
    live = contents.array("live", np.uint8, mask_bytes(n_slots))
    n_past_the_end = 8 * len(live) - n_slots
    if n_slots == 0 or count_bits(live, n_slots, 8 * len(live)) < n_past_the_end:
        raise ValueError("it marks items past its end as removed")
    return Removals(n_slots - count_bits(live, 0, n_slots), live)
