"""From a file in any tabular format to a `Table`. A library parses each format."""

import csv
import datetime
import io
import json
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from a2lh._base.for_tools import listing, quoted, require, require_memory, warn
from a2lh._tools.datasets import names
from a2lh._tools.datasets.cells.column_types import Source, infer_type
from a2lh._tools.datasets.cells.numerals import Number, exact_number
from a2lh._tools.datasets.formats.delimited import MAX_ROW_CHARACTERS, decode, read_delimited
from a2lh._tools.datasets.formats.identify import Format, identify
from a2lh._tools.datasets.formats.tables import Table, TableOptions, frame_of, table_of
from a2lh._tools.datasets.variables import MAX_VALUE_NESTING

_CONVERT = "convert it to .npy, which is mapped"
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|totale|totaal)\W*", re.I)

_NOT_BLANK = re.compile(r"\S")
_LONG_NUMBER = re.compile(r'":\s*-?[\d.]{19}')  # A float may not hold all its digits.


def read_table(path: Path, options: TableOptions, known: frozenset[str] = frozenset()) -> Table:
    """``known`` holds the lower-case names of text columns that the caller expects."""
    match kind := identify(path):
        case Format.PARQUET | Format.ARROW:
            table = _read_arrow(path, kind, options)
        case Format.XLSX:
            table = _read_sheet(path, options, known)
        case Format.JSON | Format.ARFF | Format.DELIMITED:
            require_memory(10 * path.stat().st_size, "reading it", _CONVERT)
            text = decode(path.read_bytes(), options.encoding)
            if kind is Format.DELIMITED:
                table = read_delimited(text, options, known)
            else:
                table = _read_json(text, options) if kind is Format.JSON else _read_arff(text)
        case _:
            raise ValueError(f"is a {kind.value} file, and not a table")
    if len(table.frame) == 0:
        if options.keeps_cells:
            return table
        raise ValueError("has no rows of data")
    return _without_total(table, path)


def cells_of_arrow(column: Any) -> list[Any]:
    """The Python values of an Arrow column. Its narrow floats stay NumPy's, and gain no digits."""
    if str(column.type) in ("float", "halffloat"):
        return [*column.to_numpy(zero_copy_only=False)]
    element = getattr(column.type, "value_type", None)
    if "list" in str(column.type) and str(element) in ("float", "halffloat", "double"):
        return [*column.to_numpy(zero_copy_only=False)]
    return list(column.to_pylist())


def _read_arrow(path: Path, kind: Format, options: TableOptions) -> Table:
    """pandas keeps its index in the metadata, sometimes with no column for it at all."""
    import pandas

    if kind is Format.ARROW:
        table = require("pyarrow.feather", "files").read_table(path)
    else:
        parquet = require("pyarrow.parquet", "files")
        parts = sorted(path.rglob("*.parquet")) if path.is_dir() else [path]
        files = map(parquet.read_metadata, parts)
        groups = (file.row_group(g) for file in files for g in range(file.num_row_groups))
        n_values = sum(g.column(i).num_values for g in groups for i in range(g.num_columns))
        require_memory(24 * n_values, "reading it", _CONVERT)
        table = parquet.read_table(path) if path.is_dir() else parquet.ParquetFile(path).read()
        if path.is_dir():  # Part 10 comes after part 9.
            numbered = sorted(parts, key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(12), str(p)))
            table = parquet.read_table(numbered) if numbered != parts else table
    if options.keeps_cells:
        frame = frame_of([*map(cells_of_arrow, table.columns)])
        frame.columns = table.schema.names
    else:
        frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    stated = []
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if (
            isinstance(index, dict)
            and index["name"] is not None
            and str(index["name"]) not in frame
        ):
            values = pandas.RangeIndex(index["start"], index["stop"], index["step"])
            if len(values) == len(frame):
                frame.insert(0, str(index["name"]), values)
        stated.append(str(index["name"]) if isinstance(index, dict) else index)
    titles = ["" if re.match("__(index_level|null_dask)_", n) else n.strip() for n in frame.columns]
    ids = tuple(titles.index(name) for name in stated if name in titles)
    result = replace(table_of(frame, titles), stated_ids=ids)
    if options.keeps_cells:
        return result
    # Parquet's text is never a feature, and neither are its whole numbers with gaps.
    return replace(result, numeric=[dtype.kind in "biuf" for dtype in frame.dtypes])


