"""The stored codes, in blocks of slots, and the index that a process keeps of them."""

import json
import os
import zlib
from collections.abc import Sequence
from sqlite3 import Connection, DatabaseError
from typing import Any

import numpy as np

from a2lh import HammingIndex
from a2lh._base.for_tools import Codes, Contents, Ids
from a2lh._data.for_tools import words_for
from a2lh._index.for_tools import Snapshot, index_over, snapshot_of
from a2lh._tools.collection.storage.database import AMONG

BLOCK = 1024  # Slots. A change rewrites the blocks that it touches.
KIND = "codes"
SCHEMA = (
    "CREATE TABLE blocks (number INTEGER PRIMARY KEY, version, checksum, slots BLOB, codes BLOB)",
    "CREATE INDEX blocks_by_version ON blocks (version)",
)


def new_token() -> int:
    """A mark of one change. A count would come again after a backup has been put back."""
    return int.from_bytes(os.urandom(7), "little")


def read(connection: Connection, numbers: Sequence[int], n_words: int) -> tuple[Ids, Codes]:
    """The slots in use of some blocks, in order, and their codes."""
    query = f"SELECT number, checksum, slots, codes FROM blocks WHERE number {AMONG}"
    rows = connection.execute(f"{query} ORDER BY number", [json.dumps(numbers)])
    parts = [(np.empty(0, np.int64), np.empty((0, n_words), np.uint64))]
    parts += [_unpacked(number, n_words, *block) for number, *block in rows]
    slots, codes = zip(*parts, strict=True)
    return np.concatenate(slots), np.concatenate(codes)


def codes_at(connection: Connection, slots: Ids, n_bits: int) -> Codes:
    held, codes = read(connection, np.unique(slots // BLOCK).tolist(), words_for(n_bits))
    if not np.isin(slots, held).all():
        raise DatabaseError("its codes do not go with its records")
    return codes[np.searchsorted(held, slots)]


def write(connection: Connection, slots: Ids, codes: Codes | None, n_words: int) -> None:
    """Give the slots their new codes, or none."""
    order = np.argsort(slots)
    numbers, starts = np.unique(slots[order] // BLOCK, return_index=True)
    for number, rows in zip(numbers.tolist(), np.split(order, starts)[1:], strict=True):
        used = np.zeros(BLOCK, bool)
        table = np.zeros((BLOCK, n_words), "<u8")
        old_slots, old_codes = read(connection, [number], n_words)
        used[old_slots % BLOCK] = True
        table[old_slots % BLOCK] = old_codes
        used[slots[rows] % BLOCK] = codes is not None
        if codes is not None:
            table[slots[rows] % BLOCK] = codes[rows]
        mask = np.packbits(used).tobytes()
        body = table[used].tobytes()
        block = (number, new_token(), zlib.crc32(body, zlib.crc32(mask)), mask, body)
        connection.execute("REPLACE INTO blocks VALUES (?, ?, ?, ?, ?)", block)


def _unpacked(number: int, n_words: int, checksum: Any, mask: Any, body: Any) -> tuple[Ids, Codes]:
    if {type(mask), type(body)} != {bytes} or zlib.crc32(body, zlib.crc32(mask)) != checksum:
        raise DatabaseError("a block of codes fails its checksum")
    used = np.flatnonzero(np.unpackbits(np.frombuffer(mask, np.uint8), count=BLOCK).view(bool))
    if len(body) != 8 * n_words * len(used) or not 0 <= number < 2**50:
        raise DatabaseError("a block of codes is malformed")
    return number * BLOCK + used, np.frombuffer(body, "<u8").reshape(len(used), n_words)


class CodeIndex:
    """A large collection also stores its index with partitions, as it was at some time.

    The blocks that have changed since are applied to that.
    """

    def __init__(self, n_bits: int) -> None:
        self.index = HammingIndex(n_bits)
        self._versions: dict[int, int] = {}  # Of the blocks, as the index has them.

    def catch_up(self, connection: Connection) -> list[int]:
        """Read the blocks that have changed, and return their numbers."""
        versions = dict(connection.execute("SELECT number, version FROM blocks"))
        if {*map(type, versions.values()), *map(type, versions)} - {int}:
            raise DatabaseError("a block of codes is malformed")
        every_number = versions.keys() | self._versions.keys()
        changed = sorted(n for n in every_number if versions.get(n) != self._versions.get(n))
        if changed:
            self._apply(np.array(changed), *read(connection, changed, words_for(self.index.n_bits)))
        self._versions = versions
        return changed

    def to_contents(self) -> Contents:
        contents = snapshot_of(self.index).to_contents()
        versions = np.array([*self._versions.items()], np.int64)
        return Contents(KIND, contents.meta, {**contents.arrays, "versions": versions})

    def restore(self, contents: Contents) -> None:
        index = index_over(Snapshot.from_contents(contents))
        if index.n_bits != self.index.n_bits:
            raise ValueError("its index has codes of another length")
        self.index = index
        self._versions = dict(contents.array("versions", np.int64, None, 2).tolist())

    def _apply(self, numbers: Ids, slots: Ids, codes: Codes) -> None:
        index = self.index
        if len(slots) and (np.diff(slots) <= 0).any():
            raise DatabaseError("its blocks of codes are out of order")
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
