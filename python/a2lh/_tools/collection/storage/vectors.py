"""What a collection stores of a record beside its code, at one byte per value.

A row has a shared part, and a part for each modality. The shared part holds the real values of the
code's bits, so any query can be compared with any record. Dense features are kept whole, with their
scales at the row's end. TF-IDF is not kept, since the word index stands for it.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from a2lh import _core
from a2lh._base.for_tools import Array, Ids, Matrix, quiet_products, warn

Features = dict[str, tuple[Array, Matrix]]  # By modality: which rows have it, and their features.

ZERO = 128  # The byte that stands for 0.
NEARLY_ONE = 1 - 1e-6  # The highest score but that of equal content, which is 1.
_LARGEST = 127
_ABSENT = -1.0  # The scale of a part that a record lacks.
_SCALE = np.dtype("<f4")
# The weight of the modalities' own parts against the shared one, where the codes know of labels.
# More favours likeness, and less the class.
_WHOLE_WEIGHT = 0.35
_SKETCH_WEIGHT = 0.2  # The same for the parts of the earlier formats.
_CHECKED_ROWS = 1000
_CHECKED_QUERIES = 100
_NEIGHBOURS = 10
_LEAST_SHARE = 0.9  # Embeddings from networks keep about 0.99.


class Part(Protocol):
    @property
    def size(self) -> int: ...

    def of(self, features: Matrix) -> Array: ...


@dataclass(frozen=True)
class Whole:
    size: int

    def of(self, features: Matrix) -> Array:
        return np.asarray(features)


@dataclass(frozen=True)
class Omitted:
    size: int = 0

    def of(self, features: Matrix) -> Array:
        return np.empty((features.shape[0], 0), np.float32)


@dataclass(frozen=True)
class CountSketch:
    size: int = 256

    def of(self, features: Matrix) -> Array:
        n_rows = features.shape[0]
        # A multiplicative hash of each column gives its place and its sign.
        mixed = features.indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)
        places, signs = np.divmod(mixed.astype(np.int64) % (2 * self.size), 2)
        places += self.size * np.repeat(np.arange(n_rows), np.diff(features.indptr))
        sums = np.bincount(places, features.data * (2 * signs - 1), n_rows * self.size)
        return sums.reshape(n_rows, self.size)


@dataclass(frozen=True)
class Layout:
    n_bits: int
    parts: Mapping[str, Part]
    has_labels: bool = True  # Whether the shared part knows of classes.
    has_checksums: bool = True  # Rows of the earlier formats have none.

    @functools.cached_property
    def spans(self) -> dict[str | None, slice]:
        """The columns of each modality's part. None names the shared part."""
        ends = np.cumsum([0, self.n_bits, *(part.size for part in self.parts.values())]).tolist()
        return {name: slice(*ends[i : i + 2]) for i, name in enumerate([None, *self.parts])}

    @functools.cached_property
    def whole(self) -> list[str]:
        """The modalities whose features are kept whole."""
        return [name for name, part in self.parts.items() if isinstance(part, Whole)]

    @functools.cached_property
    def n_values(self) -> int:
        return max(span.stop for span in self.spans.values())

    @property
    def row_size(self) -> int:
        return self.n_values + _SCALE.itemsize * len(self.whole)

    def query(self, shared: Array, features: Mapping[str, Matrix]) -> Array:
        """One row of real values, from one row of each modality. Only a part's direction counts."""
        vector = np.zeros((1, self.n_values), np.float32)
        vector[:, : self.n_bits] = shared
        for name, row in features.items():
            vector[:, self.spans[name]] = self.parts[name].of(row)
        return vector

    def rows(self, shared: Array, features: Features) -> Array:
        """The bytes to store."""
        vectors = np.zeros((len(shared), self.n_values), np.float32)
        scales = np.full((len(shared), len(self.whole)), _ABSENT, _SCALE)
        vectors[:, : self.n_bits] = _filling_a_byte(shared)[0]
        for name in features.keys() & self.parts.keys():
            rows, matrix = features[name]
            vectors[rows, self.spans[name]], own = _filling_a_byte(self.parts[name].of(matrix))
            if name in self.whole:
                scales[rows, self.whole.index(name)] = own
        values = np.round(vectors + ZERO).astype(np.uint8)
        return np.hstack([values, scales.view(np.uint8)])

    def values(self, rows: Array) -> Array:
        """Stored rows as the vectors that `similarities` takes for queries."""
        return rows[:, : self.n_values].astype(np.float32) - ZERO

    def has(self, rows: Array, name: str) -> Array:
        """Which of the stored rows have a modality."""
        if name in self.whole:
            return self._scales(rows, name) != _ABSENT
        return np.asarray((rows[:, self.spans[name]] != ZERO).any(axis=1))

    def features(self, rows: Array, name: str) -> Array:
        """The features of a modality that is kept whole. They are zeros where a row lacks it."""
        values = rows[:, self.spans[name]].astype(np.float32) - ZERO
        return values * np.maximum(self._scales(rows, name), 0)[:, None]

    def _scales(self, rows: Array, name: str) -> Array:
        start = self.n_values + _SCALE.itemsize * self.whole.index(name)
        return np.ascontiguousarray(rows[:, start : start + _SCALE.itemsize]).view(_SCALE).ravel()

    def given(self, query: Array) -> list[str]:
        """The modalities that have a part in a query's vector."""
        return [name for name in self.parts if np.count_nonzero(query[0, self.spans[name]])]

    def similarities(self, rows: Array, places: Ids, query: Array) -> Array:
        """From -1 to 1, for the stored rows at some places.

        Without labels, it is the cosine of the features, wherever both sides have them whole.
        """
        given = self.given(query)
        is_whole = bool(given) and all(name in self.whole for name in given)

        def mixed(own: Ids, weight: float) -> Array:
            weights = [1 - weight] + [weight / max(len(given), 1)] * len(self.parts)
            return _core.similarities(rows, own, query, self._ends, weights)

        if self.has_labels or not is_whole:
            return mixed(places, _WHOLE_WEIGHT if is_whole else _SKETCH_WEIGHT)
        cosines = mixed(places, 1.0)
        if len(self.parts) > 1:
            others = ~np.any([self.has(rows[places], name) for name in given], axis=0)
            cosines[others] = mixed(places[others], 0.0)
        return cosines

    @functools.cached_property
    def _ends(self) -> list[int]:
        return [span.stop for span in self.spans.values()]


