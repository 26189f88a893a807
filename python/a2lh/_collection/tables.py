"""From any table that a user has to its columns of plain values, and those values in JSON."""

import datetime
import decimal
import json
import math
import os
import uuid
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.errors import warn
from a2lh._datasets.formats.identify import Format, identify, is_parquet_folder
from a2lh._datasets.formats.table_files import cells_of_arrow, read_table
from a2lh._datasets.formats.tables import TableOptions
from a2lh._datasets.readers import naming, regular_file
from a2lh._datasets.variables import MAX_VALUE_NESTING
from a2lh._extractors.images import photos_in

Row = dict[str, Any]
_DECIMAL = "\0decimal"  # JSON holds a Decimal as an object with this key.
_AS_THEY_ARE = frozenset((str, int, bool, type(None)))

PHOTO_COLUMN = "image"
Titled = list[tuple[str, list[Any]]]  # Columns with their titles, of which some may be equal.


def plain(value: Any, depth: int = 0) -> Any:
    """A value as a record holds it. Dates become ISO text, and every kind of gap becomes None."""
    if type(value) in _AS_THEY_ARE:
        return value
    if isinstance(value, np.ndarray | np.generic):
        value = _from_numpy(value)
    if isinstance(value, float):
        return None if math.isnan(value) else float(value)
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str | int):  # An enumeration, for one.
        return json.loads(json.dumps(value))
    if isinstance(value, decimal.Decimal):
        return _from_decimal(value)
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, os.PathLike | uuid.UUID | datetime.timedelta):
        return str(value)
    if depth >= MAX_VALUE_NESTING:
        raise ValueError(f"a value is nested more than {MAX_VALUE_NESTING} levels deep")
    if isinstance(value, Mapping):
        return {str(name): plain(entry, depth + 1) for name, entry in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(entry, depth + 1) for entry in value]
    raise ValueError(f"a value of the type {type(value).__name__} cannot be stored")


def _from_numpy(value: np.ndarray | np.generic) -> Any:
    if value.dtype.kind == "M":
        is_day = np.datetime_data(value.dtype.str)[0] in ("Y", "M", "W", "D")
        return value.astype("M8[D]" if is_day else "M8[us]").tolist()
    if value.dtype.kind == "m":
        return value.astype("m8[us]").tolist()
    if value.dtype.kind == "f" and value.dtype.itemsize < 8:
        # A float32 stands for its shortest digits: 19.99, and not 19.989999771118164.
        return np.asarray(value).astype(str).astype(np.float64).tolist()
    return value.tolist()


def _from_decimal(value: decimal.Decimal) -> Any:
    """An int or a float, if that has the same digits."""
    if not value.is_finite():
        return None if value.is_nan() else float(value)
    has_no_fraction = str(value).lstrip("-").isdigit()
    if has_no_fraction:
        return int(value)
    return float(value) if decimal.Decimal(repr(float(value))) == value else value


def to_json(value: Any) -> str:
    return _ENCODER.encode(value)


def from_json(text: str) -> Any:
    return json.loads(text, object_hook=_as_decimal) if "\\u0000" in text else json.loads(text)


def _as_decimal(entries: dict[str, Any]) -> Any:
    return decimal.Decimal(entries[_DECIMAL]) if entries.keys() == {_DECIMAL} else entries


_ENCODER = json.JSONEncoder(default=lambda number: {_DECIMAL: str(number)})


@dataclass(frozen=True)
class Cells:
    columns: dict[str, list[Any]]
    numbers: Sequence[int]  # Of the rows, as the user counts them.
    delimiter: str | None = None  # That of a text file, whose cells are all text or None.
    is_file: bool = False
    lacks_lists: bool = False  # Its format can hold a list only as text.
    titles_of_rows: list[list[str]] | None = None  # Where the rows need not have every column.

    def where(self, row: int) -> str:
        return f"{'row' if self.is_file else 'record'} {self.numbers[row]}"

    def rows(self) -> list[Row]:
        if self.titles_of_rows is None:
            titles = [*self.columns]
            by_row = zip(*self.columns.values(), strict=True)
            return [dict(zip(titles, cells, strict=True)) for cells in by_row]
        return [
            {title: self.columns[title][row] for title in titles if title in self.columns}
            for row, titles in enumerate(self.titles_of_rows)
        ]


def read_cells(
    table: Any,
    known: Collection[str],
    vectors: Collection[str],
    encoding: str | None,
    *,
    fills_gaps: bool = True,
) -> Cells:
    """The plain values of a table. Those of the columns of vectors stay as they come.

    A title that differs from a known one in its case alone is taken for that one. With
    ``fills_gaps``, each row of a JSON file gets the columns that it lacks, as empty cells.
    """
    if is_photo_folder(table):
        titled, cells = _read_photos(Path(table).resolve())
    elif isinstance(table, str | os.PathLike):
        titled, cells = _read_file(Path(table), known, encoding)
        cells = replace(cells, titles_of_rows=None) if fills_gaps else cells
    else:
        titled, cells = _read_frame(table) or _read_dicts(table)

    spelling = _known_spellings([title for title, _ in titled], known)
    groups = defaultdict(list)
    for title, column in titled:
        name = spelling.get(title, title)
        is_ready = name in vectors or cells.delimiter is not None
        groups[name].append(column if is_ready else _plain_column(column, name, cells))
    _warn_of_twins([*groups], known)
    repeated = [name for name in vectors if len(groups.get(name, ())) > 1]
    if repeated:
        raise ValueError(f"the table has two columns named {listing(repeated)}")
    if spelling and cells.titles_of_rows is not None:
        renamed = [[spelling.get(t, t) for t in titles] for titles in cells.titles_of_rows]
        cells = replace(cells, titles_of_rows=renamed)
    return replace(cells, columns={name: _merged(group) for name, group in groups.items()})


