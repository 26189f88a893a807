"""Building a collection from a table, or again from its own records.

Both fit on a sample, and stream the rest. A build goes on after an interruption, and a rebuild is
one transaction.
"""

import contextlib
import hashlib
import os
import sqlite3
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.container import Contents
from a2lh._base.errors import DataWarning, FormatError, warn
from a2lh._base.progress import Progress
from a2lh._base.spans import spans
from a2lh._base.sqlite import blaming, connect, uri_of
from a2lh._base.types import Array, Codes
from a2lh._collection import COLLECTION_FILE, changes, learning, old_formats, search
from a2lh._collection.coding import Coder
from a2lh._collection.database import publish
from a2lh._collection.entries import Entry, Roles, column_of_ids, image_root_of
from a2lh._collection.features import WORK_FOLDER, Batch, Extractors, Unreadable, searchable_text
from a2lh._collection.schema import Types, separators_of, type_of_stored, typed
from a2lh._collection.settings import Recipe, Settings
from a2lh._collection.store import Store, create_tables, new_token, stored_entries
from a2lh._collection.tables import read_cells
from a2lh._collection.vectors import Layout
from a2lh._collection.view import CodeIndex, View
from a2lh._extractors.backbone import Backbone
from a2lh._extractors.text import Embedder, new_text_encoder
from a2lh._extractors.tfidf import TFIDF

_SECONDS_BETWEEN_COMMITS = 5.0


@dataclass(frozen=True)
class Order:
    """The arguments of a build, checked."""

    roles: Roles
    recipe: Recipe
    text_model: str | Embedder
    image_model: str
    skip_unreadable: bool
    types: Types = field(default_factory=dict)


def require_room(folder: Path, overwrite: bool) -> None:
    if (folder / COLLECTION_FILE).exists() and not overwrite:
        raise ValueError(
            f"{folder} holds a collection: add to it, or replace it with `overwrite=True`"
        )


def read_entries(
    table: Any, roles: Roles, stated: Mapping[str, str], encoding: str | None, image_root: Any
) -> tuple[Roles, Types, list[Entry]]:
    """The roles come back with the column "id", if the table has one and none was named."""
    cells = read_cells(table, [*roles.named, *stated], roles.vectors, encoding)
    if not cells.numbers:
        return roles, {}, []
    missing = [column for column in roles.named if column not in cells.columns]
    if missing:
        raise ValueError(
            f"the table has no column {listing(missing)}; it has {listing(cells.columns, 30)}"
        )
    roles = replace(roles, id=roles.id or column_of_ids(cells))
    cells, types = typed(cells, roles, {}, stated, classes=())
    entries = roles.entries(cells, separators_of(types), image_root_of(table, image_root))
    changes.require_width(entries, None)
    return roles, types, entries


def build(order: Order, entries: Sequence[Entry], folder: Path) -> Unreadable:
    """The work goes on in a file of its own, which takes the collection's place at the end."""
    entries = [e if e.id is not None else replace(e, id=row) for row, e in enumerate(entries)]
    work = folder / WORK_FOLDER / COLLECTION_FILE
    work.parent.mkdir(exist_ok=True)
    job = _Build(order, entries, work)
    with blaming(work), Progress() as progress, contextlib.closing(job):
        rows = learning.sample_first(entries, order.recipe) if entries else np.empty(0, np.int64)
        if not job.resume():
            job.start(rows[: order.recipe.sample_size], progress)
        job.stream(rows, progress)
        job.finish()
        publish(job.connection, folder / COLLECTION_FILE)
    for leftover in work.parent.glob(f"{work.name}*"):
        leftover.unlink()
    job.photos.clear(of_every_run=True)
    return job.unreadable


