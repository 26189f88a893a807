"""The tables of a collection's file. docs/internals/formats.md describes them."""

import functools
import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from sqlite3 import Connection, DatabaseError
from typing import Any, NamedTuple, TypeVar

import numpy as np

from a2lh import UnknownIdError
from a2lh._base.for_tools import Array, Codes, Contents, Ids, container, listing, spans
from a2lh._data.for_tools import words_for
from a2lh._tools.collection.columns.entries import Id, Roles
from a2lh._tools.collection.columns.schema import Types
from a2lh._tools.collection.columns.values import Row, from_json, to_json
from a2lh._tools.collection.storage import blocks, cells, tallies, words
from a2lh._tools.collection.storage.cells import CellTable
from a2lh._tools.collection.storage.database import (
    AMONG,
    APPLICATION_ID,
    CHECKSUM_BYTES,
    RESIDUE,
    with_checksum,
)
from a2lh._tools.collection.storage.settings import Settings
from a2lh._tools.collection.storage.tallies import Share, Tallies
from a2lh._tools.collection.storage.vectors import Layout

# These tables can be made again from the records and the types.
INDEX_SCHEMA = (
    "CREATE TABLE state (build, model, version, n_records, next_slot, next_id, checksum)",
    "CREATE TABLE lookups (key, slot, PRIMARY KEY (key, slot)) WITHOUT ROWID",
    *cells.SCHEMA,
    tallies.SCHEMA,
    f"PRAGMA user_version = {container.VERSION}",
)
_SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
CREATE TABLE files (name TEXT PRIMARY KEY, data BLOB);
CREATE TABLE records (slot INTEGER PRIMARY KEY, key TEXT UNIQUE, body, checksum, lookups);
CREATE TABLE vectors (slot INTEGER PRIMARY KEY, vector BLOB);
{";".join([*blocks.SCHEMA, words.SCHEMA, *INDEX_SCHEMA])};
"""
_RECORDS_AT_ONCE = 20_000
_GROUP_SHIFT = 47  # Lookup keys that differ only in their last bits share a tally.
_T = TypeVar("_T")


@dataclass
class State:
    build: str  # Another build in the same folder has another.
    model: int = 0  # It is another whenever the model has learned.
    version: int = 0  # It grows with each change, by at least the records that were written.
    n_records: int = 0
    next_slot: int = 0
    next_id: int = 0


class Stored(NamedTuple):
    id: Id
    record: Row
    image: str | None  # The photo's path from the collection's folder.

    def words(self, roles: Roles) -> str:
        """What the word index holds. The labels stand in for the text of a photo that has none."""
        labels = roles.labels_of(self.record, {}) if self.image else ()
        return roles.text_of(self.record) or " ".join(labels)

    def photo_path(self, folder: Path) -> Path | None:
        return Path(os.path.normpath(folder / self.image)) if self.image else None


class Encoded(NamedTuple):
    """Records with all that is stored of them."""

    slots: Sequence[int]
    records: Sequence[Stored]
    keys: Sequence[Sequence[int]]  # For each: those of its photo, text and vector, in that order.
    codes: Codes
    vectors: Array


def key_of(kind: bytes, data: bytes) -> int:
    digest = hashlib.blake2b(data, digest_size=8, person=kind).digest()
    return int.from_bytes(digest, "little") >> 1


def create_tables(connection: Connection, path: Path, state: State) -> "Store":
    """This begins a transaction."""
    connection.executescript(f"BEGIN; {_SCHEMA}")
    store = Store(connection, path, state)
    store.note_change(0)
    return store


def read_state(connection: Connection) -> tuple[State, bool]:
    """The state, and whether it has the checksum of today's format."""
    row = connection.execute("SELECT * FROM state").fetchone() or ()
    if [*map(type, row[:6])] != [str] + [int] * 5 or min(row[1:6]) < 0:
        raise DatabaseError("its state is malformed")
    if row[6:] not in ((), (_checksum_of(row[:6]),)):
        raise DatabaseError("its state fails its checksum")
    return State(*row[:6]), len(row) > 6


