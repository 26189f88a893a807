"""Lists of hashes as people keep them, with their names; and codes that could be misread."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from a2lh import A2LH, HammingIndex, pack_bits, to_bytes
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


@pytest.mark.parametrize("prefix", ["", "FP_"])
def test_a_class_column_is_no_bit_of_the_code(a2lh, prefix):
    cells = np.random.default_rng(0).integers(2, size=(30, 65))
    header = ",".join(["Toxic", *(f"{prefix}{n}" for n in range(64))])
    np.savetxt("t.csv", cells, "%d", ",", header=header, comments="")
    a2lh("index t.csv --header -o t.a2lh")
    assert "'Toxic' stand beside the 64 numbered columns" in a2lh.err
    np.testing.assert_array_equal(HammingIndex.load("t.a2lh")[range(30)], pack_bits(cells[:, 1:]))
    assert a2lh("index t.csv --header --bits 65 -o t.a2lh --json")["bits"] == 65


@pytest.mark.parametrize(
    ("above", "row"),
    [
        ("#FPS1\n#num_bits=64\n#date=20200102\n", "{hash}\t{name}"),
        ("#made by a tool\n\n# name, hash\n", "{name},{hash}"),
        ("#name,hash\n", "{name},{hash}"),
        ("#md5 of 20200102\n", "{hash}  {name}.jpg"),
        ("", "#{name},{hash}"),
        ("#comment\n", "{hash}"),
    ],
)
def test_comments_above_hashes(a2lh, above, row):
    rows = [row.format(name=7000 + n, hash=f"{'ab' * 7}{n:02x}") for n in range(5)]
    Path("h.txt").write_text(above + "\n".join(rows) + "\n")
    facts = a2lh("index h.txt -o h.a2lh --json")
    assert (facts["items"], facts["bits"]) == (5, 64)


@pytest.mark.parametrize("hashes", ['["ab12ab12ab12ab12"]', '{"phash": "ab12ab12ab12ab12"}'])
def test_json_with_several_hashes_for_a_name(a2lh, hashes):
    Path("h.json").write_text(f'{{"a.jpg": {hashes}, "b.jpg": {hashes}, "c.jpg": []}}')
    assert "maps each name to several hashes" in a2lh("duplicates h.json --radius 1", fails=True)


def test_items_of_one_name_are_told_apart(a2lh):
    hashes = ["ff00ff00ff00ff00", "0123456789abcdef"] * 2
    Path("h.csv").write_text("name,hash\n" + "".join(f"fox,{h}\n" for h in hashes))
    pairs = a2lh("duplicates h.csv --radius 0 --json")
    assert [(pair["left_id"], pair["right_id"]) for pair in pairs] == [(0, 2), (1, 3)]
    assert a2lh("duplicates h.csv --radius 0 --groups").split()[:6] == [
        *["group", "item", "id", "1", "fox", "0"]
    ]


def test_one_long_name_costs_only_its_own_room(a2lh):
    names = ["n" * 100_000 if n == 5 else f"f{n}.jpg" for n in range(2000)]
    Path("h.csv").write_text(
        "file,phash\n" + "".join(f"{n},ab{i:014x}\n" for i, n in enumerate(names))
    )
    tracemalloc.start()
    a2lh("index h.csv -o h.a2lh")
    table = a2lh("duplicates h.a2lh --radius 1")
    a2lh("search h.a2lh h.csv -k 1 -o hits.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (table.count(names[5]), peak < 100e6) == (11, True)
    assert "write .csv instead" in a2lh("search h.a2lh h.csv -k 1 -o hits.npy", fails=True)


def test_one_long_id_of_features_costs_only_its_own_room(a2lh):
    ids = ["n" * 100_000 if n == 5 else f"f{n}" for n in range(2000)]
    Path("x.csv").write_text("id,a,b\n" + "".join(f"{i},{n}.5,0.5\n" for n, i in enumerate(ids)))
    labels = [f"{i},{'c' * 5000 if n % 2 else 'd'}\n" for n, i in enumerate(ids)]
    Path("y.csv").write_text("id,label\n" + "".join(labels[:-9:-1]))
    tracemalloc.start()
    facts = a2lh("info x.csv y.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(facts) < 2000, peak < 100e6) == (True, True)


def test_an_error_about_arguments_prints_no_escape(a2lh):
    assert a2lh("collection select shop", "\x1b[31mred\x07", fails=True).isprintable()


def test_comments_between_hashes_and_names_that_sha1sum_escapes(a2lh):
    Path("h.txt").write_text(f"{'ab' * 20}  a\n# The second disk\n\\{'ab' * 20}  b\\\\c\n")
    assert pairs_of(a2lh("duplicates h.txt --radius 0 --json")) == [["a", "b\\c", 0]]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("h.json", '{"a": "ff00ff00ff00ff00", "a": "0123456789abcdef"}', "gives 'a' two values"),
        ("h.csv", "a.jpg,ff00ff00ff00ff00\nb\0.jpg,0123456789abcdef\n", "NUL character in line 2"),
    ],
)
def test_a_refusal_names_its_cause(a2lh, name, text, cause):
    Path(name).write_text(text)
    assert cause in a2lh(f"index {name} -o h.a2lh", fails=True)


def test_a_ninth_column_of_bits_is_remarked_on(a2lh):
    Path("b.csv").write_text("a,b,c,d,e,f,g,h,is_spam\n1,1,1,0,0,0,0,0,0\n0,1,1,1,1,1,1,1,1\n")
    a2lh("index b.csv -o b.a2lh")
    assert "from 'a' to 'is_spam', are read as bits" in a2lh.err


def test_names_and_captions_may_start_like_comments(a2lh):
    same = "ffeeddccbbaa9988"
    Path("h.csv").write_text(
        f'name,hash,note\na,{same},"sun\n# beach"\n#1,{same},x\n# 2,{same},y\n'
    )
    pairs = pairs_of(a2lh("duplicates h.csv --radius 0 --json"))
    assert pairs == [["a", "#1", 0], ["a", "# 2", 0], ["#1", "# 2", 0]]
