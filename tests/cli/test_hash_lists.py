"""Lists of hashes as people keep them, with their names; and codes that could be misread."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from a2lh import A2LH, HammingIndex, to_bytes
from tests.samples import make_products, rows

VALUES = np.random.default_rng(0).integers(2**64, size=30, dtype=np.uint64)
VALUES[[7, 20]] = VALUES[3] ^ np.array([1, 6], np.uint64)
NAMES = [f"photos/img {i}.jpg" for i in range(30)]
SPELLINGS = {
    "hex": [f"{v:016x}" for v in VALUES],
    "upper hex": [f"0x{v:016X}" for v in VALUES],
    "binary": [f"{v:064b}" for v in VALUES],
    "unsigned": VALUES,
    "signed": VALUES.view(np.int64),
}
FILES = {
    "header.csv": lambda frame, path: frame.to_csv(path, index=False),
    "bare.tsv": lambda frame, path: frame.to_csv(path, index=False, header=False, sep="\t"),
    "a.parquet": lambda frame, path: frame.to_parquet(path),
    "sums.txt": lambda f, path: Path(path).write_text("".join(f"{h}  {n}\n" for n, h in f.values)),
}


def pairs_of(found):
    return [[*pair.values()] for pair in found]


@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_duplicates_come_back_by_name(a2lh, file, spelling):
    FILES[file](pd.DataFrame({"file": NAMES, "phash": SPELLINGS[spelling]}), file)
    expected = [[NAMES[3], NAMES[7], 1], [NAMES[3], NAMES[20], 2]]
    assert pairs_of(a2lh(f"duplicates {file} --radius 2 --json")) == expected


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_vector_of_hashes_is_one_code_for_each(a2lh, spelling):
    np.save("hashes.npy", SPELLINGS[spelling])
    assert pairs_of(a2lh("duplicates hashes.npy --radius 2 --json")) == [[3, 7, 1], [3, 20, 2]]


def test_groups_and_hits_have_names(a2lh):
    frame = pd.DataFrame({"file": NAMES, "phash": SPELLINGS["hex"]})
    frame.to_csv("hashes.csv", index=False)
    Path("query.txt").write_text(SPELLINGS["hex"][7])
    a2lh("index hashes.csv --tables -o index.a2lh")
    [hits] = a2lh("search index.a2lh query.txt -k 2 --json")
    assert (hits["names"], hits["distances"]) == ([NAMES[7], NAMES[3]], [0, 1])
    groups = a2lh("duplicates index.a2lh --radius 2 --groups --json")
    assert groups == [[NAMES[3], NAMES[7], NAMES[20]]]


def test_signed_bytes_keep_their_bits(a2lh):
    np.save("codes.npy", to_bytes(VALUES[:, None], 64, bit_order="little").view(np.int8))
    a2lh("index codes.npy --form bytes -o index.a2lh")
    np.testing.assert_array_equal(HammingIndex.load("index.a2lh")[range(30)].ravel(), VALUES)


def test_queries_of_another_length_are_refused(a2lh):
    Path("hashes.txt").write_text("\n".join(SPELLINGS["hex"]))
    Path("short.txt").write_text("ab12cd34\n")
    a2lh("index hashes.txt -o index.a2lh")
    assert "32" in a2lh("search index.a2lh short.txt", fails=True)


def test_an_update_keeps_the_space_and_another_fit_is_refused(a2lh, items):
    X, y = items
    np.savez("old.npz", **rows(X, slice(600)), labels=y[:600])
    np.savez("new.npz", **rows(X, slice(600, None)), labels=y[600:])
    for name in ("model", "other"):
        a2lh(f"fit old.npz --bits 24 --anchors 60 --no-refine -o {name}.a2lh")
    a2lh("index model.a2lh -o index.a2lh")
    expected = A2LH.load("model.a2lh").partial_fit(rows(X, slice(600, None)), y[600:])
    a2lh("update model.a2lh new.npz")
    np.testing.assert_array_equal(A2LH.load("model.a2lh").encode(X), expected.encode(X))
    assert len(a2lh("search index.a2lh new.npz --model model.a2lh --json")) == 300
    for line in (
        "search index.a2lh new.npz --model other.a2lh",
        "index other.a2lh new.npz --add-to index.a2lh -o more.a2lh",
    ):
        assert "different fits" in a2lh(line, fails=True)


def test_an_outdated_or_diverged_model_is_noticed(a2lh):
    X, y = make_products(900)
    for name, own in (("old", y < 4), ("four", y == 4), ("five", y == 5)):
        np.savez(f"{name}.npz", **rows({"photo": X["photo"]}, own), labels=y[own])
    a2lh("fit old.npz --anchors 60 --no-refine -o old.a2lh")
    for name in ("four", "five"):
        a2lh(f"update old.a2lh {name}.npz -o {name}.a2lh")
    a2lh("index four.a2lh -o index.a2lh")
    a2lh("search index.a2lh four.npz --model four.a2lh")
    assert "has not learned" not in a2lh.err
    a2lh("search index.a2lh four.npz --model old.a2lh")
    assert "has not learned" in a2lh.err
    assert "different classes" in a2lh("index five.a2lh five.npz --add-to index.a2lh", fails=True)
    a2lh("encode old.a2lh -o codes.npy")
    a2lh("index codes.npy -o plain.a2lh")
    a2lh("index four.a2lh four.npz --add-to plain.a2lh")
    assert "different classes" in a2lh("index five.a2lh five.npz --add-to plain.a2lh", fails=True)
