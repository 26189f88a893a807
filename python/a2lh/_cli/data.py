"""From the command line's arguments to data sets, and to a model's input."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.extras import require
from a2lh._base.types import Array, Matrix
from a2lh._cli.output import remark
from a2lh._files.dataset import Dataset, labels_of
from a2lh._files.loading import load_dataset
from a2lh._files.tables import TableOptions
from a2lh._files.variables import JOINING_IDS
from a2lh._labels import Labels

if TYPE_CHECKING:
    from a2lh import A2LH


@dataclass(frozen=True)
class Selection:
    X: dict[str, Matrix]
    labels: Labels | None
    rows: Array  # In the whole data set.
    own_ids: Array | None  # From its table.

    @property
    def names(self) -> Array:
        return self.rows if self.own_ids is None else self.own_ids

    @property
    def numbers(self) -> Array | None:
        return integer_ids(self.own_ids, self.rows.astype(np.int64))


def integer_ids(ids: Array | None, otherwise: Array | None) -> Array | None:
    if ids is not None and ids.dtype.kind != "i":
        remark("the table's ids are not integers, so an index goes by row numbers instead")
        return otherwise
    return otherwise if ids is None else ids


def paths_of(arguments: Namespace) -> list[Path]:
    return [_name_and_path(text)[1] for text in arguments.data]


def read(arguments: Namespace) -> Dataset:
    sources = [{name: path} if name else path for name, path in map(_name_and_path, arguments.data)]
    options = ("features", "labels", "items", "id_column", "header", "encoding", "decimal")
    dataset = load_dataset(sources, **{option: getattr(arguments, option) for option in options})
    if arguments.run != "info:run":
        left_out = {
            name: note for name, note in dataset.notes.items() if note.startswith("left out")
        }
        if unused := [name for name, note in left_out.items() if JOINING_IDS not in note]:
            remark(f"not using {listing(unused, 6)}; a2lh info says why")
        for name, note in dataset.notes.items():
            if note.startswith("the split, "):
                remark(f"{name} is {note}")
    return dataset


def table_options(arguments: Namespace) -> TableOptions:
    return TableOptions(
        arguments.header, arguments.encoding, arguments.decimal, arguments.id_column
    )


def select(
    dataset: Dataset, asked: str | None, usual: tuple[str, ...], with_labels: bool
) -> Selection:
    """The rows of the split that was asked for, or of the first usual one that the data has."""
    split = asked or next((name for name in usual if name in dataset.splits), "all")
    if split == "database" and split not in dataset.splits and "train" in dataset.splits:
        split = "train"
    if split != "all" and split not in dataset.splits:
        raise ValueError(f"the data has no {split} split, but {listing([*dataset.splits, 'all'])}")
    rows = slice(None) if split == "all" else dataset.splits[split]
    if split != "all" and not asked:
        remark(f"using the {split} split; --split chooses another")
    return Selection(
        {
            name: _with_columns(m[rows], dataset.columns.get(name))
            for name, m in dataset.features.items()
        },
        labels_of(dataset)[rows] if with_labels else None,
        np.arange(len(dataset))[rows],
        None if dataset.ids is None else dataset.ids[rows],
    )


def select_for(model: "A2LH", arguments: Namespace, usual: tuple[str, ...]) -> Selection:
    """The data, under the names of the model's modalities."""
    chosen = select(read(arguments), arguments.split, usual, arguments.use_labels)
    widths = model._fitted.encoder.widths
    wanted = arguments.modality or [*widths]
    if unknown := [name for name in wanted if name not in widths]:
        raise ValueError(f"unknown modality {listing(unknown)}; the model has {listing(widths)}")
    X = {name: chosen.X[name] for name in wanted if name in chosen.X}
    strangers = {name: matrix for name, matrix in chosen.X.items() if name not in widths}
    X |= _match_by_width(strangers, {name: widths[name] for name in wanted if name not in X})
    if (not X and chosen.labels is None) or (arguments.modality and len(X) < len(set(wanted))):
        has = {name: matrix.shape[1] for name, matrix in chosen.X.items()}
        needs = {name: widths[name] for name in wanted}
        raise ValueError(f"the data has the features {has}, but the model needs the widths {needs}")
    if len(X) > 1 and not arguments.modality:
        remark(f"fusing {listing(X)}; --modality chooses among them")
    return replace(chosen, X=X)


def _match_by_width(matrices: Mapping[str, Matrix], widths: Mapping[str, int]) -> dict[str, Matrix]:
    matched = {}
    for name, matrix in matrices.items():
        fitting = [modality for modality, width in widths.items() if width == matrix.shape[1]]
        if len(fitting) > 1 or (fitting and fitting[0] in matched):
            raise ValueError(
                f"{name} or another matrix could be {listing(fitting)}: name the files as "
                "MODALITY=FILE, or choose with --modality and --features"
            )
        if fitting:
            remark(f"taking {name} for the modality {fitting[0]!r}, which has its width")
            matched[fitting[0]] = matrix
        elif widths:
            remark(f"not using {name}: its width, {matrix.shape[1]}, is none of {dict(widths)}")
    return matched


def _name_and_path(text: str) -> tuple[str | None, Path]:
    name, equals, path = text.partition("=")
    return (name, Path(path)) if equals and name and not Path(text).exists() else (None, Path(text))


def _with_columns(matrix: Matrix, columns: list[str] | None) -> Any:
    """As a data frame, so that the model can match a later table's columns by name."""
    if columns is None:
        return matrix
    names = [column.casefold() for column in columns]
    return require("pandas", "files").DataFrame(matrix, columns=names, copy=False)
