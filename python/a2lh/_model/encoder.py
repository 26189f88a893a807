"""The fitted hash functions, applied to a block of rows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from a2lh._base.types import Array, Codes, Matrix, Sparse
from a2lh._codes import pack_bits
from a2lh._model.features import Affine, FeatureMap


@dataclass(frozen=True)
class HashFunction:
    feature_map: FeatureMap
    alone: Affine  # When this is the only modality given.
    fused: Affine  # Its term in the sum over several.


@dataclass(frozen=True)
class Encoder:
    functions: Mapping[str, HashFunction]
    fused_bias: Array
    labels: Affine

    @property
    def n_bits(self) -> int:
        return len(self.fused_bias)

    @property
    def widths(self) -> dict[str, int]:
        return {name: len(f.feature_map.scaling.origin) for name, f in self.functions.items()}

    def project(self, block: Mapping[str, Matrix], labels: Sparse | None = None) -> Array:
        """Rows with labels get their labels' values, and the others their features'."""
        if labels is None:
            return self._project_features(block)
        values = labels @ self.labels.weights.T + self.labels.bias
        if len(bare := np.flatnonzero(np.diff(labels.indptr) == 0)):
            values[bare] = self._project_features({n: rows[bare] for n, rows in block.items()})
        return values

    def encode(self, block: Mapping[str, Matrix], labels: Sparse | None = None) -> Codes:
        if labels is not None or len(block) > 1:
            return pack_bits(self.project(block, labels))
        [(name, rows)] = block.items()
        return self.functions[name].feature_map.encode(rows, self.functions[name].alone)

    def _project_features(self, block: Mapping[str, Matrix]) -> Array:
        # In the model's order, not the caller's, so that the sum always rounds the same way.
        given = [(f, block[name]) for name, f in self.functions.items() if name in block]
        if len(given) == 1:
            return given[0][0].feature_map.project(given[0][1], given[0][0].alone)
        return sum((f.feature_map.project(rows, f.fused) for f, rows in given), self.fused_bias)
