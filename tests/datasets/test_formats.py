"""One small data set in every format, and the formats that are refused by name."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from a2lh import load_dataset

X = np.round(np.random.default_rng(0).normal(size=(24, 3)), 3)
Y = np.arange(24) % 3
FRAME = pd.DataFrame(X, columns=["width", "height", "depth"]).assign(label=Y)
NESTED = pd.DataFrame({"embedding": X.tolist(), "label": Y})


def arff(path):
    header = "% A comment, with a comma\n@relation r\n"
    header += "".join(f"@attribute {name} numeric\n" for name in FRAME.columns[:3])
    rows = FRAME.to_csv(index=False, header=False)
    path.write_text(f"{header}@attribute kind {{0,1,2}}\n@data\n{rows}")


def parts(path):
    path.mkdir()
    for number in range(12):
        FRAME[2 * number : 2 * number + 2].to_parquet(path / f"part.{number}.parquet", index=False)
    (path / "_SUCCESS").touch()


def matlab_with_an_object(path):
    record = np.array([[(np.ones(2),)]], [("weights", object)])
    scipy.io.savemat(
        path, {"X": X, "labels": Y, "net": scipy.io.matlab.MatlabObject(record, "net")}
    )


WRITERS = {
    "a.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "lines.csv": lambda path: NESTED.to_json(path, orient="records", lines=True),
    "a.json": lambda path: NESTED.to_json(path, orient="records", indent=1),
    "a.xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=1),
    "a.arff": arff,
    "svmlight.txt": lambda path: dump_svmlight_file(X, Y, str(path)),
    "a.feather": FRAME.to_feather,
    "cells.csv": lambda path: NESTED.to_csv(path, index=False),
    "structs.parquet": NESTED.assign(image=[{"path": "a.jpg"}] * 24).to_parquet,
    "parts": parts,
    "a.mat": matlab_with_an_object,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_items(tmp_path, name):
    WRITERS[name](tmp_path / name)
    dataset = load_dataset(tmp_path / name)
    [features] = dataset.features.values()
    np.testing.assert_allclose(sparse.csr_array(features).toarray(), X)
    np.testing.assert_array_equal(dataset.labels, np.eye(3)[Y])


@pytest.mark.parametrize(("suffix", "dtype"), [("fvecs", "<f4"), ("ivecs", "<i4"), ("bvecs", "u1")])
def test_texmex_vectors(tmp_path, suffix, dtype):
    values, path = (50 * abs(X)).astype(dtype), tmp_path / f"base.{suffix}"
    path.write_bytes(b"".join(np.int32(3).tobytes() + row.tobytes() for row in values))
    np.testing.assert_array_equal(load_dataset(path).features["base"], values)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ValueError, match="cut short"):
        load_dataset(path)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(b"1,2\n3,4\n"), "gzip"),
        (pickle.dumps([1, 2]), "pickle"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 3\n", "Matrix Market"),
        (b"<?xml version='1.0'?>\n<a>1,2</a>\n", "XML"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 3\n", "Git LFS"),
    ],
)
def test_an_unknown_format_is_named_and_never_read_as_csv(tmp_path, content, name):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(ValueError, match=name):
        load_dataset(tmp_path / "data.csv")


def test_every_file_and_column_is_accounted_for(tmp_path):
    FRAME.assign(id=range(100, 124), note="x").to_csv(tmp_path / "items.csv", index=False)
    FRAME.to_excel(tmp_path / "other.xlsx")
    roles = {n.split()[0]: f.role.value for n, f in load_dataset(tmp_path).findings.items()}
    assert roles == {
        "items": "features",
        "items.label": "labels",
        "items.id": "ids",
        "items.note": "unused",
        "other.xlsx": "unused",
    }
