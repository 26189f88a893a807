"""From any table that a user has to its columns of plain values."""

import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from a2lh._base.for_tools import listing, quoted, warn
from a2lh._tools.collection.columns.values import Row, plain
from a2lh._tools.datasets.formats.identify import Format, identify, is_parquet_folder
from a2lh._tools.datasets.formats.table_files import cells_of_arrow, read_records, read_table
from a2lh._tools.datasets.formats.tables import TableOptions
from a2lh._tools.datasets.readers import naming, regular_file
from a2lh._tools.extractors.images import photos_in

PHOTO_COLUMN = "image"
Titled = list[tuple[str, list[Any]]]  # Columns with their titles, of which some may be equal.


@dataclass(frozen=True)
class Cells:
    """Where the rows have their own titles, a column holds only the cells that they have."""

    columns: dict[str, list[Any]]
    numbers: Sequence[int]  # Of the rows, as the user counts them.
    delimiter: str | None = None  # That of a text file, whose cells are all text or None.
    is_file: bool = False
    lacks_lists: bool = False  # Its format can hold a list only as text.
    titles_of_rows: list[list[str]] | None = None

    def where(self, place: int, title: str | None = None) -> str:
        """The name of a row, from its own place or from that of its cell in a column."""
        if title is not None and self.titles_of_rows is not None:
            place = [row for row, own in enumerate(self.titles_of_rows) if title in own][place]
        return f"{'row' if self.is_file else 'record'} {self.numbers[place]}"

    def rows(self) -> list[Row]:
        cells = {title: iter(column) for title, column in self.columns.items()}
        titles_of_rows = self.titles_of_rows or [[*cells]] * len(self.numbers)
        return [{title: next(cells[title]) for title in titles} for titles in titles_of_rows]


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
    ``fills_gaps``, the rows of a JSON file get the columns that they lack, unless most cells would
    then be empty.
    """
    if is_photo_folder(table):
        titled, cells = _read_photos(Path(table).resolve())
    elif isinstance(table, str | os.PathLike):
        titled, cells = _read_file(Path(table), known, encoding, fills_gaps)
    else:
        titled, cells = _read_frame(table) or _read_dicts(table)

    spelling = _known_spellings({title for title, _ in titled}, dict.fromkeys(known))
    groups = defaultdict(list)
    for title, column in titled:
        name = spelling.get(title, title)
        is_ready = name in vectors or cells.delimiter is not None
        groups[name].append(column if is_ready else _plain_column(column, title, cells))
    _warn_of_twins([*groups], known)
    repeated = [name for name in vectors if len(groups.get(name, ())) > 1]
    if repeated:
        raise ValueError(f"the table has two columns named {listing(repeated)}")
    if spelling and cells.titles_of_rows is not None:
        renamed = [[spelling.get(t, t) for t in titles] for titles in cells.titles_of_rows]
        cells = replace(cells, titles_of_rows=renamed)
    return replace(cells, columns={name: _merged(group) for name, group in groups.items()})


def _known_spellings(titles: set[str], known: dict[str, None]) -> dict[str, str]:
    by_key = {name.strip().casefold(): name for name in reversed(known) if name not in titles}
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
        row = cells.where(len(values), title)
        raise ValueError(f"{row}: in the column {quoted(title)}, {error}") from None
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


def _read_file(
    path: Path, known: Collection[str], encoding: str | None, fills_gaps: bool
) -> tuple[Titled, Cells]:
    options = TableOptions(header=True, encoding=encoding, decimal=".", keeps_cells=True)
    with regular_file(path) as regular, naming(regular):
        kind = identify(regular)
        if kind is Format.JSON:
            rows = read_records(regular, encoding)
            blank = dict.fromkeys(title for row in rows for title in row)
            if fills_gaps and len(rows) * len(blank) <= 2 * sum(map(len, rows)):
                rows = [blank | row for row in rows]
            titled, cells = _read_dicts(rows)
            return titled, replace(cells, is_file=True)
        table = read_table(regular, options, frozenset(name.casefold() for name in known))
    titled = []
    for column, name in enumerate(table.names):
        if table.delimiter is None:
            values = table.frame[column].tolist()
        else:
            values = [text or None for text in table.texts(column)]
        if name or any(value is not None for value in values):
            titled.append((table.title(column), values))
    lacks_lists = kind in (Format.DELIMITED, Format.XLSX)
    return titled, Cells({}, table.frame.index.tolist(), table.delimiter, True, lacks_lists)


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
    columns = defaultdict(list)
    titles_of_rows = [[*map(str, row)] for row in rows]
    for number, (titles, row) in enumerate(zip(titles_of_rows, rows, strict=True), start=1):
        if len({*titles}) < len(titles):
            raise ValueError(f"record {number} has two keys that are the same as text")
        for title, value in zip(titles, row.values(), strict=True):
            columns[title].append(value)
    return [*columns.items()], Cells({}, range(1, len(rows) + 1), titles_of_rows=titles_of_rows)
