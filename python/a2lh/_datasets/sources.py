"""From the files and folders that a user names to one list of variables."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from a2lh._base.errors import warn
from a2lh._datasets.formats.identify import is_parquet_folder
from a2lh._datasets.formats.tables import TableOptions
from a2lh._datasets.layout import roles
from a2lh._datasets.layout.columns import LabelColumns
from a2lh._datasets.readers import read_variables
from a2lh._datasets.variables import Variable

_SUFFIXES = (".mat", ".npy", ".npz", ".csv", ".tsv", ".parquet", ".h5")
# These are read from a folder that has none of the above.
_OTHER_SUFFIXES = (".txt", ".dat", ".hdf5", ".jsonl", ".xlsx", ".arff", ".svm", ".fvecs")


def read_sources(
    sources: Sequence[Any], options: TableOptions, labels: LabelColumns
) -> list[Variable]:
    """Tables that turn out to share a key are read again, with that key as their ids."""
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        variables = _read_all(sources, options, labels)
    if key := _shared_key(variables):
        warn(f"the tables are joined on {key!r}; say `id_column=False` to pair rows by position")
        return _read_all(sources, replace(options, id_column=key), labels)
    for doubt in doubts:
        warnings.warn(doubt.message, stacklevel=3)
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
    if twice := [name for name, times in Counter(v.name for v in every).items() if times > 1]:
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
