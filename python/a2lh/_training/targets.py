"""The label values that each modality's ridge is asked to predict."""

import numpy as np
from scipy import sparse

from a2lh._base.types import Array, Sparse
from a2lh._training.codes.moments import unit_rows

_MOST = 128


class Targets:
    """Each label vector beside its unit-length form; with many classes, a random sketch of them."""

    def __init__(self, n_classes: int, rng: np.random.Generator) -> None:
        self.size = min(2 * n_classes, _MOST)
        self._sketch = None
        if 2 * n_classes > _MOST:
            sketch = rng.standard_normal((n_classes, _MOST), np.float32) / _MOST**0.5
            self._sketch = np.linalg.qr(sketch.T)[0].T if n_classes <= _MOST else sketch

    def of(self, labels: Sparse) -> Array:
        if self._sketch is not None:
            return labels @ self._sketch
        return sparse.hstack([labels, unit_rows(labels)], dtype=np.float32).toarray()
