"""Upserts, updates and rebuilds. Each reads, extracts and encodes first, and then commits.

The slow steps hold no lock. If another writer commits meanwhile, the change is worked out once
more while the other writers wait, with the features that the networks have already given.
"""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from a2lh._base.for_tools import Progress, blaming, connect, holding_warnings, listing, warn
from a2lh._index.for_tools import Partitions
from a2lh._tools.collection.coding.coder import Coder, stored_of
from a2lh._tools.collection.coding.features import (
    Batch,
    Extraction,
    Memo,
    Unreadable,
    searchable_text,
)
from a2lh._tools.collection.columns.entries import (
    Entry,
    Roles,
    check_id,
    column_of_ids,
    require_width,
)
from a2lh._tools.collection.columns.schema import Types, typed, without_removed_cells
from a2lh._tools.collection.columns.tables import PHOTO_COLUMN, Cells
from a2lh._tools.collection.searching.view import View
from a2lh._tools.collection.storage import blocks
from a2lh._tools.collection.storage.database import Database
from a2lh._tools.collection.storage.store import Encoded, State, Store
from a2lh._tools.collection.writing import building
from a2lh._tools.extractors.tfidf import words_of

# A collection that started empty learns again when it has grown by this share. Less keeps its model
# fresher, and costs more fits. Once it has filled a sample, it waits until it has doubled.
_GROWTH = 0.25
_OUTGROWN = 5  # Any other warns at this many times the records that it was built from.

Turn = Callable[[], contextlib.AbstractContextManager[tuple[View, Store]]]


class Request(NamedTuple):
    """The rows of an upsert or an update, and how to take them."""

    cells: Cells
    stated: Mapping[str, str]
    image_root: Path
    is_update: bool = False
    learn: bool | None = None
    is_folder: bool = False


class _OvertakenError(Exception):
    """Another writer has changed what this one has read."""


def write(database: Database, turn: Turn, request: Request | None) -> tuple[int, Unreadable]:
    """Without a request, it rebuilds. Returns the number written, and the unreadable photos."""
    memo: Memo = {}
    with contextlib.suppress(_OvertakenError):
        return _Change(database, turn, memo).make(request)
    with turn() as held:
        return _Change(database, lambda: contextlib.nullcontext(held), memo).make(request)


@dataclass
class _Draft:
    """A change as it has been read. Each entry has its id and its slot."""

    view: View
    roles: Roles
    types: Types
    entries: list[Entry] = field(default_factory=list)
    unchanged: Encoded | None = None  # Updated records that keep their codes.
    n_new: int = 0
    has_new_labels: bool = False  # Some record gets labels that it did not have.


