"""Which columns of a table identify its items."""

import re
from typing import Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.errors import warn
from a2lh._base.types import Array
from a2lh._datasets import names
from a2lh._datasets.cells.numerals import whole_ids
from a2lh._datasets.formats.tables import Table
from a2lh._datasets.writing import from_spreadsheet_text

_ENOUGH_TO_TELL = 20  # Rows, before distinct whole numbers stop looking like chance.
_KEYS_TRIED = 20  # Columns, at each end of a table.


def is_named(table: Table, column: int, name: object) -> bool:
    """A column is named by its title, in any case, or by its number from 1."""
    wanted = str(name).casefold()
    by_number = wanted == str(column + 1) and wanted not in table.names
    return isinstance(name, str) and (by_number or table.title(column).casefold() == wanted)


def is_whole(table: Table, column: int) -> bool:
    cells = table.frame[column]
    return cells.dtype.kind in "iuf" and bool((cells.dropna() % 1 == 0).all())


def find_id_columns(table: Table, columns: list[int], given: str | bool | None) -> list[int]:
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
    first = columns[0]
    if first not in found and _looks_like_ids(table, columns, may_ask=not found):
        found.insert(len(found) if table.names[first] else 0, first)
    if isinstance(given, str) and not found:
        raise ValueError(f"has no column {given!r}, but {listing([*map(table.title, columns)])}")
    return list(dict.fromkeys(found))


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
    if is_nested(cells):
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
    return np.array([*map(from_spreadsheet_text, texts)])


def possible_keys(table: Table) -> dict[str, frozenset[str]]:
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


def is_nested(cells: Any) -> bool:
    return cells.dtype == object and any(isinstance(c, np.ndarray | dict) for c in cells[:100])


def _is_unique(cells: Any) -> bool:
    return not is_nested(cells) and bool(cells.is_unique)
