"""What only the collections of earlier formats need.

A photo collection of version 1 is read into today's tables. One of version 2 has those tables, but
its columns have no types. Until they are rebuilt, both keep only sketches of the features, have no
word index, and search as their releases did.
"""

import contextlib
import difflib
import hashlib
import json
import os
import weakref
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from sqlite3 import Connection
from typing import TYPE_CHECKING, Any

import numpy as np

from a2lh._base import container
from a2lh._base.container import Contents
from a2lh._base.sqlite import closing_on_failure, connect, serialised
from a2lh._base.threads import quiet_products
from a2lh._base.types import Array, Ids, Matrix
from a2lh._collection import cells, words
from a2lh._collection.cells import CellTable, select_slots
from a2lh._collection.coding import Query, code_of, nothing_known
from a2lh._collection.database import AMONG
from a2lh._collection.entries import Roles
from a2lh._collection.features import Extractors, key_of, text_key
from a2lh._collection.schema import type_of_stored
from a2lh._collection.settings import KIND, Recipe, Settings, check_image_spec
from a2lh._collection.store import Store, Stored, create_tables
from a2lh._collection.vectors import CountSketch, Features, Layout, Omitted, Part, unit_length
from a2lh._encoder.encoder import Encoder, anchor_counts
from a2lh._extractors.text import check_text_spec
from a2lh._extractors.tfidf import Tfidf, splitter, words_of
from a2lh._index.filters import IdFilter
from a2lh._index.index import HammingIndex, index_over
from a2lh._index.snapshot import Snapshot

if TYPE_CHECKING:
    from a2lh._training.estimator import A2LH

PHOTO_CONTENT = 0.3  # An album is searched by topic, so its labels count for more than usual.
_CONTENT = 0.5
_SAMPLE_SIZE = 20_000
_MOST_ANCHORS = 2500
_CAPTIONS_READ = 2000
_LEAST_LIKENESS = 0.75  # Between a misspelt word and a known one, as difflib measures it.
_MOST_FOR_WORDS = 0.99  # So that the very text still comes before others that have its words.
_MOST_EXPANDED = 4  # A text of more words speaks for itself.
_SLOTS_READ = 500  # For each word.
_RECORDS_USED = 50
_EXPANSION = 3.0  # Against the query, if many records have all its words and agree with each other.
_DOUBT = 0.5  # Their mean is taken as if this many further records said nothing.
_ROLES = {"id": "image", "text": "text", "image": "image", "vectors": None, "labels": "labels"}


@dataclass(frozen=True)
class _Components:
    """The leading principal components of dense features."""

    mean: Array
    directions: Array

    @property
    def size(self) -> int:
        return len(self.directions)

    @property
    def width(self) -> int:
        return len(self.mean)

    @quiet_products()
    def of(self, features: Matrix) -> Array:
        return (features - self.mean) @ self.directions.T


class OldExtractors(Extractors):
    """Each word of a text has a lookup key, and TF-IDF is stored as a count sketch."""

    def keys_of(self, text: str) -> list[int]:
        return [text_key(text), *map(_word_key, _distinct_words(self.text_spec, text))]

    def sketched(self, texts: dict[int, str]) -> Features:
        if not (texts and isinstance(self.text, Tfidf)):
            return {}
        return {"text": (np.array([*texts]), self.text.open_features([*texts.values()]))}

    def familiarity(self, text: str) -> float:
        if not isinstance(self.text, Tfidf):
            return super().familiarity(text)
        words = self.text.words_of(text)
        vocabulary = self.text.columns
        if any(word in vocabulary for word in words):
            return 1.0
        for word in words[:20] if self.text.spec.get("pieces") else ():
            known = [w for w in vocabulary if abs(len(w) - len(word)) < 3 and w[0] != "#"]
            is_checked = len(word) >= 4 and word.isalpha()
            if is_checked and difflib.get_close_matches(word, known, 1, _LEAST_LIKENESS):
                return 1.0
        return 0.0


def _distinct_words(spec: dict[str, Any] | None, text: str) -> list[str]:
    return [*dict.fromkeys(splitter(spec or {})(text))]


def _word_key(word: str) -> int:
    """These keys are negative, and those of whole texts, photos and vectors are not."""
    return -1 - key_of(b"word", word.encode(errors="replace"))


