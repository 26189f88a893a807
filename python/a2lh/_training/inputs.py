"""The items of a fit, checked and ready to be read in blocks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from a2lh._base.types import Matrix
from a2lh._data.blocks import Items, LocalSource, Source
from a2lh._data.labels import Labels, parse_labels
from a2lh._data.modalities import by_name, check_matrices, column_names, count_rows, is_lazy


@dataclass(frozen=True)
class TrainingData:
    """The user's X and y. Their values are checked later, block by block."""

    matrices: dict[str, Matrix]
    columns: dict[str, list[str] | None]
    labels: Labels

    @classmethod
    def check(cls, X: Any, y: Any) -> "TrainingData":
        given = by_name(X)
        matrices = check_matrices(given)
        columns = {name: column_names(matrix) for name, matrix in given.items()}
        if count_rows(matrices) == 0:
            raise ValueError("X has no rows to learn from")
        return cls(matrices, columns, labels_for(matrices, y))

    def source(self, block_size: int, n_threads: int) -> Source:
        if not any(map(is_lazy, self.matrices.values())):
            return LocalSource(self.matrices, block_size, n_threads)
        from a2lh._data.dask_blocks import DaskSource

        return DaskSource(self.matrices, block_size)

    def labelled(self) -> Items:
        indicator = self.labels.indicator
        rows = np.flatnonzero(indicator.counts)
        if len(rows) == 0:
            raise ValueError("y has no labels at all: no item belongs to a class")
        if np.isin(np.bincount(indicator.indices), (0, len(rows))).all():
            raise ValueError(
                "y gives every labelled item the same labels, which is one class; "
                "at least two different ones are needed"
            )
        return Items(rows, indicator[rows].to_scipy())

    def unlabelled(self) -> Items:
        return Items(np.flatnonzero(self.labels.indicator.counts == 0))


def labels_for(matrices: Mapping[str, Matrix], y: Any) -> Labels:
    if y is None:
        raise ValueError("A2LH requires y to be passed, but the target y is None: give labels")
    labels = parse_labels(y)
    if len(labels) != count_rows(matrices):
        name = next(iter(matrices))
        raise ValueError(
            f"y has {len(labels)} rows, but modality {name!r} has {count_rows(matrices)}"
        )
    return labels
