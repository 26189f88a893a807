"""A table of any format, as a data frame with the file's own row numbers."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from a2lh._base.extras import require
from a2lh._base.types import Array
from a2lh._datasets.formats.dialect import GROUP_MARKS, GROUPED


@dataclass(frozen=True)
class TableOptions:
    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    id_column: str | bool | None = None  # False: there is none.
    verbatim_up_to: int = 0  # A text table with at most this many columns keeps its cells as text.


@dataclass(frozen=True)
class Table:
    frame: Any  # Its columns are numbered, and its index counts rows as a spreadsheet does.
    names: list[str]  # Of the columns; empty where there is none.
    numeric: list[bool]  # Whether most of a column's cells are numbers.
    has_header: bool = True
    decimal: str = "."
    stated_ids: tuple[int, ...] = ()  # The columns that the file itself calls its index.
    stated_labels: tuple[int, ...] = ()  # Likewise, those that it calls its classes.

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
        matrix = np.empty((len(self.frame), len(columns)))
        is_plain = np.array([dtype.kind in "biuf" for dtype in self.frame.dtypes])[columns]
        plain = self.frame[np.array(columns)[is_plain]]
        matrix[:, is_plain] = plain.to_numpy(np.float64, na_value=np.nan)
        for place in np.flatnonzero(~is_plain):
            matrix[:, place] = self._to_numbers(self.frame[columns[place]])
        if not np.isfinite(matrix).all():
            row, place = np.argwhere(~np.isfinite(matrix))[0]
            cell = self.texts(columns[place])[row]
            problem = f"has {cell!r}, which is not a finite number" if cell else "is empty"
            raise ValueError(f"{self.where(row, columns[place])} {problem}")
        return matrix

    def _to_numbers(self, cells: Any) -> Array:
        text = cells.astype(str).str.strip().str.lower().str.replace("−", "-")
        other = "." if self.decimal == "," else ","
        grouped = text.str.fullmatch(GROUPED[self.decimal], na=False)
        text = text.where(~grouped, text.str.replace(f"[{other}{GROUP_MARKS}]", "", regex=True))
        text = text.str.replace(other, "?", regex=False).str.replace(",", ".", regex=False)
        numbers = require("pandas", "files").to_numeric(
            text.replace({"true": "1", "false": "0"}), errors="coerce"
        )
        return numbers.to_numpy(np.float64, na_value=np.nan)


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
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    return text.replace("\xa0", " ").strip()
