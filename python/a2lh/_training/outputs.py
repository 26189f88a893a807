"""The outputs Y that every modality's ridge predicts: labels, their codes, and content."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from a2lh._base.container import Contents
from a2lh._base.types import Array, Matrix, Sparse
from a2lh._data.blocks import Items
from a2lh._data.codes import unpack_bits
from a2lh._data.matrices import is_sparse
from a2lh._encoder.feature_map import Scaling
from a2lh._encoder.hash_functions import HashFunctions
from a2lh._training.linalg import sign, squared_lengths

_MOST_TARGETS = 128  # More tell many classes apart better, and slow every later stage.
_MOST_COLUMNS = 20_000  # Of sparse features, the content uses only the most frequent ones.
_LONGEST = 3  # A row is cut to this many times the typical length, so that no outlier leads.
# A component is divided by this power of its variance. A flatter spectrum uses the bits better, and
# a steeper one stays truer to the cosine.
_WHITENING = 0.2
# The size of the rest beside the components. More finds the very item, and less its kind.
_REST = 2
_LEAST_REST = 0.01  # Of the longest row. Less would be mostly rounding.


def are_labelled(items: Items) -> Array:
    return np.diff(items.labels.indptr) > 0


def are_complete(items: Items) -> Array:
    """Which items have every modality."""
    if items.present is None:
        return np.ones(len(items), bool)
    return np.asarray(items.present.table.all(axis=1))


def signs_of(items: Items, n_bits: int) -> Array:
    """The items' codes, as outputs."""
    return unpack_bits(np.asarray(items.codes), n_bits, signed=True).astype(np.float32)


def unit_rows(labels: Sparse) -> Sparse:
    counts = np.diff(labels.indptr)
    values = np.repeat(1 / np.sqrt(np.maximum(counts, 1)), counts)
    return sparse.csr_array((values, labels.indices, labels.indptr), shape=labels.shape)


@dataclass(frozen=True)
class Targets:
    """Each label vector beside its unit-length form; with many classes, a sketch of them."""

    n_classes: int
    sketch: Array | None

    @classmethod
    def draw(cls, n_classes: int, rng: np.random.Generator) -> "Targets":
        if 2 * n_classes <= _MOST_TARGETS:
            return cls(n_classes, None)
        sketch = rng.standard_normal((n_classes, _MOST_TARGETS), np.float32) / _MOST_TARGETS**0.5
        return cls(n_classes, np.linalg.qr(sketch.T)[0].T if n_classes <= _MOST_TARGETS else sketch)

    @classmethod
    def none(cls, n_classes: int) -> "Targets":
        return cls(n_classes, np.empty((n_classes, 0), np.float32))

    @property
    def size(self) -> int:
        return 2 * self.n_classes if self.sketch is None else self.sketch.shape[1]

    def of(self, labels: Sparse) -> Array:
        if self.sketch is not None:
            return labels @ self.sketch
        return np.hstack([labels.toarray(), unit_rows(labels).toarray()], dtype=np.float32)


@dataclass(frozen=True)
class ContentMap:
    """An item's content in one modality: the leading principal components of its scaled features.

    They are centred, and their mean squared length is 1.
    """

    scaling: Scaling
    longest: float
    columns: Array
    directions: Array
    mean: Array

    @classmethod
    def learn(cls, rows: Matrix, scaling: Scaling, size: int) -> "ContentMap":
        scaled = scaling.apply(rows)
        columns = np.arange(scaled.shape[1])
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
        variances = np.maximum(variances[::-1][:size], 0)
        axes = axes[:, ::-1][:, :size]
        gains = np.maximum(variances, max(1e-4 * variances[0], 1e-30)) ** -_WHITENING
        axes = axes * gains / (np.sqrt(variances @ gains**2) if variances[0] > 1e-12 else np.inf)
        directions, centre = (np.ascontiguousarray(m @ axes, np.float32) for m in (basis, mean))
        return cls(scaling, longest, columns, directions, centre)

    def with_the_rest(self, rows: Matrix) -> "ContentMap":
        """The same, plus a random projection of what the components leave out: the rare words."""
        scaled = _shortened(self.scaling.apply(rows), self.longest, self.columns)
        planes = np.random.default_rng(0).standard_normal(self.directions.shape, np.float32)
        axes = np.linalg.qr(self.directions)[0]
        planes -= axes @ (axes.T @ planes)
        spread = float(np.sqrt((scaled @ planes).var(axis=0).sum()))
        if spread < _LEAST_REST * self.longest * self.size**0.5:
            return self
        directions = (self.directions + _REST / spread * planes) / (1 + _REST**2) ** 0.5
        return replace(self, directions=directions, mean=(scaled @ directions).mean(axis=0))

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
        if ((columns < 0) | (columns >= scaling.size)).any():
            raise ValueError("its content refers to columns that the features lack")
        directions = contents.finite("directions", np.float32, len(columns), None)
        mean = contents.finite("mean", np.float32, directions.shape[1])
        return cls(scaling, float(contents.meta["longest"]), columns, directions, mean)


