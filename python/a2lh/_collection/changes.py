"""Adding, replacing and updating the records of a collection, and warning of what they lack."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.errors import warn
from a2lh._base.progress import Progress
from a2lh._base.spans import spans
from a2lh._collection.coding import Coder
from a2lh._collection.database import Database
from a2lh._collection.entries import Entry, Kept, Roles, check_id
from a2lh._collection.features import Batch, Unreadable, searchable_text
from a2lh._collection.schema import Types
from a2lh._collection.settings import Settings
from a2lh._collection.store import Store, Stored, photo_path, stored_entries
from a2lh._collection.tables import PHOTO_COLUMN, Cells
from a2lh._collection.view import FEWEST_FOR_PARTITIONS, CodeIndex, View
from a2lh._extractors.networks import relative_path
from a2lh._extractors.tfidf import words_of
from a2lh._index.partitions import Partitions

ENTRIES_AT_ONCE = 2048
# A collection that started empty learns again when it has grown by this share. Less keeps its model
# fresher, and costs more fits. Once it has filled a sample, it waits until it has doubled.
_GROWTH = 0.25
_OUTGROWN = 5  # Any other warns at this many times the records that it was built from.


class Change(NamedTuple):
    """Records on their way into a collection, as they were read before its transaction."""

    roles: Roles
    entries: Sequence[Entry]
    types_before: Types
    types_after: Types


def upsert(
    database: Database, view: View, change: Change, learn: bool | None
) -> tuple[int, Unreadable]:
    """Returns the number written. The slow part, the features, comes before the transaction."""
    with database.transaction() as connection:
        store = Store(connection, database.path)
        view.require_current(store)
        is_due = _is_due_to_learn(view.coder(store), change.entries, store.state.next_slot, learn)
    if is_due:
        return _upsert_and_rebuild(database, view, change)
    photos = view.extractors.photo_reader()
    with Progress() as progress:
        progress.stage("reading the records", len(change.entries))
        parts = (change.entries[span] for span in spans(len(change.entries), ENTRIES_AT_ONCE))
        batches = [view.extractors.batch(part, photos, progress.advance) for part in parts]
    unreadable = [failure for batch in batches for failure in batch.unreadable]
    if learn is not False:
        warn_of_gaps(change.entries, [] if view.settings.skip_unreadable else unreadable)
    with database.transaction(write=True) as connection:
        store = Store(connection, database.path)
        _begin(store, view, change)
        version = store.state.version
        coder = view.coder(store)
        if learn:
            from a2lh._collection import learning

            coder = learning.learn(store, view, batches)
        elif learn is None:
            _warn_of_new_labels(coder, change.entries)
        taken = {str(entry.id) for entry in change.entries}
        for batch in batches:
            numbered = replace(batch, entries=_numbered(store, batch.entries, taken))
            put(store, coder, view.folder, _slots_for(store, view, numbered.entries), numbered)
        store.note_change()
        _keep_the_index_fresh(store, view, version)
        _warn_if_outgrown(view.settings, store.state.n_records)
    photos.clear()
    return sum(len(batch.entries) for batch in batches), unreadable


def _is_due_to_learn(
    coder: Coder, entries: Sequence[Entry], n_slots: int, learn: bool | None
) -> bool:
    settings = coder.settings
    if not (settings.recipe.grows and entries):
        return False
    # A model that was fitted without labels cannot be taught any.
    if learn and not settings.layout.has_labels and any(entry.labels for entry in entries):
        return True
    given = {
        "text": any(words_of(entry.text) for entry in entries),
        "image": any(entry.image and entry.image.is_file() for entry in entries),
        "vector": any(entry.vector is not None for entry in entries),
    }
    has_new_modality = any(given[name] for name in given.keys() - coder.widths.keys())
    growth = _GROWTH if settings.n_learned < settings.recipe.sample_size else 1
    return has_new_modality or n_slots + len(entries) > (1 + growth) * settings.n_learned


def _upsert_and_rebuild(database: Database, view: View, change: Change) -> tuple[int, Unreadable]:
    from a2lh._collection.building import rebuild

    with database.transaction(write=True) as connection:
        store = Store(connection, database.path)
        _begin(store, view, change)
        entries = _numbered(store, change.entries, {str(entry.id) for entry in change.entries})
        _slots_for(store, view, entries)
        n_written, unreadable = rebuild(store, view, change.roles, entries)
    warn_of_gaps(change.entries, [] if view.settings.skip_unreadable else unreadable)
    return n_written, unreadable


def put(store: Store, coder: Coder, folder: Path, slots: Sequence[int], batch: Batch) -> None:
    records = [stored(entry, folder) for entry in batch.entries]
    store.put(coder.settings, slots, records, batch.keys, *coder.code(batch))


def stored(entry: Entry, folder: Path) -> Stored:
    assert entry.id is not None
    image = relative_path(entry.image, folder) if entry.image else None
    return Stored(entry.id, entry.record, image)


def refuse_other_photos(store: Store, view: View, cells: Cells, image_root: Path) -> None:
    """A photo's id starts with the name of the folder that was given, which may vary or recur."""
    if view.settings.roles.id != PHOTO_COLUMN:
        return
    for id in cells.columns[PHOTO_COLUMN]:
        path = image_root / id
        endings = ["/".join(path.parts[first:]) for first in range(1, len(path.parts))]
        for old in store.records([slot for slot in store.slots_of(endings) if slot is not None]):
            old_path = photo_path(old, view.folder)
            if old.id != id and old_path == path:
                raise ValueError(
                    f"{path} is already stored as {old.id!r}; add the folder that it came with"
                )
            if old.id == id and old_path is not None and old_path != path and old_path.exists():
                raise ValueError(
                    f"the id {id!r} is that of {old_path}, which is in another folder of the same "
                    "name; add these photos through a table with ids of their own"
                )


