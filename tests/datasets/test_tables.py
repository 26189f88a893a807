"""Tables as people save them."""

import csv

import numpy as np
import pandas as pd
import pytest

from a2lh import load_dataset
from a2lh._tools.datasets.writing import write_table

VALUES = np.round(np.random.default_rng(0).standard_normal((24, 3)), 4)
NAMES = ["café", "tea", "ice cream"] * 8
FRAME = pd.DataFrame(VALUES, columns=["width", "height", "depth"]).assign(label=NAMES)
IDS = [f"{7 * i % 24:03}" for i in range(24)]
CLEAN = FRAME.to_csv(index=False)

SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "semicolons": FRAME.to_csv(index=False, sep=";", decimal=",").encode(),
    "semicolons, no header": FRAME.to_csv(index=False, header=False, sep=";", decimal=",").encode(),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=",").encode(),
    "sep line": ("sep=;\n" + FRAME.to_csv(index=False, sep=";")).encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "empty rows": ("\n" + CLEAN.replace("\n", "\n\n,,,\n  \n")).encode(),
    "title": ("Sizes, by day\nExported in 2024,,,\n\n" + CLEAN).encode(),
    "comment": ("# made by hand\n" + CLEAN).encode(),
    "no header": FRAME.to_csv(index=False, header=False).encode(),
    "index": FRAME.to_csv().encode(),
    "index, no header": FRAME.to_csv(header=False).encode(),
    "index without a name": FRAME.to_csv(index_label=False).encode(),
    "numbered columns": FRAME.set_axis(range(4), axis=1).to_csv(index=False).encode(),
    "upper case": FRAME.rename(columns=str.upper)
    .assign(ID=range(500, 524))
    .to_csv(index=False)
    .encode(),
    "ids of things": FRAME.assign(photoId=IDS, user_id=7).to_csv(index=False).encode(),
    "padding": CLEAN.replace(",", " , ").encode(),
    "quotes": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL).encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "parquet": FRAME.set_index(pd.Index(IDS)).to_parquet(),
    "parquet of lists": pd.DataFrame(
        {"v": [*VALUES], "labels": [[name] for name in NAMES]}
    ).to_parquet(),
}


