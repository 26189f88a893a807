"""Codes for many classes:  python -m bench.many_classes [offers] [arrivals] [scale]

Each figure is how often a new item's first hit has its own class, at 128 bits. Equal distances
count by their mean. The command fails if a figure misses its target.
"""

import csv
import functools
import sys
import time
import tracemalloc

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer

from a2lh import A2LH
from a2lh.metrics import score_ranking
from bench.common import below, data_folder, print_table, run_parts
from bench.tasks import take
from bench.unlearned import unlearned_codes

N_BITS = 128
SEEDS = range(3)
TARGETS = {"Words": 0.69, "Words, `content=0.5`": 0.65, "MiniLM": 0.45, "Words find names": 0.68}


@functools.cache
def read_offers():
    """Each offer's product, and its features."""
    with (data_folder() / "offers.csv").open(encoding="utf-8") as file:
        rows = [*csv.DictReader(file)]
    words = TfidfVectorizer(min_df=2, sublinear_tf=True)
    pieces = TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 4), sublinear_tf=True)
    X = {
        "words": words.fit_transform([row["title"] for row in rows]),
        "minilm": np.load(data_folder() / "offers_minilm.npz")["title"].astype(np.float32),
        "name": pieces.fit_transform([row["name"] for row in rows]),
    }
    return np.array([int(row["product"]) for row in rows]), X


def split(y, seed):
    """A tenth of the items are new. They ask only if their class is among the others."""
    is_new = np.random.default_rng(seed).random(len(y)) < 0.1
    return np.flatnonzero(is_new & np.isin(y, y[~is_new])), np.flatnonzero(~is_new)


def first_hit(queries, database, wanted, held):
    return score_ranking(queries, database, wanted, held, at=[1]).precision_at[1]


def one_split(names, content, seed):
    """Among `codes_`, among encoded items, and by the best unlearned code; and the seconds."""
    y, X = read_offers()
    asking, stored = split(y, seed)
    first, last = names[0], names[-1]
    model = A2LH(N_BITS, content=content, random_state=seed)
    started = time.perf_counter()
    model.fit({name: X[name][stored] for name in names}, y[stored])
    seconds = time.perf_counter() - started
    queries = model.encode({first: X[first][asking]})
    labels = y[asking], y[stored]
    scores = [
        first_hit(queries, codes, *labels)
        for codes in (model.codes_, model.encode({last: X[last][stored]}))
    ]
    rivals = zip(*(unlearned_codes(X[n], stored, N_BITS, seed) for n in (first, last)), strict=True)
    best = max(first_hit(left[asking], right[stored], *labels) for left, right in rivals)
    return *scores, best, seconds


def offers():
    trials = (["words"], 0), (["words"], 0.5), (["minilm"], 0), (["words", "name"], 0)
    rows = []
    for (title, target), trial in zip(TARGETS.items(), trials, strict=True):
        *scores, seconds = np.mean([one_split(*trial, seed) for seed in SEEDS], axis=0)
        rows.append([title, *(f"{score:.3f}" for score in scores), f"{seconds:.0f}"])
        yield from below([f"{title}, codes_", f"{title}, encoded"], scores[:2], [target] * 2)
    print_table(["features", "among codes_", "among encoded", "unlearned", "fit, s"], rows)


def grown(X, y, is_late, n_calls):
    """A model, and the codes of its items as they were when each arrived."""
    model = A2LH(N_BITS, random_state=0).fit(take(X, ~is_late), y[~is_late])
    learned = np.empty((len(y), N_BITS // 64), np.uint64)
    encoded = learned.copy()
    calls = [is_late & (y % n_calls == call) for call in range(n_calls)]
    for rows in [~is_late, *calls]:
        if is_late[rows].any():
            model.partial_fit(take(X, rows), y[rows])
        learned[rows] = model.codes_
        encoded[rows] = model.encode(take(X, rows))
    return model, learned, encoded


def arrivals():
    """A quarter of the products come by `partial_fit`, and no stored code is made again."""
    y, every = read_offers()
    asking, stored = split(y, 0)
    is_late = np.isin(y, np.random.default_rng(0).permutation(np.unique(y))[::4])
    rows = []
    for name in ("words", "minilm"):
        X = {name: every[name][stored]}
        refit = A2LH(N_BITS, random_state=0).fit(X, y[stored])
        models = {"a refit": (refit, refit.codes_, refit.encode(X))}
        models |= {f"{n} calls": grown(X, y[stored], is_late[stored], n) for n in (1, 20)}
        scores = {
            title: [
                first_hit(model.encode(every[name][own]), codes, y[own], y[stored])
                for codes in databases
                for own in (asking[~is_late[asking]], asking[is_late[asking]])
            ]
            for title, (model, *databases) in models.items()
        }
        for title, own in scores.items():
            rows.append([name, title, *(f"{score:.3f}" for score in own)])
            floors = np.round(np.array(scores["a refit"]) - 0.05, 3)
            yield from below([f"{name}, {title}"] * 4, own, floors)
    print_table(
        ["features", "", "old, codes_", "new, codes_", "old, encoded", "new, encoded"], rows
    )


def generated(kind, n_classes):
    """Three items of each class to learn from, and a fourth of each of 2,000 classes to ask."""
    rng = np.random.default_rng(0)
    y = np.r_[np.repeat(np.arange(n_classes), 3), np.arange(2000)]
    if kind == "dense":
        centres = rng.standard_normal((n_classes, 64), np.float32)
        return centres[y] + 0.4 * rng.standard_normal((len(y), 64), np.float32), y
    # An item has five of its class's six words, and four that are common.
    own = rng.integers(2 * n_classes, size=(n_classes, 6))[y]
    words = np.hstack([rng.permuted(own, axis=1)[:, :5], rng.zipf(1.3, (len(y), 4)) % 1000])
    offsets = np.arange(len(y) + 1) * 9
    return sparse.csr_array((np.ones(words.size), words.ravel(), offsets)), y


def measure_fit(kind, n_classes):
    """The two scores, the unlearned one, the seconds and the gigabytes."""
    x, y = generated(kind, n_classes)
    stored, asking = np.split(np.arange(len(y)), [3 * n_classes])
    given = x[stored]
    tracemalloc.start()
    started = time.perf_counter()
    model = A2LH(N_BITS, random_state=0).fit(given, y[stored])
    seconds = time.perf_counter() - started
    gigabytes = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    labels = y[asking], y[stored]
    queries = model.encode(x[asking])
    scores = [first_hit(queries, codes, *labels) for codes in (model.codes_, model.encode(given))]
    rivals = unlearned_codes(x, stored, N_BITS, 0)
    best = max(first_hit(codes[asking], codes[stored], *labels) for codes in rivals)
    return *scores, best, seconds, gigabytes


def scale():
    rows = []
    for kind in ("dense", "sparse"):
        small, large = (measure_fit(kind, n_classes) for n_classes in (10_000, 100_000))
        for n_classes, run in (("10,000", small), ("100,000", large)):
            cells = [*(f"{score:.3f}" for score in run[:3]), f"{run[3]:.1f}", f"{run[4]:.2f}"]
            rows.append([kind, n_classes, *cells])
        yield from below([f"{kind}, codes_", f"{kind}, encoded"], large[:2], [0.97] * 2)
        if large[3] > 12 * small[3] or large[4] > 12 * small[4]:
            yield f"{kind}: ten times the classes take over 12 times the time or the memory"
    print_table(["", "classes", "codes_", "encoded", "unlearned", "fit, s", "GB"], rows)


if __name__ == "__main__":
    sys.exit(run_parts(offers, arrivals, scale))
