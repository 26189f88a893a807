"""Encoding any input: checked, cut into blocks, and computed here or lazily on Dask."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.machine import require_memory, resolve_threads
from a2lh._base.progress import Progress
from a2lh._base.spans import spans
from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import Items, LocalSource, Partial, Source
from a2lh._data.codes import words_for
from a2lh._data.labels import indicator, parse_labels
from a2lh._data.matrices import Csr
from a2lh._data.modalities import (
    Presence,
    by_name,
    check_matrices,
    check_present,
    count_rows,
    has_names,
    is_lazy,
    match_columns,
)
from a2lh._encoder.hash_functions import BlockFunction, HashFunctions

# Rows that need converting are converted in blocks of about this many values.
_BLOCK_VALUES = 1 << 24


def apply_to_batch(
    functions: HashFunctions,
    function: BlockFunction,
    X: Any,
    y: Any,
    present: Any,
    columns: tuple[int, type],
    out: Array | None,
    n_threads: int | None,
) -> Array:
    """``function`` is a method of ``functions``, and ``columns`` the number and type it gives."""
    matrices, labels = check_query(functions, X, y)
    known = _Known(labels, check_present(present, matrices))
    known.require_something_to_encode()
    fill = functools.partial(_fill, function, columns)
    if not any(map(is_lazy, matrices.values())):
        return fill(LocalSource(matrices, _BLOCK_VALUES, resolve_threads(n_threads)), known, out)
    if out is not None:
        raise ValueError("out= cannot take a lazy result: use dask.array.store on it")
    from a2lh._data.dask_blocks import map_lazily

    is_plain = labels is None and known.present is None
    return map_lazily(fill, matrices, None if is_plain else known, *columns)


@dataclass(frozen=True)
class _Known:
    """What is known of some rows beside their features."""

    labels: Csr | None = None
    present: Presence | None = None

    def __getitem__(self, rows: slice | Array) -> "_Known":
        return _Known(self.labels and self.labels[rows], self.present and self.present[rows])

    def require_something_to_encode(self) -> None:
        if self.present:
            has_labels = self.labels is not None and self.labels.counts > 0
            bare = np.flatnonzero(~(self.present.table.any(axis=1) | has_labels))
            if len(bare):
                raise ValueError(f"row {bare[0]} has no modality that is present, and no labels")


def encode_all(functions: HashFunctions, source: Source, items: Items, progress: Progress) -> Array:
    """The codes of some training items, wherever they are."""
    progress.stage("encoding the items", len(items))
    task = functools.partial(_encode_part, functions)
    return np.concatenate(source.reduce(task, items, progress.advance).parts)


def _encode_part(functions: HashFunctions, block: dict[str, Matrix], items: Items) -> Partial:
    return Partial(parts=[encode_items(functions, block, items)])


def encode_items(functions: HashFunctions, block: Mapping[str, Matrix], items: Items) -> Array:
    """The codes of a block of training items, as `LocalSource.read_block` gives it."""
    labels = None if items.labels is None else Csr.of(items.labels)
    out = np.empty((len(items), words_for(functions.n_bits)), np.uint64)
    _by_modalities(functions.encode, block, _Known(labels, items.present), out, 1)
    return out


def _fill(
    function: BlockFunction,
    columns: tuple[int, type],
    source: LocalSource,
    known: _Known | None,
    out: Array | None = None,
) -> Array:
    """Fill ``out``, or a new matrix with the given number and type of columns."""
    matrices = source.matrices
    known = known or _Known()
    n_rows = count_rows(matrices) if known.labels is None else known.labels.shape[0]
    shape = (n_rows, columns[0])
    dtype = np.dtype(columns[1])
    if out is None:
        require_memory(n_rows * columns[0] * dtype.itemsize, "the result", "pass fewer rows")
        out = np.empty(shape, dtype)
    elif (
        not isinstance(out, np.ndarray)
        or (out.shape, out.dtype) != (shape, dtype)
        or not out.flags.writeable
    ):
        raise ValueError(f"out must be a writeable {dtype} array of shape {shape}")

    dense_width = sum(m.shape[1] for m in matrices.values() if isinstance(m, np.ndarray))
    for span in spans(n_rows, max(_BLOCK_VALUES // max(dense_width, 4 * columns[0], 64), 1)):
        own = known[span]
        items = Items(np.arange(span.start, span.stop), present=own.present)
        # The kernel checks the rows that it sees, but it does not know their numbers.
        if own.labels is None and own.present is None:
            block = {name: m if len(items) == n_rows else m[span] for name, m in matrices.items()}
        else:
            block = source.read_block(items)
        try:
            _by_modalities(function, block, own, out[span], source.n_threads)
        except ValueError:
            source.read_block(items)
            raise
    return out


def _by_modalities(
    function: BlockFunction, block: Mapping[str, Matrix], known: _Known, out: Array, n_threads: int
) -> None:
    """Apply the function to each group of rows that have the same modalities."""
    if known.present is None:
        out[:] = function(block, known.labels, n_threads)
        return
    masks = known.present.masks
    places = {name: np.cumsum(mask) - 1 for name, mask in masks.items()}
    groups = np.unique(known.present.table, axis=0, return_inverse=True)[1].ravel()
    for group in range(groups.max() + 1):
        rows = np.flatnonzero(groups == group)
        own = {name: m[places[name][rows]] for name, m in block.items() if masks[name][rows[0]]}
        out[rows] = function(own, known[rows].labels, n_threads)


def check_query(functions: HashFunctions, X: Any, y: Any) -> tuple[dict[str, Matrix], Csr | None]:
    """Matrices of the fitted modalities, and labels on the fitted classes."""
    if X is None and y is None:
        raise ValueError("there is nothing to encode: give features, labels or both")
    labels = None if y is None else _learned_labels(functions, y)
    if labels is not None and (X is None or (has_names(X) and not by_name(X))):
        bare = np.flatnonzero(labels.counts == 0)
        if len(bare):
            raise ValueError(
                f"row {bare[0]} has no labels that a training item had, "
                "and there are no features to encode"
            )
        return {}, labels

    widths = functions.widths
    if len(widths) > 1 and not has_names(X):
        raise ValueError(
            f"this model has the modalities {listing(widths)}: "
            f"say which this is, as in {{{next(iter(widths))!r}: X}}"
        )
    given = by_name(X, next(iter(widths)))
    unknown = [name for name in given if name not in widths]
    if unknown:
        raise ValueError(f"unknown modality {listing(unknown)}; this model has {listing(widths)}")
    matrices = check_matrices(
        {
            name: match_columns(name, m, functions.modalities[name].columns)
            for name, m in given.items()
        }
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


def _learned_labels(functions: HashFunctions, y: Any) -> Csr:
    """A class without training items has no code, so it counts as no label."""
    labels = parse_labels(y, len(functions.classes)).aligned_to(functions.classes)
    learned = np.count_nonzero(functions.labels.weights, axis=0) > 0
    if learned.all():
        return labels
    rows = labels.entry_rows
    columns = labels.indices
    return indicator(rows[learned[columns]], columns[learned[columns]], labels.shape)
