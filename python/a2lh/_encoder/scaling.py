"""What happens to a row before the kernel: t = unit(root((x − origin) · scale)).

The origin and the scale come from the data, so no choice depends on the features' offset or unit
of measure, and t is near 1 in size, where float32 is safe.
"""

from dataclasses import dataclass

import numpy as np

from a2lh._base.types import Array, Matrix, Sparse
from a2lh._data.matrices import is_sparse

SCALINGS = ("none", "unit", "standard", "root", "root-unit")

_FAR = 1e15  # A value beyond this is far from every anchor, and its square still fits in float32.


@dataclass(frozen=True)
class Scaling:
    kind: str
    origin: Array
    scale: Array
    is_sparse: bool

    def apply(self, rows: Matrix) -> Matrix:
        """Scaled rows in float32: CSR if the modality is sparse, however the rows are stored."""
        with np.errstate(over="ignore"):
            if self.is_sparse:
                scaled = sparse_difference(rows, self.origin)
                values = scaled.data
                values *= self.scale[scaled.indices]
            else:
                dense = rows.toarray() if is_sparse(rows) else rows
                values = np.subtract(dense, self.origin, dtype=np.float64, order="C")
                values *= self.scale
            values = values.astype(np.float32)
        np.clip(values, -_FAR, _FAR, out=values)
        if "root" in self.kind:
            np.copysign(np.sqrt(np.abs(values)), values, out=values)
        if self.is_sparse:
            scaled.data = values
        result = scaled if self.is_sparse else values
        if "unit" in self.kind:
            lengths = np.sqrt(squared_lengths(result))
            lengths[lengths == 0] = 1
            values /= (
                np.repeat(lengths, np.diff(result.indptr)) if self.is_sparse else lengths[:, None]
            )
        return result


def squared_lengths(rows: Matrix) -> Array:
    if not is_sparse(rows):
        return np.einsum("ij,ij->i", rows, rows)
    owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    return np.bincount(owners, rows.data**2, rows.shape[0]).astype(rows.dtype)


def sparse_difference(rows: Matrix, origin: Array) -> Sparse:
    from scipy import sparse

    n_rows, width = rows.shape
    if not is_sparse(rows):
        differs = rows != origin if origin.any() else rows != 0
        owners, columns = np.divmod(np.flatnonzero(differs), width)
        values = (rows[owners, columns] - origin[columns]).astype(np.float64)
        offsets = np.searchsorted(owners, np.arange(n_rows + 1))
        return sparse.csr_array((values, columns, offsets), shape=rows.shape)
    if origin.any():
        return sparse.csr_array(rows - sparse.csr_array(origin[None])[np.zeros(n_rows, int)])
    difference = rows.astype(np.float64)
    difference.eliminate_zeros()
    return difference
