"""A service's index, its peers, and the processes that work on it beside the one that is timed.

The codes are generated: 128 bits, in topics, with shuffled ids. LanceDB and Faiss take minutes to
build, so they are kept in build/service.
"""

import contextlib
import functools
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from a2lh import HammingIndex, pack_bits

N_BITS = 128
CACHE = Path(__file__).parents[1] / "build" / "service"
_TOPICS = 2000
_CHANGES_PER_SECOND = 100


def codes_of(n_items, seed):
    fixed = np.random.default_rng(0)
    topics = fixed.standard_normal((_TOPICS, 24), np.float32)
    directions = fixed.standard_normal((24, N_BITS), np.float32)
    rng = np.random.default_rng(seed)
    parts = []
    for first in range(0, n_items, 100_000):
        count = min(100_000, n_items - first)
        noise = rng.standard_normal((count, 24), np.float32)
        parts.append(
            pack_bits((topics[rng.integers(_TOPICS, size=count)] + noise / 2) @ directions)
        )
    return np.concatenate(parts)


@functools.cache
def items(n_items):
    return codes_of(n_items, 1), np.random.default_rng(0).permutation(n_items) * 7


def passes(ids, percent):
    """The filters do not follow the topics."""
    return ids % 100 < percent


def _lance_rows(codes, ids):
    import pyarrow as pa

    vectors = pa.FixedSizeListArray.from_arrays(codes.view(np.uint8).ravel(), N_BITS // 8)
    return pa.table({"id": ids, "shelf": (ids % 100).astype(np.int32), "vector": vectors})


def lance_folder(n_items):
    """IVF with a scalar index on the filter's column, as its manual advises."""
    import lancedb

    path = CACHE / f"lance-{n_items}"
    if not path.exists():
        unfinished = path.with_suffix(".tmp")
        rows = _lance_rows(*items(n_items))
        table = lancedb.connect(unfinished).create_table("items", rows, mode="overwrite")
        n_lists = max(n_items // 8192, 2)
        table.create_index(metric="hamming", index_type="IVF_FLAT", num_partitions=n_lists)
        table.create_scalar_index("shelf", index_type="BITMAP")
        unfinished.rename(path)
    return path


class Lance:
    def __init__(self, folder):
        import datetime

        import lancedb

        # It then looks for other processes' commits before each search, as ours does.
        database = lancedb.connect(folder, read_consistency_interval=datetime.timedelta(0))
        self._table = database.open_table("items")
        self.n_probes = 1

    def add(self, codes, ids):
        self._table.add(_lance_rows(codes, np.array(ids)))

    def remove(self, ids):
        self._table.delete(f"id = {ids[0]}")

    def search(self, query, percent=None):
        search = self._table.search(query.view(np.uint8).ravel()).distance_type("hamming")
        if percent is not None:
            search = search.where(f"shelf < {percent}", prefilter=True)
        found = search.nprobes(self.n_probes).select(["id", "_distance"]).limit(10).to_arrow()
        return found["_distance"].to_numpy()


def faiss_index(n_items):
    import faiss

    path = CACHE / f"faiss-{n_items}"
    if not path.exists():
        codes, ids = items(n_items)
        index = faiss.IndexBinaryIVF(faiss.IndexBinaryFlat(N_BITS), N_BITS, int(n_items**0.5))
        index.cp.max_points_per_centroid = 39
        index.train(codes.view(np.uint8))
        index.add_with_ids(codes.view(np.uint8), ids)
        CACHE.mkdir(parents=True, exist_ok=True)
        faiss.write_index_binary(index, str(path))
    return faiss.read_index_binary(str(path))


def latencies(work, inputs, is_done):
    """Of a call about every millisecond, until ``is_done(count)``."""
    times = []
    while not is_done(len(times)):
        started = time.perf_counter()
        work(inputs[len(times) % len(inputs)])
        times.append(time.perf_counter() - started)
        time.sleep(0.001)
    return np.array(times)


@contextlib.contextmanager
def beside(role, *arguments):
    """Runs a function of this module in another process. The list gets its result at the end."""
    command = [sys.executable, "-m", "bench.service", role.__name__, json.dumps(arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=CACHE.parents[1], **pipes) as process:
        assert process.stdout.readline(), "the other process has failed"
        process.result = []
        yield process
        process.stdin.close()
        process.result = json.loads(process.stdout.readline())


def _is_told_to_stop(seconds):
    import select

    return bool(select.select([sys.stdin], [], [], max(seconds, 0))[0])


def writer(folder, is_lance):
    """Adds and removes in turn, until its input ends. Returns how long each commit took."""
    index = Lance(folder) if is_lance else HammingIndex.open(folder)
    codes = codes_of(10_000, 3)
    first_id = time.time_ns() // 100 * 100
    times = []
    print(flush=True)
    started = time.perf_counter()
    while not _is_told_to_stop(started + len(times) / _CHANGES_PER_SECOND - time.perf_counter()):
        step = len(times) // 2
        before = time.perf_counter()
        if len(times) % 2:
            index.remove([first_id + step])
        else:
            index.add(codes[step % len(codes)][None], [first_id + step])
        times.append(time.perf_counter() - before)
    return times


def optimizer(folder, rebuilds):
    index = HammingIndex.open(folder)
    print(flush=True)
    started = time.perf_counter()
    index.build_partitions(n_threads=1) if rebuilds else index.optimize(n_threads=1)
    return time.perf_counter() - started


def _private_bytes():
    lines = Path("/proc/self/smaps_rollup").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith("Anonymous"))


def worker(folder, n_items, percent):
    """Searches until its input ends. Returns its private bytes before opening, and at the end."""
    queries = np.zeros((1, 2), np.uint64)
    before = _private_bytes()
    index = HammingIndex.open(folder)
    ids = np.arange(n_items) * 7
    allow = index.filter(ids[passes(ids, percent)])
    del ids
    print(flush=True)
    step = 0
    while not _is_told_to_stop(0.002):
        step += 7
        queries = index[[step]] if step in index else queries
        index.search(queries, 10, recall=0.95, allow=allow)
    index.search(queries, 10, recall=0.95, allow=allow)
    return before, _private_bytes()


def opener(folder):
    import a2lh._index.folder.home  # noqa: F401

    query = np.ones((1, 2), np.uint64)
    print(flush=True)
    started = time.perf_counter()
    HammingIndex.open(folder).search(query, 10, recall=0.95)
    return time.perf_counter() - started


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