def _shortened(scaled: Matrix, longest: float, columns: Array) -> Matrix:
    factors = longest / np.maximum(np.sqrt(squared_lengths(scaled)), longest)
    kept = scaled if len(columns) == scaled.shape[1] else scaled[:, columns]
    return kept.multiply(factors[:, None]).tocsr() if is_sparse(kept) else kept * factors[:, None]


@dataclass(frozen=True)
class Outputs:
    """The definition of Y. It stays as the first fit left it, and so the codes stay valid."""

    targets: Targets
    embedding: Array  # R, for the codes sgn(RL) of step one. It has no rows if there is content.
    label_weight: float = 1.0
    content_maps: Mapping[str, ContentMap] = field(default_factory=dict)
    content_weight: float = 0.0

    @property
    def n_label_outputs(self) -> int:
        """These come first, and each modality's content follows."""
        return self.targets.size + len(self.embedding)

    @property
    def size(self) -> int:
        return sum(self._sizes)

    @property
    def _sizes(self) -> list[int]:
        return [self.n_label_outputs, *(content.size for content in self.content_maps.values())]

    def of(self, block: Mapping[str, Matrix], items: Items) -> Array:
        """What an item lacks, labels or a modality, is zero."""
        parts = [self.of_labels(items.labels)]
        for name, content in self.content_maps.items():
            if name in block:
                parts.append(self.content_weight * items.spread(name, content.of(block[name])))
            else:
                parts.append(np.zeros((len(items), content.size)))
        return np.hstack(parts, dtype=np.float32)

    def of_labels(self, labels: Sparse) -> Array:
        codes = sign(labels @ self.embedding.T)
        return np.hstack([self.label_weight * self.targets.of(labels), codes], dtype=np.float32)

    def known(self, block: Mapping[str, Matrix], items: Items) -> Array:
        """Which of each item's outputs it really has."""
        columns = [are_labelled(items)]
        for name in self.content_maps:
            columns.append(np.zeros(len(items), bool))
            if name in block:
                columns[-1][items.having(name)] = True
        return np.repeat(np.stack(columns, axis=1), self._sizes, axis=1)

    def foreign_to(self, name: str) -> Array:
        """A mask of the outputs that are not a modality's own content; of all, if none is left."""
        mask = np.repeat([True, *(other != name for other in self.content_maps)], self._sizes)
        return mask if mask.any() else ~mask

    def to_contents(self) -> Contents:
        arrays: dict[str, Any] = {"embedding": self.embedding}
        if self.targets.sketch is not None:
            arrays["sketch"] = self.targets.sketch
        maps = {name: content.to_contents() for name, content in self.content_maps.items()}
        for number, contents in enumerate(maps.values()):
            arrays |= contents.nest(str(number))
        meta = {
            "label_weight": self.label_weight,
            "content_weight": self.content_weight,
            "contents": {name: contents.meta for name, contents in maps.items()},
        }
        return Contents("outputs", meta, arrays)

    @classmethod
    def from_contents(cls, contents: Contents, functions: HashFunctions) -> "Outputs":
        meta = contents.meta
        embedding = contents.finite("embedding", np.float64, None, None)
        n_classes = embedding.shape[1]
        sketch = None
        if "sketch" in contents.arrays:
            sketch = contents.finite("sketch", np.float32, n_classes, None)
        maps = {
            name: ContentMap.from_contents(
                contents.nested(str(number), own), functions.modalities[name].feature_map.scaling
            )
            for number, (name, own) in enumerate(meta["contents"].items())
        }
        label_weight = float(meta["label_weight"])
        content_weight = float(meta["content_weight"])
        return cls(Targets(n_classes, sketch), embedding, label_weight, maps, content_weight)