def require_width(entries: Sequence[Entry], settings: Settings | None) -> None:
    """All vectors must have the collection's length, or else that of the first."""
    width = settings and settings.vector_width
    for number, entry in enumerate(entries, start=1):
        if entry.vector is None:
            continue
        width = width or len(entry.vector)
        if len(entry.vector) != width:
            raise ValueError(
                f"record {number}: its vector has {len(entry.vector)} numbers, and not {width}"
            )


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


def _begin(store: Store, view: View, change: Change) -> None:
    """Store the columns' types. Where another writer has given one meanwhile, that one stays."""
    view.prepare_to_write(store)
    current = store.cells.types
    types = {
        name: column
        for name, column in change.types_after.items()
        if name not in current
        or current[name].kind == "empty"
        or current[name] == change.types_before.get(name)
    }
    store.set_types(change.roles, types)


def _numbered(store: Store, entries: Sequence[Entry], taken: set[str]) -> list[Entry]:
    """An entry without an id gets the next number that no record and no other entry has."""
    state = store.state
    numbered = []
    for entry in entries:
        if entry.id is not None:
            numbered.append(entry)
            continue
        while str(state.next_id) in taken or store.slots_of([state.next_id]) != [None]:
            state.next_id += 1
        numbered.append(replace(entry, id=state.next_id))
        state.next_id += 1
    return numbered


def _slots_for(store: Store, view: View, entries: Sequence[Entry]) -> list[int]:
    """A record keeps its slot when it is replaced."""
    old_slots = store.slots_of(entry.id for entry in entries if entry.id is not None)
    pairs = zip(old_slots, entries, strict=True)
    n_lost = _n_losing_vectors(
        store, view, [s for s, e in pairs if s is not None and e.vector is None]
    )
    if n_lost:
        warn(
            f"{n_lost:,} records are replaced by ones without a vector, and lose theirs; "
            "update keeps what is not given"
        )
    new_slots = iter(range(store.state.next_slot, store.state.next_slot + len(entries)))
    return [next(new_slots) if slot is None else slot for slot in old_slots]


def _n_losing_vectors(store: Store, view: View, slots: list[int]) -> int:
    layout = view.settings.layout
    if not slots or "vector" not in layout.parts:
        return 0
    return int(layout.has(store.vectors(np.sort(slots), layout), "vector").sum())


def _keep_the_index_fresh(store: Store, view: View, old_version: int) -> None:
    """Save the partitions again whenever enough has been written for readers to cluster."""
    step = Partitions.MOST_SCANNED
    is_due = old_version // step != store.state.version // step
    if is_due and store.state.n_records >= FEWEST_FOR_PARTITIONS and not view.settings.is_old:
        codes = CodeIndex(store, view.settings.layout.n_bits)
        codes.catch_up(store)
        codes.save_if_large(store)


def _warn_of_new_labels(coder: Coder, entries: Sequence[Entry]) -> None:
    new = {name for entry in entries for name in entry.labels if not coder.known([name])}
    if new and not coder.settings.recipe.grows:
        warn(
            f"the labels {listing(sorted(new))} are new, so they are stored but do not "
            "guide the codes; learn them with `learn=True`"
        )


def _warn_if_outgrown(settings: Settings, n_records: int) -> None:
    n_learned = settings.n_learned
    saw_few = 0 < n_learned < settings.recipe.sample_size / 2
    if saw_few and n_records >= _OUTGROWN * n_learned and not settings.recipe.grows:
        warn(
            f"the collection has far outgrown the {n_learned:,} records that its model learned "
            "from, so it searches worse than it could; rebuild it"
        )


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
    _keep_the_index_fresh(store, view, version)


def _put_with_their_codes(store: Store, view: View, entries: dict[int, Entry]) -> None:
    slots = [*entries]
    if slots:
        layout = view.settings.layout
        records = [stored(entry, view.folder) for entry in entries.values()]
        codes = store.codes(np.array(slots), layout.n_bits)
        vectors = store.vectors(np.array(slots), layout)
        store.put(view.settings, slots, records, store.keys(slots), codes, vectors)


def _put_with_new_codes(store: Store, view: View, entries: dict[int, Entry]) -> None:
    coder = view.coder(store)
    without_vector = [slot for slot, entry in entries.items() if entry.vector is None]
    if _n_losing_vectors(store, view, without_vector):
        raise ValueError(
            "this collection is from an earlier release, which did not keep the vectors: "
            "to change a record's text, photo or labels, give its vector too"
        )
    require_width([*entries.values()], view.settings)
    _warn_of_new_labels(coder, [*entries.values()])
    slot_of = {str(entry.id): slot for slot, entry in entries.items()}
    photos = view.extractors.photo_reader()
    every_entry = [*entries.values()]
    for span in spans(len(entries), ENTRIES_AT_ONCE):
        batch = view.extractors.batch(every_entry[span], photos, lambda _: None)
        for path, reason in batch.unreadable:
            raise ValueError(f"nothing is updated, since of {path}, {reason}")
        put(store, coder, view.folder, [slot_of[str(e.id)] for e in batch.entries], batch)
    photos.clear()
