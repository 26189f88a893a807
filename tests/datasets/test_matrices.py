"""MATLAB and NumPy files, in the field's conventions."""

import pickle
import struct

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from a2lh import load_dataset

RNG = np.random.default_rng(0)
IMAGE, TAGS = RNG.random((40, 7)), (RNG.random((40, 12)) < 0.3).astype(float)
CLASS = np.arange(40) % 4
ONE_HOT = np.eye(4)[CLASS]
MULTI = np.maximum(ONE_HOT, RNG.random((40, 4)) < 0.2)
A, B = slice(30), slice(30, None)


def cell(*values):
    array = np.empty((1, len(values)), object)
    for i, value in enumerate(values):
        array[0, i] = value
    return array


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def assert_clean(dataset, labels, splits=None):
    for found, expected in zip(dataset.features.values(), (IMAGE, TAGS), strict=True):
        np.testing.assert_array_equal(dense(found), expected)
    np.testing.assert_array_equal(dataset.labels, labels)
    expected = {name: list(range(40))[rows] for name, rows in (splits or {}).items()}
    assert {name: rows.tolist() for name, rows in dataset.splits.items()} == expected


def split(names, rows, turn=lambda m: m, labels=MULTI):
    return {
        name: turn(m[rows]) for name, m in zip(names.split(), (IMAGE, TAGS, labels), strict=True)
    }


TRAIN_AND_QUERY = {"train": A, "query": B}
CONVENTIONS = {
    "tr te": (split("I_tr T_tr L_tr", A) | split("I_te T_te L_te", B), MULTI, TRAIN_AND_QUERY),
    "tr te db, as columns": (
        split("I_tr T_tr L_tr", A, np.transpose)
        | split("I_te T_te L_te", B, np.transpose)
        | split("I_db T_db L_db", A, np.transpose),
        MULTI,
        {"train": A, "query": B, "database": A},
    ),
    "database and test": (
        split("XDatabase YDatabase databaseL", slice(10, None))
        | split("XTest YTest testL", slice(10)),
        MULTI,
        {"query": slice(10), "database": slice(10, None)},
    ),
    "glued": (
        split("imgtrain txttrain trainlabel", A) | split("imgtest txttest testlabel", B),
        MULTI,
        TRAIN_AND_QUERY,
    ),
    "all, with signs": (
        {"XAll": IMAGE, "YAll": sparse.csc_array(TAGS), "LAll": 2 * MULTI - 1},
        MULTI,
        None,
    ),
    "cells": (
        {"X": cell(IMAGE.T, sparse.csc_array(TAGS.T)), "Y": CLASS[None] + 1, "k": 4},
        ONE_HOT,
        None,
    ),
    "cells, many labels": ({"fea": cell(IMAGE, TAGS), "Y": MULTI}, MULTI, None),
    "names": ({"x1": IMAGE, "x2": TAGS, "gnd": cell(*(f"c{c}" for c in CLASS))}, ONE_HOT, None),
    "twice the same labels": (
        {"v": cell(IMAGE, TAGS), "gt": CLASS, "labels": ONE_HOT},
        ONE_HOT,
        None,
    ),
    "a struct": ({"s": {"pic": IMAGE, "tags": TAGS, "truth": CLASS}}, ONE_HOT, None),
    "no usual name": (
        {"a": IMAGE, "b": TAGS, "who": CLASS + 1, "order": np.arange(40), "W": np.ones((3, 5))},
        ONE_HOT,
        None,
    ),
    "row numbers": (
        {
            "image": IMAGE,
            "text": TAGS,
            "labels": MULTI,
            "trainIdx": np.arange(1, 31),
            "testIdx": np.arange(31, 41),
        },
        MULTI,
        TRAIN_AND_QUERY,
    ),
}


@pytest.mark.parametrize("name", CONVENTIONS)
def test_conventions(tmp_path, name):
    variables, labels, splits = CONVENTIONS[name]
    scipy.io.savemat(tmp_path / "data.mat", variables)
    assert_clean(load_dataset(tmp_path / "data.mat"), labels, splits)


def test_version_7_3(tmp_path):
    h5py = pytest.importorskip("h5py", reason="needs a2lh[files]")
    with h5py.File(tmp_path / "data.mat", "w", userblock_size=512) as file:

        def put(name, value, kind="double"):
            file[name] = value.T
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        tags, group = sparse.csc_array(TAGS), file.create_group("#refs#/tags")
        group.attrs["MATLAB_sparse"] = 40
        group["data"], group["ir"], group["jc"] = tags.data, tags.indices, tags.indptr
        put("X", np.array([[put("#refs#/a", IMAGE), group.ref]], h5py.ref_dtype), "cell")
        names = [
            put(f"#refs#/n{i}", np.array([[99, 48 + c]], np.uint16), "char")
            for i, c in enumerate(CLASS)
        ]
        put("label", np.array([names], h5py.ref_dtype), "cell")
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
    dataset = load_dataset(tmp_path / "data.mat")
    assert_clean(dataset, ONE_HOT)
    assert dataset.classes.tolist() == ["c0", "c1", "c2", "c3"]


def test_several_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", IMAGE)
    sparse.save_npz(tmp_path / "tags.npz", sparse.coo_array(TAGS))
    np.savez(
        tmp_path / "z.npz", y=CLASS, is_query=np.arange(40) >= 30, extra=np.array([{}], object)
    )
    dataset = load_dataset(tmp_path)
    assert_clean(dataset, ONE_HOT, TRAIN_AND_QUERY)
    assert "nothing is unpickled" in dataset.notes["extra"]
    named = load_dataset(
        {"photo": tmp_path / "a.npy", "words": tmp_path / "tags.npz"}, tmp_path / "z.npz"
    )
    assert [*named.features] == ["photo", "words"]


