"""Picking from a data set the rows and the modalities that a model is to be given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from a2lh._base.for_tools import Array, Matrix, listing
from a2lh._data.for_tools import Labels
from a2lh._tools.datasets.dataset import Dataset, labels_of

Tell = Callable[[str], None]  # Receives a sentence on each choice that was made for the user.


@dataclass(frozen=True)
class Selection:
    """Some rows of a data set, as the arguments of `fit` or `encode`."""

    X: dict[str, Matrix]
    labels: Labels | None
    rows: Array  # In the whole data set.
    own_ids: Array | None  # From its table.
    present: dict[str, Array]  # For the modalities that some items lack.

    @property
    def names(self) -> Array:
        return self.rows if self.own_ids is None else self.own_ids


def select(
    dataset: Dataset, requested: str | None, usual: Sequence[str], with_labels: bool, tell: Tell
) -> Selection:
    """The rows of the split that was requested, or of the first usual one that the data has."""
    split = requested or next((name for name in usual if name in dataset.splits), "all")
    if split == "database" and split not in dataset.splits and "train" in dataset.splits:
        split = "train"
    if split != "all" and split not in dataset.splits:
        raise ValueError(f"the data has no {split} split, but {listing([*dataset.splits, 'all'])}")
    rows = slice(None) if split == "all" else dataset.splits[split]
    if split != "all" and not requested:
        tell(f"using the {split} split; `split=` chooses another")
    return Selection(
        {
            name: _with_columns(m[rows], dataset.columns.get(name))
            for name, m in dataset.features.items()
        },
        labels_of(dataset)[rows] if with_labels else None,
        np.arange(len(dataset))[rows],
        None if dataset.ids is None else dataset.ids[rows],
        {name: mask[rows] for name, mask in dataset.present.items()},
    )


def for_model(
    chosen: Selection, widths: Mapping[str, int], modalities: Sequence[str] | None, tell: Tell
) -> Selection:
    """The same items, under the names of a model's modalities. ``widths`` are the model's."""
    needed = modalities or [*widths]
    unknown = [name for name in needed if name not in widths]
    if unknown:
        raise ValueError(f"unknown modality {listing(unknown)}; the model has {listing(widths)}")
    X = {name: chosen.X[name] for name in needed if name in chosen.X}
    strangers = {name: matrix for name, matrix in chosen.X.items() if name not in widths}
    X |= _match_by_width(strangers, {name: widths[name] for name in needed if name not in X}, tell)
    if (not X and chosen.labels is None) or (modalities and len(X) < len(set(needed))):
        has = {name: matrix.shape[1] for name, matrix in chosen.X.items()}
        needs = {name: widths[name] for name in needed}
        raise ValueError(f"the data has the features {has}, but the model needs the widths {needs}")
    if len(X) > 1 and not modalities:
        tell(f"fusing {listing(X)}; `modalities=` chooses among them")
    names = {id(matrix): name for name, matrix in X.items()}
    present = {
        names[id(m)]: chosen.present[n]
        for n, m in chosen.X.items()
        if id(m) in names and n in chosen.present
    }
    return replace(chosen, X=X, present=present)


def _match_by_width(
    matrices: Mapping[str, Matrix], widths: Mapping[str, int], tell: Tell
) -> dict[str, Matrix]:
    matched = {}
    for name, matrix in matrices.items():
        fitting = [modality for modality, width in widths.items() if width == matrix.shape[1]]
        if len(fitting) > 1 or (fitting and fitting[0] in matched):
            raise ValueError(
                f"{name} or another matrix could be {listing(fitting)}: name the files as "
                "MODALITY=FILE, or choose with `modalities=` and `features=`"
            )
        if fitting:
            tell(f"taking {name} for the modality {fitting[0]!r}, which has its width")
            matched[fitting[0]] = matrix
        elif widths:
            tell(f"not using {name}: its width, {matrix.shape[1]}, is none of {dict(widths)}")
    return matched


def _with_columns(matrix: Matrix, columns: list[str] | None) -> Any:
    """As a data frame, so that the model can match a later table's columns by name."""
    if columns is None:
        return matrix
    import pandas

    names = [column.casefold() for column in columns]
    return pandas.DataFrame(matrix, columns=names, copy=False)
