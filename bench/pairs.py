"""Learning from few pairs:  python -m bench.pairs

The first 800 sentences of SIB-200 train, and each of the other 204 looks for its English
translation among them, at 128 bits. Every figure is a mean of five seeds.
"""

import csv
import sys

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer

from a2lh import A2LH, hamming_distances
from bench.common import below, data_folder, print_table, run_parts
from bench.content import itq
from bench.tasks import take

TRAIN = slice(800)
TEST = slice(800, None)
SEEDS = range(5)
MEASURES = ("Finnish, first", "Finnish, topic", "Hindi, first", "Hindi, topic")
FLOORS = {
    "content=1": (0.68, 0.36, 0.78, 0.35),
    "content=0.5": (0.545, 0.595, 0.63, 0.572),
    "added to content=1": (0.585, 0.365, 0.68, 0.36),
    "added to content=0.5": (0.30, 0.645, 0.36, 0.608),
}


def sentences():
    with (data_folder() / "sib200.csv").open(encoding="utf-8") as file:
        rows = [*csv.DictReader(file)]
    X = {}
    for language in ("eng", "fin", "hin"):
        texts = [row[language] for row in rows]
        tfidf = TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 4), min_df=2, sublinear_tf=True)
        X[language] = tfidf.fit(texts[TRAIN]).transform(texts)
    return X, np.array([row["topic"] for row in rows])


def with_content(content):
    def fit(X, topics, language, seed):
        both = take({name: X[name] for name in (language, "eng")}, TRAIN)
        return A2LH(128, content=content, random_state=seed).fit(both, topics[TRAIN]).encode

    return fit


def added(content):
    """The model has learned English and the other language."""

    def fit(X, topics, language, seed):
        others = take({name: x for name, x in X.items() if name != language}, TRAIN)
        model = A2LH(128, content=content, random_state=seed).fit(others, topics[TRAIN])
        return model.add_modality(language, X[language][TRAIN], model.codes_).encode

    return fit


def kernel_cca(X, topics, language, seed):
    """With a linear kernel, a ridge of 0.3 and 128 directions, and then Faiss's ITQ."""
    means = {name: X[name][TRAIN].mean(axis=0).A1 for name in (language, "eng")}
    bases = []
    whiteners = []
    for name, mean in means.items():
        left, values, right = np.linalg.svd(X[name][TRAIN].toarray() - mean, full_matrices=False)
        whiteners.append(right.T / np.sqrt(values**2 + 0.3))
        bases.append(left * values / np.sqrt(values**2 + 0.3))
    left, _, right = np.linalg.svd(bases[0].T @ bases[1])
    directions = left[:, :128], right[:128].T
    maps = {name: w @ own for name, w, own in zip(means, whiteners, directions, strict=True)}
    rotate = itq(np.vstack([b @ own for b, own in zip(bases, directions, strict=True)]), 128)

    def encode(given):
        [(name, x)] = given.items()
        return rotate(x @ maps[name] - means[name] @ maps[name])

    return encode


def scores(encode, X, topics, language):
    """How often the translation comes first, and the share of the first ten with its topic."""
    distances = hamming_distances(*(encode({name: X[name][TEST]}) for name in (language, "eng")))
    hits = np.argsort(distances + np.random.default_rng(0).random(distances.shape))[:, :10]
    same_topic = topics[TEST][hits] == topics[TEST, None]
    return np.mean(hits[:, 0] == np.arange(len(hits))), same_topic.mean()


def translations():
    X, topics = sentences()
    methods = {
        "content=1": with_content(1),
        "content=0.5": with_content(0.5),
        "added to content=1": added(1),
        "added to content=0.5": added(0.5),
        "Kernel CCA and ITQ": kernel_cca,
    }
    rows = []
    for name, fit in methods.items():
        means = []
        for language in ("fin", "hin"):
            seeds = SEEDS if name in FLOORS else [0]
            runs = [scores(fit(X, topics, language, s), X, topics, language) for s in seeds]
            means.extend(np.mean(runs, axis=0))
        rows.append([name, *(f"{mean:.3f}" for mean in means)])
        if name in FLOORS:
            yield from below([f"{name}, {measure}" for measure in MEASURES], means, FLOORS[name])
    print_table(["", *MEASURES], rows)


if __name__ == "__main__":
    sys.exit(run_parts(translations))
