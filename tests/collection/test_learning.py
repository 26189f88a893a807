"""Starting empty, updating, rebuilding, and changing the collections of earlier formats."""

import json
import os
import pickle
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from a2lh import DataWarning, UnknownIdError
from a2lh._tools.collection.writing import learning
from a2lh.collection import Collection
from tests.samples import file_of, run_python

FIXTURES = Path(__file__).parents[1] / "fixtures"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*has new codes")


def classed(n):
    rng = np.random.default_rng(0)
    kinds = rng.integers(20, size=n)
    vectors = rng.normal(size=(20, 32))[kinds] + rng.normal(size=(n, 32))
    return [
        {"id": n, "v": v, "kind": f"k{k}"}
        for n, (v, k) in enumerate(zip(vectors, kinds, strict=True))
    ]


def precision(collection, rows):
    hits = ((row, hit) for row in rows for hit in collection.search(vector=row["v"]))
    return np.mean([hit.record["kind"] == row["kind"] for row, hit in hits])


@pytest.mark.filterwarnings("error")
def test_a_collection_that_starts_empty_learns_as_it_grows(tmp_path, monkeypatch):
    rows, sizes, fit = classed(500), [], learning.fit
    whole = Collection.build(rows[:400], tmp_path / "whole", vectors="v", labels="kind")
    monkeypatch.setattr(learning, "fit", lambda *a: sizes.append(a[2]) or fit(*a))
    grown = Collection.build([], tmp_path / "grown", vectors="v", labels="kind")
    reader = Collection.open(grown.folder)
    assert (len(reader), reader.search(vector=rows[0]["v"]), reader.duplicates()) == (0, [], [])
    grown.upsert(rows[:1])
    assert reader.search(vector=rows[5]["v"])[0].record == {"id": 0, "kind": rows[0]["kind"]}
    for first in range(1, 400, 21):
        grown.upsert(rows[first : first + 21])
    assert precision(reader, rows[400:]) > precision(whole, rows[400:]) - 0.02
    assert [*reader] == [*range(400)]
    assert sum(sizes) < 5 * 400


def test_an_empty_collection_takes_each_modality_when_it_comes(a2lh):
    a2lh("collection create -o notes --text t --vectors v")
    notes = Collection.open("notes")
    with pytest.raises(ValueError, match="no model yet"):
        notes.encode("fish")
    notes.upsert([{"t": f"fish number{n}"} for n in range(20)])
    notes.upsert([{"v": [1, 2, 3]}])
    assert (notes.search(vector=[1, 2, 4])[0].id, notes.search("number7")[0].id) == (20, 7)
    notes.remove([*notes])
    a2lh("collection rebuild notes")
    notes.upsert([{"t": "blue hat"}])
    assert notes.search("hats")[0].id == 21


def test_a_growing_collection_takes_any_mix_of_columns(tmp_path):
    rng = np.random.default_rng(0)
    for turn in range(12):
        notes = Collection.build([], tmp_path / str(turn), text="t", vectors="v", labels="l")
        for n in range(7):
            row = {"t": f"hat {n}x", "v": rng.normal(size=4), "l": f"k{n % 2}"}
            kept = [["t"], ["v"], ["t", "v"], ["t", "l"], ["v", "l"], [*row]][rng.integers(6)]
            notes.upsert([{name: row[name] for name in kept}], learn=turn % 2 == 0)
        notes.rebuild()
        assert [*notes] == [*range(7)]


def test_any_other_keeps_its_codes_and_warns_until_it_is_rebuilt(tmp_path):
    rows = classed(500)
    shop = Collection.build(rows[:5], tmp_path, vectors="v", labels="kind")
    space = shop.describe()["space_id"]
    with pytest.warns(DataWarning, match="far outgrown the 5 records"):
        shop.upsert(rows[5:400], learn=False)
    assert shop.describe()["space_id"] == space
    with pytest.warns(DataWarning, match="has new codes"):
        shop.rebuild()
    assert shop.describe()["space_id"] != space
    assert precision(shop, rows[400:]) > 0.95
    assert shop.search(vector=rows[7]["v"])[0].score == 1


def test_a_rebuild_leaves_no_trace_of_removed_records(shop, products):
    shop.upsert([{"sku": "x", "title": "passport qx7731902zk", "kind": "watch", "secret": 1}])
    shop.rebuild()
    path = shop.folder / "collection.a2lh"
    size = path.stat().st_size
    shop.remove(["x", *(product["sku"] for product in products[60:])])
    records = {id: shop[id] for id in shop}
    shop.rebuild()
    assert [*records.items()] == [(id, shop[id]) for id in shop]
    assert [own.name for own in shop.folder.iterdir()] == [path.name]
    assert not any(word in path.read_bytes().lower() for word in (b"qx77", b"dogwood"))
    assert shop.select({"secret": 1}) == []  # A column stays, so that filters go on working.
    assert path.stat().st_size < 0.8 * size
    assert len(shop.select({"colour": "navy"})) == 12