def load(tmp_path, content, **options):
    (tmp_path / "table.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return load_dataset(tmp_path / "table.csv", **options)


def labels(dataset):
    return ["|".join(map(str, dataset.classes[row > 0])) for row in dataset.labels]


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_clean_result(tmp_path, name):
    dataset = load(tmp_path, SAVED[name])
    [matrix] = dataset.features.values()
    np.testing.assert_array_equal(matrix, VALUES)
    assert labels(dataset) == NAMES


def test_plain_text_matrices(tmp_path):
    np.savetxt(tmp_path / "image.txt", VALUES, "%12.4f", header="three columns")
    np.savetxt(tmp_path / "labels.txt", np.arange(24) % 2 + 1, "%d")
    dataset = load_dataset(tmp_path / "image.txt", tmp_path / "labels.txt")
    np.testing.assert_array_equal(dataset.features["image"], VALUES)
    assert labels(dataset) == ["1", "2"] * 12


def test_tables_are_joined_on_their_ids(tmp_path):
    named = FRAME.assign(id=IDS)
    named.drop(columns="label").to_csv(tmp_path / "a.csv")
    named[["id", "width", "depth"]][::-1].to_csv(tmp_path / "b.csv", index=False)
    named[["id", "label"]][2:].sort_values("id").to_csv(tmp_path / "c.csv", index=False)
    dataset = load_dataset(tmp_path)
    np.testing.assert_array_equal(dataset.features["b"], VALUES[:, ::2])
    assert (dataset.ids.tolist(), labels(dataset)) == (IDS, ["", "", *NAMES[2:]])
    FRAME[["width", "depth"]].assign(id=range(500, 524)).to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(ValueError, match="a and b do not share the ids '000'"):
        load_dataset(tmp_path)


def test_one_table_with_modalities_labels_and_a_split(tmp_path):
    header = "image_0,image_1,text_0,text_1,label_cat,label_dog,split\n"
    dataset = load(tmp_path, header + "1,2,3,4,1,0,train\n5,6,7,8,1,1,TEST\n9,1,2,3,0,1,train\n")
    assert {n: m[1].tolist() for n, m in dataset.features.items()} == {
        "image": [5, 6],
        "text": [7, 8],
    }
    assert dataset.labels.tolist() == [[1, 0], [1, 1], [0, 1]]
    assert {n: rows.tolist() for n, rows in dataset.splits.items()} == {
        "train": [0, 2],
        "query": [1],
    }


def test_the_columns_of_splits_are_matched_by_name(tmp_path):
    FRAME[:18].to_csv(tmp_path / "train.csv", index=False)
    FRAME[18:][FRAME.columns[::-1]].to_csv(tmp_path / "test.csv", index=False)
    dataset = load_dataset(tmp_path)
    np.testing.assert_array_equal(dataset.features["x"], VALUES)
    assert (labels(dataset), len(dataset.splits["query"])) == (NAMES, 6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\na,b,c\n1,2,3\n\n4,oops,6\n7,8,9\n", r"row 6, column 2 \('b'\) has 'oops'"),
        ("1.5,x,3\n4,5,6\n7,8,9\n", "row 1, column 2 has 'x'"),
        ("a,b\n1.5,2\n3.5,\n5,6\n", r"row 3, column 2 \('b'\) is empty"),
        ("a,b\n1.5,2\n3,NaN\n5,6\n", "row 3, column 2.*not a finite number"),
        ("a;b\n1,5;2\n3,5;1.234\n", "row 3, column 2.*'1.234'"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "row 4 has more"),
        ("a,b\n1,2\n3,4\n5,6,7,8\n", "row 4 has 4 cells"),
        ("a\tb\n1,234\t5\n2,345\t6\n", "decimals or thousands.*decimal="),
        ("0,1,2\n3,1,1\n0,0,4\n", "header or data.*header="),
        (FRAME.set_index(np.arange(24) ** 2).to_csv(header=False), "ids or a feature.*id_column="),
    ],
)
def test_bad_and_unclear_tables(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        load(tmp_path, content)


@pytest.mark.parametrize(("name", "encoding"), [("Кошка", "cp1251"), ("动物园", "gbk")])
def test_another_code_page_is_not_taken_for_windows_1252(tmp_path, name, encoding):
    content = f"a,b,label\n0.5,2,dog\n0.7,3,{name}\n".encode(encoding)
    with pytest.raises(ValueError, match=r"line 3.*encoding="):
        load(tmp_path, content)
    assert labels(load(tmp_path, content, encoding=encoding)) == ["dog", name]


def test_options_settle_them(tmp_path):
    def first(content, **options):
        return load(tmp_path, content, **options).features["table"][0].tolist()

    assert first("a\tb\n1,234\t5\n2,345\t6\n", decimal=",") == [1.234, 5]
    assert first("a\tb\n1,234\t5\n2,345\t6\n", decimal=".") == [1234, 5]
    assert first("0,1,2\n3,1,1\n0,0,4\n", header=False) == [0, 1, 2]
    squares = FRAME.set_index(np.arange(24) ** 2).to_csv(header=False)
    assert first(squares, id_column="1") == VALUES[0].tolist()
    assert first(squares, id_column=False) == [0, *VALUES[0]]
    assert first("a,b,kind\n0.5,2,1\n0.7,3,2\n", labels="Kind") == [0.5, 2]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_table(
        tmp_path / "out.csv", {"id": np.array(["=1+1", " @x", "-a", "b,c"]), "n": np.arange(-4, 0)}
    )
    assert (tmp_path / "out.csv").read_text().split("\n")[1:5] == [
        "'=1+1,-4",
        "' @x,-3",
        "'-a,-2",
        '"b,c",-1',
    ]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([["a", "b c"], [], ["a"]], ["a|b c", "", "a"]),
        ([[3, 4], [0, 4], [0, 3]], ["3|4", "0|4", "0|3"]),
        (["[1.0, 2.0]", "[10.0]", "[np.int64(2)]"], ["1|2", "10", "2"]),
        (["0 1", "1", "2;0"], ["0|1", "1", "0|2"]),
    ],
)
def test_several_labels_in_a_cell(tmp_path, cells, expected):
    frame = FRAME[:3].assign(label=cells)
    assert labels(load(tmp_path, frame.to_csv(index=False))) == expected
    assert labels(load(tmp_path, frame.to_parquet())) == expected


