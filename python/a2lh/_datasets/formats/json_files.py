"""JSON Lines, or one JSON array, as a table."""

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np

from a2lh._base.extras import require
from a2lh._datasets import names
from a2lh._datasets.cells.numerals import exact_number
from a2lh._datasets.formats.dialect import MAX_ROW_CHARACTERS
from a2lh._datasets.formats.tables import Table, TableOptions, frame_of, table_of
from a2lh._datasets.variables import MAX_VALUE_NESTING

_NOT_BLANK = re.compile(r"\S")
_LONG_NUMBER = re.compile(r'":\s*-?[\d.]{19}')  # A float may not hold all its digits.
_DECODER = json.JSONDecoder()
_EXACT_DECODER = json.JSONDecoder(parse_float=exact_number)


def read_json(text: str, options: TableOptions) -> Table:
    """Each record is an object, or a list of numbers."""
    records = _records(text, options.keeps_cells)
    records = [{"features": record} if isinstance(record, list) else record for record in records]
    if not records or not all(isinstance(record, dict) for record in records):
        raise ValueError("is JSON, but not one object for each item")
    if len(records) == 1 and options.lists_hashes and _maps_names_to_hashes(records[0]):
        return table_of(frame_of([[*records[0]], [*records[0].values()]]), ["name", "hash"])
    if len(records) == 1 and all(isinstance(value, dict) for value in records[0].values()):
        raise ValueError("is JSON with one object for each column: write it with orient='records'")
    titles = [*dict.fromkeys(title for record in records for title in record)]
    columns = [[record.get(title) for record in records] for title in titles]
    trimmed = [title.strip() for title in titles]
    if options.keeps_cells:
        titles_of_rows = [[title.strip() for title in record] for record in records]
        return replace(table_of(frame_of(columns), trimmed), titles_of_rows=titles_of_rows)
    frame = require("pandas", "files").DataFrame(dict(enumerate(map(_as_features, columns))))
    return table_of(frame, trimmed)


def _records(text: str, is_exact: bool) -> list[Any]:
    """The values that follow each other in the text, or the elements of its only array."""
    values: list[Any] = []
    lengths = []
    end = 0
    while (found := _NOT_BLANK.search(text, end)) is not None:
        start = found.start()
        try:
            value, end = _DECODER.raw_decode(text, start)
            if is_exact and _LONG_NUMBER.search(text, start, end):
                value, end = _EXACT_DECODER.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise ValueError(f"is not valid JSON: {error}") from None
        except RecursionError:
            raise ValueError(
                f"row {len(values) + 1} is nested more than {MAX_VALUE_NESTING} levels deep"
            ) from None
        values.append(value)
        lengths.append(end - start)

    only = values[0] if len(values) == 1 else None
    if isinstance(only, list) and any(isinstance(element, dict | list) for element in only):
        values = only
        is_long = lengths[0] > MAX_ROW_CHARACTERS
        lengths = [len(str(value)) for value in values] if is_long else []
    # One object may map a million names to their hashes.
    if not (isinstance(only, dict) and not is_exact):
        for row, length in enumerate(lengths, start=1):
            if length > MAX_ROW_CHARACTERS:
                raise ValueError(f"row {row} has more than {MAX_ROW_CHARACTERS:,} characters")
    return values


def _maps_names_to_hashes(record: dict[str, Any]) -> bool:
    """The other reading is one row of a table, whose titles would tell."""
    titles = [key for key in record if "." not in key and "/" not in key]
    if any("hash" in title.casefold() or names.names_ids(title) for title in titles[:20]):
        return False
    return bool(record) and all(isinstance(value, str | int | None) for value in record.values())


def _as_features(cells: list[Any]) -> Any:
    """A column as `load_dataset` wants it, with arrays for lists, and numbers as floats."""
    pandas = require("pandas", "files")
    series = pandas.Series(np.fromiter(map(_as_array, cells), object, len(cells)), dtype=object)
    # Whole numbers beside a gap stay as they are, since float64 would round long ones.
    is_long = any(isinstance(cell, int) and abs(cell) >= 2**53 for cell in cells)
    is_numbers = all(isinstance(cell, int | float | None) for cell in cells)
    return pandas.to_numeric(series) if is_numbers and not is_long else series


def _as_array(cell: Any) -> Any:
    if not isinstance(cell, list):
        return cell
    try:
        return np.array(cell)
    except ValueError:
        return np.fromiter(cell, object, len(cell))
