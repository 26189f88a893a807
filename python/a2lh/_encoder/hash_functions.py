"""The fitted hash functions of a model, applied to a block of rows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from a2lh._base.types import Array, Codes, Matrix
from a2lh._data.codes import pack_bits
from a2lh._data.matrices import Csr
from a2lh._encoder.feature_map import Affine, FeatureMap


@dataclass(frozen=True)
class HashFunction:
    """The way from one modality's rows to the real values of the bits."""

    feature_map: FeatureMap
    alone: Affine  # When this is the only modality given.
    fused: Affine  # Its term in the sum over several.
    columns: list[str] | None = None  # The names of the features, if they came from a table.


@dataclass(frozen=True)
class HashFunctions:
    """All that encoding needs: a function for each modality, and one for the labels."""

    modalities: Mapping[str, HashFunction]
    fused_bias: Array
    labels: Affine
    classes: Array
    space_id: str

    @property
    def n_bits(self) -> int:
        return len(self.fused_bias)

    @property
    def widths(self) -> dict[str, int]:
        return {name: f.feature_map.width for name, f in self.modalities.items()}

    def project(self, block: Mapping[str, Matrix], labels: Csr | None = None) -> Array:
        """Rows with labels get their labels' values, and the others their features'."""
        if labels is None:
            return self._project_features(block)
        values, labelled = np.empty((labels.shape[0], self.n_bits), np.float32), labels.counts > 0
        terms = self.labels.weights.T[labels.indices]
        values[labelled] = np.add.reduceat(terms, labels.indptr[:-1][labelled]) + self.labels.bias
        if len(bare := np.flatnonzero(~labelled)):
            values[bare] = self._project_features({n: rows[bare] for n, rows in block.items()})
        return values

    def encode(self, block: Mapping[str, Matrix], labels: Csr | None = None) -> Codes:
        if labels is not None or len(block) > 1:
            return pack_bits(self.project(block, labels))
        [(name, rows)] = block.items()
        return self.modalities[name].feature_map.encode(rows, self.modalities[name].alone)

    def _project_features(self, block: Mapping[str, Matrix]) -> Array:
        # In the model's order, not the caller's, so that the sum always rounds the same way.
        given = [(f, block[name]) for name, f in self.modalities.items() if name in block]
        if len(given) == 1:
            return given[0][0].feature_map.project(given[0][1], given[0][0].alone)
        return sum((f.feature_map.project(rows, f.fused) for f, rows in given), self.fused_bias)