class _Change:
    def __init__(self, database: Database, turn: Turn, memo: Memo) -> None:
        self._database = database
        self._next_turn = turn
        self._memo = memo
        self._state: State | None = None

    @contextlib.contextmanager
    def _turn(self) -> Iterator[tuple[View, Store]]:
        """A short transaction, which finds the collection as the one before it did."""
        with self._next_turn() as (view, store):
            if self._state not in (None, store.state):
                raise _OvertakenError
            self._state = replace(store.state)
            yield view, store

    def make(self, request: Request | None) -> tuple[int, Unreadable]:
        if request is None:
            return 0, self._rebuild(None)
        draft, coder = self._read(request)
        with Progress() as progress:
            extraction = Extraction(draft.view.extractors, progress, self._memo)
            batches = [*extraction.batches(draft.entries, "reading the records")]
        unreadable = extraction.unreadable
        if request.is_update and unreadable:
            raise ValueError("nothing is updated, since of {}, {}".format(*unreadable[0]))
        if not request.is_update and request.learn is not False:
            warn_of_gaps(draft.entries, [] if coder.settings.skip_unreadable else unreadable)
        draft.entries = [entry for batch in batches for entry in batch.entries]
        try:
            if self._is_due_to_rebuild(draft, coder, batches, request.learn):
                self._rebuild(draft)
                if not coder.settings.recipe.grows:
                    warn_of_new_codes(draft.view.folder)
            else:
                self._commit(draft, coder, batches, request.learn)
        except _OvertakenError:
            extraction.photos.clear()  # The memo has their features.
            raise
        extraction.photos.clear()
        return len(draft.entries) + len(
            draft.unchanged.slots if draft.unchanged else ()
        ), unreadable

    def _read(self, request: Request) -> tuple[_Draft, Coder]:
        cells = request.cells
        with self._next_turn() as (view, store):
            stored = view.cells(store).types
            classes = view.coder(store).classes.values()
            roles = view.settings.roles
            if roles.id is None and is_unused(view, store) and not request.is_update:
                roles = replace(
                    roles, id=PHOTO_COLUMN if request.is_folder else column_of_ids(cells)
                )
        if cells.numbers and not (request.is_update or cells.columns.keys() & roles.searched):
            raise ValueError(
                "these records have none of the columns that are searched, "
                f"{listing(roles.searched)}, but {listing(cells.columns)}; "
                "to change some columns of stored records, use update"
            )
        cells, types = typed(cells, roles, stored, request.stated, classes)
        draft = _Draft(view, roles, types)
        separators = view.separators(types)
        entries = [] if request.is_update else roles.entries(cells, separators, request.image_root)
        with self._turn() as (current, store):
            is_taken = roles != view.settings.roles and not is_unused(current, store)
            if current.build != view.build or current.cells(store).types != stored or is_taken:
                raise _OvertakenError
            if request.is_folder:
                _refuse_other_photos(view, store, cells, request.image_root)
            if request.is_update:
                _read_update(draft, store, cells, request.image_root)
            else:
                _read_upsert(draft, store, entries)
            require_width(draft.entries, view.settings.vector_width)
            return draft, view.coder(store)

    def _is_due_to_rebuild(
        self, draft: _Draft, coder: Coder, batches: Sequence[Batch], learn: bool | None
    ) -> bool:
        settings = coder.settings
        given = {name for batch in batches for name in batch.features}
        if not settings.recipe.grows:
            return bool(given - coder.widths.keys() - {"text"})  # No query could find these.
        if any(words_of(searchable_text(entry)) for entry in draft.entries):
            given.add("text")
        # A model that was fitted without labels cannot be taught any.
        if learn and draft.has_new_labels and not settings.layout.has_labels:
            return True
        assert self._state is not None
        growth = _GROWTH if settings.n_learned < settings.recipe.sample_size else 1
        has_grown = self._state.n_records + draft.n_new > (1 + growth) * settings.n_learned
        return bool(given - coder.widths.keys()) or (has_grown and draft.n_new > 0)

    def _commit(
        self, draft: _Draft, coder: Coder, batches: Sequence[Batch], learn: bool | None
    ) -> None:
        settings = coder.settings
        model = None
        if learn and coder.encoder and (settings.layout.has_labels or not settings.recipe.grows):
            from a2lh._tools.collection.writing import learning

            with self._turn() as (view, store):
                view.require_teachable()
                stored_model = learning.StoredModel.read(view, store)
            model = learning.taught(stored_model, coder, batches)
            coder = replace(coder, encoder=model.encoder_) if model else coder
        elif learn is None:
            _warn_of_new_labels(coder, draft.entries)
        encoded = [coder.encode(batch, draft.view.folder) for batch in batches]

        with self._turn() as (view, store):
            store = store.ready_to_write(settings.roles)
            first_step = store.state.version // Partitions.MOST_SCANNED
            store.set_types(settings.roles, draft.types)
            if model is not None:
                learning.save_model(store, model, has_sums=True)
                store.state.model = blocks.new_token()
            for part in filter(None, [draft.unchanged, *encoded]):
                store.put(settings, part)
            store.note_change()
            # Enough has been written that each reader would otherwise have to cluster it.
            if store.state.version // Partitions.MOST_SCANNED != first_step:
                view.store_partitions(store)
            _warn_if_outgrown(coder, store.state.n_records if draft.n_new else 0)

    def _rebuild(self, draft: _Draft | None) -> Unreadable:
        """The stored records and those of the draft go to a new file, which replaces the old."""
        with self._turn() as (view, store):
            settings = view.settings_to_rebuild(store)
            types = view.cells(store).types if draft is None else draft.types
            by_slot = {entry.slot: entry for entry in view.entries(store, store.slots(), types)}
            state = State(os.urandom(8).hex(), next_id=store.state.next_id)
        if draft is not None:
            settings = replace(settings, roles=draft.roles)
            kept = draft.unchanged
            for slot, stored in zip(kept.slots, kept.records, strict=True) if kept else ():
                by_slot[slot] = replace(by_slot[slot], record=stored.record)
            by_slot |= {entry.slot: entry for entry in draft.entries}
        entries = [*by_slot.values()]
        types = without_removed_cells(types, [entry.record for entry in entries])
        plan = building.Plan(settings, view.extractors, types, entries, state)

        with blaming(store.path), contextlib.closing(connect(":memory:")) as new:
            with holding_warnings() as doubts:
                extraction = building.fill(new, store.path, plan, self._memo)
            # The user did not ask for the fit of a draft, whose few records raise many doubts.
            for doubt in doubts:
                if draft is None or doubt.startswith(("at one byte", "the model has too few")):
                    warn(doubt)
            for path, reason in extraction.unreadable if draft is None else ():
                raise ValueError(
                    f"an old collection is rebuilt from its photos, but of {path}, {reason}"
                )
            with self._turn():
                self._database.replace_with(new)
        extraction.photos.clear(of_every_run=draft is None)
        return extraction.unreadable


