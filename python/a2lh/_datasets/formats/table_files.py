"""From a file in any tabular format to a `Table`. A library parses each format."""

import csv
import io
import json
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.errors import warn
from a2lh._base.extras import require
from a2lh._base.machine import require_memory
from a2lh._datasets.formats.delimited import read_delimited
from a2lh._datasets.formats.dialect import decode
from a2lh._datasets.formats.identify import Format, identify
from a2lh._datasets.formats.tables import Table, TableOptions

_CONVERT = "convert it to .npy, which is mapped"
_FRACTION = re.compile(r"-?\d+\.\d+([eE][-+]?\d+)?")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|totale|totaal)\W*", re.I)


def read_table(path: Path, options: TableOptions, known: frozenset[str] = frozenset()) -> Table:
    """``known`` holds the lower-case names of text columns that the caller expects."""
    require("pandas", "files")
    match kind := identify(path):
        case Format.PARQUET | Format.ARROW:
            table = _read_arrow(path, kind)
        case Format.XLSX:
            table = read_delimited(_sheet_as_text(path), options, known)
        case Format.JSON | Format.ARFF | Format.DELIMITED:
            require_memory(10 * path.stat().st_size, "reading it", _CONVERT)
            text = decode(path.read_bytes(), options.encoding)
            if kind is Format.DELIMITED:
                table = read_delimited(text, options, known)
            else:
                table = _read_json(text) if kind is Format.JSON else _read_arff(text)
        case _:
            raise ValueError(f"is a {kind.value} file, and not a table")
    if len(table.frame) == 0:
        raise ValueError("has no rows of data")
    return _without_total(table, path)


def _table_of(frame: Any, titles: list[str]) -> Table:
    frame.columns, frame.index = range(len(titles)), range(1, len(frame) + 1)
    return Table(frame, titles, [dtype.kind in "biuf" for dtype in frame.dtypes])


def _read_arrow(path: Path, kind: Format) -> Table:
    """pandas keeps its index in the metadata, sometimes with no column for it at all."""
    pandas = require("pandas", "files")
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
    return replace(_table_of(frame, titles), stated_ids=ids)


def _read_json(text: str) -> Table:
    """JSON Lines, or one array. Each record is an object, or a list of numbers."""
    pandas, decoder, records, end = require("pandas", "files"), json.JSONDecoder(), [], 0
    try:
        while start := re.compile(r"\S").search(text, end):
            record, end = decoder.raw_decode(text, start.start())
            records.append(record)
    except json.JSONDecodeError as error:
        raise ValueError(f"is not valid JSON: {error}") from None
    if len(records) == 1 and isinstance(records[0], list):
        records = records[0] if any(isinstance(r, dict | list) for r in records[0]) else records
    records = [{"features": r} if isinstance(r, list) else r for r in records]
    if not records or not all(isinstance(record, dict) for record in records):
        raise ValueError("is JSON, but not one object for each item")
    if len(records) == 1 and all(isinstance(v, dict) for v in records[0].values()):
        raise ValueError("is JSON with one object for each column: write it with orient='records'")
    columns = {}
    for title in dict.fromkeys(title for record in records for title in record):
        cells = [np.array(c) if isinstance(c := r.get(title), list) else c for r in records]
        series = pandas.Series(np.fromiter(cells, object, len(cells)))
        # Whole numbers beside a gap stay as they are, since float64 would round long ones.
        is_long = any(isinstance(cell, int) and abs(cell) >= 2**53 for cell in cells)
        is_numbers = all(isinstance(cell, int | float | None) for cell in cells)
        columns[title] = pandas.to_numeric(series) if is_numbers and not is_long else series
    table = _table_of(pandas.DataFrame(columns), [title.strip() for title in columns])
    return replace(table, numeric=[*map(_is_mostly_numbers, columns.values())])


def _is_mostly_numbers(cells: Any) -> bool:
    """A column of measures may hold a stray "n/a", or fractions in quotes. It is not left out."""
    if cells.dtype.kind in "biuf":
        return True
    sample = cells.dropna()[:200]
    return 2 * sum(
        isinstance(cell, float)
        or (isinstance(cell, int) and abs(cell) < 2**53)
        or (isinstance(cell, str) and _FRACTION.fullmatch(cell) is not None)
        for cell in sample
    ) > len(sample)


def _read_arff(text: str) -> Table:
    """The labels are what MEKA's ``-C`` states, or else the last nominal attributes, as in Weka."""
    arff, pandas = require("arff", "files"), require("pandas", "files")
    try:
        file = arff.loads(text)
    except arff.ArffException as error:
        raise ValueError(f"cannot be read as ARFF: {error}") from None
    titles, kinds = map(list, zip(*file["attributes"], strict=True))
    frame, count = pandas.DataFrame(file["data"], columns=range(len(titles))), len(titles)
    is_binary = [isinstance(kind, list) and set(kind) <= {"0", "1"} for kind in kinds]
    n_last = is_binary[::-1].index(False) if not all(is_binary) else 1
    labels = range(count - max(n_last, isinstance(kinds[-1], list)), count)
    if stated := re.search(r"-C\s+(-?\d+)", file["relation"]):
        labels = (
            range(count)[: int(stated[1])] if int(stated[1]) > 0 else range(count)[int(stated[1]) :]
        )
    for column in np.flatnonzero(is_binary):
        frame[column] = pandas.to_numeric(frame[column])
    return replace(_table_of(frame, titles), stated_labels=tuple(labels))


def _sheet_as_text(path: Path) -> str:
    """The first sheet that has any cells, so that its title and header are found as a CSV's are."""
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
    text, width = io.StringIO(), max(map(len, rows), default=0)
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([*row, *[None] * (width - len(row))] for row in rows)
    return text.getvalue()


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
    values, row = table.numbers(columns), f"row {table.frame.index[-1]} of {path}"
    totals = values[:-1].sum(axis=0), values[:-1].mean(axis=0)
    if columns and any(np.allclose(values[-1], total, 1e-3, 0.011) for total in totals):
        warn(f"{row} is left out: it is the {word!r} of the other rows")
        return above
    if columns and word.casefold() not in {
        t.casefold() for c in last.frame for t in above.texts(c)
    }:
        warn(f"{row} is named {word!r}, but is read as an item, since it is no sum of the others")
    return table
