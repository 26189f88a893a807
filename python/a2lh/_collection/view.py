"""What a process keeps in memory of a collection, and how it follows the changes of others."""

import functools
from pathlib import Path
from sqlite3 import DatabaseError
from typing import Any

import numpy as np

from a2lh._base.container import Contents
from a2lh._base.machine import usable_memory
from a2lh._base.spans import spans
from a2lh._base.types import Array, Codes, Ids
from a2lh._collection import filters, old_formats, settings
from a2lh._collection.cells import CellTable
from a2lh._collection.coding import Coder
from a2lh._collection.features import Extractors
from a2lh._collection.settings import Settings
from a2lh._collection.store import BLOCK, Store
from a2lh._collection.vectors import Layout
from a2lh._collection.words import WordIndex
from a2lh._data.codes import words_for
from a2lh._encoder import storage
from a2lh._encoder.encoder import Encoder
from a2lh._extractors.text import Embedder
from a2lh._index.filters import IdFilter
from a2lh._index.index import HammingIndex, index_over, snapshot_of
from a2lh._index.snapshot import Snapshot

# With fewer records, the scan takes less time than the rest of a search.
FEWEST_FOR_PARTITIONS = 200_000
_CODES = "codes"

_FILTERS_KEPT = 16
_SHARE_OF_MEMORY = 1 / 8  # The vectors are kept in memory if they take no more than this.
# Once searches have fetched this share of the vectors one by one, the rest are read in one go.
_SHARE_FETCHED = 1 / 16
_ROWS_AT_ONCE = 1 << 16


class CodeIndex:
    """The file holds the codes in blocks. A large collection also holds an index with partitions,
    as it was at some time, and the blocks that have changed since are applied to that."""

    def __init__(self, store: Store, n_bits: int) -> None:
        self.index = HammingIndex(n_bits)
        self._versions: dict[int, int] = {}  # Of the blocks, as the index has them.
        if store.has(_CODES):
            store.load(_CODES, self._restore)

    def catch_up(self, store: Store) -> list[int]:
        """Read the blocks that have changed, and return their numbers."""
        versions = store.block_versions()
        every_number = versions.keys() | self._versions.keys()
        changed = sorted(n for n in every_number if versions.get(n) != self._versions.get(n))
        if changed:
            self._apply(np.array(changed), *store.blocks(changed, words_for(self.index.n_bits)))
        if len(self.index) != store.state.n_records:
            raise DatabaseError("its codes do not go with its records")
        self._versions = versions
        return changed

    def save_if_large(self, store: Store) -> None:
        """Store the index with its partitions, so that no reader has to build them."""
        if len(self.index) < FEWEST_FOR_PARTITIONS:
            store.discard(_CODES)
            return
        if not self.index.has_partitions:
            self.index.build_partitions()
        contents = snapshot_of(self.index).to_contents()
        versions = np.array([*self._versions.items()], np.int64)
        store.save(Contents(_CODES, contents.meta, {**contents.arrays, "versions": versions}))

    def _restore(self, contents: Contents) -> None:
        index = index_over(Snapshot.from_contents(contents))
        if index.n_bits != self.index.n_bits:
            raise ValueError("its index has codes of another length")
        self.index = index
        self._versions = dict(contents.array("versions", np.int64, None, 2).tolist())

    def _apply(self, numbers: Ids, slots: Ids, codes: Codes) -> None:
        index = self.index
        if len(index) == 0:
            is_counted = len(slots) and index.next_id == 0 and slots[-1] == len(slots) - 1
            index.add(codes, None if is_counted else slots)
            return
        old = (numbers[:, None] * BLOCK + np.arange(BLOCK)).ravel()
        old = old[snapshot_of(index).find(old) >= 0]
        index.remove(np.setdiff1d(old, slots, assume_unique=True))
        is_same = np.isin(slots, old)
        is_same[is_same] = (index[slots[is_same]] == codes[is_same]).all(axis=1)
        index.add(codes[~is_same], slots[~is_same], replace=True)


class BuiltAnewError(ValueError):
    """The collection was built again while a call prepared its work, so the call starts over."""


