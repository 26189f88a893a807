"""The scalings of a modality's rows, measured on a sample."""

import numpy as np
from scipy import sparse

from a2lh._base.errors import warn
from a2lh._base.types import Array, Matrix, Sparse
from a2lh._data.matrices import Csr, columns_of
from a2lh._encoder.feature_map import KnownColumns, Scaling

_SPARSE_DENSITY = 0.12  # Above this share of non-zeros, a dense product is the faster one.
_WIDEST_LISTED = 2**16  # Up to this width, an entry for every column costs little.


def candidate_scalings(
    sample: Matrix, kinds: tuple[str, ...], *, linear: bool = False
) -> list[Scaling]:
    """Each kind of scaling. Where the rows are sparse, it may know only the columns that occur.

    It does if they are very wide, or for a ``linear`` map, which has weights for each column.
    """
    n_rows, width = sample.shape
    columns = _columns_in_use(sample)
    sample = _narrowed(sample, columns)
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
        origin = median
        scale = np.full(len(columns), 1 / size)
        other_scale = 1 / size
        if kind == "standard":
            scale *= (variance > 0) / np.sqrt(np.maximum(variance, 1e-300))
            # A linear map must see new columns. They count as much as the rarest known one.
            other_scale = float(scale.max()) if linear and is_sparse else 0.0
        if "root" in kind:
            # Counts are rooted from their floor. A column that is mostly one value stays sparse.
            floor = sample.min(axis=0)
            floor = floor.toarray().ravel() if sparse.issparse(floor) else floor
            origin = np.where(2 * off_median < n_rows, median, floor)
        scaling = Scaling(kind, origin, scale, is_sparse, KnownColumns(columns, width, other_scale))
        is_narrowed = is_sparse and (linear or width > _WIDEST_LISTED)
        scalings.append(scaling if is_narrowed else scaling.with_every_column())
    return scalings


def warn_if_constant(name: str, sample: Matrix) -> None:
    sample = _narrowed(sample, _columns_in_use(sample))
    if not (sample.max(axis=0) != sample.min(axis=0)).sum():
        warn(f"modality {name!r} is the same in every sampled item, so it can teach nothing")


def _columns_in_use(sample: Matrix) -> Array:
    """There is at least one, even if every row is zero."""
    columns = columns_of(sample)
    return columns if len(columns) else np.zeros(1, np.int64)


def _narrowed(sample: Matrix, columns: Array) -> Matrix:
    """SciPy's own indexing would take memory for every column of the width."""
    if len(columns) == sample.shape[1]:
        return sample
    if not sparse.issparse(sample):
        return sample[:, columns]
    rows = Csr.of(sample)
    is_stored = rows.data != 0
    offsets = np.concatenate([[0], np.cumsum(is_stored)])[rows.indptr]
    places = np.searchsorted(columns, rows.indices[is_stored])
    return Csr(rows.data[is_stored], places, offsets, (rows.shape[0], len(columns))).to_scipy()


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
