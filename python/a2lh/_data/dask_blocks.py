"""Blocks of Dask arrays: each worker treats its chunks as a local source."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from a2lh._base.scheduling import Opaque, compute, dask, large_graphs, ship
from a2lh._base.threads import serial_blas
from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import Items, LocalSource, Partial, Sample, Task, add_up
from a2lh._data.matrices import join
from a2lh._data.modalities import check_matrices, count_rows, is_lazy

_FAN_IN = 4
_T = TypeVar("_T")


@dataclass(frozen=True)
class _Piece:
    """Rows that lie within one chunk of every modality."""

    start: int
    stop: int
    source: Any  # A delayed LocalSource, inside an Opaque.


def _pieces(matrices: Mapping[str, Matrix], block_size: int) -> list[_Piece]:
    """Cut at every modality's chunk boundaries, so that no chunk has to be joined to another."""
    lazy = {name: matrix for name, matrix in matrices.items() if is_lazy(matrix)}
    edges = {name: np.cumsum([0, *matrix.chunks[0]]) for name, matrix in lazy.items()}
    chunks = {name: matrix.to_delayed() for name, matrix in lazy.items()}
    pieces = []
    for start, stop in itertools.pairwise(np.unique(np.concatenate([*edges.values()])).tolist()):
        layout = {}
        parts = []
        for name, matrix in matrices.items():
            if name in lazy:
                row = np.searchsorted(edges[name], start, "right") - 1
                first = int(edges[name][row])
                shape = (matrix.chunks[0][row], matrix.shape[1])
                parts.append(list(itertools.compress(chunks[name][row], matrix.chunks[1])))
            else:
                first = start
                shape = (stop - start, matrix.shape[1])
                parts.append([ship(matrix[start:stop])])
            layout[name] = (slice(start - first, stop - first), shape)
        source = dask.delayed(_open)(Opaque((layout, block_size, start)), parts)
        pieces.append(_Piece(start, stop, source))
    return pieces


def _open(opaque: Opaque, parts: list[list[Any]]) -> Opaque:
    layout, block_size, start = opaque.value
    matrices = {}
    for (name, (rows, shape)), chunks in zip(layout.items(), parts, strict=True):
        values = [chunk.value if isinstance(chunk, Opaque) else chunk for chunk in chunks]
        matrix = join([check_matrices({name: value})[name] for value in values], axis=1)
        if matrix.shape != shape:
            raise ValueError(
                f"a chunk of modality {name!r} has the shape {matrix.shape}, not {shape}"
            )
        matrices[name] = matrix if rows == slice(0, shape[0]) else matrix[rows]
    return Opaque(LocalSource(matrices, block_size, n_threads=1, first_row=start))


class DaskSource:
    def __init__(self, matrices: Mapping[str, Matrix], block_size: int) -> None:
        self._pieces = _pieces(matrices, block_size)

    def reduce(self, task: Task, items: Items, advance: Callable[[int], None]) -> Partial:
        shipped = ship(task)
        level = [
            dask.delayed(_reduce)(source, shipped, chosen) for source, chosen in self._split(items)
        ]
        while len(level) > 1:
            groups = (level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN))
            level = [dask.delayed(add_up)(group) for group in groups]
        total = compute(level[0]) if level else Partial()
        advance(len(items))
        return total

    def sample(self, items: Items) -> Sample:
        parts = [dask.delayed(_read)(source, chosen) for source, chosen in self._split(items)]
        with large_graphs():
            return _DaskSample(dask.delayed(_collect)(parts).persist(), len(items))

    def _split(self, items: Items) -> Iterator[tuple[Any, Any]]:
        for piece in self._pieces:
            chosen = items[slice(*np.searchsorted(items.rows, [piece.start, piece.stop]))]
            if len(chosen):
                yield piece.source, ship(replace(chosen, rows=chosen.rows - piece.start))


@dataclass(frozen=True)
class _DaskSample:
    """The sample stays on a worker, and the work goes to it."""

    source: Any
    size: int

    def run(self, function: Callable[..., _T], *arguments: Any) -> _T:
        call = ship((function, (np.arange(self.size), *arguments)))
        return compute(dask.delayed(_call)(self.source, call))


@serial_blas()
def _reduce(source: Opaque, task: Opaque, items: Opaque) -> Partial:
    return source.value.reduce(task.value, items.value, lambda _: None)


def _read(source: Opaque, items: Opaque) -> LocalSource:
    """The rows of one chunk that belong to the sample."""
    local = source.value
    rows = items.value.rows
    local.read_block(items.value)  # This checks the values while their rows are still known.
    return replace(local, matrices={name: matrix[rows] for name, matrix in local.matrices.items()})


def _collect(parts: list[LocalSource]) -> Opaque:
    joined = {n: join([part.matrices[n] for part in parts], axis=0) for n in parts[0].matrices}
    return Opaque(replace(parts[0], matrices=joined))


@serial_blas()
def _call(source: Opaque, call: Opaque) -> Any:
    function, arguments = call.value
    return function(source.value, *arguments)


def map_lazily(
    function: Callable[[LocalSource, Any], Array],
    matrices: Mapping[str, Matrix],
    per_row: Any,
    n_columns: int,
    dtype: type,
) -> Any:
    """A lazy Dask array of ``function(source, per_row[rows])`` for each chunk of rows."""
    import dask.array as da

    if count_rows(matrices) == 0:
        return da.from_array(np.empty((0, n_columns), dtype))
    shipped = ship(function)
    chunks = []
    for piece in _pieces(matrices, block_size=1):
        own = ship(None if per_row is None else per_row[piece.start : piece.stop])
        values = dask.delayed(_apply)(shipped, piece.source, own)
        chunks.append(da.from_delayed(values, (piece.stop - piece.start, n_columns), dtype))
    return da.concatenate(chunks)


def _apply(function: Opaque, source: Opaque, per_row: Opaque) -> Array:
    return function.value(source.value, per_row.value)
