"""Changing some columns of stored records, while the others and their features stay."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from a2lh._base.spans import spans
from a2lh._collection import changes
from a2lh._collection.entries import Entry, Kept, check_id
from a2lh._collection.features import searchable_text
from a2lh._collection.recovery import stored_entries
from a2lh._collection.schema import Types
from a2lh._collection.store import Store
from a2lh._collection.tables import Cells
from a2lh._collection.view import View


def update(store: Store, view: View, cells: Cells, types: Types, image_root: Path) -> None:
    """Change the given columns. A record gets a new code only if what is searched has changed."""
    roles = view.settings.roles
    store.set_types(roles, types)
    version = store.state.version
    separators = view.settings.separators(types)
    rows = cells.rows()
    ids = [row.get(roles.id or "id") for row in rows]
    if None in ids:
        raise ValueError(f"{cells.where(ids.index(None))} has no {roles.id or 'id'!r} to update")
    slots = store.known_slots(map(check_id, ids))
    if len({*slots}) < len(slots):
        raise ValueError("an id comes twice; give all the changes of a record in one row")
    order = sorted(range(len(rows)), key=slots.__getitem__)
    old_entries = stored_entries(store, view.settings, separators, view.folder, sorted(slots))
    same: dict[int, Entry] = {}
    recoded: dict[int, Entry] = {}
    for row, old in zip(order, old_entries, strict=True):
        try:
            new = roles.updated(old, rows[row], separators, image_root)
        except ValueError as error:
            raise ValueError(f"{cells.where(row)}: {error}") from None
        has_same_text = searchable_text(new) == searchable_text(old)
        if has_same_text and new.labels == old.labels and new.kept is old.kept:
            same[slots[row]] = new
            continue
        kept = {name: f for name, f in new.kept.features.items() if name != "text" or has_same_text}
        recoded[slots[row]] = replace(new, kept=Kept(kept, new.kept.keys))
    _put_with_their_codes(store, view, same)
    _put_with_new_codes(store, view, recoded)
    store.note_change()
    changes.keep_the_index_fresh(store, view, version)


def _put_with_their_codes(store: Store, view: View, entries: dict[int, Entry]) -> None:
    slots = [*entries]
    if slots:
        layout = view.settings.layout
        records = [changes.stored(entry, view.folder) for entry in entries.values()]
        codes = store.codes(np.array(slots), layout.n_bits)
        vectors = store.vectors(np.array(slots), layout)
        store.put(view.settings, slots, records, store.keys(slots), codes, vectors)


def _put_with_new_codes(store: Store, view: View, entries: dict[int, Entry]) -> None:
    coder = view.coder(store)
    without_vector = [slot for slot, entry in entries.items() if entry.vector is None]
    if changes.n_losing_vectors(store, view, without_vector):
        raise ValueError(
            "this collection is from an earlier release, which did not keep the vectors: "
            "to change a record's text, photo or labels, give its vector too"
        )
    changes.require_width([*entries.values()], view.settings)
    changes.warn_of_new_labels(coder, [*entries.values()])
    slot_of = {str(entry.id): slot for slot, entry in entries.items()}
    photos = view.extractors.photo_reader()
    every_entry = [*entries.values()]
    for span in spans(len(entries), changes.ENTRIES_AT_ONCE):
        batch = view.extractors.batch(every_entry[span], photos, lambda _: None)
        for path, reason in batch.unreadable:
            raise ValueError(f"nothing is updated, since of {path}, {reason}")
        changes.put(store, coder, view.folder, [slot_of[str(e.id)] for e in batch.entries], batch)
    photos.clear()
