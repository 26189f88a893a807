"""Files that one system saves and another reads:  python -m tests.exchange save|check|copy FOLDER

`save` fits and builds them, and notes their answers. `check` compares those with its own answers,
and with brute force. `copy` opens them and saves them again in a second folder, without any fit.
"""

import pickle
import shutil
import sys
from pathlib import Path

import numpy as np

from a2lh import A2LH, Encoder, HammingIndex, _core
from a2lh.collection import Collection
from tests.samples import assert_same, index_of, make_items, nearest, random_codes, within

ROWS = [
    {"id": f"é{n}", "title": f"{word} shirt 写真{n}"} for n, word in enumerate(["red", "blue"] * 4)
]


def save(folder):
    folder.mkdir()
    X, y = make_items(400)
    model = A2LH(72, n_anchors=150, refine=False, random_state=0).fit(X, y)
    model.save(folder / "model.a2lh")
    # These codes fill a chunk, which gets long planes.
    centres = random_codes(300, 1024)
    noise = np.random.default_rng(1).integers(2**64, size=(3, 70_000, 16), dtype=np.uint64)
    codes = centres[np.arange(70_000) % 300] ^ np.bitwise_and.reduce(noise)
    index = index_of(codes, 1024, np.arange(70_000)[::-1] + 2**40)
    index.build_partitions()
    index.save(folder / "long.a2lh")
    short = np.ascontiguousarray(codes[:20_000, :1])
    with HammingIndex.open(folder / "index", 64) as index:
        index.add(short[:-5])
        index.build_tables()
        index.add(short[-5:])
    with Collection.build(ROWS, folder / "shop", text="title") as shop:
        (folder / "shop.pickle").write_bytes(pickle.dumps((shop, shop.search("blue"))))
    shutil.move(folder / "shop", folder / "moved")  # The pickle must then serve from its own copy.
    np.savez(folder / "answers.npz", codes=codes, values=model.project(X), **X)


def check(folder):
    with np.load(folder / "answers.npz") as file:
        codes, values, X = file["codes"], file["values"], {n: file[n] for n in ("image", "text")}
    found = Encoder.load(folder / "model.a2lh").project(X)
    np.testing.assert_allclose(found, values, atol=1e-3 * np.abs(values).mean())

    index = HammingIndex.load(folder / "long.a2lh", mmap=True, verify=True)
    queries = codes[:2] ^ np.uint64(7)
    distances, places = nearest(queries, codes, 10)
    expected = distances, 69_999 - places + 2**40
    assert_same(index.search(queries, 10), expected)
    assert_same(index.search(queries[0], 10), [part[:1] for part in expected])
    assert np.isin(index.search(queries, 10, recall=0.95)[1], expected[1]).mean() >= 0.9
    assert _core.last_helped_by_partitions() == 2

    with HammingIndex.open(folder / "index") as index:
        assert index.has_tables
        short = codes[:20_000, :1]
        assert_same(index.range_search(short[-3:], 8), within(short[-3:], short, 8))

    pickled, hits = pickle.loads((folder / "shop.pickle").read_bytes())
    for shop in (pickled, Collection.open(folder / "moved")):
        with shop:
            assert [shop[id] for id in shop] == ROWS
            assert {hit.id for hit in shop.search("blue", k=4)} == {hit.id for hit in hits[:4]}
    print(f"the files in {folder.name} give their answers on {sys.platform}, {_core.simd_level()}")


def copy(folder, other):
    shutil.copytree(folder, other)
    A2LH.load(folder / "model.a2lh").save(other / "model.a2lh")
    HammingIndex.load(folder / "long.a2lh").save(other / "long.a2lh")
    with HammingIndex.open(other / "index") as index:
        index.add(random_codes(600, 64), range(10**6, 10**6 + 600))
        index.remove(range(10**6, 10**6 + 600))
        index.optimize()
    with Collection.open(other / "moved") as shop:
        shop.upsert(ROWS[-1:])
        shop.folder = other / "shop"
        (other / "shop.pickle").write_bytes(pickle.dumps((shop, shop.search("blue"))))


if __name__ == "__main__":
    {"save": save, "check": check, "copy": copy}[sys.argv[1]](*map(Path, sys.argv[2:]))