def settings_of(contents: Contents, encoder: Encoder) -> Settings:
    meta = contents.meta
    widths = encoder.modalities
    if meta["from_version_1"] and "image" not in widths:
        raise ValueError("it has no photos, as every collection of version 1 had")
    parts: dict[str, Part] = {}
    for name, width in widths.items():
        size = meta["layout"][name]
        if f"layout/{name}/mean" in contents.arrays:
            mean = contents.finite(f"layout/{name}/mean", np.float32, width)
            directions = contents.finite(f"layout/{name}/directions", np.float32, size, width)
            parts[name] = _Components(mean, directions)
        elif name == "text" and size in (0, CountSketch().size):
            parts[name] = CountSketch() if size else Omitted()
        else:
            raise ValueError(f"its sketch of {name!r} is missing")
    # A model has an anchor for each record that it saw, up to a limit.
    n_anchors = max(anchor_counts(encoder))
    return Settings(
        Roles.of(**meta["roles"]),
        Recipe(encoder.n_bits, _CONTENT, _SAMPLE_SIZE, random_state=0),
        check_text_spec(meta["text"]) if "text" in widths else None,
        check_image_spec(meta["image"]) if "image" in widths else None,
        bool(meta["skip_unreadable"]),
        Layout(encoder.n_bits, parts, has_checksums=False),
        n_learned=n_anchors if n_anchors < _MOST_ANCHORS else _SAMPLE_SIZE,
        from_version_1=bool(meta["from_version_1"]),
    )


def ready_to_rebuild(store: Store, settings: Settings) -> Settings:
    """The settings with the model's own recipe. Text and photos give their features again."""
    layout = settings.layout
    for slots, _ in store.in_batches() if "vector" in layout.parts else ():
        if layout.has(store.vectors(np.array(slots), layout), "vector").any():
            raise ValueError(
                "this collection is from an earlier release, which did not keep its records' "
                "vectors: build it again from its table"
            )
    if settings.from_version_1:
        return replace(settings, recipe=replace(settings.recipe, content=PHOTO_CONTENT))
    parameters = store.load("model", lambda contents: contents.meta["parameters"])
    # A model without labels has the content 1, whatever was asked for.
    content = parameters["content"] if parameters["content"] < 1 else _CONTENT
    recipe = Recipe.checked(layout.n_bits, content, _SAMPLE_SIZE, parameters["random_state"])
    return replace(settings, recipe=recipe)


def cells_in_memory(store: Store, roles: Roles) -> CellTable:
    """The typed cells of a file of version 2, which a reader must leave as it is."""
    connection = connect(":memory:")
    with closing_on_failure(connection):
        table = _fill_cells(store, roles, _old_columns(store), connection)
    weakref.finalize(table, connection.close)
    return table


def _fill_cells(store: Store, roles: Roles, names: list[str], connection: Connection) -> CellTable:
    """Make the tables of cells from the stored records. A column may have only had removed ones."""
    for statement in cells.SCHEMA:
        connection.execute(statement)
    table = CellTable(connection)
    values = defaultdict(list)
    for _, records in store.in_batches():
        for stored in records:
            for name, value in stored.record.items():
                values[name].append(value)
    for name in dict.fromkeys([*names, *values]):
        table.set_type(name, type_of_stored(name, values.pop(name, []), roles))
    for slots, records in store.in_batches():
        table.insert(roles, slots, [stored.record for stored in records])
    return table


def _old_columns(store: Store) -> list[str]:
    rows = store.connection.execute("SELECT name FROM columns ORDER BY number")
    return [str(name) for [name] in rows]


def add_types(store: Store, roles: Roles) -> None:
    """Bring a file of version 2 forward, within the transaction of its first change."""
    names = _old_columns(store)
    store.connection.execute("DROP TABLE columns")
    store.connection.execute("DROP TABLE cells")
    _fill_cells(store, roles, names, store.connection)
    store.connection.execute(words.SCHEMA)
    store.connection.execute(f"PRAGMA user_version = {container.VERSION}")


def migrate(path: Path) -> Connection:
    from a2lh._training.estimator import model_from_contents

    def restore(contents: Contents) -> Connection:
        meta = contents.meta
        model = model_from_contents(contents.nested("model", meta["model"]))
        index = index_over(Snapshot.from_contents(contents.nested("index", meta["index"])))
        return _database(path, model, index, contents)

    return container.load(path, "collection", restore)


def from_pickle(path: Path, state: Mapping[str, Any]) -> bytes:
    """``state`` is what the release's own class `Stored` held."""
    arrays = vars(state["catalogue"]) | {n: state[n] for n in ("look_mean", "look_directions")}
    meta = {"image": state["image_spec"], "text": state["text_spec"]}
    contents = Contents("collection", meta, arrays)
    with contextlib.closing(_database(path, state["model"], state["index"], contents)) as database:
        return serialised(database)


