"""Encoding any input: checked, cut into blocks, and computed here or lazily on Dask."""

import functools
from typing import Any

import numpy as np

from a2lh._base.machine import require_memory, resolve_threads
from a2lh._base.spans import spans
from a2lh._base.types import Array
from a2lh._data.blocks import LocalSource
from a2lh._data.matrices import Csr
from a2lh._data.modalities import count_rows, is_lazy
from a2lh._encoder.hash_functions import BlockFunction, HashFunctions
from a2lh._encoder.inputs import check_query

# Rows that need converting are converted in blocks of about this many values.
_BLOCK_VALUES = 1 << 24


def apply_to_batch(
    functions: HashFunctions,
    function: BlockFunction,
    X: Any,
    y: Any,
    columns: tuple[int, type],
    out: Array | None,
    n_threads: int | None,
) -> Array:
    """``function`` is a method of ``functions``, and ``columns`` the number and type it gives."""
    matrices, labels = check_query(functions, X, y)
    fill = functools.partial(_fill, function, columns)
    if not any(map(is_lazy, matrices.values())):
        return fill(LocalSource(matrices, _BLOCK_VALUES, resolve_threads(n_threads)), labels, out)
    if out is not None:
        raise ValueError("out= cannot take a lazy result: use dask.array.store on it")
    from a2lh._data.dask_blocks import map_lazily

    return map_lazily(fill, matrices, labels, *columns)


def _fill(
    function: BlockFunction,
    columns: tuple[int, type],
    source: LocalSource,
    labels: Csr | None,
    out: Array | None = None,
) -> Array:
    """Fill ``out``, or a new matrix with the given number and type of columns."""
    n_rows = count_rows(source.matrices) if labels is None else labels.shape[0]
    shape, dtype = (n_rows, columns[0]), np.dtype(columns[1])
    if out is None:
        require_memory(n_rows * columns[0] * dtype.itemsize, "the result", "pass fewer rows")
        out = np.empty(shape, dtype)
    elif (
        not isinstance(out, np.ndarray)
        or (out.shape, out.dtype) != (shape, dtype)
        or not out.flags.writeable
    ):
        raise ValueError(f"out must be a writeable {dtype} array of shape {shape}")

    matrices = source.matrices
    dense_width = sum(m.shape[1] for m in matrices.values() if isinstance(m, np.ndarray))
    for span in spans(n_rows, max(_BLOCK_VALUES // max(dense_width, 4 * columns[0], 64), 1)):
        is_whole = span.stop - span.start == n_rows
        block = {name: m if is_whole else m[span] for name, m in matrices.items()}
        try:
            out[span] = function(block, None if labels is None else labels[span], source.n_threads)
        except ValueError:
            _name_the_bad_value(source, span)
            raise
        if labels is not None:  # The kernel has not seen the features of rows with labels.
            _name_the_bad_value(source, span)
    return out


def _name_the_bad_value(source: LocalSource, span: slice) -> None:
    """Reading rows checks them, and raises an error with the row and the column."""
    for name in source.matrices:
        source.read(name, np.arange(span.start, span.stop))
