"""What only the collections of earlier formats need.

A photo collection of version 1 is read into today's tables. One of version 2 has those tables, but
its columns have no types.
"""

import json
import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from sqlite3 import Connection
from typing import TYPE_CHECKING, Any

import numpy as np

from a2lh._base import container
from a2lh._base.container import Contents
from a2lh._collection import cells
from a2lh._collection.cells import CellTable
from a2lh._collection.database import connect
from a2lh._collection.entries import Roles
from a2lh._collection.schema import type_of_stored
from a2lh._collection.settings import Settings
from a2lh._collection.store import Store, Stored, create_tables
from a2lh._index.index import HammingIndex, index_over
from a2lh._index.snapshot import Snapshot

if TYPE_CHECKING:
    from a2lh._training.estimator import A2LH

_ROLES = {"id": "image", "text": "text", "image": "image", "vectors": None, "labels": "labels"}


def cells_in_memory(store: Store, roles: Roles) -> CellTable:
    """The typed cells of a file of version 2, which a reader must leave as it is."""
    return _fill_cells(store, roles, _old_columns(store), connect(":memory:"))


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
    return _database(path, state["model"], state["index"], contents).serialize()


def _database(path: Path, model: "A2LH", index: HammingIndex, old: Contents) -> Connection:
    from a2lh._collection.learning import save_model

    n_photos, n_bits = len(index), model.n_bits
    if index.n_bits != n_bits or not np.array_equal(index.ids, np.arange(n_photos)):
        raise ValueError("its index does not go with its model and its photos")
    looks = old.array("looks", np.uint8, n_photos, None)
    meta = {name: old.meta[name] for name in ("text", "image")} | {
        "roles": _ROLES,
        "layout": {"image": looks.shape[1], "text": 0},
        **dict.fromkeys(("skip_unreadable", "from_version_1"), True),
    }
    arrays = {f"layout/image/{name}": old.arrays[f"look_{name}"] for name in ("mean", "directions")}
    settings = Settings.from_contents(Contents("settings", meta, arrays), model.encoder_)
    if settings.layout.size != n_bits + looks.shape[1] or settings.text is None:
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
    create_tables(connection, os.urandom(8).hex())
    connection.execute("BEGIN")
    with connection:
        store = Store(connection, path)
        store.save(settings.to_contents())
        save_model(store, model)
        for name in ("image", "text", "labels"):
            values = [stored.record[name] for stored in records]
            store.cells.set_type(name, type_of_stored(name, values, settings.roles))
        slots = [*range(n_photos)]
        store.put(settings.roles, slots, records, [()] * n_photos, index[slots], vectors)
    return connection
