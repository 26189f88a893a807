"""What a process keeps in memory of a collection, and how it follows the changes of others."""

import functools
from collections.abc import Sequence
from pathlib import Path
from sqlite3 import DatabaseError
from typing import Any

import numpy as np

from a2lh import Encoder, HammingIndex, IdFilter
from a2lh._base.for_tools import Array, Contents, Ids, spans, usable_memory
from a2lh._encoder.for_tools import storage
from a2lh._tools.collection.coding.coder import Coder
from a2lh._tools.collection.coding.features import Extractors
from a2lh._tools.collection.columns.entries import Entry, Kept
from a2lh._tools.collection.columns.schema import Types, separators_of
from a2lh._tools.collection.searching import filters
from a2lh._tools.collection.storage import blocks, settings
from a2lh._tools.collection.storage.blocks import BLOCK, CodeIndex
from a2lh._tools.collection.storage.cells import CellTable
from a2lh._tools.collection.storage.settings import Settings
from a2lh._tools.collection.storage.store import Store
from a2lh._tools.collection.storage.vectors import Layout
from a2lh._tools.collection.storage.words import WordIndex
from a2lh._tools.extractors.text import Embedder

# With fewer records, the scan takes less time than the rest of a search.
FEWEST_FOR_PARTITIONS = 200_000
_FILTERS_KEPT = 16
_SHARE_OF_MEMORY = 1 / 8  # The vectors are kept in memory if they take no more than this.
# Once searches have fetched this share of the vectors one by one, the rest are read in one go.
_SHARE_FETCHED = 1 / 16
_ROWS_AT_ONCE = 1 << 16


class View:
    """It belongs to one build. Each method is given the store of the current transaction.

    Writers share it with the readers, and so must not use `index` or what builds on it.
    """

    extractors_class = Extractors
    coder_class = Coder

    def __init__(self, store: Store, folder: Path, embedder: Embedder | None) -> None:
        self.build = store.state.build
        self.folder = folder
        encoder = _load_encoder(store)
        own = self.settings = store.load(settings.KIND, lambda c: self._settings(c, encoder))
        self.extractors = self.extractors_class(folder, own, embedder)
        self._coder = store.state.model, self.coder_class(own, encoder)
        self._codes: CodeIndex | None = None
        self._version: int | None = None
        self._rows = _RowCache(own.layout)
        self._filters: dict[str, tuple[filters.Selection, IdFilter]] = {}
        self._checked_columns: set[str] = set()
        self._word_index: WordIndex | None = None

    def doubt(self) -> None:
        """The file may be another one, even if it counts as many changes."""
        self._version = None

    def coder(self, store: Store) -> Coder:
        model, coder = self._coder
        if store.state.model != model:
            coder = self.coder_class(self.settings, _load_encoder(store))
            self._coder = store.state.model, coder
        return coder

    def index(self, store: Store) -> HammingIndex:
        """The codes, under their slots. Only the blocks that have changed are read again."""
        if self._codes is None or store.state.version != self._version:
            # If this is interrupted, the next call starts afresh.
            codes = self._codes or self._stored_codes(store)
            rows = self._rows
            self._codes = None
            self._rows = _RowCache(self.settings.layout)
            self._filters = {}
            self._word_index = None
            rows.forget(codes.catch_up(store.connection))
            if len(codes.index) != store.state.n_records:
                raise DatabaseError("its codes do not go with its records")
            self._rows = rows
            self._version = store.state.version
            self._codes = codes
        return self._codes.index

    def store_partitions(self, store: Store) -> HammingIndex | None:
        """Store the index of a large collection, so that no reader has to cluster it."""
        if store.state.n_records < FEWEST_FOR_PARTITIONS:
            return None
        codes = self._stored_codes(store)
        codes.catch_up(store.connection)
        if not codes.index.has_partitions:
            codes.index.build_partitions()
        store.save(codes.to_contents())
        return codes.index

    def word_index(self, store: Store) -> WordIndex:
        self.index(store)
        if self._word_index is None:
            self._word_index = WordIndex(store.connection, store.tallies, store.state.next_slot)
        return self._word_index

    def rows(self, store: Store, slots: Ids) -> tuple[Array, Ids]:
        """A matrix that holds the stored vectors of some distinct slots, and their rows in it."""
        index = self.index(store)
        return self._rows.fetch(store, index, slots)

    def eligible(self, store: Store, conditions: filters.Conditions) -> tuple[Ids, IdFilter]:
        """The slots that meet the conditions. The latest answers are kept until a change."""
        index = self.index(store)
        key = repr(conditions)
        found = self._filters.pop(key, None)
        if found is None:
            table = filters.Table(self.cells(store), store, self.settings.roles, index)
            selection = filters.matching(table, conditions, self._checked_columns)
            if len(selection.slots) and selection.slots[-1] >= store.state.next_slot:
                raise DatabaseError("its cells do not go with its records")
            found = selection, index.filter(selection.slots)
        self._filters = dict([*self._filters.items()][1 - _FILTERS_KEPT :]) | {key: found}
        selection, allow = found
        selection.warn()
        return selection.slots, allow

    def entries(self, store: Store, slots: Sequence[int], types: Types) -> list[Entry]:
        """The records of some ascending slots, with the features that are stored whole."""
        roles = self.settings.roles
        layout = self.settings.layout
        separators = self.separators(types)
        entries = []
        for part, records in store.in_batches(slots):
            rows = store.vectors(np.array(part), layout)
            has = {name: layout.has(rows, name) for name in layout.whole}
            features = {name: layout.features(rows, name) for name in layout.whole}
            keys = self.content_keys(rows, store.keys(part)) if layout.whole else {}
            for row, (slot, stored) in enumerate(zip(part, records, strict=True)):
                own = {name: features[name][row] if has[name][row] else None for name in has}
                kept = Kept(own, {name: int(keys[name][row]) for name in keys})
                text = roles.text_of(stored.record)
                labels = roles.labels_of(stored.record, separators)
                image = stored.photo_path(self.folder)
                vector = own.get("vector")
                entries.append(
                    Entry(stored.id, stored.record, text, image, vector, labels, kept, slot)
                )
        return entries

    def content_keys(self, rows: Array, keys: list[list[int]]) -> dict[str, Array]:
        """The key of each row's photo and vector, or 0. They come first and last of its keys."""
        layout = self.settings.layout
        found = {}
        for name, place in (("image", 0), ("vector", -1)):
            if name in layout.parts:
                pairs = zip(keys, layout.has(rows, name).tolist(), strict=True)
                numbers = [own[place] if own and has else 0 for own, has in pairs]
                found[name] = np.array(numbers, np.int64)
        return found

    def describe(self, store: Store) -> dict[str, Any]:
        own = self.settings
        coder = self.coder(store)
        types = self.cells(store).types
        return {
            "records": store.state.n_records,
            "bits": own.layout.n_bits,
            "columns": {role: names for role, names in vars(own.roles).items() if names},
            "types": {name: str(types[name]) for name in types if name not in own.roles.vectors},
            "classes": [*coder.classes.values()],
            "text_model": own.text["name"] if own.text and "text" in own.layout.parts else None,
            "image_model": own.image and own.image["name"],
            "space_id": coder.encoder and coder.encoder.space_id,
        }

    # The view of an earlier format does what follows in other ways.

    def cells(self, store: Store) -> CellTable:
        return store.cells

    def separators(self, types: Types) -> dict[str, str]:
        """The mark beside "|" that parts the labels in each column."""
        return separators_of(
            {name: types[name] for name in self.settings.roles.labels & types.keys()}
        )

    def settings_to_rebuild(self, store: Store) -> Settings:
        return self.settings

    def require_teachable(self) -> None:
        pass

    def warn_of_rough_cosines(self) -> None:
        pass

    def _settings(self, contents: Contents, encoder: Encoder | None) -> Settings:
        found = Settings.from_contents(contents)
        if encoder is not None:
            found.require_widths(encoder.modalities, encoder.n_bits)
        elif found.n_learned:
            raise DatabaseError("its encoder is missing")
        return found

    def _stored_codes(self, store: Store) -> CodeIndex:
        codes = CodeIndex(self.settings.layout.n_bits)
        if store.has(blocks.KIND):
            store.load(blocks.KIND, codes.restore)
        return codes


