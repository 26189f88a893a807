"""The sums over items from which a modality's hash function follows."""

from dataclasses import dataclass, replace

import numpy as np

from a2lh._base.checks import check_integer
from a2lh._base.container import Contents
from a2lh._base.types import Array
from a2lh._data.blocks import Additive


@dataclass(frozen=True)
class OutputSums(Additive):
    """The outputs Y of a regression, summed alone and against the features φ."""

    total: Array  # Y1
    cross: Array  # φYᵀ

    @classmethod
    def of(cls, features: Array, outputs: Array) -> "OutputSums":
        """The sums of one block. Here both matrices have one row per item."""
        return cls(outputs.sum(axis=0, dtype=np.float64), features.T @ outputs.astype(np.float32))


@dataclass(frozen=True)
class Statistics(Additive):
    """All that a ridge regression from φ to Y needs. Those of different items add up."""

    n_items: int
    feature_total: Array  # φ1
    gram: Array  # φφᵀ
    outputs: OutputSums

    @classmethod
    def of(cls, features: Array, outputs: Array) -> "Statistics":
        """The sums of one block. Here both matrices have one row per item."""
        total = features.sum(axis=0, dtype=np.float64)
        return cls(len(features), total, features.T @ features, OutputSums.of(features, outputs))

    @property
    def feature_mean(self) -> Array:
        """What the feature map's own estimate of the mean missed."""
        return self.feature_total / self.n_items

    @property
    def output_mean(self) -> Array:
        return self.outputs.total / self.n_items

    def centred_gram(self) -> Array:
        correction = np.outer(self.n_items * self.feature_mean, self.feature_mean)
        return np.subtract(self.gram, correction, out=correction)

    def centred_cross(self) -> Array:
        return self.outputs.cross - np.outer(self.feature_mean, self.outputs.total)

    def of_outputs(self, columns: Array | slice) -> "Statistics":
        sums = self.outputs
        return replace(self, outputs=OutputSums(sums.total[columns], sums.cross[:, columns]))

    def solved_by(self, weights: Array, output_mean: Array, omega: float) -> "Statistics":
        """The same items, with outputs for which the ridge ``omega`` gives these weights."""
        total = self.n_items * output_mean
        cross = self.centred_gram() @ weights + omega * weights + np.outer(self.feature_mean, total)
        return replace(self, outputs=OutputSums(total, cross))

    def with_more_outputs(self, more: OutputSums) -> "Statistics":
        """The statistics of the same items, with further outputs after the present ones."""
        total = np.concatenate([self.outputs.total, more.total])
        return replace(self, outputs=OutputSums(total, np.hstack([self.outputs.cross, more.cross])))

    def to_contents(self) -> Contents:
        """The Gram matrix is symmetric, so only its lower triangle is stored."""
        arrays = {
            "feature_total": self.feature_total,
            "gram": self.gram[np.tri(len(self.gram), dtype=bool)],
            "output_total": self.outputs.total,
            "cross": self.outputs.cross,
        }
        doubles = {name: np.asarray(array, np.float64) for name, array in arrays.items()}
        return Contents("statistics", {"n_items": self.n_items}, doubles)

    @classmethod
    def from_contents(cls, contents: Contents, size: int) -> "Statistics":
        """``size`` is the number of features."""
        triangle = contents.finite("gram", np.float64, size * (size + 1) // 2)
        gram = np.empty((size, size))
        lower = np.tri(size, dtype=bool)
        gram[lower] = gram.T[lower] = triangle
        total = contents.finite("output_total", np.float64, None)
        return cls(
            check_integer("n_items", contents.meta["n_items"], 1, 2**62),
            contents.finite("feature_total", np.float64, size),
            gram,
            OutputSums(total, contents.finite("cross", np.float64, size, len(total))),
        )
