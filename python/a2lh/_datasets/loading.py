"""`load_dataset`: from the user's files to one `Dataset`."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from a2lh._base.checks import check_choice
from a2lh._base.public import public
from a2lh._base.types import PathLike
from a2lh._datasets import names
from a2lh._datasets.dataset import Dataset
from a2lh._datasets.formats.tables import TableOptions
from a2lh._datasets.layout import roles
from a2lh._datasets.layout.assembly import Assembly
from a2lh._datasets.layout.roles import Family
from a2lh._datasets.readers import read_variables
from a2lh._datasets.variables import Variable

Source = PathLike | Mapping[str, PathLike]
_SUFFIXES = (".mat", ".npy", ".npz", ".csv", ".tsv", ".parquet", ".h5")
_PERHAPS_DATA = (".txt", ".dat", ".hdf5")


@public()
def load_dataset(
    path: Source | Sequence[Source],
    *more_paths: Source,
    features: Sequence[str] | None = None,
    labels: str | Literal[False] | None = None,
    items: Literal["rows", "columns"] | None = None,
    id_column: str | Literal[False] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Dataset:
    """Read features, labels and splits from one file or several.

    MATLAB v5 and v7.3, ``.npy``, ``.npz``, SciPy sparse, CSV, TSV, plain text and Parquet are
    read, and the field's conventions are known. Where files could be read two ways, the error
    names the option that settles it. Nothing is unpickled.

    Parameters
    ----------
    path, *more_paths : paths
        Files or folders; a list of them; or a mapping, which names what each file holds.
    features : list of str, optional
        The variables that are modalities. For ``I_tr`` and ``I_te``, say ``"I"``.
    labels : str or False, optional
        The variable or column with the labels, or False for none.
    items : {"rows", "columns"}, optional
    id_column : str or False, optional
        The name or number, from 1, of the column on which tables are joined, or False for none.
    header : bool, optional
    encoding : str, optional
    decimal : {".", ","}, optional
    """
    check_choice("items", items, (None, "rows", "columns"))
    options = TableOptions(
        header, encoding, check_choice("decimal", decimal, (None, ".", ",")), id_column
    )
    sources = [*(path if isinstance(path, list | tuple) else [path]), *more_paths]
    variables = _read_all(sources, options, labels or None)
    if len(variables) == 1 and (only := variables[0]).is_numeric and only.value.dtype.kind == "f":
        one_item = only.shape[:-1] in ((), (1,)) and not names.names_labels(only.name)
        if one_item and not labels:
            only.value, only.from_table = only.value.reshape(1, -1), True
    families = roles.group(variables)

    wanted = [features] if isinstance(features, str) else features or []
    chosen = [family for name in wanted for family in roles.select(families, name, variables)]
    free = [family for family in families if family not in chosen]
    if labels is None:
        label_family = roles.find_labels(free, chosen, variables)
    else:
        label_family = roles.select(free, labels, variables)[0] if labels else None
    candidates = chosen or [f for f in free if f is not label_family and _could_be_features(f)]
    if not candidates and label_family is None:
        raise roles.unclear("there is no matrix of features, and there are no labels", variables)
    return Assembly(variables, families, items).build(candidates, label_family, bool(chosen))


def read_labels(path: Path, name: str | None, options: TableOptions) -> Dataset:
    """The labels in a file: its one variable, or the named one without its other splits."""
    variables = read_variables(path, options, None if name else "labels", name)
    exact = [variable for variable in variables if variable.name == name]
    families = roles.group(exact or variables)
    family = (
        roles.select(families, name, variables)[0]
        if name
        else roles.find_labels(families, [], variables)
    )
    if family is None or len(family.members) > 1:
        raise roles.unclear(
            f"say which variable of {path} holds the labels, as FILE:VARIABLE", variables
        )
    # Without features to go by, a label matrix has more items than classes.
    wide = family.first.shape[0] < family.first.shape[-1] and family.first.from_matlab
    items = None if family.first.is_vector else "columns" if wide else "rows"
    return Assembly(variables, families, items).build([], family, False)


def _read_all(sources: Sequence[Any], options: TableOptions, labels: str | None) -> list[Variable]:
    """The variables of every file, and an unusable one for each file that was passed over."""
    files: list[tuple[str | None, Path]] = []
    passed_over: list[Path] = []
    for source in sources:
        if isinstance(source, Mapping):
            files += [(name, Path(path)) for name, path in source.items()]
        elif not isinstance(source, str | os.PathLike):
            raise ValueError(f"expected the path of a file, not {source!r}")
        elif Path(source).is_dir():
            inside = sorted(p for p in Path(source).iterdir() if not p.name.startswith("."))
            files += [(None, path) for path in inside if path.suffix.lower() in _SUFFIXES]
            passed_over += [path for path in inside if path.suffix.lower() in _PERHAPS_DATA]
        else:
            files.append((None, Path(source)))
    if not files:
        raise ValueError("there are no data files to read")
    read = [(path, read_variables(path, options, name, labels)) for name, path in files]
    # Names that recur, as X does in train.mat and test.mat, are told apart by file, then by folder.
    for by_folder in (False, True):
        times = Counter(variable.name for _, variables in read for variable in variables)
        for path, variables in read:
            context = path.resolve().parent.name if by_folder else path.stem
            for variable in variables:
                if times[variable.name] > 1 and not variable.name.startswith(context):
                    variable.name = f"{context}_{variable.name}"
    every = [variable for _, variables in read for variable in variables]
    if twice := [name for name, times in Counter(v.name for v in every).items() if times > 1]:
        raise ValueError(f"{twice[0]!r} is given twice; name the files apart, as NAME=FILE")
    _require_id_column(every, options.id_column)
    reason = "a file of this kind is read only if it is named"
    return every + [Variable(path.name, unusable=reason) for path in passed_over]


def _require_id_column(variables: list[Variable], wanted: str | bool | None) -> None:
    """Tables may name their ids differently, but one must have the column that was asked for."""
    found = [variable for variable in variables if variable.ids is not None]
    if isinstance(wanted, str) and found and not any(v.ids_were_asked for v in found):
        raise roles.unclear(f"no table has a column {wanted!r} to take ids from", variables)


def _could_be_features(family: Family) -> bool:
    first = family.first
    other_role = roles.marks_split(family) or roles.is_by_product(family)
    if not first.is_numeric or names.names_labels(family.own_name) or other_role:
        return False
    is_matrix = any(len(v.shape) == 2 and not v.is_vector for v in family.members.values())
    return is_matrix or (
        len(first.shape) == 2
        and (bool(first.cell) or (first.alone and names.names_modality(family.own_name)))
    )
