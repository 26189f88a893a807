"""A table of any format, as a data frame with the file's own row numbers."""

import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from a2lh._base.for_tools import Array, quoted
from a2lh._tools.datasets.cells.numerals import as_float, is_number

_SAMPLED_CELLS = 200


@dataclass(frozen=True)
class TableOptions:
    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    id_column: str | bool | None = None  # False: there is none.
    keeps_cells: bool = False  # Each cell stays as the file has it, and none becomes a number.
    lists_hashes: bool = False  # The same for a narrow text table, which may be names and hashes.


@dataclass(frozen=True)
class Table:
    frame: Any  # Its columns are numbered, and its index counts rows as a spreadsheet does.
    names: list[str]  # Of the columns; empty where there is none.
    numeric: list[bool]  # Whether most of a column's cells are numbers.
    has_header: bool = True
    decimal: str = "."
    delimiter: str | None = None  # That of a text file. The other formats have types.
    stated_ids: tuple[int, ...] = ()  # The columns that the file itself calls its index.
    stated_labels: tuple[int, ...] = ()  # Likewise, those that it calls its classes.
    labels_are_guessed: bool = False  # The file gives no way to tell them from its features.

    def title(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def where(self, row: int, column: int) -> str:
        name = f" ({self.names[column]!r})" if self.names[column] else ""
        return f"row {self.frame.index[row]}, column {column + 1}{name}"

    def texts(self, column: int) -> list[str]:
        """A column as trimmed text, with "" for an empty cell."""
        cells = self.frame[column]
        pairs = zip(cells.tolist(), cells.isna().tolist(), strict=True)
        return ["" if is_gap else _text(cell) for cell, is_gap in pairs]

    def numbers(self, columns: list[int]) -> Array:
        """Columns as a matrix. The first cell that is not a finite number is reported."""
        matrix = np.empty((len(self.frame), len(columns)))
        is_plain = np.array([dtype.kind in "biuf" for dtype in self.frame.dtypes])[columns]
        plain = self.frame[np.array(columns)[is_plain]]
        matrix[:, is_plain] = plain.to_numpy(np.float64, na_value=np.nan)
        for place in np.flatnonzero(~is_plain):
            matrix[:, place] = [as_float(t, self.decimal) for t in self.texts(columns[place])]
        if not np.isfinite(matrix).all():
            row, place = np.argwhere(~np.isfinite(matrix))[0]
            cell = self.texts(columns[place])[row]
            problem = f"has {quoted(cell)}, which is not a finite number" if cell else "is empty"
            if re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", cell):
                problem += ", unless its mark is one of thousands; write it without that mark"
            raise ValueError(f"{self.where(row, columns[place])} {problem}")
        return matrix


def frame_of(columns: list[list[Any]]) -> Any:
    """A data frame that holds each cell as the object that it is."""
    import pandas

    arrays = {c: np.fromiter(cells, object, len(cells)) for c, cells in enumerate(columns)}
    return pandas.DataFrame(arrays, dtype=object)


def table_of(frame: Any, titles: list[str]) -> Table:
    """The table of a format that has types."""
    frame.columns = range(len(titles))
    frame.index = range(1, len(frame) + 1)
    return Table(frame, titles, [_is_mostly_numbers(cells) for _, cells in frame.items()])


def _is_mostly_numbers(cells: Any) -> bool:
    """A column of measures may hold a stray "n/a", or fractions in quotes. It is not left out."""
    if cells.dtype.kind in "biuf":
        return True
    sample = cells.dropna()[:_SAMPLED_CELLS].tolist()
    return 2 * sum(map(_is_measure, sample)) > len(sample)


def _is_measure(cell: Any) -> bool:
    if isinstance(cell, str):
        return "." in cell and is_number(cell)
    return isinstance(cell, float | np.floating | Decimal) or (
        isinstance(cell, int) and abs(cell) < 2**53
    )


def _text(cell: Any) -> str:
    if type(cell) is str:
        return cell.replace("\xa0", " ").strip()
    if isinstance(cell, np.ndarray):
        return "|".join(map(_text, cell))
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    return text.replace("\xa0", " ").strip()
