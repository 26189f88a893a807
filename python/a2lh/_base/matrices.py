"""Sparse matrices from outside, made safe to use."""

from typing import Any

import numpy as np
from scipy import sparse

from a2lh._base.types import Sparse


def as_csr(what: str, matrix: Any) -> Sparse:
    """SciPy trusts a matrix's indices, and would crash on bad ones; so they are checked first."""
    try:
        if matrix.format == "lil":
            lengths = [*map(len, matrix.rows)]
            if len(lengths) != matrix.shape[0] or lengths != [*map(len, matrix.data)]:
                raise ValueError("its rows and their values differ in length")
            matrix = matrix.tocsr()
        if matrix.format in ("csr", "csc", "bsr"):
            parts = (matrix.data, matrix.indices, matrix.indptr)
            matrix = getattr(sparse, f"{matrix.format}_array")(parts, shape=matrix.shape)
            matrix.check_format(full_check=True)
            if (np.diff(matrix.indptr) < 0).any():
                raise ValueError("its offsets fall")
            return sparse.csr_array(matrix)
        if matrix.format == "dia":
            matrix = sparse.dia_array((matrix.data, matrix.offsets), shape=matrix.shape)
        matrix = matrix.tocoo()
        # Repeated entries add up, which small integers could not hold.
        values = matrix.data.astype(np.result_type(matrix.dtype, np.float32))
        return sparse.coo_array((values, (matrix.row, matrix.col)), shape=matrix.shape).tocsr()
    except ValueError as error:
        raise ValueError(f"{what} is a damaged sparse matrix: {error}") from None


def join(parts: list[Any], axis: int = 0) -> Any:
    """Concatenate matrices, sparsely if any of them is sparse."""
    if len(parts) == 1:
        return parts[0]
    if not any(map(sparse.issparse, parts)):
        return np.concatenate(parts, axis=axis)
    stack = sparse.hstack if axis else sparse.vstack
    return stack([sparse.csr_array(part) for part in parts], format="csr")
