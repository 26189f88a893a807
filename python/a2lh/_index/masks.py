"""Sets of positions, as one bit for each. They fill whole blocks, as the kernels read them."""

import numpy as np
from numpy.typing import NDArray

from a2lh import _core
from a2lh._base.types import Array, Ids
from a2lh._index.ids import NO_IDS
from a2lh._index.planes import blocks_for

Mask = NDArray[np.uint8]

_MOST_RECENT = 1024
_NO_MASK = np.empty(0, np.uint8)


def mask_bytes(n_items: int) -> int:
    return blocks_for(n_items) * _core.BLOCK_ITEMS // 8


def empty_mask(n_items: int) -> Mask:
    return np.zeros(mask_bytes(n_items), np.uint8)


def resized(mask: Mask, n_bytes: int, fill: int) -> Mask:
    """A copy that is cut to this length, or that goes on with bytes of ``fill``."""
    copy = np.empty(n_bytes, np.uint8)
    copy[: len(mask)] = mask[:n_bytes]
    copy[len(mask) :] = fill
    return copy


def bits_at(mask: Mask, positions: Ids) -> Array:
    return (mask[positions >> 3] >> (positions & 7)) & 1 == 1


def set_bits(mask: Mask, positions: Ids, value: bool) -> None:
    _core.set_bits(mask.view(np.uint64), positions, value)


def count_bits(mask: Mask, first: int, end: int) -> int:
    return _core.count_bits(mask.view(np.uint64), first, end)


def list_bits(mask: Mask, first: int, end: int) -> Ids:
    return _core.list_bits(mask.view(np.uint64), first, end)


class Removals:
    """The positions of the removed items.

    The latest stand apart from the mask until a search needs them in it. So a removal costs the
    same in an index of any size.
    """

    def __init__(self, count: int = 0, live: Mask = _NO_MASK, recent: Ids = NO_IDS) -> None:
        self.count = count
        self._parts = live, recent  # They change together, and mean the same afterwards.

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self._parts)

    def strike_out(self, positions: Ids) -> None:
        """Put -1 in the place of each position that is removed."""
        live, recent = self._parts
        _core.strike_out(positions, live.view(np.uint64), recent)

    def plus(self, positions: Ids, n_items: int) -> "Removals":
        """The same with these positions, which are distinct and not yet removed."""
        live, recent = self._parts
        recent = np.concatenate([recent, positions])
        recent.sort()
        removals = Removals(self.count + len(positions), live, recent)
        if len(recent) > _MOST_RECENT:
            removals.live(n_items)
        return removals

    def live(self, n_items: int) -> Mask | None:
        """A bit for each position, cleared on removal and set past the end. None if none is."""
        if self.count == 0:
            return None
        live, recent = self._parts
        n_bytes = mask_bytes(n_items)
        if len(recent) or len(live) < n_bytes:
            live = resized(live, n_bytes, 255)
            set_bits(live, recent, False)
            self._parts = live, NO_IDS
        return live[:n_bytes]