class _Build:
    """A record's slot is its row. The file's progress says how many rows of the order are done."""

    def __init__(self, order: Order, entries: Sequence[Entry], path: Path) -> None:
        self.connection = connect(":memory:")
        self.unreadable: Unreadable = []
        self._order = order
        self._entries = entries
        self._path = path
        self._folder = path.parent.parent
        self._embedder = None if isinstance(order.text_model, str) else order.text_model
        self._signature = _signature(order, entries)
        self._row_of = {str(entry.id): row for row, entry in enumerate(entries)}
        self._done = 0

    def close(self) -> None:
        self.connection.close()

    def resume(self) -> bool:
        """Take up an interrupted build of the same table with the same arguments."""
        with contextlib.suppress(sqlite3.DatabaseError, FormatError):
            self.connection.close()
            self.connection = connect(uri_of(self._path, "mode=rw"))
            store = Store(self.connection, self._path)
            progress = store.load("progress", lambda contents: contents.meta)
            if progress["signature"] == self._signature:
                view = View(store, self._folder, self._embedder)
                self._extractors = view.extractors
                self.photos = view.extractors.photo_reader()
                self._coder = view.coder(store)
                self._done = progress["done"]
                self.unreadable = [(Path(path), why) for path, why in progress["unreadable"]]
                return True
        return False

    def start(self, rows: Array, progress: Progress) -> None:
        order = self._order
        sample = [self._entries[row] for row in rows]
        settings = self._load_extractors(sample)
        progress.stage("reading the sample", len(sample))
        batch = self._extractors.batch(sample, self.photos, progress.advance)
        if sample:
            _require_enough(batch, order.roles)
        progress.stage("learning the codes")
        settings, model = learning.fit(settings, batch, len(self._entries))
        expects_labels = sample and order.roles.labels and order.recipe.content < 1
        if expects_labels and not settings.layout.has_labels:
            warn(
                "the labels are not used, since the records have fewer than two different labels, "
                "or fewer than two of those with text, a photo or a vector have any"
            )
        self._coder = Coder(settings, model and model.encoder_)

        self.connection.close()
        for old in self._path.parent.glob(f"{self._path.name}*"):
            old.unlink()
        self.connection = connect(uri_of(self._path, "mode=rwc"))
        create_tables(self.connection, os.urandom(8).hex())
        self.connection.execute("BEGIN")
        store = Store(self.connection, self._path)
        store.save(settings.to_contents())
        store.set_types(order.roles, order.types)
        if model is not None:
            learning.save_model(store, model, has_sums=False)
        self._commit([(len(sample), batch, self._coder.code(batch))])

    def _load_extractors(self, sample: Sequence[Entry]) -> Settings:
        """Returns the settings of a collection that has yet to learn."""
        order = self._order
        backbone = Backbone.named(order.image_model, self._folder) if order.roles.image else None
        image = None if backbone is None else backbone.spec
        text = new_text_encoder(order.text_model, self._folder)
        loaded = Extractors(self._folder, text.spec, image, self._embedder, order.skip_unreadable)
        vars(loaded).update(text=text, backbone=backbone)
        self._extractors = loaded.for_texts(
            text.spec, [*filter(None, map(searchable_text, sample))]
        )
        self.photos = self._extractors.photo_reader()
        recipe = replace(order.recipe, grows=not sample)
        spec = self._extractors.text_spec
        layout = Layout(recipe.n_bits, {})
        return Settings(order.roles, recipe, spec, image, order.skip_unreadable, layout)

    def stream(self, rows: Array, progress: Progress) -> None:
        rest = rows[self._done :]
        waiting = []
        last_commit = time.monotonic()
        progress.stage("encoding the records", len(rest))
        try:
            for span in spans(len(rest), changes.ENTRIES_AT_ONCE):
                entries = [self._entries[row] for row in rest[span]]
                batch = self._extractors.batch(entries, self.photos, progress.advance)
                coded = self._coder.code(batch)
                waiting.append((len(entries), replace(batch, features={}), coded))
                if time.monotonic() - last_commit > _SECONDS_BETWEEN_COMMITS:
                    ready = waiting
                    waiting = []
                    self._commit(ready)
                    last_commit = time.monotonic()
        finally:
            if waiting:
                self._commit(waiting)

    def finish(self) -> None:
        self.connection.execute("BEGIN")
        with self.connection:
            store = Store(self.connection, self._path)
            store.discard("progress")
            finish(store, self._coder)

    def _commit(self, batches: Sequence[tuple[int, Batch, tuple[Codes, Array]]]) -> None:
        if not self.connection.in_transaction:
            self.connection.execute("BEGIN")
        with self.connection:
            store = Store(self.connection, self._path)
            for n_rows, batch, coded in batches:
                slots = [self._row_of[str(entry.id)] for entry in batch.entries]
                records = [changes.stored(entry, self._folder) for entry in batch.entries]
                store.put(self._coder.settings, slots, records, batch.keys, *coded)
                self._done += n_rows
                self.unreadable += batch.unreadable
            unreadable = [(str(path), reason) for path, reason in self.unreadable]
            progress = {"signature": self._signature, "done": self._done, "unreadable": unreadable}
            store.save(Contents("progress", progress, {}))


def _require_enough(batch: Batch, roles: Roles) -> None:
    named = {
        "text": roles.text,
        "image": [*filter(None, [roles.image])],
        "vector": roles.vectors,
    }
    counts = {name: len(rows) for name, (rows, _) in batch.features.items()}
    for name, columns in named.items():
        is_needed = name != "text" or not (roles.image or roles.vectors)
        if columns and is_needed and counts.get(name, 0) < 2:
            cause = "; of {}, for one, {}".format(*batch.unreadable[0]) if batch.unreadable else ""
            raise ValueError(
                f"too few records have a usable {name} in {columns[0]!r}: two are needed{cause}"
            )


def _signature(order: Order, entries: Sequence[Entry]) -> str:
    model = order.text_model
    arguments = replace(order, text_model=model if isinstance(model, str) else type(model).__name__)
    digest = hashlib.sha256(ascii(arguments).encode())
    for entry in entries:
        digest.update(ascii((entry.id, entry.record, entry.image)).encode())
        digest.update(b"" if entry.vector is None else entry.vector.tobytes())
    return digest.hexdigest()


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
        length = search.measure(store, settings.layout, coder.encoder, codes.index)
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