class Store:
    """Reads and writes within one transaction. A slot is a record's number in the index."""

    tallies_class = Tallies

    def __init__(self, connection: Connection, path: Path, state: State) -> None:
        self.connection = connection
        self.path = path
        self.state = state
        self.tallies = self.tallies_class(connection)

    @functools.cached_property
    def cells(self) -> CellTable:
        return CellTable(self.connection, self.tallies)

    def ready_to_write(self, roles: Roles) -> "Store":
        """The file of an earlier format is brought forward here."""
        return self

    def set_types(self, roles: Roles, types: Types) -> None:
        """Store the columns' types. A column whose text now reads otherwise is indexed again."""
        stale = set()
        for name, column in types.items():
            old = self.cells.types.get(name)
            if column != old:
                self.cells.set_type(name, column)
                if old is not None and old.kind != "empty" and not old.reads_as(column):
                    self.cells.clear(name)
                    stale.add(name)
        for slots, records in self.in_batches() if stale else ():
            rows = [{name: r.record[name] for name in r.record.keys() & stale} for r in records]
            self.cells.insert(roles, slots, rows)

    def has(self, name: str) -> bool:
        row = self.connection.execute("SELECT 1 FROM files WHERE name = ?", [name]).fetchone()
        return row is not None

    def discard(self, name: str) -> None:
        self.connection.execute("DELETE FROM files WHERE name = ?", [name])

    def load(self, name: str, restore: Callable[[Contents], _T]) -> _T:
        row = self.connection.execute("SELECT data FROM files WHERE name = ?", [name]).fetchone()
        if not row or not isinstance(row[0], bytes):
            raise DatabaseError(f"its {name} is missing")
        return container.loads(row[0], name, restore, self.path)

    def save(self, contents: Contents) -> None:
        data = container.dumps(contents)
        self.connection.execute("REPLACE INTO files VALUES (?, ?)", (contents.kind, data))

    def slots(self) -> list[int]:
        """Those of all the records, in order."""
        rows = self.connection.execute("SELECT slot FROM records ORDER BY slot")
        slots = [slot for [slot] in rows]
        if not len(slots) == len({*slots}) == self.state.n_records:
            raise DatabaseError("a record is missing")
        return slots

    def slots_of(self, ids: Iterable[Id]) -> list[int | None]:
        """SQLite's index of the ids must agree with the lookups, and with the record itself."""
        query = """
        SELECT (SELECT slot FROM records WHERE key = ?), (SELECT slot FROM lookups WHERE key = ?)
        """
        names = [*map(str, ids)]
        pairs = [self.connection.execute(query, [n, _id_key(n)]).fetchone() for n in names]
        known = {slot: n for n, (slot, _) in zip(names, pairs, strict=True) if slot is not None}
        is_lost = any(slot is None and other is not None for slot, other in pairs)
        if is_lost or [str(stored.id) for stored in self.records([*known])] != [*known.values()]:
            raise DatabaseError("its index of ids does not go with its records")
        if len(known) != len({n for n, p in zip(names, pairs, strict=True) if p[0] is not None}):
            raise DatabaseError("its index of ids names one record twice")
        return [slot for slot, _ in pairs]

    def known_slots(self, ids: Iterable[Id]) -> list[int]:
        given = [*ids]
        slots = self.slots_of(given)
        unknown = [id for id, slot in zip(given, slots, strict=True) if slot is None]
        if unknown:
            raise UnknownIdError(f"the collection has no record with the id {listing(unknown)}")
        return [slot for slot in slots if slot is not None]

    def ids(self, slots: Sequence[int] | None = None) -> list[Id]:
        """The ids of these slots, or of all."""
        return [stored.id for _, records in self.in_batches(slots) for stored in records]

    def in_batches(
        self, slots: Sequence[int] | None = None, size: int = _RECORDS_AT_ONCE
    ) -> Iterator[tuple[Sequence[int], list[Stored]]]:
        slots = self.slots() if slots is None else slots
        for span in spans(len(slots), size):
            yield slots[span], self.records(slots[span])

    def records(self, slots: Sequence[int]) -> list[Stored]:
        # One long text is parsed faster than many short ones.
        bodies = from_json(f"[{','.join(body for body, _ in self._rows(slots))}]")
        return [Stored(*body) for body in bodies]

    def keys(self, slots: Sequence[int]) -> list[list[int]]:
        """The lookup keys of each record."""
        return [np.frombuffer(blob, "<i8").tolist() for _, blob in self._rows(slots)]

    def vectors(self, slots: Ids, layout: Layout) -> Array:
        """The stored rows. The slots must be distinct, and in order."""
        query = f"SELECT vector FROM vectors WHERE slot {AMONG} ORDER BY slot"
        numbers = slots.tolist()
        rows = [row for [row] in self.connection.execute(query, [json.dumps(numbers)])]
        size = layout.row_size + (CHECKSUM_BYTES if layout.has_checksums else 0)
        if len(rows) != len(slots) or {*map(type, rows)} - {bytes} or {*map(len, rows)} - {size}:
            raise DatabaseError("a vector is missing or malformed")
        if layout.has_checksums and {*map(zlib.crc32, rows, numbers)} - {RESIDUE}:
            raise DatabaseError("a vector fails its checksum")
        matrix = np.frombuffer(b"".join(rows), np.uint8).reshape(len(slots), size)
        return matrix[:, : layout.row_size]

    def looked_up(self, key: int) -> Ids:
        """The slots that have a lookup key. Its whole group is read, to check it."""
        query = """
        SELECT key, total(slot + 1), group_concat(CAST(slot AS INTEGER)) FROM lookups
        WHERE key BETWEEN ? AND ? GROUP BY key
        """
        first = key >> _GROUP_SHIFT << _GROUP_SHIFT
        rows = self.connection.execute(query, [first, first + (1 << _GROUP_SHIFT) - 1]).fetchall()
        group = _group_of(key)
        self.tallies.require([group], ((group, k, n) for k, n, _ in rows), "table of lookups")
        return np.fromstring(next((row[2] for row in rows if row[0] == key), ""), np.int64, sep=",")

    def put(self, settings: Settings, new: Encoded) -> None:
        """Store records, in the place of any that have these slots."""
        slots = new.slots
        self._erase(settings, slots, dict(zip(slots, new.records, strict=True)))
        self.index(settings.roles, slots, new.records, new.keys)
        blobs = [*map(bytes, new.vectors)]
        if settings.layout.has_checksums:
            blobs = [*map(with_checksum, blobs, slots)]
        rows = zip(slots, blobs, strict=True)
        self.connection.executemany("INSERT INTO vectors VALUES (?, ?)", rows)
        blocks.write(self.connection, np.array(slots, np.int64), new.codes, new.codes.shape[1])
        numbers = [r.id + 1 for r in new.records if isinstance(r.id, int) and r.id < 2**62]
        self.state.next_id = max([self.state.next_id, *numbers])
        self.state.next_slot = max([self.state.next_slot, *(slot + 1 for slot in slots)])
        self.state.n_records += len(slots)
        self.note_change(len(slots))

    def index(
        self,
        roles: Roles,
        slots: Sequence[int],
        records: Sequence[Stored],
        keys: Sequence[Sequence[int]],
    ) -> None:
        """Write the records themselves, their lookups and their cells."""
        rows = []
        for slot, stored, own in zip(slots, records, keys, strict=True):
            body = to_json(stored)
            blob = np.array(own, "<i8").tobytes()
            rows.append((slot, str(stored.id), body, self.checksum(slot, body, blob), blob))
        self.connection.executemany("INSERT INTO records VALUES (?, ?, ?, ?, ?)", rows)
        pairs = _lookups(slots, records, keys)
        self.connection.executemany("INSERT INTO lookups VALUES (?, ?)", pairs)
        self.tallies.add(_shares(pairs, 1))
        self.cells.insert(roles, slots, [stored.record for stored in records])

    def delete(self, settings: Settings, slots: Sequence[int]) -> None:
        self._erase(settings, slots, {})
        n_words = words_for(settings.layout.n_bits)
        blocks.write(self.connection, np.array(slots, np.int64), None, n_words)
        self.note_change(len(slots))

    def index_words(self, roles: Roles) -> None:
        """Index the text of every record. All at once, no row is written twice."""
        for slots, records in self.in_batches(size=words.BLOCK):
            texts = {slot: own.words(roles) for slot, own in zip(slots, records, strict=True)}
            words.replace_texts(self.connection, {}, texts)

    def note_change(self, n_written: int = 1) -> None:
        """Save the state, which tells the readers of the change."""
        self.state.version += n_written
        row = astuple(self.state)
        self.connection.execute("DELETE FROM state")
        self.connection.execute(
            "INSERT INTO state VALUES (?, ?, ?, ?, ?, ?, ?)", (*row, _checksum_of(row))
        )

    @staticmethod
    def checksum(slot: int, body: str, lookups: bytes) -> int:
        return zlib.crc32(body.encode(), zlib.crc32(lookups, slot))

    def _rows(self, slots: Sequence[int]) -> list[tuple[str, bytes]]:
        query = """
        SELECT slot, body, lookups, checksum FROM json_each(?) CROSS JOIN records ON slot = value
        """
        rows = self.connection.execute(query, [json.dumps(slots)]).fetchall()
        if [row[0] for row in rows] != [*slots]:
            raise DatabaseError("a record is missing")
        for slot, body, blob, checksum in rows:
            is_typed = type(body) is str and type(blob) is bytes and len(blob) % 8 == 0
            if not is_typed or self.checksum(slot, body, blob) != checksum:
                raise DatabaseError("a record fails its checksum")
        return [row[1:3] for row in rows]

    def _erase(self, settings: Settings, slots: Sequence[int], new: dict[int, Stored]) -> None:
        """Empty some slots. The word index gets the new records at once, as their text may stay."""
        roles = settings.roles
        query = f"SELECT slot FROM records WHERE slot {AMONG}"
        old = [slot for [slot] in self.connection.execute(query, [json.dumps(slots)])]
        records = self.records(old)
        if settings.has_word_index:
            old_texts = {slot: own.words(roles) for slot, own in zip(old, records, strict=True)}
            new_texts = {slot: own.words(roles) for slot, own in new.items()}
            words.replace_texts(self.connection, old_texts, new_texts)
        if not old:
            return
        self.cells.delete(roles, old, [stored.record for stored in records])
        pairs = _lookups(old, records, self.keys(old))
        self.connection.executemany("DELETE FROM lookups WHERE key = ? AND slot = ?", pairs)
        self.tallies.add(_shares(pairs, -1))
        for table in ("records", "vectors"):
            self.connection.executemany(f"DELETE FROM {table} WHERE slot = ?", zip(old))
        self.state.n_records -= len(old)


def _checksum_of(state: tuple[Any, ...]) -> int:
    return zlib.crc32(ascii(state).encode())


def _id_key(id: Id) -> int:
    return key_of(b"id", str(id).encode())


def _lookups(
    slots: Sequence[int], records: Sequence[Stored], keys: Sequence[Sequence[int]]
) -> list[tuple[int, int]]:
    each = zip(slots, records, keys, strict=True)
    return sorted((key, slot) for slot, stored, own in each for key in {_id_key(stored.id), *own})


def _group_of(key: int) -> str:
    return f"k{key >> _GROUP_SHIFT}"


def _shares(pairs: list[tuple[int, int]], sign: int) -> Iterator[Share]:
    return ((_group_of(key), key, sign * (slot + 1)) for key, slot in pairs)
