"""Models that keep learning:  python -m bench.updates [classes] [chunks] [modality] [gaps]

All figures are at 128 bits, on items that the model never saw. A score below its floor fails.
"""

import csv
import itertools
import sys

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer

from a2lh import A2LH
from bench.common import below, data_folder, mirflickr, run_parts
from bench.tasks import Banking, Fashion, precision_at_10, take

CONTENTS = (0, 0.5)
# For each of those. Without content, only the type is measured.
FLOORS = {
    "old classes": (0.872, 0.87),
    "new classes": (0.914, 0.926),
    "mAP in chunks": (0.677, 0.634),
    "added modality": (0.897, 0.892),
    "right type, P@10": (0.796, 0.786),
    "right type and colour, P@10": (None, 0.232),
    "own photo in the first 10": (None, 0.155),
}


def judged(measure, content, score, peer, peers_score):
    print(f"content={content}, {measure}: {score:.3f}; {peer} {peers_score:.3f}")
    floor = FLOORS[measure][CONTENTS.index(content)]
    return below([f"content={content}, {measure}"], [score], [floor])


def new_model(content):
    return A2LH(128, content=content, random_state=0)


def classes():
    """A quarter of the intents arrive later. The other intents' items keep their old codes."""
    task = Banking(0)
    x, y, late = task.X["text"], task.y, task.half[task.is_new[task.half]]
    for content in CONTENTS:
        model = new_model(content).fit(x[task.train], y[task.train])
        before = model.encode(x)
        after = model.partial_fit(x[late], y[late]).encode(x)
        stored = np.where(task.is_new[:, None], after, before)[task.database]
        refit = new_model(content).fit(x[task.half], y[task.half]).encode(x)
        for name, is_new in (("old", False), ("new", True)):
            queries = task.queries[task.is_new[task.queries] == is_new]
            ours, full = (
                precision_at_10(codes[queries], database, y[queries], y[task.database])
                for codes, database in ((after, stored), (refit, refit[task.database]))
            )
            yield from judged(f"{name} classes", content, ours, "after a refit", full)


def chunks():
    dataset = mirflickr()
    X, y, unseen = dataset.features, dataset.labels, dataset.splits["query"]
    parts = np.split(np.random.default_rng(0).permutation(dataset.splits["train"])[:18_000], 9)
    for content in CONTENTS:
        model = new_model(content)
        for part in parts:
            model.partial_fit(take(X, part), y[part])
        every = np.concatenate(parts)
        whole = new_model(content).fit(take(X, every), y[every])
        ours, full = (m.score(take(X, unseen), y[unseen]) for m in (model, whole))
        yield from judged("mAP in chunks", content, ours, "in one fit", full)


def modality():
    """An index is made with TF-IDF, and is then asked through MiniLM."""
    task = Banking(0)
    with (data_folder() / "banking77.csv").open(encoding="utf-8") as file:
        texts = np.array([row["text"] for row in csv.DictReader(file)])
    X = {
        "tfidf": TfidfVectorizer().fit(texts[task.half]).transform(texts),
        "minilm": task.X["text"],
    }
    for content in CONTENTS:
        model = new_model(content).fit({"tfidf": X["tfidf"][task.half]}, task.y[task.half])
        stored = model.encode(X["tfidf"][task.database])
        model.add_modality("minilm", X["minilm"][task.half], model.codes_)
        labels = task.y[task.queries], task.y[task.database]
        old, new = (
            precision_at_10(model.encode({n: X[n][task.queries]}), stored, *labels) for n in X
        )
        yield from judged("added modality", content, new, "with TF-IDF queries", old)


def gaps():
    """30% of the products lack the photo, and another 30% the title."""
    task = Fashion(0)
    X, y = take(task.X, task.train), task.y[task.train]
    share = np.random.default_rng(0).random(len(y))
    present, complete = {"image": share >= 0.3, "text": share < 0.7}, np.abs(share - 0.5) < 0.2
    for content in CONTENTS:
        ours = task.score(new_model(content).fit(X, y, present=present).encode)
        theirs = task.score(new_model(content).fit(take(X, complete), y[complete]).encode)
        for measure in itertools.islice(ours, 3 if content else 1):
            yield from judged(measure, content, ours[measure], "complete only", theirs[measure])


if __name__ == "__main__":
    sys.exit(run_parts(classes, chunks, modality, gaps))
