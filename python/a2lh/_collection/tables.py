"""From any table that a user has to rows of plain values."""

import datetime
import decimal
import math
import os
import re
import uuid
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._datasets.formats.identify import Format, identify
from a2lh._datasets.formats.table_files import read_table
from a2lh._datasets.formats.tables import Table, TableOptions
from a2lh._datasets.readers import naming

Row = dict[str, Any]
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,18})(\.\d+)?(e[-+]\d{1,2})?")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")
_WIDEST_READ_AS_TEXT = 256


def read_rows(
    table: Any, named: Collection[str], as_text: Collection[str], encoding: str | None
) -> list[Row]:
    """``named`` are the columns that have a role. Those ``as_text`` are never taken for numbers."""
    if isinstance(table, str | os.PathLike):
        return _read_file(Path(table), named, as_text, encoding)
    if hasattr(type(table), "to_dicts"):  # Polars
        return table.to_dicts()
    if hasattr(type(table), "to_pylist"):  # Arrow
        return table.to_pylist()
    if hasattr(type(table), "reset_index"):  # pandas
        is_named = any(name is not None and name not in table for name in table.index.names)
        frame = table.reset_index() if is_named else table
        _refuse_repeats([*map(str, frame.columns)])
        return frame.rename(columns=str).to_dict("records")
    rows = [*table] if isinstance(table, Iterable) and not isinstance(table, Mapping) else [None]
    if not all(isinstance(row, Mapping) for row in rows):
        raise ValueError(
            "records must be the path of a table, a data frame or a list of dicts, "
            "such as [{'id': 1, 'title': 'red hat'}]"
        )
    return rows  # type: ignore[return-value]


def plain(value: Any) -> Any:
    """A value as JSON can hold it. Dates become ISO text, and every kind of gap becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype("M8[us]") if value.dtype.kind == "M" else value).tolist()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float | decimal.Decimal):
        return None if math.isnan(value) else float(value)
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, os.PathLike | uuid.UUID | datetime.timedelta):
        return str(value)
    if isinstance(value, Mapping):
        return {str(name): plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [*map(plain, value)]
    raise ValueError(f"a value of the type {type(value).__name__} cannot be stored")


def as_number(text: str) -> int | float | None:
    """The number that a text spells. With leading zeros or too many digits, it is a name."""
    if not (match := _NUMBER.fullmatch(text)):
        return None
    if match[2] or match[3]:
        return float(text)
    return int(text) if abs(int(text)) < 2**63 else None


def _read_file(
    path: Path, named: Collection[str], as_text: Collection[str], encoding: str | None
) -> list[Row]:
    with naming(path):
        options = TableOptions(True, encoding, ".", verbatim_up_to=_WIDEST_READ_AS_TEXT)
        table = read_table(path, options, frozenset(name.casefold() for name in named))
        has_types = identify(path) not in (Format.DELIMITED, Format.XLSX)
        kept = [c for c, name in enumerate(table.names) if name or table.frame[c].notna().any()]
        # A header may spell a column in another case than the user did.
        spelling = {name.casefold(): name for name in named if name not in table.names}
        titles = [spelling.get(table.title(c).casefold(), table.title(c)) for c in kept]
        _refuse_repeats(titles)
    columns = [
        table.frame[c].tolist() if has_types else _typed(table, c, title in as_text)
        for c, title in zip(kept, titles, strict=True)
    ]
    return [dict(zip(titles, cells, strict=True)) for cells in zip(*columns, strict=True)]


def _typed(table: Table, column: int, is_text: bool) -> list[Any]:
    """A column of a text file holds numbers only if every filled cell is one."""
    if table.frame[column].dtype.kind in "biuf" and not is_text:
        return table.frame[column].tolist()
    texts = table.texts(column)
    has_decimal_commas = any("," in text and not _THOUSANDS.fullmatch(text) for text in texts)
    numbers = []
    for text in texts:
        numbers.append(as_number(text.replace(",", ".") if has_decimal_commas else text))
        if is_text or (text and numbers[-1] is None):
            return [text or None for text in texts]
    return numbers


def _refuse_repeats(titles: list[str]) -> None:
    if twice := [title for title, times in Counter(titles).items() if times > 1]:
        raise ValueError(f"the table has two columns named {listing(twice)}")