def _database(path: Path, model: "A2LH", index: HammingIndex, old: Contents) -> Connection:
    from a2lh._collection.learning import save_model

    n_photos = len(index)
    n_bits = model.n_bits
    if index.n_bits != n_bits or not np.array_equal(index.ids, np.arange(n_photos)):
        raise ValueError("its index does not go with its model and its photos")
    looks = old.array("looks", np.uint8, n_photos, None)
    meta = {name: old.meta[name] for name in ("text", "image")} | {
        "roles": _ROLES,
        "layout": {"image": looks.shape[1], "text": 0},
        **dict.fromkeys(("skip_unreadable", "from_version_1"), True),
    }
    arrays = {f"layout/image/{name}": old.arrays[f"look_{name}"] for name in ("mean", "directions")}
    described = Contents(KIND, meta, arrays)
    settings = settings_of(described, model.encoder_)
    settings.require_widths(model.encoder_.modalities, n_bits)
    if settings.layout.n_values != n_bits + looks.shape[1] or settings.text is None:
        raise ValueError("its model does not go with its photos")

    records = []
    for line in old.array("records", np.uint8, None).tobytes().splitlines():
        image, text, labels = json.loads(line)
        record = {"image": os.fspath(image), "text": str(text), "labels": [*map(str, labels)]}
        records.append(Stored(image, record, image))
    if len(records) != n_photos or len({record.id for record in records}) != n_photos:
        raise ValueError("its records do not go with its index")
    vectors = np.hstack([old.array("shows", np.uint8, n_photos, n_bits), looks])

    connection = connect(":memory:")
    # Every process that reads this file must see the same build.
    create_tables(connection, hashlib.sha256(vectors.tobytes()).hexdigest()[:16])
    connection.execute("BEGIN")
    with closing_on_failure(connection), connection:
        store = Store(connection, path)
        store.save(described)
        save_model(store, model, has_sums=True)
        for name in ("image", "text", "labels"):
            values = [stored.record[name] for stored in records]
            store.cells.set_type(name, type_of_stored(name, values, settings.roles))
        slots = [*range(n_photos)]
        store.put(settings, slots, records, [()] * n_photos, index[slots], vectors)
    return connection


def ranked(
    settings: Settings,
    index: HammingIndex,
    store: Store,
    query: Query,
    k: int,
    allow: IdFilter | None,
) -> tuple[Ids, Array]:
    """As version 1 did: by distance, by the words that the caption and labels hold, by likeness."""
    if query.code is None:
        raise nothing_known(query.text)
    layout = settings.layout
    vector = query.vector.copy()
    radius = int(index.search(query.code, k, allow=allow)[0].max(initial=0))
    _, distances, slots = index.range_search(query.code, radius, allow=allow)
    distances = distances[np.argsort(slots)]
    slots = np.sort(slots)
    if vector[:, layout.spans["image"]].any():
        vector[:, layout.spans[None]] = 0
    likeness = layout.similarities(store.vectors(slots, layout), vector)
    words = set(words_of(query.text or ""))
    order = np.lexsort((-likeness, distances))[: k + _CAPTIONS_READ * bool(words)]
    roles = settings.roles
    records = store.records(slots[order].tolist())
    captions = (
        " ".join([roles.text_of(r.record), *roles.labels_of(r.record, {})]) for r in records
    )
    n_shared = np.array([len(words.intersection(words_of(caption))) for caption in captions])
    order = order[np.lexsort((-n_shared, distances[order]))][:k]
    return slots[order], np.cos(np.pi * distances[order] / index.n_bits)


def expanded(query: Query, store: Store, settings: Settings, extractors: Extractors) -> Query:
    """As version 2 did: rare words are looked up, and a short text moves towards their records."""
    words = _distinct_words(settings.text, query.text or "")
    if isinstance(extractors.text, Tfidf):
        columns = extractors.text.columns
        weights = extractors.text.weights
        least = weights.max(initial=0) - 1
        rare = [word for word in words if word not in columns or weights[columns[word]] > least]
        keys = dict.fromkeys(map(_word_key, rare), _MOST_FOR_WORDS / max(len(words), 1))
        query = replace(query, keys=[keys | query.keys[0], *query.keys[1:]])
    if query.code is None or not query.is_text_alone or len(words) > _MOST_EXPANDED:
        return query
    slots, n_matched = _holders(store, [*map(_word_key, words)])
    if n_matched == 0:
        return query
    layout = settings.layout
    shared = layout.spans[None]
    slots = np.sort(slots[:: -(-len(slots) // _RECORDS_USED)])
    records = unit_length(layout.values(store.vectors(slots, layout))[:, shared])
    mean = records.sum(axis=0) / (len(records) + _DOUBT)
    weight = _EXPANSION * (n_matched / len(words)) ** 2
    vector = query.vector.copy()
    vector[:, shared] = unit_length(vector[:, shared]) + weight * mean
    return replace(query, code=code_of(vector[:, shared]), vector=vector)


def _holders(store: Store, keys: list[int]) -> tuple[Ids, int]:
    """Records with the rarest word and as many others as can be, and the number of those words."""
    query = "SELECT slot FROM lookups WHERE key = ?"
    connection = store.connection
    lists = {key: select_slots(connection, f"{query} LIMIT {_SLOTS_READ}", [key]) for key in keys}
    slots = np.empty(0, np.int64)
    n_matched = 0
    for key in sorted(lists, key=lambda key: len(lists[key])):
        found = lists[key]
        if n_matched:
            among = json.dumps(slots.tolist())
            found = select_slots(connection, f"{query} AND slot {AMONG}", [key, among])
        if len(found):
            slots = found
            n_matched += 1
    return slots, n_matched