def _read_arff(text: str) -> Table:
    """The labels are what MEKA's ``-C`` states, or else the last nominal attributes, as in Weka."""
    import pandas

    arff = require("arff", "files")
    try:
        file = arff.loads(text)
    except arff.ArffException as error:
        raise ValueError(f"cannot be read as ARFF: {error}") from None
    titles, kinds = map(list, zip(*file["attributes"], strict=True))
    frame = pandas.DataFrame(file["data"], columns=range(len(titles)))
    count = len(titles)
    is_binary = [isinstance(kind, list) and set(kind) <= {"0", "1"} for kind in kinds]
    n_last = is_binary[::-1].index(False) if not all(is_binary) else 1
    labels = range(count - max(n_last, isinstance(kinds[-1], list)), count)
    stated = re.search(r"-C\s+(-?\d+)", file["relation"])
    if stated:
        labels = (
            range(count)[: int(stated[1])] if int(stated[1]) > 0 else range(count)[int(stated[1]) :]
        )
    for column in np.flatnonzero(is_binary):
        frame[column] = pandas.to_numeric(frame[column])
    return replace(
        table_of(frame, titles),
        stated_labels=tuple(labels),
        labels_are_guessed=all(is_binary) and not stated,
    )


def _read_sheet(path: Path, options: TableOptions, known: frozenset[str]) -> Table:
    """The title and the header are found as a text file's are. The cells may keep their types."""
    rows = _rows_of_first_sheet(path)
    width = max(map(len, rows), default=0)
    rows = [[*row, *[None] * (width - len(row))] for row in rows]
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\r\n").writerows(rows)
    table = read_delimited(text.getvalue().replace("\r\n", "\n"), options, known)
    if not options.keeps_cells or len(table.names) != width:
        return table
    kept = [rows[number - 1] for number in table.frame.index]
    frame = frame_of([_with_days([row[column] for row in kept]) for column in range(width)])
    frame.index = table.frame.index
    return replace(table, frame=frame, delimiter=None)


def _with_days(cells: list[Any]) -> list[Any]:
    """A sheet holds a date as its midnight."""
    moments = [cell for cell in cells if isinstance(cell, datetime.datetime)]
    if any(moment.time() != datetime.time() for moment in moments):
        return cells
    return [cell.date() if isinstance(cell, datetime.datetime) else cell for cell in cells]


