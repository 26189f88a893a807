"""The items of an index at one moment.

A change makes a new snapshot and a search keeps the one it began with. So searches take no lock,
and a change that fails or is interrupted leaves nothing half done.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from a2lh import _core
from a2lh._base.checks import check_integer, listing
from a2lh._base.container import Contents
from a2lh._base.errors import UnknownIdError
from a2lh._base.types import Array, Codes, Ids
from a2lh._data.codes import check_n_bits, check_space_id, later_revision
from a2lh._index.ids import MAX_ID, IdMap, distinct, refuse_repeats
from a2lh._index.masks import Mask, bits_at, mask_bytes, set_bits, with_room
from a2lh._index.names import Names
from a2lh._index.partitions import Partitions
from a2lh._index.planes import PLANE_WORDS, Planes, blocks_for
from a2lh._index.segments import Tables

_BATCH = 1 << 20
_ID = re.compile(r"0|-?[1-9][0-9]{0,18}")


@dataclass(frozen=True)
class Snapshot:
    planes: Planes
    ids: IdMap
    next_id: int = 0
    n_removed: int = 0
    # One bit a position, cleared on removal and set past the end. None until something is removed.
    live: Mask | None = None
    tables: Tables | None = None
    space_id: str | None = None
    names: Names | None = None
    partitions: Partitions | None = None
    revision: str = ""  # The latest that any codes came with.
    # Snapshots share this for as long as no item's position changes.
    numbering: object = field(default_factory=object)

    @classmethod
    def empty(cls, n_bits: int, space_id: str | None = None) -> "Snapshot":
        return cls(Planes(n_bits), IdMap(), space_id=space_id)

    def __len__(self) -> int:
        return self.planes.n_items - self.n_removed

    @property
    def nbytes(self) -> int:
        mask = 0 if self.live is None else self.live.nbytes
        parts = (self.ids, self.tables, self.partitions, self.names)
        others = sum(part.nbytes for part in parts if part)
        return sum(chunk.nbytes for chunk in self.planes.chunks) + others + mask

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

    def is_later_than(self, other: "Snapshot") -> bool:
        """Of the same numbering, in which items and removals only ever grow in number."""
        return self.planes.n_items + self.n_removed >= other.planes.n_items + other.n_removed

    def find(self, ids: Ids) -> Ids:
        """The position of each id, or -1 where it is not in the index."""
        positions = self.ids.positions_of(ids)
        if self.live is not None:
            positions[~bits_at(self.live, positions)] = -1
        return positions

    def positions_of(self, ids: Ids) -> Ids:
        positions = self.find(ids)
        missing = ids[positions < 0]
        if len(missing):
            raise UnknownIdError(f"these ids are not in the index: {listing(missing.tolist())}")
        return positions

    def live_positions(self) -> Ids:
        if self.live is None:
            return np.arange(self.planes.n_items)
        return _core.list_bits(self.live.view(np.uint64), self.ids.size)

    def batches(self) -> Iterator[tuple[Codes, Ids]]:
        """The codes and ids of the items, in order."""
        positions = self.live_positions()
        for first in range(0, len(positions), _BATCH):
            part = positions[first : first + _BATCH]
            yield self.planes.read(part), self.ids.ids_at(part)

    def added(self, codes: Codes, ids: Ids | None) -> "Snapshot":
        """The tables and partitions stay as they are until `with_current_segments`."""
        if ids is not None and len(ids) != len(codes):
            raise ValueError(f"there are {len(codes)} codes but {len(ids)} ids")
        if len(codes) == 0:
            return self
        if ids is None:
            next_id = self.next_id + len(codes)
            if next_id - 1 > MAX_ID:
                raise ValueError("the running count of ids would overflow int64: pass ids")
            id_map = self.ids.append_counted(self.next_id, len(codes))
        else:
            suspects = np.sort(ids[ids < self.next_id])  # Sorted, they are found faster.
            refuse_repeats(ids, suspects[self.find(suspects) >= 0])
            next_id = max(self.next_id, int(ids.max()) + 1)
            id_map = self.ids.append(ids)
        live = None if self.live is None else with_room(self.live, id_map.size, 255)
        return replace(
            self, planes=self.planes.append(codes), ids=id_map, next_id=next_id, live=live
        )

    def in_space(self, space_id: str | None) -> "Snapshot":
        """The same, ready for codes of the given space. Only an empty index takes on a space."""
        if space_id and self.space_id and space_id != self.space_id:
            raise ValueError(
                f"the index holds codes of the space {self.space_id}, which cannot be compared "
                f"with those of {space_id}: they come from different fits. Use the index's "
                "own model, or encode the items again"
            )
        return self if len(self) or self.space_id else replace(self, space_id=space_id)

    def at_revision(self, revision: str | None) -> "Snapshot":
        """The same, ready for codes of the given revision. Without one, it is that of the space."""
        return replace(
            self, revision=later_revision(self.revision or self.space_id or "", revision)
        )

    def named(self, ids: Ids, names: Sequence[str]) -> "Snapshot":
        return replace(self, names=(self.names or Names.none()).updated(ids, names))

    def without(self, ids: Ids) -> "Snapshot":
        """The same without these items, and without their names, which `removed` keeps."""
        return replace(self.removed(ids), names=self.names and self.names.without(ids))

    def ids_called(self, names: Sequence[str]) -> Ids:
        """The ids of the items with these names. An item without a name goes by its id."""
        known = self.names or Names.none()
        numbers = [int(name) for name in names if _ID.fullmatch(name)]
        ids = np.array([number for number in numbers if -MAX_ID - 1 <= number <= MAX_ID], np.int64)
        ids = np.union1d(ids[known.rows_of(ids) < 0], known.ids_named(names))
        return ids[self.find(ids) >= 0]

    def with_partitions(self, queries: Codes | None, n_threads: int) -> "Snapshot":
        return replace(self, partitions=Partitions.build(self.planes, queries, n_threads))

    def with_current_segments(self, n_threads: int) -> "Snapshot":
        """The same, with tables and partitions that have caught up with the items."""
        if self.tables is None and self.partitions is None:
            return self
        tables = self.tables and self.tables.after_adding(self.planes, n_threads)
        partitions = self.partitions and self.partitions.after_adding(self.planes, n_threads)
        return replace(self, tables=tables, partitions=partitions)

    def removed(self, ids: Ids) -> "Snapshot":
        positions = distinct(self.positions_of(ids))
        if len(positions) == 0:
            return self
        live = with_room(None, self.ids.size, 255) if self.live is None else self.live.copy()
        set_bits(live, positions, False)
        marked = replace(self, n_removed=self.n_removed + len(positions), live=live)
        return marked._compacted() if marked.n_removed > len(marked) else marked

    def to_contents(self) -> Contents:
        arrays: dict[str, Array | Sequence[Array]] = {"planes": self.planes.used_blocks()}
        ids = self.ids.to_contents()
        arrays |= ids.arrays
        if self.live is not None:
            arrays["live"] = self.live
        meta = {"n_bits": self.planes.n_bits, "n_slots": self.ids.size, "next_id": self.next_id}
        more: dict[str, object] = {"space_id": self.space_id, "revision": self.revision}
        parts = {"tables": self.tables, "partitions": self.partitions, "names": self.names}
        for name, part in parts.items():
            if part is not None:
                contents = part.to_contents()
                more[name] = contents.meta
                arrays |= contents.nest(name)
        return Contents("index", meta | ids.meta | more, arrays)

    @classmethod
    def from_contents(cls, contents: Contents) -> "Snapshot":
        n_bits = check_n_bits(contents.meta["n_bits"])
        size = check_integer("n_slots", contents.meta["n_slots"], 0)
        blocks = contents.array("planes", np.uint64, blocks_for(size), n_bits, PLANE_WORDS)
        ids = IdMap.from_contents(contents, size)
        lowest = 0 if "ids" in contents.arrays else size
        next_id = check_integer("next_id", contents.meta["next_id"], lowest, MAX_ID + 1)
        parts: dict[str, Any] = {
            name: kind.from_contents(contents.nested(name, contents.meta[name]), n_bits)
            for name, kind in (("tables", Tables), ("partitions", Partitions))
            if name in contents.meta
        }
        if "names" in contents.meta:
            parts["names"] = Names.from_contents(contents.nested("names", {}))
        space_id = check_space_id(contents.meta.get("space_id"))
        snapshot = cls(Planes.over(blocks, size), ids, next_id, space_id=space_id, **parts)
        snapshot = replace(snapshot, revision=later_revision("", contents.meta.get("revision")))
        snapshot.native()  # This checks that the tables and partitions fit the codes.
        if "live" not in contents.arrays:
            return snapshot
        live = contents.array("live", np.uint8, mask_bytes(size))
        if size == 0 or not np.unpackbits(live[size // 8 :], bitorder="little")[size % 8 :].all():
            raise ValueError("it marks items past its end as removed")
        n_live = _core.count_bits(live.view(np.uint64), size)
        return replace(snapshot, n_removed=size - n_live, live=live)

    def _compacted(self) -> "Snapshot":
        planes = Planes(self.planes.n_bits)
        id_map = IdMap()
        for codes, ids in self.batches():
            planes = planes.append(codes)
            id_map = id_map.append(ids)
        return replace(
            self,
            planes=planes,
            ids=id_map,
            n_removed=0,
            live=None,
            numbering=object(),
            tables=self.tables and self.tables.emptied(),
            partitions=self.partitions and self.partitions.emptied(),
        )
