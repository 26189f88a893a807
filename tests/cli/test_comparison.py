"""`a2lh evaluate --compare` puts other methods' codes beside ours."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from a2lh import pack_bits

COMMAND = "evaluate data.npz --seeds 1 --anchors 40 --no-refine --ties database"
FORWARD = "--compare Noisy image:text out.mat:Bq out.mat:Bd"


def plain_map(queries, database, query_labels, labels):
    scores = []
    for query, wanted in zip(queries, query_labels, strict=True):
        hits = (labels @ wanted > 0)[np.argsort(-database @ query, kind="stable")]
        scores.append(np.mean(np.cumsum(hits)[hits] / (np.flatnonzero(hits) + 1)))
    return np.mean(scores)


@pytest.fixture
def theirs(a2lh, items):
    """Codes of 24 bits that follow the labels roughly, and their true mAP."""
    X, y = items
    rng = np.random.default_rng(0)
    signs = np.sign(y @ rng.standard_normal((6, 24)) + rng.standard_normal((900, 24)))
    np.savez("data.npz", **X, labels=y, is_query=np.arange(900) >= 600)
    scipy.io.savemat("out.mat", {"Bq": signs[600:].T, "Bd": signs[:600].T, "B": signs.T})
    return signs, plain_map(signs[600:], signs[:600], y[600:], y[:600])


def test_they_stand_in_the_table_the_curves_and_the_report(a2lh, theirs):
    results = a2lh(f"{COMMAND} {FORWARD} --json")["results"]
    found = [(row["method"], row["bits"], row["query"]) for row in results]
    assert found == [("a2lh", 24, "image"), ("a2lh", 24, "text"), ("Noisy", 24, "image")]
    assert results[2]["map"] == pytest.approx(theirs[1])
    assert results[2]["curves"]["n"] == results[0]["curves"]["n"]

    lines = a2lh(f"{COMMAND} {FORWARD} --report report.html -o table.csv").splitlines()
    header, forward, backward = lines[4:7]
    column = slice(header.index("Noisy, 24 bits"), header.index("classifier"))
    assert (forward[column].strip(), backward[column].strip()) == (f"{theirs[1]:.4f}", "")
    assert pd.read_csv("table.csv")["method"].tolist() == ["a2lh", "a2lh", "Noisy"]
    assert f"<td>{theirs[1]:.4f}</td>" in Path("report.html").read_text(encoding="utf-8")


def test_every_layout_gives_the_same_score(a2lh, theirs, items):
    signs, expected = theirs
    np.save("packed.npy", pack_bits(signs))
    for source in ("out.mat:B", "packed.npy"):
        row = a2lh(f"{COMMAND} --bits 24 --compare M image:text {source} {source} --json")
        assert row["results"][2]["bits"] == 24
        assert row["results"][2]["map"] == pytest.approx(expected)

    ids = [f"item{n}" for n in range(900)]
    table = pd.DataFrame(items[0]["image"]).add_prefix("image_").assign(id=ids)
    table["labels"] = ["|".join(f"c{c}" for c in np.flatnonzero(row)) for row in items[1]]
    table.assign(split=["train"] * 600 + ["query"] * 300).to_csv("data.csv", index=False)
    codes = pd.DataFrame(signs > 0).astype(int).add_prefix("bit").assign(id=ids)
    codes.sample(frac=1, random_state=0).to_csv("codes.csv", index=False)
    [name] = a2lh("info data.csv --json")["modalities"]
    command = f"{COMMAND.replace('.npz', '.csv')} --compare M {name}:{name} codes.csv codes.csv"
    assert a2lh(f"{command} --json")["results"][1]["map"] == pytest.approx(expected)
    codes[1:].to_csv("codes.csv", index=False)
    assert "no codes for the ids 'item0'" in a2lh(command, fails=True)


def both_scores(a2lh, queries, database):
    """Beside ours, and alone."""
    beside = a2lh(f"{COMMAND} --compare M image:text {queries} {database} --json")["results"][2]
    alone = a2lh(f"{COMMAND} --query-codes {queries} --database-codes {database} --json")
    return [beside["map"], alone["map"]]


def test_data_without_ids_is_joined_on_its_row_numbers(a2lh, theirs):
    signs, expected = theirs
    table = pd.DataFrame(signs > 0).astype(int).add_prefix("bit").assign(id=range(900))
    table[600:].sample(frac=1, random_state=0).to_csv("q.csv", index=False)
    table[:600].to_csv("d.csv", index=False)
    assert both_scores(a2lh, "q.csv", "d.csv") == pytest.approx([expected] * 2)
    table.assign(id=range(1, 901))[600:].to_csv("q.csv", index=False)
    assert both_scores(a2lh, "q.csv", "d.csv") == pytest.approx([expected] * 2)
    assert "paired by position" in a2lh.err


def test_a_square_matrix_is_laid_out_like_its_partner(a2lh, theirs, items):
    signs, y = theirs[0], items[1]
    np.savez("data.npz", **items[0], labels=y, is_query=np.arange(900) >= 876)
    expected = plain_map(signs[876:], signs[:876], y[876:], y[:876])
    for turn in (np.transpose, np.array):
        scipy.io.savemat("out.mat", {"Bq": turn(signs[876:]), "Bd": turn(signs[:876])})
        assert both_scores(a2lh, "out.mat:Bq", "out.mat:Bd") == pytest.approx([expected] * 2)


def test_forms_may_be_mixed_and_padding_is_noticed(a2lh, theirs):
    signs, expected = theirs
    np.save("bytes.npy", np.packbits(signs > 0, axis=1))
    np.save("bits.npy", (signs > 0).astype(np.uint8))
    np.save("words.npy", pack_bits(signs))
    words = [f"--compare {n} image:text {n}.npy {n}.npy" for n in ("bytes", "bits", "words")]
    rows = a2lh(f"{COMMAND} --form bytes-big {' '.join(words)} --json")["results"][-3:]
    assert [row["bits"] for row in rows] == [24, 24, 64]
    assert [row["map"] for row in rows] == pytest.approx([expected] * 3)
    assert "words.npy counts as 64 bits, but its codes use only the first 24" in a2lh.err


def test_repeats_are_runs_and_misplaced_codes_are_noticed(a2lh, theirs, items):
    signs, expected = theirs
    shuffled = np.random.default_rng(0).permutation(signs)
    np.save("shuffled.npy", shuffled)
    again = "--compare Noisy image:text shuffled.npy shuffled.npy"
    [row] = a2lh(f"{COMMAND} {FORWARD} {again} --json")["results"][2:]
    runs = [expected, plain_map(shuffled[600:], shuffled[:600], items[1][600:], items[1][:600])]
    assert (row["map"], row["spread"]) == pytest.approx((np.mean(runs), np.std(runs, ddof=1)))
    assert "about as chance" in a2lh.err


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--compare M I:T out.mat:Bq out.mat:Bd", "one of 'image:text', 'text:image'"),
        (f"{FORWARD} --protocol all", "'image:text:learned', 'image:text:encoded'"),
        (f"{FORWARD} --protocol unseen", "learned and encoded"),
        ("--compare M image:text out.mat:Bd out.mat:Bq", "in the queries of M image:text"),
        ("--compare a2lh image:text out.mat:Bq out.mat:Bd", "our own columns"),
        (f"{FORWARD} -o out.mat", "also an input"),
        (f"{FORWARD} --query-codes out.mat:Bq", "with --compare instead"),
    ],
)
def test_mistakes_are_found_before_any_fit(a2lh, theirs, more, message):
    assert message in a2lh(f"{COMMAND} {more}", fails=True)
    assert "fitting" not in a2lh.err


def test_a_split_of_our_own_cannot_be_compared(a2lh, theirs, items):
    np.savez("data.npz", **items[0], labels=items[1])
    assert "no split of its own" in a2lh(f"{COMMAND} {FORWARD}", fails=True)
