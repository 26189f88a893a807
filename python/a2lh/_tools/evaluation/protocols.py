"""Which items are trained on, which are queries and which are searched, under each protocol."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from a2lh._base.for_tools import Array, Matrix, check_integer, spans, warn
from a2lh._data.for_tools import Csr, Labels
from a2lh._tools.datasets.dataset import Dataset, labels_of, training_rows

PROTOCOLS = ("learned", "encoded", "unseen")
NEW_CLASSES = "new-classes"
_MOST_QUERIES = 2000


@dataclass(frozen=True)
class Split:
    train: Array
    query: Array
    database: Array
    origin: str
    classes: Array | None = None  # The only ones that make an item relevant, if not all do.

    def searched(self, protocol: str) -> Array:
        return self.train if protocol == "learned" else self.database

    def relevance(self, labels: Labels) -> Labels:
        """The labels by which the items are judged."""
        if self.classes is None:
            return labels
        return Labels(Csr.of(labels.matrix[:, self.classes]), labels.classes[self.classes])

    def describe(self, protocol: str) -> str:
        sizes = f"{len(self.train):,} training items, {len(self.query):,} queries"
        return f"{sizes}, a database of {len(self.searched(protocol)):,} ({self.origin})"


def plan_splits(
    dataset: Dataset, features: Mapping[str, Matrix], protocols: Sequence[str], n_train: int | None
) -> list[tuple[Split, list[str]]]:
    """Each split that has to be fitted, with the protocols that it serves."""
    seen = seen_split(dataset)
    labels = labels_of(dataset)
    for part, rows in (("queries", seen.query), ("database", seen.database)):
        if labels[rows].matrix.nnz == 0:
            raise ValueError(f"there are no labels for the {part}, so nothing can be scored")
    _warn_of_trained_queries(seen, features)
    groups = [(seen, [name for name in protocols if name in ("learned", "encoded")])]
    if "unseen" in protocols or NEW_CLASSES in protocols:
        unseen = _unseen_split(seen, features, n_train)
        groups.append((unseen, ["unseen"] * ("unseen" in protocols)))
        if NEW_CLASSES in protocols:
            groups.append((_new_classes_split(unseen, labels), [NEW_CLASSES]))
    return [(split, names) for split, names in groups if names]


def seen_split(dataset: Dataset) -> Split:
    every = np.arange(len(dataset))
    query = dataset.splits.get("query")
    origin = "the file's split"
    train = training_rows(dataset)
    if query is None:
        drawn = np.random.default_rng(0).permutation(every)[
            : min(-(-len(every) // 10), _MOST_QUERIES)
        ]
        query = np.sort(drawn)
        train = None
        origin = "a seeded split"
    if train is None:
        train = np.setdiff1d(every, query)
        return Split(train, query, train, origin)
    return Split(train, query, dataset.splits.get("database", train), origin)


def _unseen_split(seen: Split, features: Mapping[str, Matrix], n_train: int | None) -> Split:
    fingerprint = functools.partial(_fingerprint, features)
    others = np.setdiff1d(seen.database, seen.train)
    if n_train is None and len(others):
        # The field's files often store the training items again, inside the database.
        trained = set(map(fingerprint, seen.train))
        new = [row for row in others if fingerprint(row) not in trained]
        if new:
            return replace(seen, database=np.array(new))
    count = len(seen.train) // 2 if n_train is None else n_train
    count = check_integer("n_train", count, 2, len(seen.train) - 1)
    train, database = np.split(np.random.default_rng(0).permutation(seen.train), [count])
    origin = f"{seen.origin}, with its training items divided at random"
    return Split(np.sort(train), seen.query, np.sort(database), origin)


def _new_classes_split(unseen: Split, labels: Labels) -> Split:
    """Hold a quarter of the classes out of training, and ask only for those."""
    matrix = labels.matrix
    used = np.flatnonzero(matrix[unseen.train].sum(axis=0))
    held_out = np.sort(np.random.default_rng(0).permutation(used)[: max(len(used) // 4, 1)])
    is_new = np.diff(matrix[:, held_out].indptr) > 0
    train = unseen.train[~is_new[unseen.train]]
    query = unseen.query[is_new[unseen.query]]
    if len(np.unique(matrix[train].indices)) < 2 or len(query) == 0:
        raise ValueError(
            "holding a quarter of the classes out leaves no queries, or fewer than two classes to "
            f"learn from, so the protocol {NEW_CLASSES} cannot be run on this data"
        )
    origin = f"{unseen.origin}; {len(held_out)} of {len(used)} classes are held out of training"
    return Split(train, query, unseen.database, origin, held_out)


def usual_protocols(dataset: Dataset) -> tuple[str, ...]:
    """A data set with a database of its own is also scored with that database encoded."""
    database = dataset.splits.get("database")
    train = training_rows(dataset)
    own = database is not None and train is not None and not np.array_equal(database, train)
    return ("learned", "encoded") if own else ("learned",)


def _fingerprint(features: Mapping[str, Matrix], row: int) -> int:
    parts = (matrix[row : row + 1] for matrix in features.values())
    return hash(tuple((p.toarray() if sparse.issparse(p) else p).tobytes() for p in parts))


def _warn_of_trained_queries(split: Split, features: Mapping[str, Matrix]) -> None:
    """Rows are compared by a random projection, which takes one pass over them."""
    rng = np.random.default_rng(0)
    directions = [rng.standard_normal(matrix.shape[1]) for matrix in features.values()]

    def keys(rows: Array) -> Array:
        blocks = [rows[span] for span in spans(len(rows), 2000)]
        pairs = [*zip(features.values(), directions, strict=True)]
        return np.concatenate([sum((m[b] * d).sum(axis=1) for m, d in pairs) for b in blocks])

    count = int(np.isin(keys(split.query), keys(split.train)).sum())
    if count:
        warn(
            f"{count:,} of the {len(split.query):,} queries have the same features as a training "
            "item, so the scores are higher than new queries would get"
        )
