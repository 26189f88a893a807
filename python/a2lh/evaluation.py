"""The field's experiment: fit on training items, and rank a database for each query.

There are three protocols.

learned
    The database is the training set with its learned codes, which carry its labels. Published
    tables use this one.
encoded
    The same items, encoded from their features alone. A file's own database is used instead, if
    it has one.
unseen
    The database was not in the training set and has no labels. This is what production sees.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse
from sklearn.base import clone

from a2lh._base.checks import check_choice, check_integer
from a2lh._base.machine import resolve_threads
from a2lh._base.types import Array, Codes, Matrix
from a2lh._codes import pack_bits
from a2lh._files.dataset import Dataset, labels_of, training_rows
from a2lh._labels import Labels
from a2lh._model.encoding import apply_blocks
from a2lh._model.estimator import A2LH, fit_models
from a2lh._model.features import Affine
from a2lh._model.inputs import check_matrices
from a2lh.metrics import RankingScores, chance_level, score_ranking

__all__ = ["PROTOCOLS", "Evaluation", "Result", "evaluate"]

PROTOCOLS = ("learned", "encoded", "unseen")
_DEPTHS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000)
_MOST_QUERIES = 2000


@dataclass(frozen=True)
class Result:
    """One model, in one direction, under one protocol; ``runs`` has an entry for each seed."""

    model: str
    protocol: str
    query: str
    database: str
    runs: list[RankingScores]

    @property
    def mean(self) -> float:
        """The mAP, as the mean over the seeds."""
        return float(np.mean([run.map for run in self.runs]))

    @property
    def spread(self) -> float:
        """The standard deviation of the mAP over the seeds; 0 for one seed."""
        return float(np.std([run.map for run in self.runs], ddof=len(self.runs) > 1))


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured.

    Attributes
    ----------
    results : list of Result
    chance : dict of protocol to float
        The mAP of a random ranking.
    splits : dict of protocol to str
        Which items played which part, in words.
    models : dict of name to A2LH
        Each model as it was fitted for the first seed and protocol.
    """

    results: list[Result]
    chance: dict[str, float]
    splits: dict[str, str]
    models: dict[str, A2LH]


@dataclass(frozen=True)
class _Split:
    train: Array
    query: Array
    database: Array
    origin: str

    def searched(self, protocol: str) -> Array:
        return self.train if protocol == "learned" else self.database

    def describe(self, protocol: str) -> str:
        sizes = f"{len(self.train):,} training items, {len(self.query):,} queries"
        return f"{sizes}, a database of {len(self.searched(protocol)):,} ({self.origin})"


def evaluate(
    dataset: Dataset,
    models: Mapping[str, A2LH],
    *,
    seeds: Iterable[int] = (0, 1, 2),
    protocols: Iterable[str] = ("learned",),
    ties: Literal["average", "database"] = "average",
    n_train: int | None = None,
) -> Evaluation:
    """Score unfitted models for every ordered pair of modalities.

    Models that differ only in length, refinement or the weights of step one share their kernels
    and Gram matrices.

    Parameters
    ----------
    dataset : Dataset
        Its split is used if it has one. Otherwise a tenth of the items, up to 2,000, are drawn as
        queries, the same for every seed.
    models : mapping of names to A2LH
    seeds : integers
        Each is given to the models as their ``random_state``.
    protocols : some of "learned", "encoded" and "unseen"
    ties : {"average", "database"}
        See `a2lh.metrics`.
    n_train : int, optional
        For the unseen protocol: train on this many of the training items, and search the others.
        By default, the file's own database if it has other items, and otherwise half.
    """
    wanted = list(dict.fromkeys(check_choice("protocol", name, PROTOCOLS) for name in protocols))
    seeds = list(seeds)
    if not (dataset.features and models and seeds and wanted):
        raise ValueError("an evaluation needs features, a model, a seed and a protocol")
    features, labels = check_matrices(dataset.features), labels_of(dataset)
    seen = _seen_split(dataset)
    for part, rows in (("queries", seen.query), ("database", seen.database)):
        if labels[rows].matrix.nnz == 0:
            raise ValueError(f"there are no labels for the {part}, so nothing can be scored")
    groups = [(seen, [name for name in wanted if name != "unseen"])]
    if "unseen" in wanted:
        groups.append((_unseen_split(seen, features, n_train), ["unseen"]))

    runs: dict[tuple[str, str, str, str], list[RankingScores]] = defaultdict(list)
    kept: dict[str, A2LH] = {}
    chance, splits = {}, {}
    for split, names in (group for group in groups if group[1]):
        for name in names:
            chance[name] = chance_level(labels[split.query], labels[split.searched(name)])
            splits[name] = split.describe(name)
        for seed in seeds:
            fitted = {name: clone(m).set_params(random_state=seed) for name, m in models.items()}
            fit_models([*fitted.values()], _rows(features, split.train), labels[split.train])
            kept = kept or fitted
            for key, scores in _score(fitted, features, labels, split, names, ties):
                runs[key].append(scores)
    return Evaluation([Result(*key, scores) for key, scores in runs.items()], chance, splits, kept)


