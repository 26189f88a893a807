"""The tables, the filters and the join, against Faiss, pynear and our own scan, on all cores."""

import csv
import functools
import time

import faiss
import numpy as np
import pynear
import pytest

from a2lh import A2LH, HammingIndex, from_hex, pack_bits, to_bytes
from bench.common import data_folder, is_quick, scaled, seconds
from bench.tasks import Banking


def random_codes(n, n_bits, seed=0):
    return np.random.default_rng(seed).integers(2**64, size=(n, n_bits // 64), dtype=np.uint64)


def near(codes, n_queries, n_flips):
    """Stored codes with about this many bits flipped."""
    rng, n_bits = np.random.default_rng(1), 64 * codes.shape[1]
    flips = pack_bits(rng.random((n_queries, n_bits)) < n_flips / n_bits)
    return codes[rng.integers(len(codes), size=n_queries)] ^ flips


def index_of(codes, tables=False):
    index = HammingIndex(64 * codes.shape[1])
    index.add(codes)
    if tables:
        index.build_tables()
    return index


def as_bytes(codes):
    return to_bytes(codes, 64 * codes.shape[1], bit_order="little")


def assert_same(ours, theirs):
    for own, other in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(own, other)


@pytest.fixture(scope="module")
def ten_million():
    codes = random_codes(scaled(10**7), 64)
    return codes, index_of(codes), index_of(codes, tables=True)


@pytest.fixture(scope="module")
def multi_hash(ten_million):
    """Three tables of 21 bits are Faiss's fastest complete setting at each of these radii."""
    peer = faiss.IndexBinaryMultiHash(64, 3, 21)
    return peer, seconds(lambda: peer.add(as_bytes(ten_million[0])), 1)


@pytest.mark.parametrize(("radius", "floor"), [(2, 2.3), (5, 21), (8, 47)])
def test_a_radius_among_ten_million(race, ten_million, multi_hash, radius, floor):
    (codes, _, index), peer = ten_million, multi_hash[0]
    queries, peer.nflip = near(codes, 16_000 // radius**2, radius / 2), radius // 3
    theirs = functools.partial(peer.range_search, as_bytes(queries), radius + 1)
    np.testing.assert_array_equal(index.range_search(queries, radius)[0], theirs()[0])
    time.sleep(0.3)
    race(lambda: index.range_search(queries, radius), {"Faiss": (theirs, floor)}, peer_rounds=3)


def test_building_the_tables(race, report, ten_million, multi_hash):
    codes, scan, index = ten_million
    report(f"{index.nbytes / len(index):.1f} bytes per item, with the codes")
    assert is_quick() or index.nbytes <= 41 * len(index)
    race(index.build_tables, {"Faiss": (multi_hash[1], 23)}, rounds=2, warm=False)
    queries = near(codes, 50, 3)
    assert_same(index.range_search(queries, 6), scan.range_search(queries, 6))


@pytest.mark.parametrize("step", [10, 10_000])
def test_a_prepared_filter(race, ten_million, step):
    index, query = ten_million[1], random_codes(1, 64, 1)
    allow = index.filter(np.arange(0, len(index), step))
    distances, rows = index_of(ten_million[0][::step]).search(query, 10)
    assert_same(index.search(query, 10, allow=allow), (distances, rows * step))
    scan = {"no filter": (lambda: index.search(query, 10), None)}
    race(lambda: index.search(query, 10, allow=allow), scan, 50, 50)


@pytest.mark.parametrize(
    ("n", "floor"), [(10**7, 10.5), pytest.param(10**8, 70, marks=pytest.mark.slow)]
)
def test_one_query_at_a_time(race, n, floor):
    codes, queries = random_codes(scaled(n), 64), random_codes(20, 64, 1)
    index, peer = index_of(codes, tables=True), faiss.IndexBinaryFlat(64)
    peer.add(as_bytes(codes))
    ours = lambda: [index.search(query, 10)[0] for query in queries]  # noqa: E731
    theirs = lambda: [peer.search(query[None], 10)[0] for query in as_bytes(queries)]  # noqa: E731
    np.testing.assert_array_equal(ours(), theirs())
    race(ours, {"Faiss, flat": (theirs, floor)}, peer_rounds=1)


def test_256_bits_within_31(race):
    codes = random_codes(scaled(10**6), 256)
    queries, scan, index = near(codes, 500, 16), index_of(codes), index_of(codes, tables=True)
    assert_same(index.range_search(queries, 31), scan.range_search(queries, 31))
    peers = {"the scan": (lambda: scan.range_search(queries, 31), None)}
    race(lambda: index.range_search(queries, 31), peers)


def test_512_bits_within_8(race):
    codes = random_codes(scaled(10**6), 512)
    queries, index, peer = near(codes, 5000, 3), index_of(codes, True), pynear.MIHBinaryIndex(m=8)
    peer.set(as_bytes(codes))
    theirs = functools.partial(peer.searchKNN, as_bytes(queries), 1, radius=8)
    offsets, _, ids = index.range_search(queries, 8)
    found = np.flatnonzero(np.diff(offsets))
    answers = theirs()[0]
    assert [answers[query][0] for query in found] == ids.tolist()
    race(lambda: index.range_search(queries, 8), {"pynear": (theirs, 10)}, peer_rounds=3)


def test_pairs_among_a_million(race):
    """The scan is timed for one query in a hundred."""
    codes = random_codes(scaled(10**6), 64)
    tenth = len(codes) // 10
    codes[:tenth] = near(codes[tenth:], tenth, 2)
    index = index_of(codes)
    scan = 100 * seconds(lambda: index.range_search(codes[::100], 4), 2)
    # Each pair is a hit of both its items, and each item is a hit of its own.
    partners = np.bincount(np.concatenate(index.pairs(4)[:2]), minlength=len(codes))
    n_hits = np.diff(index.range_search(codes[::100], 4)[0])
    np.testing.assert_array_equal(partners[::100] + 1, n_hits)
    race(lambda: index.pairs(4), {"the scan": (scan, None)}, rounds=3)


def hashes(column):
    with (data_folder() / "fashion_phash.csv").open() as file:
        return from_hex([row[column] for row in csv.reader(file)][1:])


def learned(content):
    """Half a million points between two similar questions, as a model encodes them."""
    task, rng = Banking(0), np.random.default_rng(0)
    x = task.X["text"][np.argsort(task.y, kind="stable")]
    model = A2LH(64, content=content, n_anchors=500, refine=False, random_state=0)
    model.fit(task.X, task.y)
    picks = (rng.integers(len(x) - 50, size=scaled(50_000)) for _ in range(10))
    return np.vstack(
        [model.encode((x[p] + x[p + rng.integers(50, size=len(p))]) / 2) for p in picks]
    )


REAL = {
    "perceptual hashes": lambda: hashes(1),
    "256-bit perceptual hashes": lambda: hashes(2),
    "learned": lambda: learned(0),
    "learned with content": lambda: learned(0.5),
    "equal": lambda: np.zeros((scaled(500_000), 1), np.uint64),
    "constant bits": lambda: random_codes(scaled(500_000), 64) & np.uint64(0x0F0F_00FF_F0F0_0FF0),
    "random": lambda: random_codes(scaled(10**6), 64),
}


def ask(index, method, batches, reach):
    return [getattr(index, method)(batch, reach) for batch in batches]


@pytest.mark.parametrize("kind", REAL)
def test_the_tables_against_the_scan(report, data, kind):
    codes = REAL[kind]()
    scan, index, ratios = index_of(codes), index_of(codes, tables=True), {}
    scale, queries = codes.shape[1], near(codes, 16 if kind == "equal" else 100, 2)
    cases = [("search", k) for k in (1, 10, 1000)] + [
        ("range_search", r * scale) for r in (2, 6, 10)
    ]
    for method, reach in cases:
        for size, batches in (("batch", [queries]), ("singly", queries[:16])):
            ours, theirs = (
                functools.partial(ask, i, method, batches, reach) for i in (index, scan)
            )
            assert_same(ours()[0], theirs()[0])
            times = np.array([[seconds(f, 2) for f in (theirs, ours)] for _ in range(4)]).min(
                axis=0
            )
            ratios[f"{'k' if method == 'search' else 'r'}={reach} {size}"] = times[0] / times[1]
    report(", ".join(f"{name} {ratio:.2f}x" for name, ratio in ratios.items()))
