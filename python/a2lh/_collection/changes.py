"""Adding and replacing the records of a collection, and warning of what they lack."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.errors import warn
from a2lh._base.progress import Progress
from a2lh._base.spans import spans
from a2lh._base.types import Array, Codes
from a2lh._collection.database import Database
from a2lh._collection.entries import Entry
from a2lh._collection.features import Batch
from a2lh._collection.schema import Types
from a2lh._collection.store import Store, Stored
from a2lh._collection.vectors import restored
from a2lh._collection.view import View
from a2lh._extractors.networks import relative_path

ENTRIES_AT_ONCE = 2048
Unreadable = list[tuple[Path, str]]


def upsert(
    database: Database,
    view: View,
    entries: Sequence[Entry],
    types: tuple[Types, Types],
    learn: bool | None,
) -> tuple[int, Unreadable]:
    """Returns the number written. The slow part, the features, comes before the transaction.

    ``types`` are those that the entries were read by, and those that they leave.
    """
    with Progress() as progress:
        progress.stage("reading the records", len(entries))
        parts = (entries[span] for span in spans(len(entries), ENTRIES_AT_ONCE))
        batches = [view.extractors.batch(part, progress.advance) for part in parts]
    unreadable = [failure for batch in batches for failure in batch.unreadable]
    if learn is not False:
        warn_of_gaps(entries, [] if view.settings.skip_unreadable else unreadable)
    with database.transaction(write=True) as connection:
        store = Store(connection, database.path)
        if store.state.build != view.build:
            raise ValueError(f"{database.path.parent} was built anew meanwhile; run this again")
        view.prepare_to_write(store)
        store.set_types(view.settings.roles, _changed_types(*types, store.cells.types))
        coder = view.coder(store)
        if learn:
            from a2lh._collection import learning

            for batch in batches:
                coder = learning.learn(store, coder, batch)
        elif learn is None:
            new = {n for entry in entries for n in entry.labels if not coder.known([n])}
            if new:
                warn(
                    f"the labels {listing(sorted(new))} are new, so they are stored but do not "
                    "guide the codes; learn them with `learn=True`"
                )
        taken = {str(entry.id) for entry in entries}
        for batch in batches:
            _write(store, view, database.path.parent, batch, coder.code(batch), taken)
        if not batches:
            store.note_change()
    view.extractors.clear()
    return sum(len(batch.entries) for batch in batches), unreadable


def _changed_types(before: Types, after: Types, stored: Types) -> Types:
    """Where another writer has given a column its type meanwhile, that one stays."""
    return {
        name: column
        for name, column in after.items()
        if name not in stored or stored[name].kind == "empty" or stored[name] == before.get(name)
    }


def require_width(entries: Sequence[Entry], width: int | None) -> None:
    """All vectors must have the given length, or else that of the first."""
    for number, entry in enumerate(entries, start=1):
        if entry.vector is not None and len(entry.vector) != (width := width or len(entry.vector)):
            raise ValueError(
                f"record {number}: its vector has {len(entry.vector)} numbers, and not {width}"
            )


def stored(entry: Entry, folder: Path) -> Stored:
    assert entry.id is not None
    return Stored(
        entry.id, entry.record, relative_path(entry.image, folder) if entry.image else None
    )


def warn_of_gaps(entries: Sequence[Entry], unreadable: Unreadable) -> None:
    if unreadable:
        path, reason = unreadable[0]
        warn(
            f"{len(unreadable):,} photos cannot be read, and their records go without them; "
            f"of {path}, for one, {reason}"
        )
    if empty := [
        number
        for number, entry in enumerate(entries, start=1)
        if not (entry.text or entry.image or entry.vector is not None)
    ]:
        warn(f"these records are stored, but have nothing to be found by: number {listing(empty)}")


def _write(
    store: Store,
    view: View,
    folder: Path,
    batch: Batch,
    coded: tuple[Codes, Array],
    taken: set[str],
) -> None:
    """A record keeps its slot when it is replaced. One without an id gets the next number."""
    state, records, slots, without_vector = store.state, [], [], []
    for entry in batch.entries:
        id = entry.id
        if id is None:
            while str(state.next_id) in taken or store.slots_of([state.next_id]) != [None]:
                state.next_id += 1
            id, state.next_id = state.next_id, state.next_id + 1
        [slot] = store.slots_of([id])
        if slot is None:
            slot, state.next_slot = state.next_slot, state.next_slot + 1
        elif entry.vector is None:
            without_vector.append(slot)
        records.append(stored(replace(entry, id=id), folder))
        slots.append(slot)
    layout = view.settings.layout
    if without_vector and "vector" in layout.sketches:
        old = restored(store.vectors(np.sort(without_vector), layout.size))
        if n_lost := old[:, layout.spans["vector"]].any(axis=1).sum():
            warn(f"{n_lost:,} records are replaced by ones without a vector, and lose theirs")
    store.put(view.settings.roles, slots, records, batch.keys, *coded)
