"""Filters: which ids a search may return, kept up to date as they and the index change."""

from dataclasses import dataclass, field, replace

import numpy as np

from a2lh import _core
from a2lh._base.locks import ForkSafeLock
from a2lh._base.pickles import public
from a2lh._base.types import Array, Ids
from a2lh._index.ids import IdsLike, appended, check_ids, distinct
from a2lh._index.masks import bits_at, set_bits, with_room
from a2lh._index.planes import Planes
from a2lh._index.searcher import Searcher
from a2lh._index.snapshot import Snapshot

# Eligible codes are copied, and scanned alone, if there is at most one in this many items. The copy
# is made again, or given up, once it is this many times off what a new filter would have.
_COPIED = 4
_SLACK = 2
_MOST_EDITS = 4096  # Beyond this many, the edits are merged into the list.
_AT_ONCE = 1 << 16  # Ids that are looked up together. It bounds the memory for that.


def _no_ids() -> Ids:
    return np.empty(0, np.int64)


def _are_in(ascending: Ids, ids: Ids) -> Array:
    if len(ascending) == 0:
        return np.zeros(len(ids), bool)
    return ascending[np.searchsorted(ascending[:-1], ids)] == ids


@dataclass(frozen=True)
class Rule:
    """A filter's list of ids at one moment. A few edits stand apart, so that they cost little."""

    listed: Ids  # Ascending.
    excludes: bool
    toggled: Ids = field(default_factory=_no_ids)  # Ascending. These have come or gone since.

    @property
    def ids(self) -> Ids:
        if len(self.toggled) == 0:
            return self.listed
        return np.setxor1d(self.listed, self.toggled, assume_unique=True)

    def __len__(self) -> int:
        n_gone = int(_are_in(self.listed, self.toggled).sum())
        return len(self.listed) + len(self.toggled) - 2 * n_gone

    def lists(self, ids: Ids) -> Array:
        return _are_in(self.listed, ids) ^ _are_in(self.toggled, ids)

    def toggling(self, ids: Ids) -> "Rule":
        """The same, where each of these distinct ids has come or gone."""
        rule = replace(self, toggled=np.setxor1d(self.toggled, ids, assume_unique=True))
        return rule if len(rule.toggled) <= _MOST_EDITS else Rule(rule.ids, self.excludes)


