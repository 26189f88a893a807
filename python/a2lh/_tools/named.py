"""Adding, replacing and removing the items of an index by name, as the command line does."""

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from a2lh import HammingIndex
from a2lh._base.for_tools import Array, Codes, Ids, listing
from a2lh._data.for_tools import check_codes
from a2lh._index.for_tools import (
    NO_IDS,
    Change,
    NewIds,
    Snapshot,
    check_ids,
    commit,
    counted_ids,
    distinct,
    refuse_taken,
    require_an_id_each,
    snapshot_of,
)


class Items(NamedTuple):
    """Codes on their way into an index."""

    codes: Codes
    n_bits: int
    ids: Array | None
    names: Array | None
    space_id: str | None = None
    # Ids from a table's own column stand for names. Row numbers do not, and replace nothing.
    ids_are_names: bool = False
    revision: str | None = None


class Counts(NamedTuple):
    removed: int
    replaced: int


def change_items(index: HammingIndex, to_remove: Sequence[str], items: Items | None) -> Counts:
    """In one change, remove some names, and add items in place of those that have their names."""
    if items is not None:
        ids = None if items.ids is None else check_ids(items.ids)
        items = items._replace(codes=check_codes(items.codes, index.n_bits), ids=ids)
        require_an_id_each(len(items.codes), ids)
    counts = []

    def plan(snapshot: Snapshot) -> Change:
        removed = _ids_to_remove(snapshot, to_remove)
        rest = _without(snapshot, removed)
        change = Change() if items is None else _addition(rest, items)
        counts.append(Counts(len(removed), len(change.unnamed)))
        gone = np.concatenate([removed, change.unnamed])
        return change._replace(removed=snapshot.positions_of(gone), unnamed=gone)

    commit(index, plan, 0 if items is None else len(items.codes))
    return counts[-1]


def _without(snapshot: Snapshot, ids: Ids) -> Snapshot:
    return Change(snapshot.positions_of(ids), unnamed=ids).applied_to(snapshot)


def _ids_to_remove(snapshot: Snapshot, names: Sequence[str]) -> Ids:
    if not names:
        return NO_IDS
    ids = snapshot.ids_called(names)
    known = {unicodedata.normalize("NFC", str(title)) for title in _titles(snapshot, ids)}
    unknown = [name for name in names if unicodedata.normalize("NFC", name) not in known]
    if unknown:
        raise ValueError(f"the index has no item called {listing(unknown)}; nothing was changed")
    return ids


def _addition(snapshot: Snapshot, items: Items) -> Change:
    """Its ``unnamed`` are the items that the new ones replace."""
    origin = Change().of_codes_from(snapshot, items.space_id, items.revision or None)
    ids = items.ids
    names = None if items.names is None else items.names.tolist()
    titles = names
    if names is None and ids is not None and items.ids_are_names:
        titles = [*map(str, ids.tolist())]
    replaced = snapshot.ids_called(titles) if titles and len(snapshot) else NO_IDS
    rest = _without(snapshot, replaced)
    # The numbers are kept as names if they repeat, or if items of other names have those ids.
    if ids is not None and titles is not names:
        has_clash = len(distinct(ids)) < len(ids) or (rest.find(ids) >= 0).any()
        ids, names = (None, titles) if has_clash else (ids, None)
    if ids is not None:
        refuse_taken(rest.ids.ids_at(NewIds(ids).positions_in(rest)))
    count = len(items.codes)
    first_id = _first_free_id(rest, count) if names is ids is None else rest.next_id
    own_ids = counted_ids(first_id, count) if ids is None else ids
    return origin._replace(ids=own_ids, codes=items.codes, names=names, unnamed=replaced)


def _first_free_id(snapshot: Snapshot, count: int) -> int:
    """The start of a running count that no name can be taken for."""
    first = snapshot.next_id
    while snapshot.names is not None:
        titles = [*map(str, range(first, first + count))]
        clashing = _titles(snapshot, snapshot.ids_called(titles))
        if len(clashing) == 0:
            break
        first = max(map(int, clashing)) + 1
    return first


def _titles(snapshot: Snapshot, ids: Ids) -> Array:
    return ids if snapshot.names is None else snapshot.names.joined.of(ids)


def has_names(index: HammingIndex) -> bool:
    return snapshot_of(index).names is not None


def titles_of(index: HammingIndex, ids: Ids) -> Array:
    """The names of some items; or their ids, if the index has no names."""
    return _titles(snapshot_of(index), ids)


def share_their_names(index: HammingIndex, ids: Ids) -> bool:
    """Whether the name of any of these items is also that of another."""
    if not has_names(index):
        return False
    names = {*titles_of(index, distinct(ids)).tolist()}
    return len(snapshot_of(index).ids_called([*names])) > len(names)
