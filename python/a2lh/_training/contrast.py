"""The refinement for content: a query's own pair should come first, and then its labels' items.

Each step ranks a batch of items in one modality for the same items in another, by a softmax of the
cosines of their relaxed codes. It climbs the log-probability of the own pair, and the overlap of
labels that a draw from the other items can expect. The inputs are leave-one-out predictions.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from a2lh._base.types import Array, Sparse
from a2lh._data.blocks import Items
from a2lh._metrics import label_overlap
from a2lh._training.ascent import Adam, Batch, ascend, with_noise
from a2lh._training.linalg import nearest_orthonormal, root_mean_square, sign

_BATCH = 512  # A larger batch has harder rivals for each pair, and costs its square.
_STEPS = (60, 400)  # For the smallest sample, which more would overfit, and for the largest.
_ROWS_PER_STEP = 20
_TEMPERATURE = 0.1  # A lower one heeds only the nearest rivals, and a higher one whole classes.
_SHARPNESS = (1.0, 3.0)  # Soft bits can still change, and sharp ones are like the real codes.
_NOISE = 0.25  # More guards against overfitting, and blurs items that are alike.
_OVERLAP_WEIGHT = 3.5  # More finds the right class, and less the own pair.
_LABEL_SHARE = 0.25  # The labels' scores are added to the result with this relative length.
_FEWEST_ROWS = 50
_FIRST_HITS = 5
_TOLERATED_LOSS = 0.04  # The ridges have seen the rows that are set aside, which favours the start.


class Weights(NamedTuple):
    """Of the objective's two terms."""

    own_pair: float
    overlap: float