def _seen_split(dataset: Dataset) -> _Split:
    every, query, origin = np.arange(len(dataset)), dataset.splits.get("query"), "the file's split"
    train = training_rows(dataset)
    if query is None:
        drawn = np.random.default_rng(0).permutation(every)[
            : min(-(-len(every) // 10), _MOST_QUERIES)
        ]
        query, train, origin = np.sort(drawn), None, "a seeded split"
    if train is None:
        train = np.setdiff1d(every, query)
        return _Split(train, query, train, origin)
    return _Split(train, query, dataset.splits.get("database", train), origin)


def _unseen_split(seen: _Split, features: Mapping[str, Matrix], n_train: int | None) -> _Split:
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
    return _Split(np.sort(train), seen.query, np.sort(database), origin)


def _rows(features: Mapping[str, Matrix], rows: Array) -> dict[str, Matrix]:
    return {name: matrix[rows] for name, matrix in features.items()}


def _score(
    models: Mapping[str, A2LH],
    features: Mapping[str, Matrix],
    labels: Labels,
    split: _Split,
    protocols: Sequence[str],
    ties: Any,
) -> Iterator[tuple[tuple[str, str, str, str], RankingScores]]:
    def encoded(rows: Array) -> dict[str, dict[str, Codes]]:
        return {
            n: _encode_together(models, n, matrix) for n, matrix in _rows(features, rows).items()
        }

    queries = encoded(split.query)
    items = encoded(split.database) if protocols != ["learned"] else {}
    asked = labels[split.query]
    pairs = [(a, b) for a in features for b in features if a != b or len(features) == 1]
    for name, model in models.items():
        options = {"ties": ties, "n_bits": model.n_bits, "n_threads": model.n_threads}
        for protocol in protocols:
            held = labels[split.searched(protocol)]
            options["at"] = [depth for depth in _DEPTHS if depth <= len(held)]
            for a, b in pairs:
                database = model.codes_ if protocol == "learned" else items[b][name]
                scores = score_ranking(queries[a][name], database, asked, held, **options)
                yield (name, protocol, a, b), scores


def _encode_together(models: Mapping[str, A2LH], modality: str, matrix: Matrix) -> dict[str, Codes]:
    """Models that share a kernel get one pass through it, with their hash functions stacked."""
    functions = {name: m._fitted.encoder.functions[modality] for name, m in models.items()}
    sharing = defaultdict(list)
    for name, function in functions.items():
        sharing[id(function.feature_map)].append(name)
    codes: dict[str, Codes] = {}
    for names in sharing.values():
        heads = [functions[name].alone for name in names]
        stacked = Affine(np.vstack([h.weights for h in heads]), np.hstack([h.bias for h in heads]))
        feature_map = functions[names[0]].feature_map
        bits = apply_blocks(
            lambda block, _, f=feature_map, a=stacked: f.project(block[modality], a) > 0,  # type: ignore[misc]
            {modality: matrix},
            None,
            (len(stacked.bias), bool),
            resolve_threads(models[names[0]].n_threads),
        )
        parts = np.split(bits, np.cumsum([len(head.bias) for head in heads])[:-1], axis=1)
        codes |= {name: pack_bits(part) for name, part in zip(names, parts, strict=True)}
    return codes
