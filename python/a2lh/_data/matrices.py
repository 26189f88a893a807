"""Sparse matrices: a minimal one of our own, and SciPy's, made safe to use."""

import sys
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from a2lh._base.types import Array, Matrix, Sparse


@dataclass(frozen=True)
class Csr:
    """Compressed sparse rows under SciPy's names, for serving, which must not import SciPy."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]
    format: ClassVar[str] = "csr"

    @classmethod
    def of(cls, matrix: Sparse) -> "Csr":
        return cls(matrix.data, matrix.indices, matrix.indptr, matrix.shape)

    @property
    def counts(self) -> Array:
        """The number of entries in each row."""
        return np.diff(self.indptr)

    @property
    def entry_rows(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0]), self.counts)

    def __getitem__(self, rows: slice | Array) -> "Csr":
        starts = self.indptr[:-1][rows]
        counts = self.indptr[1:][rows] - starts
        indptr = np.concatenate([[0], np.cumsum(counts)])
        entries = np.repeat(starts - indptr[:-1], counts) + np.arange(indptr[-1])
        return Csr(self.data[entries], self.indices[entries], indptr, (len(counts), self.shape[1]))

    def to_scipy(self) -> Sparse:
        from scipy import sparse

        return sparse.csr_array((self.data, self.indices, self.indptr), shape=self.shape)


def is_sparse(matrix: Any) -> bool:
    """Nothing can be one of SciPy's sparse matrices before SciPy has been imported."""
    if isinstance(matrix, np.ndarray):
        return False
    return bool(getattr(sys.modules.get("scipy.sparse"), "issparse", lambda _: False)(matrix))


def columns_of(rows: Matrix) -> Array:
    """The columns in which some row is not zero."""
    if is_sparse(rows):
        return np.unique(rows.indices[rows.data != 0]).astype(np.int64)
    return np.flatnonzero(rows.any(axis=0)).astype(np.int64)


def as_floats(rows: Matrix) -> Matrix:
    """Rows in a form that the kernels read. They convert sparse values themselves."""
    if not isinstance(rows, np.ndarray):
        return rows
    if rows.dtype.char in "fd" and rows.dtype.isnative and rows.flags.aligned:
        return rows
    is_exact = rows.dtype.itemsize <= 2 or rows.dtype.char == "f"
    with np.errstate(over="ignore"):
        return rows.astype(np.float32 if is_exact else np.float64, order="C")


def as_csr(what: str, matrix: Any) -> Sparse:
    """SciPy trusts a matrix's indices, and would crash on bad ones; so they are checked first."""
    from scipy import sparse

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
            falls = np.flatnonzero(np.diff(matrix.indptr) < 0)
            if len(falls):
                raise ValueError(f"indptr decreases at row {falls[0]}")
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
    if not any(map(is_sparse, parts)):
        return np.concatenate(parts, axis=axis)
    from scipy import sparse

    stack = sparse.hstack if axis else sparse.vstack
    return stack([sparse.csr_array(part) for part in parts], format="csr")
