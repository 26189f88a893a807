"""From a modality's rows to its features φ."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from a2lh import _core
from a2lh._base.types import Array, Matrix
from a2lh._data.matrices import Csr, as_floats

SCALINGS = ("none", "unit", "standard", "root", "root-unit")

_T = TypeVar("_T")


@dataclass(frozen=True)
class Scaling:
    """What happens to a row before the kernel: t = unit(root((x − origin) · scale)).

    The origin and the scale come from the data, so no choice depends on the features' offset or
    unit of measure, and t is near 1 in size, where float32 is safe.
    """

    kind: str
    origin: Array
    scale: Array
    is_sparse: bool  # Whether scaled rows are sparse, however the given ones are stored.

    def native(self) -> _core.Scaling:
        return _core.Scaling.of(self.origin, self.scale, "root" in self.kind, "unit" in self.kind)

    def apply(self, rows: Matrix) -> Matrix:
        """The scaled rows in float32, for training."""
        if self.is_sparse:
            return Csr(*self.native().sparse(as_floats(rows)), rows.shape).to_scipy()
        return self.native().dense(as_floats(rows))

    def identity(self) -> "Scaling":
        """The scaling for rows that this one has already been applied to."""
        return Scaling("none", np.zeros_like(self.origin), np.ones_like(self.scale), self.is_sparse)


@dataclass(frozen=True)
class Affine:
    """values = features · weightsᵀ + bias, in float32, with one row of weights per bit."""

    weights: Array
    bias: Array

    @classmethod
    def of(cls, weights: Array, bias: Array) -> "Affine":
        return cls(np.ascontiguousarray(weights, np.float32), bias.astype(np.float32))

    def widened(self, n_inputs: int) -> "Affine":
        """The same map for more inputs, which it ignores."""
        padding = (0, 0), (0, n_inputs - self.weights.shape[1])
        return Affine(np.pad(self.weights, padding), self.bias)


class Compiled(Generic[_T]):
    """A frozen dataclass with a native twin, which is built on first use and is never pickled.

    Unlike `functools.cached_property` this takes no lock, which a forked child could inherit.
    """

    def _compile(self) -> _T:
        raise NotImplementedError

    @property
    def native(self) -> _T:
        built = vars(self).get("_native")
        if built is None:
            built = vars(self)["_native"] = self._compile()
        return built

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in dict(vars(self)).items() if name != "_native"}


@dataclass(frozen=True)
class FeatureMap(Compiled[_core.FeatureMap]):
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

    def _compile(self) -> _core.FeatureMap:
        scaling = self.scaling
        return _core.FeatureMap.of(
            scaling.native(), scaling.is_sparse, self.anchors, self.mean, self.gamma
        )

    def features(self, rows: Matrix) -> Array:
        return self.native.features(as_floats(rows))
