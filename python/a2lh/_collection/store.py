"""The tables of a collection's file. docs/internals/formats.md describes them."""

import functools
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from sqlite3 import Connection, DatabaseError
from typing import Any, NamedTuple, TypeVar

import numpy as np

from a2lh._base import container
from a2lh._base.checks import listing
from a2lh._base.container import Contents
from a2lh._base.errors import UnknownIdError
from a2lh._base.spans import spans
from a2lh._base.types import Array, Codes, Ids
from a2lh._collection import cells, words
from a2lh._collection.cells import CellTable, select_slots
from a2lh._collection.database import AMONG, APPLICATION_ID, CHECKSUM_BYTES, RESIDUE, with_checksum
from a2lh._collection.entries import Entry, Id, Kept, Roles
from a2lh._collection.schema import Types
from a2lh._collection.settings import Settings
from a2lh._collection.tables import Row, from_json, to_json
from a2lh._collection.vectors import Layout
from a2lh._data.codes import words_for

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
{";".join([*cells.SCHEMA, words.SCHEMA])};
"""
_RECORDS_AT_ONCE = 20_000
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


def new_token() -> int:
    """A mark of one change. A count would come again after a backup has been put back."""
    return int.from_bytes(os.urandom(7), "little")


def create_tables(connection: Connection, build: str) -> None:
    connection.executescript(_SCHEMA)
    connection.execute("INSERT INTO state VALUES (?, ?, ?, ?, ?, ?)", astuple(State(build)))


class Store:
    """Reads and writes within one transaction. A slot is a record's number in the index."""

    def __init__(self, connection: Connection, path: Path) -> None:
        self.connection = connection
        self._path = path
        row = connection.execute("SELECT * FROM state").fetchone()
        if not row or [*map(type, row)] != [str] + [int] * 5 or min(row[1:]) < 0:
            raise DatabaseError("its state is malformed")
        self.state = State(*row)

    @functools.cached_property
    def cells(self) -> CellTable:
        return CellTable(self.connection)

    @property
    def has_types(self) -> bool:
        """A file of format version 2 has none."""
        return bool(self.connection.execute("PRAGMA user_version").fetchone()[0] > 2)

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

    def in_batches(self, size: int = _RECORDS_AT_ONCE) -> Iterator[tuple[list[int], list[Stored]]]:
        """Every record, with its slot."""
        rows = self.connection.execute("SELECT slot, body, checksum FROM records ORDER BY slot")
        while batch := rows.fetchmany(size):
            yield [slot for slot, *_ in batch], [_parsed(*row) for _, *row in batch]

    def has(self, name: str) -> bool:
        row = self.connection.execute("SELECT 1 FROM files WHERE name = ?", [name]).fetchone()
        return row is not None

    def discard(self, name: str) -> None:
        self.connection.execute("DELETE FROM files WHERE name = ?", [name])

    def clear(self) -> None:
        """Empty every table but those of the state and the columns."""
        for table in ("files", "records", "vectors", "blocks", "lookups", "cells", "words"):
            self.connection.execute(f"DELETE FROM {table}")
        self.state.n_records = 0
        self.state.next_slot = 0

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

    def known_slots(self, ids: Iterable[Id]) -> list[int]:
        given = [*ids]
        slots = self.slots_of(given)
        unknown = [id for id, slot in zip(given, slots, strict=True) if slot is None]
        if unknown:
            raise UnknownIdError(f"the collection has no record with the id {listing(unknown)}")
        return [slot for slot in slots if slot is not None]

    def ids(self, slots: Ids | None = None) -> list[Id]:
        """The ids of these slots, or of all, in the order of the slots."""
        condition = "" if slots is None else f"WHERE slot {AMONG}"
        query = f"SELECT key, body, checksum FROM records {condition} ORDER BY slot"
        rows = self.connection.execute(query, [] if slots is None else [json.dumps(slots.tolist())])
        ids = [id for key, *row in rows if str(id := _parsed(*row).id) == key]
        if len(ids) != (self.state.n_records if slots is None else len(slots)):
            raise DatabaseError("a record is missing")
        return ids

    def records(self, slots: Sequence[int]) -> list[Stored]:
        query = f"SELECT slot, body, checksum FROM records WHERE slot {AMONG}"
        rows = self.connection.execute(query, [json.dumps(slots)]).fetchall()
        # One long text is parsed faster than many short ones.
        bodies = from_json(f"[{','.join(_checked(body, checksum) for _, body, checksum in rows)}]")
        found = {row[0]: Stored(*body) for row, body in zip(rows, bodies, strict=True)}
        if len(found) < len({*slots}):
            raise DatabaseError("a record is missing")
        return [found[slot] for slot in slots]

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

    def keys(self, slots: Sequence[int]) -> list[list[int]]:
        """The lookup keys of each record."""
        query = f"SELECT slot, lookups FROM records WHERE slot {AMONG}"
        found = dict(self.connection.execute(query, [json.dumps(slots)]))
        blobs = [found.get(slot) for slot in slots]
        if any(type(blob) is not bytes or len(blob) % 8 for blob in blobs):
            raise DatabaseError("a record's lookup keys are malformed")
        return [np.frombuffer(found[slot], "<i8").tolist() for slot in slots]

    def looked_up(self, key: int) -> Ids:
        return select_slots(self.connection, "SELECT slot FROM lookups WHERE key = ?", [key])

    def block_versions(self) -> dict[int, int]:
        versions = dict(self.connection.execute("SELECT number, version FROM blocks"))
        if {*map(type, versions.values())} - {int}:
            raise DatabaseError("a block of codes is malformed")
        return versions

    def blocks(self, numbers: Sequence[int], n_words: int) -> tuple[Ids, Codes]:
        """The slots in use of some blocks, in order, and their codes."""
        query = f"SELECT number, checksum, slots, codes FROM blocks WHERE number {AMONG}"
        rows = self.connection.execute(f"{query} ORDER BY number", [json.dumps(numbers)])
        parts = [(np.empty(0, np.int64), np.empty((0, n_words), np.uint64))]
        parts += [_unpacked(number, n_words, *block) for number, *block in rows]
        slots, codes = zip(*parts, strict=True)
        return np.concatenate(slots), np.concatenate(codes)

    def codes(self, slots: Ids, n_bits: int) -> Codes:
        held, codes = self.blocks(np.unique(slots // BLOCK).tolist(), words_for(n_bits))
        if not np.isin(slots, held).all():
            raise DatabaseError("its codes do not go with its records")
        return codes[np.searchsorted(held, slots)]

    def put(
        self,
        settings: Settings,
        slots: Sequence[int],
        records: Sequence[Stored],
        keys: Sequence[Sequence[int]],
        codes: Codes,
        vectors: Array,
    ) -> None:
        """Store records, in the place of any that have these slots."""
        roles = settings.roles
        self._erase(settings, slots, dict(zip(slots, records, strict=True)))
        bodies = [to_json(record) for record in records]
        rows = [
            (slot, str(r.id), body, zlib.crc32(body.encode()), np.array(own, "<i8").tobytes())
            for slot, r, body, own in zip(slots, records, bodies, keys, strict=True)
        ]
        insert = self.connection.executemany
        insert("INSERT INTO records VALUES (?, ?, ?, ?, ?)", rows)
        blobs = [*map(bytes, vectors)]
        if settings.layout.has_checksums:
            blobs = [*map(with_checksum, blobs, slots)]
        insert("INSERT INTO vectors VALUES (?, ?)", zip(slots, blobs, strict=True))
        pairs = sorted((key, slot) for slot, own in zip(slots, keys, strict=True) for key in own)
        insert("INSERT OR IGNORE INTO lookups VALUES (?, ?)", pairs)
        self.cells.insert(roles, slots, [r.record for r in records])
        numbers = [r.id + 1 for r in records if isinstance(r.id, int) and r.id < 2**62]
        self.state.next_id = max([self.state.next_id, *numbers])
        self.state.next_slot = max([self.state.next_slot, *(slot + 1 for slot in slots)])
        self.state.n_records += len(slots)
        self._finish(np.array(slots, np.int64), codes, codes.shape[1])

    def delete(self, settings: Settings, slots: Sequence[int]) -> None:
        self._erase(settings, slots, {})
        self._finish(np.array(slots, np.int64), None, words_for(settings.layout.n_bits))

    def index_words(self, roles: Roles) -> None:
        """Index the text of every record. All at once, no row is written twice."""
        for slots, records in self.in_batches(words.BLOCK):
            texts = {slot: own.words(roles) for slot, own in zip(slots, records, strict=True)}
            words.replace_texts(self.connection, {}, texts)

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
        delete = self.connection.executemany
        self.cells.delete(roles, old, [stored.record for stored in records])
        pairs = [(key, s) for s, keys in zip(old, self.keys(old), strict=True) for key in keys]
        delete("DELETE FROM lookups WHERE key = ? AND slot = ?", pairs)
        for table in ("records", "vectors"):
            delete(f"DELETE FROM {table} WHERE slot = ?", zip(old))
        self.state.n_records -= len(old)

    def _finish(self, slots: Ids, codes: Codes | None, n_words: int) -> None:
        """Give the slots their new codes, or none, and record the change."""
        self.state.version += max(len(slots), 1)
        order = np.argsort(slots)
        numbers, starts = np.unique(slots[order] // BLOCK, return_index=True)
        for number, rows in zip(numbers.tolist(), np.split(order, starts)[1:], strict=True):
            used = np.zeros(BLOCK, bool)
            table = np.zeros((BLOCK, n_words), "<u8")
            query = "SELECT checksum, slots, codes FROM blocks WHERE number = ?"
            old = self.connection.execute(query, [number]).fetchone()
            if old:
                old_slots, old_codes = _unpacked(number, n_words, *old)
                used[old_slots % BLOCK] = True
                table[old_slots % BLOCK] = old_codes
            used[slots[rows] % BLOCK] = codes is not None
            if codes is not None:
                table[slots[rows] % BLOCK] = codes[rows]
            mask = np.packbits(used).tobytes()
            body = table[used].tobytes()
            block = (number, new_token(), zlib.crc32(body, zlib.crc32(mask)), mask, body)
            self.connection.execute("REPLACE INTO blocks VALUES (?, ?, ?, ?, ?)", block)
        self._save_state()

    def note_change(self) -> None:
        """Tell the readers of a change that leaves every code as it is."""
        self.state.version += 1
        self._save_state()

    def _save_state(self) -> None:
        self.connection.execute("DELETE FROM state")
        self.connection.execute("INSERT INTO state VALUES (?, ?, ?, ?, ?, ?)", astuple(self.state))


def _checked(body: Any, checksum: Any) -> str:
    if not isinstance(body, str) or zlib.crc32(body.encode()) != checksum:
        raise DatabaseError("a record fails its checksum")
    return body


def _parsed(body: Any, checksum: Any) -> Stored:
    return Stored(*from_json(_checked(body, checksum)))


def _unpacked(number: int, n_words: int, checksum: Any, mask: Any, body: Any) -> tuple[Ids, Codes]:
    if {type(mask), type(body)} != {bytes} or zlib.crc32(body, zlib.crc32(mask)) != checksum:
        raise DatabaseError("a block of codes fails its checksum")
    used = np.flatnonzero(np.unpackbits(np.frombuffer(mask, np.uint8), count=BLOCK).view(bool))
    if len(body) != 8 * n_words * len(used) or not 0 <= number < 2**50:
        raise DatabaseError("a block of codes is malformed")
    return number * BLOCK + used, np.frombuffer(body, "<u8").reshape(len(used), n_words)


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
