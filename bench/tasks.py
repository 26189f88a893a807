"""Search tasks on public data. Queries and database are items that the model never saw."""

from dataclasses import dataclass

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer

from a2lh import hamming_distances
from a2lh.metrics import ndcg, pair_recall, score_ranking
from bench.common import data_folder, mirflickr

N_QUERIES = 1500


def take(X, rows):
    return {name: matrix[rows] for name, matrix in X.items()}


def precision_at_10(queries, database, query_labels, database_labels):
    return score_ranking(queries, database, query_labels, database_labels, at=[10]).precision_at[10]


@dataclass
class Banking:
    """Customer questions as MiniLM vectors. A quarter of the intents are held out of training."""

    seed: int

    def __post_init__(self):
        file, rng = (
            np.load(data_folder() / "banking77_minilm.npz"),
            np.random.default_rng(self.seed),
        )
        self.X, self.y = {"text": file["text"].astype(np.float32)}, file["labels"]
        intents = np.unique(self.y)
        self.is_new = np.isin(self.y, rng.permutation(intents)[: len(intents) // 4])
        self.half, rest = np.array_split(rng.permutation(len(self.y)), 2)
        self.train = self.half[~self.is_new[self.half]]
        self.queries, self.database = np.split(rest, [N_QUERIES])

    def score(self, encode):
        codes = encode(self.X)
        return self.score_distances(hamming_distances(codes[self.queries], codes[self.database]))

    def score_distances(self, distances):
        """Equal distances are put in random order."""
        shuffled = np.random.default_rng(0).permutation(len(self.database))
        hits = shuffled[np.argsort(distances[:, shuffled], axis=1, kind="stable")[:, :10]]
        cosines = self.X["text"][self.queries] @ self.X["text"][self.database].T
        tenth = np.sort(cosines, axis=1)[:, -10:-9]
        is_right = self.y[self.database][hits] == self.y[self.queries, None]
        return {
            "known classes, P@10": is_right[~self.is_new[self.queries]].mean(),
            "new classes, P@10": is_right[self.is_new[self.queries]].mean(),
            "cosine's ten nearest found": (np.take_along_axis(cosines, hits, 1) >= tenth).mean(),
        }


@dataclass
class Fashion:
    """Product titles find photos. The labels are the products' types, and not their colours."""

    seed: int

    def __post_init__(self):
        file, rng = (
            np.load(data_folder() / "fashion_resnet18.npz"),
            np.random.default_rng(self.seed),
        )
        self.y = file["type"]
        self.with_colour = np.char.add(self.y, file["colour"])
        self.train, self.database = np.array_split(rng.permutation(len(self.y)), 2)
        words = TfidfVectorizer(min_df=2).fit(file["title"][self.train])
        self.X = {"image": file["image"].astype(np.float32), "text": words.transform(file["title"])}

    def score(self, encode):
        queries, items = _across(self, encode)
        labels = [
            (y[self.database[:N_QUERIES]], y[self.database]) for y in (self.y, self.with_colour)
        ]
        return {
            "right type, P@10": precision_at_10(queries, items, *labels[0]),
            "right type and colour, P@10": precision_at_10(queries, items, *labels[1]),
            "own photo in the first 10": pair_recall(queries, items, at=10),
        }


@dataclass
class Mirflickr:
    """Tags find photos, which are ResNet-18 features."""

    seed: int

    def __post_init__(self):
        dataset = mirflickr(deep=True)
        self.X, self.y = dataset.features, dataset.labels
        order = np.random.default_rng(self.seed).permutation(len(self.y))
        self.train, self.database = np.array_split(order, 2)

    def score(self, encode):
        queries, items = _across(self, encode)
        labels = self.y[self.database]
        return {
            "NDCG@100": ndcg(queries, items, labels[:N_QUERIES], labels),
            "own photo in the first 100": pair_recall(queries, items, at=100),
        }


def _across(task, encode):
    queries = encode({"text": task.X["text"][task.database[:N_QUERIES]]})
    return queries, encode({"image": task.X["image"][task.database]})


def fitted(model, task):
    model.set_params(random_state=task.seed)
    return model.fit(take(task.X, task.train), task.y[task.train])


def mean_scores(each):
    each = list(each)
    return {measure: np.mean([scores[measure] for scores in each]) for measure in each[0]}
