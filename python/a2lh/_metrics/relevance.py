"""How relevant one item is to another, by their labels."""

import numpy as np

from a2lh._base.types import Array, Sparse


def label_overlap(left: Sparse, right: Sparse) -> Array:
    """The Jaccard overlap of every pair: the labels that they share, over those that either has."""
    few_classes = left.shape[1] <= 256
    shared = left.toarray() @ right.toarray().T if few_classes else (left @ right.T).toarray()
    counts = [np.diff(labels.indptr).astype(np.float32) for labels in (left, right)]
    return shared / np.maximum(counts[0][:, None] + counts[1] - shared, 1)
