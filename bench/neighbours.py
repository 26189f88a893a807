"""Codes without labels:  python -m bench.neighbours [recall] [speed]

The recall is the share of cosine's ten nearest among the first ten hits, for 1,000 new rows.
The command fails if a2lh is behind a peer, or misses a target of speed.
"""

import functools
import sys

import faiss
import numpy as np

from a2lh import A2LH, HammingIndex, pack_bits
from bench.common import data_folder, print_table, run_parts, seconds
from bench.unlearned import rotation

DATA = {
    "Banking77, MiniLM": ("banking77_minilm.npz", "text"),
    "MIRFlickr, ResNet-18": ("mirflickr25k_resnet18.npz", "image"),
    "MIRFlickr, GIST": ("mirflickr25k.npz", "image"),
}
LENGTHS = (64, 128, 256, 512)
SEEDS = range(3)
NOISE = 0.004  # Two random rotations differ by up to about this much, in a mean of three seeds.


def vectors_of(file, name):
    vectors = np.load(data_folder() / file)[name].astype(np.float32)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def ours(train, n_bits, seed):
    return A2LH(n_bits, content=1, random_state=seed).fit(train).project


def faiss_lsh(train, n_bits, seed):
    """A random rotation, with each bit's threshold at its median."""
    index = faiss.IndexLSH(train.shape[1], n_bits, True, True)
    index.rrot.init(seed)
    index.train(train)
    thresholds = faiss.vector_to_array(index.thresholds)
    return lambda rows: index.rrot.apply(rows) - thresholds


def faiss_itq(train, n_bits, seed):
    """It has at most one bit for each feature."""
    transform = faiss.ITQTransform(train.shape[1], min(n_bits, train.shape[1]), True)
    transform.itq.seed = seed
    transform.train(train)
    return transform.apply


METHODS = {"a2lh": ours, "rotation": rotation, "Faiss's LSH": faiss_lsh, "Faiss's ITQ": faiss_itq}


def one_split(vectors, n_bits, seed, methods):
    """For each method, the recall by Hamming distance and by weights."""
    queries, stored = np.split(np.random.default_rng(seed).permutation(vectors), [1000])
    cosines = queries @ stored.T
    is_near = cosines >= np.partition(cosines, -10, axis=1)[:, [-10]]
    for fit in methods:
        project = fit(stored, n_bits, seed)
        values = project(queries)
        index = HammingIndex(values.shape[1])
        index.add(pack_bits(project(stored)))
        found = index.search(pack_bits(values), 10), index.search_weighted(values, 10)
        yield [np.take_along_axis(is_near, ids, axis=1).mean() for _, ids in found]


def recall():
    rows = []
    for title, place in DATA.items():
        vectors = vectors_of(*place)
        for n_bits in LENGTHS:
            runs = [[*one_split(vectors, n_bits, seed, METHODS.values())] for seed in SEEDS]
            means = np.mean(runs, axis=0).round(3)
            rows.append([title, str(n_bits), *(f"{a:.3f} / {b:.3f}" for a, b in means)])
            if (means[0] + NOISE < means[1:].max(axis=0)).any():
                yield f"{title}, {n_bits} bits: a peer is ahead"
    print_table(["data", "bits", *METHODS], rows)


def speed():
    """The peer is the same fit through RBF features, which a given kernel width asks for."""
    rows = []
    for title, place in [*DATA.items()][:2]:
        vectors = vectors_of(*place)
        times = []
        for width in ("auto", 1.6):
            model = A2LH(vectors.shape[1], content=1, kernel_width=width, random_state=0)
            fit = seconds(functools.partial(model.fit, vectors), 2)
            times.append([fit, seconds(functools.partial(model.encode, vectors), 3)])
        shares = np.divide(*times)
        (fit, encode), (fit_share, encode_share) = times[0], shares
        cells = f"{fit:.2f}", f"{fit_share:.2f}", f"{1e6 * encode / len(vectors):.1f}"
        rows.append([title, *cells, f"{encode_share:.2f}"])
        if fit_share > 1 / 5 or encode_share > 1 / 3:
            yield f"{title}: too slow"
    print_table(["data", "fit, s", "of the peer's", "encoding, µs a row", "of the peer's"], rows)


if __name__ == "__main__":
    sys.exit(run_parts(recall, speed))
