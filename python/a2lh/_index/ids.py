"""The users' ids, and the way from an id to its position in the order of insertion."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from a2lh._base.checks import listing
from a2lh._base.types import Ids

MAX_ID = 2**63 - 1
IdsLike = ArrayLike | Iterable[int]


def check_ids(ids: IdsLike, name: str = "ids") -> Ids:
    is_collection = isinstance(ids, Iterable) and not isinstance(ids, str | bytes)
    array = np.asarray([*ids] if is_collection and not hasattr(ids, "__array__") else ids)  # type: ignore[misc]
    if array.size == 0:
        return np.empty(0, np.int64)
    if array.dtype == bool:
        raise ValueError(f"{name} must list ids, not be a mask: pass index.ids[mask]")
    if array.dtype.kind not in "iu" or int(array.max()) > MAX_ID:
        raise ValueError(f"{name} must be integers that fit in int64, not {array.dtype}")
    if array.ndim > 1:
        raise ValueError(f"{name} must be one-dimensional, not of shape {array.shape}")
    return array.astype(np.int64, copy=False).reshape(-1)


def refuse_repeats(new: Ids, taken: Ids) -> None:
    """``taken`` holds those of the new ids that the index already has."""
    ordered = np.sort(new)
    twice = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
    if len(twice):
        raise ValueError(f"these ids are repeated in the call: {listing(twice.tolist())}")
    if len(taken):
        raise ValueError(f"these ids are already in the index: {listing(taken.tolist())}")


class _Run(NamedTuple):
    """A stretch of positions, with the order that sorts its ids; None if they are sorted."""

    start: int
    end: int
    order: Ids | None


class IdMap:
    """Append-only. While every id equals its position, nothing is stored.

    Otherwise an item costs 8 bytes for its id and at most 8 for a sorted order. The orders cover
    runs that at least halve in length, so an append is cheap and a look-up tries few of them.
    """

    def __init__(
        self, size: int = 0, buffer: Ids | None = None, runs: tuple[_Run, ...] = ()
    ) -> None:
        self.size = size
        self._buffer = buffer
        self._runs = runs

    @property
    def stored(self) -> Ids | None:
        return None if self._buffer is None else self._buffer[: self.size]

    @property
    def nbytes(self) -> int:
        arrays = [self._buffer, *(run.order for run in self._runs)]
        return sum(array.nbytes for array in arrays if array is not None)

    def ids_at(self, positions: Ids) -> Ids:
        return positions if self._buffer is None else self._buffer[positions]

    def positions_of(self, ids: Ids) -> Ids:
        """The latest position of each id, or -1. An id recurs if it was removed and added again."""
        if self._buffer is None or len(ids) == 0:
            return np.where((ids >= 0) & (ids < self.size), ids, -1)
        positions = np.full(len(ids), -1)
        for start, end, order in self._sorted_runs(self._buffer):
            known = self._buffer[start:end]
            rank = np.searchsorted(known, ids, side="right", sorter=order) - 1
            candidate = rank % len(known) if order is None else order[rank]
            positions = np.where(known[candidate] == ids, start + candidate, positions)
        return positions

    def append_counted(self, first_id: int, count: int) -> "IdMap":
        if self._buffer is None and first_id == self.size:
            return IdMap(self.size + count)
        return self.append(first_id + np.arange(count))

    def append(self, ids: Ids) -> "IdMap":
        size = self.size + len(ids)
        buffer = self._buffer
        if buffer is None and np.array_equal(ids, np.arange(self.size, size)):
            return IdMap(size)
        if buffer is None or len(buffer) < size or not buffer.flags.writeable:
            buffer = np.empty(max(size, self.size + self.size // 16), np.int64)
            buffer[: self.size] = np.arange(self.size) if self.stored is None else self.stored
        buffer[self.size : size] = ids
        return IdMap(size, buffer, self._runs)

    def _sorted_runs(self, buffer: Ids) -> tuple[_Run, ...]:
        """Sorted on the first look-up, which a plain search never makes."""
        runs = self._runs
        start = runs[-1].end if runs else 0
        if start < self.size:
            while runs and runs[-1].end - runs[-1].start <= 2 * (self.size - start):
                start = runs[-1].start
                runs = runs[:-1]
            ids = buffer[start : self.size]
            order = None if (ids[1:] >= ids[:-1]).all() else np.argsort(ids, kind="stable")
            self._runs = runs = (*runs, _Run(start, self.size, order))
        return runs
