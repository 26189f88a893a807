"""Fuzzes the loaders of our own formats:  python -m tests.fuzz KIND SECONDS [SEED]

Checksums stop blind changes at the door, so most mutants get theirs mended and reach the code
behind it. A mutant must be refused with a FormatError, or load and then serve its calls.
Only a collection may be refused later, since it reads a record when the record is needed.
"""

import contextlib
import json
import random
import shutil
import sqlite3
import struct
import sys
import tempfile
import time
import warnings
import zlib
from pathlib import Path

import numpy as np

from a2lh import A2LH, Encoder, FormatError, HammingIndex, pack_bits
from a2lh._base.sqlite import deserialised, serialised
from a2lh.cluster import ShardedIndex
from a2lh.collection import Collection
from a2lh.photos import PhotoCollection
from tests.fixtures import make

FIXTURES = Path(make.__file__).parent
SEEDS = {
    "index": ["v1/index", "v2/index", "v2/named", "v4/index", "v4/named"],
    "model": ["v1/model", "v1/linear", "v2/model", "v2/grown", "v4/grown", "v4/products"],
    "encoder": ["v2/encoder"],
    "collection": ["v1/collection"],
    "records": ["v2/records/collection", "v3/records/collection", "v4/records/collection"],
    "sharded": ["v1/sharded/manifest"],
}
ODD = [None, True, -1, 0, 1, 2, 63, 513, 2**31, 2**63, 10**30, -0.5, 1e308, float("nan")]
ODD += ["", "x", "<f4", "|O", [], [[]], [0], [1, 2], {}, {"a": 1}]


def take_apart(data):
    end = 20 + struct.unpack_from("<I", data, 12)[0]
    header, bodies = json.loads(data[20:end]), []
    for entry in header["arrays"]:
        start = end + -end % 64
        end = start + int(np.prod(entry["shape"])) * np.dtype(entry["dtype"]).itemsize
        bodies.append(bytearray(data[start:end]))
    return header, bodies


def put_together(header, bodies):
    text = json.dumps(header).encode()
    data = b"\x89A2LH\r\n\x1a" + struct.pack("<III", 1, len(text), zlib.crc32(text)) + text
    for body in bodies:
        data += bytes(-len(data) % 64) + body
    return data


def change_a_value(node, rng):
    key = rng.choice([*node] if isinstance(node, dict) else range(len(node)))
    if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.85:
        change_a_value(node[key], rng)
    elif rng.random() < 0.15:
        del node[key]
    elif type(node[key]) is int and rng.random() < 0.5:
        node[key] += rng.choice([-2, -1, 1, 64])
    else:
        node[key] = json.loads(json.dumps(rng.choice(ODD)))


def mutate_database(data, rng):
    """One row of one table is dropped, or gets another value in a cell."""
    with contextlib.closing(deserialised(data)) as database:
        tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        [table] = rng.choice([*tables, ("files",), ("files",)])
        rows = database.execute(f"SELECT * FROM {table}").fetchall()
        row = [*rows.pop(rng.randrange(len(rows)))]
        if table == "files" and rng.random() < 0.9:
            row[1] = mutate(row[1], rng)
        else:
            row[rng.randrange(len(row))] = rng.choice(
                [None, -1, 0, 3, 2**62, 0.5, "x", b"", b"abc"]
            )
        with contextlib.suppress(sqlite3.IntegrityError), database:
            database.execute("BEGIN")
            database.execute(f"DELETE FROM {table}")
            places = ", ".join("?" * len(row))
            rows += [row] * (rng.random() < 0.85)
            database.executemany(f"INSERT INTO {table} VALUES ({places})", rows)
        return serialised(database)


