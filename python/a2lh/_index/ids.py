"""The users' ids, and the way from an id to its position in the order of insertion."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from a2lh import _core
from a2lh._base.checks import listing
from a2lh._base.container import Contents
from a2lh._base.errors import FormatError
from a2lh._base.types import Array, Ids

MAX_ID = 2**63 - 1
NO_IDS = np.empty(0, np.int64)
IdsLike = ArrayLike | Iterable[int]

_MOST_UNSORTED = 1000  # More ids are found sooner if they are sorted first.
_MOST_COMPARISONS = 4096  # A look-up that needs more sorts the run.
_SHORT_RUN = 1024  # A run of this length is copied faster than it is kept apart.


def check_ids(ids: IdsLike, name: str = "ids") -> Ids:
    is_collection = isinstance(ids, Iterable) and not isinstance(ids, str | bytes)
    array = np.asarray([*ids] if is_collection and not hasattr(ids, "__array__") else ids)  # type: ignore[misc]
    if array.size == 0:
        return np.empty(0, np.int64)
    if array.dtype == bool:
        raise ValueError(f"{name} must list ids, not be a mask: pass index.ids[mask]")
    if not (array.dtype.kind == "i" or (array.dtype.kind == "u" and int(array.max()) <= MAX_ID)):
        raise ValueError(f"{name} must be integers that fit in int64, not {array.dtype}")
    if array.ndim > 1:
        raise ValueError(f"{name} must be one-dimensional, not of shape {array.shape}")
    return array.astype(np.int64, copy=False).reshape(-1)


def as_array(ids: Ids | range) -> Ids:
    return ids.start + np.arange(len(ids), dtype=np.int64) if isinstance(ids, range) else ids


def distinct(ids: Ids) -> Ids:
    """The same as `np.unique`, which some versions of NumPy do by hashing, many times slower."""
    if len(ids) < 2:
        return ids.copy()
    ordered = np.sort(ids)
    is_repeat = ordered[1:] == ordered[:-1]
    return np.delete(ordered, np.flatnonzero(is_repeat)) if is_repeat.any() else ordered


def sorted_without_repeats(ids: Ids) -> Ids:
    ordered = distinct(ids)
    if len(ordered) < len(ids):
        every = np.sort(ids)
        twice = distinct(every[1:][every[1:] == every[:-1]])
        raise ValueError(f"these ids are repeated in the call: {listing(twice.tolist())}")
    return ordered


def refuse_taken(taken: Ids) -> None:
    if len(taken):
        raise ValueError(f"these ids are already in the index: {listing(np.sort(taken).tolist())}")


def are_in(ascending: Ids, ids: Ids) -> Array:
    if len(ascending) == 0:
        return np.zeros(len(ids), bool)
    return ascending[ascending[:-1].searchsorted(ids)] == ids


class Run:
    """The ids of a stretch of positions. It never changes. Ids that count on take no memory."""

    def __init__(self, ids: Ids | range, is_saved: bool = False) -> None:
        self.ids = ids
        self.size = len(ids)
        self.is_saved = is_saved  # It may be mapped, so it is never copied into a longer run.
        self.order: Ids | None = None  # None also if the ids ascend.
        self._sorted: _core.IdRun | None = None
        self.native = self._view(is_sorted=False)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.ids, self.order) if isinstance(part, np.ndarray))

    def for_finding(self, n_ids: int) -> _core.IdRun:
        """It is sorted on the first look-up that needs it, which a plain search never makes."""
        if self._sorted is None and n_ids * self.size > _MOST_COMPARISONS:
            self.sort()
        return self._sorted or self.native

    def sort(self) -> None:
        if self._sorted is None:
            self.take_order(None if isinstance(self.ids, range) else _order_of(self.ids))

    def take_order(self, order: Ids | None) -> None:
        self.order = order
        self._sorted = self._view(is_sorted=True)

    def _view(self, is_sorted: bool) -> _core.IdRun:
        if isinstance(self.ids, range):
            return _core.IdRun.of(self.size, None, self.ids.start, True, None)
        return _core.IdRun.of(self.size, self.ids, 0, is_sorted, self.order)


@dataclass(frozen=True)
class IdMap:
    """Append-only. An item costs at most 8 bytes for its id, and 8 for a sorted order.

    The runs in memory at least halve in length, so an append is cheap and a look-up tries few.
    """

    size: int = 0
    runs: tuple[Run, ...] = ()

    @property
    def nbytes(self) -> int:
        return sum(run.nbytes for run in self.runs)

    @functools.cached_property
    def native(self) -> tuple[_core.IdRun, ...]:
        return tuple(run.native for run in self.runs)

    @functools.cached_property
    def _are_positions(self) -> bool:
        first = 0
        for run in self.runs:
            if not isinstance(run.ids, range) or run.ids.start != first:
                return False
            first += run.size
        return True

    def ids_at(self, positions: Ids) -> Ids:
        return positions if self._are_positions else _core.ids_at(self.native, positions)

    def positions_of(self, ids: Ids) -> Ids:
        """The latest position of each id, or -1. An id recurs if it was removed and added again."""
        if len(ids) > _MOST_UNSORTED and not self._are_positions and not _ascends(ids):
            ascending = np.argsort(ids)
            positions = np.empty(len(ids), np.int64)
            positions[ascending] = self.positions_of(ids[ascending])
            return positions
        try:
            return _core.find_ids(tuple([run.for_finding(len(ids)) for run in self.runs]), ids)
        except ValueError:
            raise FormatError("the order of the index's ids is damaged") from None

    def n_shared_with(self, other: "IdMap") -> int:
        """How many of the first positions lie in the very same runs."""
        n_shared = 0
        for own, theirs in zip(self.runs, other.runs, strict=False):
            if own is not theirs:
                break
            n_shared += own.size
        return n_shared

    def append(self, ids: Ids | range) -> "IdMap":
        size = self.size + len(ids)
        last = _counted_or_copied(ids)
        runs = [*self.runs]
        while runs and not runs[-1].is_saved:
            before = runs[-1].ids
            if isinstance(before, range) and isinstance(last, range) and before.stop == last.start:
                last = range(before.start, last.stop)
            elif len(before) <= 2 * len(last) or len(before) + len(last) <= _SHORT_RUN:
                last = np.concatenate([as_array(before), as_array(last)])
            else:
                break
            runs.pop()
        return IdMap(size, (*runs, Run(last)))

    def followed_by(self, other: "IdMap") -> "IdMap":
        return IdMap(self.size + other.size, self.runs + other.runs)

    def to_contents(self) -> Contents:
        """The order is saved too, so that no reader has to sort the ids in memory of its own."""
        if self._are_positions:
            return Contents("ids", {}, {})
        run, *others = self.runs
        if others:
            run = Run(np.concatenate([as_array(own.ids) for own in self.runs]))
        if isinstance(run.ids, range):
            return Contents("ids", {"first_id": run.ids.start}, {})
        run.sort()
        arrays = {"ids": run.ids} | ({} if run.order is None else {"id_order": run.order})
        return Contents("ids", {"ids_ascend": run.order is None}, arrays)

    @classmethod
    def counted(cls, first_id: int, size: int) -> "IdMap":
        """The ids of a file that stores none."""
        if not -MAX_ID - 1 <= first_id <= MAX_ID:
            raise ValueError("its ids are out of range")
        return cls(size, (Run(range(first_id, first_id + size), is_saved=True),))

    @classmethod
    def from_contents(cls, contents: Contents, size: int) -> "IdMap":
        """Files before version 4 have no order."""
        if size == 0:
            return cls()
        if "ids" not in contents.arrays:
            return cls.counted(contents.meta.get("first_id", 0), size)
        run = Run(contents.array("ids", np.int64, size), is_saved=True)
        if "id_order" in contents.arrays:
            run.take_order(contents.array("id_order", np.int64, size))
        elif contents.meta.get("ids_ascend"):
            run.take_order(None)
        return cls(size, (run,))


def _counted_or_copied(ids: Ids | range) -> Ids | range:
    if isinstance(ids, range):
        return ids
    counted = range(int(ids[0]), int(ids[-1]) + 1)
    is_counted = counted.stop - counted.start == len(ids)
    if is_counted and (len(ids) == 1 or np.array_equal(ids, as_array(counted))):
        return counted
    return ids.copy()


def _ascends(ids: Ids) -> bool:
    return bool((ids[1:] >= ids[:-1]).all())


def _order_of(ids: Ids) -> Ids | None:
    """Equal ids keep their order. They are rare, and the sort that ignores them is much faster."""
    if _ascends(ids):
        return None
    order = np.argsort(ids)
    ordered = ids[order]
    repeats = np.flatnonzero(ordered[1:] == ordered[:-1])
    tied = distinct(np.concatenate([repeats, repeats + 1]))
    order[tied] = order[tied][np.lexsort((order[tied], ordered[tied]))]
    return order
