"""The figures and floors of collections:  python -m bench.collection [PART ...]

The parts are vectors, catalogue, nearest, million, duplicates, growth and size.
`bench.photos` has the photo queries, and `bench.text` the searches of text.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from a2lh.collection import Collection
from bench.common import below, data_folder, print_table, run_parts, seconds
from bench.tasks import Banking, mean_scores


def class_odds(known, labels, rows):
    """How the peers use the labels: they add the chance of the same class to their cosine."""
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(C=30, max_iter=1000).fit(known, labels).predict_proba(rows)


def vectors():
    """MiniLM vectors. The database is added after the build, without labels."""
    ours, cosine, classified = [], [], []
    for task in map(Banking, range(3)):
        X = task.X["text"]
        with tempfile.TemporaryDirectory() as folder:
            rows = [{"id": i, "v": X[i], "y": task.y[i]} for i in task.train]
            collection = Collection.build(rows, folder, vectors="v", labels="y")
            collection.remove(task.train)
            collection.upsert([{"id": n, "v": X[i]} for n, i in enumerate(task.database)])
            ranks = np.full((len(task.queries), len(task.database)), 10)
            for own, query in zip(ranks, task.queries, strict=True):
                own[[hit.id for hit in collection.search(vector=X[query])]] = range(10)
        ours.append(task.score_distances(ranks))
        cosines = X[task.queries] @ X[task.database].T
        odds = class_odds(X[task.train], task.y[task.train], X)
        same_class = odds[task.queries] @ odds[task.database].T
        cosine.append(task.score_distances(-cosines))
        classified.append(task.score_distances(-cosines - same_class))
    lines = {"collection": ours, "float cosine": cosine, "cosine and a classifier": classified}
    lines = {name: mean_scores(runs) for name, runs in lines.items()}
    ours = lines["collection"]
    print_table(["", *ours], [[n, *(f"{v:.3f}" for v in s.values())] for n, s in lines.items()])
    known, new, _ = ours
    yield from below([known, new], [ours[known], ours[new]], (0.89, 0.825))


def catalogue():
    """Titles find photos that were added bare. The peer is a ridge from TF-IDF to the photos."""
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sklearn.linear_model import RidgeCV

    file = np.load(data_folder() / "fashion_resnet18.npz")
    photos, titles, types, colours = (file[key] for key in ("image", "title", "type", "colour"))
    known, bare = np.split(np.random.default_rng(0).permutation(len(photos))[:4000], [3000])
    rows = [{"id": f"k{i}", "title": titles[i], "v": photos[i], "type": types[i]} for i in known]
    with tempfile.TemporaryDirectory() as folder:
        shop = Collection.build(rows, folder, text="title", vectors="v", labels="type")
        shop.upsert([{"id": str(i), "v": photos[i]} for i in bare])
        ours = [
            [int(hit.id) for hit in shop.search(t, where={"title": None})] for t in titles[bare]
        ]
    tfidf = TfidfVectorizer()
    centred = unit(photos) - unit(photos[known]).mean(axis=0)
    words = tfidf.fit(titles[known]).transform(titles)
    ridge = RidgeCV(np.logspace(-2, 2, 9)).fit(words[known], centred[known])
    by_title, by_photo = (class_odds(x[known], types[known], x[bare]) for x in (words, centred))
    cosines = unit(ridge.predict(words[bare])) @ unit(centred[bare]).T
    theirs = bare[np.argsort(-cosines - by_title @ by_photo.T)[:, :10]]
    scores = {}
    for name, hits in (("Collection", ours), ("A ridge and classifiers", theirs)):
        has_type = types[hits] == types[bare, None]
        has_colour = colours[hits] == colours[bare, None]
        is_own = np.any(hits == bare[:, None], axis=1)
        scores[name] = [has_type.mean(), (has_type & has_colour).mean(), is_own.mean()]
    measures = ["right type, P@10", "right type and colour", "own photo in the first 10"]
    print_table(["", *measures], [[n, *(f"{v:.3f}" for v in s)] for n, s in scores.items()])
    yield from below(measures, scores["Collection"], (0.735, 0.183, 0.47))


def unit(vectors):
    floats = vectors.astype(np.float32)
    return floats / np.maximum(np.linalg.norm(floats, axis=1, keepdims=True), 1e-9)


def of_vectors(vectors, folder):
    return Collection.build([{"v": vector} for vector in vectors], folder, vectors="v")


def real_vectors():
    """MiniLM's vectors of Banking77, and ResNet's features of Fashion's photos."""
    yield "MiniLM", unit(np.load(data_folder() / "banking77_minilm.npz")["text"])
    yield "ResNet", unit(np.load(data_folder() / "fashion_resnet18.npz")["image"])


