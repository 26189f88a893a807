"""What content does to the first hits:  python -m bench.content [floors] [trade] [peers] [cost]

The command fails if a score is below its floor. `trade` and `peers` draw in docs/figures.
"""

import functools
import sys
import tracemalloc

import faiss
import numpy as np
from matplotlib.figure import Figure
from scipy import linalg, sparse

from a2lh import A2LH, from_bytes, pack_bits
from a2lh._tools.evaluation.report import draw
from bench.common import below, print_table, run_parts, seconds
from bench.tasks import Banking, Fashion, Mirflickr, fitted, mean_scores, take
from bench.unlearned import unlearned_encoders

FLOORS = {Banking: (0.885, 0.755, 0.565), Fashion: (0.803, 0.25, 0.195), Mirflickr: (0.46, 0.232)}
# The same without labels: by the length of the codes, and at 128 bits on the other data.
UNLABELLED_FLOORS = {
    32: (0.595, 0.585, 0.397),
    64: (0.705, 0.70, 0.552),
    128: (0.744, 0.767, 0.658),
    256: (0.769, 0.785, 0.737),
    Fashion: (0.697, 0.258, 0.258),
    Mirflickr: (0.424, 0.258),
}
SHARES = (0, 0.1, 0.3, 0.5, 0.7, 1)


@functools.cache
def scores(kind, seed, content, n_bits=128):
    task = kind(seed)
    return task.score(fitted(A2LH(n_bits, content=content), task).encode)


def floors():
    rows = []
    for kind, own in FLOORS.items():
        means = mean_scores(scores(kind, seed, 0.5) for seed in range(3))
        rows += [[kind.__name__, measure, f"{score:.3f}"] for measure, score in means.items()]
        yield from below(means, means.values(), own)
    print_table(["data", "measure", "content=0.5"], rows)


def trade():
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for kind, axes in zip(FLOORS, figure.subplots(1, 3), strict=True):
        each = [scores(kind, 0, content) for content in SHARES]
        lines = {measure: (SHARES, [row[measure] for row in each]) for measure in each[0]}
        print(kind.__name__, {measure: np.round(line[1], 3) for measure, line in lines.items()})
        draw(axes, lines, kind.__name__, "content", "score")
        axes.set_ylim(0, 1)
    figure.savefig("docs/figures/content.png", dpi=110)
    yield from ()


def itq(train, n_bits):
    """Faiss's PCA and ITQ."""
    index = faiss.index_factory(train.shape[1], f"ITQ{n_bits},LSH")
    index.train(np.ascontiguousarray(train, np.float32))
    return lambda x: from_bytes(
        index.sa_encode(np.ascontiguousarray(x, np.float32)), bit_order="little"
    )


def cca_and_itq(task, n_bits):
    """Gong and Lazebnik's CCA-ITQ, with each direction weighted by its correlation."""
    train = [
        (x.toarray() if sparse.issparse(x) else x).astype("f4")
        for x in take(task.X, task.train).values()
    ]
    means = [x.mean(axis=0) for x in train]
    train = [x - mean for x, mean in zip(train, means, strict=True)]
    whiteners = []
    for x in train:
        variances, axes = linalg.eigh(x.T @ x)
        whiteners.append(axes / np.sqrt(variances + 0.3 * variances.mean()))
    left, correlations, right = linalg.svd(
        whiteners[0].T @ (train[0].T @ train[1]) @ whiteners[1], False
    )
    maps = [
        w @ (v * correlations)[:, :n_bits] for w, v in zip(whiteners, (left, right.T), strict=True)
    ]
    rotate = itq(np.vstack([x @ m for x, m in zip(train, maps, strict=True)]), n_bits)

    def encode(given):
        [(name, x)] = given.items()
        side = [*task.X].index(name)
        return rotate(x @ maps[side] - means[side] @ maps[side])

    return encode


def faiss_scores(task, recipe):
    vectors = task.X["text"]
    index = faiss.index_factory(vectors.shape[1], recipe)
    if hasattr(index, "pq"):
        index.pq.cp.min_points_per_centroid = 1  # It would warn once for every part.
    index.train(vectors[task.train])
    index.add(vectors[task.database])
    distances = np.ones((len(task.queries), len(task.database)))
    np.put_along_axis(distances, index.search(vectors[task.queries], 10)[1], 0, axis=1)
    return index.sa_code_size(), task.score_distances(distances)


