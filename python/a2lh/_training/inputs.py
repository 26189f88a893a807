"""The items of a fit, checked and ready to be read in blocks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from a2lh._base.types import Matrix
from a2lh._data.blocks import Items, LocalSource, Source
from a2lh._data.labels import Labels, indicator, parse_labels, warn_of_odd_classes
from a2lh._data.modalities import (
    Presence,
    by_name,
    check_matrices,
    check_present,
    column_names,
    count_rows,
    is_lazy,
    warn_of_reordered_frames,
)


@dataclass(frozen=True)
class TrainingData:
    """The user's X and y. Their values are checked later, block by block."""

    matrices: dict[str, Matrix]
    columns: dict[str, list[str] | None]
    labels: Labels
    present: Presence | None

    @classmethod
    def check(cls, X: Any, y: Any, present: Any = None) -> "TrainingData":
        """Without ``y``, there are no classes and no item has labels."""
        given = by_name(X)
        matrices = check_matrices(given)
        if (n_items := count_rows(matrices)) == 0:
            raise ValueError("X has no rows to learn from")
        columns = {name: column_names(matrix) for name, matrix in given.items()}
        labels = no_labels(n_items) if y is None else labels_for(matrices, y)
        warn_of_reordered_frames({**dict([*given.items()][:1]), "y": y})
        presence = check_present(present, matrices)
        if presence and len(bare := np.flatnonzero(~presence.table.any(axis=1))):
            raise ValueError(f"row {bare[0]} has no modality that is present")
        return cls(matrices, columns, labels, presence)

    def source(self, block_size: int, n_threads: int) -> Source:
        if not any(map(is_lazy, self.matrices.values())):
            return LocalSource(self.matrices, block_size, n_threads)
        from a2lh._data.dask_blocks import DaskSource

        return DaskSource(self.matrices, block_size)

    def items(self) -> Items:
        return Items(np.arange(len(self.labels)), self.labels.matrix, present=self.present)

    def to_learn_from(self, content: float) -> Items:
        """Items without labels teach only a model that has content."""
        indicator = self.labels.indicator
        rows = np.flatnonzero(indicator.counts)
        if content < 1 and len(rows) == 0:
            raise ValueError("y has no labels at all; to learn without labels, use `content=1`")
        if content < 1 and np.isin(np.bincount(indicator.indices), (0, len(rows))).all():
            raise ValueError(
                "y gives every labelled item the same labels, which is one class; "
                "at least two different ones are needed"
            )
        if content < 1:
            warn_of_odd_classes(self.labels)
        items = self.items() if content else self.items()[rows]
        if content == 1:
            items = replace(items, labels=no_labels(len(items)).matrix)
        is_labelled = np.diff(items.labels.indptr) > 0
        for name in self.matrices:
            if (is_labelled | (content == 1))[items.having(name)].sum() < 2:
                raise ValueError(
                    f"modality {name!r} is present in fewer than two of the items to learn from, "
                    "and so cannot be learned"
                )
        return items


def no_labels(n_items: int) -> Labels:
    nothing = np.empty(0, np.int64)
    return Labels(indicator(nothing, nothing, (n_items, 0)), nothing)


def labels_for(matrices: Mapping[str, Matrix], y: Any) -> Labels:
    labels = parse_labels(y)
    if len(labels) != count_rows(matrices):
        name = next(iter(matrices))
        raise ValueError(
            f"y has {len(labels)} rows, but modality {name!r} has {count_rows(matrices)}"
        )
    return labels
