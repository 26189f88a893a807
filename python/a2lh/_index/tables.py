"""The hash tables of multi-index hashing, which give exact answers without reading every code."""

from typing import ClassVar

import numpy as np

from a2lh import _core
from a2lh._base.machine import require_memory
from a2lh._base.types import Array
from a2lh._index.planes import Planes
from a2lh._index.segments import Segmented


class Tables(Segmented):
    MOST_SCANNED = 4096
    ARRAYS: ClassVar = {
        "order": (np.int64, 1),
        "key_bits": (np.int64, 1),
        "rows": (np.uint64, 2),
        "entries": (np.uint64, 2),
        "offsets": (np.uint32, 1),
        "members": (np.uint32, 1),
        "starts": (np.uint32, 1),
    }

    @classmethod
    def build(cls, planes: Planes, n_threads: int) -> "Tables":
        return cls().extended(planes, n_threads)

    @staticmethod
    def _native(first: int, n_bits: int, arrays: dict[str, Array]) -> _core.Segment:
        return _core.Segment.of(first, arrays)

    def _build(self, planes: Planes, first: int, count: int, n_threads: int) -> dict[str, Array]:
        # While they are built, there are about three copies of the codes and an entry per 20 bits.
        size = (planes.n_items - first) * (planes.n_bits / 8 * 3 + min(planes.n_bits / 3, 250))
        require_memory(size, "building the tables", "search without tables, or in shards")
        return _core.build_segment(planes.database(), first, count, n_threads)
