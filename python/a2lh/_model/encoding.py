"""Applying a fitted model to the user's matrices, block by block."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.machine import require_memory
from a2lh._base.threads import serial_blas
from a2lh._base.types import Array, Matrix, Sparse
from a2lh._labels import indicator, parse_labels
from a2lh._model.blocks import Items, LocalSource
from a2lh._model.fitting import Fitted
from a2lh._model.inputs import by_name, check_matrices, count_rows, has_names, match_columns

_BLOCK_ROWS = 960  # Twice the native kernel's own block.
_ROWS_AT_ONCE = 1000 * _BLOCK_ROWS

BlockFunction = Callable[[Mapping[str, Matrix], Sparse | None], Array]


def check_query(fitted: Fitted, X: Any, y: Any) -> tuple[dict[str, Matrix], Sparse | None]:
    """Matrices of the fitted modalities, and labels on the fitted classes."""
    if X is None and y is None:
        raise ValueError("there is nothing to encode: give features, labels or both")
    labels = None if y is None else _learned_labels(fitted, y)
    if labels is not None and (X is None or (has_names(X) and not by_name(X))):
        if len(bare := np.flatnonzero(np.diff(labels.indptr) == 0)):
            raise ValueError(
                f"row {bare[0]} has no labels that a training item had, "
                "and there are no features to encode"
            )
        return {}, labels

    widths = fitted.encoder.widths
    if len(widths) > 1 and not has_names(X):
        raise ValueError(
            f"this model has the modalities {listing(widths)}: "
            f"say which this is, as in {{{next(iter(widths))!r}: X}}"
        )
    given = by_name(X, next(iter(widths)))
    if unknown := [name for name in given if name not in widths]:
        raise ValueError(f"unknown modality {listing(unknown)}; this model has {listing(widths)}")
    matrices = check_matrices(
        {name: match_columns(name, m, fitted.summaries[name].columns) for name, m in given.items()}
    )
    for name, matrix in matrices.items():
        if matrix.shape[1] != widths[name]:
            raise ValueError(
                f"modality {name!r} has the wrong width: X has {matrix.shape[1]} features, "
                f"but A2LH is expecting {widths[name]} features as input"
            )
    if labels is not None and labels.shape[0] != count_rows(matrices):
        raise ValueError(f"X has {count_rows(matrices)} rows, but labels has {labels.shape[0]}")
    return matrices, labels


def _learned_labels(fitted: Fitted, y: Any) -> Sparse:
    """A class without training items has no code, so it counts as no label."""
    labels = parse_labels(y, len(fitted.classes)).aligned_to(fitted.classes)
    learned = np.count_nonzero(fitted.encoder.labels.weights, axis=0) > 0
    if learned.all():
        return labels
    rows, columns = labels.nonzero()
    return indicator(rows[learned[columns]], columns[learned[columns]], labels.shape)


@serial_blas
def apply_blocks(
    function: BlockFunction,
    matrices: Mapping[str, Matrix],
    labels: Sparse | None,
    columns: tuple[int, type],
    n_threads: int,
    out: Array | None = None,
    first_row: int = 0,
) -> Array:
    """Fill ``out``, or a new matrix with the given number and type of columns."""
    n_rows = count_rows(matrices) if labels is None else labels.shape[0]
    shape, dtype = (n_rows, columns[0]), np.dtype(columns[1])
    if out is None:
        require_memory(
            n_rows * columns[0] * dtype.itemsize, "the result", "pass fewer rows, or out="
        )
        out = np.empty(shape, dtype)
    elif (
        not isinstance(out, np.ndarray)
        or (out.shape, out.dtype) != (shape, dtype)
        or not out.flags.writeable
    ):
        raise ValueError(f"out must be a writeable {dtype} array of shape {shape}")

    source = LocalSource(matrices, _BLOCK_ROWS, n_threads, first_row)
    for first in range(0, n_rows, _ROWS_AT_ONCE):
        rows = slice(first, min(first + _ROWS_AT_ONCE, n_rows))
        items = Items(np.arange(rows.start, rows.stop), None if labels is None else labels[rows])
        for span, values in source.map(lambda block, held: function(block, held.labels), items):
            out[rows][span] = values
    return out
