"""The hash tables of multi-index hashing, as segments that each cover a stretch of positions.

A segment never changes. New items are scanned until there are enough for a segment of their own,
which takes in the earlier ones of a similar size. So an item is rebuilt O(log n) times.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from a2lh import _core
from a2lh._base.container import Contents
from a2lh._base.machine import require_memory
from a2lh._base.types import Array
from a2lh._index.planes import Planes

MOST_SCANNED = 4096
_GROWTH = 4  # Each segment is more than this many times as large as the next.
_TYPES = {
    "order": np.int64,
    "key_bits": np.int64,
    "rows": np.uint64,
    "entries": np.uint64,
    "offsets": np.uint32,
    "members": np.uint32,
    "starts": np.uint32,
}


@dataclass(frozen=True)
class _Segment:
    first: int
    arrays: dict[str, Array]
    native: _core.Segment

    @classmethod
    def over(cls, first: int, arrays: dict[str, Array]) -> "_Segment":
        return cls(first, arrays, _core.Segment.of(first, arrays))

    def __len__(self) -> int:
        return len(self.arrays["members"])


@dataclass(frozen=True)
class Tables:
    segments: tuple[_Segment, ...] = ()

    @classmethod
    def build(cls, planes: Planes, n_threads: int) -> "Tables":
        """Tables over every item, in as few segments as can be."""
        return cls()._extended(planes, n_threads)

    @property
    def end(self) -> int:
        """The first position that no segment covers."""
        return sum(map(len, self.segments))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for segment in self.segments for array in segment.arrays.values())

    @property
    def native(self) -> tuple[_core.Segment, ...]:
        return tuple(segment.native for segment in self.segments)

    def after_adding(self, planes: Planes, n_threads: int) -> "Tables":
        if planes.n_items - self.end < MOST_SCANNED:
            return self
        kept, size = list(self.segments), planes.n_items - self.end
        while kept and len(kept[-1]) <= min(_GROWTH * size, _core.MAX_SEGMENT_ITEMS - size):
            size += len(kept.pop())
        return Tables(tuple(kept))._extended(planes, n_threads)

    def _extended(self, planes: Planes, n_threads: int) -> "Tables":
        # While they are built, there are about three copies of the codes and an entry per 20 bits.
        size = (planes.n_items - self.end) * (planes.n_bits / 8 * 3 + min(planes.n_bits / 3, 250))
        require_memory(size, "building the tables", "search without tables, or in shards")
        segments, database = list(self.segments), planes.database()
        for first in range(self.end, planes.n_items, _core.MAX_SEGMENT_ITEMS):
            count = min(planes.n_items - first, _core.MAX_SEGMENT_ITEMS)
            segments.append(
                _Segment.over(first, _core.build_segment(database, first, count, n_threads))
            )
        return Tables(tuple(segments))

    def to_contents(self) -> Contents:
        arrays = {
            f"{number}/{name}": array
            for number, segment in enumerate(self.segments)
            for name, array in segment.arrays.items()
        }
        return Contents("tables", {"n_segments": len(self.segments)}, arrays)

    @classmethod
    def from_contents(cls, contents: Contents) -> "Tables":
        tables = cls()
        for number in range(contents.meta["n_segments"]):
            arrays: dict[str, Any] = {}
            for name, dtype in _TYPES.items():
                shape = [None] * (2 if dtype is np.uint64 else 1)
                arrays[name] = contents.array(f"{number}/{name}", dtype, *shape)
            tables = cls((*tables.segments, _Segment.over(tables.end, arrays)))
        return tables
