"""A search at a stated recall reaches it, and keeps every certainty of the exact search."""

import functools
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest

from a2lh import FormatError, HammingIndex, _core, pack_bits
from a2lh._base import container
from a2lh._index import clustering
from a2lh._index.folder import files
from a2lh.cluster import ShardedIndex
from tests.fixtures.make import local_client
from tests.samples import assert_same, distances, index_of, random_codes, run_python

N = 150_000


def projected(n, n_bits, seed, world=0, n_dimensions=8):
    """Codes with the structure of real ones: the signs of projections of a few dimensions."""
    planes = np.random.default_rng(world).standard_normal((n_dimensions, n_bits), np.float32)
    return np.random.default_rng(seed).standard_normal((n, n_dimensions), np.float32) @ planes


def codes_like(n, n_bits=128, seed=1, **options):
    return pack_bits(projected(n, n_bits, seed, **options))


CODES = codes_like(N)
QUERIES = codes_like(1000, seed=2)


@functools.cache
def _saved():
    index = index_of(CODES, 128)
    index.build_partitions()
    return pickle.dumps(index)


@pytest.fixture
def index():
    return pickle.loads(_saved())


def reached(index, queries, k, recall, **options):
    """The recall of a search that must have used the partitions."""
    found = index.search(queries, k, recall=recall, **options)[0]
    assert _core.last_helped_by_partitions() > len(queries) / 2
    return np.mean(found <= index.search(queries, k, **options)[0][:, -1:])


def one_by_one(index, queries, k, **options):
    answers = [index.search(query, k, n_threads=1, **options) for query in queries]
    return [np.vstack(parts) for parts in zip(*answers, strict=True)]


def assert_true_hits(index, queries, found, ids):
    """The ids must count up in order of insertion."""
    for query, gaps, hits in zip(queries, found, ids, strict=True):
        np.testing.assert_array_equal(gaps, distances(query[None], index[hits])[0])
        pairs = list(zip(gaps.tolist(), hits.tolist(), strict=True))
        assert pairs == sorted(set(pairs))


@pytest.mark.parametrize("sample", [None, 20, 1000])
def test_the_recall_is_reached(index, sample):
    if sample:
        index.build_partitions(codes_like(sample, seed=3))
    for k in (1, 10, 100, 500):
        for recall in (0.8, 0.95, 0.99):
            assert reached(index, QUERIES, k, recall) >= recall - 0.01


def test_the_recall_is_not_far_exceeded():
    stored, queries, sample = np.split(codes_like(2 * N, 256, n_dimensions=20), [-2000, -1000])
    index = index_of(stored, 256)
    index.build_partitions(sample)
    for k in (1, 10, 100):
        assert 0.79 <= reached(index, queries, k, 0.8) < 0.88
        assert 0.94 <= reached(index, queries, k, 0.95) < 0.98


def test_queries_of_another_kind_reach_it_with_a_sample():
    index = index_of(codes_like(2 * N, 256), 256)
    foreign = codes_like(2000, 256, seed=2) ^ random_codes(2000, 256, density=0.3)
    index.build_partitions(foreign[:1000])
    assert reached(index, foreign[1000:], 10, 0.95) >= 0.94


