"""A collection's codes in memory, under their slots, and how they follow the file."""

from sqlite3 import DatabaseError

import numpy as np

from a2lh._base.container import Contents
from a2lh._base.types import Codes, Ids
from a2lh._collection.store import BLOCK, Store
from a2lh._data.codes import words_for
from a2lh._index.index import HammingIndex, index_over, snapshot_of
from a2lh._index.snapshot import Snapshot

# With fewer records, the scan takes less time than the rest of a search.
FEWEST_FOR_PARTITIONS = 200_000
_KIND = "codes"


class CodeIndex:
    """The file holds the codes in blocks. A large collection also holds an index with partitions,
    as it was at some time, and the blocks that have changed since are applied to that."""

    def __init__(self, store: Store, n_bits: int) -> None:
        self.index = HammingIndex(n_bits)
        self._versions: dict[int, int] = {}  # Of the blocks, as the index has them.
        if store.has(_KIND):
            store.load(_KIND, self._restore)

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
            store.discard(_KIND)
            return
        if not self.index.has_partitions:
            self.index.build_partitions()
        contents = snapshot_of(self.index).to_contents()
        versions = np.array([*self._versions.items()], np.int64)
        store.save(Contents(_KIND, contents.meta, {**contents.arrays, "versions": versions}))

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
