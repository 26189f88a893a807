"""The ranking refinement: affine maps to bits, learned by climbing a smooth average precision.

A modality's inputs are its ridge's leave-one-out predictions. They err as they will on new items,
so the maps learn how far to trust them. Being affine, the maps fold into W.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from a2lh import _core
from a2lh._base.types import Array, Sparse
from a2lh._codes import pack_bits
from a2lh._labels import Labels
from a2lh._model.features import Affine
from a2lh.metrics import mean_average_precision

_QUERIES = 96  # Of one step, which ranks a database of _ITEMS for each.
_ITEMS = 128
_BINS = 24
_STEPS = (200, 700)  # For the smallest sample, and the largest.
_RATE = 0.04
_SHARPNESS = (1.5, 8.0)  # tanh(sharpness · value) tends to the sign as the steps go by.
_START_SIZE = 0.25
_SAME_MODALITY_WEIGHT = 0.15
_FUSED_WEIGHT = 0.3
_JUDGED = (1500, 6000)  # At most this many queries and items decide which maps are kept.
_TOLERATED_LOSS = 0.002


@dataclass(frozen=True)
class Heads:
    """The maps to bits: from each modality's inputs, from all of them side by side, from labels."""

    modalities: list[Affine]
    fused: Affine
    labels: Affine


