"""The users' feature matrices: their shapes are checked here, and their values block by block."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.errors import warn
from a2lh._base.pickles import public
from a2lh._base.types import Array, Matrix
from a2lh._data.matrices import as_csr, is_sparse

SINGLE = "x"  # The name of a modality that was given as a bare matrix.


@public()
class Modalities:
    """Several modalities that scikit-learn can split by rows, for cross-validation.

    A plain dict has the length of its keys, which splitters would take for the number of items.

    Parameters
    ----------
    matrices : mapping of modality names to matrices
        Each has one row per item.

    Examples
    --------
    >>> X = Modalities({"image": np.zeros((5, 8)), "text": np.zeros((5, 3))})
    >>> len(X), X[[0, 2]]["text"].shape
    (5, (2, 3))
    """

    def __init__(self, matrices: Mapping[str, Any]) -> None:
        checked = check_matrices(matrices)
        self.shape = (count_rows(checked),)
        self._matrices = {
            name: matrices[name] if _columns(matrices[name]) else matrix
            for name, matrix in checked.items()
        }

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        """The matrix of a modality, by name; or the chosen rows of all."""
        if isinstance(key, str):
            return self._matrices[key]
        rows = np.atleast_1d(np.arange(len(self))[key])
        return Modalities({n: _take_rows(m, rows) for n, m in self._matrices.items()})

    def __repr__(self) -> str:
        return f"<Modalities {listing(self._matrices)} of {len(self):,} items>"


@dataclass(frozen=True)
class Presence:
    """For each modality, which items have it."""

    masks: dict[str, Array]

    def __getitem__(self, rows: slice | Array) -> "Presence":
        return Presence({name: mask[rows] for name, mask in self.masks.items()})

    @property
    def table(self) -> Array:
        """The masks as the columns of one matrix."""
        return np.stack([*self.masks.values()], axis=1)


def check_present(present: Any, matrices: Mapping[str, Matrix]) -> Presence | None:
    """A mask for every modality, or None if no item lacks any."""
    if present is None:
        return None
    if not isinstance(present, Mapping):
        raise ValueError("present must map names of modalities to masks, as in {'image': mask}")
    unknown = [name for name in present if name not in matrices]
    if unknown:
        raise ValueError(f"present names {listing(unknown)}, but X has {listing(matrices)}")
    masks = {}
    for name, matrix in matrices.items():
        mask = np.asarray(present[name]) if name in present else np.ones(matrix.shape[0], bool)
        if mask.dtype != bool or mask.shape != matrix.shape[:1]:
            raise ValueError(
                f"present[{name!r}] must be {matrix.shape[0]} booleans, one for each item, "
                f"not {mask.dtype} of shape {mask.shape}"
            )
        masks[name] = mask
    return None if all(mask.all() for mask in masks.values()) else Presence(masks)


def has_names(X: Any) -> bool:
    """One of SciPy's sparse formats is a dict too."""
    return isinstance(X, Mapping | Modalities) and not is_sparse(X)


def by_name(X: Any, single: str = SINGLE) -> Mapping[str, Any]:
    if isinstance(X, Modalities):
        return X._matrices
    return X if has_names(X) else {single: X}


def is_lazy(matrix: Any) -> bool:
    return _has(matrix, "__dask_graph__") and matrix.__dask_graph__() is not None


def _has(value: Any, attribute: str) -> bool:
    """Asks the type, since a data frame also offers each of its columns as an attribute."""
    return hasattr(type(value), attribute)


def _take_rows(matrix: Any, rows: Array) -> Any:
    if _has(matrix, "num_rows"):
        return matrix.take(rows)
    return matrix.iloc[rows] if _has(matrix, "iloc") else matrix[rows]


def warn_of_reordered_frames(values: Mapping[str, Any]) -> None:
    """Rows go by position, which is surely wrong where one index comes in two orders."""
    frames = [(name, value.index) for name, value in values.items() if _has(value, "iloc")]
    for (first, index), (name, other) in itertools.pairwise(frames):
        if len(index) == len(other) and not index.equals(other) and other.isin(index).all():
            warn(
                f"{first!r} and {name!r} have the same index in different orders, but rows are "
                "paired by position: align them first, as with frame.loc[other.index]"
            )


def has_sparse_blocks(matrix: Matrix) -> bool:
    """Dask describes an array's chunks by an empty example, which it documents as ``_meta``."""
    return is_sparse(getattr(matrix, "_meta", matrix))


def column_names(matrix: Any) -> list[str] | None:
    """The columns of a data frame or an Arrow table."""
    return [str(name) for name in _columns(matrix)] or None


def _columns(matrix: Any) -> list[Any]:
    attribute = "column_names" if _has(matrix, "num_rows") else "columns"
    return list(getattr(matrix, attribute)) if _has(matrix, attribute) else []


