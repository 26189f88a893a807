"""Ten million codes in a folder that changes, beside LanceDB, Faiss and a bare SQLite insert.

The tests share one folder, and each leaves its changes to the next.
"""

import contextlib
import functools
import shutil
import sqlite3
import time
from pathlib import Path

import faiss
import numpy as np
import pytest

from a2lh import HammingIndex
from bench import service
from bench.approximate import one_by_one, recall_of
from bench.common import is_quick, scaled, seconds
from bench.service import Lance, beside, latencies, passes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*call optimize")]
QUERIES = service.codes_of(500, 2)


@pytest.fixture(scope="module")
def n_items():
    return scaled(10**7)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("service")
    yield str(path)
    shutil.rmtree(path)


@pytest.fixture(scope="module")
def build_seconds(folder, n_items):
    with HammingIndex.open(folder, service.N_BITS) as index:
        index.add(*service.items(n_items))
        return seconds(index.build_partitions, 1)


@pytest.fixture(scope="module")
def index(folder, build_seconds):
    with HammingIndex.open(folder) as opened:
        yield opened


@pytest.fixture
def lance(index, n_items, tmp_path):
    """A fresh copy, with the fewest probes that reach a recall of 0.95; and its folder."""
    path = str(shutil.copytree(service.lance_folder(n_items), tmp_path / "lance"))
    table = Lance(path)
    exact = index.search(QUERIES[:50], 10)[0]
    while recall_of(np.array([*map(table.search, QUERIES[:50])]), exact) < 0.95:
        table.n_probes += 1 + table.n_probes // 2
    yield table, path
    shutil.rmtree(path)


def holds(is_met):
    assert is_quick() or is_met


def size_of(folder):
    return sum(path.stat().st_size for path in Path(folder).iterdir())


def test_a_search_while_nothing_changes(race, report, index, lance, n_items, tmp_path):
    index.save(tmp_path / "copy")
    in_memory = HammingIndex.load(tmp_path / "copy")
    (tmp_path / "copy").unlink()
    exact = index.search(QUERIES, 10)[0]
    reached = recall_of(index.search(QUERIES, 10, recall=0.95)[0], exact)
    ivf = service.faiss_index(n_items)
    faiss.omp_set_num_threads(1)
    while recall_of(ivf.search(QUERIES.view(np.uint8), 10)[0], exact) < 0.95:
        ivf.nprobe += 1
    report(f"{len(QUERIES)} queries; our recall is {reached:.3f}, and the peers' at least 0.95")

    def each(search, queries=QUERIES, **options):
        return lambda: one_by_one(functools.partial(search, **options), queries)

    peers = {
        "the same in memory": (each(in_memory.search, k=10, recall=0.95), 1 / 1.25),
        "Faiss IVF": (each(ivf.search, QUERIES.view(np.uint8), k=10), 1),
        "LanceDB": (each(lance[0].search), 10),
    }
    race(each(index.search, k=10, recall=0.95), peers, rounds=10, peer_rounds=4)