class View:
    """It belongs to one build. Each method is given the store of the current transaction."""

    def __init__(self, store: Store, folder: Path, embedder: Embedder | None) -> None:
        self.build = store.state.build
        self.folder = folder
        encoder = _load_encoder(store)
        self.settings = store.load(settings.KIND, lambda contents: _settings(contents, encoder))
        own = self.settings
        text = own.text if "text" in own.layout.parts else None
        kind = old_formats.OldExtractors if own.is_old else Extractors
        self.extractors = kind(folder, text, own.image, embedder, own.skip_unreadable)
        self._coder = Coder(own, encoder)
        self._model = store.state.model
        self._codes: CodeIndex | None = None
        self._version: int | None = None
        self._rows = _RowCache(own.layout)
        self._filters: dict[str, tuple[filters.Selection, IdFilter]] = {}
        self._old_cells: CellTable | None = None
        self._word_index: WordIndex | None = None

    def doubt(self) -> None:
        """The file may be another one, even if it counts as many changes."""
        self._version = None

    def require_current(self, store: Store) -> None:
        if store.state.build != self.build:
            raise BuiltAnewError(f"{self.folder} was built anew meanwhile; run this again")

    def coder(self, store: Store) -> Coder:
        if store.state.model != self._model:
            self._coder = Coder(self.settings, _load_encoder(store))
            self._model = store.state.model
        return self._coder

    def index(self, store: Store) -> HammingIndex:
        """The codes, under their slots. Only the blocks that have changed are read again."""
        if self._codes is None or store.state.version != self._version:
            # If this is interrupted, the next call starts afresh.
            codes = self._codes or CodeIndex(store, self.settings.layout.n_bits)
            rows = self._rows
            self._codes = None
            self._rows = _RowCache(self.settings.layout)
            self._filters = {}
            self._old_cells = None
            self._word_index = None
            rows.forget(codes.catch_up(store))
            self._rows = rows
            self._version = store.state.version
            self._codes = codes
        return self._codes.index

    def word_index(self, store: Store) -> WordIndex:
        self.index(store)
        if self._word_index is None:
            self._word_index = WordIndex(store.connection, store.state.next_slot)
        return self._word_index

    def rows(self, store: Store, slots: Ids) -> Array:
        """The stored vectors of some slots, which ascend."""
        index = self.index(store)
        if self.settings.is_old:
            return store.vectors(slots, self.settings.layout)
        return self._rows.fetch(store, index, slots)

    def eligible(self, store: Store, conditions: filters.Conditions) -> tuple[Ids, IdFilter]:
        """The slots that meet the conditions. The latest answers are kept until a change."""
        index = self.index(store)
        key = repr(conditions)
        found = self._filters.pop(key, None)
        if found is None:
            selection = filters.matching(self.cells(store), conditions, lambda: np.sort(index.ids))
            found = selection, index.filter(selection.slots)
        self._filters = dict([*self._filters.items()][1 - _FILTERS_KEPT :]) | {key: found}
        selection, allow = found
        selection.warn()
        return selection.slots, allow

    def cells(self, store: Store) -> CellTable:
        if store.has_types:
            return store.cells
        self.index(store)
        if self._old_cells is None:
            self._old_cells = old_formats.cells_in_memory(store, self.settings.roles)
        return self._old_cells

    def prepare_to_write(self, store: Store) -> None:
        self.require_current(store)
        if not store.has_types:
            old_formats.add_types(store, self.settings.roles)

    def describe(self, store: Store) -> dict[str, Any]:
        own = self.settings
        coder = self.coder(store)
        has_text = "text" in own.layout.parts
        return {
            "records": store.state.n_records,
            "bits": own.layout.n_bits,
            "columns": {role: names for role, names in vars(own.roles).items() if names},
            "types": {name: str(column) for name, column in self.cells(store).types.items()},
            "classes": [*coder.classes.values()],
            "text_model": own.text["name"] if own.text and has_text else None,
            "image_model": own.image and own.image["name"],
            "space_id": coder.encoder and coder.encoder.space_id,
        }


def _load_encoder(store: Store) -> Encoder | None:
    return Encoder(store.load("encoder", storage.from_contents)) if store.has("encoder") else None


def _settings(contents: Contents, encoder: Encoder | None) -> Settings:
    is_old = "recipe" not in contents.meta
    if encoder is None and (is_old or contents.meta["n_learned"]):
        raise DatabaseError("its encoder is missing")
    if encoder is None:
        return Settings.from_contents(contents)
    found = (
        old_formats.settings_of(contents, encoder) if is_old else Settings.from_contents(contents)
    )
    found.require_widths(encoder.modalities, encoder.n_bits)
    return found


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

    def fetch(self, store: Store, index: HammingIndex, slots: Ids) -> Array:
        if len(slots) == 0 or not self._make_room(int(slots[-1]) + 1, store.state.next_slot):
            return store.vectors(slots, self._layout)
        missing = slots[~self._is_read[slots]]
        if len(missing):
            self._n_fetched += len(missing)
            if self._n_fetched > max(_SHARE_FETCHED * len(index), BLOCK + len(missing)):
                every_slot = np.sort(index.ids)
                every_slot = every_slot[every_slot < len(self._rows)]
                missing = np.union1d(missing, every_slot[~self._is_read[every_slot]])
                self._n_fetched = 0
            for span in spans(len(missing), _ROWS_AT_ONCE):
                self._rows[missing[span]] = store.vectors(missing[span], self._layout)
                self._is_read[missing[span]] = True
        return self._rows.take(slots, axis=0)

    def _make_room(self, needed: int, n_slots: int) -> bool:
        if needed <= len(self._rows):
            return True
        capacity = max(needed, n_slots) * 5 // 4
        if capacity * self._layout.row_size > self._most_bytes:
            return False
        rows = np.empty((capacity, self._layout.row_size), np.uint8)
        read = np.flatnonzero(self._is_read)
        rows[read] = self._rows[read]
        self._is_read = np.pad(self._is_read, (0, capacity - len(self._is_read)))
        self._rows = rows
        return True
