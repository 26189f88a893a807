"""Tables that could be misread in silence: the right values, and a word where doubt remains."""

import unicodedata
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

from a2lh import A2LH, DataWarning, Modalities, load_dataset
from a2lh._tools.datasets.formats.delimited import MAX_COLUMNS
from a2lh._tools.datasets.formats.tables import TableOptions
from a2lh._tools.datasets.readers import read_variables
from a2lh._tools.datasets.writing import write_table

pytestmark = pytest.mark.filterwarnings("error::a2lh.DataWarning")
N = 30
RNG = np.random.default_rng(0)
A, B = np.round(RNG.normal(size=(2, N, 3)), 3)
Y = np.arange(N) % 3
ORDER = RNG.permutation(N)
IMAGE = pd.DataFrame(A, columns=["red", "green", "blue"])
TEXT = pd.DataFrame(B, columns=["tone", "mood", "pace"])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def classes_of(dataset):
    return dataset.classes[dataset.labels.argmax(axis=1)].tolist()


@pytest.mark.parametrize("keys", [1000 + 7 * np.arange(N), [f"AB-{i}" for i in range(N)]])
@pytest.mark.parametrize("place", [0, 3])
def test_a_shared_key_of_any_name_joins_the_tables(keys, place):
    for name, frame, rows in (("image", IMAGE.assign(label=Y), range(N)), ("text", TEXT, ORDER)):
        frame = frame.copy()
        frame.insert(place, "artikel", keys)
        frame.iloc[[*rows]].to_csv(f"{name}.csv", index=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the tables are joined on 'artikel'")
        dataset = load_dataset("image.csv", "text.csv")
    np.testing.assert_array_equal(dataset.features["text"], B)
    np.testing.assert_array_equal(dataset.ids, keys)


@pytest.mark.parametrize("index", [pd.RangeIndex(5, 5 + N, name="item"), pd.Index(ORDER * 3)])
def test_the_index_that_pandas_keeps_in_parquet_joins_the_tables(index):
    IMAGE.set_index(index).to_parquet("image.parquet")
    pd.DataFrame({"label": Y}, index).iloc[ORDER].to_parquet("labels.parquet")
    assert classes_of(load_dataset("image.parquet", "labels.parquet")) == Y.tolist()


def test_rows_that_one_table_lacks_become_absent_modalities():
    IMAGE.assign(id=range(100, 130), label=Y).iloc[2:].to_csv("image.csv", index=False)
    TEXT.assign(id=range(100, 130)).iloc[:-3].to_csv("text.csv", index=False)
    with pytest.warns(DataWarning, match="lacks"):
        dataset = load_dataset("image.csv", "text.csv")
    for name, values, count in (("image", A, 28), ("text", B, 27)):
        has = dataset.present[name]
        assert has.sum() == count
        np.testing.assert_array_equal(dataset.features[name][has], values[dataset.ids[has] - 100])


def test_frames_in_two_orders_are_warned_of():
    with pytest.warns(DataWarning, match="order"):
        A2LH(8, refine=False).fit({"image": IMAGE, "text": TEXT.iloc[ORDER]}, Y)


def test_polars_frames_keep_their_column_names():
    frames = {"image": pl.from_pandas(IMAGE), "text": pl.from_pandas(TEXT)}
    model = A2LH(8, refine=False).fit(Modalities(frames)[np.arange(24)], Y[:24])
    with pytest.raises(ValueError, match="'red'"):
        model.encode({"image": IMAGE.rename(columns={"red": "pink"})})


def test_a_column_named_compute_is_no_dask_array():
    frame = IMAGE.rename(columns={"red": "compute", "green": "dask"})
    model = A2LH(8, refine=False).fit(frame, Y)
    np.testing.assert_array_equal(model.encode(frame), model.encode(A))


@pytest.mark.parametrize(
    ("side", "reason"),
    [(np.eye(3)[Y][:, ::-1], "copy of the labels"), (np.c_[Y != 0, Y != 1] * 1.0, "mask")],
)
def test_side_data_is_left_out_unless_it_is_named(side, reason):
    np.savez("data.npz", image=A, text=B, extra=side, labels=Y)
    with pytest.warns(DataWarning, match=reason):
        assert [*load_dataset("data.npz").features] == ["image", "text"]
    assert "extra" in load_dataset("data.npz", features=["image", "extra"]).features


def test_a_constant_modality_and_ids_as_labels_get_a_remark():
    with pytest.warns(DataWarning, match="'text'"):
        A2LH(8, refine=False).fit({"image": A, "text": np.ones((N, 2))}, Y)
    with pytest.warns(DataWarning, match="look like ids"):
        A2LH(8, refine=False).fit(RNG.normal(size=(60, 3)), np.arange(60))


@pytest.mark.parametrize("separator", ",;\t")
def test_long_integers_stay_exact(separator):
    ids, hashes = 10**17 + 1 + 7 * np.arange(N), RNG.integers(2**63, 2**64, N, dtype="u8")
    frame = IMAGE.assign(label=10**17 + Y, photo=ids, phash=hashes)
    frame.to_csv("table.csv", index=False, sep=separator)
    dataset = load_dataset("table.csv", id_column="photo")
    assert (classes_of(dataset), dataset.ids.tolist()) == ((10**17 + Y).tolist(), ids.tolist())
    np.testing.assert_array_equal(*dataset.features.values(), A)


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'."])
def test_marks_between_thousands(marks):
    values = np.round(1500 + 100 * A, 2)
    spell = str.maketrans(",.", marks)
    cells = [[f"{value:,.2f}".translate(spell) for value in row] for row in values]
    pd.DataFrame(cells, columns=IMAGE.columns).assign(label=Y).to_csv("table.csv", index=False)
    np.testing.assert_allclose(*load_dataset("table.csv").features.values(), values)


def test_a_total_is_no_item():
    frame = IMAGE.assign(label=Y).set_axis([f"p{i}" for i in range(N)]).astype({"label": object})
    frame.loc["Total"] = [*A.sum(axis=0), None]
    frame.to_csv("table.csv", index_label="id")
    with pytest.warns(DataWarning, match="'Total'"):
        np.testing.assert_array_equal(*load_dataset("table.csv").features.values(), A)


def test_spellings_of_a_label():
    names = [unicodedata.normalize(("NFC", "NFD")[i % 2], "café") for i in range(N - 2)]
    IMAGE.assign(label=[*names, "tea", "Tea"]).to_csv("table.csv", index=False)
    with pytest.warns(DataWarning, match="differ only in case"):
        assert load_dataset("table.csv").classes.tolist() == ["Tea", "café", "tea"]


def test_our_own_escaped_ids_join_again(tmp_path):
    ids = np.array([f"{'=-+@'[i % 4]}x{i}" for i in range(N)])
    write_table(tmp_path / "image.csv", {"id": ids, **IMAGE})
    pd.DataFrame({"id": ids, "label": Y}).iloc[ORDER].to_csv("labels.csv", index=False)
    dataset = load_dataset("image.csv", "labels.csv")
    assert (dataset.ids.tolist(), classes_of(dataset)) == (ids.tolist(), Y.tolist())


def test_several_label_columns():
    IMAGE.assign(sad=Y == 0, calm=Y > 0, fast=Y == 2).to_csv("table.csv", index=False)
    dataset = load_dataset("table.csv", labels=["sad", "calm", "fast"])
    assert dataset.classes.tolist() == ["sad", "calm", "fast"]
    np.testing.assert_array_equal(dataset.labels, np.c_[Y == 0, Y > 0, Y == 2])
    np.testing.assert_array_equal(*dataset.features.values(), A)


def test_triplets_are_not_three_items():
    np.savez("data.npz", X=np.c_[np.arange(90) // 3, np.arange(90) % 7, np.ones(90)].T[:, :20], y=Y)
    with pytest.raises(ValueError, match="row, column, value"):
        load_dataset("data.npz")


def test_too_many_columns_are_refused_at_once(tmp_path):
    (tmp_path / "wide.csv").write_text(("1.5," * MAX_COLUMNS + "1\n") * 3)
    with pytest.raises(ValueError, match="more than 200,000 columns"):
        load_dataset("wide.csv")


def test_a_long_cell_is_read():
    IMAGE.assign(label=Y, note=["x" * 140_000] + ["y"] * (N - 1)).to_csv("table.csv", index=False)
    assert classes_of(load_dataset("table.csv")) == Y.tolist()


def test_json_columns_of_numbers_are_never_dropped(tmp_path):
    def load(widths):
        lines = [f'{{"w": {w}, "h": 0.5, "label": "cat\\u0000"}}' for w in widths]
        (tmp_path / "t.jsonl").write_text("\n".join(lines))
        return load_dataset(tmp_path / "t.jsonl")

    dataset = load(['"1.5"', '"2.25"', "3"])
    assert (dataset.features["t"][:, 0].tolist(), [*dataset.classes]) == ([1.5, 2.25, 3], ["cat"])
    with pytest.raises(ValueError, match=r"row 2, column 1 \('w'\) has 'n/a'"):
        load([1.5, '"n/a"', 3])


def test_columns_beside_numbered_runs_are_features_too(tmp_path):
    titles = ["tempo", *(f"{run}_{n}" for run in ("band", "spread") for n in range(3))]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 7)).round(3), columns=titles)
    frame.assign(label=np.arange(30) % 3).to_csv(tmp_path / "songs.csv", index=False)
    with pytest.warns(DataWarning, match="'tempo' belong to no numbered run"):
        dataset = load_dataset(tmp_path / "songs.csv")
    assert [*dataset.features] == ["band", "spread", "other"]
    np.testing.assert_array_equal(dataset.features["other"], frame[["tempo"]])