@quiet_products()
def warn_if_rounding_loses(vectors: Array) -> None:
    """Where one number dwarfs the others, a byte for each cannot tell the neighbours apart."""
    exact = np.asarray(vectors[:: -(-len(vectors) // _CHECKED_ROWS)], np.float64)
    if len(exact) <= 5 * _NEIGHBOURS:
        return
    rounded = unit_length(np.round(_filling_a_byte(exact)[0]))
    exact = unit_length(exact)
    cosines = exact[:_CHECKED_QUERIES] @ exact.T
    found = np.argsort(-exact[:_CHECKED_QUERIES] @ rounded.T, axis=1)[:, :_NEIGHBOURS]
    least = np.sort(cosines, axis=1)[:, [-_NEIGHBOURS]]
    share = np.mean(np.take_along_axis(cosines, found, axis=1) >= least - 1e-12)
    if share < _LEAST_SHARE:
        warn(
            f"at one byte for each number, only {share:.0%} of these vectors' nearest neighbours "
            "stay nearest; if their numbers differ widely in size, standardise each column first"
        )


def unit_length(rows: Array) -> Array:
    """A row of zeros stays as it is."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


def _filling_a_byte(values: Array) -> tuple[Array, Array]:
    """Each row scaled to a largest magnitude of 127, and the factors that undo that."""
    scales = np.abs(values).max(axis=1, initial=0).astype(np.float64) / _LARGEST
    return values / np.where(scales > 0, scales, 1)[:, None], scales
