"""`evaluate`: fitting several models on the same splits, and scoring each direction."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from sklearn.base import clone

from a2lh._base.checks import check_choice
from a2lh._base.public import public
from a2lh._base.types import Array, Codes, Matrix
from a2lh._data.codes import pack_bits, unpack_bits
from a2lh._data.labels import Labels
from a2lh._data.modalities import check_matrices
from a2lh._datasets.dataset import Dataset, labels_of
from a2lh._encoder.encoder import Encoder
from a2lh._encoder.feature_map import Affine
from a2lh._evaluation.protocols import PROTOCOLS, Split, seen_split, unseen_split
from a2lh._metrics.ranking import RankingScores, chance_level, score_ranking
from a2lh._training.estimator import A2LH, fit_side_by_side, fitted_model

_DEPTHS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000)


@public("a2lh.evaluation")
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


@public("a2lh.evaluation")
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


@public("a2lh.evaluation")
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
    chosen = list(dict.fromkeys(check_choice("protocol", name, PROTOCOLS) for name in protocols))
    seeds = list(seeds)
    if not (dataset.features and models and seeds and chosen):
        raise ValueError("an evaluation needs features, a model, a seed and a protocol")
    features, labels = check_matrices(dataset.features), labels_of(dataset)
    seen = seen_split(dataset)
    for part, rows in (("queries", seen.query), ("database", seen.database)):
        if labels[rows].matrix.nnz == 0:
            raise ValueError(f"there are no labels for the {part}, so nothing can be scored")
    groups = [(seen, [name for name in chosen if name != "unseen"])]
    if "unseen" in chosen:
        groups.append((unseen_split(seen, features, n_train), ["unseen"]))

    runs: dict[tuple[str, str, str, str], list[RankingScores]] = defaultdict(list)
    kept: dict[str, A2LH] = {}
    chance, splits = {}, {}
    for split, names in (group for group in groups if group[1]):
        for name in names:
            chance[name] = chance_level(labels[split.query], labels[split.searched(name)])
            splits[name] = split.describe(name)
        for seed in seeds:
            fitted = {name: clone(m).set_params(random_state=seed) for name, m in models.items()}
            fit_side_by_side([*fitted.values()], _rows(features, split.train), labels[split.train])
            kept = kept or fitted
            for key, scores in _score(fitted, features, labels, split, names, ties):
                runs[key].append(scores)
    return Evaluation([Result(*key, scores) for key, scores in runs.items()], chance, splits, kept)


def _rows(features: Mapping[str, Matrix], rows: Array) -> dict[str, Matrix]:
    return {name: matrix[rows] for name, matrix in features.items()}


def _score(
    models: Mapping[str, A2LH],
    features: Mapping[str, Matrix],
    labels: Labels,
    split: Split,
    protocols: Sequence[str],
    ties: Any,
) -> Iterator[tuple[tuple[str, str, str, str], RankingScores]]:
    def encoded(rows: Array) -> dict[str, dict[str, Codes]]:
        return {
            n: _encode_together(models, n, matrix) for n, matrix in _rows(features, rows).items()
        }

    queries = encoded(split.query)
    items = encoded(split.database) if protocols != ["learned"] else {}
    query_labels = labels[split.query]
    pairs = [(a, b) for a in features for b in features if a != b or len(features) == 1]
    for name, model in models.items():
        options = {"ties": ties, "n_bits": model.n_bits, "n_threads": model.n_threads}
        for protocol in protocols:
            item_labels = labels[split.searched(protocol)]
            options["at"] = [depth for depth in _DEPTHS if depth <= len(item_labels)]
            for a, b in pairs:
                database = model.codes_ if protocol == "learned" else items[b][name]
                scores = score_ranking(
                    queries[a][name], database, query_labels, item_labels, **options
                )
                yield (name, protocol, a, b), scores


def _encode_together(models: Mapping[str, A2LH], modality: str, matrix: Matrix) -> dict[str, Codes]:
    """Models that share a kernel get one pass through it, with their hash functions stacked."""
    functions = {name: fitted_model(m).functions.modalities[modality] for name, m in models.items()}
    sharing = defaultdict(list)
    for name, function in functions.items():
        sharing[id(function.feature_map)].append(name)
    codes: dict[str, Codes] = {}
    for names in sharing.values():
        heads = [functions[name].alone for name in names]
        stacked = Affine(np.vstack([h.weights for h in heads]), np.hstack([h.bias for h in heads]))
        first = models[names[0]]
        function = replace(functions[names[0]], alone=stacked)
        joint = replace(
            fitted_model(first).functions, modalities={modality: function}, fused_bias=stacked.bias
        )
        packed = Encoder(joint).encode(matrix, n_threads=first.n_threads)
        bits = unpack_bits(packed, joint.n_bits)
        parts = np.split(bits, np.cumsum([len(head.bias) for head in heads])[:-1], axis=1)
        codes |= {name: pack_bits(part) for name, part in zip(names, parts, strict=True)}
    return codes
