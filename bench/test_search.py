"""Hamming search against Faiss, USearch and NumPy."""

import functools
import time

import faiss
import numpy as np
import pytest
from usearch.index import MetricKind, search

from a2lh import HammingIndex, _core, from_bytes, pack_bits, simd_level
from a2lh._base.machine import resolve_threads
from bench.common import scaled, seconds

CORES = resolve_threads(None)
THREADS = pytest.mark.parametrize("n_threads", sorted({1, CORES}))
# What the CPU can do decides the floor, not what A2LH_SIMD lets it do.
WIDE = "avx512" in _core.supported_simd_levels()
FLOORS = {16: 10, 32: 10, 64: 12, 128: 7, 256: 4, 1024: 2}
NARROW_FLOORS = {16: 78, 32: 16, 64: 8.5, 128: 5, 256: 5.1, 1024: 5.1}


def random_bytes(n, n_bits, seed=0):
    return np.random.default_rng(seed).integers(256, size=(n, n_bits // 8), dtype=np.uint8)


def entrants(data, queries, k, n_threads, tables=False):
    """Our search, and Faiss's with and without its heap, once they agree on the distances."""
    index, peer = HammingIndex(8 * data.shape[1]), faiss.IndexBinaryFlat(8 * data.shape[1])
    index.add(from_bytes(data, bit_order="little"))
    if tables:
        index.build_tables()
    peer.add(data)
    faiss.omp_set_num_threads(n_threads)

    def theirs(use_heap, rows=slice(None)):
        peer.use_heap = use_heap
        return peer.search(queries[rows], k)

    ours = functools.partial(
        index.search, from_bytes(queries, bit_order="little"), k, n_threads=n_threads
    )
    np.testing.assert_array_equal(ours()[0][:4], theirs(True, slice(4))[0])
    return ours, [lambda: theirs(True), lambda: theirs(False)]


@THREADS
@pytest.mark.parametrize("n_bits", FLOORS)
def test_top_10(race, n_bits, n_threads):
    data, queries = random_bytes(scaled(10**6), n_bits), random_bytes(200, n_bits, 1)
    ours, theirs = entrants(data, queries, 10, n_threads)
    peers = {"Faiss": (theirs, (FLOORS if WIDE else NARROW_FLOORS)[n_bits])}
    if n_bits == 64 and n_threads == 1:
        words, asked = data.view(np.uint64).ravel(), queries.view(np.uint64).ravel()
        peers["USearch"] = (
            lambda: search(data, queries, 10, MetricKind.Hamming, exact=True, threads=n_threads),
            None,
        )
        peers["NumPy"] = (
            lambda: [np.argpartition(np.bitwise_count(words ^ q), 10)[:10] for q in asked],
            None,
        )
    race(ours, peers, rounds=15, peer_rounds=1)


@pytest.mark.skipif(simd_level() != "avx512", reason="AVX2 is not a lower level here")
@pytest.mark.parametrize("n_bits", [16, 32, 64, 128])
def test_top_10_with_avx2_alone(race, n_bits):
    ours, theirs = entrants(
        random_bytes(scaled(10**6), n_bits), random_bytes(200, n_bits, 1), 10, CORES
    )
    _core.set_simd_level("avx2")
    try:
        race(ours, {"Faiss": (theirs, 3)}, peer_rounds=1)
    finally:
        _core.set_simd_level("avx512")


@THREADS
@pytest.mark.parametrize(
    ("n_queries", "k", "floor"), [(200, 1000, 3.7), (1, 10, 6 if WIDE else 1.8)]
)
def test_other_shapes(race, n_queries, k, floor, n_threads):
    ours, theirs = entrants(
        random_bytes(scaled(10**6), 64), random_bytes(n_queries, 64, 1), k, n_threads
    )
    rounds = 50 if n_queries == 1 else 2
    race(ours, {"Faiss": (theirs, floor)}, rounds, rounds)


def test_one_query_after_a_pause(race):
    """As in a service that is not busy: the other cores are asleep, and the caches are cold."""
    ours, theirs = entrants(random_bytes(scaled(10**6), 64), random_bytes(1, 64, 1), 10, CORES)

    def median(search):
        return np.median([time.sleep(0.05) or seconds(search, 1) for _ in range(9)])

    own, *peers = np.min([[*map(median, (ours, *theirs))] for _ in range(5)], axis=0)
    race(ours, {"Faiss": (min(peers), 2.2)}, part=lambda: own)


@THREADS
def test_ten_million_repeated_codes(race, n_threads):
    """4,000 distinct codes with the skew of label sets, and queries that are near them."""
    rng, distinct = np.random.default_rng(0), random_bytes(4000, 64)
    data = distinct[rng.zipf(1.2, scaled(10**7)) % 4000]
    queries = distinct[:200] ^ (
        random_bytes(200, 64, 1) & random_bytes(200, 64, 2) & random_bytes(200, 64, 3)
    )
    ours, theirs = entrants(data, queries, 100, n_threads, tables=True)
    race(ours, {"Faiss": (theirs, 550)}, peer_rounds=1)


@pytest.mark.parametrize(("order", "floor"), [("far to near", 13), ("all equal", 30)])
def test_unkind_orders(race, order, floor):
    data, queries = random_bytes(scaled(10**6), 64), np.zeros((200, 8), np.uint8)
    ones = np.bitwise_count(data.view(np.uint64).ravel()).astype(int)
    data = data[np.argsort(-ones)] if order == "far to near" else data[[0] * len(data)]
    ours, theirs = entrants(data, queries, 10, CORES)
    race(ours, {"Faiss": (theirs, floor)}, peer_rounds=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_bits", "n_draws", "share"), [(64, 1, 0.8), (256, 1, 0.6), (1024, 5, 0.15)]
)
def test_one_query_is_faster_than_reading_the_codes(race, n_bits, n_draws, share):
    """Of 512 MB of codes, on one thread. A bit is set if it is in each draw: 3% of five."""
    rng, shape = np.random.default_rng(0), (scaled(2**32 // n_bits), n_bits // 64)
    draws = (rng.integers(2**64, size=shape, dtype=np.uint64) for _ in range(n_draws))
    codes = functools.reduce(np.bitwise_and, draws)
    index = HammingIndex(n_bits)
    index.add(codes)
    assert index.search(codes[-1], 10)[1].flat[0] == len(codes) - 1
    reads = [functools.partial(read, codes.ravel()) for read in (np.max, np.bitwise_or.reduce)]
    ours = functools.partial(index.search, codes[0], 10, n_threads=1)
    race(ours, {"a bare read": (reads, 1 / share)}, rounds=15, peer_rounds=15)


@pytest.mark.parametrize(("n_items", "n_bits", "k"), [(12_000, 384, 100), (10**6, 128, 10)])
def test_ranking_by_weights(race, n_items, n_bits, k):
    """The target is twice the search for the shortlist. That is ours too, so it is no floor."""
    index = HammingIndex(n_bits)
    index.add(from_bytes(random_bytes(scaled(n_items), n_bits), bit_order="little"))
    values = np.random.default_rng(1).standard_normal((200, n_bits))
    shortlist = functools.partial(index.search, pack_bits(values), 10 * k, n_threads=1)
    ours = functools.partial(index.search_weighted, values, k, n_threads=1)
    assert all(np.isin(*pair).all() for pair in zip(ours()[1], shortlist()[1], strict=True))
    race(ours, {"its shortlist": (shortlist, None)}, rounds=9, peer_rounds=9)


@pytest.mark.parametrize("n_bits", [32, 64, 256])
def test_the_cost_of_a_call(race, n_bits):
    """A thousand searches of a hundred codes."""
    data, query = random_bytes(100, n_bits), random_bytes(1, n_bits, 1)
    index = HammingIndex(n_bits)
    index.add(from_bytes(data, bit_order="little"))
    peer = faiss.IndexBinaryFlat(n_bits)
    peer.add(data)
    faiss.omp_set_num_threads(1)
    code = from_bytes(query, bit_order="little")
    np.testing.assert_array_equal(index.search(code, 10)[0], peer.search(query, 10)[0])
    theirs = {"Faiss": (lambda: [peer.search(query, 10) for _ in range(1000)], 1)}
    race(lambda: [index.search(code, 10) for _ in range(1000)], theirs, rounds=20, peer_rounds=20)
