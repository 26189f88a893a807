"""What happens to a row before the kernel: t = unit(root((x − origin) · scale)).

The origin and the scale come from the data, so no choice depends on the features' offset or unit
of measure, and t is near 1 in size, where float32 is safe.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from a2lh._base.types import Array, Matrix, Sparse

SCALINGS = ("none", "unit", "standard", "root", "root-unit")

# Above this share of non-zeros, a dense product is the faster one.
_SPARSE_DENSITY = 0.12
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
                scaled = _sparse_difference(rows, self.origin)
                values = scaled.data
                values *= self.scale[scaled.indices]
            else:
                dense = rows.toarray() if sparse.issparse(rows) else rows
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
    if not sparse.issparse(rows):
        return np.einsum("ij,ij->i", rows, rows)
    owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    return np.bincount(owners, rows.data**2, rows.shape[0]).astype(rows.dtype)


def candidate_scalings(sample: Matrix, kinds: tuple[str, ...]) -> list[Scaling]:
    """Each kind of scaling, measured on the sample."""
    n_rows, width = sample.shape
    median = _column_medians(sample)
    spread = _sparse_difference(sample, median) if sparse.issparse(sample) else sample - median
    off_median = _column_sums(spread != 0)
    is_sparse = bool(off_median.sum() < _SPARSE_DENSITY * n_rows * width)
    # Dividing by the mean size first keeps the squares below within range.
    size = float(_column_sums(abs(spread) / max(off_median.sum(), 1)).sum()) or 1.0
    spread = spread / size
    variance = _column_sums(spread * spread) / n_rows - (_column_sums(spread) / n_rows) ** 2

    scalings = []
    for kind in kinds:
        origin, scale = median, np.full(width, 1 / size)
        if kind == "standard":
            scale *= (variance > 0) / np.sqrt(np.maximum(variance, 1e-300))
        if "root" in kind:
            # Counts are rooted from their floor. A column that is mostly one value stays sparse.
            floor = sample.min(axis=0)
            floor = floor.toarray().ravel() if sparse.issparse(floor) else floor
            origin = np.where(2 * off_median < n_rows, median, floor)
        scalings.append(Scaling(kind, origin, scale, is_sparse))
    return scalings


def _column_sums(matrix: Matrix) -> Array:
    return np.asarray(matrix.sum(axis=0)).ravel()


def _column_medians(sample: Matrix) -> Array:
    """Each is one of the column's own values, so subtracting it leaves exact zeros."""
    medians = np.zeros(sample.shape[1])
    crowded = np.flatnonzero(2 * _column_sums(sample != 0) >= sample.shape[0])
    columns = sample[:, crowded]
    columns = columns.toarray() if sparse.issparse(columns) else columns
    medians[crowded] = np.partition(columns.T, len(columns) // 2)[:, len(columns) // 2]
    return medians


def _sparse_difference(rows: Matrix, origin: Array) -> Sparse:
    n_rows, width = rows.shape
    if not sparse.issparse(rows):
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
