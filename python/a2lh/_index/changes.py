"""What a call does to the items, worked out first and applied afterwards.

A plan reads a snapshot, and gives a change or refuses. An index in memory applies the change at
once. One in a folder commits it, and then every process applies it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from a2lh._base.types import Codes, Ids
from a2lh._index.ids import MAX_ID, NO_IDS, as_array, distinct, refuse_taken, sorted_without_repeats
from a2lh._index.listing import Listing
from a2lh._index.names import EditedNames
from a2lh._index.planes import Planes
from a2lh._index.snapshot import BATCH, Snapshot

_MANY_IDS = 1 << 14


@dataclass(frozen=True)
class StoredCodes:
    """Some codes of another index, which are read one slice at a time."""

    planes: Planes
    positions: Ids

    def __getitem__(self, span: slice) -> Codes:
        return self.planes.read(self.positions[span])


class Change(NamedTuple):
    removed: Ids = NO_IDS  # Positions.
    ids: Ids | range = range(0)  # Of the new items.
    codes: Codes | StoredCodes | None = None
    names: Sequence[str] | None = None
    unnamed: Ids = NO_IDS  # These ids lose their names first.
    space_id: str | None = None  # These two are None where they stay as they are.
    revision: str | None = None

    def of_codes_from(
        self, snapshot: Snapshot, space_id: str | None, revision: str | None
    ) -> "Change":
        """The same for codes of this space and revision, if the snapshot accepts those."""
        ready = snapshot.in_space(space_id) if space_id else snapshot
        ready = ready if revision is None else ready.at_revision(revision)
        if ready is snapshot:
            return self
        return self._replace(
            space_id=None if ready.space_id == snapshot.space_id else ready.space_id,
            revision=None if ready.revision == snapshot.revision else ready.revision,
        )

    def after(self, count: int) -> "Change":
        """The same without the codes and ids of its first items."""
        codes = None if self.codes is None else self.codes[count:]
        return self._replace(ids=self.ids[count:], codes=codes)

    def applied_to(self, snapshot: Snapshot) -> Snapshot:
        """The tables and partitions stay as they are, and removed items keep their positions."""
        if self.space_id is not None:
            snapshot = replace(snapshot, space_id=self.space_id)
        if self.revision is not None:
            snapshot = replace(snapshot, revision=self.revision)
        if self.codes is not None:
            for first in range(0, len(self.ids), BATCH):
                span = slice(first, first + BATCH)
                snapshot = snapshot.appended(self.codes[span], self.ids[span])
        return renamed(snapshot.without(self.removed), self.unnamed, self.ids, self.names)


Plan = Callable[[Snapshot], Change]
_NONE = Change()


def renamed(
    snapshot: Snapshot, unnamed: Ids, ids: Ids | range, names: Sequence[str] | None
) -> Snapshot:
    edited = snapshot.names
    if edited is not None and len(unnamed):
        edited = edited.without(unnamed)
    if names is not None:
        edited = (edited or EditedNames()).updated(as_array(ids), names)
    return snapshot if edited is snapshot.names else replace(snapshot, names=edited)


def counted_ids(first_id: int, count: int) -> range:
    if first_id + count - 1 > MAX_ID:
        raise ValueError("the running count of ids would overflow int64: pass ids")
    return range(first_id, first_id + count)


def require_an_id_each(n_codes: int, ids: Ids | None) -> None:
    if ids is not None and len(ids) != n_codes:
        raise ValueError(f"there are {n_codes} codes but {len(ids)} ids")


class NewIds:
    """The ids that a call brings. A plan may run twice, and then looks only at what changed."""

    def __init__(self, ids: Ids) -> None:
        self._ascending = sorted_without_repeats(ids)
        self._listing = Listing.of(self._ascending) if len(ids) >= _MANY_IDS else None

    def positions_in(self, snapshot: Snapshot) -> Ids:
        """Of the items that have these ids already."""
        if self._listing is None:
            positions = snapshot.find(self._ascending)
            return positions[positions >= 0]
        self._listing = self._listing.moved_to(snapshot)
        return self._listing.positions


def addition(
    codes: Codes | StoredCodes, ids: Ids | int, replaces: bool, revision: str | None = None
) -> Plan:
    """``ids`` may be the number of the codes, which then get the next ids."""
    new = None if isinstance(ids, int) else NewIds(ids)

    def plan(snapshot: Snapshot) -> Change:
        origin = _NONE.of_codes_from(snapshot, None, revision)
        taken = NO_IDS if new is None else new.positions_in(snapshot)
        if len(taken) and not replaces:
            refuse_taken(snapshot.ids.ids_at(taken))
        own_ids = counted_ids(snapshot.next_id, ids) if isinstance(ids, int) else ids
        return Change(taken, own_ids, codes, revision=origin.revision)

    return plan


def removal(ids: Ids) -> Plan:
    ascending = distinct(ids)

    def plan(snapshot: Snapshot) -> Change:
        unnamed = NO_IDS if snapshot.names is None else ascending
        return Change(snapshot.positions_of(ascending), unnamed=unnamed)

    return plan


def merger(source: Snapshot, keeps_ids: bool) -> Plan:
    positions = source.live_positions()
    ids = source.ids.ids_at(positions)
    names = source.names.joined.of(ids).tolist() if source.names and len(ids) else None
    add = addition(StoredCodes(source.planes, positions), ids if keeps_ids else len(ids), False)

    def plan(snapshot: Snapshot) -> Change:
        has_revision = source.revision or snapshot.revision
        revision = (source.revision or source.space_id) if has_revision else None
        origin = _NONE.of_codes_from(snapshot, source.space_id, revision)
        return add(snapshot)._replace(
            names=names, space_id=origin.space_id, revision=origin.revision
        )

    return plan
