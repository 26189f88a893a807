"""The fitted hash functions of a model, applied to a block of rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from a2lh import _core
from a2lh._base.types import Array, Codes, Matrix
from a2lh._data.codes import pack_bits
from a2lh._data.matrices import Csr, as_floats
from a2lh._encoder.feature_map import Affine, Compiled, FeatureMap

BlockFunction = Callable[[Mapping[str, Matrix], Csr | None, int], Array]


@dataclass(frozen=True)
class Projection(Compiled[_core.HashFunction]):
    """An affine map of one modality's features, which the native kernel applies to its rows."""

    feature_map: FeatureMap
    affine: Affine

    def _compile(self) -> _core.HashFunction:
        return _core.HashFunction.of(self.feature_map.native, self.affine.weights, self.affine.bias)


@dataclass(frozen=True)
class HashFunction:
    """The way from one modality's rows to the real values of the bits."""

    feature_map: FeatureMap
    alone: Affine  # When this is the only modality given.
    fused: Affine  # Its term in the sum over several.
    columns: list[str] | None = None  # The names of the features, if they came from a table.

    def __post_init__(self) -> None:
        projections = [Projection(self.feature_map, a) for a in (self.alone, self.fused)]
        object.__setattr__(self, "_projections", projections)

    def kernel(self, *, fused: bool) -> _core.HashFunction:
        return vars(self)["_projections"][fused].native


@dataclass(frozen=True)
class HashFunctions:
    """All that encoding needs: a function for each modality, and one for the labels."""

    modalities: Mapping[str, HashFunction]
    fused_bias: Array
    labels: Affine
    classes: Array
    space_id: str
    has_content: bool = False  # Then labels add to an item's features, and do not replace them.
    history: tuple[str, ...] = ()  # A digest for each `partial_fit` that gave classes their codes.

    @property
    def n_bits(self) -> int:
        return len(self.fused_bias)

    @property
    def widths(self) -> dict[str, int]:
        return {name: f.feature_map.width for name, f in self.modalities.items()}

    def project(
        self, block: Mapping[str, Matrix], labels: Csr | None = None, n_threads: int = 1
    ) -> Array:
        """The values of rows that all have the same modalities, and perhaps labels."""
        if labels is None:
            return self._project_features(block, n_threads)
        values = np.empty((labels.shape[0], self.n_bits), np.float32)
        labelled = labels.counts > 0
        terms = self.labels.weights.T[labels.indices]
        values[labelled] = np.add.reduceat(terms, labels.indptr[:-1][labelled]) + self.labels.bias
        if self.has_content and block:
            values[~labelled] = 0
            values += self._project_features(block, n_threads)
        elif len(bare := np.flatnonzero(~labelled)):
            values[bare] = self._project_features({n: m[bare] for n, m in block.items()}, n_threads)
        return values

    def encode(
        self, block: Mapping[str, Matrix], labels: Csr | None = None, n_threads: int = 1
    ) -> Codes:
        if labels is not None or len(block) > 1:
            return pack_bits(self.project(block, labels, n_threads))
        [(name, rows)] = block.items()
        return self.modalities[name].kernel(fused=False).encode(as_floats(rows), n_threads)

    def _project_features(self, block: Mapping[str, Matrix], n_threads: int) -> Array:
        # In the model's order, not the caller's, so that the sum always rounds the same way.
        terms = [
            function.kernel(fused=len(block) > 1).project(as_floats(block[name]), n_threads)
            for name, function in self.modalities.items()
            if name in block
        ]
        return terms[0] if len(terms) == 1 else sum(terms, self.fused_bias)
