"""The one reader of earlier formats. `store_of` and `reader_of` choose it when a file opens.

A photo collection of version 1 is read into today's tables. The tables of versions 2 and 3 lack
the tallies, and those of version 2 the types, until their first change. Until they are rebuilt,
versions 1 and 2 keep only sketches of the features, have no word index, and search as they did.
"""

import contextlib
import difflib
import hashlib
import json
import os
import weakref
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from sqlite3 import Connection, DatabaseError
from typing import TYPE_CHECKING, Any

import numpy as np

from a2lh import Encoder, HammingIndex, IdFilter
from a2lh._base.for_tools import (
    Array,
    Contents,
    Ids,
    Matrix,
    closing_on_failure,
    connect,
    container,
    quiet_products,
    serialised,
    warn,
)
from a2lh._encoder.for_tools import anchor_counts
from a2lh._index.for_tools import Snapshot, index_over
from a2lh._tools.collection.coding.coder import Coder, Query, code_of, nothing_known
from a2lh._tools.collection.coding.features import Batch, Extractors, text_key, vector_key
from a2lh._tools.collection.columns.entries import Id, Roles
from a2lh._tools.collection.columns.schema import Types, type_of_stored
from a2lh._tools.collection.searching.search import Ranking, Reader
from a2lh._tools.collection.storage import cells, words
from a2lh._tools.collection.storage.cells import CellTable, select_slots
from a2lh._tools.collection.storage.database import AMONG
from a2lh._tools.collection.storage.settings import KIND, Recipe, Settings, check_image_spec
from a2lh._tools.collection.storage.store import (
    INDEX_SCHEMA,
    Encoded,
    State,
    Store,
    Stored,
    create_tables,
    key_of,
    read_state,
)
from a2lh._tools.collection.storage.tallies import Tallies
from a2lh._tools.collection.storage.vectors import (
    CountSketch,
    Features,
    Layout,
    Omitted,
    Part,
    unit_length,
)
from a2lh._tools.extractors.text import Embedder, check_text_spec
from a2lh._tools.extractors.tfidf import Tfidf, splitter, words_of

if TYPE_CHECKING:
    from a2lh import A2LH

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


def store_of(connection: Connection, path: Path) -> Store:
    state, is_current = read_state(connection)
    return (Store if is_current else _OldStore)(connection, path, state)


def reader_of(store: Store, folder: Path, embedder: Embedder | None) -> Reader:
    def choose(contents: Contents) -> type[Reader]:
        if "recipe" in contents.meta:
            return Reader
        return _Version1 if contents.meta["from_version_1"] else _Version2

    return store.load(KIND, choose)(store, folder, embedder)


class _NoTallies(Tallies):
    def add(self, *_: Any) -> None:
        pass

    def require(self, *_: Any) -> None:
        pass


class _OldStore(Store):
    """The tables of versions 2 and 3."""

    tallies_class = _NoTallies

    @staticmethod
    def checksum(slot: int, body: str, lookups: bytes) -> int:
        return zlib.crc32(body.encode())

    def ids(self, slots: Sequence[int] | None = None) -> list[Id]:
        """The lookups do not have the ids, so only the records can vouch for their index."""
        ids = super().ids(slots)
        if slots is None and None in self.slots_of(ids):
            raise DatabaseError("its index of ids does not go with its records")
        return ids

    @property
    def has_types(self) -> bool:
        return bool(self.connection.execute("PRAGMA user_version").fetchone()[0] > 2)

    def found_types(self, roles: Roles) -> Types:
        """For version 2. A column may have only had records that were removed."""
        rows = self.connection.execute("SELECT name FROM columns ORDER BY number")
        values: dict[str, list[Any]] = {str(name): [] for [name] in rows}
        for _, records in self.in_batches():
            for stored in records:
                for name, value in stored.record.items():
                    values.setdefault(name, []).append(value)
        return {name: type_of_stored(name, own, roles) for name, own in values.items()}

    def ready_to_write(self, roles: Roles) -> Store:
        """Everything that indexes the records is made again, within the change's transaction."""
        execute = self.connection.execute
        types = self.cells.types if self.has_types else self.found_types(roles)
        if not self.has_types:
            execute(words.SCHEMA)
        for table in ("state", "lookups", "columns", "cells"):
            execute(f"DROP TABLE {table}")
        for statement in INDEX_SCHEMA:
            execute(statement)
        store = Store(self.connection, self.path, self.state)
        store.set_types(roles, types)
        for slots, records in self.in_batches():
            keys = self.keys(slots)
            execute(f"DELETE FROM records WHERE slot {AMONG}", [json.dumps(slots)])
            store.index(roles, slots, records, keys)
        terms = execute("SELECT term, total(block + 1) FROM words GROUP BY term").fetchall()
        store.tallies.add(words.share_of(*row) for row in terms)
        return store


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


