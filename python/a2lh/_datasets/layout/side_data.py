"""Telling by its values that a matrix is bookkeeping, and not features."""

import numpy as np
from scipy import sparse

from a2lh._base.types import Matrix
from a2lh._data.labels import Labels, parse_labels

_FEWEST_ITEMS = 10  # With fewer, a feature may follow the labels by chance.


def side_data_kind(matrix: Matrix, labels: Labels, n_views: int) -> str | None:
    """What the matrix is, if it is not features. ``n_views`` counts the other modalities."""
    if matrix.ndim != 2 or matrix.shape[0] != len(labels) or len(labels) < _FEWEST_ITEMS:
        return None
    for part in (matrix[:8], matrix):  # Most features give themselves away at once.
        stored = part.data if sparse.issparse(part) else part
        if not ((stored == 0) | (stored == 1) | (stored == -1)).all():
            return None
    ones = sparse.csr_array(matrix > 0).astype(np.float32)
    sizes, class_sizes = ones.sum(axis=0), labels.matrix.sum(axis=0)
    if ones.nnz == labels.matrix.nnz and np.array_equal(
        np.sort(sizes[sizes > 0]), np.sort(class_sizes[class_sizes > 0])
    ):
        shared = sparse.coo_array(ones.T @ labels.matrix)
        is_same = (shared.data == sizes[shared.row]) & (shared.data == class_sizes[shared.col])
        if len(np.unique(shared.row[is_same])) == np.count_nonzero(sizes):
            return "it is a copy of the labels"
    if 1 < n_views == matrix.shape[1] and np.diff(ones.indptr).all():
        return "it looks like a mask of which views each item has"
    return None


def class_column(matrix: Matrix, labels: Matrix) -> int | None:
    """The column of a dense matrix that holds each item's one class, by its number."""
    try:
        parsed = parse_labels(labels)
    except ValueError:
        return None
    is_single = bool((np.diff(parsed.matrix.indptr) == 1).all()) and len(parsed.classes) > 1
    is_matrix = isinstance(matrix, np.ndarray) and matrix.ndim == 2 and matrix.shape[1] > 1
    if not (is_single and is_matrix and _FEWEST_ITEMS <= len(parsed) == len(matrix)):
        return None
    if parsed.classes.dtype.kind not in "iuf":
        return None
    classes = parsed.classes[parsed.matrix.indices]
    for column in np.flatnonzero(matrix[0] == classes[0]).tolist():
        if np.array_equal(matrix[:, column], classes):
            return int(column)
    return None