def draw_peers(rows):
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for measure, axes in zip(rows[0][2], figure.subplots(1, 3, sharey=True), strict=True):
        lines = {
            method: [*zip(*((n, s[measure]) for m, n, s in rows if m == method), strict=True)]
            for method, _, _ in rows
        }
        draw(axes, lines, f"Banking77: {measure}", "bytes per item", "", log_x=True)
        axes.get_legend().remove()
        axes.set_xticks([4, 8, 16, 32, 64, 1536], [4, 8, 16, 32, 64, "1,536"])
        axes.minorticks_off()
        for line in axes.lines:
            line.set_markersize(5)
    figure.legend(axes.lines, lines, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig("docs/figures/peers.png", dpi=110)


def peers():
    task, rows = Banking(0), []
    vectors = task.X["text"]
    for n_bits in (32, 64, 128, 256):
        rotate = itq(vectors[task.train], n_bits)
        _, rotated = unlearned_encoders(task.X, task.train, n_bits)
        theirs, ours = task.score(lambda X, f=rotate: f(X["text"])), scores(Banking, 0, 1, n_bits)
        rows += [
            ("a2lh, content=0.5", n_bits // 8, scores(Banking, 0, 0.5, n_bits)),
            ("a2lh, content=1", n_bits // 8, ours),
            ("Faiss ITQ", n_bits // 8, theirs),
            ("random rotation", n_bits // 8, task.score(rotated)),
            ("Faiss PQ", *faiss_scores(task, f"PQ{n_bits // 8}np")),
        ]
        yield from below(
            [f"{n_bits} bits, {m}" for m in ours], ours.values(), UNLABELLED_FLOORS[n_bits]
        )
    rows += [
        ("sign bits", 48, task.score(lambda X: pack_bits(X["text"]))),
        ("Faiss RaBitQ", *faiss_scores(task, "RaBitQ")),
        ("float cosine", *faiss_scores(task, "Flat")),
    ]
    cells = [[name, str(size), *(f"{s:.3f}" for s in row.values())] for name, size, row in rows]
    print_table(["method", "bytes", *rows[0][2]], cells)
    draw_peers(rows)
    for kind in (Fashion, Mirflickr):
        task = kind(0)
        ours, theirs = scores(kind, 0, 1), task.score(cca_and_itq(task, 128))
        cells = [[measure, f"{ours[measure]:.3f}", f"{theirs[measure]:.3f}"] for measure in ours]
        print_table([kind.__name__, "a2lh, content=1", "CCA and ITQ"], cells)
        yield from below(ours, ours.values(), UNLABELLED_FLOORS[kind])


def offers(n_products):
    """35,000 sparse rows, each with six words of its product and four others."""
    rng = np.random.default_rng(0)
    y = rng.integers(n_products, size=35_000)
    words = np.hstack(
        [rng.integers(20_000, size=(n_products, 6))[y], rng.zipf(1.3, (35_000, 4)) % 20_000]
    )
    return sparse.csr_array((np.ones(words.size), words.ravel(), np.arange(35_001) * 10)), y


def cost():
    for kind in FLOORS:
        task = kind(0)
        plain, ours = (
            seconds(functools.partial(fitted, A2LH(128, content=c), task), 1) for c in (0, 0.5)
        )
        print(f"{kind.__name__}: {ours:.1f} s with content, {plain:.1f} s without")
        if ours > 2 * plain:
            yield f"{kind.__name__}: content takes over twice as long"
    for content in (0, 0.5):
        fit = A2LH(content=content, random_state=0).fit
        few = seconds(functools.partial(fit, *offers(10)), 1)
        tracemalloc.start()
        many = seconds(functools.partial(fit, *offers(13_000)), 1)
        peak = tracemalloc.get_traced_memory()[1] / 1e9
        tracemalloc.stop()
        print(
            f"content={content}: {few:.1f} s for 10 classes; {many:.1f} s, {peak:.1f} GB for 13,000"
        )
        if many > 8 * few or peak > 3:
            yield f"content={content}: 13,000 classes cost too much"


if __name__ == "__main__":
    sys.exit(run_parts(floors, trade, peers, cost))
