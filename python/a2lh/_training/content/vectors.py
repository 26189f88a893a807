"""An item's content in one modality: the leading principal components of its scaled features."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from sklearn.utils.extmath import randomized_svd

from a2lh._base.container import Contents
from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import Items, LocalSource
from a2lh._data.matrices import is_sparse
from a2lh._encoder.scaling import Scaling
from a2lh._training.linalg import squared_lengths

_SAMPLE_ROWS = 8000
_MOST_COLUMNS = 20_000  # Of sparse features, the most frequent ones are used.
_LONGEST = 3  # A row is cut to this many times the typical length, so that no outlier leads.
# A component is divided by this power of its variance. Bits are better spent on a flatter spectrum.
_WHITENING = 0.2


@dataclass(frozen=True)
class ContentMap:
    """From a modality's rows to centred vectors whose mean squared length is 1."""

    scaling: Scaling
    longest: float
    columns: Array
    directions: Array
    mean: Array

    @classmethod
    def learn(cls, rows: Matrix, scaling: Scaling, size: int) -> "ContentMap":
        scaled, columns = scaling.apply(rows), np.arange(rows.shape[1])
        lengths = np.sqrt(squared_lengths(scaled))
        longest = _LONGEST * float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
        if is_sparse(scaled):
            counts = np.bincount(scaled.indices, minlength=len(columns))
            n_used = np.clip(np.count_nonzero(counts), 1, _MOST_COLUMNS)
            columns = np.sort(np.argsort(-counts, kind="stable")[:n_used])
        scaled = _shortened(scaled, longest, columns)
        # One more direction is found than is kept, since the rows are not centred yet.
        basis = randomized_svd(scaled, min(size + 1, *scaled.shape), n_iter=2, random_state=0)[2].T
        reduced = (scaled @ basis).astype(np.float64)
        mean = reduced.mean(axis=0)
        variances, axes = np.linalg.eigh((reduced - mean).T @ (reduced - mean) / len(reduced))
        variances, axes = np.maximum(variances[::-1][:size], 0), axes[:, ::-1][:, :size]
        gains = np.maximum(variances, max(1e-4 * variances[0], 1e-30)) ** -_WHITENING
        axes = axes * gains / (np.sqrt(variances @ gains**2) if variances[0] > 1e-12 else np.inf)
        directions, centre = (np.ascontiguousarray(m @ axes, np.float32) for m in (basis, mean))
        return cls(scaling, longest, columns, directions, centre)

    @property
    def size(self) -> int:
        return len(self.mean)

    def of(self, rows: Matrix) -> Array:
        scaled = _shortened(self.scaling.apply(rows), self.longest, self.columns)
        return scaled @ self.directions - self.mean

    def to_contents(self) -> Contents:
        arrays = {"columns": self.columns, "directions": self.directions, "mean": self.mean}
        return Contents("content", {"longest": self.longest}, arrays)

    @classmethod
    def from_contents(cls, contents: Contents, scaling: Scaling) -> "ContentMap":
        columns = contents.array("columns", np.int64, None)
        if ((columns < 0) | (columns >= len(scaling.origin))).any():
            raise ValueError("its content refers to columns that the features lack")
        directions = contents.finite("directions", np.float32, len(columns), None)
        mean = contents.finite("mean", np.float32, directions.shape[1])
        return cls(scaling, float(contents.meta["longest"]), columns, directions, mean)


def learn_content_maps(
    source: LocalSource, rows: Array, items: Items, scalings: Mapping[str, Scaling], size: int
) -> dict[str, ContentMap]:
    """``rows`` are where the source holds the items."""
    maps = {}
    for name, scaling in scalings.items():
        own = rows[items.having(name)]
        sample = source.read(name, own[:: -(-len(own) // _SAMPLE_ROWS)])
        maps[name] = ContentMap.learn(sample, scaling, size)
    return maps


def _shortened(scaled: Matrix, longest: float, columns: Array) -> Matrix:
    factors = longest / np.maximum(np.sqrt(squared_lengths(scaled)), longest)
    kept = scaled if len(columns) == scaled.shape[1] else scaled[:, columns]
    return kept.multiply(factors[:, None]).tocsr() if is_sparse(kept) else kept * factors[:, None]
