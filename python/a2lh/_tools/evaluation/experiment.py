"""`evaluate`: fitting several models on the same splits, and scoring each direction."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from sklearn.base import clone

from a2lh import A2LH
from a2lh._base.for_tools import (
    Array,
    Codes,
    Matrix,
    WithDefaults,
    check_choice,
    check_integer,
    public,
)
from a2lh._data.for_tools import Labels, Presence, check_matrices, check_present
from a2lh._metrics import RankingScores, chance_level, ndcg, pair_recall, score_ranking
from a2lh._tools.datasets.dataset import Dataset, labels_of
from a2lh._tools.evaluation.baselines import Classifier, Itq, Training
from a2lh._tools.evaluation.protocols import NEW_CLASSES, PROTOCOLS, Split, plan_splits

_DEPTHS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000)
# From a modality and some of its rows to the codes that each model gives them.
_Encode = Callable[[str, Matrix], dict[str, Codes]]


@public("a2lh.evaluation")
@dataclass(frozen=True)
class Result(WithDefaults):
    """The scores of one model, in one direction, under one protocol.

    Attributes
    ----------
    model, protocol : str
        The name that the model was given, and the protocol's.
    query, database : str
        The modality of the queries, and that of the items that they rank.
    runs : list of RankingScores
        One entry for each seed.
    first_hits : dict of str to list of float
        For each seed, "ndcg_at_100"; and where queries and items differ in modality and the items
        are encoded, "own_pair_at_10", the share of queries that find their own other half.

    Examples
    --------
    >>> from a2lh.evaluation import evaluate
    >>> labels = np.eye(2)[np.arange(60) % 2]
    >>> image = labels + np.random.default_rng(0).normal(0, 0.1, labels.shape)
    >>> evaluation = evaluate(Dataset({"image": image}, labels), {"small": A2LH(8)}, seeds=[0])
    >>> [result] = evaluation.results
    >>> result.protocol, result.query, result.spread
    ('learned', 'image', 0.0)
    """

    model: str
    protocol: str
    query: str
    database: str
    runs: list[RankingScores]
    first_hits: dict[str, list[float]] = field(default_factory=dict)

    @property
    def mean(self) -> float:
        """The mAP, as the mean over the seeds."""
        return float(np.mean([run.map for run in self.runs]))

    @property
    def spread(self) -> float:
        """The standard deviation of the mAP over the seeds; 0 for one seed."""
        return float(np.std([run.map for run in self.runs], ddof=len(self.runs) > 1))


@public("a2lh.evaluation")
@dataclass(frozen=True)
class Evaluation(WithDefaults):
    """What `evaluate` measured.

    Attributes
    ----------
    results : list of Result
        One for each model, protocol and direction.
    chance : dict of protocol to float
        The mAP of a random ranking.
    splits : dict of protocol to str
        Which items played which part, in words.
    models : dict of name to A2LH
        Each model as it was fitted for the first seed and protocol.
    baselines : list of Result
        The scores of "classifier" and "ITQ", if they were asked for.

    Examples
    --------
    >>> from a2lh.evaluation import evaluate
    >>> labels = np.eye(2)[np.arange(60) % 2]
    >>> image = labels + np.random.default_rng(0).normal(0, 0.1, labels.shape)
    >>> evaluation = evaluate(Dataset({"image": image}, labels), {"small": A2LH(8)}, seeds=[0])
    >>> evaluation.models["small"].n_bits, [*evaluation.chance]
    (8, ['learned'])
    """

    results: list[Result]
    chance: dict[str, float]
    splits: dict[str, str]
    models: dict[str, A2LH]
    baselines: list[Result] = field(default_factory=list)


@public("a2lh.evaluation")
def evaluate(
    dataset: Dataset,
    models: Mapping[str, A2LH],
    *,
    seeds: Iterable[int] = (0, 1, 2),
    protocols: Iterable[str] = ("learned",),
    ties: Literal["average", "database"] = "average",
    n_train: int | None = None,
    at: Iterable[int] = (),
    baselines: bool = False,
) -> Evaluation:
    """Score unfitted models for every ordered pair of modalities.

    Parameters
    ----------
    dataset : Dataset
        Its split is used if it has one. Otherwise a tenth of the items, up to 2,000, are drawn as
        queries, the same for every seed.
    models : mapping of names to A2LH
        They are copied, and not changed.
    seeds : integers
        Each is given to the models as their ``random_state``.
    protocols : some of "learned", "encoded", "unseen" and "new-classes"
        The module's own documentation describes them.
    ties : {"average", "database"}
        See `a2lh.metrics`.
    n_train : int, optional
        For the unseen protocol: train on this many of the training items, and search the others.
        By default, the file's own database if it has other items, and otherwise half.
    at : integers, optional
        Depths at which to measure precision and mAP, beside 1, 2, 5, 10, 20 and so on.
    baselines : bool, default=False
        Also score a classifier's predicted class, and ITQ without labels at the longest length.
        ITQ takes no part in the learned protocol.

    Examples
    --------
    >>> from a2lh.evaluation import evaluate
    >>> labels = np.eye(2)[np.arange(60) % 2]
    >>> image = labels + np.random.default_rng(0).normal(0, 0.1, labels.shape)
    >>> evaluation = evaluate(Dataset({"image": image}, labels), {"small": A2LH(8)}, seeds=[0])
    >>> [(result.model, round(result.mean, 2)) for result in evaluation.results]
    [('small', 1.0)]
    """
    chosen = list(
        dict.fromkeys(
            check_choice("protocol", name, (*PROTOCOLS, NEW_CLASSES)) for name in protocols
        )
    )
    seeds = list(seeds)
    if not (dataset.features and models and seeds and chosen):
        raise ValueError("an evaluation needs features, a model, a seed and a protocol")
    features = check_matrices(dataset.features)
    labels = labels_of(dataset)
    data = _Data(features, labels, check_present(dataset.present, features))
    depths = [check_integer("at", depth, 1) for depth in at]
    evaluation = Evaluation([], {}, {}, {})
    for split, names in plan_splits(dataset, features, chosen, n_train):
        for name in names:
            relevance = split.relevance(labels)
            searched = relevance[split.searched(name)]
            evaluation.chance[name] = chance_level(relevance[split.query], searched)
            evaluation.splits[name] = split.describe(name)
        train = data[split.train]
        scorer = _Scorer(data, split, names, ties, depths)
        for seed in seeds:
            fitted = {name: clone(m).set_params(random_state=seed) for name, m in models.items()}
            masks = train.present.masks if train.present else None
            for model in fitted.values():
                model.fit(train.features, train.labels, present=masks)
            evaluation.models.update(evaluation.models or fitted)
            codes = {name: model.codes_ for name, model in fitted.items()}
            encode = functools.partial(_encode_with_each, fitted)
            scorer.score(encode, codes, fitted, evaluation.results)
        if baselines:
            longest = max(fitted.values(), key=lambda model: model.n_bits)
            training = Training(train.features, train.labels, train.present, longest)
            _score_baselines(training, scorer, evaluation.baselines)
    return evaluation


def _encode_with_each(models: Mapping[str, A2LH], modality: str, rows: Matrix) -> dict[str, Codes]:
    return {name: model.encode({modality: rows}) for name, model in models.items()}


@dataclass(frozen=True)
class _Data:
    features: dict[str, Matrix]
    labels: Labels
    present: Presence | None

    def __getitem__(self, rows: Array) -> "_Data":
        features = {name: matrix[rows] for name, matrix in self.features.items()}
        return _Data(features, self.labels[rows], self.present and self.present[rows])

    def having(self, name: str, rows: Array) -> Array:
        return rows[self.present.masks[name][rows]] if self.present else rows


class _Encoded(NamedTuple):
    rows: Array
    codes: Mapping[str, Codes]  # By the name of the model.


@dataclass(frozen=True)
class _Scorer:
    """Scores codes in every direction, under the protocols that share one split."""

    data: _Data
    split: Split
    protocols: Sequence[str]
    ties: Any
    depths: Sequence[int]

    def score(
        self,
        encode: _Encode,
        learned: Mapping[str, Codes],
        models: Mapping[str, A2LH],
        results: list[Result],
    ) -> None:
        """Add a run to each result. ``learned`` has the training items' codes from each fit."""
        queries = self._encoded(encode, self.split.query)
        items = self._encoded(encode, self.split.database) if self.protocols != ["learned"] else {}
        labels = self.split.relevance(self.data.labels)
        modalities = self.data.features
        names = next(iter(queries.values())).codes if queries else {}
        for name, protocol, a, b in itertools.product(names, self.protocols, queries, modalities):
            if a == b and len(modalities) > 1:
                continue
            searched = (
                _Encoded(self.split.train, learned) if protocol == "learned" else items.get(b)
            )
            if searched is None or name not in searched.codes:
                continue
            codes = queries[a].codes[name]
            database = searched.codes[name]
            ranking = codes, database, labels[queries[a].rows], labels[searched.rows]
            n_bits = models[name].n_bits if models else None
            n_threads = models[name].n_threads if models else None
            run, first_hits = measure(ranking, self.depths, self.ties, n_bits, n_threads)
            if protocol != "learned" and a != b and b in queries:
                rows = queries[a].rows, queries[b].rows
                _, mine, theirs = np.intersect1d(*rows, return_indices=True)
                if len(mine):
                    joined = np.vstack([queries[b].codes[name][theirs], database])
                    first_hits["own_pair_at_10"] = pair_recall(codes[mine], joined, at=10)
            add_run(results, Result(name, protocol, a, b, [run]), first_hits)

    def _encoded(self, encode: _Encode, rows: Array) -> dict[str, _Encoded]:
        """For each modality that some of these rows have."""
        encoded = {}
        for name, matrix in self.data.features.items():
            own = self.data.having(name, rows)
            if len(own):
                encoded[name] = _Encoded(own, encode(name, matrix[own]))
        return encoded


