"""Measuring the origin and the scale of each kind of scaling on a sample of rows."""

import numpy as np
from scipy import sparse

from a2lh._base.types import Array, Matrix, Sparse
from a2lh._encoder.scaling import Scaling

# Above this share of non-zeros, a dense product is the faster one.
_SPARSE_DENSITY = 0.12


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


def _sparse_difference(rows: Sparse, origin: Array) -> Sparse:
    origins = sparse.csr_array(origin[None])[np.zeros(rows.shape[0], int)]
    return sparse.csr_array(rows - origins)
