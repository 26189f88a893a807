"""`load_dataset`: from the user's files to one `Dataset`."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from a2lh._base.for_tools import PathLike, check_choice, holding_warnings, public, warn
from a2lh._data.for_tools import warn_of_odd_classes
from a2lh._tools.datasets import names
from a2lh._tools.datasets.dataset import Dataset, labels_of
from a2lh._tools.datasets.formats.identify import is_parquet_folder
from a2lh._tools.datasets.formats.tables import TableOptions
from a2lh._tools.datasets.layout import roles
from a2lh._tools.datasets.layout.assembly import Assembly
from a2lh._tools.datasets.layout.columns import LabelColumns
from a2lh._tools.datasets.layout.roles import Family
from a2lh._tools.datasets.readers import read_variables
from a2lh._tools.datasets.variables import Variable

Source = PathLike | Mapping[str, PathLike]

_SUFFIXES = (".mat", ".npy", ".npz", ".csv", ".tsv", ".parquet", ".h5")
# These are read from a folder that has none of the above.
_OTHER_SUFFIXES = (".txt", ".dat", ".hdf5", ".jsonl", ".xlsx", ".arff", ".svm", ".fvecs")


@public()
def load_dataset(
    path: Source | Sequence[Source],
    *more_paths: Source,
    features: Sequence[str] | None = None,
    labels: str | Sequence[str] | Literal[False] | None = None,
    items: Literal["rows", "columns"] | None = None,
    id_column: str | Literal[False] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Dataset:
    """Read features, labels and splits from one file or several.

    It reads MATLAB, NumPy, SciPy sparse, CSV, Excel, JSON Lines, Parquet, Arrow, ARFF, svmlight
    and ``.fvecs`` files, and knows the field's conventions. Where files could be read two ways,
    an error or a `DataWarning` names the option that settles it. Nothing is unpickled.

    Parameters
    ----------
    path, *more_paths : paths
        Files or folders; a list of them; or a mapping, which names what each file holds.
    features : list of str, optional
        The variables that are modalities. For ``I_tr`` and ``I_te``, say ``"I"``.
    labels : str, list of str or False, optional
        The variable or column with the labels, several columns of a table, or False for none.
    items : {"rows", "columns"}, optional
        Whether each row or each column of a matrix is an item.
    id_column : str or False, optional
        The name or number, from 1, of the column on which tables are joined, or False for none.
    header : bool, optional
        Whether the first row of a text table names its columns.
    encoding : str, optional
        The encoding of text files, if it is not Unicode or Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark of text tables.

    Examples
    --------
    >>> np.savez("pets.npz", image=np.eye(4, 6), labels=["cat", "dog", "cat", "dog"])
    >>> dataset = load_dataset("pets.npz")
    >>> dataset.features["image"].shape, dataset.classes.tolist()
    ((4, 6), ['cat', 'dog'])
    """
    check_choice("items", items, (None, "rows", "columns"))
    options = TableOptions(
        header, encoding, check_choice("decimal", decimal, (None, ".", ",")), id_column
    )
    sources = [*(path if isinstance(path, list | tuple) else [path]), *more_paths]
    variables = _read_sources(sources, options, labels or None)
    if len(variables) == 1 and (only := variables[0]).is_numeric and only.value.dtype.kind == "f":
        one_item = only.shape[:-1] in ((), (1,)) and not names.names_labels(only.name)
        if one_item and not labels:
            only.value = only.value.reshape(1, -1)
            only.from_table = True
    families = roles.group(variables)

    requested = [features] if isinstance(features, str) else features or []
    chosen = [family for name in requested for family in roles.select(families, name, variables)]
    free = [family for family in families if family not in chosen]
    texts = [family.first.name for family in chosen if not family.first.is_numeric]
    if texts:
        raise ValueError(
            f"{texts[0]} holds text, and features must be numbers: embed the text first"
        )
    label_family: Family | None
    if labels is not False and (stated := [f for f in free if f.first.stated_labels]):
        label_family = roles.only(stated, variables)
    elif labels is None:
        label_family = roles.find_labels(free, chosen, variables)
    else:
        name = labels if isinstance(labels, str) else ",".join(map(str, labels or ()))
        label_family = roles.select(free, name, variables)[0] if labels else None
    candidates = chosen or [f for f in free if f is not label_family and _could_be_features(f)]
    if not candidates and label_family is None:
        raise roles.unclear("there is no matrix of features, and there are no labels", variables)
    dataset = Assembly(variables, families, items).build(candidates, label_family, bool(chosen))
    if label_family is not None:
        warn_of_odd_classes(labels_of(dataset))
    elif labels is None:
        _refuse_labels_that_fit_nothing(free, len(dataset), variables)
    return dataset


def _refuse_labels_that_fit_nothing(
    families: list[Family], n_items: int, variables: list[Variable]
) -> None:
    for family in families:
        count = max(family.first.shape)
        if (
            family.first.is_vector
            and names.names_y(family.own_name)
            and count > n_items
            and len(family.members) == 1
        ):
            raise roles.unclear(
                f"{family.first.name} has {count} labels, but no matrix has that many items. "
                "Sparse features that are stored as (row, column, value) must become a sparse "
                "matrix; to read the file without labels, say `labels=False`",
                variables,
            )


def read_labels(path: Path, name: str | None, options: TableOptions) -> Dataset:
    """The labels in a file: its one variable, or the named one without its other splits."""
    variables = read_variables(path, options, None if name else "labels", name)
    exact = [variable for variable in variables if variable.name == name]
    families = roles.group(exact or variables)
    stated = [family for family in families if family.first.stated_labels]
    named = stated or (roles.select(families, name, variables) if name else [])
    family = named[0] if named else roles.find_labels(families, [], variables)
    if family is None or len(family.members) > 1:
        raise roles.unclear(
            f"say which variable of {path} holds the labels, as FILE:VARIABLE", variables
        )
    # Without features to go by, a label matrix has more items than classes.
    wide = family.first.shape[0] < family.first.shape[-1] and family.first.from_matlab
    items = None if family.first.is_vector else "columns" if wide else "rows"
    return Assembly(variables, families, items).build([], family, False)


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


def _read_sources(
    sources: Sequence[Any], options: TableOptions, labels: LabelColumns
) -> list[Variable]:
    """Tables that turn out to share a key are read again, with that key as their ids."""
    with holding_warnings() as doubts:
        variables = _read_all(sources, options, labels)
    key = _shared_key(variables)
    if key:
        warn(f"the tables are joined on {key!r}; say `id_column=False` to pair rows by position")
        return _read_all(sources, replace(options, id_column=key), labels)
    for doubt in doubts:
        warn(doubt)
    return variables


def _read_all(
    sources: Sequence[Any], options: TableOptions, labels: LabelColumns
) -> list[Variable]:
    """The variables of every file, and an unusable one for each file that was passed over."""
    files: list[tuple[str | None, Path]] = []
    passed_over: list[Path] = []
    for source in sources:
        if isinstance(source, Mapping):
            files += [(name, Path(path)) for name, path in source.items()]
        elif not isinstance(source, str | os.PathLike):
            raise ValueError(f"expected the path of a file, not {source!r}")
        elif Path(source).is_dir() and not is_parquet_folder(Path(source)):
            inside = sorted(p for p in Path(source).iterdir() if not p.name.startswith("."))
            usual = [path for path in inside if path.suffix.lower() in _SUFFIXES]
            usual = usual or [path for path in inside if path.suffix.lower() in _OTHER_SUFFIXES]
            files += [(None, path) for path in usual]
            passed_over += [path for path in inside if path not in usual]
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
    twice = [name for name, times in Counter(v.name for v in every).items() if times > 1]
    if twice:
        raise ValueError(f"{twice[0]!r} is given twice; name the files apart, as NAME=FILE")
    _require_id_column(every, options.id_column)
    reason = "a file of this kind is read only if it is named"
    return every + [Variable(path.name, unusable=reason) for path in passed_over]


def _require_id_column(variables: list[Variable], requested: str | bool | None) -> None:
    """Tables may name their ids differently, but one must have the column that was asked for."""
    found = [variable for variable in variables if variable.ids is not None]
    if isinstance(requested, str) and found and not any(v.ids_were_asked for v in found):
        raise roles.unclear(f"no table has a column {requested!r} to take ids from", variables)


def _shared_key(variables: list[Variable]) -> str | None:
    """A column of distinct values that tables without ids have in common, whatever its name."""
    tables = {id(v.keys): v for v in variables if v.keys is not None}.values()
    if len(tables) < 2 or all(v.ids is not None and not v.ids_are_index for v in tables):
        return None
    first, *others = (v.keys or {} for v in tables)
    for name, values in first.items():
        if all(
            2 * len(values & keys.get(name, set())) > max(len(keys.get(name, ())), 8)
            for keys in others
        ):
            return name
    return None