def _load_encoder(store: Store) -> Encoder | None:
    return Encoder(store.load("encoder", storage.from_contents)) if store.has("encoder") else None


class _RowCache:
    """The stored vectors that searches have read. Memory is taken only as it is filled."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._rows = np.empty((0, layout.row_size), np.uint8)
        self._is_read = np.zeros(0, bool)
        self._n_fetched = 0

    @functools.cached_property
    def _most_bytes(self) -> float:
        return _SHARE_OF_MEMORY * usable_memory()

    def forget(self, blocks: list[int]) -> None:
        for number in blocks:
            self._is_read[number * BLOCK : (number + 1) * BLOCK] = False

    def fetch(self, store: Store, index: HammingIndex, slots: Ids) -> tuple[Array, Ids]:
        if not self._make_room(store.state.next_slot):
            ascending = np.sort(slots)
            return store.vectors(ascending, self._layout), ascending.searchsorted(slots)
        try:
            missing = np.sort(slots[~self._is_read[slots]])
        except IndexError:
            raise DatabaseError("it refers to a record that it does not have") from None
        if len(missing):
            self._n_fetched += len(missing)
            if self._n_fetched > max(_SHARE_FETCHED * len(index), BLOCK + len(missing)):
                every_slot = index.ids[index.ids < len(self._rows)]
                missing = np.union1d(missing, every_slot[~self._is_read[every_slot]])
                self._n_fetched = 0
            for span in spans(len(missing), _ROWS_AT_ONCE):
                self._rows[missing[span]] = store.vectors(missing[span], self._layout)
                self._is_read[missing[span]] = True
        return self._rows, slots

    def _make_room(self, n_slots: int) -> bool:
        if n_slots <= len(self._rows):
            return True
        capacity = n_slots * 5 // 4
        if capacity * self._layout.row_size > self._most_bytes:
            return False
        rows = np.empty((capacity, self._layout.row_size), np.uint8)
        read = np.flatnonzero(self._is_read)
        rows[read] = self._rows[read]
        self._is_read = np.pad(self._is_read, (0, capacity - len(self._is_read)))
        self._rows = rows
        return True
