"""The B-step, the only update that must visit the items, as a rule that any block can apply."""

from dataclasses import dataclass

import numpy as np

from a2lh import _core
from a2lh._base.types import Array, Sparse
from a2lh._data.codes import pack_bits, unpack_bits


@dataclass(frozen=True)
class CodeRule:
    """B = sgn(on_factor · DF + on_labels · L + on_codes · B + on_features · φ).

    Between steps, codes are kept packed; those of variant B are real, and kept as they are.
    """

    on_factor: Array
    on_labels: Array | None = None
    on_codes: Array | None = None
    on_features: Array | None = None
    relaxed: bool = False  # No sign is taken.
    coupling: Array | None = None  # H, where tr(BᵀHB) is part of what B minimises.

    def apply(self, labels: Sparse, old: Array | None, features: Array | None) -> Array:
        """The new codes of a block. Here every matrix has one row per item."""
        values = _core.similarity_expand(labels, self.on_factor.T)
        if self.on_labels is not None:
            values += labels @ self.on_labels.T
        if self.on_codes is not None and old is not None:
            values += old @ self.on_codes.T
        if self.on_features is not None and features is not None:
            values += features @ self.on_features.T
        if self.coupling is not None and old is not None:
            return _descend_bit_by_bit(values, self.coupling, old)
        return values if self.relaxed else sign(values)

    def stored(self, codes: Array) -> Array:
        return codes if self.relaxed else pack_bits(codes)


def sign(values: Array) -> Array:
    return (values > 0) * 2.0 - 1.0


def as_values(stored: Array, n_bits: int) -> Array:
    """The reverse of `CodeRule.stored`."""
    if stored.dtype != np.uint64:
        return stored
    return unpack_bits(stored, n_bits, signed=True).astype(np.float64)


def _descend_bit_by_bit(linear: Array, coupling: Array, codes: Array) -> Array:
    """One sweep of b_j = sgn(q_j − Σ_{l≠j} H_jl b_l), which minimises bᵀHb − 2qᵀb over bit j."""
    bits = codes.T.copy()
    others = coupling - np.diag(np.diag(coupling))
    for j in range(len(bits)):
        bits[j] = sign(linear[:, j] - others[j] @ bits)
    return bits.T.copy()
