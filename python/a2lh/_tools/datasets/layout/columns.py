"""A table's columns as variables: ids, labels, and one or more matrices of features."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from a2lh._base.for_tools import Array, listing, warn
from a2lh._data.for_tools import text_array
from a2lh._tools.datasets import names
from a2lh._tools.datasets.cells.column_types import label_separator, split_labels
from a2lh._tools.datasets.cells.numerals import parse_vector, whole_ids
from a2lh._tools.datasets.formats.delimited import IMAGE_NAME
from a2lh._tools.datasets.formats.tables import Table, TableOptions
from a2lh._tools.datasets.variables import Variable
from a2lh._tools.datasets.writing import from_spreadsheet_text

LabelColumns = str | Sequence[str] | None
_OTHERS = "other"
_VECTOR = re.compile(r"\[[-+\d.eE,;\s]+\]|(?:[-+]?\d*\.\d+(?:[eE][-+]?\d+)?[,;\s]+){2,}[-+\d.eE]+")

_ENOUGH_TO_TELL = 20  # Rows, before distinct whole numbers stop looking like chance.
_KEYS_TRIED = 20  # Columns, at each end of a table.


def table_variables(
    table: Table, stem: str, options: TableOptions, label_column: LabelColumns
) -> list[Variable]:
    """The features are named ``stem``, and every other column ``stem.column``."""
    empty = table.frame.isna().all().tolist()
    dtypes = table.frame.dtypes.tolist()
    labels = _label_columns(table, label_column)
    columns = [c for c in range(len(table.names)) if not empty[c] or table.names[c]]
    id_columns = [c for c in _find_id_columns(table, columns, options.id_column) if c not in labels]
    variables = []
    numeric = []
    if labels:
        variables.append(_stated_labels(table, stem, labels))
    for column in (c for c in columns if c not in labels):
        title = table.title(column)
        name = f"{stem}.{title}"
        is_plain = dtypes[column].kind in "biuf"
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
    keys = _possible_keys(table) if options.id_column is None else None
    for variable in variables:
        variable.from_table = True
        variable.ids = ids
        variable.keys = keys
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
        found = [c for c in every if is_named(table, c, given)]
        if found:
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
    titles = [*map(table.title, columns)]
    cells = [*map(table.texts, columns)]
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
    first = table.frame[column].iloc[0]
    if isinstance(first, np.ndarray) and len(first) > 1:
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
    groups = defaultdict(list)
    labels = defaultdict(list)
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


def is_named(table: Table, column: int, name: object) -> bool:
    """A column is named by its title, in any case, or by its number from 1."""
    wanted = str(name).casefold()
    by_number = wanted == str(column + 1) and wanted not in table.names
    return isinstance(name, str) and (by_number or table.title(column).casefold() == wanted)


def is_whole(table: Table, column: int) -> bool:
    cells = table.frame[column]
    return cells.dtype.kind in "iuf" and bool((cells.dropna() % 1 == 0).all())


def _find_id_columns(table: Table, columns: list[int], given: str | bool | None) -> list[int]:
    """Every column that identifies items, the best one to join on first."""
    if given is False or len(columns) == 1:
        return []
    found = [c for c in columns if names.names_ids(table.names[c]) and not _is_measure(table, c)]
    found.sort(key=lambda c: (not _is_unique(table.frame[c]), table.names[c].casefold() != "id"))
    chosen = [c for c in columns if is_named(table, c, given)]
    unnamed = [c for c in columns if table.has_header and not table.names[c]][:2]
    found = (
        chosen + [*table.stated_ids] + found + [c for c in unnamed if _is_unique(table.frame[c])]
    )
    if len(table.frame) >= _ENOUGH_TO_TELL:
        numbers = table.frame.select_dtypes("number")
        spanning = numbers.columns[numbers.max() - numbers.min() == len(numbers) - 1]
        found += [c for c in spanning if c > columns[0] and _counts_rows(table, c)]
    found += [c for c in columns if not found and _holds_paths(table, c)]
    first = columns[0]
    if first not in found and _looks_like_ids(table, columns, may_ask=not found):
        found.insert(len(found) if table.names[first] else 0, first)
    if isinstance(given, str) and not found:
        raise ValueError(f"has no column {given!r}, but {listing([*map(table.title, columns)])}")
    return list(dict.fromkeys(found))


def _holds_paths(table: Table, column: int) -> bool:
    if table.numeric[column] or names.names_labels(table.names[column]):
        return False
    return all(IMAGE_NAME.fullmatch(str(cell)) for cell in table.frame[column][:_ENOUGH_TO_TELL])


def _is_measure(table: Table, column: int) -> bool:
    """Fractions under a name such as heat_index are no ids, nor are 0 and 1 under path."""
    if not table.numeric[column] or "id" in names.words(table.names[column]):
        return False
    if len(table.frame) > 2 and {*table.texts(column)} <= {"0", "1"}:
        return True
    return any(re.search(r"[.,]0*[1-9]", text) for text in table.texts(column))


def _counts_rows(table: Table, column: int) -> bool:
    """Whether a column holds consecutive whole numbers, in any order."""
    cells = table.frame[column]
    spans_the_rows = cells.dtype.kind in "iuf" and cells.max() - cells.min() == len(cells) - 1
    return (
        spans_the_rows
        and cells.is_unique
        and is_whole(table, column)
        and not names.names_labels(table.names[column])
    )


def _looks_like_ids(table: Table, columns: list[int], may_ask: bool) -> bool:
    """Whether the first column holds ids, though its name does not say so."""
    cells = table.frame[columns[0]]
    if _is_nested(cells):
        return False
    if len(cells) < 3 or not cells.is_unique or names.names_labels(table.names[columns[0]]):
        return False
    if not table.numeric[columns[0]]:
        return True
    if not is_whole(table, columns[0]):
        return False
    if _counts_rows(table, columns[0]) and (
        len(cells) >= _ENOUGH_TO_TELL or cells.is_monotonic_increasing
    ):
        return True
    unlike_the_rest = not any(is_whole(table, c) and table.frame[c].is_unique for c in columns[1:])
    if may_ask and len(cells) >= _ENOUGH_TO_TELL and unlike_the_rest:
        doubt = (
            "first column has distinct whole numbers, which could be ids or a feature: "
            "say `id_column='1'` or `id_column=False`"
        )
        if not table.has_header:
            raise ValueError(f"its {doubt}")
        warn(f"{table.title(columns[0])!r} is read as a feature, but this {doubt}")
    return False


def ids_of(table: Table, column: int) -> Array:
    texts = table.texts(column)
    if "" in texts:
        raise ValueError(f"{table.where(texts.index(''), column)} has no id")
    ids = whole_ids(texts)
    if ids is not None:
        return np.array(ids, np.int64)
    return text_array([*map(from_spreadsheet_text, texts)])


def _possible_keys(table: Table) -> dict[str, frozenset[str]]:
    """The named columns of distinct text or whole numbers, which another table may share."""
    edges = {*range(len(table.names))[:_KEYS_TRIED], *range(len(table.names))[-_KEYS_TRIED:]}
    return {
        table.names[c].casefold(): frozenset(table.texts(c))
        for c in sorted(edges)
        if table.names[c]
        and not table.names[c][-1].isdigit()
        and not names.names_labels(table.names[c])
        and (is_whole(table, c) or not table.numeric[c])
        and _is_unique(table.frame[c])
    }


def _is_nested(cells: Any) -> bool:
    return cells.dtype == object and any(isinstance(c, np.ndarray | dict) for c in cells[:100])


def _is_unique(cells: Any) -> bool:
    return not _is_nested(cells) and bool(cells.is_unique)
