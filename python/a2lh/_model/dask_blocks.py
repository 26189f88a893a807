"""Blocks of Dask arrays: each worker treats its chunks as a local source."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from a2lh._base.matrices import join
from a2lh._base.scheduling import Parcel, compute, dask, large_graphs, ship
from a2lh._base.threads import serial_blas
from a2lh._base.types import Array, Matrix, Sparse
from a2lh._model.blocks import Items, LocalSource, Partial, Sample, Task, add_up
from a2lh._model.encoding import BlockFunction, apply_blocks
from a2lh._model.inputs import check_matrices, count_rows, is_lazy

_FAN_IN = 4
_T = TypeVar("_T")


@dataclass(frozen=True)
class _Piece:
    """Rows that lie within one chunk of every modality."""

    start: int
    stop: int
    source: Any  # A delayed Parcel of a LocalSource.


def _pieces(matrices: Mapping[str, Matrix], block_size: int) -> list[_Piece]:
    """Cut at every modality's chunk boundaries, so that no chunk has to be joined to another."""
    lazy = {name: matrix for name, matrix in matrices.items() if is_lazy(matrix)}
    edges = {name: np.cumsum([0, *matrix.chunks[0]]) for name, matrix in lazy.items()}
    chunks = {name: matrix.to_delayed() for name, matrix in lazy.items()}
    pieces = []
    for start, stop in itertools.pairwise(np.unique(np.concatenate([*edges.values()])).tolist()):
        layout, parts = {}, []
        for name, matrix in matrices.items():
            if name in lazy:
                row = np.searchsorted(edges[name], start, "right") - 1
                first, shape = int(edges[name][row]), (matrix.chunks[0][row], matrix.shape[1])
                parts.append(list(itertools.compress(chunks[name][row], matrix.chunks[1])))
            else:
                first, shape = start, (stop - start, matrix.shape[1])
                parts.append([ship(matrix[start:stop])])
            layout[name] = (slice(start - first, stop - first), shape)
        source = dask.delayed(_open)(Parcel((layout, block_size, start)), parts)
        pieces.append(_Piece(start, stop, source))
    return pieces


def _open(parcel: Parcel, parts: list[list[Any]]) -> Parcel:
    layout, block_size, start = parcel.value
    matrices = {}
    for (name, (rows, shape)), chunks in zip(layout.items(), parts, strict=True):
        values = [chunk.value if isinstance(chunk, Parcel) else chunk for chunk in chunks]
        matrix = join([check_matrices({name: value})[name] for value in values], axis=1)
        if matrix.shape != shape:
            raise ValueError(
                f"a chunk of modality {name!r} has the shape {matrix.shape}, not {shape}"
            )
        matrices[name] = matrix if rows == slice(0, shape[0]) else matrix[rows]
    return Parcel(LocalSource(matrices, block_size, n_threads=1, first_row=start))


class DaskSource:
    def __init__(self, matrices: Mapping[str, Matrix], block_size: int) -> None:
        self._pieces = _pieces(matrices, block_size)

    def reduce(self, task: Task, items: Items, advance: Callable[[int], None]) -> Partial:
        shipped = ship(task)
        level = [
            dask.delayed(_reduce)(source, shipped, held) for source, held in self._split(items)
        ]
        while len(level) > 1:
            groups = (level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN))
            level = [dask.delayed(add_up)(group) for group in groups]
        total = compute(level[0]) if level else Partial()
        advance(len(items))
        return total

    def sample(self, rows: Array) -> Sample:
        parts = [dask.delayed(_read)(source, held) for source, held in self._split(Items(rows))]
        with large_graphs():
            return _DaskSample(dask.delayed(_collect)(parts).persist(), len(rows))

    def _split(self, items: Items) -> Iterator[tuple[Any, Any]]:
        for piece in self._pieces:
            held = items[slice(*np.searchsorted(items.rows, [piece.start, piece.stop]))]
            if len(held):
                yield piece.source, ship(replace(held, rows=held.rows - piece.start))


@dataclass(frozen=True)
class _DaskSample:
    """The sample stays on a worker, and the work goes to it."""

    source: Any
    size: int

    def run(self, function: Callable[..., _T], *arguments: Any) -> _T:
        call = ship((function, (np.arange(self.size), *arguments)))
        return compute(dask.delayed(_call)(self.source, call))


@serial_blas
def _reduce(source: Parcel, task: Parcel, items: Parcel) -> Partial:
    return source.value.reduce(task.value, items.value, lambda _: None)


def _read(source: Parcel, items: Parcel) -> LocalSource:
    local = source.value
    return replace(local, matrices={n: local.read(n, items.value.rows) for n in local.matrices})


def _collect(parts: list[LocalSource]) -> Parcel:
    joined = {n: join([part.matrices[n] for part in parts], axis=0) for n in parts[0].matrices}
    return Parcel(replace(parts[0], matrices=joined))


@serial_blas
def _call(source: Parcel, call: Parcel) -> Any:
    function, arguments = call.value
    return function(source.value, *arguments)


def apply_lazily(
    function: BlockFunction,
    matrices: Mapping[str, Matrix],
    labels: Sparse | None,
    columns: tuple[int, type],
) -> Any:
    """A lazy Dask array of what `apply_blocks` would give."""
    import dask.array as da

    if count_rows(matrices) == 0:
        return da.from_array(np.empty((0, columns[0]), columns[1]))
    shipped, chunks = ship((function, columns)), []
    for piece in _pieces(matrices, block_size=1):
        held = ship(None if labels is None else labels[piece.start : piece.stop])
        values = dask.delayed(_apply)(piece.source, shipped, held)
        chunks.append(da.from_delayed(values, (piece.stop - piece.start, columns[0]), columns[1]))
    return da.concatenate(chunks)


def _apply(source: Parcel, model: Parcel, labels: Parcel) -> Array:
    (function, columns), local = model.value, source.value
    return apply_blocks(function, local.matrices, labels.value, columns, 1, None, local.first_row)
