"""A table's columns as variables: ids, labels, and one or more matrices of features."""

import re
from collections import defaultdict

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.types import Array
from a2lh._datasets import names
from a2lh._datasets.formats.tables import Table, TableOptions, split_labels
from a2lh._datasets.variables import Variable

_ENOUGH_TO_TELL = 20  # Rows, before distinct whole numbers stop looking like chance.


def table_variables(
    table: Table, stem: str, options: TableOptions, label_column: str | None
) -> list[Variable]:
    """The features are named ``stem``, and every other column ``stem.column``."""
    empty = table.frame.isna().all()
    columns = [c for c in range(len(table.names)) if not empty[c] or table.names[c]]
    id_columns = _id_columns(table, columns, options.id_column)
    variables, numeric = [], []
    for column in columns:
        title = table.title(column)
        name, first = f"{stem}.{title}", table.frame[column].iloc[0]
        is_label = names.names_labels(title) and not title[-1].isdigit()
        if column in id_columns:
            joins = column == id_columns[0]
            variables.append(Variable(name, unusable="it holds ids", joins_tables=joins))
        elif isinstance(first, np.ndarray) and first.dtype.kind in "biuf" and not is_label:
            variables.append(Variable(name, _stack(table, column)))
        elif names.take_split(title)[0].casefold() == "is":  # A mask, such as is_train.
            variables.append(Variable(name, table.numbers([column]).ravel()))
        elif is_label or _is_named(table, column, label_column) or _is_y(table, column):
            variables.append(Variable(name, _label_values(table, column)))
        elif table.numeric[column] or empty[column]:
            numeric.append(column)
        else:
            variables.append(Variable(name, _label_values(table, column)))

    groups, strays = _prefix_groups(table, numeric, any(len(v.shape) == 2 for v in variables))
    variables += [
        Variable(f"{stem}.{table.title(c)}", unusable="it is in no modality") for c in strays
    ]
    for prefix, group in groups.items():
        titles = [table.names[column] for column in group]
        named = all(titles) and not all(title.isdigit() for title in titles)
        matrix = table.numbers(group)
        name = stem if len(groups) == 1 else f"{stem}.{prefix}"
        variables.append(Variable(name, matrix, columns=titles if named else None, alone=True))
    for variable in variables:
        variable.from_table = True
        if id_columns:
            variable.ids = _ids(table, id_columns[0])
            variable.ids_are_index = not table.names[id_columns[0]]
            variable.ids_were_asked = _is_named(table, id_columns[0], options.id_column)
    return variables


def _is_named(table: Table, column: int, name: object) -> bool:
    """A column is named by its title, in any case, or by its number from 1."""
    wanted = str(name).casefold()
    by_number = wanted == str(column + 1) and wanted not in table.names
    return isinstance(name, str) and (by_number or table.title(column).casefold() == wanted)


def _is_y(table: Table, column: int) -> bool:
    return table.names[column].casefold() == "y" and _is_whole(table, column)


def _is_whole(table: Table, column: int) -> bool:
    cells = table.frame[column]
    return cells.dtype.kind in "iuf" and bool((cells.dropna() % 1 == 0).all())


def _id_columns(table: Table, columns: list[int], given: str | bool | None) -> list[int]:
    """Every column that identifies items, the best one to join on first."""
    if given is False or len(columns) == 1:
        return []
    found = [c for c in columns if names.names_ids(table.names[c]) and not _is_measure(table, c)]
    found.sort(key=lambda c: (not table.frame[c].is_unique, table.names[c].casefold() != "id"))
    chosen = [c for c in columns if _is_named(table, c, given)]
    unnamed = [c for c in columns if table.has_header and not table.names[c]][:2]
    found = chosen + found + [c for c in unnamed if table.frame[c].is_unique]
    found += [
        c for c in columns[1:] if len(table.frame) >= _ENOUGH_TO_TELL and _counts_rows(table, c)
    ]
    first = columns[0]
    if first not in found and _looks_like_ids(table, columns, may_ask=not found):
        found.insert(len(found) if table.names[first] else 0, first)
    if isinstance(given, str) and not found:
        raise ValueError(f"has no column {given!r}, but {listing([*map(table.title, columns)])}")
    return list(dict.fromkeys(found))


def _is_measure(table: Table, column: int) -> bool:
    """Fractions under a name such as heat_index are no ids."""
    if not table.numeric[column] or "id" in names.words(table.names[column]):
        return False
    return any(re.search(r"[.,]0*[1-9]", text) for text in table.texts(column))


def _counts_rows(table: Table, column: int) -> bool:
    """Whether a column holds consecutive whole numbers, in any order."""
    cells = table.frame[column]
    spans_the_rows = cells.dtype.kind in "iuf" and cells.max() - cells.min() == len(cells) - 1
    return (
        spans_the_rows
        and cells.is_unique
        and _is_whole(table, column)
        and not names.names_labels(table.names[column])
    )


def _looks_like_ids(table: Table, columns: list[int], may_ask: bool) -> bool:
    """Whether the first column holds ids, though its name does not say so."""
    cells = table.frame[columns[0]]
    if isinstance(cells.iloc[0], np.ndarray):
        return False
    if len(cells) < 3 or not cells.is_unique or names.names_labels(table.names[columns[0]]):
        return False
    if not table.numeric[columns[0]]:
        return True
    if not _is_whole(table, columns[0]):
        return False
    if _counts_rows(table, columns[0]) and (
        len(cells) >= _ENOUGH_TO_TELL or cells.is_monotonic_increasing
    ):
        return True
    unlike_the_rest = not any(_is_whole(table, c) and table.frame[c].is_unique for c in columns[1:])
    if may_ask and not table.has_header and len(cells) >= _ENOUGH_TO_TELL and unlike_the_rest:
        raise ValueError(
            "its first column has distinct whole numbers, which could be ids or a feature: "
            "say `id_column='1'` or `id_column=False`"
        )
    return False


def _ids(table: Table, column: int) -> Array:
    texts = table.texts(column)
    if "" in texts:
        raise ValueError(f"{table.where(texts.index(''), column)} has no id")
    for ending in ("", ".0"):  # pandas writes whole numbers so, once a column has held a NaN.
        plain = re.compile(r"(0|-?[1-9]\d{0,17})" + re.escape(ending))
        if all(map(plain.fullmatch, texts)):
            return np.array([int(text.removesuffix(ending)) for text in texts], np.int64)
    return np.array(texts)


def _label_values(table: Table, column: int) -> Array:
    """For each row, the list of its labels: numbers if all are whole numbers."""
    if isinstance(first := table.frame[column].iloc[0], np.ndarray) and len(first) > 1:
        rows = table.frame[column]
        if all(np.shape(row) == first.shape and {*row} <= {0, 1, -1} for row in rows):
            return _stack(table, column)
    lists = [split_labels(text) for text in table.texts(column)]
    if all(re.fullmatch(r"[-+]?\d{1,18}(\.0*)?", part) for parts in lists for part in parts):
        return np.fromiter(
            ([int(p.split(".")[0]) for p in parts] for parts in lists), object, len(lists)
        )
    return np.fromiter(lists, object, len(lists))


def _stack(table: Table, column: int) -> Array:
    """A Parquet column of lists of numbers."""
    rows = table.frame[column].tolist()
    for row, values in enumerate(rows):
        if np.shape(values) != rows[0].shape:
            raise ValueError(f"{table.where(row, column)} is not a list of {len(rows[0])} numbers")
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
