"""Reading a photo collection of format version 1 into today's tables, without loss."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from sqlite3 import Connection
from typing import Any

import numpy as np

from a2lh._base import container
from a2lh._base.container import Contents
from a2lh._collection.database import connect
from a2lh._collection.learning import save_model
from a2lh._collection.settings import Settings
from a2lh._collection.store import Store, Stored, create_tables
from a2lh._index.index import HammingIndex, index_over
from a2lh._index.snapshot import Snapshot
from a2lh._training.estimator import A2LH, model_from_contents

_ROLES = {"id": "image", "text": "text", "image": "image", "vectors": None, "labels": "labels"}


def migrate(path: Path) -> Connection:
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


def _database(path: Path, model: A2LH, index: HammingIndex, old: Contents) -> Connection:
    n_photos, n_bits = len(index), model.n_bits
    if index.n_bits != n_bits or not np.array_equal(index.ids, np.arange(n_photos)):
        raise ValueError("its index does not go with its model and its photos")
    looks = old.array("looks", np.uint8, n_photos, None)
    meta = {name: old.meta[name] for name in ("text", "image")} | {
        "roles": _ROLES,
        "layout": {"image": looks.shape[1], "text": 0},
        **dict.fromkeys(("text_ids", "skip_unreadable", "from_version_1"), True),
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
        slots = [*range(n_photos)]
        store.put(settings.roles, slots, records, [()] * n_photos, index[slots], vectors)
    return connection
