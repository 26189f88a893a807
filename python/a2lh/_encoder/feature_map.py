"""From a modality's rows to its features φ."""

from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from a2lh import _core
from a2lh._base.types import Array, Matrix
from a2lh._data.matrices import Csr, as_floats

SCALINGS = ("none", "unit", "standard", "root", "root-unit")

_T = TypeVar("_T")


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


class KnownColumns(NamedTuple):
    """The columns of wide sparse rows that a scaling has entries for, in their order.

    The others count towards a row's length and its distances, and are then dropped.
    """

    numbers: Array
    width: int  # Of the rows as they are given.
    other_scale: float


@dataclass(frozen=True)
class Scaling(Compiled[_core.Scaling]):
    """What happens to a row before the kernel: t = unit(root((x − origin) · scale)).

    The origin and the scale come from the data, so no choice depends on the features' offset or
    unit of measure, and t is near 1 in size, where float32 is safe.
    """

    kind: str
    origin: Array
    scale: Array
    is_sparse: bool  # Whether scaled rows are sparse, however the given ones are stored.
    known: KnownColumns | None = None  # None if it has an entry for every column.

    @property
    def width(self) -> int:
        return self.known.width if self.known else self.size

    @property
    def size(self) -> int:
        """The width of a scaled row."""
        return len(self.origin)

    def _compile(self) -> _core.Scaling:
        kind = self.kind
        return _core.Scaling.of(self.origin, self.scale, "root" in kind, "unit" in kind, self.known)

    def apply(self, rows: Matrix) -> Matrix:
        """The scaled rows in float32, for training."""
        if self.is_sparse:
            return Csr(*self.native.sparse(as_floats(rows)), (rows.shape[0], self.size)).to_scipy()
        return self.native.dense(as_floats(rows))

    def knowing(self, columns: Array) -> "Scaling":
        """The same scaling, which keeps these columns too. New ones come after the others."""
        assert self.known is not None
        new = np.setdiff1d(columns, self.known.numbers)
        origin = np.pad(self.origin, (0, len(new)))
        scale = np.pad(self.scale, (0, len(new)), constant_values=self.known.other_scale)
        known = self.known._replace(numbers=np.concatenate([self.known.numbers, new]))
        return replace(self, origin=origin, scale=scale, known=known)

    def with_every_column(self) -> "Scaling":
        """The same scaling, which drops no column and keeps them in their own order."""
        if self.known is None:
            return self
        origin = np.zeros(self.width)
        origin[self.known.numbers] = self.origin
        scale = np.full(self.width, self.known.other_scale)
        scale[self.known.numbers] = self.scale
        return Scaling(self.kind, origin, scale, self.is_sparse)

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


@dataclass(frozen=True)
class FeatureMap(Compiled[_core.FeatureMap]):
    """φ(x)_i = exp(−gamma · ‖t − anchor_i‖²) − mean_i, for the scaled row t.

    A linear map has no anchors, and φ(x) = t − mean. The mean is an estimate, from a sample: it
    keeps the digits of float32 sums, and what it misses is corrected afterwards.
    """

    scaling: Scaling
    anchors: Matrix | None
    gamma: float
    mean: Array

    @classmethod
    def linear(cls, scaling: Scaling, mean: Array | None = None) -> "FeatureMap":
        """Sparse features keep their mean, or they would not stay sparse."""
        if mean is None or scaling.known:
            mean = np.zeros(scaling.size)
        return cls(scaling, None, 0.0, mean.astype(np.float32))

    @property
    def has_sparse_features(self) -> bool:
        """Then it has a feature for each column that has occurred, and can learn of more."""
        return self.anchors is None and self.scaling.known is not None

    @property
    def width(self) -> int:
        return self.scaling.width

    @property
    def size(self) -> int:
        return len(self.mean)

    def _compile(self) -> _core.FeatureMap:
        scaling = self.scaling
        return _core.FeatureMap.of(
            scaling.native, scaling.is_sparse, self.anchors, self.mean, self.gamma
        )

    def features(self, rows: Matrix) -> Matrix:
        if self.has_sparse_features:
            return self.scaling.apply(rows)
        return self.native.features(as_floats(rows))