def _known_spellings(titles: list[str], known: Collection[str]) -> dict[str, str]:
    by_key = {name.strip().casefold(): name for name in reversed([*known]) if name not in titles}
    keys = {title: title.strip().casefold() for title in titles if title not in known}
    times = Counter(keys.values())
    return {title: by_key[key] for title, key in keys.items() if key in by_key and times[key] == 1}


def _warn_of_twins(titles: list[str], known: Collection[str]) -> None:
    first: dict[str, str] = {}
    for title in titles:
        twin = first.setdefault(title.casefold(), title)
        if twin != title and not (twin in known and title in known):
            warn(f"{twin!r} and {title!r} differ in their case alone, but are two columns")


def _merged(group: list[list[Any]]) -> list[Any]:
    """Issue trackers repeat a title for each further value. Such columns are one, of lists."""
    if len(group) == 1:
        return group[0]
    return [[cell for cell in row if cell is not None] for row in zip(*group, strict=True)]


def _plain_column(column: list[Any], title: str, cells: Cells) -> list[Any]:
    values = []
    try:
        for cell in column:
            values.append(plain(cell))
    except ValueError as error:
        raise ValueError(f"{cells.where(len(values))}: in the column {title!r}, {error}") from None
    return values


def is_photo_folder(table: Any) -> bool:
    is_folder = isinstance(table, str | os.PathLike) and Path(table).is_dir()
    return is_folder and not is_parquet_folder(Path(table)) and bool(photos_in(Path(table)))


def _read_photos(folder: Path) -> tuple[Titled, Cells]:
    """Each photo's path, which starts with the folder's name, and the name of its own folder."""
    paths = [path.relative_to(folder.parent) for path in photos_in(folder)]
    titled = [
        (PHOTO_COLUMN, [path.as_posix() for path in paths]),
        ("folder", [path.parent.name for path in paths]),
    ]
    return titled, Cells({}, range(1, len(paths) + 1))


def _read_file(path: Path, known: Collection[str], encoding: str | None) -> tuple[Titled, Cells]:
    options = TableOptions(header=True, encoding=encoding, decimal=".", keeps_cells=True)
    with regular_file(path) as regular, naming(regular):
        table = read_table(regular, options, frozenset(name.casefold() for name in known))
        lacks_lists = identify(regular) in (Format.DELIMITED, Format.XLSX)
    titled = []
    for column, name in enumerate(table.names):
        if table.delimiter is None:
            cells = table.frame[column].tolist()
        else:
            cells = [text or None for text in table.texts(column)]
        if name or any(cell is not None for cell in cells):
            titled.append((table.title(column), cells))
    numbers = table.frame.index.tolist()
    titles = table.titles_of_rows and table.titles_of_rows[: len(numbers)]
    return titled, Cells({}, numbers, table.delimiter, True, lacks_lists, titles)


def _read_frame(table: Any) -> tuple[Titled, Cells] | None:
    titled = _columns_of_frame(table)
    return None if titled is None else (titled, Cells({}, range(1, len(table) + 1)))


def _columns_of_frame(table: Any) -> Titled | None:
    """The columns of a data frame of pandas, Polars or Arrow. None stands for any other object."""
    if hasattr(type(table), "to_dicts"):
        return [(series.name, _cells_of_polars(series)) for series in table.get_columns()]
    if hasattr(type(table), "to_pylist") and hasattr(table, "schema"):
        return [*zip(table.schema.names, map(cells_of_arrow, table.columns), strict=True)]
    if not (hasattr(type(table), "reset_index") and hasattr(table, "columns")):
        return None
    has_named_index = any(name is not None and name not in table for name in table.index.names)
    frame = table.reset_index() if has_named_index else table
    return [(str(title), _cells_of_pandas(series)) for title, series in frame.items()]


def _cells_of_polars(series: Any) -> list[Any]:
    """Narrow floats stay NumPy's, and gain no digits."""
    if str(series.dtype) == "Float32":
        return [*series.to_numpy()]
    if str(getattr(series.dtype, "inner", None)) == "Float32":
        return [None if cell is None else cell.to_numpy() for cell in series]
    return list(series.to_list())


def _cells_of_pandas(series: Any) -> list[Any]:
    """A Series would turn each float32 into a float with many more digits."""
    dtype = getattr(series.dtype, "numpy_dtype", series.dtype)
    if dtype in (np.float32, np.float16):
        return [*series.to_numpy(dtype, na_value=np.nan)]
    return list(series.tolist())


def _read_dicts(table: Any) -> tuple[Titled, Cells]:
    if hasattr(type(table), "to_pylist"):
        table = table.to_pylist()
    rows = [*table] if isinstance(table, Iterable) and not isinstance(table, Mapping) else None
    if rows is None or not all(isinstance(row, Mapping) for row in rows):
        raise ValueError(
            "records must be the path of a table, a data frame or a list of dicts, "
            "such as [{'id': 1, 'title': 'red hat'}]"
        )
    keys = dict.fromkeys(key for row in rows for key in row)
    titled = [(str(key), [row.get(key) for row in rows]) for key in keys]
    titles_of_rows = [[*map(str, row)] for row in rows]
    return titled, Cells({}, range(1, len(rows) + 1), titles_of_rows=titles_of_rows)
