"""The products over all items that stand in for the items themselves."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from a2lh import _core
from a2lh._base.types import Array, Sparse
from a2lh._data.blocks import Additive
from a2lh._training.linalg import Cholesky, SparseSolver, product
from a2lh._training.outputs import unit_rows

_MOST_DENSE_CLASSES = 512


class LabelMoments:
    """What the solver needs of the labels, and so of S, equations (6) to (8). A row is an item."""

    def __init__(self, labels: Sparse) -> None:
        self.n_items, self.n_classes = labels.shape
        factor = sparse.hstack([unit_rows(labels), np.ones((self.n_items, 1))], format="csr")
        factor = sparse.csr_array(factor)
        transposed = labels.T.astype(np.float64).tocsr()
        self.LL: Sparse = transposed @ labels
        self.LF: Sparse = transposed @ factor
        self.FF: Sparse = (factor.T @ factor).tocsr()
        self.L_total: Array = transposed.sum(axis=1)
        self.F_total: Array = factor.sum(axis=0)
        self.D: Array = np.append(np.full(self.n_classes, 2.0), -1.0)
        self.similarity_squared_norm = _core.similarity_squared_norm(labels)
        self.LL_factor = SparseSolver(self.LL) if self.has_many else Cholesky(self.LL.toarray())

    @property
    def has_many(self) -> bool:
        """Whether there are too many classes for dense matrices of classes by classes."""
        return self.n_classes > _MOST_DENSE_CLASSES


@dataclass(frozen=True)
class Products(Additive):
    """A matrix X, summed over the items against itself and against the labels."""

    gram: Array  # XXᵀ
    F: Array  # FXᵀ
    L: Array  # LXᵀ

    @classmethod
    def of(cls, labels: Sparse, values: Array) -> "Products":
        """The sums of one block. Here both matrices have one row per item."""
        return cls(values.T @ values, _core.similarity_reduce(labels, values), labels.T @ values)


@dataclass(frozen=True)
class FeatureMoments:
    """The centred features φ of all modalities, stacked, against themselves and the labels."""

    gram: Array  # φφᵀ
    F: Array  # Fφᵀ
    L: Array  # Lφᵀ
    mean: Array  # What a block's features still need subtracted to be centred.
    sizes: tuple[int, ...]  # The rows of each modality.
    squared_norms: Array  # ‖φ_m‖², with the part that lies outside these rows.


@dataclass(frozen=True)
class CodeMoments:
    """The codes B against themselves, the labels and the features."""

    gram: Array  # BBᵀ
    F: Array  # FBᵀ
    L: Array  # LBᵀ
    features: Array  # φBᵀ


class Moments:
    """ZZᵀ and LZᵀ, with the slices that find F, B and each φ_m in Z."""

    def __init__(self, labels: LabelMoments, features: FeatureMoments, codes: CodeMoments) -> None:
        edges = np.cumsum([0, labels.n_classes + 1, len(codes.gram), *features.sizes]).tolist()
        self.F, self.B, *self.modalities = map(slice, edges, edges[1:])
        self.features = slice(self.B.stop, None)
        self._labels = labels
        # The classes' own blocks stay sparse. These are the other rows of ZZᵀ and columns of LZᵀ.
        self._rows: Array = np.block(
            [
                [codes.F.T, codes.gram, codes.features.T],
                [features.F.T, codes.features, features.gram],
            ]
        )
        self._columns: Array = np.hstack([codes.L, features.L])
        self.BZ = self._rows[: len(codes.gram)]
        self.BL = codes.L.T

    def times_ZZ(self, A: Array, n_threads: int = 1) -> Array:
        """AZZᵀ"""
        on_F = A[:, self.F]
        rest = slice(self.F.stop, None)
        result = product(A[:, rest], self._rows, n_threads)
        result[:, self.F] += on_F @ self._labels.FF
        result[:, rest] += on_F @ self._rows[:, self.F].T
        return result

    def times_LZ(self, R: Array) -> Array:
        """RLZᵀ"""
        return np.hstack([R @ self._labels.LF, R @ self._columns])
