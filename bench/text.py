"""Text search beside BM25 and an SVM:  python -m bench.text [PART ...]

The parts are words, labels, tickets, sentences, shirts and million.
"""

import csv
import itertools
import re
import sqlite3
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from a2lh._tools.extractors.text import new_text_encoder
from a2lh.collection import Collection
from bench.common import below, data_folder, print_table, run_parts, seconds

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
# The least nDCG@10 of each set, without labels and with them.
FLOORS = {
    "homedepot": 0.63,
    "walmart_amazon": 0.927,
    "abt_buy": 0.962,
    "cranfield": 0.364,
    "cmrc_zh": 0.982,
    "stackoverflow": 0.67,
}
LABELLED_FLOORS = {"stackoverflow": 0.875, "walmart_amazon": 0.92}
SENTENCE_FLOORS = dict(zip(FLOORS, (0.635, 0.927, 0.96, 0.4, 0.96, 0.75), strict=True))
_HAN = re.compile("[\u3400-\u9fff]+")


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return [*csv.DictReader(file)]


@dataclass
class Judged:
    texts: list
    labels: list
    queries: list
    grades: np.ndarray  # Of each record for each query.

    @classmethod
    def named(cls, name):
        if name == "banking77":
            rows = read_rows(data_folder() / "banking77.csv")
            texts = [row["text"] for row in rows]
            labels = np.array([row["category"] for row in rows])
            grades = labels[10_003:, None] == labels[:10_003]
            return cls(texts[:10_003], labels[:10_003].tolist(), texts[10_003:], grades)
        folder = data_folder() / "text" / name
        records = {row["id"]: row for row in read_rows(folder / "docs.csv")}
        queries = {row["id"]: row["text"] for row in read_rows(folder / "queries.csv")}
        columns = dict(zip(records, itertools.count()))
        rows = dict(zip(queries, itertools.count()))
        grades = np.zeros((len(queries), len(records)), np.int8)
        for row in read_rows(folder / "qrels.csv"):
            grades[rows[row["query"]], columns[row["doc"]]] = int(row["grade"])
        texts = [row["text"] for row in records.values()]
        labels = [row.get("label") for row in records.values()]
        return cls(texts, labels, [*queries.values()], grades)

    def ndcg(self, rankings):
        discounts = 1 / np.log2(2 + np.arange(10))
        gains = np.zeros((len(self.queries), 10))
        for own, grades, hits in zip(gains, self.grades, rankings, strict=True):
            own[: len(hits[:10])] = grades[hits[:10]]
        ideal = np.sort(self.grades, axis=1)[:, ::-1][:, :10]
        return np.mean(gains @ discounts / (ideal @ discounts))


def ranked(scores):
    return np.argsort(-scores, axis=1, kind="stable")[:, :100]


def by_collection(data, **options):
    rows = [{"text": t, "label": label} for t, label in zip(data.texts, data.labels, strict=True)]
    rankings = []
    with tempfile.TemporaryDirectory() as folder:
        collection = Collection.build(rows, folder, text="text", **options)
        for query in data.queries:
            try:
                rankings.append([hit.id for hit in collection.search(query)])
            except ValueError:
                rankings.append([])
    return rankings


def with_pairs_of_han(text):
    """A full-text engine needs Chinese cut into characters and their pairs."""

    def cut(match):
        run = match[0]
        return " ".join(["", *run, *(run[i : i + 2] for i in range(len(run) - 1)), ""])

    return _HAN.sub(cut, text)


def fts5_table(texts, path, tokenizer):
    connection = sqlite3.connect(path)
    connection.execute(f"CREATE VIRTUAL TABLE texts USING fts5(text, tokenize='{tokenizer}')")
    with connection:
        connection.executemany("INSERT INTO texts (rowid, text) VALUES (?, ?)", enumerate(texts))
        connection.execute("INSERT INTO texts (texts) VALUES ('optimize')")
    return connection


