"""Adding, replacing and removing the items of an index by name, as the command line does."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.types import Array, Codes, Ids
from a2lh._data.codes import check_codes
from a2lh._index.ids import check_ids
from a2lh._index.index import HammingIndex, apply, snapshot_of
from a2lh._index.snapshot import Snapshot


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


def add_items(index: HammingIndex, items: Items) -> int:
    """Add items in place of those that have the same names. Returns how many those were."""
    codes = check_codes(items.codes, index.n_bits)
    ids = None if items.ids is None else check_ids(items.ids)
    names = None if items.names is None else items.names.tolist()
    n_before = len(index)

    def change(snapshot: Snapshot) -> Snapshot:
        snapshot = snapshot.in_space(items.space_id)
        if items.revision:
            snapshot = snapshot.at_revision(items.revision)
        if names is not None:
            return _with_named(snapshot.without(snapshot.ids_called(names)), codes, ids, names)
        if ids is None:
            return _with_free_ids(snapshot, len(codes)).added(codes, None)
        if not items.ids_are_names:
            return snapshot.added(codes, ids)
        titles = [*map(str, ids.tolist())]
        if len(snapshot):
            snapshot = snapshot.without(snapshot.ids_called(titles))
        # The numbers are kept as names if they repeat, or if items of other names have those ids.
        if len(np.unique(ids)) < len(ids) or (snapshot.find(ids) >= 0).any():
            return _with_named(snapshot, codes, None, titles)
        return snapshot.added(codes, ids)

    apply(index, change)
    return n_before + len(codes) - len(index)


def _with_free_ids(snapshot: Snapshot, count: int) -> Snapshot:
    """The same, with a running count that no name can be taken for."""
    while snapshot.names is not None:
        titles = [*map(str, range(snapshot.next_id, snapshot.next_id + count))]
        clashing = snapshot.names.of(snapshot.ids_called(titles))
        if len(clashing) == 0:
            break
        snapshot = replace(snapshot, next_id=max(map(int, clashing)) + 1)
    return snapshot


def _with_named(
    snapshot: Snapshot, codes: Codes, ids: Ids | None, names: Sequence[str]
) -> Snapshot:
    numbers = snapshot.next_id + np.arange(len(codes)) if ids is None else ids
    return snapshot.added(codes, ids).named(numbers, names)


def remove_named(index: HammingIndex, names: Sequence[str]) -> int:
    """Remove the items with these names, or none if a name is unknown. Returns their number."""
    ids = snapshot_of(index).ids_called(names)
    known = {unicodedata.normalize("NFC", str(title)) for title in titles_of(index, ids)}
    unknown = [name for name in names if unicodedata.normalize("NFC", name) not in known]
    if unknown:
        raise ValueError(f"the index has no item called {listing(unknown)}; nothing was changed")
    index.remove(ids)
    return len(ids)


def has_names(index: HammingIndex) -> bool:
    return snapshot_of(index).names is not None


def titles_of(index: HammingIndex, ids: Ids) -> Array:
    """The names of some items; or their ids, if the index has no names."""
    names = snapshot_of(index).names
    return ids if names is None else names.of(ids)