def test_files_named_for_their_split(tmp_path):
    for name, rows in (("train", A), ("test", B)):
        np.savez(tmp_path / name, **split("image text labels", rows))
    assert_clean(
        load_dataset([tmp_path / "test.npz", tmp_path / "train.npz"]), MULTI, TRAIN_AND_QUERY
    )


@pytest.mark.parametrize(
    ("variables", "message", "options"),
    [
        (
            {"X": IMAGE, "Y": TAGS},
            r"labels or binary features.*X \(40 x 7\), Y \(40 x 12\)",
            {"labels": "Y"},
        ),
        (
            {"X": IMAGE, "gt": CLASS, "labels": CLASS // 2},
            "any of 'gt', 'labels'.*labels=",
            {"labels": "gt"},
        ),
        (
            {"X": RNG.random((40, 40)), "gt": CLASS},
            "rows or as columns.*items=",
            {"items": "columns"},
        ),
        ({"X": IMAGE, "text": TAGS[1:], "gt": CLASS}, "text does not match", {"features": ["X"]}),
    ],
)
def test_two_readings_are_refused_until_an_option_settles_it(tmp_path, variables, message, options):
    scipy.io.savemat(tmp_path / "data.mat", variables)
    with pytest.raises(ValueError, match=message):
        load_dataset(tmp_path / "data.mat")
    dataset = load_dataset(tmp_path / "data.mat", **options)
    np.testing.assert_array_equal(
        dataset.features["X"], variables["X"].T if "items" in options else IMAGE
    )


def nested_cells(depth):
    """Written by hand, because SciPy could not write it either."""
    head = struct.pack("<10I", 6, 8, 1, 0, 5, 8, 1, 1, 1 | 1 << 16, ord("c"))
    levels = (struct.pack("<II", 14, 48 * (depth - i)) + head for i in range(depth))
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + b"".join(levels) + struct.pack("<II", 14, 0)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mat", nested_cells(30), "nested"),
        ("a.mat", nested_cells(200_000), "cannot be read as a MATLAB file"),
        ("a.mat", nested_cells(3)[:-30], "cannot be read as a MATLAB file"),
        ("a.npy", b"\x93NUMPY\1\0\xff", "damaged"),
        ("a.npz", b"PK\3\4 and no more", "damaged"),
        ("a.pkl", pickle.dumps([1]), "never loaded"),
        ("a.parquet", b"PAR1 and no more", "Parquet"),
        ("a.csv", b"", "is empty"),
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "is an image"),
    ],
    ids=range(9),
)
def test_bad_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        load_dataset(tmp_path / name)


def test_a_size_that_cannot_be_held_is_refused(tmp_path):
    h5py = pytest.importorskip("h5py", reason="needs a2lh[files]")
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        file.create_dataset("X", (10**7, 10**6), float, chunks=(1, 1))
    with pytest.raises(ValueError, match="GB of memory"):
        load_dataset(tmp_path / "huge.mat")


@pytest.mark.parametrize(
    ("files", "n_items", "widths", "n_classes", "splits"),
    [
        ("mat/wikiData.mat", 2866, [128, 10], 10, {"train": 2173, "query": 693}),
        ("mat/uci_all.mat", 2000, [76, 64, 240], 10, {"train": 1500, "query": 500}),
        ("mat/Handwritten.mat", 2000, [216, 76, 64, 6, 240, 47], 10, {}),
        ("mat/emotions_v73.mat", 593, [8, 64], 6, {}),
        ("mat/Cora.mat", 2708, [2708, 1433, 2708, 2708], 7, {}),
        ("mat/mirflickr25k-?all.mat", 20015, [1386], 24, {}),
        ("mirflickr25k.npz", 20015, [512, 1386], 24, {"train": 18015, "query": 2000}),
    ],
)
def test_real_files(data, files, n_items, widths, n_classes, splits):
    if "v73" in files:
        pytest.importorskip("h5py", reason="needs a2lh[files]")
    dataset = load_dataset([*data.glob(files)])
    assert [m.shape for m in dataset.features.values()] == [(n_items, width) for width in widths]
    assert dataset.labels.shape == (n_items, n_classes)
    assert {name: len(rows) for name, rows in dataset.splits.items()} == splits


def test_by_products_are_left_out(tmp_path):
    extras = {"S": MULTI @ MULTI.T, "B": 2 * TAGS - 1, "mask": ONE_HOT}
    np.savez(tmp_path / "data", I=IMAGE, T=TAGS, L=MULTI, **extras)
    assert_clean(load_dataset(tmp_path / "data.npz"), MULTI)


def test_a_split_without_labels_is_kept(tmp_path):
    np.savez(tmp_path / "data", **split("I_tr T_tr L_tr", A), I_te=IMAGE[B], T_te=TAGS[B])
    assert_clean(
        load_dataset(tmp_path / "data.npz"), MULTI * (np.arange(40) < 30)[:, None], TRAIN_AND_QUERY
    )


@pytest.mark.parametrize("item", [IMAGE[0], IMAGE[:1]])
def test_one_item(tmp_path, item):
    np.save(tmp_path / "q", item)
    np.testing.assert_array_equal(load_dataset(tmp_path / "q.npy").features["q"], IMAGE[:1])