def is_unused(view: View, store: Store) -> bool:
    """The first records of a collection that started empty may bring its column of ids."""
    return view.settings.recipe.grows and store.state.next_slot == store.state.next_id == 0


def _read_upsert(draft: _Draft, store: Store, entries: Sequence[Entry]) -> None:
    """An entry without an id gets the next free number. A replaced record keeps its slot."""
    view = draft.view
    taken = {str(entry.id) for entry in entries}
    old_slots = iter(store.slots_of(entry.id for entry in entries if entry.id is not None))
    next_id = store.state.next_id
    replaced = []
    for entry in entries:
        slot = None if entry.id is None else next(old_slots)
        while entry.id is None:
            if str(next_id) not in taken and store.slots_of([next_id]) == [None]:
                entry = replace(entry, id=next_id)
            next_id += 1
        if slot is None:
            draft.entries.append(replace(entry, slot=store.state.next_slot + draft.n_new))
            draft.n_new += 1
            draft.has_new_labels |= bool(entry.labels)
        else:
            draft.entries.append(replace(entry, slot=slot))
            replaced.append(draft.entries[-1])
    labelled = [entry for entry in replaced if entry.labels and not view.settings.layout.has_labels]
    for entry, old in zip(labelled, store.records([e.slot for e in labelled]), strict=True):
        labels = draft.roles.labels_of(old.record, view.separators(draft.types))
        draft.has_new_labels |= labels != entry.labels
    if n_lost := _n_losing_vectors(view, store, replaced):
        warn(
            f"{n_lost:,} records are replaced by ones without a vector, and lose theirs; "
            "update keeps what is not given"
        )