def match_columns(name: str, matrix: Any, expected: list[str] | None) -> Any:
    """Put a data frame's columns into the order that they had in the fit."""
    given = column_names(matrix)
    if given is None:
        return matrix
    numbered = [str(i) for i in range(len(given))]
    expected = expected or numbered
    if given != expected and sorted(given) == sorted(expected) and len(set(given)) == len(given):
        labels = dict(zip(given, _columns(matrix), strict=True))
        ordered = [labels[column] for column in expected]
        return matrix.select(ordered) if _has(matrix, "num_rows") else matrix[ordered]
    # Columns that are only numbered in order say nothing, and go by position.
    if given == expected or numbered in (given, expected):
        return matrix
    odd = sorted(set(given) ^ set(expected)) or "repeated names"
    raise ValueError(f"the columns of modality {name!r} differ from those in the fit: {odd}")


def check_matrices(X: Mapping[str, Any]) -> dict[str, Matrix]:
    """Dense, CSR or Dask matrices with equally many rows. Dense and CSR ones are not copied."""
    if not X:
        raise ValueError("X has no modalities")
    if not all(isinstance(name, str) for name in X):
        raise ValueError(f"the names of modalities must be strings, not {listing(X)}")
    matrices = {name: _check_matrix(name, matrix) for name, matrix in X.items()}
    if len({matrix.shape[0] for matrix in matrices.values()}) > 1:
        counts = ", ".join(f"{name!r} has {m.shape[0]}" for name, m in matrices.items())
        raise ValueError(f"the modalities must have equally many rows, but {counts}")
    warn_of_reordered_frames(X)
    return matrices


def count_rows(matrices: Mapping[str, Matrix]) -> int:
    return int(next(iter(matrices.values())).shape[0])


def read_rows(name: str, matrix: Matrix, rows: Array, first_row: int = 0) -> Matrix:
    """The given rows, in ascending order, with finite values. A sparse block is canonical."""
    whole = len(rows) > 0 and rows[-1] - rows[0] == len(rows) - 1
    block = matrix[rows[0] : rows[-1] + 1] if whole else matrix[rows]
    if is_sparse(block):
        block = block.astype(np.float64)  # A copy, and small integers could overflow in the sum.
        block.sum_duplicates()
    values = block.data if is_sparse(block) else block
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        first = np.argwhere(~np.isfinite(values))[0]
        if is_sparse(block):
            row = np.searchsorted(block.indptr, first[0], "right") - 1
            column = block.indices[first[0]]
        else:
            row, column = first
        kind = "NaN" if np.isnan(values[tuple(first)]) else "infinity"
        advice = f"; if items lack it, mark those that have it with present={{{name!r}: mask}}"
        raise ValueError(
            f"modality {name!r} has {kind} in row {first_row + rows[row]}, column {column}"
            + (advice if kind == "NaN" else "")
        )
    return block


def _check_matrix(name: str, matrix: Any) -> Matrix:
    if is_lazy(matrix):
        matrix = matrix.data if _has(matrix, "dims") else matrix  # An xarray holds a Dask array.
        if not hasattr(matrix, "chunks") or np.isnan(matrix.shape).any():
            raise ValueError(
                f"modality {name!r} must be a Dask array with known chunk sizes: "
                "call .compute_chunk_sizes(), or .to_dask_array(lengths=True) on a data frame"
            )
    elif not is_sparse(matrix):
        matrix = _as_dense(name, matrix)
    if matrix.ndim != 2:
        raise ValueError(
            f"modality {name!r} must be a matrix with one row per item, not of shape "
            f"{matrix.shape}. Reshape your data: one item is x.reshape(1, -1)"
        )
    if matrix.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: modality {name!r} must hold real numbers")
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"modality {name!r} must hold numbers, not {matrix.dtype}")
    if matrix.shape[1] == 0:
        raise ValueError(
            f"modality {name!r} has 0 feature(s) (shape={matrix.shape}) "
            "while a minimum of 1 is required."
        )
    return as_csr(f"modality {name!r}", matrix) if is_sparse(matrix) else matrix


def _as_dense(name: str, matrix: Any) -> Array:
    if _has(matrix, "recordmask") and np.ma.is_masked(matrix):
        raise ValueError(f"modality {name!r} has masked entries; fill them first")
    try:
        array = np.asarray(matrix)
        return array.astype(np.float64) if array.dtype == object else array
    except (ValueError, TypeError) as error:
        hint = "; pass several modalities as a dict" if isinstance(matrix, list | tuple) else ""
        if _has(matrix, "iloc") and matrix.ndim == 2:
            odd = [
                c for c, cells in matrix.items() if cells.dtype.kind not in "biuf" or cells.hasnans
            ]
            hint = f"; look at the columns {listing(odd)}"
        raise ValueError(f"modality {name!r} is not a matrix of numbers{hint}: {error}") from None
