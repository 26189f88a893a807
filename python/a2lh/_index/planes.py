"""Append-only storage of codes as bit planes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from a2lh import _core
from a2lh._base.checks import check_integer
from a2lh._base.container import Contents, aligned_zeros
from a2lh._base.types import Array, Codes, Ids
from a2lh._data.codes import native

PLANE_WORDS = _core.BLOCK_ITEMS // 64
_CHUNK_BYTES = 8 << 20
# Shorter codes would grow too much by their counts, and longer ones would not get long planes.
_BITS_OF_LONG_PLANES = range(64, 8193)


def blocks_for(n_items: int) -> int:
    return -(-n_items // _core.BLOCK_ITEMS)


def _chunk_blocks(n_bits: int) -> int:
    """An odd number, so that a block's long planes do not compete for one place in the cache."""
    return max(_CHUNK_BYTES // (n_bits * PLANE_WORDS * 8) - 1, 0) | 1


@dataclass(frozen=True)
class Planes:
    """Chunks of shape (blocks, n_bits, 8). All but the last are full.

    A chunk that fills up gets long planes, which cpp/hamming/kernel.hpp describes. An array of
    those has the shape (chunks, n_bits + the digits of a count, 8 * blocks).

    Growth copies the last chunk at most, and of a mapped one only its last block.

    `append` may write into a chunk that this object shares, but only past its own items, so a
    search that holds this object is not disturbed.
    """

    n_bits: int
    n_items: int = 0
    chunks: tuple[Codes, ...] = ()
    n_blocks_before_last: int = 0

    def database(self, eligible: Array | None = None) -> _core.Database:
        """The kernels' view. ``eligible`` has one bit for each position."""
        words = None if eligible is None else eligible.view(np.uint64)
        return _core.Database.of(self.chunks, self.n_items, self.n_bits, words)

    def read(self, positions: Ids) -> Codes:
        return self.database().read_codes(positions)

    def has_ones_from(self, bit: int) -> bool:
        return any(chunk[:, bit : self.n_bits].any() for chunk in self._used())

    def followed_by(self, other: "Planes") -> "Planes":
        """These items must fill their last block."""
        n_before = blocks_for(self.n_items) + other.n_blocks_before_last
        chunks = (*self._used(), *other.chunks)
        return Planes(self.n_bits, self.n_items + other.n_items, chunks, n_before)

    def append(self, codes: Codes) -> "Planes":
        most = _chunk_blocks(self.n_bits) * _core.BLOCK_ITEMS
        planes = self
        done = 0
        while done < len(codes):
            planes = planes._with_an_open_chunk()
            first = planes.n_items - planes.n_blocks_before_last * _core.BLOCK_ITEMS
            part = codes[done : done + most - first]
            chunk = planes._last_with_room(blocks_for(first + len(part)))
            _core.write_planes(native(part), self.n_bits, first, chunk)
            if first + len(part) == most and self.n_bits in _BITS_OF_LONG_PLANES:
                chunk = self._lengthened(chunk)
            chunks = (*planes.chunks[:-1], chunk)
            planes = Planes(
                self.n_bits, planes.n_items + len(part), chunks, planes.n_blocks_before_last
            )
            done += len(part)
        return planes

    def to_contents(self) -> Contents:
        """Neighbouring chunks of one shape are saved as one array."""
        chunks = self._used() or [self._empty()]
        if not self._is_long(chunks[-1]):  # Another thread may append to the last block meanwhile.
            chunks[-1:] = chunks[-1][:-1], chunks[-1][-1:].copy()
        runs = [[*run] for _, run in itertools.groupby(chunks, key=lambda chunk: chunk.shape[1:])]
        arrays: dict[str, Sequence[Codes]] = dict(zip(_names(len(runs)), runs, strict=True))
        return Contents("planes", {"n_arrays_of_planes": len(runs)}, arrays)

    @classmethod
    def from_contents(cls, contents: Contents, n_bits: int, n_items: int) -> "Planes":
        count = contents.meta.get("n_arrays_of_planes", 1)
        names = _names(check_integer("n_arrays_of_planes", count, 1, len(contents.arrays)))
        arrays = [contents.array(name, np.uint64, None, None, None) for name in names]
        cls(n_bits, n_items, tuple(arrays)).database()  # This checks their shapes.
        chunks = tuple(array for array in arrays if len(array))
        sizes = [len(chunk) * chunk.shape[2] // PLANE_WORDS for chunk in chunks]
        planes = cls(n_bits, n_items, chunks, sum(sizes[:-1]))
        ends_in_long_planes = bool(chunks) and planes._is_long(chunks[-1])
        if sum(sizes) != blocks_for(n_items) or (
            ends_in_long_planes and n_items % _core.BLOCK_ITEMS
        ):
            raise ValueError("its array 'planes' has the wrong type or shape")
        return planes

    def _is_long(self, chunk: Codes) -> bool:
        return bool(chunk.shape[1] != self.n_bits)

    def _empty(self) -> Codes:
        return np.empty((0, self.n_bits, PLANE_WORDS), np.uint64)

    def _used(self) -> list[Codes]:
        if not self.chunks or self._is_long(self.chunks[-1]):
            return [*self.chunks]
        *full, last = self.chunks
        return [*full, last[: blocks_for(self.n_items) - self.n_blocks_before_last]]

    def _with_an_open_chunk(self) -> "Planes":
        """The same items, with a last chunk that may grow. It starts at their last whole block."""
        n_whole = self.n_items // _core.BLOCK_ITEMS
        if not self.chunks or self._is_long(self.chunks[-1]):
            return Planes(self.n_bits, self.n_items, (*self.chunks, self._empty()), n_whole)
        last = self.chunks[-1]
        n_kept = n_whole - self.n_blocks_before_last
        most = _chunk_blocks(self.n_bits)
        if n_kept == 0 or (last.flags.writeable and len(last) <= most and n_kept < most):
            return self
        chunks = (*self.chunks[:-1], last[:n_kept], last[n_kept:])
        return Planes(self.n_bits, self.n_items, chunks, n_whole)

    def _last_with_room(self, n_blocks: int) -> Codes:
        chunk = self.chunks[-1]
        if len(chunk) >= n_blocks and chunk.flags.writeable:
            return chunk
        grown = min(max(n_blocks, len(chunk) + len(chunk) // 32), _chunk_blocks(self.n_bits))
        larger = aligned_zeros((grown, self.n_bits, PLANE_WORDS), np.uint64)
        larger[: len(chunk)] = chunk
        return larger

    def _lengthened(self, blocks: Codes) -> Codes:
        shape = (1, self.n_bits + self.n_bits.bit_length(), len(blocks) * PLANE_WORDS)
        long = aligned_zeros(shape, np.uint64)
        _core.lengthen_planes(blocks, self.n_bits, long)
        return long


def _names(count: int) -> list[str]:
    return ["planes", *(f"planes/{number}" for number in range(1, count))]
