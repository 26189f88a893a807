"""The items of an index at one moment.

A change makes a new snapshot and a search keeps the one it began with. So searches take no lock,
and a change that fails or is interrupted leaves nothing half done.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from a2lh import _core
from a2lh._base.checks import check_integer, listing
from a2lh._base.container import Contents
from a2lh._base.errors import UnknownIdError
from a2lh._base.types import Array, Codes, Ids
from a2lh._data.codes import check_n_bits
from a2lh._index.ids import MAX_ID, IdMap, refuse_repeats
from a2lh._index.planes import PLANE_WORDS, Planes, blocks_for

_BATCH = 1 << 20


@dataclass(frozen=True)
class Snapshot:
    planes: Planes
    ids: IdMap
    next_id: int = 0
    n_removed: int = 0
    # One bit a position, cleared on removal and set past the end. None until something is removed.
    live: NDArray[np.uint8] | None = None

    @classmethod
    def empty(cls, n_bits: int) -> "Snapshot":
        return cls(Planes(n_bits), IdMap())

    def __len__(self) -> int:
        return self.planes.n_items - self.n_removed

    @property
    def nbytes(self) -> int:
        mask = 0 if self.live is None else self.live.nbytes
        return sum(chunk.nbytes for chunk in self.planes.chunks) + self.ids.nbytes + mask

    def database(self, allow: Ids | None = None) -> tuple[_core.Database, int]:
        """The kernels' view of the eligible items, and their number."""
        mask, count = self.live, len(self)
        if allow is not None:
            positions = self.find(allow)
            mask = self._mask_of(positions[positions >= 0])
            count = _count_bits(mask)
        words = None if mask is None else mask.view(np.uint64)
        planes = self.planes
        return _core.Database.of(planes.chunks, planes.n_items, planes.n_bits, words), count

    def find(self, ids: Ids) -> Ids:
        """The position of each id, or -1 where it is not in the index."""
        positions = self.ids.positions_of(ids)
        if self.live is not None:
            positions[(self.live[positions >> 3] >> (positions & 7)) & 1 == 0] = -1
        return positions

    def positions_of(self, ids: Ids) -> Ids:
        positions = self.find(ids)
        if len(missing := ids[positions < 0]):
            raise UnknownIdError(f"these ids are not in the index: {listing(missing.tolist())}")
        return positions

    def live_positions(self) -> Ids:
        if self.live is None:
            return np.arange(self.planes.n_items)
        return np.flatnonzero(np.unpackbits(self.live, count=self.ids.size, bitorder="little"))

    def batches(self) -> Iterator[tuple[Codes, Ids]]:
        """The codes and ids of the items, in order."""
        positions, (database, _) = self.live_positions(), self.database()
        for first in range(0, len(positions), _BATCH):
            part = positions[first : first + _BATCH]
            yield database.read_codes(part), self.ids.ids_at(part)

    def added(self, codes: Codes, ids: Ids | None) -> "Snapshot":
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
        live = self.live
        if live is not None and (short := _mask_bytes(id_map.size) - len(live)):
            live = np.pad(live, (0, short), constant_values=255)
        return Snapshot(self.planes.append(codes), id_map, next_id, self.n_removed, live)

    def removed(self, ids: Ids) -> "Snapshot":
        positions = np.unique(self.positions_of(ids))
        if len(positions) == 0:
            return self
        live = ~self._mask_of(positions)
        if self.live is not None:
            live &= self.live
        marked = replace(self, n_removed=self.n_removed + len(positions), live=live)
        return marked._compacted() if marked.n_removed > len(marked) else marked

    def to_contents(self) -> Contents:
        arrays: dict[str, Array | list[Array]] = {"planes": self.planes.used_blocks()}
        if self.ids.stored is not None:
            arrays["ids"] = self.ids.stored
        if self.live is not None:
            arrays["live"] = self.live
        meta = {"n_bits": self.planes.n_bits, "n_slots": self.ids.size, "next_id": self.next_id}
        return Contents("index", meta, arrays)

    @classmethod
    def from_contents(cls, contents: Contents) -> "Snapshot":
        n_bits = check_n_bits(contents.meta["n_bits"])
        size = check_integer("n_slots", contents.meta["n_slots"], 0)
        blocks = contents.array("planes", np.uint64, blocks_for(size), n_bits, PLANE_WORDS)
        ids = contents.array("ids", np.int64, size) if "ids" in contents.arrays else None
        lowest = size if ids is None else 0
        next_id = check_integer("next_id", contents.meta["next_id"], lowest, MAX_ID + 1)
        snapshot = cls(Planes.over(blocks, size), IdMap(size, ids), next_id)
        if "live" not in contents.arrays:
            return snapshot
        live = contents.array("live", np.uint8, _mask_bytes(size))
        if size == 0 or not np.unpackbits(live[size // 8 :], bitorder="little")[size % 8 :].all():
            raise ValueError("it marks items past its end as removed")
        return replace(snapshot, n_removed=8 * len(live) - _count_bits(live), live=live)

    def _mask_of(self, positions: Ids) -> NDArray[np.uint8]:
        mask = np.zeros(_mask_bytes(self.ids.size), np.uint8)
        np.bitwise_or.at(mask, positions >> 3, (1 << (positions & 7)).astype(np.uint8))
        return mask

    def _compacted(self) -> "Snapshot":
        planes, id_map = Planes(self.planes.n_bits), IdMap()
        for codes, ids in self.batches():
            planes, id_map = planes.append(codes), id_map.append(ids)
        return Snapshot(planes, id_map, self.next_id)


def _mask_bytes(n_items: int) -> int:
    return blocks_for(n_items) * _core.BLOCK_ITEMS // 8


def _count_bits(mask: NDArray[np.uint8]) -> int:
    parts = (mask[first : first + _BATCH] for first in range(0, len(mask), _BATCH))
    return sum(int(np.count_nonzero(np.unpackbits(part))) for part in parts)
