"""Filters that are edited, on an index that changes."""

import pickle
import threading
import tracemalloc

import numpy as np
import pytest

from a2lh import FormatError, HammingIndex, _core, pack_bits
from a2lh._index import listing
from a2lh._index.ids import IdMap
from tests import fuzz
from tests.samples import assert_same, index_of, nearest, random_codes, within


@pytest.mark.parametrize("tables", [False, True])
@pytest.mark.parametrize("exclude", [False, True])
@pytest.mark.parametrize("share", [0, 0.03, 0.3, 0.97])
def test_random_edits_and_changes_against_a_set(share, exclude, tables, monkeypatch, tmp_path):
    monkeypatch.setattr(listing, "_MOST_EDITS", 300)
    rng = np.random.default_rng(0)
    every = rng.permutation(9000) - 100
    items = dict(zip(every[:5000].tolist(), random_codes(5000, 12), strict=True))
    index = index_of(np.array([*items.values()]), 12, [*items])
    if tables:
        index.build_tables()
    index.save(tmp_path / "index")
    index = HammingIndex.load(tmp_path / "index", mmap=True)
    listed = set(every[rng.random(9000) < share].tolist())
    allow = index.filter([*listed, *listed], exclude)
    queries = random_codes(3, 12, seed=1)
    for step in range(80):
        ids = rng.choice(every, rng.choice([1, 1, 20, 200, 3000]), replace=False).tolist()
        action = rng.choice(["add", "remove", "list", "unlist"])
        if step % 7 == 0:
            index.optimize()
        if action == "add":
            codes = random_codes(len(ids), 12, step)
            index.add(codes, ids, replace=True)
            for i in ids:
                items.pop(i, None)
            items |= zip(ids, codes, strict=True)
        elif action == "remove":
            index.remove([i for i in ids if items.pop(i, None) is not None])
        elif action == "list":
            allow.add(ids)
            listed |= {*ids}
        else:
            allow.remove(ids)
            listed -= {*ids}
        if rng.random() < 0.3:
            continue
        ids = np.array([i for i in items if (i in listed) != exclude], np.int64)
        codes = np.array([items[i] for i in ids], np.uint64).reshape(-1, 1)
        gaps, order = nearest(queries, codes, 40)
        assert_same(index.search(queries, 40, allow=allow), (gaps, ids[order]))
        offsets, gaps, order = within(queries, codes, 2)
        assert_same(index.range_search(queries, 2, allow=allow), (offsets, gaps, ids[order]))
    twin = pickle.loads(pickle.dumps(allow))
    assert repr(twin) == repr(allow) == f"<IdFilter of {'all but ' * exclude}{len(listed):,} ids>"
    assert_same(index.search(queries, 40, allow=twin), index.search(queries, 40, allow=allow))


@pytest.mark.parametrize("exclude", [False, True])
def test_partitions_give_an_edited_filter_the_answers_of_a_new_one(exclude):
    rng = np.random.default_rng(0)
    codes = pack_bits(rng.standard_normal((200_300, 6)) @ rng.standard_normal((6, 128)))
    queries, index = codes[-200:], index_of(codes[:200_000], 128)
    index.build_partitions()
    listed = np.arange(0, 300_000, 3)
    allow = index.filter(listed, exclude)
    for step in range(6):
        hits = np.unique(index.search(queries, 5, recall=0.9, allow=allow)[1])
        barred = np.setdiff1d(index.search(queries, 5)[1], hits)
        if step % 3 == 0:
            index.remove(hits[::2])
            index.add(queries[step::7])
        else:
            ids = hits[::2] if step % 3 == 1 else barred
            is_listed = exclude == (step % 3 == 1)
            (allow.add if is_listed else allow.remove)(ids)
            listed = (np.union1d if is_listed else np.setdiff1d)(listed, ids)
        for own in (queries[:1], queries):
            expected = index.search(own, 5, recall=0.9, allow=index.filter(listed, exclude))
            assert_same(index.search(own, 5, recall=0.9, allow=allow), expected)
        assert _core.last_helped_by_partitions() > 100


