"""Building a collection: fit on a sample, stream the rest, and go on after an interruption."""

import contextlib
import hashlib
import json
import os
import sqlite3
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.container import Contents
from a2lh._base.errors import FormatError, warn
from a2lh._base.progress import Progress
from a2lh._base.spans import spans
from a2lh._base.types import Array, Codes
from a2lh._collection import COLLECTION_FILE, changes, learning
from a2lh._collection.changes import Unreadable
from a2lh._collection.coding import Coder
from a2lh._collection.database import connect, publish
from a2lh._collection.entries import Entry, Roles, check_id, image_root_of
from a2lh._collection.features import WORK_FOLDER, Batch, Extractors, searchable_text
from a2lh._collection.schema import Types, separators_of, typed
from a2lh._collection.settings import Settings
from a2lh._collection.store import Store, create_tables
from a2lh._collection.tables import Cells, read_cells
from a2lh._collection.vectors import Layout, Sketch
from a2lh._collection.view import View
from a2lh._extractors.backbone import Backbone
from a2lh._extractors.text import Embedder, new_text_encoder
from a2lh._training.estimator import A2LH

_SECONDS_BETWEEN_COMMITS = 5.0


@dataclass(frozen=True)
class Recipe:
    """The arguments of a build, checked."""

    roles: Roles
    text_model: str | Embedder
    image_model: str
    n_bits: int
    content: float
    sample_size: int
    random_state: int | None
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
        raise ValueError("the table has no records")
    missing = [column for column in roles.named if column not in cells.columns]
    if missing:
        raise ValueError(
            f"the table has no column {listing(missing)}; it has {listing(cells.columns, 30)}"
        )
    roles = replace(roles, id=roles.id or _column_of_ids(cells))
    cells, types = typed(cells, roles, {}, stated, classes=())
    entries = roles.entries(cells, separators_of(types), image_root_of(table, image_root))
    changes.require_width(entries, None)
    return roles, types, entries


def _column_of_ids(cells: Cells) -> str | None:
    """The column "id". In another case, it counts only if it can tell the records apart."""
    if "id" in cells.columns:
        return "id"
    for name, values in cells.columns.items():
        if name.strip().casefold() != "id":
            continue
        with contextlib.suppress(ValueError):
            if len({str(check_id(value)) for value in values} - {""}) == len(values):
                return name
        warn(f"the column {name!r} has gaps or repeats, so the records are numbered instead")
    return None


def build(recipe: Recipe, entries: Sequence[Entry], folder: Path) -> Unreadable:
    """The work goes on in a file of its own, which takes the collection's place at the end."""
    entries = [e if e.id is not None else replace(e, id=row) for row, e in enumerate(entries)]
    work = folder / WORK_FOLDER / COLLECTION_FILE
    work.parent.mkdir(exist_ok=True)
    with Progress() as progress, contextlib.closing(_Build(recipe, entries, work, progress)) as job:
        order = _sample_first(entries, recipe)
        if not job.resume():
            job.start(order[: recipe.sample_size])
        job.stream(order)
        publish(job.connection, folder / COLLECTION_FILE)
    for leftover in work.parent.glob(f"{work.name}*"):
        leftover.unlink()
    job.extractors.clear()
    with contextlib.suppress(OSError):
        work.parent.rmdir()
    return job.unreadable


