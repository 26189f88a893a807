"""CSV, TSV and plain text, which pandas parses once their dialect is known."""

import io
import re
import warnings
from typing import Any

from a2lh._base.extras import require
from a2lh._datasets import names
from a2lh._datasets.formats.dialect import detect
from a2lh._datasets.formats.tables import Table, TableOptions

MOST_COLUMNS_BESIDE_HASHES = 16


def read_delimited(text: str, options: TableOptions, known: frozenset[str]) -> Table:
    pandas = require("pandas", "files")
    dialect = detect(text, options.header, options.decimal, known)
    titles = dialect.header or [""] * dialect.width
    titles = [re.sub(r"^Unnamed: \d+$", "", title) for title in titles]
    is_verbatim = options.keeps_cells or (
        options.lists_hashes and dialect.width <= MOST_COLUMNS_BESIDE_HASHES
    )
    as_text = {
        column
        for column, title in enumerate(titles)
        if is_verbatim
        or not dialect.numeric[column]
        or names.names_ids(title)
        or title.casefold() in known
    }
    data = ("\n" * dialect.skipped_rows + text[dialect.skipped_characters :]).encode()

    def parse() -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pandas.errors.DtypeWarning)
            warnings.simplefilter("error", pandas.errors.ParserWarning)
            try:
                return pandas.read_csv(
                    io.BytesIO(data),
                    sep=r"\s+" if dialect.delimiter == " " else dialect.delimiter,
                    decimal=dialect.decimal,
                    thousands="," if options.decimal == "." and dialect.delimiter != "," else None,
                    # A spare column takes a delimiter at the end of a row, and shows up a long row.
                    names=range(dialect.width + 1),
                    index_col=False,
                    dtype=dict.fromkeys(as_text, str),
                    keep_default_na=False,
                    na_values=[""],
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    low_memory=dialect.width < 1000,
                )
            except (pandas.errors.ParserError, pandas.errors.ParserWarning) as error:
                raise ValueError(_explain(str(error), dialect.width)) from None

    frame = parse()
    mark = "." if dialect.delimiter == "," else dialect.decimal
    if not is_verbatim and re.search(rf"(?<![\d{mark}])\d{{16}}", text):
        # Beside an empty cell, pandas rounds whole numbers to float64. Long ones are read as text.
        as_text |= {c for c in range(dialect.width) if _may_be_rounded(frame[c])}
        frame = parse()
    frame = frame.copy()  # This joins the columns, so that work on all of them is fast.
    frame.index += 1
    frame = frame[frame.notna().any(axis=1)]
    if len(long := frame.index[frame.pop(dialect.width).notna()]):
        raise ValueError(f"row {long[0]} has more than the table's {dialect.width} cells")
    return Table(
        frame,
        titles,
        dialect.numeric,
        dialect.header is not None,
        dialect.decimal,
        dialect.delimiter,
    )


def _may_be_rounded(cells: Any) -> bool:
    return cells.dtype.kind not in "biuf" or cells.abs().max() >= 2**53


def _explain(error: str, width: int) -> str:
    if long := re.search(r"in line (\d+), saw (\d+)", error):
        return f"row {long[1]} has {long[2]} cells, but the table has {width} columns"
    if unclosed := re.search(r"EOF inside string starting at row (\d+)", error):
        return f"row {int(unclosed[1]) + 1} opens a quote that is never closed"
    return f"cannot be read as a table: {error.strip()}"
