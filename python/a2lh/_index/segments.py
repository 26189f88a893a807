"""Structures that speed up a search, kept as segments that each cover a stretch of positions.

A segment never changes. New items are scanned until there are enough for a segment of their own,
which takes in the earlier ones of a similar size. So an item is rebuilt O(log n) times.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from a2lh import _core
from a2lh._base.container import Contents, aligned_zeros
from a2lh._base.machine import require_memory
from a2lh._base.types import Array
from a2lh._index.planes import Planes

# Each segment is more than this many times as large as the next. A higher ratio leaves a search
# fewer segments to visit, and rebuilds each item more often.
GROWTH = 4

# It gives zeros of a shape and a type. An index in a folder takes the large ones from the disk.
Allocate = Callable[[tuple[int, ...], type], Array]


def in_memory(shape: tuple[int, ...], dtype: type) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    require_memory(size, "building the partitions", "keep the index in a folder")
    return aligned_zeros(shape, dtype)


@dataclass(frozen=True)
class Segment:
    arrays: dict[str, Array]  # As they are named in a file.
    native: Any
    file: str = ""  # Its name in an index's folder, once it is there.

    def __len__(self) -> int:
        return len(self.arrays["members"])


@dataclass(frozen=True)
class Segmented(ABC):
    """The segments stand side by side from position 0, and may end before the items do."""

    segments: tuple[Segment, ...] = ()

    MOST_SCANNED: ClassVar[int]  # This many new items get a segment.
    ARRAYS: ClassVar[dict[str, tuple[type, int]]]  # Each array's type and number of dimensions.
    OPTIONAL_ARRAYS: ClassVar[dict[str, tuple[type, int]]] = {}

    @staticmethod
    @abstractmethod
    def _native(first: int, n_bits: int, arrays: dict[str, Array]) -> Any:
        """The kernels' view of a segment, which checks that its arrays go together."""

    @abstractmethod
    def _build(
        self, planes: Planes, first: int, count: int, n_threads: int, allocate: Allocate
    ) -> dict[str, Array]:
        """The arrays of a new segment."""

    @property
    def end(self) -> int:
        """The first position that no segment covers."""
        return sum(map(len, self.segments))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for segment in self.segments for array in segment.arrays.values())

    @property
    def native(self) -> tuple[Any, ...]:
        return tuple(segment.native for segment in self.segments)

    def before(self, position: int) -> Self:
        """The same without the segments that reach past the position, where items have moved."""
        kept = self
        while kept.end > position:
            kept = replace(kept, segments=kept.segments[:-1])
        return kept

    def is_due(self, n_items: int) -> bool:
        """Whether there are enough new items for a segment."""
        return n_items - self.end >= self.MOST_SCANNED

    def kept_with(self, n_items: int) -> Self:
        """The same without the segments that one for the new items would take in."""
        if not self.is_due(n_items):
            return self
        size = n_items - self.end
        kept = list(self.segments)
        while kept and len(kept[-1]) <= min(GROWTH * size, _core.MAX_SEGMENT_ITEMS - size):
            size += len(kept.pop())
        return replace(self, segments=tuple(kept))

    def after_adding(self, planes: Planes, n_threads: int, allocate: Allocate = in_memory) -> Self:
        """The same with a segment for the new items, if there are enough of them."""
        if not self.is_due(planes.n_items):
            return self
        return self.kept_with(planes.n_items)._extended(planes, n_threads, allocate)

    def _extended(self, planes: Planes, n_threads: int, allocate: Allocate) -> Self:
        """The same with every further item covered, in as few segments as can be."""
        extended = self
        for first in range(self.end, planes.n_items, _core.MAX_SEGMENT_ITEMS):
            count = min(planes.n_items - first, _core.MAX_SEGMENT_ITEMS)
            arrays = self._build(planes, first, count, n_threads, allocate)
            native = self._native(first, planes.n_bits, arrays)
            extended = extended.followed_by(Segment(arrays, native))
        return extended

    def followed_by(self, segment: Segment) -> Self:
        return replace(self, segments=(*self.segments, segment))

    def next_segment(self, contents: Contents, n_bits: int) -> Segment:
        """A saved segment, as the one that follows these."""
        arrays = {
            name: contents.array(name, dtype, *[None] * n_dimensions)
            for name, (dtype, n_dimensions) in (self.ARRAYS | self.OPTIONAL_ARRAYS).items()
            if name in self.ARRAYS or name in contents.arrays
        }
        return Segment(arrays, self._native(self.end, n_bits, arrays))

    def to_contents(self) -> Contents:
        arrays = {
            f"{number}/{name}": array
            for number, segment in enumerate(self.segments)
            for name, array in segment.arrays.items()
        }
        return Contents("segments", {"n_segments": len(self.segments)}, arrays)

    @classmethod
    def from_contents(cls, contents: Contents, n_bits: int) -> Self:
        loaded = cls()
        for number in range(contents.meta["n_segments"]):
            loaded = loaded.followed_by(
                loaded.next_segment(contents.nested(str(number), {}), n_bits)
            )
        return loaded


class Tables(Segmented):
    """Those of multi-index hashing, which give exact answers without reading every code."""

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
        return cls().after_adding(planes, n_threads)

    def is_due(self, n_items: int) -> bool:
        """Tables help even a small index, so the first items get them at once."""
        return super().is_due(n_items) or self.end == 0 < n_items

    @staticmethod
    def _native(first: int, n_bits: int, arrays: dict[str, Array]) -> _core.Segment:
        return _core.Segment.of(first, arrays)

    def _build(
        self, planes: Planes, first: int, count: int, n_threads: int, allocate: Allocate
    ) -> dict[str, Array]:
        # While they are built, there are about three copies of the codes and an entry per 20 bits.
        size = (planes.n_items - first) * (planes.n_bits / 8 * 3 + min(planes.n_bits / 3, 250))
        require_memory(size, "building the tables", "search without tables, or in shards")
        return _core.build_segment(planes.database(), first, count, n_threads)
