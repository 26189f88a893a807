"""The approximate indexes that a user might pick in place of ours, and the curve of each.

`python -m bench.approximate docs/figures/recall.png` draws recall against queries per second.
The peers take minutes to build, so they are kept in build/descriptors.
"""

import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import faiss
import numpy as np
import usearch.index

from a2lh import HammingIndex
from bench.common import is_quick, scaled, seconds
from bench.descriptors import CACHE, descriptors, orb, sift

N_BITS = 256
KINDS = {"ORB": orb, "SIFT": sift}
_MOST_EFFORT = 1024


class Peer(NamedTuple):
    name: str
    search: Callable  # search(queries as bytes, k) returns the distances first.
    set_effort: Callable  # It takes nprobe, or the width of a graph's search.


@functools.cache
def codes_of(kind):
    return descriptors(KINDS[kind], scaled(10**6))


@functools.cache
def our_index(kind):
    index = HammingIndex(N_BITS)
    index.add(codes_of(kind).stored)
    index.build_partitions(codes_of(kind).sample)
    return index


def recall_of(distances, exact):
    """A hit is right if it is no farther than the true k-th neighbour."""
    return float(np.mean(distances <= exact[:, -1:]))


def faiss_ivf(stored, n_lists, sampled_per_list=256):
    index = faiss.IndexBinaryIVF(faiss.IndexBinaryFlat(N_BITS), N_BITS, n_lists)
    index.cp.max_points_per_centroid = sampled_per_list
    index.train(stored)
    index.add(stored)
    return index


def _faiss_hnsw(stored):
    index = faiss.IndexBinaryHNSW(N_BITS, 32)
    index.add(stored)
    return index


def _kept_faiss(name, build):
    path = CACHE / f"{name}.faiss"
    if not path.exists():
        faiss.write_index_binary(build(), str(path))
    return faiss.read_index_binary(str(path))


def _usearch(name, stored):
    path = CACHE / f"{name}.usearch"
    index = usearch.index.Index(ndim=N_BITS, metric="hamming", dtype="b1")
    if path.exists():
        index.load(path)
    else:
        index.add(np.arange(len(stored)), stored)
        index.save(path)

    def search(queries, k):
        return (index.search(queries, k, threads=1).distances.reshape(len(queries), -1),)

    return Peer("USearch", search, functools.partial(setattr, index, "expansion_search"))


@functools.cache
def peers_of(kind):
    """Each peer, with one thread. With 4,096 lists, Faiss's IVF was slower at every recall."""
    stored = codes_of(kind).stored.view(np.uint8)
    stem = f"{kind}-{len(stored)}"
    peers = []
    for n_lists in (16,) if is_quick() else (1024, 2048):
        ivf = _kept_faiss(f"{stem}-ivf{n_lists}", functools.partial(faiss_ivf, stored, n_lists))
        set_probes = functools.partial(setattr, ivf, "nprobe")
        peers.append(Peer(f"Faiss IVF, {n_lists} lists", ivf.search, set_probes))
    graph = _kept_faiss(f"{stem}-hnsw", functools.partial(_faiss_hnsw, stored))
    set_width = functools.partial(setattr, graph.hnsw, "efSearch")
    peers.append(Peer("Faiss HNSW", graph.search, set_width))
    peers.append(_usearch(stem, stored))
    return peers


def tune(peer, queries, exact, recall):
    """Give the peer the least effort that reaches the recall on these very queries.

    Returns whether any effort does.
    """

    def reaches(effort):
        peer.set_effort(effort)
        return recall_of(peer.search(queries, exact.shape[1])[0], exact) >= recall

    high = 1
    while not reaches(high):
        if high == _MOST_EFFORT:
            return False
        high *= 2
    low = high // 2
    while high - low > 1:
        middle = (low + high) // 2
        if reaches(middle):
            high = middle
        else:
            low = middle
    peer.set_effort(high)
    return True


def one_by_one(search, queries):
    for row in range(len(queries)):
        search(queries[row : row + 1])


def _point(search, queries, exact, is_batch):
    """The recall and the queries per second."""
    work = (lambda: search(queries)) if is_batch else (lambda: one_by_one(search, queries))
    return recall_of(search(queries)[0], exact), len(queries) / seconds(work, 3)


def _curves(kind, is_batch):
    index = our_index(kind)
    queries = codes_of(kind).queries
    exact = index.search(queries, 10)[0]
    curves = {"a2lh": []}
    for recall in (0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995):
        search = functools.partial(index.search, k=10, recall=recall, n_threads=1)
        curves["a2lh"].append(_point(search, queries, exact, is_batch))
    peers = peers_of(kind)
    faiss.omp_set_num_threads(1)
    for peer in peers:
        curves[peer.name] = points = []
        for effort in (4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256):
            peer.set_effort(effort)
            search = functools.partial(peer.search, k=10)
            points.append(_point(search, queries.view(np.uint8), exact, is_batch))
            if points[-1][0] > 0.995:
                break
    return curves


def draw(path):
    import matplotlib.pyplot as plt

    figure, row = plt.subplots(1, 2, figsize=(9, 3.8), sharex=True, sharey=True)
    for axes, is_batch in zip(row, (False, True), strict=True):
        for name, points in _curves("ORB", is_batch).items():
            axes.plot(*np.transpose(points), marker="o", markersize=3, label=name)
        asked = "a batch of 1,000" if is_batch else "one query at a time"
        axes.set(title=f"ORB, {asked}", yscale="log", xlim=(0.75, 1))
        axes.grid(alpha=0.3, which="both")
    figure.supxlabel("Recall of the ten nearest")
    figure.supylabel("Queries per second, one thread")
    row[0].legend(fontsize=8)
    figure.tight_layout()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    draw(sys.argv[1])
