"""What happens to a row before the kernel: t = unit(root((x − origin) · scale)).

The origin and the scale come from the data, so no choice depends on the features' offset or unit
of measure, and t is near 1 in size, where float32 is safe.
"""

from dataclasses import dataclass

import numpy as np

from a2lh import _core
from a2lh._base.types import Array, Matrix
from a2lh._data.matrices import Csr, as_floats

SCALINGS = ("none", "unit", "standard", "root", "root-unit")


@dataclass(frozen=True)
class Scaling:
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
