"""The ranking refinement: affine maps to bits, learned by climbing a smooth average precision.

A modality's inputs are its ridge's predictions. Queries get the leave-one-out ones, which err as
those of new items will, so the maps learn how far to trust them. A database may hold new items or
training items, so it gets both kinds in turn. Being affine, the maps fold into W.
"""

from collections.abc import Sequence

import numpy as np

from a2lh import _core
from a2lh._base.threads import checkpoint
from a2lh._base.types import Array, Sparse
from a2lh._encoder.feature_map import Affine
from a2lh._training.hash_functions.heads import Heads
from a2lh._training.hash_functions.ridge import Predictions
from a2lh._training.refinement.adam import Adam, falling_rate

_QUERIES = 72  # Of one step, which ranks a database of _ITEMS for each.
_ITEMS = 128
_BINS = 24
_MOST_DENSE_CLASSES = 512
_STEPS = (240, 1200)  # For the smallest sample, and the largest.
_RATE = 0.03
_SHARPNESS = (1.5, 8.0)  # tanh(sharpness · value) tends to the sign as the steps go by.
_START_SIZE = 0.25
_NOISE = 0.2  # This much of another row is added to each input, or the maps would overfit.
_NEW_ITEMS_EVERY = 3  # These steps rank new items and train the fusion; the others, training items.

# How much it matters that one view's queries (a row) rank another's items (a column), by the
# number of views. They are one or two modalities, perhaps their fusion, and last the labels.
_PAIR_WEIGHTS = {
    2: np.array([[1, 1]], np.float32),
    3: np.array([[0.1, 1, 0.5], [1, 0.1, 0.5]], np.float32),
    4: np.array([[0.1, 1, 0.2, 0.5], [1, 0.1, 0.2, 0.5], [0.2, 0.2, 0.2, 1]], np.float32),
}


class _Map:
    """One affine map in training, on inputs of unit length on average, with its Adam state."""

    def __init__(self, start: Affine, sample: Array, centred: bool = True) -> None:
        self._rows: slice | Array = slice(None)  # Of the parameters, that the present step uses.
        self.mean = sample.mean(axis=0) * centred
        self.scale = 1 / (float(np.sqrt(sample.var(axis=0).sum())) or 1.0)
        bias = start.weights @ self.mean + start.bias
        self.parameters = np.vstack([start.weights.T / self.scale, bias]).astype(np.float32)
        self.parameters *= _START_SIZE / (
            float((self.prepare(sample) @ self.parameters).std()) or 1
        )
        self._adam = Adam(self.parameters)

    @property
    def in_use(self) -> Array:
        return self.parameters[self._rows]

    def dense_labels(self, labels: Sparse) -> Array:
        """Of many classes, a batch has only those that occur in it, and the step uses only them."""
        if labels.shape[1] <= _MOST_DENSE_CLASSES:
            return labels.toarray()
        classes = np.unique(labels.indices)
        self._rows = np.append(classes, labels.shape[1])
        return labels[:, classes].toarray()

    def prepare(self, rows: Array) -> Array:
        prepared = np.ones((len(rows), rows.shape[1] + 1), np.float32)
        mean = self.mean if isinstance(self._rows, slice) else self.mean[self._rows[:-1]]
        np.multiply(rows - mean, self.scale, out=prepared[:, :-1])
        return prepared

    def climb(self, gradient: Array, rate: float) -> None:
        self._adam.climb(gradient, rate, self._rows)

    def finished(self) -> Affine:
        weights = self.parameters[:-1].T * self.scale
        return Affine.of(weights, self.parameters[-1] - weights @ self.mean)


def train_heads(
    inputs: Sequence[Predictions], labels: Sparse, start: Heads, rng: np.random.Generator
) -> Heads:
    n_rows, n_modalities = labels.shape[0], len(inputs)
    few = [x.held_out[:2000] for x in inputs]
    singles = [_Map(head, x) for head, x in zip(start.modalities, few, strict=True)]
    fused = _Map(start.fused, np.hstack(few))
    has_few = labels.shape[1] <= _MOST_DENSE_CLASSES
    label_map = _Map(start.labels, labels[: 2000 if has_few else 200].toarray(), centred=has_few)
    sampler = _Sampler(labels, rng)

    n_steps = _count_steps(n_rows, n_modalities, len(start.labels.bias))
    for step in range(n_steps):
        checkpoint()
        rows, new_items = sampler.draw(), step % _NEW_ITEMS_EVERY == 0
        batch, batch_labels = (
            [x.held_out[rows] for x in inputs],
            label_map.dense_labels(labels[rows]),
        )
        # A step trains two modalities, so that its cost does not grow with their number.
        present = rng.permutation(n_modalities)
        views = [(singles[m], batch[m]) for m in present[:2]]
        if not new_items:
            for m in present[:2]:
                batch[m][_QUERIES:] = inputs[m].fitted[rows[_QUERIES:]]
        elif n_modalities > 1:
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


def _count_steps(n_rows: int, n_modalities: int, n_bits: int) -> int:
    """More rows repay more steps, and more maps or bits need more."""
    stretch = np.clip(n_modalities / 2, 1, 2) * np.clip(n_bits / 64, 1, 1.5)
    return int(np.clip(n_rows / 5, *_STEPS) * stretch)


def _step(views: Sequence[tuple[_Map, Array]], relevant: Array, progress: float) -> None:
    """One Adam step for each view. Its first rows are the queries, and the rest the database."""
    maps, weights = [view for view, _ in views], _PAIR_WEIGHTS[len(views)]
    sharpness = _SHARPNESS[0] * (_SHARPNESS[1] / _SHARPNESS[0]) ** progress
    inputs = [view.prepare(rows) for view, rows in views]
    for x in inputs[:-1]:
        x[:, :-1] += _NOISE * np.roll(x[:, :-1], 1, axis=0)
    bits = np.tanh([x @ (sharpness * m.in_use) for x, m in zip(inputs, maps, strict=True)])
    n_views, _, n_bits = bits.shape

    # All views' queries against all views' items in one product. Each pair is its own ranking.
    queries = bits[:-1, :_QUERIES].reshape(-1, n_bits)
    items = bits[:, _QUERIES:].reshape(-1, n_bits)
    similarities = ((queries / n_bits) @ items.T).reshape(-1, _ITEMS)
    truth = np.tile(relevant, (n_views - 1, n_views)).reshape(-1, _ITEMS)
    gradient = _core.smooth_precision(similarities, truth, _BINS)[1]
    gradient.reshape(n_views - 1, _QUERIES, n_views, _ITEMS)[:] *= weights[:, None, :, None]
    gradient = gradient.reshape(len(queries), len(items))

    pulls = np.zeros_like(bits)
    pulls[:-1, :_QUERIES] = (gradient @ items).reshape(-1, _QUERIES, n_bits)
    pulls[:, _QUERIES:] = (gradient.T @ queries).reshape(-1, _ITEMS, n_bits)
    pulls *= 1 - bits * bits
    for view, x, pull in zip(maps, inputs, pulls, strict=True):
        view.climb(x.T @ pull, falling_rate(_RATE, progress))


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