def test_a_class_that_each_view_repeats_is_no_feature(tmp_path):
    views = {name: np.random.default_rng(0).random((60, n)) for name, n in (("a", 5), ("b", 7))}
    for name, matrix in views.items():
        np.savetxt(tmp_path / f"{name}.csv", np.c_[matrix, np.arange(60) // 15], "%.18g", ",")
    with pytest.warns(DataWarning, match="feature 6 of a is left out"):
        dataset = load_dataset(tmp_path / "a.csv", tmp_path / "b.csv", labels="8")
    for name, matrix in views.items():
        np.testing.assert_allclose(dataset.features[name], matrix)


def test_an_arff_file_of_only_binary_attributes(tmp_path):
    cells = (np.random.default_rng(0).random((40, 5)) < 0.4).astype(int)
    attributes = (f"@attribute {title} {{0,1}}" for title in ("path", "b", "c", "sky", "sea"))
    rows = (",".join(map(str, row)) for row in cells)
    (tmp_path / "t.arff").write_text("\n".join(["@relation r", *attributes, "@data", *rows]))
    with pytest.warns(DataWarning, match="only the last, 'sea', is read as the class"):
        load_dataset(tmp_path / "t.arff")
    dataset = load_dataset(tmp_path / "t.arff", labels=["sky", "sea"])
    np.testing.assert_array_equal(np.c_[dataset.features["t"], dataset.labels], cells)


def test_a_numbered_header_above_whole_numbers(tmp_path):
    cells = np.c_[np.random.default_rng(0).integers(900, size=(15, 6)), np.arange(15) // 5]
    np.savetxt(tmp_path / "t.csv", cells, "%d", ",", header="0,1,2,3,4,5,0", comments="")
    np.testing.assert_array_equal(
        load_dataset(tmp_path / "t.csv", labels="7").features["t"], cells[:, :6]
    )


def test_labels_between_commas(tmp_path):
    genres = ["Drama, Comedy", "Drama", "Comedy, Horror", "Horror"] * 3
    frame = pd.DataFrame(np.random.default_rng(0).random((12, 3))).assign(label=genres)
    frame.to_csv(tmp_path / "t.csv", index=False)
    dataset = load_dataset(tmp_path / "t.csv")
    assert dataset.classes.tolist() == ["Comedy", "Drama", "Horror"]
    assert dataset.labels[:3].tolist() == [[1, 1, 0], [0, 1, 0], [1, 0, 1]]


@pytest.mark.parametrize("columns", [["image", "caption"], ["caption", "image"]])
@pytest.mark.parametrize("n_each", [1, 2])
def test_a_table_of_paths_and_captions(tmp_path, columns, n_each):
    rows = [{"image": f"p/{n // n_each}.jpg", "caption": f"a dog, number {n}"} for n in range(8)]
    pd.DataFrame(rows)[columns].to_csv(tmp_path / "t.csv", index=False)
    [*variables] = read_variables(tmp_path / "t.csv", TableOptions())
    assert variables[0].ids.tolist() == [row["image"] for row in rows]


def test_hdf5_with_a_filter_that_is_not_installed(tmp_path):
    h5py = pytest.importorskip("h5py", reason="needs a2lh[files]")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        blosc = {"compression": 32001, "allow_unknown_filter": True}
        array = file.create_dataset("x", (8, 4), "f4", chunks=(8, 4), **blosc)
        array.id.write_direct_chunk((0, 0), bytes(64))
    with pytest.raises(ValueError, match="an HDF5 file: /x is compressed with the filter 32001"):
        load_dataset(tmp_path / "x.h5")


def test_a_lack_of_memory_is_not_called_damage(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    (tmp_path / "t.csv").write_text("a,b\n1,2\n")
    monkeypatch.setattr(pd, "read_csv", fail)
    with pytest.raises(MemoryError, match=r"t\.csv: there is not enough memory"):
        load_dataset(tmp_path / "t.csv")