def recall_and_time(search, queries, truth):
    """The share of the true ten nearest that are found, and the seconds of one query."""
    found = [search(query) for query in queries]
    recall = np.mean([np.isin(*pair).mean() for pair in zip(truth, found, strict=True)])
    return recall, seconds(lambda: [*map(search, queries)], 3) / len(queries)


def race_on(stored, queries, collection, peers):
    """Prints and returns the recall and the time of the collection and of each Faiss index."""
    import faiss

    flat = faiss.IndexFlatIP(stored.shape[1])
    flat.add(stored)
    truth = flat.search(queries, 10)[1]
    faiss.omp_set_num_threads(1)
    searches = {"Collection": lambda q: [hit.id for hit in collection.search(vector=q)]}
    for name, index in peers.items():
        searches[name] = lambda q, index=index or flat: index.search(q[None], 10)[1][0]
    results = {name: recall_and_time(search, queries, truth) for name, search in searches.items()}
    cells = [[name, f"{recall:.3f}", f"{1e3 * t:.2f}"] for name, (recall, t) in results.items()]
    print_table([f"{len(stored):,} vectors", "recall", "ms"], cells)
    return results


def nearest():
    """Without labels, against Faiss's flat index of 8 bits per value."""
    import faiss

    # The least recall, and the most time as a multiple of Faiss's. MiniLM has the fewest numbers.
    for (name, vectors), (floor, most) in zip(
        real_vectors(), [(0.985, 1.3), (0.96, 1.1)], strict=True
    ):
        queries, stored = np.split(np.random.default_rng(0).permutation(vectors), [300])
        peer = faiss.index_factory(stored.shape[1], "SQ8", faiss.METRIC_INNER_PRODUCT)
        peer.train(stored)
        peer.add(stored)
        with tempfile.TemporaryDirectory() as folder:
            results = race_on(stored, queries, of_vectors(stored, folder), {"Faiss SQ8": peer})
        (recall, ours), (_, theirs) = results.values()
        if recall < floor or ours > most * theirs:
            yield f"{name}: a recall of {recall:.3f}, in {ours / theirs:.2f} times Faiss's time"


def million():
    """SIFT descriptors, against Faiss's flat index and its HNSW."""
    import faiss

    from bench.descriptors import descriptors, sift_vectors

    stored, queries, more = map(unit, descriptors(sift_vectors, 10**6))
    graph = faiss.IndexHNSWFlat(stored.shape[1], 16, faiss.METRIC_INNER_PRODUCT)
    graph_build = seconds(lambda: graph.add(stored), 1)
    graph.hnsw.efSearch = 64
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        build = seconds(lambda: of_vectors(stored, root / "large"), 1)
        opening = seconds(lambda: Collection.open(root / "large"), 5)
        large = Collection.open(root / "large")
        results = race_on(stored, queries[:200], large, {"Faiss flat": None, "Faiss HNSW": graph})

        def upsert_into(collection):
            return np.median(
                [seconds(lambda v=v: collection.upsert([{"v": v}]), 1) for v in more[:100]]
            )

        upserts = [upsert_into(own) for own in (large, of_vectors(stored[:10_000], root / "small"))]
        size = (large.folder / "collection.a2lh").stat().st_size
    print(f"The build took {build:.0f} s, and HNSW's {graph_build:.0f} s.")
    print(f"The file has {size / 1e6:.0f} MB, and opens in {1e3 * opening:.0f} ms.")
    print(f"One upsert takes {1e3 * upserts[0]:.1f} ms, and {1e3 * upserts[1]:.1f} among 10,000.\n")
    recall, ours = results["Collection"]
    if recall < 0.95 or results["Faiss flat"][1] < 16 * ours:
        yield f"a recall of {recall:.3f}, at {results['Faiss flat'][1] / ours:.0f} times the speed"
    if upserts[0] > 2 * upserts[1]:
        yield "one upsert takes more than twice as long as among 10,000 records"


