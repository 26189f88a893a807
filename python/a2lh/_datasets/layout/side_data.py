"""Telling by its values that a matrix is bookkeeping, and not features."""

import numpy as np
from scipy import sparse

from a2lh._base.types import Matrix
from a2lh._data.labels import Labels


def side_data_kind(matrix: Matrix, labels: Labels, n_views: int) -> str | None:
    """What the matrix is, if it is not features. ``n_views`` counts the other modalities."""
    if matrix.ndim != 2 or matrix.shape[0] != len(labels) or len(labels) < 10:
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
