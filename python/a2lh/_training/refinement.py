"""The ranking refinement: heads that climb a smooth average precision, kept only if they do better.

A head's inputs are its ridge's predictions. Queries get the leave-one-out ones, which err as those
of new items will, so the heads learn how far to trust them. A database may hold new items or
training items, so it gets both kinds in turn.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from a2lh import _core
from a2lh._base.types import Array, Codes, Sparse
from a2lh._data.codes import pack_bits
from a2lh._encoder.feature_map import Affine
from a2lh._training.ascent import Adam, Batch, ascend, with_noise
from a2lh._training.regression import Heads, Predictions

# One step ranks _ITEMS items for each of _QUERIES queries, with histograms of _BINS bins. Larger
# steps have less noise, and take time in proportion.
_QUERIES = 72
_ITEMS = 128
_BINS = 24
_STEPS = (240, 1200)  # For the smallest sample, which more would overfit, and for the largest.
_SHARPNESS = (1.5, 8.0)  # Soft bits can still change, and sharp ones are like the real codes.
_START_SIZE = 0.25  # Of the first values. Larger ones stay nearer to the paper's solution.
_NOISE = 0.2  # More guards against overfitting, and blurs classes that are alike.
_NEW_ITEMS_EVERY = 3  # These steps rank new items and train the fusion; the others, training items.
_MOST_DENSE_CLASSES = 512
# How much it matters that one view's queries (a row) rank another's items (a column), by the
# number of views. They are one or two modalities, perhaps their fusion, and last the labels.
_PAIR_WEIGHTS = {
    2: np.array([[1, 1]], np.float32),
    3: np.array([[0.1, 1, 0.5], [1, 0.1, 0.5]], np.float32),
    4: np.array([[0.1, 1, 0.2, 0.5], [1, 0.1, 0.2, 0.5], [0.2, 0.2, 0.2, 1]], np.float32),
}

# The validation. More queries, items and partners make its verdict surer, and take longer.
_FOLDS = 5
_FEWEST_ROWS = 50
_MOST_QUERIES = 1500
_MOST_ITEMS = 6000
_MOST_PARTNERS = 3
_TOLERATED_LOSS = 0.002


def refine(
    inputs: Sequence[Predictions], labels: Sparse, start: Heads, rng: np.random.Generator
) -> Heads | None:
    """Better heads than ``start``, or None.

    No direction of search may lose, even when its gain is taken a standard error lower. While the
    rows kept aside are too few to tell, further folds are trained to add to the evidence.
    """
    order = rng.permutation(labels.shape[0])
    size = min(len(order) // _FOLDS, _MOST_QUERIES)
    candidates = []
    gains = []
    for fold in range(_FOLDS if len(order) >= _FEWEST_ROWS else 0):
        aside = slice(fold * size, (fold + 1) * size)
        train = np.delete(order, aside)
        candidates.append(train_heads([x[train] for x in inputs], labels[train], start, rng))
        before = _precisions(start, inputs, labels, order[aside], train[:_MOST_ITEMS])
        after = _precisions(candidates[-1], inputs, labels, order[aside], train[:_MOST_ITEMS])
        gains.append(after - before)
        evidence = np.hstack(gains)
        mean = evidence.mean(axis=1)
        error = evidence.std(axis=1) / evidence.shape[1] ** 0.5
        if (mean - error).min() > -_TOLERATED_LOSS:
            return candidates[0] if mean.mean() > 0 else None
        if mean.min() < -_TOLERATED_LOSS or evidence.shape[1] >= _MOST_QUERIES:
            break
    return None


def _precisions(
    heads: Heads, inputs: Sequence[Predictions], labels: Sparse, queries: Array, items: Array
) -> Array:
    """Each query's average precision, with a row for each direction of search.

    Every modality searches the label codes, and the next few modalities' codes: those that the
    items would have if they were new, and those that they have as training items.
    """

    def codes(head: Affine, rows: Array) -> Codes:
        return pack_bits(rows @ head.weights.T + head.bias)

    relevance = labels[queries], labels[items].T.tocsr()
    by_labels = codes(heads.labels, labels[items])
    views = [*zip(heads.modalities, inputs, strict=True)]
    by_features = [[codes(h, x.held_out[items]), codes(h, x.fitted[items])] for h, x in views]
    scores = []
    for m, (head, x) in enumerate(views):
        query_codes = codes(head, x.held_out[queries])
        partners = (by_features[m + 1 :] + by_features[:m])[:_MOST_PARTNERS] or by_features
        for database in itertools.chain([by_labels], *partners):
            ranked = _core.score_ranking(query_codes, database, *relevance, [len(items)], True, 1)
            scores.append(ranked[0][:, 0])
    return np.array(scores)


class _Head:
    """One affine map in training, on inputs that are scaled to unit length on average."""

    def __init__(self, start: Affine, sample: Array, centred: bool = True) -> None:
        self._mean = sample.mean(axis=0) * centred
        self._scale = 1 / (float(np.sqrt(sample.var(axis=0).sum())) or 1.0)
        bias = start.weights @ self._mean + start.bias
        parameters = np.vstack([start.weights.T / self._scale, bias]).astype(np.float32)
        parameters *= _START_SIZE / (float((self.prepare(sample) @ parameters).std()) or 1)
        self.adam = Adam(parameters)

    def prepare(self, rows: Array, noise: float = 0, columns: Array | slice = slice(None)) -> Array:
        """The scaled rows, and a column of ones for the bias."""
        scaled = (rows - self._mean[columns]) * self._scale
        prepared = np.ones((len(rows), rows.shape[1] + 1), np.float32)
        prepared[:, :-1] = with_noise(scaled, noise) if noise else scaled
        return prepared

    def finished(self) -> Affine:
        weights = self.adam.parameters[:-1].T * self._scale
        return Affine.of(weights, self.adam.parameters[-1] - weights @ self._mean)


def train_heads(
    inputs: Sequence[Predictions], labels: Sparse, start: Heads, rng: np.random.Generator
) -> Heads:
    n_rows, n_classes = labels.shape
    n_modalities = len(inputs)
    few = [x.held_out[:2000] for x in inputs]
    singles = [_Head(head, x) for head, x in zip(start.modalities, few, strict=True)]
    fused = _Head(start.fused, np.hstack(few))
    has_few = n_classes <= _MOST_DENSE_CLASSES
    of_labels = _Head(start.labels, labels[: 2000 if has_few else 200].toarray(), centred=has_few)
    sampler = _Sampler(labels, rng)
    all_dense = labels.toarray() if has_few else None  # SciPy takes long to pick a few rows.

    def draw(step: int) -> Batch:
        """A step trains two modalities, so that its cost does not grow with their number."""
        rows = sampler.draw()
        batch = [x.held_out[rows] for x in inputs]
        shuffled = rng.permutation(n_modalities)
        views = [(singles[m], batch[m]) for m in shuffled[:2]]
        if step % _NEW_ITEMS_EVERY:
            for m in shuffled[:2]:
                batch[m][_QUERIES:] = inputs[m].fitted[rows[_QUERIES:]]
        elif n_modalities > 1:
            for absent in shuffled[rng.integers(2, n_modalities + 1) :]:
                batch[absent] = np.zeros_like(batch[absent])
            views.append((fused, np.hstack(batch)))
        classes: Array | slice = slice(None)
        if all_dense is None:  # Then a step uses only the classes that occur in it.
            own_labels = labels[rows]
            classes = np.unique(own_labels.indices)
            dense = own_labels[:, classes].toarray()
            of_labels.adam.rows = np.append(classes, n_classes)
        else:
            dense = all_dense[rows]
        relevant = dense[:_QUERIES] @ dense[_QUERIES:].T > 0
        maps = [head.adam for head, _ in views] + [of_labels.adam]
        prepared = [head.prepare(x, _NOISE) for head, x in views]
        prepared.append(of_labels.prepare(dense, columns=classes))
        return Batch(maps, prepared, functools.partial(_gradient, relevant))

    # More rows repay more steps, and more maps or bits need more.
    stretch = np.clip(n_modalities / 2, 1, 2) * np.clip(len(start.labels.bias) / 64, 1, 1.5)
    ascend(draw, int(np.clip(n_rows / 5, *_STEPS) * stretch), _SHARPNESS)
    finished = [single.finished() for single in singles]
    fusion = fused.finished() if n_modalities > 1 else finished[0]
    return Heads(finished, fusion, of_labels.finished())


def _gradient(relevant: Array, bits: Array) -> Array:
    """Of the smooth average precision. Each view's first rows are queries, and the rest items."""
    n_views, _, n_bits = bits.shape
    # All views' queries meet all views' items in one product. Each pair is its own ranking.
    queries = bits[:-1, :_QUERIES].reshape(-1, n_bits)
    items = bits[:, _QUERIES:].reshape(-1, n_bits)
    similarities = ((queries / n_bits) @ items.T).reshape(-1, _ITEMS)
    truth = np.tile(relevant, (n_views - 1, n_views)).reshape(-1, _ITEMS)
    gradient = _core.smooth_precision(similarities, truth, _BINS)[1]
    by_pair = gradient.reshape(n_views - 1, _QUERIES, n_views, _ITEMS)
    by_pair *= _PAIR_WEIGHTS[n_views][:, None, :, None]
    gradient = by_pair.reshape(len(queries), len(items))

    pulls = np.zeros_like(bits)
    pulls[:-1, :_QUERIES] = (gradient @ items).reshape(-1, _QUERIES, n_bits)
    pulls[:, _QUERIES:] = (gradient.T @ queries).reshape(-1, _ITEMS, n_bits)
    return pulls


class _Sampler:
    """Draws the rows of a step. Where relevant pairs are rare, it gives each query one."""

    def __init__(self, labels: Sparse, rng: np.random.Generator) -> None:
        self._labels = labels
        self._members = labels.T.tocsr()
        self._rng = rng
        shares = np.diff(self._members.indptr) / labels.shape[0]
        self._are_rare = _ITEMS * float(shares @ shares) < 4

    def draw(self) -> Array:
        rows = self._rng.integers(self._labels.shape[0], size=_QUERIES + _ITEMS)
        if self._are_rare:
            classes = self._pick(self._labels, rows[:_QUERIES])
            rows[-_QUERIES:] = self._pick(self._members, classes)
        return rows

    def _pick(self, lists: Sparse, which: Array) -> Array:
        return lists.indices[self._rng.integers(lists.indptr[which], lists.indptr[which + 1])]
