"""Filling a new file: it fits on a sample, and streams the rest. Builds and rebuilds both do."""

import contextlib
import hashlib
import os
import sqlite3
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

from a2lh import FormatError
from a2lh._base.for_tools import Array, Contents, Progress, blaming, connect, uri_of, warn
from a2lh._tools.collection import COLLECTION_FILE
from a2lh._tools.collection.coding.coder import Coder
from a2lh._tools.collection.coding.features import (
    WORK_FOLDER,
    Batch,
    Extraction,
    Extractors,
    Memo,
    Unreadable,
    searchable_text,
)
from a2lh._tools.collection.columns.entries import Entry, Roles
from a2lh._tools.collection.columns.schema import Types
from a2lh._tools.collection.searching.shortlist import measure
from a2lh._tools.collection.searching.view import View
from a2lh._tools.collection.storage.database import publish
from a2lh._tools.collection.storage.settings import Recipe, Settings
from a2lh._tools.collection.storage.store import Encoded, State, Store, create_tables, read_state

_SECONDS_BETWEEN_COMMITS = 5.0


class Plan(NamedTuple):
    settings: Settings  # Before the fit.
    extractors: Extractors
    types: Types
    entries: Sequence[Entry]
    state: State
    signature: str = ""  # Of a build from a table, which can be taken up again by this.


def build(
    settings: Settings, extractors: Extractors, types: Types, rows: list[Entry]
) -> Unreadable:
    """The work goes on in a file of its own, which takes the collection's place at the end."""
    entries = [e if e.id is not None else replace(e, id=row) for row, e in enumerate(rows)]
    state = State(os.urandom(8).hex())
    plan = Plan(settings, extractors, types, entries, state, _signature(settings, types, entries))
    work = extractors.folder / WORK_FOLDER / COLLECTION_FILE
    work.parent.mkdir(exist_ok=True)
    if not _can_go_on(work, plan):
        _delete(work)
    with blaming(work), contextlib.closing(connect(uri_of(work, "mode=rwc"))) as connection:
        extraction = fill(connection, work, plan)
        publish(connection, extractors.folder / COLLECTION_FILE)
    _delete(work)
    extraction.photos.clear(of_every_run=True)
    return extraction.unreadable


def fill(connection: Connection, path: Path, plan: Plan, memo: Memo | None = None) -> Extraction:
    """A record's slot is its row. The file's progress says how many rows of the order are done."""
    order = _sample_first(plan.entries, plan.settings.recipe).tolist()
    entries = [replace(plan.entries[row], slot=row) for row in order]
    folder = plan.extractors.folder
    with Progress() as progress:
        if not connection.execute("SELECT 1 FROM sqlite_master").fetchone():
            sample = entries[: plan.settings.recipe.sample_size]
            _start(connection, path, plan, sample, progress, memo)
        store = Store(connection, path, read_state(connection)[0])
        view = View(store, folder, None)
        coder = view.coder(store)
        done = store.load("progress", lambda contents: contents.meta)
        extraction = Extraction(plan.extractors.with_spec(view.settings.text), progress, memo)
        extraction.unreadable += [(Path(name), reason) for name, reason in done["unreadable"]]
        n_done = done["done"]

        waiting: list[Encoded] = []
        last_commit = time.monotonic()
        try:
            for batch in extraction.batches(entries[n_done:], "encoding the records"):
                waiting.append(coder.encode(batch, folder))
                n_done += batch.n_given
                done = _progress(plan, n_done, extraction)
                if time.monotonic() - last_commit > _SECONDS_BETWEEN_COMMITS:
                    _commit(store, coder, waiting, done)
                    last_commit = time.monotonic()
        finally:
            if waiting:
                _commit(store, coder, waiting, done)
    _finish(view, store, coder)
    return extraction


def _start(
    connection: Connection,
    path: Path,
    plan: Plan,
    sample: Sequence[Entry],
    progress: Progress,
    memo: Memo | None,
) -> None:
    """Fit the model, and store it with the sample."""
    from a2lh._tools.collection.writing import learning

    extractors = plan.extractors.for_texts([*filter(None, map(searchable_text, sample))])
    extraction = Extraction(extractors, progress, memo)
    progress.stage("reading the sample", len(sample))
    batch = extraction.batch(sample)
    recipe = replace(plan.settings.recipe, grows=plan.settings.recipe.grows or not sample)
    settings = replace(plan.settings, recipe=recipe, text=extractors.text_spec)
    is_from_a_table = bool(sample and plan.signature)
    if is_from_a_table:
        _require_enough(batch, settings.roles, extraction.unreadable)
    progress.stage("learning the codes")
    settings, model = learning.fit(settings, batch, len(plan.entries))
    expects_labels = is_from_a_table and settings.roles.labels and recipe.content < 1
    if expects_labels and not settings.layout.has_labels:
        warn(
            "the labels are not used, since the records have fewer than two different labels, "
            "or fewer than two of those with text, a photo or a vector have any"
        )
    coder = Coder(settings, model and model.encoder_)
    encoded = coder.encode(batch, extractors.folder)
    store = create_tables(connection, path, plan.state)
    store.save(settings.to_contents())
    store.set_types(settings.roles, plan.types)
    if model is not None:
        learning.save_model(store, model, has_sums=False)
    _commit(store, coder, [encoded], _progress(plan, len(sample), extraction))
    extraction.photos.clear()


