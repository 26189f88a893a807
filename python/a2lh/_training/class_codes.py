"""Codes for many classes, which follow their features. docs/internals/method.md gives the reasons.

A hash function cannot learn thousands of arbitrary codes by heart. So each class gets a vector that
the ridge can predict: its items' mean prediction, whitened. That is a subspace iteration towards
Fisher's discriminants of the features φ, whether those are linear or RBF.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from a2lh import _core
from a2lh._base.threads import checkpoint
from a2lh._base.types import Array, Matrix, Sparse
from a2lh._data.blocks import Additive, Scattered
from a2lh._data.codes import pack_bits
from a2lh._data.matrices import Csr
from a2lh._training.config import Config
from a2lh._training.linalg import root_mean_square, with_length
from a2lh._training.sparse_gram import SparseGram, SparseGramSolver
from a2lh._training.statistics import Statistics

# Up to this many classes, items with several labels are left to the paper's step one, which learns
# from the labels that come together.
_MOST_FOR_STEP_ONE = 128
_MOST_ARBITRARY = 256  # More classes follow their features however long the codes are.
# So do fewer, if they have fewer items than this on average. They are then the start of a
# catalogue, to which `partial_fit` will bring many more.
_SMALL_CLASS = 5
_FEWEST_SMALL = 16
# Among an item's labels, each counts as its class's size to this power. So a category does not
# drown the products in it, and still draws them together.
_RARITY = -1 / 3
# More rounds keep only the surest directions, and those that the modalities share. Sparse features
# alone have many directions that each tell a few classes apart, so they get one round.
_ROUNDS = 4
_LEAST_VARIANCE = 1e-6  # As a share of the largest. Whitening must not blow up rounding errors.
_NUDGES = (0.05, 0.1, 0.1, 0.2, 0.2, 0.4, 0.4, 0.8)


def should_follow_features(config: Config, labels: Sparse) -> bool:
    """Whether the classes of these items get their codes here, and not from step one."""
    n_classes = len(np.unique(labels.indices))
    has_single_labels = np.diff(labels.indptr).max() == 1
    is_suited = has_single_labels or n_classes > _MOST_FOR_STEP_ONE
    are_many = n_classes > min(config.solver.n_bits, _MOST_ARBITRARY)
    are_small = n_classes >= _FEWEST_SMALL and labels.nnz < _SMALL_CLASS * n_classes
    return not config.features.is_published and is_suited and (are_many or are_small)


def label_weights(labels: Sparse) -> Array:
    """How much each class counts among an item's labels. They are all 1 if no item has several."""
    if np.diff(labels.indptr).max() <= 1:
        return np.ones(labels.shape[1])
    sizes = np.bincount(labels.indices, minlength=labels.shape[1])
    return (np.maximum(sizes, 1) / np.median(sizes[sizes > 0])) ** _RARITY


def weighted(labels: Sparse, weights: Array) -> Sparse:
    """The labels with those weights, where each item's have unit length."""
    rows = Csr.of(labels)
    values = weights[rows.indices]
    lengths = np.sqrt(np.bincount(rows.entry_rows, values**2, rows.shape[0]))
    return replace(rows, data=(values / lengths[rows.entry_rows]).astype(np.float32)).to_scipy()


def rarest_classes(labels: Sparse) -> Array:
    """Each item's smallest class. An item without labels counts as a class of its own."""
    n_items, n_classes = labels.shape
    sizes = np.bincount(labels.indices, minlength=n_classes)
    keys = sizes[labels.indices] * np.int64(n_classes) + labels.indices
    is_labelled = np.diff(labels.indptr) > 0
    classes = n_classes + np.arange(n_items)
    classes[is_labelled] = np.minimum.reduceat(keys, labels.indptr[:-1][is_labelled]) % n_classes
    return classes


def ranks_in_class(classes: Array) -> Array:
    """How many earlier items have the same class as each."""
    order = np.argsort(classes, kind="stable")
    ranks = np.empty(len(classes), np.int64)
    ranks[order] = np.arange(len(classes)) - np.searchsorted(classes[order], classes[order])
    return ranks


@dataclass(frozen=True)
class ClassSums(Additive):
    """One modality's features φ, summed against themselves and over each class."""

    statistics: Statistics  # It has no outputs.
    by_class: Array | Scattered | None  # Lφᵀ. Sparse features give it later, from their rows.

    @classmethod
    def of(cls, features: Matrix, labels: Sparse) -> "ClassSums":
        statistics = Statistics.of(features, np.empty((features.shape[0], 0)))
        is_sparse = isinstance(statistics.gram, SparseGram)
        return cls(statistics, None if is_sparse else Scattered.product(labels, features))


