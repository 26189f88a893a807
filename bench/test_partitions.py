"""Search at a stated recall, on real descriptors, against Faiss and USearch. One thread each."""

import functools

import faiss
import numpy as np
import pytest

from a2lh import HammingIndex, hamming_distances, pack_bits
from bench.approximate import (
    KINDS,
    N_BITS,
    codes_of,
    faiss_ivf,
    one_by_one,
    our_index,
    peers_of,
    recall_of,
    tune,
)
from bench.common import is_quick, scaled
from bench.descriptors import descriptors, grid

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("data")]
EACH_KIND = pytest.mark.parametrize("kind", KINDS)

# Against the better of Faiss's IVF indexes, which are the fastest peers: one query, and a batch.
FLOORS = {
    ("ORB", 0.95): (1.1, 2.4),
    ("ORB", 0.99): (1.15, 4.2),
    ("SIFT", 0.95): (1.4, 2.5),
    ("SIFT", 0.99): (1.35, 3.4),
}


def index_of(codes):
    index = HammingIndex(N_BITS)
    index.add(codes)
    return index


@EACH_KIND
@pytest.mark.parametrize("has_sample", [True, False], ids=["with queries", "without"])
def test_the_recall_is_reached(report, kind, has_sample):
    stored, queries, sample = codes_of(kind)
    index = index_of(stored)
    index.build_partitions(sample if has_sample else None)
    for k in (1, 10, 100):
        exact = index.search(queries, k)[0]
        reached = {
            stated: recall_of(index.search(queries, k, recall=stated)[0], exact)
            for stated in (0.8, 0.9, 0.95, 0.99)
        }
        report(f"k = {k}: " + ", ".join(f"{reached[r]:.3f} for {r}" for r in reached))
        assert all(reached[r] >= r - (0.01 if has_sample else 0.02) for r in reached)


@EACH_KIND
@pytest.mark.parametrize("trial", ["a filter by topic", "near copies"])
def test_the_recall_is_reached_by_hard_queries(report, kind, trial):
    """A topic is the codes around one of twenty. A copy has a twentieth of its bits flipped."""
    stored, queries, _ = codes_of(kind)
    allowed = np.flatnonzero(hamming_distances(stored, stored[:: len(stored) // 20]).argmin(1) < 8)
    if trial == "near copies":
        flips = np.random.default_rng(0).integers(20, size=(len(stored), N_BITS), dtype=np.uint8)
        stored, allowed = np.repeat(stored[::5], 5, axis=0) ^ pack_bits(flips == 0), None
    index = index_of(stored)
    index.build_partitions()
    search = functools.partial(index.search, queries, allow=allowed)
    reached = {k: recall_of(search(k, recall=0.95)[0], search(k)[0]) for k in (1, 2, 4, 10, 100)}
    report(", ".join(f"{reached[k]:.3f} for k = {k}" for k in reached))
    assert min(reached.values()) >= 0.935


@EACH_KIND
@pytest.mark.parametrize("recall", [0.95, 0.99])
@pytest.mark.parametrize("is_batch", [False, True], ids=["one", "batch"])
def test_the_ten_nearest(race, report, kind, recall, is_batch):
    floor = FLOORS[kind, recall][is_batch]
    index = our_index(kind)
    queries = codes_of(kind).queries
    peers = peers_of(kind)
    faiss.omp_set_num_threads(1)
    exact = index.search(queries, 10)[0]
    ours = functools.partial(index.search, k=10, recall=recall, n_threads=1)
    reached = recall_of(ours(queries)[0], exact)
    report(f"every side reaches a recall of {reached:.3f}")
    assert reached >= recall - 0.01

    def work(search, asked):
        return lambda: search(asked) if is_batch else one_by_one(search, asked)

    as_bytes = queries.view(np.uint8)
    rivals = {
        peer.name: (work(functools.partial(peer.search, k=10), as_bytes), floor)
        for peer in peers
        if tune(peer, as_bytes, exact, reached)
    }
    race(work(ours, queries), rivals, rounds=10, peer_rounds=5)


@EACH_KIND
def test_the_build(race, report, kind):
    """Faiss trains on 39 codes for each list, the fewest that it accepts, and not its usual 256."""
    stored, queries, sample = codes_of(kind)
    index = index_of(stored)
    plain = index.nbytes
    faiss.omp_set_num_threads(1)
    theirs = functools.partial(faiss_ivf, stored.view(np.uint8), 16 if is_quick() else 2048, 39)
    ours = functools.partial(index.build_partitions, sample, n_threads=1)
    race(ours, {"Faiss IVF": (theirs, 2.5)}, rounds=1, peer_rounds=1, warm=False)
    exact = index.search(queries, 10)[0]
    assert recall_of(index.search(queries, 10, recall=0.95)[0], exact) >= 0.94
    extra = (index.nbytes - plain - stored.nbytes) / len(stored)
    report(f"one more copy of the codes and {extra:.1f} bytes per item")
    assert is_quick() or extra <= 8


def test_ten_million(race, report):
    stored, queries, sample = descriptors(grid, scaled(10**7))
    index = index_of(stored)
    index.build_partitions(sample)
    ours = functools.partial(index.search, k=10, recall=0.95, n_threads=1)
    scan = functools.partial(index.search, k=10, n_threads=1)
    reached = recall_of(ours(queries)[0], index.search(queries, 10)[0])
    report(f"the recall is {reached:.3f}")
    assert reached >= 0.94
    asked = queries[:200]
    peers = {"our scan": (lambda: one_by_one(scan, asked), None)}
    race(lambda: one_by_one(ours, asked), peers, peer_rounds=1)
