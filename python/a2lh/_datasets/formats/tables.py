"""CSV, TSV, plain text and Parquet, as a data frame with the file's own row numbers."""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from a2lh._base.extras import require
from a2lh._base.machine import require_memory
from a2lh._base.types import Array
from a2lh._datasets import names
from a2lh._datasets.formats.dialect import decode, detect


@dataclass(frozen=True)
class TableOptions:
    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    id_column: str | bool | None = None  # False: there is none.


@dataclass(frozen=True)
class Table:
    frame: Any  # Its columns are numbered, and its index counts rows as a spreadsheet does.
    names: list[str]  # Of the columns; empty where there is none.
    numeric: list[bool]  # Whether most of a column's cells are numbers.
    has_header: bool = True
    decimal: str = "."

    def title(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def where(self, row: int, column: int) -> str:
        name = f" ({self.names[column]!r})" if self.names[column] else ""
        return f"row {self.frame.index[row]}, column {column + 1}{name}"

    def texts(self, column: int) -> list[str]:
        """A column as trimmed text, with "" for an empty cell."""
        cells = self.frame[column]
        return ["" if gap else _text(cell) for cell, gap in zip(cells, cells.isna(), strict=True)]

    def numbers(self, columns: list[int]) -> Array:
        """Columns as a matrix. The first cell that is not a finite number is reported."""
        matrix = np.empty((len(self.frame), len(columns)), order="F")
        for place, column in enumerate(columns):
            matrix[:, place] = self._to_numbers(self.frame[column])
        if not np.isfinite(matrix).all():
            row, place = np.argwhere(~np.isfinite(matrix))[0]
            cell = self.texts(columns[place])[row]
            problem = f"has {cell!r}, which is not a finite number" if cell else "is empty"
            raise ValueError(f"{self.where(row, columns[place])} {problem}")
        return np.ascontiguousarray(matrix)

    def _to_numbers(self, cells: Any) -> Array:
        if cells.dtype.kind not in "biuf":
            text = cells.astype(str).str.strip().str.lower().str.replace("−", "-")
            if self.decimal == ",":
                text = text.where(~text.str.contains(".", regex=False, na=False), "?")
            text = text.str.replace(",", "." if self.decimal == "," else "?")
            cells = require("pandas", "files").to_numeric(
                text.replace({"true": "1", "false": "0"}), errors="coerce"
            )
        return cells.to_numpy(np.float64, na_value=np.nan)


def split_labels(text: str) -> list[str]:
    """The labels in a cell: ``a|b``, a list as pandas writes it, or several whole numbers."""
    if re.fullmatch(r"""\[\s*((np\.|[-\d'"]).*)?\]""", text):
        matches = re.findall(r"""'([^']*)'|"([^"]*)"|\bnp\.\w+|(-?\d+(?:\.\d*)?)""", text)
        return [label for match in matches if (label := "".join(match))]
    numbers = re.fullmatch(r"[\d\s,;|]+", text) and not re.fullmatch(r"\d+,0+", text)
    parts = re.split(r"[\s,;|]+" if numbers else r"\|", text)
    return [part.strip() for part in parts if part.strip()]


def _text(cell: Any) -> str:
    if isinstance(cell, np.ndarray):
        return "|".join(map(_text, cell))
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    return text.replace("\xa0", " ").strip()


def read_table(path: Path, options: TableOptions, known: frozenset[str] = frozenset()) -> Table:
    """``known`` holds the lower-case names of text columns that the caller expects."""
    with path.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
    table = _read_parquet(path) if is_parquet else _read_text(path, options, known)
    if len(table.frame) == 0:
        raise ValueError("has no rows of data")
    return table


def _read_parquet(path: Path) -> Table:
    require("pandas", "files")
    file = require("pyarrow.parquet", "files").ParquetFile(path)
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    n_values = sum(g.column(i).num_values for g in groups for i in range(g.num_columns))
    require_memory(24 * n_values, "reading it", "convert it to .npy, which is mapped")
    frame = file.read().to_pandas(ignore_metadata=True)
    titles = ["" if name.startswith("__index_level_") else name.strip() for name in frame.columns]
    frame.columns, frame.index = range(len(titles)), range(1, len(frame) + 1)
    return Table(frame, titles, [dtype.kind in "biuf" for dtype in frame.dtypes])


def _read_text(path: Path, options: TableOptions, known: frozenset[str]) -> Table:
    pandas = require("pandas", "files")
    require_memory(10 * path.stat().st_size, "reading it", "convert it to .npy, which is mapped")
    text = decode(path.read_bytes(), options.encoding)
    dialect = detect(text, options.header, options.decimal, known)
    titles = dialect.header or [""] * dialect.width
    titles = [re.sub(r"^Unnamed: \d+$", "", title) for title in titles]
    verbatim: Callable[[str], bool] = lambda t: names.names_ids(t) or t.casefold() in known  # noqa: E731
    # One spare column takes a delimiter at the end of a row, and shows up a row that is too long.
    columns = range(dialect.width + 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pandas.errors.DtypeWarning)
        warnings.simplefilter("error", pandas.errors.ParserWarning)
        try:
            frame = pandas.read_csv(
                io.BytesIO(
                    ("\n" * dialect.skipped_rows + text[dialect.skipped_characters :]).encode()
                ),
                sep=r"\s+" if dialect.delimiter == " " else dialect.delimiter,
                decimal=dialect.decimal,
                thousands="," if options.decimal == "." and dialect.delimiter != "," else None,
                names=columns,
                index_col=False,
                dtype={
                    i: str for i, t in enumerate(titles) if verbatim(t) or not dialect.numeric[i]
                },
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except (pandas.errors.ParserError, pandas.errors.ParserWarning) as error:
            raise ValueError(_explain(str(error), dialect.width)) from None
    frame.index += 1
    frame = frame[frame.notna().any(axis=1)]
    if len(long := frame.index[frame.pop(dialect.width).notna()]):
        raise ValueError(f"row {long[0]} has more than the table's {dialect.width} cells")
    return Table(frame, titles, dialect.numeric, dialect.header is not None, dialect.decimal)


def _explain(error: str, width: int) -> str:
    if long := re.search(r"in line (\d+), saw (\d+)", error):
        return f"row {long[1]} has {long[2]} cells, but the table has {width} columns"
    if unclosed := re.search(r"EOF inside string starting at row (\d+)", error):
        return f"row {int(unclosed[1]) + 1} opens a quote that is never closed"
    return f"cannot be read as a table: {error.strip()}"
