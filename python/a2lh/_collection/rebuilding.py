"""Learning a collection's model again from its stored records, within one transaction."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from a2lh._base.errors import DataWarning
from a2lh._base.progress import Progress
from a2lh._base.spans import spans
from a2lh._collection import changes, learning, old_formats, shortlist
from a2lh._collection.codes import CodeIndex
from a2lh._collection.coding import Coder
from a2lh._collection.entries import Entry, Roles
from a2lh._collection.features import Unreadable, searchable_text
from a2lh._collection.recovery import stored_entries
from a2lh._collection.schema import separators_of, type_of_stored
from a2lh._collection.settings import Settings
from a2lh._collection.store import Store, new_token
from a2lh._collection.view import View
from a2lh._extractors.tfidf import TFIDF


def rebuild(
    store: Store, view: View, roles: Roles, new_entries: Sequence[Entry] = ()
) -> tuple[int, Unreadable]:
    """Store every record again under a new model, with any new entries, which have their ids.

    Returns how many of those were written, and the photos that could not be read.
    """
    settings = replace(view.settings, roles=roles)
    if settings.is_old:
        settings = old_formats.ready_to_rebuild(store, settings)
    slots = np.sort(view.index(store).ids).tolist()
    separators = separators_of(store.cells.types)
    old_entries = stored_entries(store, view.settings, separators, view.folder, slots)
    by_id = {str(entry.id): entry for entry in [*old_entries, *new_entries]}
    entries = [*by_id.values()]
    if not entries:
        settings = replace(settings, recipe=replace(settings.recipe, grows=True))
    order = learning.sample_first(entries, settings.recipe).tolist() if entries else []
    n_sampled = min(settings.recipe.sample_size, len(entries))
    sample = [entries[row] for row in order[:n_sampled]]
    rest = order[n_sampled:]

    texts = [*filter(None, map(searchable_text, sample))]
    extractors = view.extractors.for_texts(settings.text or {"name": TFIDF}, texts)
    photos = extractors.photo_reader()
    with Progress() as progress:
        progress.stage("reading the sample", len(sample))
        batch = extractors.batch(sample, photos, progress.advance)
        progress.stage("learning the codes")
        with warnings.catch_warnings():
            # The user did not ask for this fit, and a few first records give it much to remark on.
            if new_entries:
                warnings.filterwarnings("ignore", "(?!at one byte)", DataWarning)
            settings = replace(settings, text=extractors.text_spec)
            settings, model = learning.fit(settings, batch, len(entries))
        coder = Coder(settings, model and model.encoder_)

        store.clear()
        _forget_removed_cells(store, roles, entries)
        slot_of = {key: slot for slot, key in enumerate(by_id)}
        unreadable: Unreadable = []
        progress.stage("encoding the records", len(rest))
        for span in [None, *spans(len(rest), changes.ENTRIES_AT_ONCE)]:
            if span is not None:
                part = [entries[row] for row in rest[span]]
                batch = extractors.batch(part, photos, progress.advance)
            unreadable += batch.unreadable
            own_slots = [slot_of[str(entry.id)] for entry in batch.entries]
            changes.put(store, coder, view.folder, own_slots, batch)
    if view.settings.is_old and unreadable:
        path, reason = unreadable[0]
        raise ValueError(f"an old collection is rebuilt from its photos, but of {path}, {reason}")

    store.state.build = os.urandom(8).hex()
    store.state.model = new_token()
    if model is not None:
        learning.save_model(store, model, has_sums=False)
    finish(store, coder)
    photos.clear(of_every_run=not new_entries)
    return len(new_entries) - (len(entries) - store.state.n_records), unreadable


def finish(store: Store, coder: Coder) -> None:
    """With every record stored, index the words, partition the codes and measure the shortlist."""
    settings: Settings = coder.settings
    if "text" in settings.layout.parts:
        store.index_words(settings.roles)
        settings = replace(settings, has_word_index=True)
    codes = CodeIndex(store, settings.layout.n_bits)
    codes.catch_up(store)
    codes.save_if_large(store)
    if coder.encoder is not None:
        length = shortlist.measure(store, settings.layout, coder.encoder, codes.index)
        settings = replace(settings, shortlist=length)
    store.save(settings.to_contents())
    store.note_change()


def _forget_removed_cells(store: Store, roles: Roles, entries: Sequence[Entry]) -> None:
    """Only removed records may have had a column, or the cell that an ambiguous type quotes."""
    used = {name for entry in entries for name in entry.record}
    for name, column in [*store.cells.types.items()]:
        if name not in used:
            store.cells.drop(name)
        elif column.ambiguous:
            values = [entry.record.get(name) for entry in entries]
            if column.ambiguous not in values:
                store.cells.set_type(name, type_of_stored(name, values, roles))
