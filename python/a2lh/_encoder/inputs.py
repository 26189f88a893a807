"""Matching the features and labels that a user passes with those that a model was fitted on."""

from typing import Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.types import Matrix
from a2lh._data.labels import indicator, parse_labels
from a2lh._data.matrices import Csr
from a2lh._data.modalities import by_name, check_matrices, count_rows, has_names, match_columns
from a2lh._encoder.hash_functions import HashFunctions


def check_query(functions: HashFunctions, X: Any, y: Any) -> tuple[dict[str, Matrix], Csr | None]:
    """Matrices of the fitted modalities, and labels on the fitted classes."""
    if X is None and y is None:
        raise ValueError("there is nothing to encode: give features, labels or both")
    labels = None if y is None else _learned_labels(functions, y)
    if labels is not None and (X is None or (has_names(X) and not by_name(X))):
        if len(bare := np.flatnonzero(labels.counts == 0)):
            raise ValueError(
                f"row {bare[0]} has no labels that a training item had, "
                "and there are no features to encode"
            )
        return {}, labels

    widths = functions.widths
    if len(widths) > 1 and not has_names(X):
        raise ValueError(
            f"this model has the modalities {listing(widths)}: "
            f"say which this is, as in {{{next(iter(widths))!r}: X}}"
        )
    given = by_name(X, next(iter(widths)))
    if unknown := [name for name in given if name not in widths]:
        raise ValueError(f"unknown modality {listing(unknown)}; this model has {listing(widths)}")
    matrices = check_matrices(
        {
            name: match_columns(name, m, functions.modalities[name].columns)
            for name, m in given.items()
        }
    )
    for name, matrix in matrices.items():
        if matrix.shape[1] != widths[name]:
            raise ValueError(
                f"modality {name!r} has the wrong width: X has {matrix.shape[1]} features, "
                f"but A2LH is expecting {widths[name]} features as input"
            )
    if labels is not None and labels.shape[0] != count_rows(matrices):
        raise ValueError(f"X has {count_rows(matrices)} rows, but labels has {labels.shape[0]}")
    return matrices, labels


def _learned_labels(functions: HashFunctions, y: Any) -> Csr:
    """A class without training items has no code, so it counts as no label."""
    labels = parse_labels(y, len(functions.classes)).aligned_to(functions.classes)
    learned = np.count_nonzero(functions.labels.weights, axis=0) > 0
    if learned.all():
        return labels
    rows, columns = labels.entry_rows, labels.indices
    return indicator(rows[learned[columns]], columns[learned[columns]], labels.shape)
