"""An index in a folder, within one process: its answers, its files and its errors."""

import contextlib
import gc
import os
import pickle
import shutil
import sqlite3
import threading
import tracemalloc
import warnings

import numpy as np
import pytest

from a2lh import DataWarning, FormatError, HammingIndex, UnknownIdError, _core, pack_bits
from a2lh._base import container
from a2lh._index.folder import claims, files, home, state, table, upkeep
from a2lh._index.ids import IdMap
from a2lh._index.partitions import Partitions
from a2lh._index.segments import Tables
from tests.samples import assert_same, index_of, nearest, random_codes, run_python, within


@pytest.fixture
def folder(tmp_path):
    return tmp_path / ("a folder #1%20" if os.name == "nt" else "a folder #1?")


@pytest.fixture
def small_files(monkeypatch):
    """Every rule of the folder then applies to a few thousand items."""
    monkeypatch.setattr(home, "LARGE_BYTES", 10_000)
    monkeypatch.setattr(files, "MOST_BYTES", 80_000)
    monkeypatch.setattr(upkeep, "_FEW_ITEMS", 700)
    monkeypatch.setattr(upkeep, "what_is_overdue", lambda _: None)
    monkeypatch.setattr(Tables, "MOST_SCANNED", 300)


def clustered(n, seed=0):
    directions = np.random.default_rng(0).standard_normal((6, 128))
    return pack_bits(np.random.default_rng(seed + 1).standard_normal((n, 6)) @ directions)


def saved_files(folder):
    return {path.name for path in folder.glob("*.a2lh")}


def during_optimize(monkeypatch, work):
    """The next `optimize` calls this once it has written its files, and before it commits."""
    real = upkeep.optimized

    def optimized(*arguments):
        monkeypatch.setattr(upkeep, "optimized", real)
        result = real(*arguments)
        work()
        return result

    monkeypatch.setattr(upkeep, "optimized", optimized)