class ClassRidge:
    """One modality's ridge, for outputs that are the sum of a vector for each of an item's classes.

    ``labels`` are those of the items that were summed, in the same order.
    """

    def __init__(self, sums: ClassSums, labels: Sparse, omega: float, n_threads: int) -> None:
        statistics = sums.statistics
        self.counts = labels.sum(axis=0)[:, None]
        self.mean = statistics.feature_mean
        solver = statistics.solver(omega, n_threads)
        self._solve: Callable[[Array], Array] = solver.solve
        self.is_sparse = isinstance(solver, SparseGramSolver)
        if isinstance(solver, SparseGramSolver):
            self._solve = functools.partial(solver.solve, roughly=True)
        if isinstance(statistics.gram, SparseGram):
            self._by_class = (labels.T @ statistics.gram.rows).tocsr()
        else:
            self._by_class = np.asarray(sums.by_class, np.float32)

    def weights_for(self, vectors: Array) -> Array:
        checkpoint()
        cross = self._by_class.T @ vectors.astype(np.float32)
        return self._solve(cross - np.outer(self.mean, self.counts.T @ vectors))

    def totals_of(self, weights: Array) -> Array:
        """The centred predictions of each class's items, summed."""
        totals = self._by_class @ weights.astype(np.float32)
        return totals - self.counts * (self.mean @ weights)


@dataclass(frozen=True)
class Discriminants:
    """The classes' mean predictions, on their principal axes."""

    components: Array  # A row for each class.
    variances: Array  # As shares of the largest. They grow with how surely an axis is predicted.
    rotation: Array  # Back from the axes. It is random, since the start was.
    errors: Array  # After each round, the share of the vectors' variance that is not predicted.

    @classmethod
    def of(cls, means: Array, errors: Sequence[float] = ()) -> "Discriminants":
        variances, axes = np.linalg.eigh(means.T @ means)
        shares = np.maximum(variances / max(variances[-1], 1e-300), _LEAST_VARIANCE)
        return cls(means @ axes, shares, axes.T, np.array(errors))

    def vectors(self, emphasis: float = 0) -> Array:
        """Rows as long as codes. At an ``emphasis`` of 0 every axis counts the same."""
        gains = self.variances ** ((emphasis - 1) / 2)
        return with_length(self.components * gains @ self.rotation, len(gains) ** 0.5)


def find_discriminants(
    ridges: Sequence[ClassRidge], shares: Sequence[float], n_bits: int, rng: np.random.Generator
) -> Discriminants:
    """Each modality has a say in proportion to its share. A class without items gets zeros."""
    counts = sum(share * ridge.counts for share, ridge in zip(shares, ridges, strict=True))
    counts = np.maximum(counts, 1e-30)

    def mean_of(totals: Sequence[Array]) -> Array:
        return sum(share * own for share, own in zip(shares, totals, strict=True)) / counts

    projected = [r.totals_of(rng.standard_normal((len(r.mean), n_bits))) for r in ridges]
    means = mean_of([own / root_mean_square(own) for own in projected])
    errors = []
    is_lone_and_sparse = len(ridges) == 1 and ridges[0].is_sparse
    for _ in range(1 if is_lone_and_sparse else _ROUNDS):
        vectors = Discriminants.of(with_length(means, 1)).vectors()
        means = mean_of([ridge.totals_of(ridge.weights_for(vectors)) for ridge in ridges])
        total = np.vdot(counts * vectors, vectors)
        errors.append(1 - np.vdot(counts * vectors, means) / max(total, 1e-300))
    return Discriminants.of(with_length(means, 1), errors)


def made_distinct(vectors: Array, taken: Array, rng: np.random.Generator) -> Array:
    """The vectors, nudged where a code would be another class's too. ``taken`` do not move."""
    vectors = vectors.copy()
    for nudge in _NUDGES:
        codes = pack_bits(np.vstack([taken, vectors]))
        is_repeated = np.ones(len(codes), bool)
        is_repeated[_core.distinct(codes)[1]] = False
        moved = np.flatnonzero(is_repeated[len(taken) :] | ~vectors.any(axis=1))
        if len(moved) == 0:
            break
        vectors[moved] += nudge * rng.standard_normal((len(moved), vectors.shape[1]))
    return vectors