def test_one_durable_change(report, index, lance, n_items, tmp_path):
    """The three take turns, since a disk's speed drifts. SQLite has its fastest durable mode."""
    ids = service.items(n_items)[1]
    with contextlib.closing(sqlite3.connect(tmp_path / "bare", isolation_level=None)) as bare:
        bare.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
            "CREATE TABLE items (id INTEGER PRIMARY KEY, code BLOB)"
        )
        works = {
            "insert": lambda i: bare.execute("INSERT INTO items VALUES (?, ?)", (i, bytes(16))),
            "add": lambda i: index.add(QUERIES[:1], [int(ids[i]) + 1]),
            "remove": lambda i: index.remove([int(ids[i])]),
        }
        times = {name: [] for name in works}
        for first in range(0, 100 if is_quick() else 2500, 50):
            for name, work in works.items():
                times[name] += [seconds(functools.partial(work, first + i), 1) for i in range(50)]
    insert, add, remove = (np.median(own[len(own) // 2 :]) for own in times.values())
    theirs = np.median([seconds(lambda: lance[0].add(QUERIES[:1], [1]), 1) for _ in range(20)])
    ivf = service.faiss_index(n_items)
    rewrite = seconds(lambda: faiss.write_index_binary(ivf, str(tmp_path / "faiss")), 1)
    report(
        f"ms: add {1e3 * add:.3f}, remove {1e3 * remove:.3f}, a bare insert {1e3 * insert:.3f}, "
        f"LanceDB {1e3 * theirs:.1f}, Faiss's rewrite without a sync {1e3 * rewrite:.0f}"
    )
    holds(max(add, remove) <= 2 * insert)


@pytest.mark.parametrize("percent", [1, 80])
def test_a_filtered_search_amid_changes(report, index, folder, lance, percent):
    ids = index.ids
    allow = index.filter(ids[passes(ids, percent)])
    ours = functools.partial(index.search, k=10, recall=0.95, allow=allow, n_threads=1)
    reached = recall_of(ours(QUERIES)[0], index.search(QUERIES, 10, allow=allow)[0])

    def percentile(search):
        end = time.monotonic() + (0.2 if is_quick() else 5)
        return np.percentile(latencies(search, QUERIES, lambda _: time.monotonic() > end), 99)

    still = percentile(ours)
    with beside(service.writer, folder, False):
        changing = percentile(ours)
    with beside(service.writer, lance[1], True) as writer:
        theirs = percentile(functools.partial(lance[0].search, percent=percent))
    report(
        f"99th percentile, ms: {1e3 * changing:.2f}, without changes {1e3 * still:.2f}, at a "
        f"recall of {reached:.3f}; LanceDB {1e3 * theirs:.1f} amid {len(writer.result)} changes"
    )
    holds(changing <= min(still + 0.001, theirs / 10))


def test_the_memory_of_three_workers_and_opening(report, index, folder, n_items):
    with contextlib.ExitStack() as stack:
        workers = [
            stack.enter_context(beside(service.worker, folder, n_items, percent))
            for percent in (1, 80, 80)
        ]
        for own in service.items(n_items)[1][5000 : 5000 + scaled(10_000)]:
            index.add(QUERIES[:1], [own], replace=True)
    sizes = [worker.result for worker in workers]
    openings = []
    for _ in range(5):
        with beside(service.opener, folder) as opener:
            pass
        openings.append(opener.result)
    grown = [after - before for before, after in sizes]
    report(
        f"MB: the folder {size_of(folder) / 1e6:.0f}; each worker {sizes[0][0] / 1e6:.0f} before "
        f"opening, and {[round(own / 1e6, 1) for own in grown]} more for 1, 80 and 80%. "
        f"Opening with these changes takes {1e3 * np.median(openings):.1f} ms"
    )
    holds(max(grown) <= 0.05 * size_of(folder) and np.median(openings) <= 0.05)


def change(index, n_items, share, seed):
    ids = np.random.default_rng(seed).choice(index.ids, int(share * n_items), replace=False)
    index.add(service.codes_of(len(ids), seed), ids, replace=True)


def test_optimize_after_a_hundredth_has_changed(report, index, n_items, build_seconds):
    change(index, n_items, 0.01, 4)
    taken = seconds(index.optimize, 1)
    report(f"{taken:.2f} s, against {build_seconds:.1f} s for building the partitions")
    holds(taken <= build_seconds / 10)


@pytest.mark.parametrize("rebuilds", [False, True], ids=["after a hundredth", "all anew"])
def test_nothing_waits_for_optimize(report, index, folder, n_items, rebuilds):
    change(index, n_items, 0.01, 5 + rebuilds)
    ids = index.ids
    allows = [None, *(index.filter(ids[passes(ids, percent)]) for percent in (1, 80))]
    inputs = [(query, allow) for query in QUERIES for allow in allows]

    def search(own):
        index.search(own[0], 10, recall=0.95, allow=own[1], n_threads=1)

    latencies(search, inputs, lambda count: count == 30)
    with beside(service.writer, folder, False) as writer:
        with beside(service.optimizer, folder, rebuilds) as optimizer:
            during = latencies(search, inputs, lambda n: n and optimizer.poll() is not None)
        after = latencies(search, inputs, lambda count: count == 300)
    longest = max(during.max(), after.max())
    report(
        f"in {optimizer.result:.1f} s, the longest search took {1e3 * longest:.0f} ms, "
        f"and the longest commit {1e3 * max(writer.result):.0f} ms"
    )
    holds(max(longest, *writer.result) <= 0.1)
