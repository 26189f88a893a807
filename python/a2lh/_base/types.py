"""Names for the kinds of array that pass between modules."""

import os
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Codes: TypeAlias = NDArray[np.uint64]
Ids: TypeAlias = NDArray[np.int64]
Sparse: TypeAlias = Any  # A scipy.sparse.csr_array. SciPy ships no types.
Matrix: TypeAlias = Any  # An Array, a Sparse or a Dask array, with one row per item.
PathLike: TypeAlias = str | os.PathLike[str]