def test_a_filter_looks_only_at_what_has_changed(monkeypatch):
    codes, ids = random_codes(20_002, 64), np.random.default_rng(0).permutation(20_002)
    index = index_of(codes[:20_000], 64, ids[:20_000])
    allow = index.filter([*ids[::10], ids[-1]])
    counts, look_up = [], IdMap.positions_of

    def counted(id_map, wanted):
        counts.append(len(wanted))
        return look_up(id_map, wanted)

    monkeypatch.setattr(IdMap, "positions_of", counted)
    index.add(codes[20_000:], ids[20_000:])
    index.remove(ids[0])
    allow.add(ids[1])
    found = index.search(codes[[0, 1, -1]], 1, allow=allow)[1].ravel()
    assert (found == ids[[0, 1, -1]]).tolist() == [False, True, True]
    assert sum(counts) < 10


def test_threads_share_a_filter_while_it_and_the_index_change():
    codes = random_codes(4000, 64)
    index = index_of(codes[:3000], 64)
    allow = index.filter(range(0, 4000, 10))
    wrong = []

    def work(own):
        for i in range(3000 + own, 3400, 4):
            index.add(codes[i : i + 1], [i])
            allow.add([i])
            wrong.extend({i} - {*index.search(codes[i], 1, allow=allow)[1][0]})
            allow.remove([i])
            wrong.extend({i} & {*index.search(codes[i], 1, allow=allow)[1][0]})

    threads = [threading.Thread(target=work, args=(own,)) for own in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (wrong, len(index)) == ([], 3400)


def test_ids_in_place_of_exclude_are_refused():
    with pytest.raises(ValueError, match="True or False"):
        HammingIndex(8).filter([], exclude=[3])


@pytest.mark.parametrize("kind", ["shuffled", "ascending", "counted"])
def test_a_mapped_index_is_looked_up_and_changed_without_a_copy(kind, tmp_path):
    n = 1_000_100
    ids = {"shuffled": np.random.default_rng(0).permutation(n) * 7, "ascending": np.arange(n) * 7}
    ids = ids.get(kind, np.arange(n))
    codes = np.arange(n, dtype=np.uint64)[:, None]
    index_of(codes, 64, ids).save(tmp_path / "index")
    tracemalloc.start()
    index = HammingIndex.load(tmp_path / "index", mmap=True)
    index.add(~codes[:2], [-1, ids[5]], replace=True)
    found = index[[ids[-1], -1, ids[5]]]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n
    np.testing.assert_array_equal(found, [codes[-1], ~codes[0], ~codes[1]])
    index.save(tmp_path / "again")
    again = HammingIndex.load(tmp_path / "again")
    np.testing.assert_array_equal(again[ids[4:6]], [codes[4], ~codes[1]])


def test_a_damaged_order_of_the_ids_is_named(tmp_path):
    index = index_of(random_codes(3, 8), 8, [5, 3, 4])
    index.save(tmp_path / "index")
    header, bodies = fuzz.take_apart((tmp_path / "index").read_bytes())
    bodies[[entry["name"] for entry in header["arrays"]].index("id_order")][8] = 99
    (tmp_path / "index").write_bytes(fuzz.put_together(header, bodies))
    with pytest.raises(FormatError, match="order of the index's ids"):
        HammingIndex.load(tmp_path / "index", mmap=True)[4]


def test_an_addition_keeps_to_its_threads(monkeypatch):
    counts, build = [], _core.build_segment
    index = index_of(random_codes(10, 64), 64)
    index.build_tables()
    monkeypatch.setattr(_core, "build_segment", lambda *a: counts.append(a[-1]) or build(*a))
    for n_threads in (1, 3):
        index.add(random_codes(5000, 64), n_threads=n_threads)
    assert counts == [1, 3]
