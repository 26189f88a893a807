"""Sets of positions, as one bit for each. They fill whole blocks, as the kernels read them."""

import numpy as np
from numpy.typing import NDArray

from a2lh import _core
from a2lh._base.types import Array, Ids
from a2lh._index.planes import blocks_for

Mask = NDArray[np.uint8]


def mask_bytes(n_items: int) -> int:
    return blocks_for(n_items) * _core.BLOCK_ITEMS // 8


def with_room(mask: Mask | None, n_items: int, fill: int = 0) -> Mask:
    """The mask, or a longer copy of it whose further bytes are ``fill``."""
    if mask is None:
        zeros = np.zeros(mask_bytes(n_items), np.uint8)  # Their pages cost nothing until used.
        return zeros + np.uint8(fill) if fill else zeros
    short = mask_bytes(n_items) - len(mask)
    return np.pad(mask, (0, short), constant_values=fill) if short else mask


def bits_at(mask: Mask, positions: Ids) -> Array:
    return (mask[positions >> 3] >> (positions & 7)) & 1 == 1


def set_bits(mask: Mask, positions: Ids, value: bool) -> None:
    bits = (1 << (positions & 7)).astype(np.uint8)
    if value:
        np.bitwise_or.at(mask, positions >> 3, bits)
    else:
        np.bitwise_and.at(mask, positions >> 3, ~bits)
