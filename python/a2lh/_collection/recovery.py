"""From stored records back to entries, with the features that they keep."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from a2lh._base.spans import spans
from a2lh._base.types import Array
from a2lh._collection.entries import Entry, Kept
from a2lh._collection.settings import Settings
from a2lh._collection.store import Store, Stored
from a2lh._collection.vectors import Layout

_RECORDS_AT_ONCE = 20_000


def stored_entries(
    store: Store,
    settings: Settings,
    separators: dict[str, str],
    folder: Path,
    slots: Sequence[int],
) -> list[Entry]:
    """The slots must ascend. An old collection's entries keep nothing, and have no vectors."""
    roles = settings.roles
    entries = []
    for span in spans(len(slots), _RECORDS_AT_ONCE):
        part = slots[span]
        for stored, kept in zip(store.records(part), _kept(store, settings, part), strict=True):
            entries.append(
                Entry(
                    stored.id,
                    stored.record,
                    roles.text_of(stored.record),
                    photo_path(stored, folder),
                    kept.features.get("vector"),
                    roles.labels_of(stored.record, separators),
                    kept,
                )
            )
    return entries


def photo_path(stored: Stored, folder: Path) -> Path | None:
    return Path(os.path.normpath(folder / stored.image)) if stored.image else None


def content_keys(layout: Layout, rows: Array, keys: list[list[int]]) -> dict[str, Array]:
    """The key of each row's photo and vector, or 0. They come first and last of its keys."""
    found = {}
    for name, place in (("image", 0), ("vector", -1)):
        if name in layout.parts:
            pairs = zip(keys, layout.has(rows, name).tolist(), strict=True)
            found[name] = np.array(
                [own[place] if own and has else 0 for own, has in pairs], np.int64
            )
    return found


def _kept(store: Store, settings: Settings, slots: Sequence[int]) -> list[Kept]:
    layout = settings.layout
    kept = [Kept({}, {}) for _ in slots]
    if not layout.whole:
        return kept
    rows = store.vectors(np.array(slots), layout)
    for name in layout.whole:
        features = layout.features(rows, name)
        for own, values, has in zip(kept, features, layout.has(rows, name).tolist(), strict=True):
            own.features[name] = values if has else None
    for name, keys in content_keys(layout, rows, store.keys(slots)).items():
        for own, key in zip(kept, keys.tolist(), strict=True):
            own.keys[name] = key
    return kept
