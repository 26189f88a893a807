"""The figures and targets of collections:  python -m bench.collection [PART ...]

The parts are tickets, vectors, catalogue and million. `bench.photos` has the photo queries.
"""

import csv
import json
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from a2lh import A2LH, HammingIndex, from_hex
from a2lh.collection import Collection
from bench import bare_photos
from bench.common import data_folder, print_table, run_parts, seconds
from bench.revisions import RELEASE, installed, run_under
from bench.tasks import Banking, mean_scores


def tickets():
    """The usual split of Banking77, from its text."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    with (data_folder() / "banking77.csv").open(encoding="utf-8") as file:
        rows = [*csv.DictReader(file)]
    known, queries = rows[:10_003], rows[10_003:]
    with tempfile.TemporaryDirectory() as folder:
        took = seconds(lambda: Collection.build(known, folder, text="text", labels="category"), 1)
        search, hits = Collection.open(folder).search, []
        each = seconds(lambda: hits.extend(search(q["text"]) for q in queries), 1) / len(queries)
    words = TfidfVectorizer().fit(row["text"] for row in known)
    left, right = (words.transform(row["text"] for row in part) for part in (queries, known))
    by_cosine = np.argsort(-(left @ right.T).toarray(), axis=1)[:, :10]
    intents = np.array([row["category"] for row in rows])
    ours, theirs = (
        np.mean(intents[ids] == intents[len(known) :, None])
        for ids in ([[hit.id for hit in own] for own in hits], by_cosine)
    )
    cells = [f"{ours:.3f}", f"{theirs:.3f}", f"{took:.0f} s", f"{1000 * each:.1f} ms"]
    print_table(["P@10", "TF-IDF cosine", "build", "one query"], [cells])
    if ours < 0.85:
        yield f"P@10 on Banking77 is {ours:.3f}, below 0.85"


def vectors():
    """MiniLM vectors. The database is added after the build, without labels."""
    ours, cosine = [], []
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
            layout = collection._view.settings.layout
        ours.append(task.score_distances(ranks))
        cosine.append(task.score_distances(-X[task.queries] @ X[task.database].T))
    ours, cosine, size = mean_scores(ours), mean_scores(cosine), layout.size + layout.n_bits // 8
    lines = [("collection", ours, size), ("float cosine", cosine, 4 * X.shape[1])]
    rows = [[name, *(f"{v:.3f}" for v in scores.values()), str(n)] for name, scores, n in lines]
    print_table(["", *ours, "bytes per item"], rows)
    known, new, _ = ours
    if ours[known] < 0.89 or ours[new] < cosine[new] - 0.02 or size > 200:
        yield "the vectors miss 0.89 on known classes, cosine - 0.02 on new ones, or 200 bytes"


def catalogue():
    """Titles find photos that were added bare. The peer is version 0.1's `PhotoCollection`."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        zipfile.ZipFile(data_folder() / "fashion_catalogue.zip").extractall(root)
        known, bare = bare_photos.split(root)
        columns = {"id": "id", "text": "title", "image": "image", "labels": "type"}
        shop = Collection.build(known, root / "shop", image_root=root, **columns)
        shop.upsert([{"id": row["id"], "image": row["image"]} for row in bare], image_root=root)

        def search(title):
            return [hit.image.name for hit in shop.search(title, where={"title": None})]

        ours = bare_photos.score(bare, search)
        theirs = json.loads(run_under(installed(RELEASE), bare_photos.__file__, root))
    lines = {"Collection": ours, "PhotoCollection of version 0.1": theirs}
    print_table(["", *ours], [[n, *(f"{v:.3f}" for v in s.values())] for n, s in lines.items()])
    if (gain := ours["right type and colour"] / theirs["right type and colour"]) < 1.5:
        yield f"the right type and colour are found {gain:.2f} times as often, not 1.5"


def million():
    """Generated records: 384 numbers around 1,000 centres, in 100 classes."""
    import faiss

    rng = np.random.default_rng(0)
    centres = rng.standard_normal((1000, 384), np.float32)
    near = rng.integers(1000, size=1_000_200)
    X = centres[near] + rng.standard_normal((len(near), 384), np.float32)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    rows = [{"id": i, "v": X[i], "y": y} for i, y in enumerate((near % 100).tolist())]
    queries, flat = X[-200:], faiss.IndexFlatIP(384)
    flat.add(X[:-200])
    with tempfile.TemporaryDirectory() as folder:
        root, options = Path(folder), {"vectors": "v", "labels": "y"}
        small = Collection.build(rows[:10_000], root / "small", **options)
        build = seconds(lambda: Collection.build(rows[:-200], root / "large", **options), 1)
        large = Collection.open(root / "large")
        large.model.save(root / "model")
        large.export(root / "codes.csv")
        index = HammingIndex(128)
        index.add(from_hex([line[-32:] for line in (root / "codes.csv").read_text().split()[1:]]))
        index.save(root / "index")

        def upsert_into(collection):
            return np.median([seconds(lambda r=r: collection.upsert([r]), 1) for r in rows[-100:]])

        trials = {  # Our time, the peer's, and the most that their ratio may be.
            "one query, against Faiss's IndexFlatIP": (
                seconds(lambda: [large.search(vector=q) for q in queries], 3) / len(queries),
                seconds(lambda: flat.search(queries[:1], 10), 10),
                1 / 20,
            ),
            "opening, against loading the bare model and index": (
                seconds(lambda: Collection.open(large.folder), 10),
                seconds(lambda: (A2LH.load(root / "model"), HammingIndex.load(root / "index")), 10),
                3,
            ),
            "one upsert, against one among 10,000": (upsert_into(large), upsert_into(small), 2),
        }
        size = (large.folder / "collection.a2lh").stat().st_size
    print(f"The build took {build:.0f} s, and the file has {size / 1e6:.0f} MB.\n")
    cells = [
        [n, f"{1e3 * a:.2f}", f"{1e3 * b:.2f}", f"{a / b:.3f}"] for n, (a, b, _) in trials.items()
    ]
    print_table(["", "ms", "peer, ms", "ratio"], cells)
    yield from (
        f"{n}: {a / b:.3f}, above {most}" for n, (a, b, most) in trials.items() if a > most * b
    )


if __name__ == "__main__":
    sys.exit(run_parts(tickets, vectors, catalogue, million))
