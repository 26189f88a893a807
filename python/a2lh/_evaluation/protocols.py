"""Which items are trained on, which are queries and which are searched, under each protocol."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from a2lh._base.checks import check_integer
from a2lh._base.types import Array, Matrix
from a2lh._datasets.dataset import Dataset, training_rows

PROTOCOLS = ("learned", "encoded", "unseen")
_MOST_QUERIES = 2000


@dataclass(frozen=True)
class Split:
    train: Array
    query: Array
    database: Array
    origin: str

    def searched(self, protocol: str) -> Array:
        return self.train if protocol == "learned" else self.database

    def describe(self, protocol: str) -> str:
        sizes = f"{len(self.train):,} training items, {len(self.query):,} queries"
        return f"{sizes}, a database of {len(self.searched(protocol)):,} ({self.origin})"


def seen_split(dataset: Dataset) -> Split:
    every, query, origin = np.arange(len(dataset)), dataset.splits.get("query"), "the file's split"
    train = training_rows(dataset)
    if query is None:
        drawn = np.random.default_rng(0).permutation(every)[
            : min(-(-len(every) // 10), _MOST_QUERIES)
        ]
        query, train, origin = np.sort(drawn), None, "a seeded split"
    if train is None:
        train = np.setdiff1d(every, query)
        return Split(train, query, train, origin)
    return Split(train, query, dataset.splits.get("database", train), origin)


def unseen_split(seen: Split, features: Mapping[str, Matrix], n_train: int | None) -> Split:
    def fingerprint(row: int) -> int:
        parts = (matrix[row : row + 1] for matrix in features.values())
        return hash(tuple((p.toarray() if sparse.issparse(p) else p).tobytes() for p in parts))

    others = np.setdiff1d(seen.database, seen.train)
    if n_train is None and len(others):
        # The field's files often store the training items again, inside the database.
        trained = set(map(fingerprint, seen.train))
        if new := [row for row in others if fingerprint(row) not in trained]:
            return replace(seen, database=np.array(new))
    count = len(seen.train) // 2 if n_train is None else n_train
    count = check_integer("n_train", count, 2, len(seen.train) - 1)
    train, database = np.split(np.random.default_rng(0).permutation(seen.train), [count])
    origin = f"{seen.origin}, with its training items divided at random"
    return Split(np.sort(train), seen.query, np.sort(database), origin)


def usual_protocols(dataset: Dataset) -> tuple[str, ...]:
    """A data set with a database of its own is also scored with that database encoded."""
    database, train = dataset.splits.get("database"), training_rows(dataset)
    own = database is not None and train is not None and not np.array_equal(database, train)
    return ("learned", "encoded") if own else ("learned",)
