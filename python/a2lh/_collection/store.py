"""The tables of a collection's file. docs/internals/formats.md describes them."""

import functools
import json
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from sqlite3 import Connection, DatabaseError
from typing import Any, NamedTuple, TypeVar

import numpy as np

from a2lh._base import container
from a2lh._base.container import Contents
from a2lh._base.types import Array, Codes, Ids
from a2lh._collection import cells
from a2lh._collection.cells import CellTable, select_slots
from a2lh._collection.database import APPLICATION_ID
from a2lh._collection.entries import Id, Roles
from a2lh._collection.schema import Types
from a2lh._collection.values import Row, from_json, to_json

BLOCK = 1024  # Slots. A change rewrites the blocks of codes that it touches.
_SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {container.VERSION};
CREATE TABLE state (build, model, version, n_records, next_slot, next_id);
CREATE TABLE files (name TEXT PRIMARY KEY, data BLOB);
CREATE TABLE records (slot INTEGER PRIMARY KEY, key TEXT UNIQUE, body, checksum, lookups);
CREATE TABLE vectors (slot INTEGER PRIMARY KEY, vector BLOB);
CREATE TABLE blocks (number INTEGER PRIMARY KEY, version, checksum, slots BLOB, codes BLOB);
CREATE INDEX blocks_by_version ON blocks (version);
CREATE TABLE lookups (key, slot, PRIMARY KEY (key, slot)) WITHOUT ROWID;
{";".join(cells.SCHEMA)};
"""
_RECORDS_AT_ONCE = 20_000
_AMONG = "IN (SELECT value FROM json_each(?))"
_T = TypeVar("_T")


@dataclass
class State:
    build: str  # Another build in the same folder has another.
    model: int = 0  # Counts the times that the model has learned.
    version: int = 0  # Counts the changes.
    n_records: int = 0
    next_slot: int = 0
    next_id: int = 0


class Stored(NamedTuple):
    id: Id
    record: Row
    image: str | None  # The photo's path from the collection's folder.


def create_tables(connection: Connection, build: str) -> None:
    connection.executescript(_SCHEMA)
    connection.execute("INSERT INTO state VALUES (?, ?, ?, ?, ?, ?)", astuple(State(build)))


class Store:
    """Reads and writes within one transaction. A slot is a record's number in the index."""

    def __init__(self, connection: Connection, path: Path) -> None:
        self.connection, self._path = connection, path
        row = connection.execute("SELECT * FROM state").fetchone()
        if not row or [*map(type, row)] != [str] + [int] * 5 or min(row[1:]) < 0:
            raise DatabaseError("its state is malformed")
        self.state = State(*row)

    @functools.cached_property
    def cells(self) -> CellTable:
        return CellTable(self.connection)

    @property
    def format_version(self) -> int:
        return int(self.connection.execute("PRAGMA user_version").fetchone()[0])

    def set_types(self, roles: Roles, types: Types) -> None:
        """Store the columns' types. A column whose text now reads otherwise is indexed again."""
        for name, column in types.items():
            old = self.cells.types.get(name)
            if column == old:
                continue
            self.cells.set_type(name, column)
            if old is None or old.kind == "empty" or old.reads_as(column):
                continue
            self.cells.clear(name)
            for slots, records in self.in_batches():
                self.cells.insert(roles, slots, [{name: r.record.get(name)} for r in records])

    def in_batches(self) -> Iterator[tuple[list[int], list[Stored]]]:
        """Every record, with its slot."""
        rows = self.connection.execute("SELECT slot, body, checksum FROM records ORDER BY slot")
        while batch := rows.fetchmany(_RECORDS_AT_ONCE):
            yield [slot for slot, *_ in batch], [_parsed(*row) for _, *row in batch]

    def load(self, name: str, restore: Callable[[Contents], _T]) -> _T:
        row = self.connection.execute("SELECT data FROM files WHERE name = ?", [name]).fetchone()
        if not row or not isinstance(row[0], bytes):
            raise DatabaseError(f"its {name} is missing")
        return container.loads(row[0], name, restore, self._path)

    def save(self, contents: Contents) -> None:
        data = container.dumps(contents)
        self.connection.execute("REPLACE INTO files VALUES (?, ?)", (contents.kind, data))

    def slots_of(self, ids: Iterable[Id]) -> list[int | None]:
        find = "SELECT slot FROM records WHERE key = ?"
        return [(self.connection.execute(find, [str(id)]).fetchone() or [None])[0] for id in ids]

    def ids(self, slots: Ids | None = None) -> list[Id]:
        """The ids of these slots, or of all, in the order of the slots."""
        condition = "" if slots is None else f"WHERE slot {_AMONG}"
        query = f"SELECT key, body, checksum FROM records {condition} ORDER BY slot"
        rows = self.connection.execute(query, [] if slots is None else [json.dumps(slots.tolist())])
        ids = [id for key, *row in rows if str(id := _parsed(*row).id) == key]
        if len(ids) != (self.state.n_records if slots is None else len(slots)):
            raise DatabaseError("a record is missing")
        return ids

    def records(self, slots: Sequence[int]) -> list[Stored]:
        query = f"SELECT slot, body, checksum FROM records WHERE slot {_AMONG}"
        rows = self.connection.execute(query, [json.dumps(slots)])
        found = {slot: _parsed(body, checksum) for slot, body, checksum in rows}
        if len(found) < len({*slots}):
            raise DatabaseError("a record is missing")
        return [found[slot] for slot in slots]

    def vectors(self, slots: Ids, size: int) -> Array:
        """The slots must be distinct, and in order."""
        query = f"SELECT vector FROM vectors WHERE slot {_AMONG} ORDER BY slot"
        rows = [row[0] for row in self.connection.execute(query, [json.dumps(slots.tolist())])]
        if len(rows) != len(slots) or any(type(r) is not bytes or len(r) != size for r in rows):
            raise DatabaseError("a vector is missing or malformed")
        return np.frombuffer(b"".join(rows), np.uint8).reshape(len(slots), size)

    def looked_up(self, key: int) -> Ids:
        return select_slots(self.connection, "SELECT slot FROM lookups WHERE key = ?", [key])

    def first_with(self, key: int, most: int) -> Ids:
        query = "SELECT slot FROM lookups WHERE key = ? LIMIT ?"
        return select_slots(self.connection, query, [key, most])

    def those_with(self, key: int, among: Ids) -> Ids:
        query = f"SELECT slot FROM lookups WHERE key = ? AND slot {_AMONG}"
        return select_slots(self.connection, query, [key, json.dumps(among.tolist())])

    def blocks(self, after: int, n_words: int) -> Iterator[tuple[int, Ids, Codes]]:
        """The number, the slots in use and their codes, of each block that changed since then."""
        query = "SELECT number, checksum, slots, codes FROM blocks WHERE version > ?"
        for number, *block in self.connection.execute(query, [after]):
            yield number, *_unpacked(number, n_words, *block)

    def put(
        self,
        roles: Roles,
        slots: Sequence[int],
        records: Sequence[Stored],
        keys: Sequence[Sequence[int]],
        codes: Codes,
        vectors: Array,
    ) -> None:
        """Store records, in the place of any that have these slots."""
        self._erase(roles, slots)
        bodies = [to_json(record) for record in records]
        rows = [
            (slot, str(r.id), body, zlib.crc32(body.encode()), np.array(own, "<i8").tobytes())
            for slot, r, body, own in zip(slots, records, bodies, keys, strict=True)
        ]
        insert = self.connection.executemany
        insert("INSERT INTO records VALUES (?, ?, ?, ?, ?)", rows)
        insert("INSERT INTO vectors VALUES (?, ?)", zip(slots, map(bytes, vectors), strict=True))
        pairs = sorted((key, slot) for slot, own in zip(slots, keys, strict=True) for key in own)
        insert("INSERT OR IGNORE INTO lookups VALUES (?, ?)", pairs)
        self.cells.insert(roles, slots, [r.record for r in records])
        numbers = [r.id + 1 for r in records if isinstance(r.id, int) and r.id < 2**62]
        self.state.next_id = max([self.state.next_id, *numbers])
        self.state.next_slot = max([self.state.next_slot, *(slot + 1 for slot in slots)])
        self.state.n_records += len(slots)
        self._finish(np.array(slots, np.int64), codes, codes.shape[1])

    def delete(self, roles: Roles, slots: Sequence[int], n_words: int) -> None:
        self._erase(roles, slots)
        self._finish(np.array(slots, np.int64), None, n_words)

    def _erase(self, roles: Roles, slots: Sequence[int]) -> None:
        query, delete = f"FROM records WHERE slot {_AMONG}", self.connection.executemany
        old = dict(self.connection.execute(f"SELECT slot, lookups {query}", [json.dumps(slots)]))
        if any(type(keys) is not bytes or len(keys) % 8 for keys in old.values()):
            raise DatabaseError("a record's lookup keys are malformed")
        records = [stored.record for stored in self.records([*old])]
        self.cells.delete(roles, [*old], records)
        pairs = ((key, s) for s, keys in old.items() for key in np.frombuffer(keys, "<i8").tolist())
        delete("DELETE FROM lookups WHERE key = ? AND slot = ?", pairs)
        for table in ("records", "vectors"):
            delete(f"DELETE FROM {table} WHERE slot = ?", zip(old))
        self.state.n_records -= len(old)

    def _finish(self, slots: Ids, codes: Codes | None, n_words: int) -> None:
        """Give the slots their new codes, or none, and record the change."""
        self.state.version += 1
        order = np.argsort(slots)
        numbers, starts = np.unique(slots[order] // BLOCK, return_index=True)
        for number, rows in zip(numbers.tolist(), np.split(order, starts)[1:], strict=True):
            used, table = np.zeros(BLOCK, bool), np.zeros((BLOCK, n_words), "<u8")
            query = "SELECT checksum, slots, codes FROM blocks WHERE number = ?"
            if old := self.connection.execute(query, [number]).fetchone():
                old_slots, old_codes = _unpacked(number, n_words, *old)
                used[old_slots % BLOCK], table[old_slots % BLOCK] = True, old_codes
            used[slots[rows] % BLOCK] = codes is not None
            if codes is not None:
                table[slots[rows] % BLOCK] = codes[rows]
            mask, body = np.packbits(used).tobytes(), table[used].tobytes()
            block = (number, self.state.version, zlib.crc32(body, zlib.crc32(mask)), mask, body)
            self.connection.execute("REPLACE INTO blocks VALUES (?, ?, ?, ?, ?)", block)
        self._save_state()

    def note_change(self) -> None:
        """Tell the readers of a change that leaves every code as it is."""
        self.state.version += 1
        self._save_state()

    def _save_state(self) -> None:
        self.connection.execute("DELETE FROM state")
        self.connection.execute("INSERT INTO state VALUES (?, ?, ?, ?, ?, ?)", astuple(self.state))


def _parsed(body: Any, checksum: Any) -> Stored:
    if not isinstance(body, str) or zlib.crc32(body.encode()) != checksum:
        raise DatabaseError("a record fails its checksum")
    return Stored(*from_json(body))


def _unpacked(number: int, n_words: int, checksum: Any, mask: Any, body: Any) -> tuple[Ids, Codes]:
    if {type(mask), type(body)} != {bytes} or zlib.crc32(body, zlib.crc32(mask)) != checksum:
        raise DatabaseError("a block of codes fails its checksum")
    used = np.flatnonzero(np.unpackbits(np.frombuffer(mask, np.uint8), count=BLOCK).view(bool))
    if len(body) != 8 * n_words * len(used) or not 0 <= number < 2**50:
        raise DatabaseError("a block of codes is malformed")
    return number * BLOCK + used, np.frombuffer(body, "<u8").reshape(len(used), n_words)
