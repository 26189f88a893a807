"""The sums over items from which a modality's hash function follows."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from a2lh._base.checks import check_integer
from a2lh._base.container import Contents
from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import Additive, Scattered
from a2lh._data.matrices import is_sparse
from a2lh._training.linalg import Cholesky, squared_lengths
from a2lh._training.sparse_gram import SparseGram, SparseGramSolver


@dataclass(frozen=True)
class OutputSums(Additive):
    """The outputs Y of a regression, summed alone and against the features φ."""

    total: Array  # Y1
    cross: Array  # φYᵀ

    @classmethod
    def of(cls, features: Matrix, outputs: Array) -> "OutputSums":
        """The sums of one block. Here both matrices have one row per item."""
        total = outputs.sum(axis=0, dtype=np.float64)
        values = outputs.astype(np.float32)
        if is_sparse(features):
            return cls(total, cast(Array, Scattered.product(features, values)))
        return cls(total, features.T @ values)


@dataclass(frozen=True)
class Statistics(Additive):
    """All that a ridge regression from φ to Y needs. Those of different items add up."""

    n_items: int
    feature_total: Array  # φ1
    gram: Array | SparseGram  # φφᵀ
    outputs: OutputSums

    @classmethod
    def of(cls, features: Matrix, outputs: Array) -> "Statistics":
        """The sums of one block. Here both matrices have one row per item."""
        n_items, size = features.shape
        sums = OutputSums.of(features, outputs)
        if is_sparse(features):
            total = np.bincount(features.indices, features.data, size)
            return cls(n_items, total, SparseGram((features,)), sums)
        return cls(n_items, features.sum(axis=0, dtype=np.float64), features.T @ features, sums)

    @property
    def size(self) -> int:
        """The number of features."""
        return len(self.feature_total)

    @property
    def feature_mean(self) -> Array:
        """What the feature map's own estimate of the mean missed."""
        return self.feature_total / self.n_items

    @property
    def output_mean(self) -> Array:
        return self.outputs.total / self.n_items

    def centred_gram(self) -> Array:
        assert not isinstance(self.gram, SparseGram)
        correction = np.outer(self.n_items * self.feature_mean, self.feature_mean)
        return np.subtract(self.gram, correction, out=correction)

    def solver(self, omega: float, n_threads: int = 1) -> Cholesky | SparseGramSolver:
        """For the centred Gram matrix with ω on its diagonal."""
        if isinstance(self.gram, SparseGram):
            return SparseGramSolver(self.gram, self.feature_total, self.n_items, omega, n_threads)
        return Cholesky(self.centred_gram, shift=omega)

    def centred_gram_times(self, right: Array) -> Array:
        if isinstance(self.gram, SparseGram):
            return SparseGramSolver(self.gram, self.feature_total, self.n_items, 0, 1).times(right)
        return self.gram @ right - np.outer(self.feature_total, self.feature_mean @ right)

    def centred_trace(self) -> float:
        gram = self.gram
        if isinstance(gram, SparseGram):
            trace = squared_lengths(gram.rows).sum(dtype=np.float64) + np.sum(gram.diagonal)
        else:
            trace = np.trace(gram)
        return float(trace - np.square(self.feature_total).sum() / self.n_items)

    def centred_cross(self) -> Array:
        return self.outputs.cross - np.outer(self.feature_mean, self.outputs.total)

    def of_outputs(self, columns: Array | slice) -> "Statistics":
        sums = self.outputs
        return replace(self, outputs=OutputSums(sums.total[columns], sums.cross[:, columns]))

    def solved_by(self, weights: Array, output_mean: Array, omega: float) -> "Statistics":
        """The same items, with outputs for which the ridge ``omega`` gives these weights."""
        total = self.n_items * output_mean
        centred = self.centred_gram_times(weights) + omega * weights
        cross = centred + np.outer(self.feature_mean, total)
        return replace(self, outputs=OutputSums(total, cross))

    def bounded(self, weights: Array, omega: float) -> "Statistics":
        """Statistics that a model can keep, for which the ridge ``omega`` gives these weights."""
        if not (isinstance(self.gram, SparseGram) and self.gram.is_too_large()):
            return self
        shorter = replace(self, gram=self.gram.shortened(weights))
        return shorter.solved_by(weights, self.output_mean, omega)

    def widened(self, size: int) -> "Statistics":
        """The statistics of the same items, with further sparse features that they all lack."""
        assert isinstance(self.gram, SparseGram)
        more = 0, size - self.size
        outputs = OutputSums(self.outputs.total, np.pad(self.outputs.cross, (more, (0, 0))))
        total = np.pad(self.feature_total, more)
        return Statistics(self.n_items, total, self.gram.widened(size), outputs)

    def with_more_outputs(self, more: OutputSums) -> "Statistics":
        """The statistics of the same items, with further outputs after the present ones."""
        total = np.concatenate([self.outputs.total, more.total])
        return replace(self, outputs=OutputSums(total, np.hstack([self.outputs.cross, more.cross])))

    def to_contents(self) -> Contents:
        """A dense Gram matrix is symmetric, so only its lower triangle is stored."""
        sums = {
            "feature_total": self.feature_total,
            "output_total": self.outputs.total,
            "cross": self.outputs.cross,
        }
        arrays = {name: np.asarray(array, np.float64) for name, array in sums.items()}
        if isinstance(self.gram, SparseGram):
            arrays |= self.gram.arrays()
        else:
            arrays["gram"] = np.asarray(self.gram[np.tri(self.size, dtype=bool)], np.float64)
        return Contents("statistics", {"n_items": self.n_items}, arrays)

    @classmethod
    def from_contents(cls, contents: Contents, size: int, is_sparse: bool = False) -> "Statistics":
        """``size`` is the number of features."""
        gram = SparseGram.from_contents(contents, size) if is_sparse else _read_gram(contents, size)
        fewest = max(gram.rows.shape[0], 1) if isinstance(gram, SparseGram) else 1
        total = contents.finite("output_total", np.float64, None)
        return cls(
            check_integer("n_items", contents.meta["n_items"], fewest, 2**62),
            contents.finite("feature_total", np.float64, size),
            gram,
            OutputSums(total, contents.finite("cross", np.float64, size, len(total))),
        )


def _read_gram(contents: Contents, size: int) -> Array:
    triangle = contents.finite("gram", np.float64, size * (size + 1) // 2)
    gram = np.empty((size, size))
    lower = np.tri(size, dtype=bool)
    gram[lower] = gram.T[lower] = triangle
    return gram