def set_aside(n_rows: int, rng: np.random.Generator) -> Array:
    """A mask of the rows that will judge the refinement."""
    return rng.permutation(n_rows) < min(n_rows // 8, 2 * _BATCH)


def refine_pairs(
    inputs: Sequence[Array],
    items: Items,
    is_aside: Array,
    start: Sequence[Array],
    n_label_inputs: int,
    content: float,
    rng: np.random.Generator,
) -> list[Array] | None:
    """Better heads than ``start``, or None if rows that were kept aside show them worse."""
    has = np.ones((len(items), len(inputs)), bool) if items.present is None else items.present.table
    aside_rows = {}
    train_rows = {}
    for pair in itertools.combinations(range(len(inputs)), 2):
        has_both = has[:, pair].all(axis=1)
        aside = np.flatnonzero(has_both & is_aside)
        train = np.flatnonzero(has_both & ~is_aside)
        if len(train) >= _FEWEST_ROWS and len(aside) >= 2:
            aside_rows[pair] = aside
            train_rows[pair] = train
    if len({*itertools.chain(*train_rows)}) < len(inputs):
        return None

    # Items with several labels say more about each other, so their overlap counts for more.
    counts = np.diff(items.labels.indptr)
    richness = float(counts[counts > 0].mean()) if counts.any() else 0.0
    weights = Weights(content, (1 - content) * _OVERLAP_WEIGHT * richness)
    heads = _unit_values(inputs, start)
    _train(heads, inputs, items.labels, train_rows, weights, rng)
    heads = _with_label_scores(inputs, heads, n_label_inputs, 2 * (1 - content) * _LABEL_SHARE)

    def score(heads: Sequence[Array]) -> float:
        total = 0.0
        for pair, rows in aside_rows.items():
            left, right = (sign(inputs[m][rows] @ heads[m]) for m in pair)
            products = left @ right.T
            overlap = label_overlap(items.labels[rows], items.labels[rows])
            total += sum(_ranked_objective(p, overlap, weights) for p in (products, products.T))
        return total / (2 * len(aside_rows) * sum(weights))

    return heads if score(heads) > score(start) - _TOLERATED_LOSS else None


def _ranked_objective(products: Array, overlap: Array, weights: Weights) -> float:
    """The objective by ranks, which does not depend on how far apart the codes are."""
    own_ranks = (products >= products.diagonal()[:, None]).sum(axis=1)
    others = np.where(np.eye(len(products), dtype=bool), -np.inf, products)
    first = np.argsort(-others, axis=1, kind="stable")[:, : min(_FIRST_HITS, len(others) - 1)]
    found = np.take_along_axis(overlap, first, axis=1).mean()
    reward = weights.overlap * np.log(found + 0.01)
    return float(reward - weights.own_pair * np.log(own_ranks).mean())


def _train(
    heads: Sequence[Array],
    inputs: Sequence[Array],
    labels: Sparse,
    rows_by_pair: Mapping[tuple[int, int], Array],
    weights: Weights,
    rng: np.random.Generator,
) -> None:
    """A step trains two modalities, so that its cost does not grow with their number."""
    maps = [Adam(head, float(head.std()), shared_power=True) for head in heads]
    pairs = [*rows_by_pair]

    def draw(_: int) -> Batch:
        pair = pairs[int(rng.integers(len(pairs)))]
        rows = rng.choice(rows_by_pair[pair], min(len(rows_by_pair[pair]), _BATCH), replace=False)
        batch = [with_noise(inputs[m][rows], _NOISE) for m in pair]
        own_labels = labels[rows]
        gradient = functools.partial(_gradient, label_overlap(own_labels, own_labels), weights)
        return Batch([maps[m] for m in pair], batch, gradient)

    n_rows = len(np.unique(np.concatenate([*rows_by_pair.values()])))
    n_steps = np.clip(n_rows / _ROWS_PER_STEP, *_STEPS) * min(len(inputs) / 2, 2)
    ascend(draw, int(n_steps), _SHARPNESS)


def _gradient(overlap: Array, weights: Weights, bits: Array) -> Array:
    """Of the objective in both directions, up to a constant factor."""
    lengths = np.linalg.norm(bits, axis=2, keepdims=True) + 1e-6
    units = bits / lengths
    odds = np.exp((units[0] @ units[1].T - 1) / _TEMPERATURE)
    own = odds.diagonal().copy()
    np.fill_diagonal(odds, 0)
    on_cosines = np.zeros_like(odds)
    for axis in (0, 1):
        others = odds.sum(axis=axis, keepdims=True)
        expected = (odds * overlap).sum(axis=axis, keepdims=True) / others
        on_pair = weights.own_pair / (others + own.reshape(others.shape))
        on_overlap = weights.overlap / (float(expected.mean()) + 0.01) / others
        on_cosines += odds * (on_overlap * (overlap - expected) - on_pair)
        on_cosines[np.diag_indices_from(odds)] += (on_pair * others).ravel()
    pulls = np.array([on_cosines @ units[1], on_cosines.T @ units[0]])
    pulls -= units * (pulls * units).sum(axis=2, keepdims=True)
    return pulls / lengths


def _unit_values(inputs: Sequence[Array], heads: Sequence[Array]) -> list[Array]:
    """The same heads, scaled so that a typical value has the size 1."""
    return [
        head * np.float32(head.shape[1] ** 0.5 / root_mean_square(x[:2000] @ head))
        for x, head in zip(inputs, heads, strict=True)
    ]


def _with_label_scores(
    inputs: Sequence[Array], heads: Sequence[Array], n_label_inputs: int, share: float
) -> list[Array]:
    """A batch holds few items of a rare class, so the steps undervalue the labels' scores.

    These are added under the rotation that agrees best with the values that the heads now give.
    """
    heads = _unit_values(inputs, heads)
    if n_label_inputs:
        scores = [x[:, :n_label_inputs] for x in inputs]
        agreement = sum(s.T @ x @ head for s, x, head in zip(scores, inputs, heads, strict=True))
        rotation = nearest_orthonormal(np.asarray(agreement)) * heads[0].shape[1] ** 0.5
        typical = np.mean([root_mean_square(s) for s in scores])
        for head in heads:
            head[:n_label_inputs] += share / typical * rotation
    return heads