def measure(
    ranking: tuple[Codes, Codes, Labels, Labels],
    depths: Sequence[int],
    ties: Any,
    n_bits: int | None,
    n_threads: int | None,
) -> tuple[RankingScores, dict[str, float]]:
    """The scores of some queries in a database, given the codes and then the labels of both."""
    at = sorted({*depths, *(depth for depth in _DEPTHS if depth <= len(ranking[1]))})
    run = score_ranking(*ranking, at=at, n_bits=n_bits, ties=ties, n_threads=n_threads)
    return run, {"ndcg_at_100": ndcg(*ranking, at=100, ties=ties, n_threads=n_threads)}


def add_run(results: list[Result], new: Result, first_hits: Mapping[str, float]) -> None:
    """Add one seed's scores to the result of the same model, protocol and direction."""
    key = operator.attrgetter("model", "protocol", "query", "database")
    result = next((earlier for earlier in results if key(earlier) == key(new)), new)
    if result is new:
        results.append(new)
    else:
        result.runs.extend(new.runs)
    for name, value in first_hits.items():
        result.first_hits.setdefault(name, []).append(value)


def _score_baselines(training: Training, scorer: _Scorer, results: list[Result]) -> None:
    """ITQ has no learned codes, so it takes no part in the learned protocol."""
    classifier = Classifier(training)
    itq = Itq(training, training.model.n_bits)

    def encode(name: str, matrix: Matrix) -> dict[str, Codes]:
        return {"classifier": classifier.encode(name, matrix), "ITQ": itq.encode(name, matrix)}

    scorer.score(encode, {"classifier": classifier.codes}, {}, results)