class _Build:
    """A record's slot is its row. The file's progress says how many rows of the order are done."""

    def __init__(
        self, recipe: Recipe, entries: Sequence[Entry], path: Path, progress: Progress
    ) -> None:
        self._recipe, self._entries, self._path, self._progress = recipe, entries, path, progress
        self._folder, self._signature = path.parent.parent, _signature(recipe, entries)
        self._row_of = {str(entry.id): row for row, entry in enumerate(entries)}
        self.connection, self._done, self.unreadable = connect(":memory:"), 0, Unreadable()

    def close(self) -> None:
        self.connection.close()

    def resume(self) -> bool:
        """Take up an interrupted build of the same table with the same arguments."""
        model = self._recipe.text_model
        with contextlib.suppress(sqlite3.DatabaseError, FormatError):
            self.connection = connect(f"{self._path.as_uri()}?mode=rw")
            store = Store(self.connection, self._path)
            progress = store.load("progress", lambda contents: contents.meta)
            if progress["signature"] == self._signature:
                view = View(store, self._folder, None if isinstance(model, str) else model)
                self.extractors, self._coder = view.extractors, view.coder(store)
                self._done = progress["done"]
                self.unreadable = [(Path(path), why) for path, why in progress["unreadable"]]
                return True
        return False

    def start(self, rows: Array) -> None:
        recipe, sample, text, backbone = self._recipe, [self._entries[r] for r in rows], None, None
        if recipe.roles.image:
            backbone = Backbone.named(recipe.image_model, self._folder)
        if texts := [*filter(None, map(searchable_text, sample))]:
            text = new_text_encoder(recipe.text_model, texts, self._folder)
        specs = (text.spec if text else None), (backbone.spec if backbone else None)
        self.extractors = Extractors(self._folder, *specs, None, recipe.skip_unreadable)
        vars(self.extractors).update(text=text, backbone=backbone)
        self._progress.stage("reading the sample", len(sample))
        batch = self.extractors.batch(sample, self._progress.advance)
        _require_enough(batch, recipe.roles)

        self._progress.stage("learning the codes")
        model = A2LH(recipe.n_bits, content=recipe.content, random_state=recipe.random_state)
        learning.fit(batch, model, expects_labels=bool(recipe.roles.labels))
        sketches = {name: Sketch.fit(batch.features[name][1]) for name in model.modalities_}
        layout = Layout(recipe.n_bits, sketches)
        settings = Settings(recipe.roles, *specs, layout, recipe.skip_unreadable)
        self._coder = Coder(settings, model.encoder_)

        self.connection.close()
        for old in self._path.parent.glob(f"{self._path.name}*"):
            old.unlink()
        self.connection = connect(self._path.as_uri())
        create_tables(self.connection, os.urandom(8).hex())
        self.connection.execute("BEGIN")
        store = Store(self.connection, self._path)
        store.save(settings.to_contents())
        store.set_types(recipe.roles, recipe.types)
        learning.save_model(store, model)
        self._commit([(len(sample), batch, self._coder.code(batch))])

    def stream(self, order: Array) -> None:
        rest, waiting, last_commit = order[self._done :], [], time.monotonic()
        self._progress.stage("encoding the records", len(rest))
        try:
            for span in spans(len(rest), changes.ENTRIES_AT_ONCE):
                entries = [self._entries[row] for row in rest[span]]
                batch = self.extractors.batch(entries, self._progress.advance)
                waiting.append(
                    (
                        len(entries),
                        replace(batch, features={}, sketched={}),
                        self._coder.code(batch),
                    )
                )
                if time.monotonic() - last_commit > _SECONDS_BETWEEN_COMMITS:
                    ready, waiting = waiting, []
                    self._commit(ready)
                    last_commit = time.monotonic()
        finally:
            if waiting:
                self._commit(waiting)

    def _commit(self, batches: Sequence[tuple[int, Batch, tuple[Codes, Array]]]) -> None:
        if not self.connection.in_transaction:
            self.connection.execute("BEGIN")
        with self.connection:
            store = Store(self.connection, self._path)
            for n_rows, batch, coded in batches:
                slots = [self._row_of[str(entry.id)] for entry in batch.entries]
                records = [changes.stored(entry, self._folder) for entry in batch.entries]
                store.put(self._recipe.roles, slots, records, batch.keys, *coded)
                self._done, self.unreadable = (
                    self._done + n_rows,
                    self.unreadable + batch.unreadable,
                )
            unreadable = [(str(path), reason) for path, reason in self.unreadable]
            progress = {"signature": self._signature, "done": self._done, "unreadable": unreadable}
            is_whole = self._done == len(self._entries)
            store.save(
                Contents("progress", progress | ({"unreadable": []} if is_whole else {}), {})
            )


def _sample_first(entries: Sequence[Entry], recipe: Recipe) -> Array:
    """Every row once. The sample gets a share of each kind of entry, however rare that is."""
    rng, size = np.random.default_rng(recipe.random_state or 0), recipe.sample_size
    kinds = [(bool(e.labels), bool(e.text), bool(e.image), e.vector is not None) for e in entries]
    priority = rng.random(len(entries))
    for has in np.array(kinds).T:
        priority[rng.permutation(np.flatnonzero(has))[: size // 4]] -= 1
    sample, rest = np.split(np.argsort(priority), [size])
    return np.concatenate([np.sort(sample), np.sort(rest)])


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


def _signature(recipe: Recipe, entries: Sequence[Entry]) -> str:
    model = recipe.text_model
    arguments: dict[str, Any] = vars(recipe) | {
        "roles": asdict(recipe.roles),
        "types": repr(recipe.types),
        "text_model": model if isinstance(model, str) else type(model).__name__,
    }
    digest = hashlib.sha256(json.dumps(arguments).encode())
    for entry in entries:
        digest.update(ascii((entry.id, entry.record, entry.image)).encode())
        digest.update(b"" if entry.vector is None else entry.vector.tobytes())
    return digest.hexdigest()