@pytest.mark.parametrize("n_bits", [12, 63, 65, 200, 1100])
def test_hits_are_true_and_copies_are_found_at_any_length(simd, n_bits):
    n = 1_000_000 if n_bits == 12 else 6_000_000 // n_bits + 20_000
    if n_bits == 12:
        codes = np.random.default_rng(0).integers(4096, size=(n, 1), dtype=np.uint64)
    else:
        codes = codes_like(n, n_bits, n_dimensions=5)
    index = index_of(codes, n_bits)
    index.build_partitions()
    queries = codes[:: n // 300]
    found, ids = index.search(queries, 7, recall=0.01)
    assert _core.last_helped_by_partitions() == len(queries)
    assert_true_hits(index, queries, found, ids)
    exact, exact_ids = index.search(queries, 7)
    np.testing.assert_array_equal(ids[exact == 0], exact_ids[exact == 0])


def test_an_answer_depends_on_neither_the_batch_nor_the_threads_nor_the_cpu(index):
    index.remove(np.arange(0, N, 9))
    one_side = np.flatnonzero(CODES[:, 0] & np.uint64(1))
    for allow in (None, one_side):
        singles = one_by_one(index, QUERIES[:100], 100, recall=0.8, allow=allow)
        for level in _core.supported_simd_levels():
            before = _core.simd_level()
            _core.set_simd_level(level)
            whole = index.search(QUERIES, 100, recall=0.8, allow=allow, n_threads=3)
            _core.set_simd_level(before)
            assert _core.last_helped_by_partitions() > len(QUERIES) / 2
            assert_same([part[:100] for part in whole], singles)


def test_a_build_is_the_same_on_any_number_of_threads(index):
    index.build_partitions(n_threads=5)
    assert pickle.dumps(index) == _saved()


def test_a_search_is_exact_without_a_recall_and_where_partitions_do_not_pay(index):
    plain = index_of(CODES, 128)
    narrow = index.filter(np.arange(0, N, 300))
    for options in ({}, {"recall": 1}, {"recall": 0.9999}, {"recall": 0.5, "allow": narrow}):
        found = index.search(QUERIES, 10, **options)
        assert _core.last_helped_by_partitions() == 0
        assert_same(found, plain.search(QUERIES, 10, allow=options.get("allow")))
    assert_same(plain.search(QUERIES, 10, recall=0.5), plain.search(QUERIES, 10))
    for codes in (random_codes(N, 128), CODES[:5000], CODES[:0], np.repeat(CODES[:1], N, axis=0)):
        other = index_of(codes, 128)
        other.build_partitions()
        found = other.search(QUERIES, 10, recall=0.95)
        assert (_core.last_helped_by_partitions(), other.has_partitions) == (0, True)
        assert_same(found, other.search(QUERIES, 10))


def test_a_query_that_would_read_most_partitions_takes_the_scan(index):
    far = random_codes(200, 128)
    found = index.search(np.vstack([far, QUERIES[:200]]), 100, recall=0.99)
    assert 200 <= _core.last_helped_by_partitions() < 400
    assert_same([part[:200] for part in found], one_by_one(index, far, 100, recall=0.99))


def test_tables_answer_the_queries_that_they_answer_sooner():
    stored, others = np.split(codes_like(2 * N, 256, n_dimensions=20), [-50])
    index = index_of(stored, 256)
    index.build_partitions()
    index.build_tables()
    queries = np.vstack([stored[:50] ^ np.uint64(1), others])
    for k in (1, 10):
        whole = index.search(queries, k, recall=0.95, n_threads=3)
        assert _core.last_helped_by_tables() >= (45 if k == 1 else 0)
        assert _core.last_helped_by_partitions() >= 45
        assert_same(whole, one_by_one(index, queries, k, recall=0.95))


@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize("kind", ["random", "one side"])
def test_filters(index, kind, prepared):
    ids = np.arange(0, N, 2) if kind == "random" else np.flatnonzero(CODES[:, 0] & np.uint64(1))
    allow = index.filter(ids) if prepared else ids
    assert reached(index, QUERIES, 10, 0.9, allow=allow) >= 0.88
    found, hits = index.search(QUERIES[:50], 10, recall=0.9, allow=allow)
    assert np.isin(hits, ids).all()
    assert_true_hits(index, QUERIES[:50], found, hits)


@pytest.mark.parametrize(("n_copies", "noise"), [(4, 0.02), (10, 0.04)])
def test_the_recall_is_reached_among_near_copies(n_copies, noise):
    originals, queries = np.split(
        codes_like(1000 + 2 * N // n_copies, 256, n_dimensions=16), [-1000]
    )
    copies = np.repeat(originals, n_copies, axis=0)
    index = index_of(copies ^ random_codes(len(copies), 256, density=noise), 256)
    index.build_partitions()
    for k in (1, 2, n_copies, 30):
        for own in (queries, index[np.arange(0, len(index), 300)]):
            assert reached(index, own, k, 0.95) >= 0.935


def test_the_recall_is_reached_where_the_neighbours_are_scattered_copies():
    originals = random_codes(4000, 256)
    picks = np.random.default_rng(0).integers(len(originals), size=N + 3000)
    codes, queries = np.split(originals[picks] ^ random_codes(len(picks), 256, density=0.13), [N])
    index = index_of(codes, 256)
    index.build_partitions()
    nearest = index.search(queries, 1)[0]
    for recall in (0.7, 0.8, 0.9, 0.95):
        assert np.mean(index.search(queries, 1, recall=recall)[0] == nearest) >= recall - 0.015


@pytest.mark.parametrize("way", ["filter", "removal", "earlier format"])
def test_the_recall_is_reached_where_only_other_topics_are_eligible(way):
    rng = np.random.default_rng(0)
    topics = rng.integers(30, size=2 * N + 1000)
    points = rng.standard_normal((30, 24))[topics] + 0.5 * rng.standard_normal((len(topics), 24))
    codes, queries = np.split(pack_bits(points @ rng.standard_normal((24, 256))), [-1000])
    index = index_of(codes, 256)
    index.build_partitions()
    if way == "earlier format":
        contents = index._snapshot.to_contents()
        del (
            contents.arrays["partitions/0/far_margins"],
            contents.arrays["partitions/0/usual_reaches"],
        )
        index.__setstate__({"file": container.dumps(contents)})
    others = np.flatnonzero(topics[:-1000] >= 16)
    allow = None if way == "removal" else index.filter(others, exclude=True)
    index.remove(others if way == "removal" else [])
    for k in (1, 2, 10):
        assert reached(index, queries, k, 0.95, allow=allow) >= 0.935


def test_the_recall_is_reached_without_the_query_s_own_small_topic():
    rng = np.random.default_rng(0)
    centres, planes = rng.standard_normal((3000, 48)), rng.standard_normal((48, 128))
    topics = np.r_[rng.integers(3000, size=2 * N), rng.integers(150, size=1000)]
    points = centres[topics] + 0.6 * rng.standard_normal((len(topics), 48))
    codes, queries = np.split(pack_bits(points @ planes), [-1000])
    index = index_of(codes, 128)
    index.build_partitions()
    allow = index.filter(np.flatnonzero(topics[:-1000] < 150), exclude=True)
    for k in (2, 100):
        assert reached(index, queries, k, 0.8, allow=allow) >= 0.785


@pytest.mark.parametrize("n_bits", [65, 128])
def test_a_build_through_cells_and_on_disk(n_bits, monkeypatch, tmp_path):
    monkeypatch.setattr(clustering, "_MOST_COMPARED", 100)
    monkeypatch.setattr(clustering, "_N_CELLS", 30)
    monkeypatch.setattr(clustering, "_N_CANDIDATES", 50)  # So few that many miss the nearest.
    monkeypatch.setattr(clustering, "_BATCH_BYTES", 300_000)
    monkeypatch.setattr(files, "MOST_BYTES", 500_000)
    codes, queries = codes_like(N, n_bits), codes_like(1000, n_bits, seed=2)
    index, in_a_folder = index_of(codes, n_bits), HammingIndex.open(tmp_path, n_bits)
    in_a_folder.add(codes)
    for own in (index, in_a_folder):
        own.build_partitions()
    assert "cells" in index._snapshot.partitions.segments[0].arrays
    assert reached(index, queries, 10, 0.9) >= 0.885
    found = in_a_folder.search(queries, 10, recall=0.9)
    assert_same(found, index.search(queries, 10, recall=0.9))
    assert_true_hits(index, queries[:50], found[0][:50], found[1][:50])
    assert not in_a_folder.search(codes[::7], 1, recall=0.01)[0].any()


def test_the_partitions_follow_every_change(index):
    def check():
        assert reached(index, QUERIES, 10, 0.9) >= 0.88
        assert_true_hits(index, QUERIES[:50], *index.search(QUERIES[:50], 10, recall=0.9))
        newest = index[index.ids[-200:]]
        assert not index.search(newest, 1, recall=0.1)[0].any()

    index.add(codes_like(100, seed=4))
    check()
    index.add(codes_like(20_000, seed=5))
    assert len(index._snapshot.partitions.segments) == 2
    check()
    index.remove(index.search(QUERIES, 1)[1].ravel())
    check()
    index.merge(index_of(codes_like(2 * N, seed=6), 128), keep_ids=False)
    check()
    index.remove(index.ids[: len(index) * 3 // 5])
    assert index._snapshot.n_removed == 0
    check()
    index.add(QUERIES[:1], index.ids[:1], replace=True)
    assert index.search(QUERIES[0], 1, recall=0.1)[1].item() == index.ids[-1]
    index.drop_partitions()
    assert not index.has_partitions


def test_the_recall_holds_after_doubling_with_another_kind(index):
    index.build_partitions(codes_like(1000, seed=3))
    for part in np.split(codes_like(N, world=1, n_dimensions=12), 5):
        index.add(part)
    for queries in (QUERIES, codes_like(1000, seed=2, world=1, n_dimensions=12)):
        assert reached(index, queries, 10, 0.9) >= 0.88


def test_an_index_may_be_partitioned_before_it_grows():
    index = HammingIndex(128)
    index.build_partitions()
    index.add(CODES)
    assert reached(index, QUERIES, 10, 0.9) >= 0.88


def test_saving_mapping_and_memory(index, tmp_path):
    index.build_partitions(codes_like(500, seed=3))
    assert 16 < (index.nbytes - index_of(CODES, 128).nbytes) / N < 16 + 8
    index.save(tmp_path / "index")
    for mmap in (False, True):
        loaded = HammingIndex.load(tmp_path / "index", mmap)
        assert_same(loaded.search(QUERIES, 5, recall=0.8), index.search(QUERIES, 5, recall=0.8))
        assert loaded.nbytes == index.nbytes
        loaded.add(CODES[:20_000] ^ np.uint64(3))
        assert reached(loaded, QUERIES, 10, 0.9) >= 0.88


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_mapped_index_reads_only_what_it_needs(tmp_path):
    index = index_of(codes_like(2 * N, 1024, n_dimensions=5), 1024)
    index.build_partitions()
    index.save(tmp_path / "mapped")
    code = f"""
import a2lh, numpy, re
index = a2lh.HammingIndex.load({str(tmp_path / "mapped")!r}, mmap=True)
index.search(numpy.array({index[7].tolist()}, "u8") ^ numpy.uint64(1), 10, recall=0.9)
print(re.search(r"/mapped\\n.*?Rss: +(\\d+)", open("/proc/self/smaps").read(), re.S)[1])
"""
    assert 1024 * int(run_python(code)) < (tmp_path / "mapped").stat().st_size / 3


@pytest.mark.parametrize(
    "name", ["starts", "members", "references", "centres", "planes", "margins"]
)
def test_damaged_partitions_never_crash_a_search(index, name, tmp_path):
    contents = index._snapshot.to_contents()
    array = contents.arrays[f"partitions/0/{name}"]
    noise = np.frombuffer(np.random.default_rng(0).bytes(array.nbytes), array.dtype)
    contents.arrays[f"partitions/0/{name}"] = noise.reshape(array.shape)
    container.save(tmp_path / "index", contents)
    damaged = HammingIndex.load(tmp_path / "index", mmap=True)
    for allow in (None, np.arange(0, N, 2)):
        try:
            ids = damaged.search(QUERIES[:50], 10, recall=0.9, allow=allow)[1]
        except FormatError:
            continue
        assert 0 <= ids.min() <= ids.max() < N


def test_a_weighted_search_takes_its_shortlist_at_the_recall(index):
    values = projected(200, 128, seed=2)
    costs, ids = index.search_weighted(values, 10, recall=0.9)
    assert _core.last_helped_by_partitions() == 200
    shortlists = index.search(pack_bits(values), 100, recall=0.9)[1]
    assert all(np.isin(*pair).all() for pair in zip(ids, shortlists, strict=True))
    assert np.mean(costs <= index.search_weighted(values, 10)[0][:, -1:]) >= 0.9


def test_shards(index, tmp_path):
    with local_client():
        sharded = ShardedIndex(128)
        sharded.add(CODES)
        sharded.build_partitions()
        assert_same(
            sharded.search(QUERIES, 100, recall=0.8), index.search(QUERIES, 100, recall=0.8)
        )
        sharded.build_partitions(codes_like(500, seed=3))
        sharded.save(tmp_path / "sharded")
        loaded = ShardedIndex.load(tmp_path / "sharded", mmap=True)
        loaded.add(codes_like(N, seed=4))
        loaded.remove([0, N])
        found = loaded.search(QUERIES, 100, recall=0.8)[0]
        exact = loaded.search(QUERIES, 100)
        assert 0.8 <= np.mean(found <= exact[0][:, -1:]) < 1
        assert all(shard.future.result().has_partitions for shard in loaded._shards)
        loaded.drop_partitions()
        assert (sharded.has_partitions, loaded.has_partitions) == (True, False)
        assert_same(loaded.search(QUERIES, 100, recall=0.8), exact)


@pytest.mark.parametrize("recall", [0, -0.5, 1.01, 95, float("nan"), "0.9", True, [0.9]])
def test_a_bad_recall_is_refused(recall):
    index = HammingIndex(128)
    with pytest.raises(ValueError, match="recall must be a number above 0 and at most 1"):
        index.search(QUERIES, 1, recall=recall)
    with pytest.raises(ValueError, match="recall must be"):
        index.search_weighted(np.ones((1, 128)), 1, recall=recall)


def test_a_bad_sample_is_refused():
    index = index_of(CODES[:10], 128)
    for sample, message in ((CODES[:0], "empty"), (CODES[:5, :1], "shape"), ([[0.5]], "packed")):
        with pytest.raises(ValueError, match=message):
            index.build_partitions(sample)
    assert not index.has_partitions


@pytest.mark.skipif(sys.platform != "linux", reason="needs signals")
def test_ctrl_c_stops_a_build_and_leaves_the_index_as_it_was():
    code = """
import a2lh, numpy, os, signal, threading
index = a2lh.HammingIndex(256)
index.add(numpy.random.default_rng(0).integers(2**64, size=(6_000_000, 4), dtype="u8"))
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    index.build_partitions(n_threads=1)
except KeyboardInterrupt:
    print(index.has_partitions, index.search(index[5], 1, recall=0.9)[1].item())
"""
    assert run_python(code, timeout=20) == "False 5"


def test_the_command_line(a2lh, index):
    np.save("codes.npy", CODES)
    np.save("queries.npy", QUERIES)
    a2lh("index codes.npy --partitions -o index.a2lh")
    assert a2lh("info index.a2lh --json")["partitions"]
    found = a2lh("search index.a2lh queries.npy -k 100 --recall 0.8 --json")
    assert [row["ids"] for row in found] == index.search(QUERIES, 100, recall=0.8)[1].tolist()
    a2lh("index index.a2lh --partitions --queries queries.npy")
    index.build_partitions(QUERIES)
    assert Path("index.a2lh").read_bytes() == index.__getstate__()["file"]
    assert "at most 1" in a2lh("search index.a2lh queries.npy --recall 95", fails=True)
    assert "always exact" in a2lh(
        "search index.a2lh queries.npy --recall .9 --radius 2", fails=True
    )
