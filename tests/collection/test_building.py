"""Building from every kind of table, and going on after an interruption."""

import json
import zlib

import numpy as np
import pandas as pd
import polars as pl
import pytest

from a2lh import DataWarning
from a2lh._tools.collection.coding import features
from a2lh._tools.collection.coding.features import Extraction
from a2lh.collection import Collection
from tests.samples import run_python


def saved(write, name):
    def make(rows, folder):
        write(pd.DataFrame(rows), folder / name)
        return folder / name

    return make


TABLES = {
    "pandas": lambda rows, _: pd.DataFrame(rows).set_index("sku"),
    "polars": lambda rows, _: pl.DataFrame(rows),
    "csv": saved(lambda frame, path: frame.to_csv(path, index=False), "t.csv"),
    "utf-16": saved(
        lambda f, path: f.to_csv(path, sep=";", index=False, encoding="utf-16"), "t.csv"
    ),
    "parquet": saved(lambda frame, path: frame.set_index("sku").to_parquet(path), "t.parquet"),
    "jsonl": saved(lambda f, path: f.to_json(path, orient="records", lines=True), "t.jsonl"),
    "excel": saved(lambda frame, path: frame.to_excel(path, index=False), "t.xlsx"),
}


@pytest.mark.parametrize("kind", TABLES)
def test_every_kind_of_table_gives_the_same_records(kind, products, roles, original, tmp_path):
    built = Collection.build(TABLES[kind](products, tmp_path), tmp_path / "c", **roles)
    assert [built[id] for id in built] == [original[id] for id in original]
    assert built.search(vector=products[5]["embedding"])[0].id == "p005"


def test_cells_of_a_text_file_are_not_changed(tmp_path):
    lines = ["id,text,zip,price", "007,NA,01234,1.5", "7,null,99501,", f"{2**63 + 1},1e5,,2"]
    (tmp_path / "t.csv").write_text("\n".join(lines))
    built = Collection.build(tmp_path / "t.csv", tmp_path / "c", text="text")
    assert [[*built[id].values()] for id in built] == [
        ["007", "NA", "01234", 1.5],
        ["7", "null", "99501", None],
        [str(2**63 + 1), "1e5", None, 2],
    ]


def test_records_may_lack_any_column(products, roles, tmp_path):
    gaps = ("title", "embedding", "kind")
    rows = [{k: v for k, v in p.items() if k != gaps[n % 3]} for n, p in enumerate(products)]
    with pytest.warns(DataWarning, match="nothing to be found by: number 121"):
        built = Collection.build([*rows, {"sku": "empty"}], tmp_path, **roles)
    found = [products[int(hit.id[1:])] for hit in built.search("navy watch", k=5)]
    assert {(product["colour"], product["kind"]) for product in found} == {("navy", "watch")}
    assert built.search("navy watch", k=121)[-1].id == "empty"


def test_vectors_in_several_columns_without_labels_or_ids(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 4)))
    built = Collection.build(frame, tmp_path, vectors=frame.columns)
    assert [built.search(vector=row + 0.01)[0].id for row in frame.to_numpy()] == [*range(50)]


class Hashing:
    def __init__(self, seed=0):
        self.seed = seed

    def encode(self, texts):
        def vector(word):
            return np.random.default_rng(self.seed + zlib.crc32(word.encode())).normal(size=32)

        return [sum(map(vector, text.split())) for text in texts]


def test_any_object_can_encode_the_text(products, tmp_path):
    Collection.build(products, tmp_path, id="sku", text="title", text_model=Hashing())
    first = Collection.open(tmp_path, text_model=Hashing()).search("amber backpack")[0]
    assert first.record["title"].endswith("amber backpack")
    with pytest.raises(ValueError, match="pass it again"):
        Collection.open(tmp_path).search("amber")
    with pytest.raises(ValueError, match="not the one that this collection was built with"):
        Collection.open(tmp_path, text_model=Hashing(1)).search("amber")


def test_an_interrupted_build_goes_on_where_it_was(products, roles, tmp_path, monkeypatch):
    options, sizes, batch = roles | {"sample_size": 60}, [], Extraction.batch
    whole = Collection.build(products, tmp_path / "whole", **options)

    def counted(extractors, entries, *arguments):
        sizes.append(len(entries))
        if len(sizes) == 3:
            raise KeyboardInterrupt
        return batch(extractors, entries, *arguments)

    monkeypatch.setattr(features, "ENTRIES_AT_ONCE", 25)
    monkeypatch.setattr(Extraction, "batch", counted)
    with pytest.raises(KeyboardInterrupt):
        Collection.build(products, tmp_path / "c", **options)
    with pytest.raises(ValueError, match="is not a collection"):
        Collection.open(tmp_path / "c")
    resumed = Collection.build(products, tmp_path / "c", **options)
    assert sum(sizes) - sizes[2] == 120  # Only the interrupted batch is read twice.
    assert [path.name for path in resumed.folder.iterdir()] == ["collection.a2lh"]
    hits = [[hit.id for hit in c.search("ivory shirt", k=120)] for c in (resumed, whole)]
    assert hits[0] == hits[1]


def test_a_new_build_takes_the_place_of_the_old_for_its_readers(shop, products):
    with pytest.raises(ValueError, match="overwrite=True"):
        Collection.build(products, shop.folder, text="title")
    Collection.build(products[:40], shop.folder, text="colour", overwrite=True)
    assert (len(shop), shop.search("navy")[0].id) == (40, 0)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([{"a": "x"}], {}, "name the columns to search by"),
        ([{"a": "x"}], {"text": "b"}, "no column 'b'; it has 'a'"),
        ([{"a": "x"}], {"text": "a"}, "too few records"),
        ({"a": ["x", "y"]}, {"text": "a"}, "list of dicts"),
        ([{"id": 1, "a": "x"}, {"id": "1", "a": "y"}], {"text": "a"}, "several records: '1'"),
        ([{"id": 1, "a": "x"}, {"a": "y"}], {"text": "a"}, "record 2: it has no id"),
        ([{"id": 1.5, "a": "x"}], {"text": "a"}, "text or an integer"),
        ([{"v": [1, 2]}, {"v": [1]}], {"vectors": "v"}, "record 2: its vector has 1"),
        ([{"v": "one two"}], {"vectors": "v"}, "not a vector"),
        ([{"a": "x", "b": object()}], {"text": "a"}, "column 'b'.*cannot be stored"),
    ],
)
def test_a_bad_table_names_its_cause(rows, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        Collection.build(rows, tmp_path / "c", **options)
    assert not (tmp_path / "c/collection.a2lh").exists()


def test_serving_loads_no_trainer(original):
    code = f"""
import json, sys
from a2lh.collection import Collection
found = Collection.open({str(original.folder)!r}).search("Elm navy watch")[0].record["title"]
print(json.dumps([found, [name for name in ("sklearn", "torch", "pandas") if name in sys.modules]]))
"""
    assert json.loads(run_python(code)) == ["Elm navy watch", []]