def duplicates():
    """The pairs at 0.95 against brute force, and the time for ten times the records."""
    from bench.descriptors import descriptors, sift_vectors

    cells = []
    for name, vectors in real_vectors():
        with tempfile.TemporaryDirectory() as folder:
            pairs = of_vectors(vectors, folder).duplicate_pairs(0.95)
        cosines = np.triu(vectors @ vectors.T, 1)
        listed = cosines[tuple(np.array(pairs)[:, :2].astype(int).T)]
        share = (listed > 0.955).sum() / (cosines > 0.955).sum()
        cells.append([name, f"{len(pairs):,}", f"{listed.min():.4f}", f"{share:.4f}"])
        if listed.min() < 0.945 or share < 0.99:
            yield f"{name}: the lowest pair has {listed.min():.3f}, and {share:.3f} are found"
    print_table(["", "pairs", "lowest cosine", "found of those above 0.955"], cells)
    stored = unit(descriptors(sift_vectors, 10**6).stored[:200_000])
    times = {}
    for count in (20_000, 200_000):
        with tempfile.TemporaryDirectory() as folder:
            collection = of_vectors(stored[:count], folder)
            for threshold in (0.95, 0.99):
                started = time.perf_counter()
                n_pairs = len(collection.duplicate_pairs(threshold))
                times[count, threshold] = took = time.perf_counter() - started
                print(f"{count:,} SIFT descriptors at {threshold}: {n_pairs:,} pairs, {took:.1f} s")
    # At 0.95, the pairs themselves grow far faster than the records.
    growth = times[200_000, 0.99] / times[20_000, 0.99]
    if growth > 11:
        yield f"ten times the records take {growth:.0f} times as long"


def growth():
    """From empty to 2,000 of Banking77's vectors in batches of 50, against one build."""
    file = np.load(data_folder() / "banking77_minilm.npz")
    X, y = file["text"], file["labels"]
    queries, stored = np.split(np.random.default_rng(0).permutation(len(y))[:3000], [1000])
    rows = [{"v": X[i], "y": y[i]} for i in stored]
    with tempfile.TemporaryDirectory() as folder:
        whole = Collection.build(rows, Path(folder, "whole"), vectors="v", labels="y")
        grown = Collection.build([], Path(folder, "grown"), vectors="v", labels="y")
        took = seconds(lambda: [grown.upsert(rows[i : i + 50]) for i in range(0, 2000, 50)], 1)
        scores = [
            np.mean([hit.record["y"] == y[i] for i in queries for hit in own.search(vector=X[i])])
            for own in (grown, whole)
        ]
    print(f"P@10 is {scores[0]:.3f} when grown, in {took:.0f} s, and {scores[1]:.3f} when built.\n")
    yield from below(["grown", "built"], scores, (0.877, 0.884))


def size():
    table = data_folder() / "text/homedepot/docs.csv"
    with tempfile.TemporaryDirectory() as folder:
        Collection.build(table, folder, text="text")
        megabytes = Path(folder, "collection.a2lh").stat().st_size / 1e6
    print(f"Home Depot's 8,000 titles take {megabytes:.1f} MB.\n")
    if megabytes > 20:
        yield f"the file has {megabytes:.1f} MB, which is over 20"


if __name__ == "__main__":
    sys.exit(run_parts(vectors, catalogue, nearest, million, duplicates, growth, size))
