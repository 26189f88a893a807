"""What a process keeps in memory of a collection, and how it follows the changes of others."""

from pathlib import Path
from sqlite3 import DatabaseError
from typing import Any

import numpy as np

from a2lh._base.types import Codes, Ids
from a2lh._collection import filters, old_formats
from a2lh._collection.cells import CellTable
from a2lh._collection.coding import Coder
from a2lh._collection.features import Extractors
from a2lh._collection.settings import Settings
from a2lh._collection.store import BLOCK, Store
from a2lh._data.codes import words_for
from a2lh._encoder import storage
from a2lh._encoder.encoder import Encoder
from a2lh._extractors.text import Embedder
from a2lh._index.filters import IdFilter
from a2lh._index.index import HammingIndex, snapshot_of

_FILTERS_KEPT = 16


class View:
    """It belongs to one build. Each method is given the store of the current transaction."""

    def __init__(self, store: Store, folder: Path, embedder: Embedder | None) -> None:
        self.build, self._model = store.state.build, store.state.model
        encoder = Encoder(store.load("encoder", storage.from_contents))
        self.settings = settings = store.load(
            "collection settings", lambda contents: Settings.from_contents(contents, encoder)
        )
        self.extractors = Extractors(
            folder, settings.text, settings.image, embedder, settings.skip_unreadable
        )
        self._coder = Coder(settings, encoder)
        self._index, self._version = HammingIndex(encoder.n_bits), -1
        self._filters: dict[str, tuple[filters.Selection, IdFilter]] = {}
        self._old_cells: tuple[int, CellTable] | None = None

    def coder(self, store: Store) -> Coder:
        if store.state.model != self._model:
            encoder = Encoder(store.load("encoder", storage.from_contents))
            self._coder, self._model = Coder(self.settings, encoder), store.state.model
        return self._coder

    def index(self, store: Store) -> HammingIndex:
        """The codes, under their slots. Only the blocks that have changed are read again."""
        if store.state.version < self._version:  # An older copy was put back.
            self._index, self._version = HammingIndex(self._index.n_bits), -1
        if store.state.version != self._version:
            blocks = store.blocks(self._version, words_for(self._index.n_bits))
            if changed := sorted(blocks, key=lambda block: block[0]):
                numbers, slots, codes = zip(*changed, strict=True)
                self._apply(np.array(numbers), np.concatenate(slots), np.concatenate(codes))
            if len(self._index) != store.state.n_records:
                raise DatabaseError("its codes do not go with its records")
            self._version, self._filters = store.state.version, {}
        return self._index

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
        if store.format_version > 2:
            self._old_cells = None
            return store.cells
        if self._old_cells is None or self._old_cells[0] != store.state.version:
            table = old_formats.cells_in_memory(store, self.settings.roles)
            self._old_cells = store.state.version, table
        return self._old_cells[1]

    def prepare_to_write(self, store: Store) -> None:
        if store.format_version <= 2:
            old_formats.add_types(store, self.settings.roles)

    def describe(self, store: Store) -> dict[str, Any]:
        settings = self.settings
        return {
            "records": store.state.n_records,
            "bits": settings.layout.n_bits,
            "columns": {role: names for role, names in vars(settings.roles).items() if names},
            "types": {name: str(column) for name, column in self.cells(store).types.items()},
            "classes": [*self.coder(store).classes.values()],
            "text_model": settings.text and settings.text["name"],
            "image_model": settings.image and settings.image["name"],
            "space_id": self.coder(store).encoder.space_id,
        }

    def _apply(self, numbers: Ids, slots: Ids, codes: Codes) -> None:
        index = self._index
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
