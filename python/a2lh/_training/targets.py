"""The label values that each modality's ridge is asked to predict."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from a2lh._base.types import Array, Sparse

_MOST = 128


def unit_rows(labels: Sparse) -> Sparse:
    counts = np.diff(labels.indptr)
    values = np.repeat(1 / np.sqrt(np.maximum(counts, 1)), counts)
    return sparse.csr_array((values, labels.indices, labels.indptr), shape=labels.shape)


@dataclass(frozen=True)
class Targets:
    """Each label vector beside its unit-length form; with many classes, a random sketch of them."""

    n_classes: int
    sketch: Array | None

    @classmethod
    def draw(cls, n_classes: int, rng: np.random.Generator) -> "Targets":
        if 2 * n_classes <= _MOST:
            return cls(n_classes, None)
        sketch = rng.standard_normal((n_classes, _MOST), np.float32) / _MOST**0.5
        return cls(n_classes, np.linalg.qr(sketch.T)[0].T if n_classes <= _MOST else sketch)

    @property
    def size(self) -> int:
        return 2 * self.n_classes if self.sketch is None else self.sketch.shape[1]

    def of(self, labels: Sparse) -> Array:
        if self.sketch is not None:
            return labels @ self.sketch
        return np.hstack([labels.toarray(), unit_rows(labels).toarray()], dtype=np.float32)