@posix
@pytest.mark.parametrize("delay", [0, 0.2, 0.5])
def test_readers_and_a_kill_see_whole_rebuilds_only(shop, products, delay):
    code = f"""
import warnings
from a2lh.collection import Collection
warnings.simplefilter("ignore")
while True:
    Collection.open({str(shop.folder)!r}).rebuild()
    print(flush=True)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as writer:
        try:
            writer.stdout.readline()
            end = time.monotonic() + 1 + delay
            while time.monotonic() < end:
                assert shop.search(vector=products[9]["embedding"])[0].id == "p009"
        finally:
            writer.kill()
    assert Collection.open(shop.folder).search(products[3]["title"])[0].id == "p003"
    assert len(shop) == 120


def test_the_sums_that_a_build_leaves_out_give_the_same_model(shop, products):
    vectors = np.array([product["embedding"] for product in products])
    model = shop.model
    before = model.project({"vector": vectors})
    model.partial_fit({"vector": vectors[:1]}, [products[0]["kind"]])
    assert np.mean(np.sign(model.project({"vector": vectors})) == np.sign(before)) > 0.99
    with file_of(shop.folder) as file:
        assert (
            b"gram"
            not in file.execute("SELECT data FROM files WHERE name = 'model'").fetchone()[0][:5000]
        )


def test_an_update_changes_only_what_is_given(shop, products, tmp_path, a2lh):
    shop.export(tmp_path / "before.csv")
    lines = [{"sku": "p001", "YEAR": 1990}, {"sku": "p000", "colour": None, "price": 5}]
    Path("changes.jsonl").write_text("\n".join(map(json.dumps, lines)))
    assert a2lh("collection update shop changes.jsonl --json")["updated"] == 2
    shop.export(tmp_path / "after.csv")
    assert (tmp_path / "before.csv").read_text() == (tmp_path / "after.csv").read_text()
    records = [{k: v for k, v in p.items() if k != "embedding"} for p in products]
    assert shop["p000"] == records[0] | {"colour": None, "price": 5}
    assert (shop["p001"], shop.select({"year": {"<": 2000}})) == (
        records[1] | {"year": 1990},
        ["p001"],
    )

    shop.update([{"sku": "p002", "title": "Oak amber watch", "kind": "watch"}])
    for query in ({"text": "Oak amber watch"}, {"vector": products[2]["embedding"]}):
        assert [(hit.id, hit.score) for hit in shop.search(**query, k=1)] == [("p002", 1)]
    assert shop.search(products[2]["title"])[0].score < 1


@pytest.mark.parametrize(
    ("row", "error", "message"),
    [
        ({"sku": "nobody", "year": 1}, UnknownIdError, "'nobody'"),
        ({"year": 1}, ValueError, "record 2 has no 'sku'"),
        ({"sku": "p000", "year": 2}, ValueError, "an id comes twice"),
        ({"sku": "p001", "embedding": [1, 2]}, ValueError, "has 2 numbers, and not 12"),
    ],
)
def test_a_refused_update_changes_nothing(shop, row, error, message):
    with pytest.raises(error, match=message):
        shop.update([{"sku": "p000", "year": 1}, row])
    assert shop["p000"]["year"] == 2000


def test_a_large_upsert_with_and_without_ids_loses_nothing(tmp_path):
    notes = Collection.build([{"t": "one fish"}, {"t": "two fish"}], tmp_path, text="t")
    with pytest.warns(DataWarning, match="outgrown"):
        notes.upsert([*[{"t": "red fish"}] * 2100, {"id": 5, "t": "blue fish"}])
    assert (len(notes), notes[5]["t"]) == (2103, "blue fish")


@pytest.mark.filterwarnings("ignore:this collection is from an earlier")
def test_every_change_to_a_collection_of_version_2(tmp_path):
    shop = Collection.open(shutil.copytree(FIXTURES / "v2/records", tmp_path / "c"))
    shop.update([{"id": "r0", "size": 50}])
    with pytest.raises(ValueError, match="give its vector too"):
        shop.update([{"id": "r0", "title": "black shirt"}])
    shop.update([{"id": "r0", "title": "pink hat", "v": [1, 2, 3, 4]}])
    shop.upsert([{"id": "n", "title": "pink hat", "kind": "sock", "v": [1, 2, 3, 4]}], learn=True)
    assert (shop["r0"]["size"], shop.duplicates(1)) == (50, [["r0", "n"]])
    with pytest.raises(ValueError, match="did not keep its records' vectors"):
        shop.rebuild()
    with pytest.warns(DataWarning, match="lose theirs"):
        shop.upsert([shop[id] for id in shop])
    shop.remove("r2")
    shop.rebuild()
    assert (len(shop), shop.search("green hat")[0].id) == (7, "r5")


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_every_change_to_an_old_album(version, tmp_path):
    pytest.importorskip("transformers", reason="needs a2lh[media]")
    from PIL import Image

    (tmp_path / "c").mkdir()
    path = Path(shutil.copy(FIXTURES / version / "collection.a2lh", tmp_path / "c"))
    album = Collection.open(path.parent)
    with pytest.raises(UnknownIdError):
        album.remove("nobody")
    assert path.read_bytes() == (FIXTURES / version / "collection.a2lh").read_bytes()
    for n in range(7):
        Image.new("RGB", (32, 32), (40 * n, 40 * n, 30)).save(tmp_path / f"{n}.png")
    album.upsert([{"image": "../6.png", "text": "bright 6"}], image_root=path.parent)
    album.update([{"image": "../0.png", "text": "dark 0"}])
    album.remove("../1.png")
    assert album["../0.png"] == {"image": "../0.png", "text": "dark 0", "labels": ["night"]}
    (tmp_path / "2.png").rename(tmp_path / "away.png")
    with pytest.raises(ValueError, match=r"rebuilt from its photos, but of .*2\.png"):
        album.rebuild()
    (tmp_path / "away.png").rename(tmp_path / "2.png")
    album.rebuild()
    hits = Collection.open(path.parent).search(image=tmp_path / "4.png")
    assert (len(hits), hits[0].id, hits[0].score) == (6, "../4.png", 1)
    assert (album.search("dark")[0].id, album.duplicates(1)) == ("../0.png", [])


@pytest.mark.parametrize("restore", [os.replace, shutil.copyfile])
def test_a_reader_follows_a_backup_that_is_put_back(shop, tmp_path, restore):
    path = shop.folder / "collection.a2lh"
    shutil.copy(path, tmp_path / "backup")
    shop.remove("p000")
    assert len(shop.search("shirt", k=200, where={"year": {">": 0}})) == 119
    restore(tmp_path / "backup", path)
    Collection.open(shop.folder).remove("p001")
    found = {hit.id for hit in shop.search("shirt", k=200, where={"year": {">": 0}})}
    assert (len(found), "p000" in found) == (119, True)


def test_an_unpickled_collection_follows_its_folder(shop):
    data = pickle.dumps(shop)
    shop.remove("p000")
    assert "p000" not in pickle.loads(data)


@posix
def test_ctrl_c_stops_a_writer_that_waits_and_leaves_no_lock(shop):
    other = sqlite3.connect(shop.folder / "collection.a2lh", isolation_level=None)
    other.execute("BEGIN IMMEDIATE")
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        shop.remove("p000")
    signal.signal(signal.SIGINT, handler)
    other.rollback()
    other.executescript("BEGIN IMMEDIATE; ROLLBACK")
    other.close()
    assert (len(shop), shop.remove("p000")) == (120, 1)


@posix
def test_a_fork_while_another_thread_searches(shop):
    code = f"""
import os, signal, threading
from a2lh.collection import Collection
shop = Collection.open({str(shop.folder)!r})
def search():
    while True:
        shop.search("shirt", k=120)
threading.Thread(target=search, daemon=True).start()
for turn in range(10):
    if (child := os.fork()) == 0:
        signal.alarm(20)
        shop.remove(f"p00{{turn}}")
        os._exit(0)
    os.waitpid(child, 0)
print(len(shop))
"""
    assert run_python(code) == "110"


@posix
def test_a_full_disk_and_a_killed_build_leave_nothing_behind(tmp_path):
    (tmp_path / ".collection.a2lh.0123456789ab.tmp").write_bytes(b"of a killed build")
    code = f"""
import resource
from a2lh.collection import Collection
rows = [{{"t": f"hat {{n}}"}} for n in range(300)]
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
try:
    Collection.build(rows, {str(tmp_path)!r}, text="t")
except OSError:
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    print(len(Collection.build(rows, {str(tmp_path)!r}, text="t")))
"""
    assert run_python(code) == "300"
    assert [path.name for path in tmp_path.iterdir()] == ["collection.a2lh"]