def refine(
    inputs: Sequence[Array], labels: Sparse, start: Heads, rng: np.random.Generator
) -> Heads | None:
    """Better maps than ``start``, or None if they prove no better on rows that were kept aside."""
    order = rng.permutation(labels.shape[0])
    aside, train = np.split(order, [min(len(order) // 5, _JUDGED[0])])
    if len(aside) < 10:
        return None
    refined = _train([x[train] for x in inputs], labels[train], start, rng)
    gains = _precisions(refined, inputs, labels, aside, train[: _JUDGED[1]])
    gains -= _precisions(start, inputs, labels, aside, train[: _JUDGED[1]])
    import os

    if os.environ.get("DBG"):
        print(gains.round(3))
    return refined if gains.mean() > 0 and gains.min() > -_TOLERATED_LOSS else None


def _precisions(
    heads: Heads, inputs: Sequence[Array], labels: Sparse, queries: Array, items: Array
) -> Array:
    """Each modality's mAP against the label codes, and against the next modality's codes."""

    def codes(head: Affine, rows: Array) -> Array:
        return pack_bits(rows @ head.weights.T + head.bias)

    classes = np.arange(labels.shape[1])
    wanted, held = (Labels(labels[rows], classes, named=False) for rows in (queries, items))
    scores = []
    for m, (head, x) in enumerate(zip(heads.modalities, inputs, strict=True)):
        other = (m + 1) % len(inputs)
        asked = codes(head, x[queries])
        databases = (
            codes(heads.labels, held.matrix),
            codes(heads.modalities[other], inputs[other][items]),
        )
        scores += [mean_average_precision(asked, d, wanted, held, n_threads=1) for d in databases]
    return np.array(scores)


class _Map:
    """One affine map in training, on inputs of unit length on average, with its Adam state."""

    def __init__(self, start: Affine, sample: Array) -> None:
        self.mean = sample.mean(axis=0)
        self.scale = 1 / (float(np.sqrt(sample.var(axis=0).sum())) or 1.0)
        bias = start.weights @ self.mean + start.bias
        self.parameters = np.vstack([start.weights.T / self.scale, bias]).astype(np.float32)
        self.parameters *= _START_SIZE / (
            float((self.prepare(sample) @ self.parameters).std()) or 1
        )
        self._momentum = np.zeros_like(self.parameters)
        self._power = np.zeros_like(self.parameters)
        self._n_steps = 0

    def prepare(self, rows: Array) -> Array:
        prepared = np.ones((len(rows), rows.shape[1] + 1), np.float32)
        np.multiply(rows - self.mean, self.scale, out=prepared[:, :-1])
        return prepared

    def climb(self, gradient: Array, rate: float) -> None:
        self._n_steps += 1
        self._momentum += 0.1 * (gradient - self._momentum)
        self._power += 0.01 * (gradient * gradient - self._power)
        unbiased = rate * (1 - 0.99**self._n_steps) ** 0.5 / (1 - 0.9**self._n_steps)
        self.parameters += unbiased * self._momentum / (np.sqrt(self._power) + 1e-8)

    def finished(self) -> Affine:
        weights = self.parameters[:-1].T * self.scale
        return Affine.of(weights, self.parameters[-1] - weights @ self.mean)


def _train(
    inputs: Sequence[Array], labels: Sparse, start: Heads, rng: np.random.Generator
) -> Heads:
    n_rows, n_modalities = labels.shape[0], len(inputs)
    few = slice(2000)
    singles = [_Map(head, x[few]) for head, x in zip(start.modalities, inputs, strict=True)]
    fused = _Map(start.fused, np.hstack([x[few] for x in inputs]))
    label_map = _Map(start.labels, labels[few].toarray())
    sampler = _Sampler(labels, rng)

    n_steps = int(np.clip(n_rows / 8, *_STEPS) * min(max(n_modalities / 2, 1), 2))
    for step in range(n_steps):
        rows = sampler.draw()
        batch, batch_labels = [x[rows] for x in inputs], labels[rows].toarray()
        # A step trains two modalities, so that its cost does not grow with their number.
        present = rng.permutation(n_modalities)
        views = [(singles[m], batch[m]) for m in present[:2]]
        if n_modalities > 1:
            for absent in present[rng.integers(2, n_modalities + 1) :]:
                batch[absent] = np.zeros_like(batch[absent])
            views.append((fused, np.hstack(batch)))
        views.append((label_map, batch_labels))
        relevant = batch_labels[:_QUERIES] @ batch_labels[_QUERIES:].T > 0
        _step(views, relevant, step / n_steps)
    finished = [single.finished() for single in singles]
    return Heads(
        finished, fused.finished() if n_modalities > 1 else finished[0], label_map.finished()
    )


def _pair_weights(n_views: int) -> Array:
    """How much it matters that the queries of one view (row) rank the items of another (column)."""
    if n_views == 2:  # One modality, and the labels.
        return np.array([[1.0, 1.0], [0.0, 0.0]])
    same, fused = _SAME_MODALITY_WEIGHT, _FUSED_WEIGHT
    return np.array(
        [[same, 1, fused, 1], [1, same, fused, 1], [fused, fused, fused, 1], [0, 0, 0, 0]]
    )


def _step(views: Sequence[tuple[_Map, Array]], relevant: Array, progress: float) -> None:
    """One Adam step for each view. Its first rows are the queries, and the rest the database."""
    sharpness = _SHARPNESS[0] * (_SHARPNESS[1] / _SHARPNESS[0]) ** progress
    prepared = [view.prepare(rows) for view, rows in views]
    bits = [
        np.tanh(x @ (sharpness * view.parameters))
        for x, (view, _) in zip(prepared, views, strict=True)
    ]
    pulls = [np.zeros_like(soft) for soft in bits]
    for (a, b), weight in np.ndenumerate(_pair_weights(len(views))):
        if weight:
            queries, items = bits[a][:_QUERIES], bits[b][_QUERIES:]
            similarities = (queries / queries.shape[1]) @ items.T
            gradient = _core.smooth_precision(similarities, relevant, _BINS)[1]
            gradient *= float(weight)
            pulls[a][:_QUERIES] += gradient @ items
            pulls[b][_QUERIES:] += gradient.T @ queries
    rate = _RATE * min(1.0, 2 * (1 - progress))
    for (view, _), x, soft, pull in zip(views, prepared, bits, pulls, strict=True):
        view.climb(x.T @ (pull * (1 - soft * soft)), rate)


class _Sampler:
    """Draws the rows of a step. Where relevant pairs are rare, it gives each query one."""

    def __init__(self, labels: Sparse, rng: np.random.Generator) -> None:
        self._labels, self._members, self._rng = labels, labels.T.tocsr(), rng
        shares = np.diff(self._members.indptr) / labels.shape[0]
        self._rare = _ITEMS * float(shares @ shares) < 4

    def draw(self) -> Array:
        rows = self._rng.integers(self._labels.shape[0], size=_QUERIES + _ITEMS)
        if self._rare:
            classes = self._pick(self._labels, rows[:_QUERIES])
            rows[-_QUERIES:] = self._pick(self._members, classes)
        return rows

    def _pick(self, lists: Sparse, which: Array) -> Array:
        return lists.indices[self._rng.integers(lists.indptr[which], lists.indptr[which + 1])]
