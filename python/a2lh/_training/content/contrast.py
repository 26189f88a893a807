"""The refinement for content: a query's own pair should come first, and then its labels' items.

Each step ranks a batch of items in one modality for the same items in another, by a softmax of the
cosines of their relaxed codes. It climbs the log-probability of the own pair, and the overlap of
labels that a draw from the other items can expect. The inputs are leave-one-out predictions.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from a2lh._base.threads import checkpoint
from a2lh._base.types import Array
from a2lh._data.blocks import Items
from a2lh._metrics.relevance import label_overlap
from a2lh._training.codes.code_rule import sign
from a2lh._training.linalg import nearest_orthonormal, root_mean_square
from a2lh._training.refinement.adam import Adam, falling_rate

_BATCH = 512
_STEPS = (60, 400)  # For the smallest sample, and the largest.
_ROWS_PER_STEP = 20
_RATE = 0.03
_TEMPERATURE = 0.1
_SHARPNESS = (1.0, 3.0)  # tanh(sharpness · value) tends to the sign as the steps go by.
_NOISE = 0.25  # This much of another row is added to each input, or the heads would overfit.
_OVERLAP_WEIGHT = 3.5
_LABEL_SHARE = 0.25  # The labels' scores are added to the result with this relative length.
_FEWEST_ROWS = 50
_FIRST_HITS = 5
_TOLERATED_LOSS = 0.01


def sharpen_pairs(
    inputs: Sequence[Array],
    items: Items,
    start: Sequence[Array],
    n_label_inputs: int,
    content: float,
    rng: np.random.Generator,
) -> list[Array] | None:
    """Better heads than ``start``, or None if rows that were kept aside show them worse."""
    has = np.ones((len(items), len(inputs)), bool) if items.present is None else items.present.table
    order = rng.permutation(len(items))
    aside, train = np.split(order, [min(len(order) // 8, 2 * _BATCH)])
    pairs = [
        pair
        for pair in itertools.combinations(range(len(inputs)), 2)
        if has[train][:, pair].all(axis=1).sum() >= _FEWEST_ROWS
        and has[aside][:, pair].all(axis=1).sum() >= 2
    ]
    if {m for pair in pairs for m in pair} != {*range(len(inputs))}:
        return None

    # Items with several labels say more about each other, so their overlap counts for more.
    counts = np.diff(items.labels.indptr)
    richness = counts[counts > 0].mean() if counts.any() else 0.0
    weights = content, (1 - content) * _OVERLAP_WEIGHT * float(richness)
    heads = _climb(inputs, items, _unit_values(inputs, start), train, has, pairs, weights, rng)
    heads = _with_label_scores(inputs, heads, n_label_inputs, 2 * (1 - content) * _LABEL_SHARE)

    def score(heads: Sequence[Array]) -> float:
        total = 0.0
        for pair in pairs:
            rows = aside[has[aside][:, pair].all(axis=1)]
            left, right = (sign(inputs[m][rows] @ heads[m]) for m in pair)
            products, overlap = (
                left @ right.T,
                label_overlap(items.labels[rows], items.labels[rows]),
            )
            total += sum(_ranked_objective(p, overlap, weights) for p in (products, products.T))
        return total / (2 * len(pairs) * sum(weights))

    return heads if score(heads) > score(start) - _TOLERATED_LOSS else None


def _ranked_objective(products: Array, overlap: Array, weights: tuple[float, float]) -> float:
    """The objective by ranks, which does not depend on how far apart the codes are."""
    own_ranks = (products >= products.diagonal()[:, None]).sum(axis=1)
    others = np.where(np.eye(len(products), dtype=bool), -np.inf, products)
    first = np.argsort(-others, axis=1, kind="stable")[:, : min(_FIRST_HITS, len(others) - 1)]
    found = np.take_along_axis(overlap, first, axis=1).mean()
    return float(weights[1] * np.log(found + 0.01) - weights[0] * np.log(own_ranks).mean())


def _climb(
    inputs: Sequence[Array],
    items: Items,
    heads: list[Array],
    train: Array,
    has: Array,
    pairs: Sequence[tuple[int, int]],
    weights: tuple[float, float],
    rng: np.random.Generator,
) -> list[Array]:
    """A step trains two modalities, so that its cost does not grow with their number."""
    n_steps = int(np.clip(len(train) / _ROWS_PER_STEP, *_STEPS) * min(len(inputs) / 2, 2))
    optimisers = [Adam(head, shared_power=True) for head in heads]
    sizes = [float(head.std()) for head in heads]
    having = {pair: train[has[train][:, pair].all(axis=1)] for pair in pairs}
    for step in range(n_steps):
        checkpoint()
        pair, progress = pairs[int(rng.integers(len(pairs)))], step / n_steps
        rows = rng.choice(having[pair], min(len(having[pair]), _BATCH), replace=False)
        sharpness = _SHARPNESS[0] * (_SHARPNESS[1] / _SHARPNESS[0]) ** progress
        batches = [x + _NOISE * np.roll(x, 1, axis=0) for x in (inputs[m][rows] for m in pair)]
        bits = np.tanh([sharpness * (x @ heads[m]) for x, m in zip(batches, pair, strict=True)])
        lengths = np.linalg.norm(bits, axis=2, keepdims=True) + 1e-6
        units, labels = bits / lengths, items.labels[rows]
        gradient = _gradient(units[0] @ units[1].T, label_overlap(labels, labels), weights)
        pulls = np.array([gradient @ units[1], gradient.T @ units[0]])
        pulls -= units * (pulls * units).sum(axis=2, keepdims=True)
        pulls *= (1 - bits * bits) / lengths
        for m, x, pull in zip(pair, batches, pulls, strict=True):
            optimisers[m].climb(x.T @ pull, sizes[m] * falling_rate(_RATE, progress))
    return heads


def _gradient(cosines: Array, overlap: Array, weights: tuple[float, float]) -> Array:
    """Of the objective in both directions, with respect to the cosines, up to a constant factor."""
    odds = np.exp((cosines - 1) / _TEMPERATURE)
    own, gradient = odds.diagonal().copy(), np.zeros_like(odds)
    np.fill_diagonal(odds, 0)
    for axis in (0, 1):
        others = odds.sum(axis=axis, keepdims=True)
        expected = (odds * overlap).sum(axis=axis, keepdims=True) / others
        on_pair = weights[0] / (others + own.reshape(others.shape))
        on_overlap = weights[1] / (float(expected.mean()) + 0.01) / others
        gradient += odds * (on_overlap * (overlap - expected) - on_pair)
        gradient[np.diag_indices_from(odds)] += (on_pair * others).ravel()
    return gradient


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