def _read_update(draft: _Draft, store: Store, cells: Cells, image_root: Path) -> None:
    """A record gets a new code only if what is searched has changed."""
    view = draft.view
    roles = draft.roles
    rows = cells.rows()
    ids = [row.get(roles.id or "id") for row in rows]
    if None in ids:
        raise ValueError(f"{cells.where(ids.index(None))} has no {roles.id or 'id'!r} to update")
    row_of = {slot: row for row, slot in enumerate(store.known_slots(map(check_id, ids)))}
    if len(row_of) < len(rows):
        raise ValueError("an id comes twice; give all the changes of a record in one row")
    same = []
    for old in view.entries(store, sorted(row_of), draft.types):
        row = row_of[old.slot]
        try:
            new = roles.updated(old, rows[row], view.separators(draft.types), image_root)
        except ValueError as error:
            raise ValueError(f"{cells.where(row)}: {error}") from None
        if searchable_text(new) != searchable_text(old):
            draft.entries.append(replace(new, kept=new.kept.without({"text"})))
        elif new.labels != old.labels or new.kept is not old.kept:
            draft.entries.append(new)
        else:
            same.append(new)
    if _n_losing_vectors(view, store, draft.entries):
        raise ValueError(
            "this collection is from an earlier release, which did not keep the vectors: "
            "to change a record's text, photo or labels, give its vector too"
        )
    layout = view.settings.layout
    slots = np.array([entry.slot for entry in same], np.int64)
    draft.unchanged = Encoded(
        slots.tolist(),
        [stored_of(entry, view.folder) for entry in same],
        store.keys(slots.tolist()),
        blocks.codes_at(store.connection, slots, layout.n_bits),
        store.vectors(slots, layout),
    )


def _n_losing_vectors(view: View, store: Store, entries: Sequence[Entry]) -> int:
    layout = view.settings.layout
    slots = [entry.slot for entry in entries if entry.vector is None]
    if not slots or "vector" not in layout.parts:
        return 0
    return int(layout.has(store.vectors(np.sort(slots), layout), "vector").sum())


def _refuse_other_photos(view: View, store: Store, cells: Cells, image_root: Path) -> None:
    """A photo's id starts with the name of the folder that was given, which may vary or recur."""
    if view.settings.roles.id != PHOTO_COLUMN:
        return
    for id in cells.columns[PHOTO_COLUMN]:
        path = image_root / id
        endings = ["/".join(path.parts[first:]) for first in range(1, len(path.parts))]
        for old in store.records([slot for slot in store.slots_of(endings) if slot is not None]):
            old_path = old.photo_path(view.folder)
            if old.id != id and old_path == path:
                raise ValueError(
                    f"{path} is already stored as {old.id!r}; add the folder that it came with"
                )
            if old.id == id and old_path is not None and old_path != path and old_path.exists():
                raise ValueError(
                    f"the id {id!r} is that of {old_path}, which is in another folder of the same "
                    "name; add these photos through a table with ids of their own"
                )


def warn_of_new_codes(folder: Path) -> None:
    warn(f"{folder} has new codes, so any that were exported or encoded are void")


def warn_of_gaps(entries: Sequence[Entry], unreadable: Unreadable) -> None:
    if unreadable:
        path, reason = unreadable[0]
        warn(
            f"{len(unreadable):,} photos cannot be read, and their records go without them; "
            f"of {path}, for one, {reason}"
        )
    empty = [
        number
        for number, entry in enumerate(entries, start=1)
        if not (entry.text or entry.image or entry.vector is not None)
    ]
    if empty:
        warn(f"these records are stored, but have nothing to be found by: number {listing(empty)}")


def _warn_of_new_labels(coder: Coder, entries: Sequence[Entry]) -> None:
    new = {name for entry in entries for name in entry.labels if not coder.known([name])}
    if new and not coder.settings.recipe.grows:
        warn(
            f"the labels {listing(sorted(new))} are new, so they are stored but do not "
            "guide the codes; learn them with `learn=True`"
        )


def _warn_if_outgrown(coder: Coder, n_records: int) -> None:
    n_learned = coder.settings.n_learned
    recipe = coder.settings.recipe
    saw_few = 0 < n_learned < recipe.sample_size / 2
    if saw_few and n_records >= _OUTGROWN * n_learned and not recipe.grows:
        warn(
            f"the collection has far outgrown the {n_learned:,} records that its model learned "
            "from, so it searches worse than it could; rebuild it"
        )
