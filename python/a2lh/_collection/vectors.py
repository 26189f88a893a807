"""The compact vectors that a shortlist is ranked by, at one byte per value.

A vector has a shared part and a sketch for each modality. The shared part holds the real values
of the code's bits, so any query can be compared with any record. A sketch keeps more of one
modality's own features. It counts only if the query has that modality.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from a2lh import _core
from a2lh._base.container import Contents
from a2lh._base.types import Array, Matrix

_DENSE_SIZE = 56  # With 128 bits, a code and a vector then take 200 bytes.
_SPARSE_SIZE = 256
_SKETCH_WEIGHT = 0.2  # Against the shared part. More favours likeness, and less the class.
_ZERO = 128


@dataclass(frozen=True)
class Sketch:
    """The leading principal components of dense features, or a count sketch of sparse ones."""

    size: int
    mean: Array | None = None
    directions: Array | None = None

    @classmethod
    def fit(cls, features: Matrix) -> "Sketch":
        if not isinstance(features, np.ndarray):
            return cls(_SPARSE_SIZE)
        from sklearn.utils.extmath import randomized_svd

        mean, size = features.mean(axis=0), min(_DENSE_SIZE, *features.shape)
        directions = randomized_svd(features - mean, size, random_state=0)[2]
        return cls(size, mean, np.ascontiguousarray(directions, np.float32))

    def of(self, features: Matrix) -> Array:
        if self.directions is not None:
            return (features - self.mean) @ self.directions.T
        if self.size == 0:
            return np.empty((features.shape[0], 0), np.float32)
        # A multiplicative hash of each column gives its place and its sign.
        mixed = features.indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)
        places, signs = np.divmod(mixed.astype(np.int64) % (2 * self.size), 2)
        n_rows = features.shape[0]
        places += self.size * np.repeat(np.arange(n_rows), np.diff(features.indptr))
        sums = np.bincount(places, features.data * (2 * signs - 1), n_rows * self.size)
        return sums.reshape(n_rows, self.size)


@dataclass(frozen=True)
class Layout:
    n_bits: int
    sketches: dict[str, Sketch]

    @functools.cached_property
    def spans(self) -> dict[str | None, slice]:
        """The columns of each modality's sketch. None names the shared part."""
        ends = np.cumsum([0, self.n_bits, *(s.size for s in self.sketches.values())]).tolist()
        return {name: slice(*ends[i : i + 2]) for i, name in enumerate([None, *self.sketches])}

    @property
    def size(self) -> int:
        return max(span.stop for span in self.spans.values())

    def vectors(self, shared: Array, features: Mapping[str, tuple[Array, Matrix]]) -> Array:
        """Real vectors. ``features`` has, by modality, some row numbers and their features."""
        vectors = np.zeros((len(shared), self.size), np.float32)
        vectors[:, : self.n_bits] = shared
        for name in features.keys() & self.sketches.keys():
            rows, matrix = features[name]
            vectors[rows, self.spans[name]] = self.sketches[name].of(matrix)
        for span in self.spans.values():  # Only its direction matters, so each part fills a byte.
            part = vectors[:, span]
            part *= 127 / np.abs(part).max(axis=1, keepdims=True, initial=1e-30)
        return vectors

    def similarities(self, stored: Array, queries: Array) -> Array:
        """From -1 to 1, for one real query or for one beside each stored vector."""
        n_given = sum(queries[:, self.spans[name]].any() for name in self.sketches)
        weights = [1 - _SKETCH_WEIGHT] + [_SKETCH_WEIGHT / max(n_given, 1)] * len(self.sketches)
        ends = [span.stop for span in self.spans.values()]
        return _core.similarities(stored, queries, ends, weights)

    def to_contents(self) -> Contents:
        arrays: dict[str, Array] = {}
        for name, sketch in self.sketches.items():
            if sketch.mean is not None and sketch.directions is not None:
                arrays |= {f"{name}/mean": sketch.mean, f"{name}/directions": sketch.directions}
        return Contents("layout", {n: s.size for n, s in self.sketches.items()}, arrays)

    @classmethod
    def from_contents(cls, contents: Contents, n_bits: int, widths: Mapping[str, int]) -> "Layout":
        sketches = {}
        for name, width in widths.items():
            size = contents.meta[name]
            if f"{name}/mean" in contents.arrays:
                mean = contents.finite(f"{name}/mean", np.float32, width)
                directions = contents.finite(f"{name}/directions", np.float32, size, width)
                sketches[name] = Sketch(len(directions), mean, directions)
            elif name == "text" and size in (0, _SPARSE_SIZE):
                sketches[name] = Sketch(int(size))
            else:
                raise ValueError(f"its sketch of {name!r} is missing")
        return cls(n_bits, sketches)


def quantised(vectors: Array) -> Array:
    return np.round(vectors + _ZERO).astype(np.uint8)


def restored(stored: Array) -> Array:
    return stored.astype(np.float32) - _ZERO
