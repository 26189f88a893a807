"""Keeping the refinement only where rows that it never saw show it to be no worse."""

import itertools
from collections.abc import Sequence

import numpy as np

from a2lh import _core
from a2lh._base.types import Array, Codes, Sparse
from a2lh._data.codes import pack_bits
from a2lh._encoder.feature_map import Affine
from a2lh._training.hash_functions.heads import Heads
from a2lh._training.hash_functions.ridge import Predictions
from a2lh._training.refinement.ascent import train_heads

_FOLDS = 5
_FEWEST_ROWS = 50
_MOST_QUERIES = 1500
_MOST_ITEMS = 6000
_MOST_PARTNERS = 3
_TOLERATED_LOSS = 0.002


def refine(
    inputs: Sequence[Predictions], labels: Sparse, start: Heads, rng: np.random.Generator
) -> Heads | None:
    """Better maps than ``start``, or None.

    No direction of search may lose, even when its gain is taken a standard error lower. While the
    rows kept aside are too few to tell, further folds are trained to add to the evidence.
    """
    order = rng.permutation(labels.shape[0])
    size = min(len(order) // _FOLDS, _MOST_QUERIES)
    candidates, gains = [], []
    for fold in range(_FOLDS if len(order) >= _FEWEST_ROWS else 0):
        aside = slice(fold * size, (fold + 1) * size)
        queries, train = order[aside], np.delete(order, aside)
        candidates.append(train_heads([x[train] for x in inputs], labels[train], start, rng))
        before, after = (
            _precisions(heads, inputs, labels, queries, train[:_MOST_ITEMS])
            for heads in (start, candidates[-1])
        )
        gains.append(after - before)
        evidence = np.hstack(gains)
        mean, error = evidence.mean(axis=1), evidence.std(axis=1) / evidence.shape[1] ** 0.5
        if (mean - error).min() > -_TOLERATED_LOSS:
            return candidates[0] if mean.mean() > 0 else None
        if mean.min() < -_TOLERATED_LOSS or evidence.shape[1] >= _MOST_QUERIES:
            break
    return None


def _precisions(
    heads: Heads, inputs: Sequence[Predictions], labels: Sparse, queries: Array, items: Array
) -> Array:
    """Each query's average precision, one row a direction.

    Every modality searches the label codes, and the next few modalities' codes: those that the
    items would have if they were new, and those that they have as training items.
    """

    def codes(head: Affine, rows: Array) -> Codes:
        return pack_bits(rows @ head.weights.T + head.bias)

    query_labels, members = labels[queries], labels[items].T.tocsr()
    by_labels = codes(heads.labels, labels[items])
    by_features = [
        [codes(head, x.held_out[items]), codes(head, x.fitted[items])]
        for head, x in zip(heads.modalities, inputs, strict=True)
    ]
    scores = []
    for m, (head, x) in enumerate(zip(heads.modalities, inputs, strict=True)):
        query_codes = codes(head, x.held_out[queries])
        partners = (by_features[m + 1 :] + by_features[:m])[:_MOST_PARTNERS] or by_features
        for database in itertools.chain([by_labels], *partners):
            ranked = _core.score_ranking(
                query_codes, database, query_labels, members, [len(items)], True, 1
            )
            scores.append(ranked[0][:, 0])
    return np.array(scores)
