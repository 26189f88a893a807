"""Append-only storage of codes as bit planes."""

from dataclasses import dataclass

import numpy as np

from a2lh import _core
from a2lh._base.container import aligned_zeros
from a2lh._base.types import Array, Codes, Ids
from a2lh._data.codes import native

PLANE_WORDS = _core.BLOCK_ITEMS // 64
_CHUNK_BYTES = 8 << 20


def blocks_for(n_items: int) -> int:
    return -(-n_items // _core.BLOCK_ITEMS)


def _chunk_blocks(n_bits: int) -> int:
    return max(_CHUNK_BYTES // (n_bits * PLANE_WORDS * 8), 1)


@dataclass(frozen=True)
class Planes:
    """Chunks of shape (blocks, n_bits, 8). All but the last are full.

    Growth copies the last chunk at most, and of a mapped one only its last block.

    `append` may write into a chunk that this object shares, but only past its own items, so a
    search that holds this object is not disturbed.
    """

    n_bits: int
    n_items: int = 0
    chunks: tuple[Codes, ...] = ()

    @classmethod
    def over(cls, blocks: Codes, n_items: int) -> "Planes":
        return cls(blocks.shape[1], n_items, (blocks,) if len(blocks) else ())

    def database(self, eligible: Array | None = None) -> _core.Database:
        """The kernels' view. ``eligible`` has one bit for each position."""
        words = None if eligible is None else eligible.view(np.uint64)
        return _core.Database.of(self.chunks, self.n_items, self.n_bits, words)

    def read(self, positions: Ids) -> Codes:
        return self.database().read_codes(positions)

    def used_blocks(self) -> list[Codes]:
        if not self.chunks:
            return [np.empty((0, self.n_bits, PLANE_WORDS), np.uint64)]
        *full, last = self.chunks
        return [*full, last[: blocks_for(self.n_items) - sum(map(len, full))]]

    def to_save(self) -> list[Codes]:
        """The last block is a copy, since another thread may append to it meanwhile."""
        *full, last = self.used_blocks()
        return [*full, last[:-1], last[-1:].copy()]

    def followed_by(self, other: "Planes") -> "Planes":
        """These items must fill their last block."""
        own = self.used_blocks() if self.n_items else []
        return Planes(self.n_bits, self.n_items + other.n_items, (*own, *other.chunks))

    def append(self, codes: Codes) -> "Planes":
        if len(codes) == 0:
            return self
        if self.chunks and self._has_room_for(len(codes)):
            first = self.n_items - sum(map(len, self.chunks[:-1])) * _core.BLOCK_ITEMS
            _core.write_planes(native(codes), self.n_bits, first, self.chunks[-1])
            return Planes(self.n_bits, self.n_items + len(codes), self.chunks)
        capacity = _chunk_blocks(self.n_bits) * _core.BLOCK_ITEMS
        full, last = self._split()
        first = self.n_items - sum(map(len, full)) * _core.BLOCK_ITEMS
        done = 0
        while done < len(codes):
            part = codes[done : done + capacity - first]
            chunk = self._with_room(last, blocks_for(first + len(part)))
            _core.write_planes(native(part), self.n_bits, first, chunk)
            full.append(chunk)
            done += len(part)
            last = None
            first = 0
        return Planes(self.n_bits, self.n_items + done, tuple(full))

    def _has_room_for(self, count: int) -> bool:
        capacity = sum(map(len, self.chunks)) * _core.BLOCK_ITEMS
        return self.n_items + count <= capacity and self.chunks[-1].flags.writeable

    def _split(self) -> tuple[list[Codes], Codes | None]:
        """The chunks that stay as they are, and the one that may grow."""
        if not self.chunks:
            return [], None
        *full, last = self.chunks
        n_full_blocks = self.n_items // _core.BLOCK_ITEMS - sum(map(len, full))
        most = _chunk_blocks(self.n_bits)
        if last.flags.writeable and len(last) <= most and n_full_blocks < most:
            return full, last
        if n_full_blocks:
            full.append(last[:n_full_blocks])
        return full, last[n_full_blocks:]

    def _with_room(self, chunk: Codes | None, n_blocks: int) -> Codes:
        if chunk is None:
            return aligned_zeros((n_blocks, self.n_bits, PLANE_WORDS), np.uint64)
        if len(chunk) >= n_blocks and chunk.flags.writeable:
            return chunk
        grown = min(max(n_blocks, len(chunk) + len(chunk) // 32), _chunk_blocks(self.n_bits))
        larger = self._with_room(None, grown)
        larger[: len(chunk)] = chunk
        return larger