def mutate(data, rng):
    if rng.random() < 0.1:
        at = rng.randrange(len(data))
        return data[:at] + rng.randbytes(rng.randrange(9)) + data[at + rng.randrange(9) :]
    if data.startswith(b"SQLite"):
        return mutate_database(data, rng)
    header, bodies = take_apart(data)
    for _ in range(rng.choice([0, 0, 1, 3]) if bodies else 0):
        i = rng.randrange(len(bodies))
        entry, body = header["arrays"][i], bodies[i]
        if body and rng.random() < 0.3:
            rows = rng.randrange(entry["shape"][0])
            del body[len(body) // entry["shape"][0] * rows :]
            entry["shape"][0] = rows
        elif body:
            body[rng.randrange(len(body))] = rng.choice([0, 127, 128, 255, rng.randrange(256)])
        entry["crc32"] = zlib.crc32(body)
    for _ in range(rng.choice([0, 1, 1, 2])):
        if header:
            change_a_value(header, rng)
    return put_together(header, bodies)


def load(kind, path, rng):
    if kind == "index":
        return HammingIndex.load(path, mmap=rng.random() < 0.5)
    if kind == "sharded":
        return ShardedIndex.load(path.parent, mmap=rng.random() < 0.5)
    if kind in ("model", "encoder"):
        return (A2LH if kind == "model" else Encoder).load(path)
    return Collection.open(path.parent) if kind == "records" else PhotoCollection.load(path.parent)


def use(kind, opened):
    """Calls that suit whatever the mutant has become, so that none may be refused."""
    if kind in ("model", "encoder"):
        encoder = getattr(opened, "encoder_", opened)
        X = {name: make.wave(3, width) for name, width in encoder.modalities.items()}
        for given in (X, *({name: x} for name, x in X.items())):
            assert encoder.encode(given).shape == (3, -(-opened.n_bits // 64))
    elif kind == "records":
        query = {"vector": make.wave(1, 4)[0]}
        assert len(opened.search(**query, k=100)) == len(opened) == len([*opened])
        assert len(opened.similar(next(iter(opened)), k=100)) == len(opened) - 1
        assert all(len(group) > 1 for group in opened.duplicates(0.5))
        opened.remove(next(iter(opened)))
    elif kind == "collection":
        words = " ".join(opened._collection._handle.view.settings.text["words"])
        assert len(opened.search(words, k=100)) == len(opened)
    else:
        codes = pack_bits(make.wave(30, opened.n_bits))
        opened.add(codes, 10**9 + np.arange(30))
        opened.remove(10**9 + np.arange(9))
        assert opened.search(codes, 10**6)[1].shape == (30, len(opened))
        assert opened.range_search(codes, 0, allow=[10**9 + 9])[2].size > 0


def fuzz(kind, seed, go_on):
    """Returns how many mutants were refused, and how many served."""
    rng, counts = random.Random(seed), [0, 0]
    originals = [(FIXTURES / f"{name}.a2lh").read_bytes() for name in SEEDS[kind]]
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        warnings.catch_warnings(),
        make.local_client() if kind == "sharded" else contextlib.nullcontext(),
    ):
        warnings.simplefilter("ignore", RuntimeWarning)  # Altered weights may overflow.
        shutil.copytree(FIXTURES / "v1/sharded", folder, dirs_exist_ok=True)
        path = Path(folder, "manifest.a2lh" if kind == "sharded" else "collection.a2lh")
        while go_on(sum(counts)):
            path.unlink(missing_ok=True)
            path.write_bytes(mutant := mutate(rng.choice(originals), rng))
            opened = None
            try:
                opened = load(kind, path, rng)
                use(kind, opened)
                counts[1] += 1
            except Exception as error:
                # Collections, and the order of an index's ids, are checked as they are read.
                may_be_late = kind in ("collection", "records") or "ids is damaged" in str(error)
                if isinstance(error, FormatError) and (opened is None or may_be_late):
                    counts[0] += 1
                    continue
                error.add_note(f"mutant {sum(counts)} of seed {seed}: {mutant[:3000]!r}")
                raise
    return counts


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
    deadline = time.monotonic() + float(sys.argv[2])
    seed = int(sys.argv[3]) if sys.argv[3:] else 1
    print("refused, served:", *fuzz(sys.argv[1], seed, lambda _: time.monotonic() < deadline))
