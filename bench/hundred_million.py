"""Large builds of real 256-bit codes:  python -m bench.hundred_million [release] [folder] [ivf]

It needs 20 GB of disk. It fails if a target is missed.
"""

import functools
import json
import sys
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from a2lh import HammingIndex
from bench.common import print_table, run_parts, seconds
from bench.descriptors import CACHE, descriptors, grid, hundred_million
from bench.revisions import installed, start_under

TEN_MILLION = 10**7
IVF_ITEMS = 10 * TEN_MILLION


def measure_searches(index):
    """The recall of the ten nearest, and the seconds of one query."""
    queries = descriptors(grid, TEN_MILLION).queries
    search = functools.partial(index.search, k=10, recall=0.95, n_threads=1)
    recall = np.mean(search(queries)[0] <= index.search(queries, 10)[0][:, -1:])
    return float(recall), seconds(lambda: [*map(search, queries)], 5) / len(queries)


def cells(build, recall, query):
    return [f"{build:.1f}", f"{recall:.3f}", f"{1e3 * query:.3f}"]


def _in_memory():
    stored, _, sample = descriptors(grid, TEN_MILLION)
    index = HammingIndex(256)
    index.add(stored)
    return seconds(lambda: index.build_partitions(sample), 1), *measure_searches(index)


def release():
    """Ten million in memory, against version 0.3."""
    code = f"import json, {__spec__.name} as own; print(json.dumps(own._in_memory()))"
    old = json.loads(start_under(installed("5301a37"), "-c", code).communicate()[0])
    new = _in_memory()
    rows = [["Version 0.3", *cells(*old)], ["This one", *cells(*new)]]
    print_table(["Ten million", "build, s", "recall", "query, ms"], rows)
    if new[0] > old[0] / 2 or new[2] > 1.1 * old[2]:
        yield "the build takes more than half the release's time, or the searches are slower"


def _private_bytes():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith("RssAnon"))


def _in_a_folder(n_items):
    codes, sample = hundred_million()[:n_items], descriptors(grid, TEN_MILLION).sample
    sizes, is_done = [], threading.Event()

    def watch():
        while not is_done.wait(0.02):
            sizes.append(_private_bytes())

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory(dir=CACHE) as path, HammingIndex.open(path, 256) as index:
        adding = seconds(lambda: index.add(codes), 1)
        building = seconds(lambda: index.build_partitions(sample), 1)
        is_done.set()
        exact = seconds(lambda: index.search(sample[0], 10), 5)
        return adding, building, *measure_searches(index), exact, max(sizes), index.nbytes


def folder():
    results = []
    for n_items in (TEN_MILLION, 10 * TEN_MILLION):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            results.append(pool.submit(_in_a_folder, n_items).result())
    header = ["add, s", "build, s", "recall", "query, ms", "exact, ms", "private GB", "disk GB"]
    rows = [
        [f"{add:.1f}", *cells(*own), f"{1e3 * exact:.0f}", f"{peak / 1e9:.2f}", f"{disk / 1e9:.2f}"]
        for add, *own, exact, peak, disk in results
    ]
    print_table(header, rows)
    ratios = np.divide(results[1], results[0])
    if ratios[1] > 12 or ratios[3] > 4 or results[1][5] > 2e9 or results[1][2] < 0.935:
        yield f"the build takes {ratios[1]:.1f} times as long, and a query {ratios[3]:.1f} times"


def ivf():
    """Faiss trains on the fewest codes that it accepts, and gets the fewest probes that serve."""
    import faiss

    from bench.approximate import Peer, faiss_ivf, one_by_one, tune

    codes, (_, queries, sample) = hundred_million()[:IVF_ITEMS], descriptors(grid, TEN_MILLION)
    index = HammingIndex(256)
    index.add(codes)
    ours = seconds(lambda: index.build_partitions(sample), 1), *measure_searches(index)
    built = []
    build = seconds(lambda: built.append(faiss_ivf(codes.view(np.uint8), 4096, 39)), 1)
    peer = Peer("IVF", built[0].search, functools.partial(setattr, built[0], "nprobe"))
    assert tune(peer, queries.view(np.uint8), index.search(queries, 10)[0], ours[1])
    faiss.omp_set_num_threads(1)
    search = functools.partial(peer.search, k=10)
    query = seconds(lambda: one_by_one(search, queries.view(np.uint8)), 3) / len(queries)
    rows = [["a2lh", *cells(*ours)], ["Faiss's IVF", *cells(build, ours[1], query)]]
    print_table([f"{IVF_ITEMS:,} codes", "build, s", "recall", "query, ms"], rows)
    if query < ours[2]:
        yield "Faiss answers sooner"


if __name__ == "__main__":
    sys.exit(run_parts(release, folder, ivf))