class _OldExtractors(Extractors):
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


def _settings_of(contents: Contents, encoder: Encoder) -> Settings:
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
    settings = Settings(
        Roles.of(**meta["roles"]),
        Recipe(encoder.n_bits, _CONTENT, _SAMPLE_SIZE, random_state=0),
        check_text_spec(meta["text"]) if "text" in widths else None,
        check_image_spec(meta["image"]) if "image" in widths else None,
        bool(meta["skip_unreadable"]),
        Layout(encoder.n_bits, parts, has_checksums=False),
        n_learned=n_anchors if n_anchors < _MOST_ANCHORS else _SAMPLE_SIZE,
    )
    settings.require_widths(widths, encoder.n_bits)
    return settings


class _Version2(Reader):
    extractors_class = _OldExtractors
    _typed: tuple[State, CellTable] | None = None

    def cells(self, store: Store) -> CellTable:
        """A reader must leave the file as it is, so it keeps the typed cells in memory."""
        if not isinstance(store, _OldStore) or store.has_types:
            return store.cells
        typed = self._typed
        if typed is None or typed[0] != store.state:
            with closing_on_failure(connect(":memory:")) as connection:
                connection.executescript(";".join(cells.SCHEMA))
                table = CellTable(connection, _NoTallies(connection))
                for name, column in store.found_types(self.settings.roles).items():
                    table.set_type(name, column)
                for slots, records in store.in_batches():
                    table.insert(self.settings.roles, slots, [own.record for own in records])
            weakref.finalize(table, connection.close)
            typed = self._typed = replace(store.state), table
        return typed[1]

    def rows(self, store: Store, slots: Ids) -> tuple[Array, Ids]:
        """Nothing vouches for these rows, so none is kept."""
        ascending = np.sort(slots)
        return store.vectors(ascending, self.settings.layout), ascending.searchsorted(slots)

    def store_partitions(self, store: Store) -> None:
        pass

    def separators(self, types: Types) -> dict[str, str]:
        return {}

    def settings_to_rebuild(self, store: Store) -> Settings:
        """With the model's own recipe. Text and photos give their features again."""
        layout = self.settings.layout
        slots = np.array(store.slots() if "vector" in layout.parts else [], np.int64)
        if len(slots) and layout.has(store.vectors(slots, layout), "vector").any():
            raise ValueError(
                "this collection is from an earlier release, which did not keep its records' "
                "vectors: build it again from its table"
            )
        parameters = store.load("model", lambda contents: contents.meta["parameters"])
        # A model without labels has the content 1, whatever was asked for.
        content = parameters["content"] if parameters["content"] < 1 else _CONTENT
        recipe = Recipe.checked(layout.n_bits, content, _SAMPLE_SIZE, parameters["random_state"])
        return replace(self.settings, recipe=recipe)

    def warn_of_rough_cosines(self) -> None:
        if self.settings.layout.parts.keys() - {"text"} or not self.settings.has_tfidf:
            warn(
                "this collection is from an earlier release, which kept only sketches of the "
                "features, so their cosines are rough; rebuild it, or build it again from its table"
            )

    def prepared(self, store: Store, query: Query, count: int) -> tuple[Query, None]:
        """Rare words are looked up, and a short text moves towards their records."""
        if query.text is None:
            return query, None
        words = _distinct_words(self.settings.text, query.text)
        if isinstance(self.extractors.text, Tfidf):
            columns = self.extractors.text.columns
            weights = self.extractors.text.weights
            least = weights.max(initial=0) - 1
            rare = [word for word in words if word not in columns or weights[columns[word]] > least]
            keys = dict.fromkeys(map(_word_key, rare), _MOST_FOR_WORDS / max(len(words), 1))
            query = replace(query, keys=[keys | query.keys[0], *query.keys[1:]])
        if query.code is None or not query.is_text_alone or len(words) > _MOST_EXPANDED:
            return query, None
        slots, n_matched = _holders(store, [*map(_word_key, words)])
        if n_matched == 0:
            return query, None
        layout = self.settings.layout
        shared = layout.spans[None]
        slots = np.sort(slots[:: -(-len(slots) // _RECORDS_USED)])
        records = unit_length(layout.values(store.vectors(slots, layout))[:, shared])
        mean = records.sum(axis=0) / (len(records) + _DOUBT)
        weight = _EXPANSION * (n_matched / len(words)) ** 2
        vector = query.vector.copy()
        vector[:, shared] = unit_length(vector[:, shared]) + weight * mean
        return replace(query, code=code_of(vector[:, shared]), vector=vector), None

    def _settings(self, contents: Contents, encoder: Encoder | None) -> Settings:
        if encoder is None:
            raise DatabaseError("its encoder is missing")
        return _settings_of(contents, encoder)


class _Version1Coder(Coder):
    def shown(self, batch: Batch, values: Array) -> Array:
        """A photo's own projection orders the ties of a text query."""
        shown = values.copy()
        if "image" in batch.features:
            rows, matrix = batch.features["image"]
            shown[rows] = self.require_encoder().project({"image": matrix})
        return shown

    def labels_named_in(self, text: str) -> list[str]:
        return []


class _Version1(_Version2):
    """Its codes have no content."""

    coder_class = _Version1Coder

    def content_keys(self, rows: Array, keys: list[list[int]]) -> dict[str, Array]:
        looks = rows[:, self.settings.layout.spans["image"]]
        return {"image": np.array([*map(vector_key, looks)], np.int64)}

    def settings_to_rebuild(self, store: Store) -> Settings:
        return replace(self.settings, recipe=replace(self.settings.recipe, content=PHOTO_CONTENT))

    def require_teachable(self) -> None:
        raise ValueError("a collection from format version 1 cannot learn: rebuild it first")

    def ranking(
        self,
        store: Store,
        query: Query,
        k: int,
        shortlist: int,
        eligible: Ids | None,
        allow: IdFilter | None,
    ) -> Ranking:
        """By distance, then by the words that the caption and labels hold, then by likeness."""
        index = self.index(store)
        if query.code is None:
            raise nothing_known(query.text)
        layout = self.settings.layout
        vector = query.vector.copy()
        radius = int(index.search(query.code, k, allow=allow)[0].max(initial=0))
        _, distances, slots = index.range_search(query.code, radius, allow=allow)
        distances = distances[np.argsort(slots)]
        slots = np.sort(slots)
        if vector[:, layout.spans["image"]].any():
            vector[:, layout.spans[None]] = 0
        likeness = layout.similarities(*self.rows(store, slots), vector)
        words = set(words_of(query.text or ""))
        order = np.lexsort((-likeness, distances))[: k + _CAPTIONS_READ * bool(words)]
        roles = self.settings.roles
        records = store.records(slots[order].tolist())
        captions = (
            " ".join([roles.text_of(r.record), *roles.labels_of(r.record, {})]) for r in records
        )
        n_shared = np.array([len(words.intersection(words_of(caption))) for caption in captions])
        order = order[np.lexsort((-n_shared, distances[order]))][:k]
        return Ranking(slots[order], np.cos(np.pi * distances[order] / index.n_bits))


def migrate(path: Path) -> Connection:
    from a2lh._training.for_tools import model_from_contents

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
    from a2lh._tools.collection.writing.learning import save_model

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
    settings = _settings_of(described, model.encoder_)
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

    # Every process that reads this file must see the same build.
    state = State(hashlib.sha256(vectors.tobytes()).hexdigest()[:16])
    with closing_on_failure(connect(":memory:")) as connection, connection:
        store = create_tables(connection, path, state)
        store.save(described)
        save_model(store, model, has_sums=True)
        for name in ("image", "text", "labels"):
            values = [stored.record[name] for stored in records]
            store.cells.set_type(name, type_of_stored(name, values, settings.roles))
        slots = [*range(n_photos)]
        store.put(settings, Encoded(slots, records, [()] * n_photos, index[slots], vectors))
    return connection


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