def test_stray_columns_beside_modalities(tmp_path):
    frame = pd.DataFrame(
        np.tile(VALUES, 2), columns=[f"{m}{i}" for m in ("img", "txt") for i in range(3)]
    )
    extras = {"year": 1999, "is_train": np.arange(24) < 20, "pid": np.array(IDS, int) + 100}
    dataset = load(tmp_path, frame.assign(**extras).to_csv(index=False))
    assert {name: m.shape[1] for name, m in dataset.features.items()} == {"img": 3, "txt": 3}
    assert (len(dataset.splits["train"]), dataset.ids[1]) == (20, 107)
    with pytest.raises(ValueError, match=r"row 2, column 1.*'\?'"):
        load(tmp_path, frame.assign(img0=["?"] * 20 + [1, 2, 3, 4]).to_csv(index=False))


@pytest.mark.parametrize("column", ["split", "is_test"])
def test_the_split_follows_its_table_s_ids(tmp_path, column):
    is_test = np.arange(24) >= 20
    named = FRAME.assign(id=IDS, is_test=is_test, split=np.where(is_test, "test", "train"))
    named[["id", "width", "depth"]].to_csv(tmp_path / "a.csv", index=False)
    named[["id", "label", column]][::-1].to_csv(tmp_path / "b.csv", index=False)
    assert load_dataset(tmp_path).splits["query"].tolist() == [20, 21, 22, 23]


def test_a_split_column_says_more_than_the_file_s_name(tmp_path):
    words = ["train"] * 18 + ["dev"] * 2 + ["test"] * 4
    FRAME.assign(split=words).to_csv(tmp_path / "train.csv", index=False)
    (tmp_path / "more.txt").touch()
    dataset = load_dataset(tmp_path)
    assert {name: len(rows) for name, rows in dataset.splits.items()} == {"train": 18, "query": 4}
    assert "leaves out the items marked 'dev'" in dataset.notes["train.split (24)"]
    assert "read only if it is named" in dataset.notes["more.txt"]


def test_validation_rows_are_not_the_rest(tmp_path):
    rows = {"train_idx": np.arange(16), "val_idx": np.arange(16, 20)}
    np.savez(tmp_path / "data.npz", X=VALUES, labels=NAMES, **rows)
    assert load_dataset(tmp_path).splits["query"].tolist() == [20, 21, 22, 23]


def test_fractions_are_no_ids_and_a_missing_id_column_is_named(tmp_path):
    content = FRAME.rename(columns={"depth": "heat_index"}).assign(id=IDS).to_csv(index=False)
    np.testing.assert_array_equal(load(tmp_path, content).features["table"], VALUES)
    assert load(tmp_path, content, id_column="ID").ids.tolist() == IDS
    with pytest.raises(ValueError, match="no table has a column 'di'"):
        load(tmp_path, content, id_column="di")


def test_a_first_row_that_sounds_like_a_header_is_kept(tmp_path):
    dataset = load(tmp_path, "black lab,0.1,0.2\n" + "pug,0.3,0.4\ncat,0.5,0.6\n" * 3)
    assert labels(dataset)[:2] == ["black lab", "pug"]
