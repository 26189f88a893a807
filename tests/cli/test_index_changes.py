"""Keeping a list of hashes up to date from the command line."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from a2lh import HammingIndex, to_hex
from a2lh._index.names import Names
from a2lh._tools.named import titles_of

A, B, C, D = "ff00ff00ff00ff00", "0123456789abcdef", "a5a5a5a5a5a5a5a5", "00000000000000fe"
COMMAND = [sys.executable, "-m", "a2lh"]


def write(name, *rows):
    Path(name).write_text("".join(f"{a},{b}\n" for a, b in [("file", "hash"), *rows]), "utf-8")


def held(path="index.a2lh"):
    index = HammingIndex.load(path)
    titles = titles_of(index, index.ids).astype(str).tolist()
    return list(zip(titles, to_hex(index[index.ids], 64), strict=True))


@pytest.fixture
def _started(a2lh):
    write("first.csv", ("a.jpg", A), ("é.jpg", B), ("c.jpg", C))
    a2lh("index first.csv -o index.a2lh")


@pytest.mark.usefixtures("_started")
@pytest.mark.parametrize("output", ["", "-o index.a2lh"])
def test_adding_in_place_replaces_a_name_that_comes_again(a2lh, output):
    write("more.csv", ("é.jpg", D), ("a.jp", B))
    facts = a2lh(f"index more.csv --add-to index.a2lh {output} --json")
    assert (facts["items"], facts["replaced"]) == (4, 1)
    assert held() == [("a.jpg", A), ("c.jpg", C), ("é.jpg", D), ("a.jp", B)]


@pytest.mark.usefixtures("_started")
def test_removing_by_name_leaves_no_trace_of_the_name(a2lh):
    before = Path("index.a2lh").read_bytes()
    assert "called 'x.jpg'" in a2lh("index index.a2lh --remove a.jpg x.jpg", fails=True)
    assert "called '0'" in a2lh("index index.a2lh --remove 0", fails=True)
    a2lh("index index.a2lh --remove a.jpg -o other.a2lh")
    assert Path("index.a2lh").read_bytes() == before
    assert a2lh("index index.a2lh --remove a.jpg --json")["removed"] == 1
    assert held() == held("other.a2lh") == [("é.jpg", B), ("c.jpg", C)]
    assert b"a.jpg" not in Path("index.a2lh").read_bytes()


def test_one_name_may_have_several_hashes(a2lh):
    write("first.csv", ("a.gif", A), ("a.gif", B), ("c.jpg", C))
    a2lh("index first.csv -o index.a2lh")
    assert len(held()) == 3
    write("more.csv", ("a.gif", D))
    assert a2lh("index more.csv --add-to index.a2lh --json")["replaced"] == 2
    assert held() == [("c.jpg", C), ("a.gif", D)]


@pytest.mark.usefixtures("_started")
def test_a_number_never_replaces_an_item_of_another_name(a2lh):
    write("more.csv", (1, D), (70, A))
    a2lh("index more.csv --add-to index.a2lh")
    write("more.csv", (1, C))
    a2lh("index more.csv --add-to index.a2lh --remove 70")
    assert held() == [("a.jpg", A), ("é.jpg", B), ("c.jpg", C), ("1", C)]


def test_items_without_names_go_by_their_ids(a2lh):
    write("first.csv", (10, A), (20, B), (30, C))
    a2lh("index first.csv -o index.a2lh")
    write("more.csv", (20, D))
    a2lh("index more.csv --add-to index.a2lh --remove 30")
    assert held() == [("10", A), ("20", D)]


@pytest.mark.usefixtures("_started")
def test_hashes_from_standard_input_and_as_arguments(a2lh, monkeypatch):
    def feed(text):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))

    feed(f"{D}  my photo.jpg\n")
    a2lh("index - --add-to index.a2lh")
    found = a2lh(f"search index.a2lh {D[:-1]}f 0x{A.upper()} -k 1 --json")
    assert [(f["names"], f["distances"]) for f in found] == [
        (["my photo.jpg"], [1]),
        (["a.jpg"], [0]),
    ]
    feed(f"{C}\n")
    assert a2lh("search index.a2lh - --radius 0 --json")[0]["names"] == ["c.jpg"]
    feed("")
    assert "standard input: is empty" in a2lh("index - --add-to index.a2lh", fails=True)
    assert "64 bits, but these have 60" in a2lh(f"search index.a2lh {A[1:]}", fails=True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs /dev/stdin and locks")
@pytest.mark.usefixtures("_started")
def test_commands_that_add_at_once_lose_nothing():
    line = [*COMMAND, "index", "/dev/stdin", "--add-to", "index.a2lh"]
    started = [subprocess.Popen(line, stdin=subprocess.PIPE) for _ in range(4)]
    for number, process in enumerate(started):
        process.stdin.write(f"{D}  {number}.jpg\n".encode())
        process.stdin.close()
    assert [process.wait() for process in started] == [0] * 4
    assert sorted(name for name, _ in held()[3:]) == [f"{number}.jpg" for number in range(4)]


@pytest.mark.usefixtures("_started")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("first.csv", "with -o"),
        ("first.csv -o first.csv", "also an input"),
        ("first.csv -o new.a2lh --remove a.jpg", "needs an index"),
        ("index.a2lh first.csv", "FILE --add-to INDEX"),
        ("index.a2lh --queries first.csv", "--partitions"),
    ],
)
def test_mistakes_are_named(a2lh, line, message):
    assert message in a2lh(f"index {line}", fails=True)


def test_names_agree_with_a_dictionary():
    rng = np.random.default_rng(0)
    words = ["", "a", "b", "ab", "a\0", "é", "ba", "long name"]
    names, plain = Names.none(), {}
    for _ in range(200):
        ids = rng.permutation(np.arange(-5, 20))[: rng.integers(6)]
        if rng.random() < 0.6:
            given = [words[i] for i in rng.integers(len(words), size=len(ids))]
            names = names.updated(ids, given)
            plain |= dict(zip(ids.tolist(), given, strict=True))
        else:
            names = names.without(ids)
            plain = {own: name for own, name in plain.items() if own not in ids}
        assert {own: names._at(row) for row, own in enumerate(names.ids.tolist())} == plain
        wanted = [words[i] for i in rng.integers(len(words), size=2)]
        assert sorted(names.ids_named(wanted)) == sorted(i for i in plain if plain[i] in wanted)


@pytest.mark.parametrize(
    "names",
    [
        ["2020 01", "2020 02"],
        ["a  b.jpg", "a b.jpg"],
        ["Smith, John.jpg", "x;y.jpg"],
        ["photo,2024", "20240101"],
    ],
)
@pytest.mark.parametrize("gap", ["  ", " *"])
def test_names_after_a_hash_are_kept_whole(a2lh, names, gap):
    Path("sums").write_text(f"{A}{gap}{names[0]}\n{B}{gap}{names[1]}\n")
    a2lh("index sums -o index.a2lh")
    assert held() == [(names[0], A), (names[1], B)]


@pytest.mark.parametrize(
    "text", [f'{{"a.jpg": "{A}", "b": "{B}"}}', f"a.jpg: {A}\nb: {B}\n"], ids=["json", "colons"]
)
def test_other_lists_of_names_and_hashes(a2lh, text):
    Path("list").write_text(text)
    a2lh("index list -o index.a2lh")
    assert held() == [("a.jpg", A), ("b", B)]


@pytest.mark.usefixtures("_started")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"a.jpg,ERROR\nb.jpg,{B}\n", "has a bad hash, or is a header"),
        (f"a.jpg,\nb.jpg,{B}\n", "has a bad hash, or is a header"),
        (f"x.jpg,{B}\ny.jpg,\n", "row 2, column 2 has no hash"),
    ],
)
def test_a_missing_hash_is_named(a2lh, text, message):
    Path("more.csv").write_text(text)
    assert message in a2lh("index more.csv --add-to index.a2lh", fails=True)


def test_a_running_id_is_never_another_items_name(a2lh):
    write("first.csv", (2, A), ("x", B))
    a2lh("index first.csv -o index.a2lh")
    Path("bare.txt").write_text(C)
    a2lh("index bare.txt --add-to index.a2lh")
    assert held() == [("2", A), ("x", B), ("3", C)]


@pytest.mark.usefixtures("_started")
def test_numbers_may_repeat_and_accents_may_be_decomposed(a2lh):
    write("more.csv", (50, A), (50, B))
    a2lh("index more.csv --add-to index.a2lh --remove a.jpg c.jpg e\u0301.jpg")
    assert held() == [("50", A), ("50", B)]


def test_a_folder_of_photos_is_called_that(a2lh):
    Path("album").mkdir()
    Path("album/a.jpg").touch()
    assert "is a folder of photos" in a2lh("duplicates album --radius 4", fails=True)


@pytest.fixture
def _in_a_folder(_started):
    with HammingIndex.open("folder", 64) as index:
        index.merge(HammingIndex.load("index.a2lh"))


@pytest.mark.usefixtures("_in_a_folder")
def test_every_command_takes_a_folder(a2lh):
    write("more.csv", ("é.jpg", D), ("d.jpg", A))
    for target in ("index.a2lh", "folder"):
        facts = a2lh(f"index more.csv --add-to {target} --remove c.jpg --tables --json")
        assert (facts["items"], facts["removed"], facts["replaced"]) == (3, 1, 1)
        a2lh(f"index more.csv --add-to {target} --remove nobody", fails=True)
        a2lh(f"index {target} --optimize")
    with HammingIndex.open("folder") as index:
        index.add(index[[0]], [0], replace=True)  # A new code keeps its name.
        index.remove([3])
        index.add(index[[0]], [3])  # An id that comes back does not.
    a2lh("index folder -o copy.a2lh")
    assert held("copy.a2lh") == [("d.jpg", A), ("a.jpg", A), ("3", A)]
    for command in (f"search {{}} {A} -k 2 --json", "duplicates {} --radius 0 --json"):
        assert a2lh(command.format("folder")) == a2lh(command.format("copy.a2lh")) != []
    facts = a2lh("info folder --json")
    assert (facts["kind"], facts["items"], facts["tables"]) == ("index", 3, True)


@pytest.mark.usefixtures("_in_a_folder")
def test_a_folder_is_not_overwritten_or_taken_for_an_index(a2lh):
    assert "--add-to folder" in a2lh("index first.csv -o folder", fails=True)
    Path("empty").mkdir()
    assert "not one that an index lives in" in a2lh(f"search empty {A}", fails=True)
    Path("folder/index.sqlite").unlink()
    assert "index.sqlite is missing" in a2lh("info folder", fails=True)


def test_the_names_of_a_large_addition_reach_a_folder(a2lh):
    HammingIndex.open("folder", 64).close()
    rows = [(f"{n}.jpg", f"{n:015x}f") for n in range(50_000)]
    for part in (rows[:3], rows[2:]):
        write("many.csv", *part)
        a2lh("index many.csv --add-to folder")
    for options in ("", "--optimize"):
        a2lh(f"index folder {options}")
        a2lh("index folder -o copy.a2lh")
        assert held("copy.a2lh") == rows