def fts5_hits(connection, query, k):
    any_word = " OR ".join(f'"{word}"' for word in re.findall(r"[^\W_]+", query))
    rows = connection.execute(
        "SELECT rowid FROM texts WHERE texts MATCH ? ORDER BY rank LIMIT ?", [any_word, k]
    )
    return [row for [row] in rows]


def by_fts5(data):
    connection = fts5_table(map(with_pairs_of_han, data.texts), ":memory:", "porter unicode61")
    return [fts5_hits(connection, with_pairs_of_han(query), 100) for query in data.queries]


def by_bm25s(data):
    import bm25s
    import Stemmer

    def tokens(texts):
        options = {"stemmer": Stemmer.Stemmer("english"), "show_progress": False}
        return bm25s.tokenize([*map(with_pairs_of_han, texts)], return_ids=False, **options)

    index = bm25s.BM25()
    index.index(tokens(data.texts), show_progress=False)
    return index.retrieve(tokens(data.queries), k=100, show_progress=False)[0]


def character_tfidf(data):
    from sklearn.feature_extraction.text import TfidfVectorizer

    lengths = (1, 2) if _HAN.search(data.texts[0]) else (3, 5)
    tfidf = TfidfVectorizer(analyzer="char_wb", ngram_range=lengths, sublinear_tf=True)
    return tfidf.fit_transform(data.texts), tfidf.transform(data.queries)


def by_characters(data):
    records, queries = character_tfidf(data)
    return ranked((queries @ records.T).toarray())


def by_svm(data):
    """The classes in the order of the SVM's scores, and each one's records by their cosine."""
    from scipy.stats import rankdata
    from sklearn.svm import LinearSVC

    records, queries = character_tfidf(data)
    classes = np.unique(data.labels, return_inverse=True)[1]
    scores = LinearSVC(random_state=0).fit(records, classes).decision_function(queries)
    return ranked(2 * rankdata(scores, axis=1)[:, classes] + (queries @ records.T).toarray())


def fused(*rankings):
    """Reciprocal rank fusion, with its usual constant of 60."""
    for lists in zip(*rankings, strict=True):
        scores = defaultdict(float)
        for hits in lists:
            for rank, hit in enumerate(hits, start=1):
                scores[hit] += 1 / (60 + rank)
        yield sorted(scores, key=scores.get, reverse=True)


def compare(floors, methods):
    """Prints each method's nDCG@10 on each set. The first method must reach the floors."""
    scores = {}
    for name in floors:
        data = Judged.named(name)
        scores[name] = [data.ndcg(method(data)) for method in methods.values()]
    print_table(["", *methods], [[n, *(f"{s:.3f}" for s in row)] for n, row in scores.items()])
    yield from below(floors, [row[0] for row in scores.values()], floors.values())


def words():
    peers = {"FTS5": by_fts5, "bm25s": by_bm25s, "Character TF-IDF": by_characters}
    yield from compare(FLOORS, {"Collection": by_collection} | peers)


WITH_LABELS = {"Collection": lambda data: by_collection(data, labels="label"), "SVM": by_svm}


def labels():
    yield from compare(LABELLED_FLOORS, WITH_LABELS)


def tickets():
    yield from compare({"banking77": 0.883}, WITH_LABELS)


class Remembered:
    """MiniLM, which embeds each text once for all the methods."""

    def __init__(self):
        self._network = new_text_encoder(MINILM, Path.cwd())
        self._vectors = {}

    def encode(self, texts):
        new = [text for text in texts if text not in self._vectors]
        self._vectors |= zip(new, self._network.features(new), strict=True)
        return np.array([self._vectors[text] for text in texts])


