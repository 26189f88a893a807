"""The items of a fit, checked and ready to be read in blocks, and the memory that they need."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from a2lh._base.machine import require_memory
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
    has_sparse_blocks,
    is_lazy,
    warn_of_reordered_frames,
)
from a2lh._training.config import Config

_SAMPLE_ROWS = 20_000  # The stages after the sums see no more items than these.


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
        n_items = count_rows(matrices)
        if n_items == 0:
            raise ValueError("X has no rows to learn from")
        columns = {name: column_names(matrix) for name, matrix in given.items()}
        labels = no_labels(n_items) if y is None else labels_for(matrices, y)
        warn_of_reordered_frames({**dict([*given.items()][:1]), "y": y})
        presence = check_present(present, matrices)
        if presence and not presence.table.any(axis=1).all():
            row = presence.table.any(axis=1).argmin()
            raise ValueError(f"row {row} has no modality that is present")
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


def sample_size(config: Config, n_items: int) -> int:
    return min(n_items, max(_SAMPLE_ROWS, config.features.n_anchors or 0))


def require_room(config: Config, data: TrainingData) -> None:
    """Refuse a fit that cannot fit in memory. The factors count each matrix's float64 copies."""
    matrices = [*data.matrices.values()]
    n_items = len(data.labels)
    n_anchors = config.features.n_anchors
    n_bits = config.solver.n_bits
    sizes = [min(n_anchors, n_items) if n_anchors else m.shape[1] for m in matrices]
    n_seen = sum(size if config.solver.full_size else min(size, max(128, n_bits)) for size in sizes)
    block = min(config.features.block_size, n_items)
    n_running = min(config.n_threads, -(-n_items // block))

    for_features = sum(size * (size * (4 + n_running) + block * n_running / 2) for size in sizes)
    advice = "lower n_anchors" if n_anchors else "lower the number of features"
    if config.solver.full_size:
        for_features += n_seen * (n_seen * 7 + block * n_running)
        advice += ", or use A2LH() for A2LH.paper()"
    per_class = 12 * n_bits + (6 + 2 * n_running) * n_seen
    per_bit = 12 * n_bits + 4 * sample_size(config, n_items) * len(sizes) + 6 * sum(sizes)
    per_column = 3 * min(n_items, max(5000, n_anchors or 0))
    n_dense_columns = sum(m.shape[1] for m in matrices if not has_sparse_blocks(m))
    per_item = 12 + n_bits / 16 + (3 * n_bits if config.solver.variant == "B" else 0)
    costs = {
        advice: for_features,
        "use fewer classes": per_class * len(data.labels.classes),
        "lower n_bits": per_bit * n_bits,
        "reduce the width of the dense features, or store them sparse": per_column
        * n_dense_columns,
        "fit on a sample of the items, and encode the rest": per_item * n_items,
    }
    require_memory(8 * sum(costs.values()), "this fit", max(costs, key=costs.__getitem__))
