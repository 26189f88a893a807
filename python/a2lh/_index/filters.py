"""Filters: which ids a search may return, kept up to date as they and the index change."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from a2lh import _core
from a2lh._base.locks import ForkSafeLock
from a2lh._base.pickles import public
from a2lh._base.types import Ids
from a2lh._index.ids import NO_IDS, IdsLike, are_in, check_ids, distinct
from a2lh._index.listing import Listing
from a2lh._index.masks import Mask, list_bits
from a2lh._index.planes import Planes
from a2lh._index.searcher import Searcher
from a2lh._index.snapshot import Snapshot

# Eligible codes are copied, and scanned alone, if there is at most one in this many items. The copy
# is made again, or given up, once it is this many times off what a new filter would have.
_COPIED = 4
_SLACK = 2


@dataclass(frozen=True)
class _Copy:
    """The codes of some positions, in their order, as ties need.

    It may hold more than the eligible items, since the kernels check each of its hits.
    """

    planes: Planes
    buffer: Ids  # The positions, with room for more.

    @property
    def positions(self) -> Ids:
        return self.buffer[: self.planes.n_items]

    def before(self, end: int) -> "_Copy":
        count = int(self.positions.searchsorted(end))
        if count == self.planes.n_items:
            return self
        codes = self.planes.read(np.arange(count, dtype=np.int64))
        return _Copy(Planes(self.planes.n_bits).append(codes), self.buffer[:count].copy())

    def including(self, positions: Ids, source: Planes) -> "_Copy":
        """The positions ascend. Any that do not come last make the copy anew."""
        held = self.positions
        positions = positions[~are_in(held, positions)]
        if len(positions) == 0:
            return self
        codes = source.read(positions)
        places = held.searchsorted(positions)
        if places[0] < len(held):
            codes = np.insert(self.planes.read(np.arange(len(held))), places, codes, axis=0)
            return _Copy(Planes(source.n_bits).append(codes), np.insert(held, places, positions))
        end = len(held) + len(positions)
        buffer = self.buffer if end <= len(self.buffer) else np.resize(held, end + end // 16)
        buffer[len(held) : end] = positions
        return _Copy(self.planes.append(codes), buffer)


class _Prepared(NamedTuple):
    """A filter at one moment. All but the listing is work that the next search may reuse."""

    listing: Listing
    copy: _Copy | None = None
    native: _core.Index | None = None  # It let through every item that is eligible now.
    searcher: Searcher | None = None

    def moved_to(self, snapshot: Snapshot, excludes: bool) -> "_Prepared":
        old = self.listing.snapshot
        listing = self.listing if snapshot is old else self.listing.moved_to(snapshot)
        n_shared = snapshot.n_shared_with(old)
        eligible = listing.marks
        n_eligible = listing.n_marked
        if excludes:
            eligible = ~eligible if snapshot.live is None else eligible ^ snapshot.live
            n_eligible = len(snapshot) - n_eligible
        copy = self._next_copy(snapshot, n_shared, eligible, n_eligible)
        subset = None if copy is None else (copy.planes, copy.positions)
        earlier = self.native if n_shared else None
        native = snapshot.native_of(eligible, n_eligible, subset, n_shared == 0, earlier)
        return _Prepared(listing, copy, native, Searcher(snapshot, native, n_eligible, eligible))

    def _next_copy(
        self, snapshot: Snapshot, n_shared: int, eligible: Mask, n_eligible: int
    ) -> _Copy | None:
        planes = snapshot.planes
        most = planes.n_items // _COPIED
        needed = min(max(n_eligible, _core.BLOCK_ITEMS), most)
        if self.copy and n_shared:
            copy = self.copy.before(n_shared)
            new = list_bits(eligible, n_shared, planes.n_items)
            if copy.planes.n_items + len(new) <= _SLACK * needed:
                return copy.including(new, planes)
        elif n_shared:
            most //= _SLACK
        if n_eligible > most:
            return None
        positions = list_bits(eligible, 0, planes.n_items)
        return _Copy(Planes(planes.n_bits), NO_IDS).including(positions, planes)


@public()
class IdFilter:
    """The ids that a search may return. `HammingIndex.filter` makes one, and ``allow=`` takes it.

    It stays right when the index changes, and the next search catches up with that change alone.
    If it lets through a quarter of the items or fewer, it keeps a copy of their codes, and a scan
    reads only those. Threads may share it. Using it with several indexes in turn is right but slow,
    since it is prepared for one at a time. It belongs to its process: other processes that have the
    same folder open do not see its edits.

    Examples
    --------
    >>> index = HammingIndex(2)
    >>> index.add(pack_bits([[1, 1], [1, 0], [0, 0]]))
    >>> sold_out = index.filter([0], exclude=True)
    >>> index.search(pack_bits([[1, 1]]), k=1, allow=sold_out)[1].tolist()
    [[1]]
    >>> sold_out.add([1])
    >>> index.search(pack_bits([[1, 1]]), k=1, allow=sold_out)[1].tolist()
    [[2]]
    """

    def __init__(self, ids: IdsLike, exclude: bool = False) -> None:
        if not isinstance(exclude, bool | np.bool_):
            raise ValueError("exclude must be True or False; the ids to leave out go in `ids`")
        self._excludes = bool(exclude)
        self._prepared = _Prepared(Listing.of(distinct(check_ids(ids))))
        self._n_edits = 0
        self._lock = ForkSafeLock()

    def add(self, ids: IdsLike) -> None:
        """Put ids on the filter's list. With ``exclude``, searches then leave them out.

        Parameters
        ----------
        ids : integers
            Those that are already listed are ignored.
        """
        self._edit(ids, is_listed=True)

    def remove(self, ids: IdsLike) -> None:
        """Take ids off the filter's list. With ``exclude``, searches may then return them again.

        Parameters
        ----------
        ids : integers
            Those that are not listed are ignored.
        """
        self._edit(ids, is_listed=False)

    def __repr__(self) -> str:
        count = len(self._prepared.listing)
        return f"<IdFilter of {'all but ' if self._excludes else ''}{count:,} ids>"

    def __reduce__(self) -> tuple[type, tuple[Ids, bool]]:
        return IdFilter, (self._prepared.listing.ids, self._excludes)

    def _edit(self, ids: IdsLike, is_listed: bool) -> None:
        given = distinct(check_ids(ids))
        with self._lock.guard, self._lock.held:
            old, copy, native, _ = self._prepared
            listing, positions = old.edited(given, is_listed)
            if listing is old:
                return
            if len(positions) and is_listed != self._excludes:
                native = None
                copy = copy and copy.including(np.sort(positions), listing.snapshot.planes)
            self._prepared = _Prepared(listing, copy, native)
            self._n_edits += 1


def searcher_for(allow: IdFilter, snapshot: Snapshot) -> Searcher:
    """Of this snapshot, or of a later one that another thread has already seen."""
    searcher = allow._prepared.searcher
    if searcher is not None and searcher.snapshot is snapshot:
        return searcher
    with allow._lock.guard, allow._lock.held:
        prepared = allow._prepared
        seen = prepared.listing.snapshot
        latest = seen if snapshot.is_earlier_than(seen) else snapshot
        if prepared.searcher is None or latest is not seen:
            allow._prepared = prepared = prepared.moved_to(latest, allow._excludes)
    assert prepared.searcher is not None
    return prepared.searcher


def n_edits_of(allow: IdFilter) -> int:
    return allow._n_edits


def shifted(allow: IdFilter, offset: int) -> IdFilter:
    """The filter for a shard, whose own ids are less by the offset."""
    return IdFilter(allow._prepared.listing.ids - offset, allow._excludes)
