"""A table's columns as variables: ids, labels, and one or more matrices of features."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.errors import warn
from a2lh._base.types import Array
from a2lh._datasets import names
from a2lh._datasets.cells.lists import label_separator, split_labels
from a2lh._datasets.cells.numerals import parse_vector
from a2lh._datasets.formats.tables import Table, TableOptions
from a2lh._datasets.layout.id_columns import (
    find_id_columns,
    ids_of,
    is_named,
    is_whole,
    possible_keys,
)
from a2lh._datasets.variables import Variable

LabelColumns = str | Sequence[str] | None
_OTHERS = "other"
_VECTOR = re.compile(r"\[[-+\d.eE,;\s]+\]|(?:[-+]?\d*\.\d+(?:[eE][-+]?\d+)?[,;\s]+){2,}[-+\d.eE]+")


def table_variables(
    table: Table, stem: str, options: TableOptions, label_column: LabelColumns
) -> list[Variable]:
    """The features are named ``stem``, and every other column ``stem.column``."""
    empty, dtypes = table.frame.isna().all().tolist(), table.frame.dtypes.tolist()
    labels = _label_columns(table, label_column)
    columns = [c for c in range(len(table.names)) if not empty[c] or table.names[c]]
    id_columns = [c for c in find_id_columns(table, columns, options.id_column) if c not in labels]
    variables, numeric = [], []
    if labels:
        variables.append(_stated_labels(table, stem, labels))
    for column in (c for c in columns if c not in labels):
        title = table.title(column)
        name, is_plain = f"{stem}.{title}", dtypes[column].kind in "biuf"
        is_label = not title[-1].isdigit() and names.names_labels(title)
        if not is_plain and not is_label and (vectors := _vectors(table, column)) is not None:
            variables.append(Variable(name, vectors))
            id_columns = [c for c in id_columns if c != column]
        elif column in id_columns:
            joins = column == id_columns[0]
            variables.append(Variable(name, unusable="it holds ids", joins_tables=joins))
        elif not is_plain and isinstance(table.frame[column].iloc[0], dict):
            variables.append(Variable(name, unusable="it holds records, not numbers or labels"))
        elif title[:2].casefold() == "is" and names.take_split(title)[0].casefold() == "is":
            variables.append(Variable(name, table.numbers([column]).ravel()))  # As is_train.
        elif is_label or _is_y(table, column) or not (table.numeric[column] or empty[column]):
            variables.append(Variable(name, _label_values(table, column, is_sure=is_label)))
        elif not is_plain and all(re.fullmatch(r"-?\d{16,}", t) for t in table.texts(column)[:3]):
            variables.append(Variable(name, unusable="its long whole numbers are ids or hashes"))
        else:
            numeric.append(column)

    has_vectors = any(len(v.shape) == 2 and not v.stated_labels for v in variables)
    groups, strays = _prefix_groups(table, numeric, has_vectors)
    others = [] if has_vectors else [c for c in strays if _could_be_a_feature(table, c)]
    if others and _OTHERS not in groups:
        warn(
            f"{listing([*map(table.title, others)])} belong to no numbered run of columns, and are "
            f"read as the modality {_OTHERS!r}; to leave them out, choose with `features=`"
        )
        groups[_OTHERS] = others
        strays = [c for c in strays if c not in others]
    variables += [
        Variable(f"{stem}.{table.title(c)}", unusable="it is in no modality") for c in strays
    ]
    for prefix, group in groups.items():
        titles = [table.names[column] for column in group]
        named = all(titles) and not all(title.isdigit() for title in titles)
        matrix = table.numbers(group)
        name = stem if len(groups) == 1 else f"{stem}.{prefix}"
        variables.append(Variable(name, matrix, columns=titles if named else None, alone=True))
    ids = ids_of(table, id_columns[0]) if id_columns else None
    keys = possible_keys(table) if options.id_column is None else None
    for variable in variables:
        variable.from_table, variable.ids, variable.keys = True, ids, keys
        if id_columns:
            variable.ids_are_index = not table.names[id_columns[0]]
            variable.ids_were_asked = is_named(table, id_columns[0], options.id_column)
    return variables


def _label_columns(table: Table, given: LabelColumns) -> list[int]:
    """The columns that the user names: one, a list, ``a,b,c`` or a range such as ``5-7``."""
    if given is None:
        if table.labels_are_guessed:
            warn(
                f"every attribute is 0 or 1, so only the last, {table.names[-1]!r}, is read as the "
                "class; if there are more labels, name them with `labels=`"
            )
        return [*table.stated_labels]
    every = range(len(table.names))
    if isinstance(given, str):
        if found := [c for c in every if is_named(table, c, given)]:
            return found[:1]
        span = re.fullmatch(r"(\d{1,7})-(\d{1,7})", given)
        given = [*map(str, range(int(span[1]), int(span[2]) + 1))] if span else given.split(",")
    each = {name: [c for c in every if is_named(table, c, str(name).strip())] for name in given}
    if any(each.values()) and (missing := [name for name, found in each.items() if not found]):
        raise ValueError(f"has some of the label columns, but not {listing(missing)}")
    return [found[0] for found in each.values() if found]


def _stated_labels(table: Table, stem: str, columns: list[int]) -> Variable:
    """Several columns are one class each if they hold 0 and 1, and otherwise name classes."""
    if len(columns) == 1:
        title = table.title(columns[0])
        name = f"column {columns[0] + 1}" if title.isdigit() else title
        return Variable(f"{stem}.{name}", _label_values(table, columns[0]), stated_labels=True)
    titles, cells = [*map(table.title, columns)], [*map(table.texts, columns)]
    if {cell.casefold() for own in cells for cell in own} <= {"0", "1", "-1", "true", "false"}:
        return Variable(
            f"{stem}.labels", table.numbers(columns), columns=titles, stated_labels=True
        )
    lists = (
        [f"{t}={name}" for t, cell in zip(titles, row, strict=True) for name in split_labels(cell)]
        for row in zip(*cells, strict=True)
    )
    return Variable(f"{stem}.labels", np.fromiter(lists, object), stated_labels=True)


def _vectors(table: Table, column: int) -> Array | None:
    """A column with a vector in each cell, as a list or as text. Short lists of ids are labels."""
    cells = table.frame[column]
    first = next(iter(cells.dropna()), None)
    if isinstance(first, np.ndarray):
        return _stack(table, column, cells.tolist()) if first.dtype.kind in "biuf" else None
    if not isinstance(first, str) or not _VECTOR.fullmatch(first.strip()):
        return None
    if "..." in first:
        raise ValueError(f"{table.where(0, column)} holds a vector that NumPy shortened with ...")
    try:
        rows = [*map(parse_vector, table.texts(column))]
    except ValueError as error:
        raise ValueError(
            f"the column {table.title(column)!r} holds a bad vector: {error}"
        ) from None
    is_ragged = len({len(row) for row in rows}) > 1
    return (
        None
        if "." not in first and (is_ragged or len(rows[0]) < 8)
        else _stack(table, column, rows)
    )


def _could_be_a_feature(table: Table, column: int) -> bool:
    """Whether a lone column has numbers that differ, and no gap."""
    try:
        values = table.numbers([column])
    except ValueError:
        return False
    return values.min() < values.max() and not names.names_by_product(table.names[column])


def _is_y(table: Table, column: int) -> bool:
    return table.names[column].casefold() == "y" and is_whole(table, column)


def _label_values(table: Table, column: int, *, is_sure: bool = True) -> Array:
    """For each row, the list of its labels: numbers if all are whole numbers.

    A column that is not sure to hold labels may be free text, whose commas part nothing.
    """
    if isinstance(first := table.frame[column].iloc[0], np.ndarray) and len(first) > 1:
        rows = table.frame[column]
        if all(np.shape(row) == first.shape and {*row} <= {0, 1, -1} for row in rows):
            return _stack(table, column, rows.tolist())
    texts = table.texts(column)
    separator = label_separator({*texts}, table.title(column)) if is_sure else ""
    lists = [split_labels(text, separator) for text in texts]
    if all(re.fullmatch(r"[-+]?\d{1,18}(\.0*)?", part) for parts in lists for part in parts):
        return np.fromiter(
            ([int(p.split(".")[0]) for p in parts] for parts in lists), object, len(lists)
        )
    return np.fromiter(lists, object, len(lists))


def _stack(table: Table, column: int, rows: list[Any]) -> Array:
    width = next(len(row) for row in rows if isinstance(row, np.ndarray))
    for row, values in enumerate(rows):
        if np.shape(values) != (width,):
            raise ValueError(f"{table.where(row, column)} is not a list of {width} numbers")
    return np.stack(rows)


def _prefix_groups(
    table: Table, columns: list[int], has_lists: bool
) -> tuple[dict[str, list[int]], list[int]]:
    """``image_0, image_1, text_0, text_1`` are two modalities; otherwise all columns are one.

    Beside such groups, or beside columns of lists, lone columns are strays.
    """
    groups, labels = defaultdict(list), defaultdict(list)
    for column in columns:
        prefix = re.sub(r"[\W_]*\d+\W?$", "", table.names[column]).casefold()
        head = next(iter(names.words(prefix)), "")
        if len(head) > 1 and names.names_labels(head):
            labels[head].append(column)
        else:
            groups[prefix].append(column)
    modalities = {prefix: group for prefix, group in groups.items() if prefix and len(group) > 1}
    strays = sorted(
        c for prefix, group in groups.items() if prefix not in modalities for c in group
    )
    if has_lists or not strays or (len(modalities) > 1 and 4 * len(strays) <= len(columns)):
        return modalities | labels, strays
    return {"features": sorted(c for group in groups.values() for c in group), **labels}, []
