"""From a modality's rows to its features φ, and on through a hash function."""

import functools
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from a2lh import _core
from a2lh._base.threads import checkpoint
from a2lh._base.types import Array, Codes, Matrix
from a2lh._data.codes import pack_bits
from a2lh._encoder.scaling import Scaling, squared_lengths


@dataclass(frozen=True)
class Affine:
    """values = features · weightsᵀ + bias, in float32, with one row of weights a bit."""

    weights: Array
    bias: Array

    @classmethod
    def of(cls, weights: Array, bias: Array) -> "Affine":
        return cls(np.ascontiguousarray(weights, np.float32), bias.astype(np.float32))


@dataclass(frozen=True)
class FeatureMap:
    """φ(x)_i = exp(−gamma · ‖t − anchor_i‖²) − mean_i, for the scaled row t.

    Variant K has no anchors, and φ(x) = t − mean. The mean is an estimate, from a sample: it keeps
    the digits of float32 sums, and what it misses is corrected afterwards.
    """

    scaling: Scaling
    anchors: Matrix | None
    gamma: float
    mean: Array

    @property
    def width(self) -> int:
        return len(self.scaling.origin)

    @property
    def size(self) -> int:
        return len(self.mean)

    @functools.cached_property
    def _kernel(self) -> _core.Rbf | None:
        if self.anchors is None:
            return None
        stored = self.anchors.T.tocsr() if self.scaling.is_sparse else self.anchors
        return _core.Rbf.of(stored, squared_lengths(self.anchors), self.mean, self.gamma)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def features(self, rows: Matrix) -> Array:
        return self.features_of_scaled(self.scaling.apply(rows))

    def features_of_scaled(self, scaled: Matrix) -> Array:
        checkpoint()
        if self._kernel is not None:
            return self._kernel.features(scaled)
        return (scaled.toarray() if self.scaling.is_sparse else scaled) - self.mean

    def project(self, rows: Matrix, affine: Affine) -> Array:
        if self._kernel is not None:
            return self._kernel.project(self.scaling.apply(rows), affine.weights, affine.bias)
        # In float64, what the batch changes in the order of the sums is lost in the rounding.
        values = self.features(rows).astype(np.float64) @ affine.weights.T
        return values.astype(np.float32) + affine.bias

    def encode(self, rows: Matrix, affine: Affine) -> Codes:
        if self._kernel is not None:
            return self._kernel.encode(self.scaling.apply(rows), affine.weights, affine.bias)
        return pack_bits(self.project(rows, affine))
