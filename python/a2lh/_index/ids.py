"""The users' ids, and the way from an id to its position in the order of insertion."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from a2lh._base.checks import listing
from a2lh._base.container import Contents
from a2lh._base.errors import FormatError
from a2lh._base.types import Ids

MAX_ID = 2**63 - 1
_MOST_UNSORTED = 1000  # More ids are found sooner if they are sorted first.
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


def distinct(ids: Ids) -> Ids:
    """The same as `np.unique`, which some versions of NumPy do by hashing, many times slower."""
    ordered = np.sort(ids)
    is_repeat = ordered[1:] == ordered[:-1]
    return np.delete(ordered, np.flatnonzero(is_repeat)) if is_repeat.any() else ordered


def refuse_repeats(new: Ids, taken: Ids) -> None:
    """``taken`` holds those of the new ids that the index already has."""
    ordered = np.sort(new)
    twice = distinct(ordered[1:][ordered[1:] == ordered[:-1]])
    if len(twice):
        raise ValueError(f"these ids are repeated in the call: {listing(twice.tolist())}")
    if len(taken):
        raise ValueError(f"these ids are already in the index: {listing(taken.tolist())}")


def appended(buffer: Ids, size: int, values: Ids) -> Ids:
    """The buffer with values after its first ``size``; or a copy with more room, if it has none."""
    end = size + len(values)
    if len(buffer) < end:
        larger = np.empty(max(end, size + size // 16), np.int64)
        larger[:size] = buffer[:size]
        buffer = larger
    buffer[size:end] = values
    return buffer


class _Run(NamedTuple):
    """A stretch of a buffer, with the order that sorts its ids; None if they are sorted."""

    start: int
    end: int
    order: Ids | None


class IdMap:
    """Append-only. While every id equals its position, nothing is stored.

    Otherwise an item costs 8 bytes for its id and at most 8 for a sorted order. The orders cover
    runs that at least halve in length, so an append is cheap and a look-up tries few of them.

    Ids that are mapped from a file, or not stored, are never copied. They stay as ``earlier``, and
    the buffer holds those that follow.
    """

    def __init__(
        self,
        size: int = 0,
        buffer: Ids | None = None,
        runs: tuple[_Run, ...] = (),
        earlier: "IdMap | None" = None,
    ) -> None:
        self.size = size
        self._buffer = buffer
        self._runs = runs
        self._earlier = earlier
        self._first = 0 if earlier is None else earlier.size  # The position of the buffer's start.

    @property
    def nbytes(self) -> int:
        arrays = [self._buffer, *(run.order for run in self._runs)]
        own = sum(array.nbytes for array in arrays if array is not None)
        return own + (self._earlier.nbytes if self._earlier else 0)

    def ids_at(self, positions: Ids) -> Ids:
        if self._buffer is None:
            return positions
        if self._earlier is None:
            return self._buffer[positions]
        ids = self._earlier.ids_at(np.minimum(positions, self._first - 1))
        is_late = positions >= self._first
        if is_late.any():
            ids[is_late] = self._buffer[positions[is_late] - self._first]
        return ids

    def positions_of(self, ids: Ids) -> Ids:
        """The latest position of each id, or -1. An id recurs if it was removed and added again."""
        if self._buffer is None or len(ids) == 0:
            return np.where((ids >= 0) & (ids < self.size), ids, -1)
        if len(ids) > _MOST_UNSORTED and not _ascends(ids):
            ascending = np.argsort(ids)
            positions = np.empty(len(ids), np.int64)
            positions[ascending] = self.positions_of(ids[ascending])
            return positions
        positions = self._earlier.positions_of(ids) if self._earlier else np.full(len(ids), -1)
        for start, end, order in self._sorted_runs(self._buffer):
            known = self._buffer[start:end]
            places = _places_of(ids, known, order)
            positions = np.where(known[places] == ids, self._first + start + places, positions)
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
        if buffer is None or not buffer.flags.writeable:
            return IdMap(size, ids.copy(), earlier=self if self.size else None)
        buffer = appended(buffer, self.size - self._first, ids)
        return IdMap(size, buffer, self._runs, self._earlier)

    def to_contents(self) -> Contents:
        """The order is saved too, so that no reader has to sort the ids in memory of its own."""
        if self._buffer is None:
            return Contents("ids", {}, {})
        ids = self.ids_at(np.arange(self.size)) if self._earlier else self._buffer[: self.size]
        is_one_run = self._earlier is None and [run.end for run in self._runs] == [self.size]
        order = self._runs[0].order if is_one_run else _order_of(ids)
        arrays = {"ids": ids} if order is None else {"ids": ids, "id_order": order}
        return Contents("ids", {"ids_ascend": order is None}, arrays)

    @classmethod
    def from_contents(cls, contents: Contents, size: int) -> "IdMap":
        """Files before version 4 have no order."""
        if "ids" not in contents.arrays or size == 0:
            return cls(size)
        ids = contents.array("ids", np.int64, size)
        if "id_order" in contents.arrays:
            return cls(size, ids, (_Run(0, size, contents.array("id_order", np.int64, size)),))
        return cls(size, ids, (_Run(0, size, None),) if contents.meta.get("ids_ascend") else ())

    def _sorted_runs(self, buffer: Ids) -> tuple[_Run, ...]:
        """Sorted on the first look-up, which a plain search never makes."""
        runs = self._runs
        start = runs[-1].end if runs else 0
        end = self.size - self._first
        if start < end:
            while runs and runs[-1].end - runs[-1].start <= 2 * (end - start):
                start = runs[-1].start
                runs = runs[:-1]
            self._runs = runs = (*runs, _Run(start, end, _order_of(buffer[start:end])))
        return runs


def _ascends(ids: Ids) -> bool:
    return bool((ids[1:] >= ids[:-1]).all())


def _order_of(ids: Ids) -> Ids | None:
    """Equal ids keep their order. They are rare, and the sort that ignores them is much faster."""
    if _ascends(ids):
        return None
    order = np.argsort(ids)
    ordered = ids[order]
    repeats = np.flatnonzero(ordered[1:] == ordered[:-1])
    tied = np.union1d(repeats, repeats + 1)
    order[tied] = order[tied][np.lexsort((order[tied], ordered[tied]))]
    return order


def _places_of(ids: Ids, known: Ids, order: Ids | None) -> Ids:
    """For each id, the place of the last known one that is not larger; or any place, if none is."""
    try:
        rank = np.searchsorted(known, ids, side="right", sorter=order) - 1
    except ValueError:
        raise FormatError("the order of the index's ids is damaged") from None
    return (rank if order is None else order[rank]) % len(known)