class _Selection:
    """The positions of one index whose ids a rule lets through, whether or not they are removed.

    The copy of their codes may hold more than these, since the kernels check each of its hits.
    """

    def __init__(self, rule: Rule, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self._mask = with_room(None, snapshot.planes.n_items)
        if rule.excludes:
            self._mask = ~self._mask
        ids = rule.ids
        for first in range(0, len(ids), _AT_ONCE):
            self._mark(ids[first : first + _AT_ONCE], not rule.excludes)
        self._copy: Planes | None = None
        self._positions = _no_ids()  # Of the copied codes, with room for more.
        self._native: _core.Index | None = None  # The last one, whose work the next may reuse.
        self._is_new = True

    def follow(self, rule: Rule, snapshot: Snapshot) -> None:
        """Go on to a later snapshot of the same numbering."""
        new = np.arange(self.snapshot.planes.n_items, snapshot.planes.n_items)
        self.snapshot = snapshot
        if len(new) == 0:
            return
        passes = rule.lists(snapshot.ids.ids_at(new)) != rule.excludes
        self._mask = with_room(self._mask, snapshot.planes.n_items)
        set_bits(self._mask, new[passes], True)
        set_bits(self._mask, new[~passes], False)
        self._copy_too(new[passes])

    def let_through(self, ids: Ids, passes: bool) -> None:
        positions = self._mark(ids, passes)
        if passes and len(positions):
            self._native = None
            self._copy_too(np.sort(positions))

    def searcher(self) -> Searcher:
        snapshot = self.snapshot
        n_items = snapshot.planes.n_items
        eligible = self._mask.copy() if snapshot.live is None else self._mask & snapshot.live
        n_eligible = _core.count_bits(eligible.view(np.uint64), n_items)
        self._keep_the_copy_in_shape(eligible, n_eligible)
        copy = (self._copy, self._positions[: self._copy.n_items]) if self._copy else None
        self._native = snapshot.native_of(eligible, n_eligible, copy, self._is_new, self._native)
        self._is_new = False
        return Searcher(snapshot, self._native, n_eligible, eligible)

    def _mark(self, ids: Ids, passes: bool) -> Ids:
        """It returns the positions whose marks have changed."""
        positions = self.snapshot.find(ids)
        positions = positions[positions >= 0]
        positions = positions[bits_at(self._mask, positions) != passes]
        set_bits(self._mask, positions, passes)
        return positions

    def _copy_too(self, positions: Ids) -> None:
        """The copy stays in order of position, as ties need. So earlier items make it anew."""
        copy = self._copy
        if copy is None or len(positions) == 0:
            return
        held = self._positions[: copy.n_items]
        positions = positions[~_are_in(held, positions)]
        codes = self.snapshot.planes.read(positions)
        places = np.searchsorted(held, positions)
        if (places == len(held)).all():
            self._positions = appended(self._positions, len(held), positions)
            self._copy = copy.append(codes)
            return
        self._positions = np.insert(held, places, positions)
        codes = np.insert(copy.read(np.arange(len(held))), places, codes, axis=0)
        self._copy = Planes(copy.n_bits).append(codes)

    def _keep_the_copy_in_shape(self, eligible: Array, n_eligible: int) -> None:
        planes = self.snapshot.planes
        most = planes.n_items // _COPIED
        if self._copy is not None:
            needed = min(max(n_eligible, _core.BLOCK_ITEMS), most)
            if self._copy.n_items <= _SLACK * needed:
                return
            self._copy = None
            self._positions = _no_ids()
        elif not self._is_new:
            most //= _SLACK
        if n_eligible <= most:
            self._positions = _core.list_bits(eligible.view(np.uint64), planes.n_items)
            self._copy = Planes(planes.n_bits).append(planes.read(self._positions))


@public()
class IdFilter:
    """The ids that a search may return. `HammingIndex.filter` makes one, and ``allow=`` takes it.

    It stays right when the index changes, and the next search catches up with that change alone.
    If it lets through a quarter of the items or fewer, it keeps a copy of their codes, and a scan
    reads only those. Threads may share it. Using it with several indexes in turn is right but slow,
    since it is prepared for one at a time.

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
        self._rule = Rule(distinct(check_ids(ids)), bool(exclude))
        self._lock = ForkSafeLock()
        self._selection: _Selection | None = None
        self._searcher: Searcher | None = None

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
        rule = self._rule
        return f"<IdFilter of {'all but ' if rule.excludes else ''}{len(rule):,} ids>"

    def __reduce__(self) -> tuple[type, tuple[Ids, bool]]:
        rule = self._rule
        return IdFilter, (rule.ids, rule.excludes)

    def _edit(self, ids: IdsLike, is_listed: bool) -> None:
        given = distinct(check_ids(ids))
        with self._lock:
            changed = given[self._rule.lists(given) != is_listed]
            if len(changed) == 0:
                return
            selection = self._take_selection()
            self._rule = self._rule.toggling(changed)
            if selection:
                selection.let_through(changed, is_listed != self._rule.excludes)
            self._selection = selection

    def _take_selection(self) -> _Selection | None:
        """Work that is interrupted, or forked, must not leave a selection that is half changed."""
        selection = self._selection
        self._searcher = None
        self._selection = None
        return selection


def searcher_for(allow: IdFilter, snapshot: Snapshot) -> Searcher:
    """Of this snapshot, or of a later one that another thread has already seen."""
    searcher = allow._searcher
    if searcher is not None and searcher.snapshot is snapshot:
        return searcher
    with allow._lock:
        selection = allow._take_selection()
        if selection is None or selection.snapshot.numbering is not snapshot.numbering:
            selection = _Selection(allow._rule, snapshot)
        elif snapshot.is_later_than(selection.snapshot):
            selection.follow(allow._rule, snapshot)
        searcher = selection.searcher()
        allow._selection = selection
        allow._searcher = searcher
    return searcher


def rule_of(allow: IdFilter) -> Rule:
    """Each edit of the filter gives another."""
    return allow._rule


def shifted(rule: Rule, offset: int) -> IdFilter:
    """The filter for a shard, whose own ids are less by the offset."""
    return IdFilter(rule.ids - offset, rule.excludes)