def _commit(store: Store, coder: Coder, waiting: list[Encoded], done: dict[str, object]) -> None:
    """This empties the list first, so that nothing is written twice after a failure."""
    ready = [*waiting]
    waiting.clear()
    if not store.connection.in_transaction:
        store.connection.execute("BEGIN")
    with store.connection:
        for encoded in ready:
            store.put(coder.settings, encoded)
        store.save(Contents("progress", done, {}))


def _finish(view: View, store: Store, coder: Coder) -> None:
    """With every record stored, index the words, partition the codes and measure the shortlist."""
    settings = coder.settings
    store.connection.execute("BEGIN")
    with store.connection:
        store.discard("progress")
        if "text" in settings.layout.parts:
            store.index_words(settings.roles)
            settings = replace(settings, has_word_index=True)
        index = view.store_partitions(store) or view.index(store)
        if coder.encoder is not None:
            length = measure(store, settings.layout, coder.encoder, index)
            settings = replace(settings, shortlist=length)
        store.save(settings.to_contents())
        store.note_change()


def _sample_first(entries: Sequence[Entry], recipe: Recipe) -> Array:
    """Every row once. The sample gets a share of each kind of entry, however rare that is."""
    rng = np.random.default_rng(recipe.random_state or 0)
    kinds = [(bool(e.labels), bool(e.text), bool(e.image), e.vector is not None) for e in entries]
    priority = rng.random(len(entries))
    for has in np.array(kinds).reshape(-1, 4).T:
        priority[rng.permutation(np.flatnonzero(has))[: recipe.sample_size // 4]] -= 1
    sample, rest = np.split(np.argsort(priority), [recipe.sample_size])
    return np.concatenate([np.sort(sample), np.sort(rest)])


def _progress(plan: Plan, n_done: int, extraction: Extraction) -> dict[str, object]:
    unreadable = [(str(path), reason) for path, reason in extraction.unreadable]
    return {"signature": plan.signature, "done": n_done, "unreadable": unreadable}


def _can_go_on(work: Path, plan: Plan) -> bool:
    """Whether the file is that of an interrupted build of the same table and arguments."""
    with (
        contextlib.suppress(sqlite3.DatabaseError, FormatError),
        contextlib.closing(connect(uri_of(work, "mode=rw"))) as connection,
    ):
        store = Store(connection, work, read_state(connection)[0])
        return store.load("progress", lambda own: own.meta["signature"]) == plan.signature
    return False


def _delete(work: Path) -> None:
    for leftover in work.parent.glob(f"{work.name}*"):
        leftover.unlink()


def _require_enough(batch: Batch, roles: Roles, unreadable: Unreadable) -> None:
    named = {"text": roles.text, "image": [*filter(None, [roles.image])], "vector": roles.vectors}
    counts = {name: len(rows) for name, (rows, _) in batch.features.items()}
    for name, columns in named.items():
        is_needed = name != "text" or not (roles.image or roles.vectors)
        if columns and is_needed and counts.get(name, 0) < 2:
            cause = "; of {}, for one, {}".format(*unreadable[0]) if unreadable else ""
            raise ValueError(
                f"too few records have a usable {name} in {columns[0]!r}: two are needed{cause}"
            )


def _signature(settings: Settings, types: Types, entries: Sequence[Entry]) -> str:
    """A network counts by its output for a fixed input, of which the last digits may vary."""
    specs = filter(None, (settings.text, settings.image))
    networks = [(spec["name"], np.round(spec.get("probe", [])[:4], 2).tolist()) for spec in specs]
    arguments = replace(settings, text=None, image=None), networks, types
    digest = hashlib.sha256(ascii(arguments).encode())
    for entry in entries:
        digest.update(ascii((entry.id, entry.record, entry.image)).encode())
        digest.update(b"" if entry.vector is None else entry.vector.tobytes())
    return digest.hexdigest()