def sentences():
    model = Remembered()
    cells = []
    for name in FLOORS:
        data = Judged.named(name)
        by_cosine = ranked(model.encode(data.queries) @ model.encode(data.texts).T)
        both = fused(by_cosine, by_bm25s(data))
        ours, *peers = map(data.ndcg, [by_collection(data, text_model=model), by_cosine, both])
        cells.append([name, *(f"{score:.3f}" for score in (ours, *peers))])
        yield from below([name], [ours], [SENTENCE_FLOORS[name]])
    print_table(["", "Collection", "Cosine", "Cosine fused with bm25s"], cells)


def shirts():
    """Among Fashion's titles, T-shirts far outnumber shirts."""
    file = np.load(data_folder() / "fashion_resnet18.npz")
    rows = [{"title": t, "type": kind} for t, kind in zip(file["title"], file["type"], strict=True)]
    for options in ({}, {"labels": "type"}):
        with tempfile.TemporaryDirectory() as folder:
            hits = Collection.build(rows, folder, text="title", **options).search(
                "black shirt", k=50
            )
        n_right = sum(h.record["type"] == "Shirts" and "Black" in h.record["title"] for h in hits)
        print(f"With {options or 'no labels'}, {n_right} of 50 hits are black shirts.")
        if n_right < 49:
            yield f"only {n_right} of 50 hits are black shirts"


def mixed_titles(count, rng):
    """Each is the start of one real title and the end of another."""
    titles = np.load(data_folder() / "fashion_resnet18.npz")["title"].tolist()
    for name in ("homedepot", "walmart_amazon", "stackoverflow"):
        titles += Judged.named(name).texts
    split = [title.split() for title in titles]
    pairs = rng.integers(len(split), size=(count, 2)).tolist()
    return [
        " ".join(split[a][: len(split[a]) // 2 + 1] + split[b][len(split[b]) // 2 :])
        for a, b in pairs
    ]


def percentiles(search, queries):
    """The median and the 99th percentile, in milliseconds."""
    times = []
    for query in queries:
        started = time.perf_counter()
        search(query)
        times.append(time.perf_counter() - started)
    return 1e3 * np.percentile(times, [50, 99])


def million():
    rng = np.random.default_rng(0)
    titles = mixed_titles(10**6, rng)
    unseen = [re.findall(r"[^\W_]+", title) for title in mixed_titles(600, rng)]
    queries = [" ".join(rng.choice(own, 3, replace=False)) for own in unseen if len(own) >= 3]
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)

        def build(count):
            return Collection.build([{"t": t} for t in titles[:count]], root / f"{count}", text="t")

        took = seconds(lambda: build(10**6), 1)
        opening = seconds(lambda: Collection.open(root / "1000000"), 5)
        large = Collection.open(root / "1000000")
        peer = fts5_table(titles, root / "fts5", "unicode61")
        ours = percentiles(large.search, queries)
        theirs = percentiles(lambda query: fts5_hits(peer, query, 10), queries)
        upserts = [
            percentiles(lambda text, own=own: own.upsert([{"t": text}]), mixed_titles(200, rng))[0]
            for own in (large, build(10_000))
        ]
        sizes = [path.stat().st_size for path in (large.folder / "collection.a2lh", root / "fts5")]
    results = zip(("Collection", "FTS5"), (ours, theirs), sizes, strict=True)
    cells = [[name, f"{a:.1f}", f"{b:.1f}", f"{size / 1e6:.0f}"] for name, (a, b), size in results]
    print_table(["", "median, ms", "99th percentile, ms", "MB"], cells)
    print(f"The build took {took:.0f} s, and opening {1e3 * opening:.0f} ms.")
    print(f"One upsert takes {upserts[0]:.1f} ms, and {upserts[1]:.1f} among 10,000.\n")
    yield from below(["times FTS5, median", "times FTS5, 99th percentile"], theirs / ours, (6, 13))
    if upserts[0] > 2 * upserts[1]:
        yield "one upsert takes more than twice as long as among 10,000 records"


if __name__ == "__main__":
    sys.exit(run_parts(words, labels, tickets, sentences, shirts, million))