@pytest.mark.usefixtures("small_files")
@pytest.mark.parametrize("seed", range(6))
def test_random_calls_on_several_handles_against_a_dict(folder, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    handles = [HammingIndex.open(folder, 12) for _ in range(3)]
    items, largest = {}, [-1]
    listed = set(rng.integers(-50, 30_000, [300, 20_000][seed % 2]).tolist())
    exclude = seed % 3 == 0
    allows = [index.filter(listed, exclude) for index in handles]
    queries = random_codes(3, 12, seed=99)

    def change():
        index, count = handles[rng.integers(3)], rng.choice([1, 1, 30, 700, 1024, 5000])
        codes = random_codes(count, 12, rng.integers(10**9))
        kind = rng.choice(["counted", "given", "merged", "removed", "removed"])
        if kind == "removed":
            gone = rng.permutation([*items][-3 * count :] if rng.random() < 0.5 else [*items])
            index.remove([i for i in gone[:count].tolist() if items.pop(i) is not None])
            return
        ids = [*range(largest[0] + 1, largest[0] + 1 + count)]
        if kind == "counted":
            index.add(codes)
        elif kind == "merged":
            index.merge(index_of(codes, 12, ids[::-1]), keep_ids=False)
        else:
            ids = (rng.choice(20_000, count, replace=False) - 50).tolist()
            index.add(codes, ids, replace=True)
        for i in ids:
            items.pop(i, None)
        items.update(zip(ids, codes, strict=True))
        largest[0] = max(largest[0], *ids)

    for step in range(60):
        own = rng.integers(3)
        if step % 5 == 4:
            during_optimize(monkeypatch, lambda: [change() for _ in range(rng.integers(4))])
            index = handles[own]
            rng.choice([index.optimize] * 4 + [index.build_tables, index.drop_tables])()
        elif step % 9 == 0:
            handles[own].close()
            handles[own] = HammingIndex.open(folder)
        else:
            change()
        edited = rng.integers(-50, 30_000, 40).tolist()
        for allow in allows:
            (allow.add if step % 2 else allow.remove)(edited)
        listed = listed | {*edited} if step % 2 else listed - {*edited}

        own = rng.integers(3)
        index = handles[own]
        assert (index.ids.tolist(), index.next_id) == ([*items], largest[0] + 1)
        passing = [i for i in items if (i in listed) != exclude]
        for ids, allow in (([*items], None), (passing, allows[own])):
            codes = np.array([items[i] for i in ids], np.uint64).reshape(-1, 1)
            ids = np.array(ids, np.int64)
            np.testing.assert_array_equal(index[ids], codes)
            gaps, order = nearest(queries, codes, 30)
            assert_same(index.search(queries, 30, allow=allow), (gaps, ids[order]))
            offsets, gaps, order = within(queries, codes, 1)
            assert_same(index.range_search(queries, 1, allow=allow), (offsets, gaps, ids[order]))
    assert all(sorted(allow.__reduce__()[1][0]) == sorted(listed) for allow in allows)
    index.save(folder.parent / "copy")
    copy = HammingIndex.load(folder.parent / "copy")
    assert_same((copy.ids, copy[[*items]]), (index.ids, index[[*items]]))
    assert_same(copy.pairs(0), index.pairs(0))


def test_every_answer_equals_that_of_an_index_in_memory(folder):
    codes, queries = clustered(150_000), clustered(50, 1)
    ids = np.random.default_rng(0).permutation(150_000) * 3
    values = np.random.default_rng(0).standard_normal((5, 128))
    answers = []
    for index in (HammingIndex(128), HammingIndex.open(folder, 128)):
        index.add(codes[:70_001], ids[:70_001])
        index.add(codes[70_001:], ids[70_001:])
        index.build_partitions(clustered(300, 2))
        index.add(queries[:9], revision="first")
        index.remove(ids[::50])
        found = [*index.search(queries, 5, recall=0.8)]
        assert _core.last_helped_by_partitions() > 40
        found += [*index.search_weighted(values, 5), *index.pairs(0, index_of(queries, 128))]
        answers.append([*found, np.concatenate(index.groups(0)), np.array(index.revision)])
    assert_same(*answers)


def test_changes_never_cluster_and_a_search_warns_once(folder, monkeypatch):
    index = HammingIndex.open(folder, 128)
    index.add(clustered(40_000))
    index.build_partitions()
    with monkeypatch.context() as patch:
        patch.setattr(Partitions, "_build", lambda *_: pytest.fail("a change clustered"))
        index.add(clustered(60_000, 1))
        index.remove(range(70_000))
    with pytest.warns(DataWarning, match="60,.* not in its partitions: call optimize"):
        index.search(clustered(1), 1)
    index.add(clustered(1))
    with warnings.catch_warnings(action="error"):
        index.search(clustered(1), 1)
    before = index.nbytes
    index.optimize()
    with warnings.catch_warnings(action="error"):
        HammingIndex.open(folder).search(clustered(1), 1)
    assert index.has_partitions
    assert index.nbytes < 0.6 * before
    assert sum((folder / name).stat().st_size for name in saved_files(folder)) < 1.1 * index.nbytes


def test_optimize_and_a_filter_look_only_at_what_has_changed(folder, monkeypatch):
    monkeypatch.setattr(upkeep, "_FEW_ITEMS", 30_000)
    codes, ids = clustered(220_000), np.random.default_rng(0).permutation(220_000)
    index, other = HammingIndex.open(folder, 128), HammingIndex.open(folder)
    index.add(codes[:200_000], ids[:200_000])
    index.build_partitions()
    allow = other.filter(ids[::2])
    large = {name for name in saved_files(folder) if (folder / name).stat().st_size > 10**6}
    index.add(codes[200_000:], ids[200_000:])
    index.remove(ids[::99])
    counts, build, look_up = [], Partitions._build, IdMap.positions_of
    monkeypatch.setattr(Partitions, "_build", lambda *a: counts.append(a[3]) or build(*a))
    index.optimize()
    assert counts == [20_000 - 202]
    assert len(large) == 2
    assert large <= saved_files(folder)
    monkeypatch.setattr(IdMap, "positions_of", lambda *a: counts.append(len(a[1])) or look_up(*a))
    found = other.search(codes[-20:], 5, allow=allow)
    assert sum(counts[1:]) < 15_000
    assert_same(found, index.search(codes[-20:], 5, allow=ids[::2]))


def test_a_worker_holds_little_of_a_large_index(folder):
    n = 1_000_000
    ids = np.random.default_rng(0).permutation(n) * 1009
    with HammingIndex.open(folder, 64) as index:
        index.add(random_codes(n, 64), ids)
        index.add(random_codes(n, 64), replace=False)
    tracemalloc.start()
    index = HammingIndex.open(folder)
    allow = index.filter(ids[: n * 4 // 5])
    index.remove(ids[:3])
    index.add(random_codes(1, 64), ids[:1])
    assert index.search(index[ids[0]], 1, allow=allow)[1].shape == (1, 1)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < n


def test_optimize_deletes_leftovers_but_not_the_files_of_a_writer(folder, monkeypatch):
    index, other = HammingIndex.open(folder, 64), HammingIndex.open(folder)
    leftovers = [
        folder / f"items-{'0' * 16}.a2lh",
        folder / f".items-{'0' * 16}.a2lh.{'0' * 12}.tmp",
    ]
    for path in (*leftovers, folder / "model.a2lh"):
        path.write_text("x")
    write = home.Folder._write

    def write_and_optimize(*arguments):
        written = write(*arguments)
        other.add(random_codes(3, 64))
        other.optimize()
        return written

    monkeypatch.setattr(home.Folder, "_write", write_and_optimize)
    codes = random_codes(50_000, 64)
    index.add(codes)
    assert all(path.exists() for path in leftovers)
    np.testing.assert_array_equal(other[range(3, 50_003)], codes)
    other.optimize()
    assert not any(path.exists() for path in leftovers)
    assert (folder / "model.a2lh").exists()
    assert len(saved_files(folder)) == 2


def test_a_large_addition_is_refused_for_an_id_that_came_meanwhile(folder, monkeypatch):
    index, other = HammingIndex.open(folder, 64), HammingIndex.open(folder)
    write = home.Folder._write
    late = random_codes(1, 64)
    monkeypatch.setattr(home.Folder, "_write", lambda *a: other.add(late, [77]) or write(*a))
    with pytest.raises(ValueError, match="already in the index: 77"):
        index.add(random_codes(50_000, 64), np.arange(50_000)[::-1])
    assert (index.ids.tolist(), saved_files(folder)) == ([77], set())


def test_a_reader_follows_when_its_files_are_deleted_under_it(folder, monkeypatch):
    index, reader = HammingIndex.open(folder, 64), HammingIndex.open(folder)
    index.add(random_codes(50_000, 64))
    index.remove([5])
    len(index)
    read = state._Reader.read

    def optimize_and_read(*arguments):
        monkeypatch.setattr(state._Reader, "read", read)
        index.optimize()
        return read(*arguments)

    monkeypatch.setattr(state._Reader, "read", optimize_and_read)
    assert len(reader) == 49_999


def test_searches_go_on_while_a_commit_waits_and_it_gives_up(folder, monkeypatch):
    monkeypatch.setattr(table, "SECONDS_TO_WAIT", 0.5)
    index, codes = HammingIndex.open(folder, 64), random_codes(2, 64)
    index.add(codes[:1])
    errors = []

    def add():
        with pytest.raises(TimeoutError, match="locked by another process") as caught:
            index.add(codes[1:])
        errors.append(caught)

    with contextlib.closing(sqlite3.connect(folder / "index.sqlite")) as connection:
        connection.execute("BEGIN IMMEDIATE")
        thread = threading.Thread(target=add)
        thread.start()
        assert index.search(codes, 2)[1].tolist() == [[0], [0]]
        thread.join()
    index.add(codes[1:])
    assert (len(errors), len(index)) == (1, 2)


def test_a_second_optimize_waits_and_gives_up(folder, monkeypatch):
    monkeypatch.setattr(claims, "SECONDS_TO_WAIT", 0.1)
    index = HammingIndex.open(folder, 64)
    during_optimize(monkeypatch, HammingIndex.open(folder).optimize)
    with pytest.raises(TimeoutError, match="locked"):
        index.optimize()
    index.optimize()


def test_threads_write_and_search_through_one_handle(folder):
    index, codes, wrong = HammingIndex.open(folder, 64), random_codes(400, 64), []

    def work(own):
        for row in range(own, 400, 4):
            index.add(codes[row : row + 1])
            wrong.extend(index.search(codes[row], 1)[0].nonzero()[0])
            if row % 50 == 0:
                index.remove([])
                index.optimize()

    threads = [threading.Thread(target=work, args=(own,)) for own in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (wrong, index.ids.tolist()) == ([], [*range(400)])


def test_a_refused_change_leaves_no_trace(folder):
    index = HammingIndex.open(folder, 8, space_id="ours")
    index.add(random_codes(2, 8), [4, 2**63 - 1], revision="ours+cats")
    with pytest.raises(UnknownIdError):
        index.remove([4, 5])
    with pytest.raises(ValueError, match="overflow"):
        index.add(random_codes(1, 8))
    with pytest.raises(ValueError, match="revision"):
        index.add(random_codes(1, 8), [6], revision="ours+dogs")
    with pytest.raises(ValueError, match="space"):
        index.merge(HammingIndex(8, space_id="theirs"))
    for _ in range(2):
        again = HammingIndex.open(folder)
        assert again.ids.tolist() == [4, 2**63 - 1]
        assert (again.space_id, again.revision, again.next_id) == ("ours", "ours+cats", 2**63)
        index.optimize()


def test_what_open_refuses(folder, tmp_path):
    with pytest.raises(FileNotFoundError, match="give n_bits"):
        HammingIndex.open(folder)
    assert not folder.exists()
    HammingIndex.open(folder, 8).close()
    assert HammingIndex.open(folder, space_id="ours").space_id == "ours"
    with pytest.raises(ValueError, match="8 bits, not of 16"):
        HammingIndex.open(folder, 16)
    with pytest.raises(ValueError, match=r"space ours.* theirs"):
        HammingIndex.open(folder, space_id="theirs")
    with pytest.raises(IsADirectoryError, match=r"HammingIndex\.open"):
        HammingIndex.load(folder)
    HammingIndex(8).save(tmp_path / "collection.a2lh")
    with pytest.raises(NotADirectoryError, match=r"HammingIndex\.load"):
        HammingIndex.open(tmp_path / "collection.a2lh", 8)
    with pytest.raises(ValueError, match="holds a collection"):
        HammingIndex.open(tmp_path, 8)
    HammingIndex.open(tmp_path / "unknown", 8).add(random_codes(1, 8))
    with pytest.warns(DataWarning, match="records no space") as caught:
        assert HammingIndex.open(tmp_path / "unknown", space_id="ours").space_id is None
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="belongs to the index"):
        HammingIndex(8).save(folder / "index.sqlite")


@pytest.mark.parametrize("in_a_folder", [False, True])
def test_a_closed_index_refuses_every_use(folder, in_a_folder):
    codes = random_codes(2, 8)
    with HammingIndex.open(folder, 8) if in_a_folder else HammingIndex(8) as index:
        index.add(codes)
        allow = index.filter([0])
        index.search(codes, 1)
    index.close()
    uses = [len, list, pickle.dumps, HammingIndex.optimize, HammingIndex(8).merge]
    uses += [lambda i: i.add(codes), lambda i: i.search(codes, 1), lambda i: i.remove([0])]
    for use in (*uses, lambda i: i.search(codes, 1, allow=allow), lambda i: i.save(folder)):
        with pytest.raises(ValueError, match="is closed"):
            use(index)
    assert repr(index) == "<closed HammingIndex of 8 bits>"
    assert not (folder / "index.sqlite-wal").exists()


def test_a_pickle_opens_the_folder_again_but_not_another_space(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    with HammingIndex.open(folder.name, 8, space_id="old") as index:
        data = pickle.dumps(index)
        monkeypatch.chdir(folder.parent.parent)
        with pickle.loads(data) as twin:
            twin.add(random_codes(1, 8))
        assert len(index) == 1
    shutil.rmtree(folder)
    HammingIndex.open(folder, 8, space_id="new").close()
    with pytest.raises(ValueError, match="space new"):
        pickle.loads(data)


@pytest.mark.skipif(os.name == "nt", reason="Windows does not delete files that are open")
@pytest.mark.parametrize("name", ["", "index.sqlite-wal", "index.latest"])
def test_a_folder_that_is_replaced_takes_no_more_changes(folder, name, monkeypatch):
    monkeypatch.setattr(home, "_SECONDS_BETWEEN_CHECKS", 0)
    index = HammingIndex.open(folder, 8)
    index.add(random_codes(1, 8))
    if name:
        (folder / name).unlink()
    else:
        shutil.rmtree(folder)
        HammingIndex.open(folder, 8).add(random_codes(5, 8))
        with pytest.raises(FormatError, match="replaced"):
            len(index)
    with pytest.raises(FormatError, match="replaced"):
        index.add(random_codes(1, 8))
    index.close()
    assert name or len(HammingIndex.open(folder)) == 5


@pytest.fixture
def filled(folder):
    """A closed folder with every kind of file and row; and its ids and codes."""
    with HammingIndex.open(folder, 128) as index:
        index.add(clustered(17_000), np.arange(17_000)[::-1])
        index.build_tables()
        index.build_partitions(clustered(10, 1))
        index.add(clustered(40_000, 2))
        for own in range(4):
            index.add(clustered(1, own), [own], replace=True)
        return index.ids, index[index.ids]


def test_a_missing_or_damaged_file_is_named(folder, filled):
    names = [*saved_files(folder), "index.sqlite"]
    assert len(names) == 6
    for path in (folder / name for name in names):
        data = path.read_bytes()
        flipped = data[:-70] + bytes([data[-70] ^ 1]) + data[-69:]
        for damaged in (None, b"", data[: len(data) // 2], flipped):
            path.unlink() if damaged is None else path.write_bytes(damaged)
            if damaged is flipped and path.suffix == ".sqlite":
                continue
            with pytest.raises(FormatError, match=path.name):
                HammingIndex.open(folder, 128)
            gc.collect()  # The error keeps the file mapped, and Windows then refuses to write it.
        path.write_bytes(data)
    assert_same([HammingIndex.open(folder).ids], filled[:1])


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM changes",
        "DELETE FROM changes WHERE number = (SELECT min(number) FROM changes)",
        "DELETE FROM changes WHERE number = (SELECT max(number) - 1 FROM changes)",
        "UPDATE changes SET removed = x'0900000000000000' WHERE length(removed) = 8",
        "UPDATE changes SET codes = 5",
        "DROP TABLE changes",
        f"PRAGMA user_version = {container.VERSION + 1}",
    ],
)
def test_damaged_rows_are_refused(folder, filled, statement):
    with contextlib.closing(sqlite3.connect(folder / "index.sqlite")) as connection:
        connection.executescript(statement)
    with pytest.raises(FormatError, match=r"index\.sqlite (is damaged|has format version)"):
        HammingIndex.open(folder)


def test_damage_that_opening_does_not_see_is_never_copied(folder, filled, monkeypatch):
    monkeypatch.setattr(state, "_VERIFIED_BYTES", 0)
    path = max(folder.glob("items-*"), key=lambda path: path.stat().st_size)
    data = bytearray(path.read_bytes())
    data[5000] ^= 1
    path.write_bytes(data)
    index = HammingIndex.open(folder)
    for copy in (index.optimize, lambda: index.save(folder / "x"), lambda: index.merge(index)):
        with pytest.raises(FormatError, match="checksum"):
            copy()


def test_a_service_imports_numpy_alone(folder):
    code = f"""
import sys, numpy as np
before = set(sys.modules)
from a2lh import HammingIndex
with HammingIndex.open({str(folder)!r}, 64) as index:
    codes = np.random.default_rng(0).integers(2**64, size=(50_000, 1), dtype=np.uint64)
    index.add(codes)
    index.build_partitions()
    index.search(codes[:1], 1, allow=index.filter([0]))
new = {{name.split(".")[0] for name in set(sys.modules) - before}} - sys.stdlib_module_names
print({{name for name in new if "cython" not in name}})
"""
    assert eval(run_python(code)) <= {"a2lh", "numpy"}


@pytest.mark.parametrize("is_emptied", [False, True])
def test_a_revision_guards_an_index_that_has_no_space(folder, is_emptied):
    with HammingIndex.open(folder, 8) as index:
        index.add(random_codes(2, 8), revision="old-1")
        index.remove([0, 1] if is_emptied else [])
        with pytest.raises(FormatError, match=r"HammingIndex\.open opens"):
            HammingIndex.load(folder / "index.sqlite")
    with pytest.raises(ValueError, match="different fits"):
        HammingIndex.open(folder, space_id="new")
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        HammingIndex.open(folder, space_id="old").close()
