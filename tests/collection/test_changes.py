"""Changes are transactions: whole or not at all, and seen so by every reader."""

import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from a2lh import DataWarning, FormatError, UnknownIdError
from a2lh.collection import Collection


def test_upserts_and_removals_reach_a_reader_that_is_already_open(shop, products):
    reader = Collection.open(shop.folder)
    assert len(reader.search("shirt", k=99, where={"colour": "navy"})) == 24
    changed = products[0] | {"title": "Oak amber watch", "colour": "amber", "kind": "watch"}
    assert shop.upsert([changed, products[1] | {"sku": 5}]) == 2
    assert shop.remove(["p001", "p002", "p002"]) == 2
    assert (len(reader), "p001" in reader, reader[5]["sku"]) == (119, False, 5)
    assert reader.search("Oak amber watch")[0].id == "p000"
    assert reader.search(products[0]["title"])[0].score < 1
    assert len(reader.search("shirt", k=99, where={"colour": "navy"})) == 22
    shop.remove([*shop])
    assert (reader.search("shirt"), reader.duplicates()) == ([], [])


def test_a_refused_change_changes_nothing(shop, products):
    before = (shop.folder / "collection.a2lh").read_bytes()
    with pytest.raises(UnknownIdError, match="'nobody'"):
        shop.remove(["p000", "nobody"])
    with pytest.raises(ValueError, match="record 2: its vector has 3 numbers, and not 12"):
        shop.upsert([products[0] | {"sku": "a"}, {"sku": "b", "embedding": [1, 2, 3]}])
    with pytest.raises(ValueError, match="none of the columns"):
        shop.upsert([{"sku": "p000", "name": "shirt"}])
    assert (shop.folder / "collection.a2lh").read_bytes() == before


def test_a_lost_vector_is_remarked_on(shop):
    with pytest.warns(DataWarning, match="lose theirs"):
        shop.upsert([shop["p000"] | {"year": 1999}])


def test_numbers_are_never_given_twice(tmp_path):
    notes = Collection.build([{"text": "one fish"}, {"text": "two fish"}], tmp_path, text="text")
    notes.remove(1)
    notes.upsert([{"text": "red fish"}, {"id": 2, "text": "blue fish"}, {"id": 0, "text": "fish"}])
    assert {id: notes[id]["text"] for id in notes} == {0: "fish", 2: "blue fish", 3: "red fish"}


def test_new_labels_are_learned_on_request(shop, tmp_path):
    vectors = np.random.default_rng(1).normal(2, 0.3, (20, 12))
    hats = [{"sku": n, "kind": "hat", "embedding": v} for n, v in enumerate(vectors)]
    with pytest.warns(DataWarning, match="'hat' are new"):
        shop.upsert(hats[:1])
    reader, before = Collection.open(shop.folder), shop.describe()
    shop.upsert(hats, learn=True)
    after = reader.describe()
    assert (after["classes"], after["space_id"]) == (
        [*before["classes"], "hat"],
        before["space_id"],
    )
    assert {hit.id for hit in reader.search("hat", k=20)} == {*range(20)}
    assert {hit.record["kind"] for hit in reader.search("navy shirt")} == {"shirt"}


def test_one_upsert_rewrites_few_pages(shop, products):
    shop.upsert([products[n % 120] | {"sku": n} for n in range(5000)])
    path = shop.folder / "collection.a2lh"
    before = np.fromfile(path, "V4096")
    shop.upsert([products[0] | {"sku": "one"}])
    assert (np.fromfile(path, "V4096")[: len(before)] != before).sum() < len(before) / 15


WRITER = """
import itertools, sys
from a2lh.collection import Collection
shop = Collection.open(sys.argv[1])
for turn in itertools.count(int(sys.argv[2])):
    shop.upsert([{"sku": n, "title": "navy shirt", "turn": turn} for n in range(300)])
    print(flush=True)
"""


@pytest.mark.parametrize("delay", [0, 0.013, 0.031])
def test_readers_and_a_kill_see_whole_changes_only(shop, delay):
    def turns(collection):
        hits = collection.search("navy shirt", k=999, where={"turn": {">=": 0}})
        assert len(hits) == 300
        [turn] = {hit.record["turn"] for hit in hits}
        return turn

    command = [sys.executable, "-c", WRITER, shop.folder, "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as writer:
        try:
            writer.stdout.readline()
            seen = set()
            while len(seen) < 4 and writer.poll() is None:
                seen.add(turns(shop))
            time.sleep(delay)
        finally:
            writer.kill()
    assert len(seen) == 4
    assert turns(Collection.open(shop.folder)) == turns(shop) >= max(seen)


def test_threads_may_share_a_collection(shop):
    def work(n):
        shop.upsert([{"sku": n, "title": f"navy shirt number{n}"}])
        return shop.search(f"navy shirt number{n}")[0].id

    with ThreadPoolExecutor(4) as pool:
        assert [*pool.map(work, range(20))] == [*range(20)]


def test_a_damaged_file_is_named(shop):
    path = shop.folder / "collection.a2lh"
    shop.close()
    path.write_bytes(
        path.read_bytes().replace(b'"Alder navy shirt", "k', b'"Alder navy skirt", "k')
    )
    with pytest.raises(FormatError, match="fails its checksum"):
        Collection.open(shop.folder)["p000"]
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(FormatError, match="is damaged"):
        Collection.open(shop.folder)


def test_a_collection_of_version_1_is_converted_by_its_first_change(tmp_path):
    old = Path(__file__).parents[1] / "fixtures/v1/collection.a2lh"
    path = Path(shutil.copy(old, tmp_path))
    photos, reader = Collection.open(tmp_path), Collection.open(tmp_path)
    hits = photos.search("bright", k=6)
    assert (len(hits), path.read_bytes()) == (6, old.read_bytes())
    assert {h.record["text"] for h in photos.search("bright", where={"labels": "night"})} == {
        "dim 0",
        "dim 1",
        "dim 2",
    }
    photos.remove(hits[0].id)
    assert path.read_bytes().startswith(b"SQLite")
    assert Collection.open(tmp_path).search("bright") == reader.search("bright") == hits[1:]