def _rows_of_first_sheet(path: Path) -> list[Any]:
    """The first sheet that has any cells."""
    with zipfile.ZipFile(path) as archive:
        require_memory(4 * sum(m.file_size for m in archive.infolist()), "reading it", _CONVERT)
    with path.open("rb") as file:
        book = require("openpyxl", "files").load_workbook(file, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state a size that is too small.
            if any(cell is not None for row in sheet.values for cell in row):
                sheets[sheet.title] = sheet
        rows = [*next(iter(sheets.values())).values] if sheets else []
    if len(sheets) > 1:
        warn(f"only the first sheet of {path} is read, and not {listing([*sheets][1:])}")
    return rows


def _without_total(table: Table, path: Path) -> Table:
    """A last row that calls itself a total is left out, if it holds the others' sums or means."""
    last = replace(table, frame=table.frame.iloc[-1:, :3])
    word = next((t for c in last.frame if _TOTAL.fullmatch(t := last.texts(c)[0])), None)
    if word is None or len(table.frame) < 3:
        return table
    above = replace(table, frame=table.frame.iloc[:-1])
    filled = table.frame.iloc[-1].notna().tolist()
    columns = [c for c, is_numeric in enumerate(table.numeric) if is_numeric and filled[c]]
    columns = [c for c in columns if c >= 3 or last.texts(c)[0] != word]
    row = f"row {table.frame.index[-1]} of {path}"
    values = (
        np.array([_addends(table, column) for column in columns]).reshape(-1, len(table.frame)).T
    )
    sums = np.nansum(values[:-1], axis=0)
    totals = sums, sums / np.isfinite(values[:-1]).sum(axis=0).clip(min=1)
    if columns and any(np.allclose(values[-1], total, 1e-3, 0.011) for total in totals):
        warn(f"{row} is left out: it is the {word!r} of the other rows")
        return above
    if columns and word.casefold() not in {
        t.casefold() for c in last.frame for t in above.texts(c)
    }:
        warn(f"{row} is named {word!r}, but is read as an item, since it is no sum of the others")
    return table


def _addends(table: Table, column: int) -> list[float]:
    """A column's numbers, with NaN for any other cell."""
    texts = table.texts(column)
    found = infer_type(texts, Source(delimiter=table.delimiter))
    readings = map(found.read, texts)
    return [float(value) if isinstance(value, Number) else np.nan for value in readings]


def read_records(path: Path, encoding: str | None) -> list[dict[str, Any]]:
    """The objects of a JSON file, each with only its own keys, and with every digit."""
    require_memory(10 * path.stat().st_size, "reading it", _CONVERT)
    records = _objects(_records(decode(path.read_bytes(), encoding), is_exact=True))
    trimmed = [{key.strip(): value for key, value in record.items()} for record in records]
    for row, (record, own) in enumerate(zip(records, trimmed, strict=True), start=1):
        if len(own) < len(record):
            raise ValueError(f"row {row} has two keys that differ only in blanks")
    return trimmed


def _objects(values: list[Any]) -> list[dict[str, Any]]:
    """Each record is an object, or a list of numbers."""
    records = [{"features": value} if isinstance(value, list) else value for value in values]
    if not records or not all(isinstance(record, dict) for record in records):
        raise ValueError("is JSON, but not one object for each item")
    if len(records) == 1 and all(isinstance(value, dict) for value in records[0].values()):
        raise ValueError("is JSON with one object for each column: write it with orient='records'")
    return records


def _read_json(text: str, options: TableOptions) -> Table:
    values = _records(text, is_exact=False)
    only = values[0] if len(values) == 1 and options.lists_hashes else None
    if isinstance(only, dict) and _has_names_as_keys(only):
        if all(isinstance(value, str | int | None) for value in only.values()):
            return table_of(frame_of([[*only], [*only.values()]]), ["name", "hash"])
        if all(_is_several_hashes(value) for value in only.values() if value):
            raise ValueError(
                "is JSON that maps each name to several hashes: "
                "write a table with a row for each hash, or a column for each kind of hash"
            )
    records = _objects(values)
    titles = [*dict.fromkeys(title for record in records for title in record)]
    require_memory(24 * len(records) * len(titles), "a table of all its keys", "leave some out")
    columns = [[record.get(title) for record in records] for title in titles]
    trimmed = [title.strip() for title in titles]
    import pandas

    frame = pandas.DataFrame(dict(enumerate(map(_as_features, columns))))
    return table_of(frame, trimmed)


def _object_of(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Python would keep only the last value of a key."""
    entries = dict(pairs)
    for key, value in pairs if len(entries) < len(pairs) else ():
        if value != entries[key]:
            raise ValueError(f"is JSON in which one object gives {quoted(key)} two values")
    return entries


_DECODER = json.JSONDecoder(object_pairs_hook=_object_of)
_EXACT_DECODER = json.JSONDecoder(object_pairs_hook=_object_of, parse_float=exact_number)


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


def _is_several_hashes(value: Any) -> bool:
    parts = [*value.values()] if isinstance(value, dict) else value
    return isinstance(value, str) or (
        isinstance(parts, list)
        and any(re.fullmatch(r"(0x|-)?[0-9a-fA-F]{8,}", str(part)) for part in parts)
    )


def _has_names_as_keys(record: dict[str, Any]) -> bool:
    """The other reading is one row of a table, whose titles would tell."""
    titles = [key for key in record if "." not in key and "/" not in key]
    if any("hash" in title.casefold() or names.names_ids(title) for title in titles[:20]):
        return False
    return bool(record)


def _as_features(cells: list[Any]) -> Any:
    """A column as `load_dataset` wants it, with arrays for lists, and numbers as floats."""
    import pandas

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
